"""The timed jobs. Each runs in a process of its own, so that its peak memory is its own."""

import json
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Bunch

from agelogit import AgeGrid, make_outcome
from agelogit.censoring import CensoringForest, KaplanMeier
from agelogit.datasets import make_cohort
from benchmarks._cohorts import APPROACHES, fitted_g, g_error, hide_censoring, wide_cohort

AGES = np.arange(17.0, 41.0)
_ENOUGH_SECONDS = 3.0
_MOST_RUNS = 25


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of as many runs as fit in three seconds, and the last result."""
    times: list[float] = []
    result = None
    while sum(times) < _ENOUGH_SECONDS and len(times) < _MOST_RUNS:
        del result
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def _in_turns(work: Callable[[], Any], other: Callable[[], Any]) -> dict[str, float]:
    """The median times of two short jobs, run in turns so that both meet the same noise."""
    times = [[timeit.timeit(job, number=1) for job in (work, other)] for _ in range(_MOST_RUNS)]
    return dict(zip(("seconds", "other"), np.median(times, axis=0), strict=True))


def _cohort(n: int, covariates: int = 2, months: bool = False) -> Bunch:
    cohort = (
        make_cohort("1.1", n, random_state=0) if covariates == 2 else wide_cohort(n, covariates, 0)
    )
    if months:
        y = cohort.y
        time, censor_time = (
            np.maximum(np.round(12 * y[name]), np.ceil(12 * y["entry"])) / 12
            for name in ("time", "censor_time")
        )
        cohort.y = make_outcome(time, y["event"], entry=y["entry"], censor_time=censor_time)
    return cohort


def _g_error(grid: AgeGrid, cohort: Bunch) -> float:
    return g_error(fitted_g(grid._censoring, cohort, AGES), cohort, AGES)


def _load_compiled_code() -> None:
    small = make_cohort("1.1", 200, random_state=0)
    CensoringForest(2).fit(small.X, small.y)


def ours(
    threads: int, data: dict[str, Any], g: Any = None, approach: str = "B", **arguments: Any
) -> dict[str, float]:
    """A whole `AgeGrid` fit with errors. `g` is "Kaplan-Meier" or the forest's arguments."""
    cohort = _cohort(**data)
    if g == "Kaplan-Meier":
        model = KaplanMeier()
    else:
        _load_compiled_code()
        model = None if g is None else CensoringForest(**g)
    if "covariates_used" in arguments:
        arguments["covariates"] = list(range(arguments.pop("covariates_used")))
    y = hide_censoring(cohort.y) if arguments.pop("hidden", False) else cohort.y
    grid = AgeGrid(APPROACHES[approach](censoring_model=model, **arguments), AGES, n_jobs=threads)
    seconds, _ = _timed(lambda: grid.fit(cohort.X, y))
    result = {"seconds": seconds, "peak_mb": _peak_mb()}
    if np.isnan(grid.intercept_).any():
        result["failed_ages"] = int(np.isnan(grid.intercept_).sum())
    return {**result, "g_rmse": _g_error(grid, cohort)}


def leaf_choice(threads: int, data: dict[str, Any]) -> dict[str, float]:
    """The forest's fit alone, with the leaf size picked out of bag and with leaves of 200."""
    cohort = _cohort(**data)
    tuned, fixed = (CensoringForest(min_samples_leaf=size, n_jobs=threads) for size in (None, 200))
    return _in_turns(lambda: tuned.fit(cohort.X, cohort.y), lambda: fixed.fit(cohort.X, cohort.y))


def sksurv_forest(threads: int, data: dict[str, Any], max_features: Any = None) -> dict[str, float]:
    """Only the forest's fit and prediction, with the paper's settings."""
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.util import Surv

    cohort = _cohort(**data)
    target = Surv.from_arrays(np.ones(len(cohort.y), dtype=bool), cohort.y["censor_time"])

    def work() -> tuple[np.ndarray, np.ndarray]:
        settings = {"min_samples_split": 200, "min_samples_leaf": 3, "max_features": max_features}
        forest = RandomSurvivalForest(100, **settings, n_jobs=threads, random_state=0)
        curves = forest.fit(cohort.X, target).predict_survival_function(cohort.X, return_array=True)
        return forest.unique_times_, curves

    seconds, (times, curves) = _timed(work)
    before = np.searchsorted(times, AGES) - 1
    fitted = np.where(before < 0, 1.0, curves[:, before])
    return {"seconds": seconds, "g_rmse": g_error(fitted, cohort, AGES)}


def known_g(threads: int, data: dict[str, Any]) -> dict[str, float]:
    """Our whole grid, and scikit-learn's 24 fits without errors on ready-made rows and weights."""
    cohort = _cohort(**data)
    grid = AgeGrid(APPROACHES["A"](censoring_model=cohort.censoring), AGES, n_jobs=threads)
    grid.fit(cohort.X, cohort.y)
    problems = []
    for age, fit in zip(AGES, grid.estimators_, strict=True):
        known, case = fit.weights_ > 0, cohort.y["event"] & (cohort.y["time"] <= age)
        problems.append((cohort.X.to_numpy()[known], case[known], fit.weights_[known]))
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky")
    return _in_turns(
        lambda: grid.fit(cohort.X, cohort.y), lambda: [peer.fit(*one) for one in problems]
    )


def around_cox(threads: int, data: dict[str, Any]) -> dict[str, float]:
    """The whole grid, and the part of it that is scikit-survival's own `fit`."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    inside = []

    class TimedCox(CoxPHSurvivalAnalysis):
        def fit(self, X: Any, y: Any) -> Any:
            start = time.perf_counter()
            super().fit(X, y)
            inside.append(time.perf_counter() - start)
            return self

    cohort = _cohort(**data)
    grid = AgeGrid(APPROACHES["A"](censoring_model=TimedCox()), AGES, n_jobs=threads)
    shares = []
    for _ in range(5):
        start = time.perf_counter()
        grid.fit(cohort.X, cohort.y)
        shares.append(time.perf_counter() - start - inside[-1])
    error = _g_error(grid, cohort)
    return {
        "seconds": float(np.median(shares)),
        "other": float(np.median(inside)),
        "g_rmse": error,
    }


def r_peer(threads: int, data: dict[str, Any], name: str) -> dict[str, float]:
    cohort = _cohort(**data)
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(cohort.y).astype({"event": int}).join(cohort.X).to_csv(f"{folder}/cohort.csv")
        script = str(Path(__file__).with_name("peers.R"))
        seconds = subprocess.check_output(
            ["Rscript", script, name, folder, str(threads)], text=True
        )
        result = {
            "seconds": float(seconds.split()[-1]),
            "peak_mb": _peak_mb(resource.RUSAGE_CHILDREN),
        }
        if Path(folder, "g.csv").exists():
            result["g_rmse"] = g_error(pd.read_csv(f"{folder}/g.csv").to_numpy(), cohort, AGES)
    return result


def forest_peer(
    threads: int, data: dict[str, Any], name: str, python: str, leaf: int
) -> dict[str, float]:
    """Only the forest's fit and its G at the ages, on the censoring ages."""
    cohort, script = _cohort(**data), str(Path(__file__).with_name("forest_peers.py"))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/cohort.npz", X=cohort.X, end=cohort.y["censor_time"], ages=AGES)
        output = subprocess.check_output([python, script, name, folder, str(threads), str(leaf)])
        return {
            "seconds": float(output.split()[-1]),
            "peak_mb": _peak_mb(resource.RUSAGE_CHILDREN),
            "g_rmse": g_error(np.load(f"{folder}/g.npy"), cohort, AGES),
        }


def first_forest(threads: int) -> dict[str, float]:
    """Importing Numba, and compiling the forest or loading it from the cache."""
    start = time.perf_counter()
    _load_compiled_code()
    return {"seconds": time.perf_counter() - start}


def _peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps({"peak_mb": _peak_mb(), **measured}))
