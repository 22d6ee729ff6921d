"""Validation: scores after imputation, the report's verdict on overfitting, and its time."""

import time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpecificLogisticDR, pool
from agelogit._findings import collected
from agelogit.censoring import KaplanMeier
from agelogit.metrics import evaluate
from agelogit.metrics._internal import validate_in_folds
from benchmarks._designs import _cohort, _covariates, _event_ages
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_SLOPES, _N_COPIES, _POPULATION = [0.7, 0.7, -0.4], 10, 20_000
_METRICS = ["roc_auc", "scaled_brier_score", "calibration_slope", "observed_to_expected"]
_SCORED: dict[str, Any] = {
    "metrics": [*_METRICS, "sensitivity", "specificity", "ppv", "npv"],
    "thresholds": [0.3],
    "censoring_model": KaplanMeier(),
}


def _draw(rng: np.random.Generator, n: int, n_columns: int = 3, *, censored: bool = True) -> Bunch:
    z = _covariates(rng, n, n_columns)
    censor = rng.exponential(12, n) if censored else np.full(n, np.inf)
    return _cohort(z, _SLOPES, _event_ages(rng, z, _SLOPES, -1.3), censor)


def _fitted(X: pd.DataFrame, y: Any) -> Any:
    return AgeSpecificLogisticA(5, censoring_model=KaplanMeier()).fit(X, y)


def _imputed(cohort: Bunch, rng: np.random.Generator) -> list[pd.DataFrame]:
    """z2 is missing in 20% or 50%, by z1. It is drawn given the rest and the outcome."""
    X, event, log_time = cohort.X, cohort.y["event"], np.log(cohort.y["time"])
    outcome = [event, log_time, event * log_time, log_time**2]
    known = np.column_stack([np.ones(len(X)), X[["z1", "z3"]], *outcome])
    values, missing = X["z2"].to_numpy(), rng.random(len(X)) < 0.2 + 0.3 * X["z1"].to_numpy()
    copies = []
    for _ in range(_N_COPIES):
        rows = rng.choice(np.flatnonzero(~missing), np.sum(~missing))
        mean = known @ np.linalg.lstsq(known[rows], values[rows])[0]
        drawn = mean + rng.choice((values - mean)[rows], len(X))
        copies.append(X.assign(z2=np.where(missing, drawn, values)))
    return copies


def imputed_replicate(seed: int, n_samples: int) -> Records:
    rng = np.random.default_rng(seed)
    first, cohort = _draw(rng, n_samples), _draw(rng, n_samples)
    everyone, copies = _draw(rng, _POPULATION, censored=False), _imputed(cohort, rng)
    with collected():
        published = _fitted(first.X, first.y)
        own = pool(_fitted(X, cohort.y) for X in copies)
        analyses = {
            "another cohort": (published, evaluate(published, copies, cohort.y, **_SCORED)),
            "out of fold": (own, evaluate(own, copies, cohort.y, cv=5, **_SCORED)),
        }
        truths = {
            name: evaluate(model, everyone.X, everyone.y, **_SCORED)["estimate"]
            for name, (model, _) in analyses.items()
        }
    return [
        {
            "analysis": name,
            "metric": key[1],
            "error": row["estimate"] - truths[name][key],
            "se": row["se"],
            "covered": row["lower"] <= truths[name][key] <= row["upper"],
        }
        for name, (_, table) in analyses.items()
        for key, row in table.iterrows()
    ]


def imputed(options: Options) -> pd.DataFrame:
    """1,000 subjects in 10 copies, against the model's scores in 20,000 complete new subjects."""
    records = run_cohorts(options, imputed_replicate, 300, 1000)
    groups = records.groupby(["analysis", "metric"], sort=False)
    return groups.agg(
        cohorts=("error", "size"),
        bias=("error", "mean"),
        sd=("error", "std"),
        se=("se", "mean"),
        coverage=("covered", "mean"),
    ).reset_index()


def verdict_replicate(seed: int, n_samples: int) -> Records:
    rng = np.random.default_rng(seed)
    cohort, everyone = _draw(rng, n_samples, 10), _draw(rng, _POPULATION, 10, censored=False)
    with collected():
        model = _fitted(cohort.X, cohort.y)
        (scores,) = validate_in_folds(model, cohort.X, cohort.y).summary.by_age
        truth = evaluate(model, everyone.X, everyone.y, **_SCORED | {"metrics": _METRICS[2]})
    return [
        {
            "subjects": n_samples,
            "cases": scores.cases,
            "true_slope": truth["estimate"].iloc[0],
            "slope_out_of_fold": scores.calibration_slope[0],
            "overfitted": scores.is_overfitted,
            "too_noisy": scores.is_noisy and not scores.is_overfitted,
        }
    ]


def verdicts(options: Options) -> pd.DataFrame:
    """10 covariates, of which 3 matter: the share of 100 cohorts with each verdict."""
    sizes = [1000] if options.quick else [150, 400, 1000, 3000]
    records = pd.concat(run_cohorts(options, verdict_replicate, 100, n) for n in sizes)
    return records.drop(columns="seed").groupby("subjects").mean().reset_index()


def seconds(options: Options) -> pd.DataFrame:
    """DR with the default forest, 10 covariates and 10 ages: the fit, and then its validation."""
    rng, rows = np.random.default_rng(0), []
    for n in [1000] if options.quick else [1000, 10_000, 1_000_000]:  # the first compiles
        cohort, start = _draw(rng, n, 10), time.perf_counter()
        with collected():
            model = AgeGrid(AgeSpecificLogisticDR(), range(1, 11), n_jobs=options.n_jobs)
            model.fit(cohort.X, cohort.y)
            fitted = time.perf_counter()
            kind = validate_in_folds(model, cohort.X, cohort.y).kind
        times = {"fit": fitted - start, "validation": time.perf_counter() - fitted}
        rows.append({"subjects": n, "kind": kind, **times})
    return pd.DataFrame(rows[-2:])


if __name__ == "__main__":
    main(__doc__, "model_validation", [imputed, verdicts, seconds])
