"""The tests and intervals of `metrics.compare` on synthetic cohorts, and which model it prefers."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier

from agelogit import AgeSpecificClassifier, AgeSpecificLogisticA, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import compare
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_AGE, _BIOBANK_AGE, _THRESHOLD = 5.0, 70.0, 0.2
_POPULATION = 400_000
_TRUTHS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "linear": lambda z: -1.2 + 0.7 * z[:, 0] + 0.7 * z[:, 1],
    "interaction": lambda z: -1.2 + 0.7 * z[:, 0] + 0.7 * z[:, 1] + 1.5 * z[:, 0] * z[:, 1],
}


def _cohort(seed: int, n_samples: int, truth: str, drift: float) -> tuple[Any, Any, Any]:
    """X, y and the true risks. Columns 0 and 1 play the same part, also in the censoring."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n_samples, 3))
    risk = expit(_TRUTHS[truth](z))
    is_case = rng.random(n_samples) < risk
    competes = ~is_case & (rng.random(n_samples) < 0.15)
    end = _AGE * (rng.random(n_samples) + ~(is_case | competes))
    censor = rng.exponential(12 * np.exp(-drift * z.sum(axis=1)))
    status = np.where(competes, 2, 1) * (end <= censor)
    return z, make_outcome(np.minimum(end, censor), status, cause=1), risk


@cache
def _true_scores(design: str) -> dict[str, float]:
    """Of the true risks, which need no outcomes."""
    if design == "starting age":
        # In the scores' population: all who are seen after the starting age.
        cohort = make_cohort("biobank", _POPULATION, random_state=10**6)
        risk = cohort.true_risk(_BIOBANK_AGE)[cohort.y["time"] > cohort.start_age]
    else:
        risk = _cohort(10**6, _POPULATION, "linear", 0.0)[2]
    return {
        "calibration_slope": 1.0,
        "calibration_intercept": 0.0,
        "observed_to_expected": 1.0,
        "scaled_brier_score": risk.var() / (risk.mean() * (1 - risk.mean())),
        f"net_benefit_{_THRESHOLD}": np.maximum(risk - _THRESHOLD, 0).mean() / (1 - _THRESHOLD),
    }


def scores_replicate(seed: int, n_samples: int, design: str) -> Records:
    settings: dict[str, Any] = {"metrics": "all", "thresholds": [_THRESHOLD]}
    if design == "starting age":
        cohort = make_cohort("biobank", n_samples, random_state=seed)
        X, y, risk = cohort.X, cohort.y, cohort.true_risk(_BIOBANK_AGE)
        noise = np.random.default_rng([seed, 1]).normal(size=(2, len(risk)))
        first, second = expit(np.log(risk / (1 - risk)) + 0.5 * noise)
        settings |= {"ages": _BIOBANK_AGE, "start_age": cohort.start_age}
    else:
        X, y, risk = _cohort(seed, n_samples, "linear", 0.2 * (design == "forest"))
        first, second = expit(-1.1 + 0.65 * X[:, :2].T)
        settings |= {"ages": _AGE, "censoring_model": None if design == "forest" else KaplanMeier()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = compare({"first": first, "second": second, "true": risk}, X, y, **settings)
    labels = {"design": design, "warned": bool(caught)}
    return table.reset_index().assign(**labels).to_dict("records")


def refitted_replicate(seed: int, n_samples: int) -> Records:
    X, y, _ = _cohort(seed, n_samples, "linear", 0.0)
    models = {
        name: AgeSpecificLogisticA(_AGE, covariates=[column], censoring_model=KaplanMeier())
        for column, name in enumerate(["first", "second"])
    }
    table = compare(models, X, y, cv=5, censoring_model=KaplanMeier())
    return table.reset_index().assign(design="refitted", warned=False).to_dict("records")


def choice_replicate(seed: int, n_samples: int, truth: str) -> Records:
    X, y, _ = _cohort(seed, n_samples, truth, 0.0)
    trees = HistGradientBoostingClassifier(max_iter=60, max_depth=3, max_bins=32, random_state=0)
    models = {
        "logistic": AgeSpecificLogisticA(_AGE, censoring_model=KaplanMeier()),
        "boosted": AgeSpecificClassifier(trees, _AGE, censoring_model=KaplanMeier()),
    }
    metrics = ["scaled_brier_score", "roc_auc"]
    table = compare(models, X, y, cv=5, metrics=metrics, censoring_model=KaplanMeier())
    return table.xs("boosted", level="model").reset_index().assign(truth=truth).to_dict("records")


@cache
def _scores(options: Options) -> pd.DataFrame:
    sizes = {"Kaplan-Meier": 2000, "forest": 2000, "starting age": 5000}
    return pd.concat(
        run_cohorts(options, scores_replicate, 500, size, design=design)
        for design, size in sizes.items()
    )


def size(options: Options) -> pd.DataFrame:
    """How often the test of two equally good scores, or refitted models, rejects at 5%."""
    records = pd.concat([_scores(options), run_cohorts(options, refitted_replicate, 500, 2000)])
    records = records[records["model"] == "second"]
    groups = records.assign(rejects=records["p_value"] < 0.05).groupby(
        ["design", "metric"], sort=False
    )
    return groups.agg(
        cohorts=("p_value", "count"),
        rejects=("rejects", "mean"),
        sd=("difference", "std"),
        mean_se=("difference_se", "mean"),
    ).reset_index()


def coverage(options: Options) -> pd.DataFrame:
    """How often the 95% intervals of the true risks hold the true value."""
    records = _scores(options).query("model == 'true'")
    pairs = zip(records["design"], records["metric"], strict=True)
    records = records.assign(truth=[_true_scores(one).get(metric) for one, metric in pairs])
    records = records.dropna(subset=["truth"])
    covers = records["truth"].between(records["lower"], records["upper"])
    groups = records.assign(covers=covers).groupby(["design", "metric"], sort=False)
    return groups.agg(
        cohorts=("estimate", "count"),
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        mean_se=("se", "mean"),
        covers=("covers", "mean"),
        warned=("warned", "mean"),
    ).reset_index()


def choice(options: Options) -> pd.DataFrame:
    """Boosted minus logistic, out of fold: who is ahead, and whether intervals hold the mean."""
    records = pd.concat(
        (run_cohorts(options, choice_replicate, 200, 2000, truth=truth) for truth in _TRUTHS),
        ignore_index=True,
    )
    ahead, is_clear = records["difference"] > 0, records["p_value"] < 0.05
    mean = records.groupby(["truth", "metric"])["difference"].transform("mean")
    shares = {
        "boosted_ahead": ahead,
        "boosted_significantly": ahead & is_clear,
        "logistic_significantly": ~ahead & is_clear,
        "covers_mean": mean.between(records["difference_lower"], records["difference_upper"]),
    }
    groups = records.assign(**shares).groupby(["truth", "metric"], sort=False)
    return groups.agg(
        cohorts=("difference", "count"),
        mean=("difference", "mean"),
        sd=("difference", "std"),
        mean_se=("difference_se", "mean"),
        **{name: (name, "mean") for name in shares},
    ).reset_index()


if __name__ == "__main__":
    main(__doc__, "validation", [size, coverage, choice])
