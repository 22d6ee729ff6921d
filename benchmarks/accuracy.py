"""Out-of-fold risks on public cohorts: the grid, the smoothed model, Cox and two learners.

All get the same covariates and five folds, and none is tuned. Cox and the forest are
cause-specific where events compete. The learners have no delayed entry, so they run on the time
since entry, with the entry age as a covariate. The full run needs `Rscript`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from sklearn.model_selection import StratifiedKFold
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticDR, AgeSpline
from agelogit.metrics import compare
from benchmarks._cohorts import try_fit
from benchmarks._delayed_entry_cox import causes_of, cox_risks, incidence
from benchmarks._real_cohorts import COHORTS
from benchmarks._runner import Options
from benchmarks._studies import main

_STEPS = 60  # of follow-up for the learners; the forest's time grows with the distinct times


def _ours(kind: Any, cohort: Bunch, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    model = kind(AgeSpecificLogisticDR(entry_column=cohort.entry_column), cohort.ages)
    return try_fit(model, cohort.X.iloc[train], cohort.y[train]).predict(cohort.X.iloc[test])


def _entry(cohort: Bunch) -> np.ndarray:
    return cohort.y["entry"] if cohort.entry_column else np.zeros(len(cohort.y))


def cox(cohort: Bunch, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    x, entry = cohort.X.to_numpy(), _entry(cohort)
    return cox_risks(x[train], cohort.y[train], entry.min(), cohort.ages, x[test], entry[test])


def _since_entry(
    curves: Callable[..., np.ndarray], cohort: Bunch, train: np.ndarray, test: np.ndarray
) -> np.ndarray:
    x, y, entry = cohort.X.to_numpy(), cohort.y[train], _entry(cohort)
    wanted = cohort.ages - entry[test, None]
    steps = np.linspace(0, wanted.max(), _STEPS + 1)
    risks = curves(x[train], y["time"] - entry[train], causes_of(y), x[test], steps[1:])
    pairs = zip(wanted, risks, strict=True)
    return np.array([np.interp(times, steps, np.append(0, own)) for times, own in pairs])


def _forest_curves(x: Any, time: Any, causes: Any, new: Any, steps: Any) -> np.ndarray:
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    step, hazards = np.maximum(np.ceil(time / steps[0] - 1e-9), 1), []
    for happened in causes:
        forest = RandomSurvivalForest(100, min_samples_leaf=15, random_state=0)
        forest.fit(x, Surv.from_arrays(happened, step))
        total = forest.predict_cumulative_hazard_function(new, return_array=True)
        at = np.searchsorted(forest.unique_times_, np.arange(_STEPS + 1), "right")
        hazards.append(np.diff(np.pad(total, ((0, 0), (1, 0)))[:, at]))
    return incidence(hazards)


def _boosted_curves(x: Any, time: Any, causes: Any, new: Any, steps: Any) -> np.ndarray:
    from hazardous import SurvivalBoost

    y = pd.DataFrame({"event": np.arange(1, len(causes) + 1) @ causes, "duration": time})
    model = SurvivalBoost(show_progressbar=False, random_state=0).fit(x, y)
    return model.predict_cumulative_incidence(new, times=steps)[:, 1]


_OURS = {"auto": partial(_ours, AgeSpline), "grid": partial(_ours, AgeGrid)}
_PEERS = {
    "cox": cox,
    "forest": partial(_since_entry, _forest_curves),
    "boost": partial(_since_entry, _boosted_curves),
}


def out_of_fold(name: str, model: str) -> np.ndarray:
    cohort = COHORTS[name]()
    risks = np.empty((len(cohort.y), len(cohort.ages)))
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    for train, test in folds.split(cohort.X, cohort.y["event"]):
        risks[test] = {**_OURS, **_PEERS}[model](cohort, train, test)
    return risks


def _scores(name: str, memory: Memory, peers: list[str]) -> dict[str, Any]:
    cohort = COHORTS[name]()
    risks = {model: out_of_fold(name, model) for model in _OURS}
    # The peers' risks outlast changes of the package.
    risks |= {model: memory.cache(out_of_fold)(name, model) for model in peers}
    scores = compare(risks, cohort.X, cohort.y, ages=cohort.ages, metrics="scaled_brier_score")
    means = scores["estimate"].groupby("model", sort=False).mean()
    counts = {"subjects": len(cohort.y), "cases": cohort.y["event"].sum()}
    return {"cohort": name, **counts, "terms": cohort.X.shape[1], **means}


def brier(options: Options) -> pd.DataFrame:
    """The scaled Brier score out of fold, averaged over the ages. Higher is better."""
    names, peers = (["gbsg2"], ["cox"]) if options.quick else (list(COHORTS), list(_PEERS))
    memory = Memory(options.cache, verbose=0)
    rows = Parallel(options.n_jobs)(delayed(_scores)(name, memory, peers) for name in names)
    table = pd.DataFrame(rows)
    return pd.DataFrame([*rows, {"cohort": "mean", **table[[*_OURS, *peers]].mean()}])


if __name__ == "__main__":
    main(__doc__, "accuracy", [brier])
