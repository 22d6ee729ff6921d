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
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeLandmarks, AgeSpecificLogisticLT, AgeSpline, Formula
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort, make_poi_cohort
from agelogit.report import write_report
from benchmarks._cohorts import APPROACHES, fitted_g, g_error, hide_censoring, wide_cohort

AGES = np.arange(17.0, 41.0)
_ENOUGH_SECONDS = 3.0
_FEWEST_RUNS, _MOST_RUNS = 3, 25


def _timed(work: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    """The median time of at least three runs, the peak memory after one, and the last result."""
    times: list[float] = []
    result, peak = None, 0.0
    while len(times) < _FEWEST_RUNS or (sum(times) < _ENOUGH_SECONDS and len(times) < _MOST_RUNS):
        del result
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
        peak = peak or _peak_mb()
    return {"seconds": float(np.median(times)), "peak_mb": peak}, result


def _in_turns(work: Callable[[], Any], other: Callable[[], Any]) -> dict[str, float]:
    """The median times of two short jobs, run in turns so that both meet the same noise."""
    times = [[timeit.timeit(job, number=1) for job in (work, other)] for _ in range(_MOST_RUNS)]
    return dict(zip(("seconds", "other"), np.median(times, axis=0), strict=True))


def _cohort(n: int, covariates: int = 2) -> Bunch:
    if covariates == 2:
        return make_cohort("1.1", n, random_state=0)
    return wide_cohort(n, covariates, 0)


def _biobank(n: int, covariates: int) -> Bunch:
    """The first n who are seen, with further columns that have no effect."""
    cohort, rng = make_cohort("biobank", int(1.2 * n), random_state=0), np.random.default_rng(0)
    noise = {f"z{at + 1}": rng.standard_normal(n) for at in range(2, covariates)}
    return Bunch(X=cohort.X[:n].assign(**noise), y=cohort.y[:n].copy(), start_age=cohort.start_age)


def _g_error(grid: AgeGrid, cohort: Bunch) -> float:
    return g_error(fitted_g(grid._censoring, cohort, AGES), cohort, AGES)


def ours(
    threads: int,
    data: dict[str, Any],
    approach: str = "B",
    n_ages: int = len(AGES),
    smooth: bool = False,
    **arguments: Any,
) -> dict[str, float]:
    """A whole fit with standard errors. Corrected ones are of Kaplan-Meier, as R's are."""
    if approach == "LT":
        cohort, ages = _biobank(**data), np.linspace(57, 80, n_ages)
        estimator = AgeSpecificLogisticLT(start_age=cohort.start_age)
    else:
        cohort, ages = _cohort(**data), np.linspace(AGES[0], AGES[-1], n_ages)
        estimator = APPROACHES[approach](covariates=arguments.pop("used", None), **arguments)
    y, across = cohort.y, AgeSpline if smooth else AgeGrid
    if estimator.variance == "corrected":
        y, estimator.censoring_model = hide_censoring(y), KaplanMeier()
    across(estimator, ages[-8:]).fit(cohort.X[:2000], y[:2000])  # loads the compiled code
    result, grid = _timed(lambda: across(estimator, ages, n_jobs=threads).fit(cohort.X, y))
    if np.isnan(grid.intercept_).any():
        result["failed_ages"] = int(np.isnan(grid.intercept_).sum())
    return result if approach == "LT" else {**result, "g_rmse": _g_error(grid, cohort)}


def landmarks(threads: int, data: dict[str, Any], approach: str) -> dict[str, float]:
    """Sixteen start ages with a horizon of 10, and the one grid from entry at the same ages."""
    cohort, estimator = make_poi_cohort(data["n"], random_state=0), APPROACHES[approach]()
    grid = AgeGrid(estimator, range(21, 41), n_jobs=threads)
    model = AgeLandmarks(AgeGrid(estimator, grid.ages), range(20, 36), horizon=10, n_jobs=threads)
    grid.fit(cohort.X, cohort.y)  # loads the compiled code
    own, other = (_timed(partial(one.fit, cohort.X, cohort.y))[0] for one in (model, grid))
    return {"seconds": own["seconds"], "other": other["seconds"]}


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
        seconds = subprocess.check_output(["Rscript", script, name, folder], text=True)
        found = {"seconds": float(seconds.split()[-1])}
        if name == "grf":
            found["g_rmse"] = g_error(pd.read_csv(f"{folder}/g.csv").to_numpy(), cohort, AGES)
    return {**found, "peak_mb": _peak_mb(resource.RUSAGE_CHILDREN)}


def python_peer(
    threads: int, data: dict[str, Any], name: str, python: str, **settings: Any
) -> dict[str, float]:
    """A Cox model's fit; or only a forest's fit to the censoring ages, and its G at the ages."""
    cohort, script = _cohort(**data), str(Path(__file__).with_name("peers.py"))
    with tempfile.TemporaryDirectory() as folder:
        fields = {field: cohort.y[field] for field in cohort.y.dtype.names}
        np.savez(f"{folder}/cohort.npz", X=np.ascontiguousarray(cohort.X), ages=AGES, **fields)
        output = subprocess.check_output([python, script, name, folder, json.dumps(settings)])
        found = json.loads(output.splitlines()[-1])
        if name != "survival":
            found["g_rmse"] = g_error(np.load(f"{folder}/g.npy"), cohort, AGES)
    return {**found, "peak_mb": _peak_mb(resource.RUSAGE_CHILDREN)}


def report(threads: int, data: dict[str, Any]) -> dict[str, float]:
    """The report with an exposure and its figures as files, and the default fit that it is of."""
    cohort = make_poi_cohort(data["n"], random_state=0)
    grid = AgeGrid(APPROACHES["DR"](entry_column="diagnosis_age"), range(21, 41), n_jobs=threads)
    model = make_pipeline(Formula("diagnosis_age + race + bmt + alkylating + radiation"), grid)
    times = {}
    for rows in (slice(3000), slice(None)):  # the first loads the compiled code
        X, y = cohort.frame[rows], cohort.y[rows]
        with tempfile.TemporaryDirectory() as folder:
            page = partial(write_report, model, X, y, f"{folder}/report.html", figures=folder)
            times["other"] = timeit.timeit(partial(model.fit, X, y), number=1)
            times["seconds"] = timeit.timeit(partial(page, exposure="bmt"), number=1)
    return times


def first_fit(threads: int, approach: str) -> dict[str, float]:
    """Importing Numba, and compiling a default fit's kernels or loading them from the cache."""
    small, start = make_cohort("1.1", 500, random_state=0), time.perf_counter()
    APPROACHES[approach](30).fit(small.X, small.y)
    return {"seconds": time.perf_counter() - start}


def _peak_mb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps({"peak_mb": _peak_mb(), **measured}))
