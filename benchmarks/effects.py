"""Standardised risks, joint tests and pooling on synthetic cohorts with a confounder."""

import time
import tracemalloc
import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.pipeline import make_pipeline
from sklearn.utils import resample

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    Formula,
    make_outcome,
    pool,
)
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.effects import compare_risks, joint_test, standardized_risks
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_AGES = [60.0, 65.0, 70.0]
_START = 50.0
# The log-odds are -0.5 + 1.6 log(years / 25) + 0.7 exposed + 0.6 z, in the years since entry
# for DR and since _START for LT. `site` has no effect.
_INTERCEPT, _SHAPE, _SCALE, _EXPOSED, _Z = -0.5, 1.6, 25.0, 0.7, 0.6
_NULL_TERMS = ["site_b", "site_c"]


def _draw(approach: str, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """z drives the exposure, the event and dropping out. For DR, some enter after age 60."""
    z, site = rng.standard_normal(n), rng.integers(3, size=n)
    exposed = 1.0 * (rng.random(n) < expit(0.8 * z))
    log_years = (rng.logistic(size=n) - _INTERCEPT - _EXPOSED * exposed - _Z * z) / _SHAPE
    entry = rng.uniform(45, 62 if approach == "DR" else 68, n)
    event = (entry if approach == "DR" else _START) + _SCALE * np.exp(log_years)
    stay = rng.exponential(40 * np.exp(-0.3 * z - 0.2 * exposed))
    censor = entry + (stay if approach == "DR" else np.minimum(stay, rng.uniform(9, 15, n)))
    X = pd.DataFrame({"exposed": exposed, "z": z, "site_b": site == 1, "site_c": site == 2})
    X, seen = X.assign(entry=entry) if approach == "DR" else X, event > entry
    y = make_outcome(np.minimum(event, censor)[seen], (event <= censor)[seen], entry=entry[seen])
    return X[seen].reset_index(drop=True).astype(float), y


@cache
def _truth(approach: str) -> pd.Series:
    """From the true risks of half a million subjects, by age and measure."""
    X, y = _draw(approach, 500_000, np.random.default_rng(2**32))
    risks = np.empty((2, len(_AGES)))
    for at, age in enumerate(_AGES):
        counted = y["entry"] < age if approach == "DR" else y["time"] > _START
        years = age - (y["entry"][counted] if approach == "DR" else _START)
        base = _INTERCEPT + _SHAPE * np.log(years / _SCALE) + _Z * X["z"].to_numpy()[counted]
        risks[:, at] = expit(base).mean(), expit(base + _EXPOSED).mean()
    difference = risks[1] - risks[0]
    first = int(approach == "DR")  # the first age by which all have entered
    lost = cumulative_trapezoid(difference[first:], _AGES[first:], initial=0)
    measures = {
        "difference": difference,
        "ratio": risks[1] / risks[0],
        "years_lost": [*[np.nan] * first, *lost],
        "coef exposed": _EXPOSED,
        "coef z": _Z,
    }
    return pd.DataFrame(measures, index=_AGES).stack()


def _grid(approach: str, ages: Any = _AGES, censoring_model: Any = None) -> AgeGrid:
    if approach == "LT":
        return AgeGrid(AgeSpecificLogisticLT(start_age=_START), ages)
    covariates = ["exposed", "z", *_NULL_TERMS]
    estimator = AgeSpecificLogisticDR(
        censoring_model=censoring_model, covariates=covariates, entry_column="entry"
    )
    return AgeGrid(estimator, ages)


def _records(table: pd.DataFrame, approach: str, interval: str = "pointwise") -> Records:
    """From a table by age and measure."""
    truth = _truth(approach).reindex(table.index)
    table, truth = table[truth > 0], truth[truth > 0]  # years are lost only after the first age
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    found = table[["se"]].assign(truth=truth, error=table["estimate"] - truth, covered=covered)
    return found.reset_index().assign(approach=approach, interval=interval).to_dict("records")


def complete_replicate(seed: int, n_samples: int, approach: str) -> Records:
    X, y = _draw(approach, n_samples, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        grid, records = _grid(approach).fit(X, y), []
        for interval, band in {"pointwise": False, "band": True}.items():
            table = compare_risks(grid, X, y, "exposed", simultaneous=band).droplevel("value")
            records += _records(table, approach, interval)
            tests = joint_test(grid, _NULL_TERMS, simultaneous=band)["p_value"]
            labels = {"approach": approach, "interval": interval}
            records += [{**labels, "age": age, "p_value": p} for age, p in tests.items()]
    return records


def _imputed(X: pd.DataFrame, y: Any, seeds: Any) -> list[pd.DataFrame]:
    """The manual's recipe. One round is enough for one incomplete column."""
    ages = np.sort(y["time"][y["event"]])
    at_risk = np.searchsorted(np.sort(y["entry"]), ages, "right")
    at_risk -= np.searchsorted(np.sort(y["time"]), ages)
    total = np.append(0, np.cumsum(1 / at_risk))
    hazard = total[np.searchsorted(ages, y["time"], "right")]
    hazard -= total[np.searchsorted(ages, y["entry"])]
    table, copies = X.assign(start=y["entry"], event=y["event"], hazard=hazard).to_numpy(float), []
    for seed in seeds:
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=1, skip_complete=True, random_state=seed
        )
        filled = imputer.fit(resample(table, random_state=seed)).transform(table)
        copies.append(pd.DataFrame(filled[:, : X.shape[1]], columns=X.columns))
    return copies


def imputed_replicate(seed: int, n_samples: int, approach: str, n_imputations: int) -> Records:
    rng = np.random.default_rng(seed)
    X, y = _draw(approach, n_samples, rng)
    # A quarter is missing, more often among the exposed and the cases.
    chance = (
        0.25 + 0.2 * (X["exposed"] - X["exposed"].mean()) + 0.2 * (y["event"] - y["event"].mean())
    )
    X["z"] = X["z"].mask(rng.random(len(X)) < chance)
    with warnings.catch_warnings(action="ignore"):
        copies = _imputed(X, y, rng.integers(2**31, size=n_imputations).tolist())
        quick = GapTime(KaplanMeier(bins={"z": 3}))  # the forest would take most of the time
        pooled = pool([_grid(approach, _AGES, quick).fit(copy, y) for copy in copies])
        subject = np.tile(np.arange(len(X)), n_imputations)
        table = compare_risks(pooled, pd.concat(copies), y[subject], "exposed", cluster=subject)
    slopes = pooled.summary().rename(columns={"coef": "estimate"}).rename_axis(["age", "measure"])
    slopes = slopes.query("measure in ['exposed', 'z']").rename("coef {}".format, level="measure")
    return _records(table.droplevel("value"), approach) + _records(slopes, approach)


def _summary(records: pd.DataFrame) -> pd.DataFrame:
    groups = records.query("interval == 'pointwise'").groupby(["approach", "measure", "age"])
    return groups.agg(
        cohorts=("covered", "size"),
        truth=("truth", "first"),
        bias=("error", "mean"),
        sd=("error", "std"),
        mean_se=("se", "mean"),
        coverage=("covered", lambda covered: covered.astype(float).mean()),
    ).reset_index()


def _complete(options: Options) -> pd.DataFrame:
    runs = [run_cohorts(options, complete_replicate, 500, 2000, approach=a) for a in ("DR", "LT")]
    return pd.concat(runs)


def coverage(options: Options) -> pd.DataFrame:
    """Pointwise 95% intervals, and bands over all the ages."""
    records = _complete(options).dropna(subset=["measure"])
    bands = records.query("interval == 'band'").groupby(["approach", "measure", "seed"])["covered"]
    whole = bands.all().groupby(["approach", "measure"]).mean().rename("band_coverage")
    return _summary(records).join(whole, on=["approach", "measure"])


def joint_tests(options: Options) -> pd.DataFrame:
    """How often a factor with no effect has p < 0.05: at each age, and adjusted, at any."""
    records = _complete(options).query("measure.isna()").eval("rejected = p_value < 0.05")
    each = records.query("interval == 'pointwise'").groupby(["approach", "age"])["rejected"].mean()
    adjusted = records.query("interval == 'band'").groupby(["approach", "seed"])["rejected"].any()
    overall = adjusted.groupby("approach").mean().rename("rejected_at_any_age")
    return each.reset_index().join(overall, on="approach")


def imputation(options: Options) -> pd.DataFrame:
    """Pooled 95% intervals, with a quarter of the confounder missing at random."""
    runs = [
        run_cohorts(options, imputed_replicate, 500, 1000, approach=approach, n_imputations=5)
        for approach in ("LT", "DR")
    ]
    return _summary(pd.concat(runs))


def speed(options: Options) -> pd.DataFrame:
    """Standardising over 24 ages, against the fit. Memory is the peak beyond X, y and the model."""
    X, y = _draw("DR", 2000 if options.quick else 1_000_000, np.random.default_rng(0))
    formula = Formula("exposed + z + site_b + site_c + entry")
    model = make_pipeline(formula, _grid("DR", np.arange(52, 76)))
    with warnings.catch_warnings(action="ignore"):
        model.fit(X[:2000], y[:2000])  # compiling is not timed
        clock = [(time.perf_counter(), time.process_time())]
        model.fit(X, y)
        clock.append((time.perf_counter(), time.process_time()))
        standardized_risks(model, X, y, "exposed")
        clock.append((time.perf_counter(), time.process_time()))
        tracemalloc.start()
        standardized_risks(model, X, y, "exposed")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    fit, standardising = np.diff(clock, axis=0)
    columns = {"fit_s": fit, "standardising_s": standardising, "ratio": standardising / fit}
    return pd.DataFrame(
        {"clock": ["wall", "cpu"], "rows": len(X), **columns, "peak_mib": peak / 2**20}
    )


if __name__ == "__main__":
    main(__doc__, "effects", [coverage, joint_tests, imputation, speed])
