"""`AgeLandmarks` on synthetic cohorts with a changing marker, competing deaths and delayed entry.

Subjects enter at 18 to 28. A marker is measured then and on each birthday, when it takes a normal
step. It and an exposure x raise the hazard. Follow-up ends 5 to 18 years after entry, or by
drop-out that depends on x. The entry age is no column, so G has to find it by itself.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.utils import Bunch

from agelogit import (
    AgeGrid,
    AgeLandmarks,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpline,
    make_outcome,
)
from agelogit._findings import collected
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.metrics import evaluate
from benchmarks._runner import Options, Records, run_study
from benchmarks._studies import main

_START_AGES, _AGES, _HORIZON = [22, 25, 28], np.arange(24.0, 35, 2), 6
_YEARS, _STEP = np.arange(18, 47), 0.3
_CENSORING = GapTime(KaplanMeier(strata=["x"]))
_MODELS = {
    "DR, AgeSpline": AgeSpline(AgeSpecificLogisticDR(), _AGES),
    "B, AgeGrid, GapTime": AgeGrid(AgeSpecificLogisticB(censoring_model=_CENSORING), _AGES),
}
_PEOPLE = pd.DataFrame({"x": [0.0, 1] * 3, "marker": np.repeat([-0.75, 0, 0.75], 2)})


def _hazards(x: np.ndarray, marker: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the event, and of death."""
    return 0.015 * np.exp(0.5 * x + 0.7 * marker), 0.01 * np.exp(0.3 * x + 0.2 * marker)


def cohort_with_visits(rng: np.random.Generator, n: int = 3000) -> Bunch:
    entry, x = rng.uniform(18, 28, n), rng.integers(2, size=n) * 1.0
    steps = rng.normal(0, _STEP, (n, len(_YEARS))) * (entry[:, None] < _YEARS)
    marker = rng.normal(0, 0.6, (n, 1)) + steps.cumsum(axis=1)
    begins, (event, death) = np.maximum(_YEARS, entry[:, None]), _hazards(x[:, None], marker)
    ends = begins + rng.exponential(1 / (event + death))
    ends[ends >= _YEARS + 1] = np.inf
    first = np.arange(n), ends.argmin(axis=1)
    cause = np.where(rng.random(n) < (event / (event + death))[first], 1, 2)
    censor = entry + np.minimum(rng.uniform(5, 18, n), rng.exponential(40 * np.exp(-0.7 * x)))
    time, status = np.minimum(ends[first], censor), cause * (ends[first] <= censor)
    who, year = np.nonzero((entry[:, None] < _YEARS + 1) & (begins < time[:, None]))
    X = pd.DataFrame({"id": who, "at": begins[who, year], "x": x[who], "marker": marker[who, year]})
    return Bunch(X=X, y=make_outcome(time[who], status[who], entry=entry[who], cause=1))


def true_risks(people: pd.DataFrame, years: int) -> np.ndarray:
    """Within whole years of a birthday, by a recursion over a fine grid of the marker."""
    grid = np.linspace(-6, 6, 481)
    moves = norm.pdf(grid[:, None], grid, _STEP)
    moves /= moves.sum(axis=0)
    (event, death), risk = _hazards(people[["x"]].to_numpy(), grid), np.zeros((len(people), 481))
    for _ in range(years):
        stays = np.exp(-event - death)
        risk = (1 - stays) * event / (event + death) + stays * (risk @ moves)
    return np.array([np.interp(at, grid, own) for at, own in zip(people.marker, risk, strict=True)])


def _fitted(model: AgeGrid | AgeSpline, X: pd.DataFrame, y: np.ndarray) -> AgeLandmarks:
    landmarks = AgeLandmarks(model, _START_AGES, horizon=_HORIZON)
    return landmarks.fit(X, y, subject="id", measured_at="at")


@collected()
def _risks_replicate(seed: int) -> Records:
    cohort, records = cohort_with_visits(np.random.default_rng(seed)), []
    for name, model in _MODELS.items():
        fit = _fitted(model, cohort.X, cohort.y)
        for start_age, one in fit.models_.items():
            for age, table in one.predict_interval(_PEOPLE).groupby("age"):
                truth = true_risks(_PEOPLE, int(age - start_age))
                covered = (table["lower"] <= truth) & (truth <= table["upper"])
                means = {"risk": table["risk"].mean(), "truth": truth.mean()}
                keys = {"model": name, "start_age": start_age, "age": age}
                records.append({**keys, **means, "covered": covered.mean()})
    return records


def risks(options: Options) -> pd.DataFrame:
    """The mean risk of six people, its truth, and the coverage of their own risks."""
    count, n_jobs = (1, 1) if options.quick else (300, options.n_jobs)
    records = run_study("landmark_risks", _risks_replicate, {}, count, n_jobs, cache=options.cache)
    groups = records.drop(columns="seed").groupby(["model", "start_age", "age"])
    return groups.mean().assign(risk_se=groups["risk"].sem()).reset_index()


@collected()
def _brier_replicate(seed: int) -> Records:
    rng, scores = np.random.default_rng(seed), {}
    cohorts = [cohort_with_visits(rng) for _ in range(2)]
    for name in ("current", "at_entry"):
        (X, y), (new_X, new_y) = ((one.X.copy(), one.y) for one in cohorts)
        for table in (X, new_X) if name == "at_entry" else ():
            table["marker"] = table.groupby("id")["marker"].transform("first")
        fit = _fitted(_MODELS["B, AgeGrid, GapTime"], X, y)
        table = evaluate(fit, new_X, new_y, metrics="brier_score", censoring_model=_CENSORING)
        scores[name] = table["estimate"].groupby("start_age").mean()
    return pd.DataFrame(scores).reset_index().to_dict("records")


def brier(options: Options) -> pd.DataFrame:
    """In a second cohort, with the current marker and with that at entry."""
    count, n_jobs = (1, 1) if options.quick else (300, options.n_jobs)
    records = run_study("landmark_brier", _brier_replicate, {}, count, n_jobs, cache=options.cache)
    records["current_is_better"] = records["current"] < records["at_entry"]
    return records.drop(columns="seed").groupby("start_age", as_index=False).mean()


if __name__ == "__main__":
    main(__doc__, "landmarks", [risks, brier])
