"""Synthetic cohorts beyond the paper's, and fits that the studies share."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr
from sklearn.utils import Bunch

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    make_outcome,
)
from agelogit._approaches._ipcw_weights import AlreadyFitted
from agelogit._data._features import read_features
from agelogit.censoring import GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError

APPROACHES = {"A": AgeSpecificLogisticA, "B": AgeSpecificLogisticB, "DR": AgeSpecificLogisticDR}


def right_censoring_model() -> GapTime:
    """Correct in all of the paper's scenarios, and in `logistic_cohort`."""
    return GapTime(KaplanMeier(strata=["z2"]), offset=5)


def hide_censoring(y: np.ndarray) -> np.ndarray:
    """The same outcome, with the censoring ages of those who had the event unknown."""
    return make_outcome(y["time"], y["event"], entry=y["entry"])


def try_fit(model: Any, X: Any, y: Any, **arguments: Any) -> Any:
    """The fitted model, or None. The studies count failures instead of warning about them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            return model.fit(X, y, **arguments)
        except FitError:
            return None


def same_censoring(fitted: Any) -> AlreadyFitted | None:
    """A `censoring_model` that reuses a fit's G on the same cohort, only to save time."""
    return None if fitted is None else AlreadyFitted(fitted._censoring)


def fit_approaches(X: Any, y: Any, ages: Sequence[float], model: Any = None) -> dict[str, Any]:
    """A grid for each of A, B and DR, on one fit of the censoring model."""
    grids = {}
    for name, approach in APPROACHES.items():
        grids[name] = try_fit(AgeGrid(approach(censoring_model=model), ages), X, y)
        model = same_censoring(grids[name]) or model
    return grids


def _outcome(event_age: np.ndarray, censor_age: np.ndarray, entry: np.ndarray) -> np.ndarray:
    time = np.minimum(event_age, censor_age)
    return make_outcome(time, event_age <= censor_age, entry=entry, censor_time=censor_age)


def logistic_cohort(n_samples: int, seed: int, drift: float = 0.0, family: int = 1) -> Bunch:
    """Scenario 1.2, where the effect of z2 grows by `drift` a year.

    The members of a family share their covariates, and their event ages are tied by a Gaussian
    copula with correlation 0.5, which leaves each member's own model as it is.
    """
    rng = np.random.default_rng(seed)
    cluster = np.arange(n_samples) // family
    z1 = rng.beta(0.94, 1.06, n_samples)[cluster]
    z2 = (rng.random(n_samples) < 0.4)[cluster] * 1.0
    latent = (rng.standard_normal(n_samples)[cluster] + rng.standard_normal(n_samples)) / np.sqrt(2)
    at_birth, entry = -6.9 - 5.46 * z1 + (1.5 - 30 * drift) * z2, 21 * z1
    event_age = np.maximum((logit(ndtr(latent)) - at_birth) / (0.26 + drift * z2), entry + 1e-6)
    censor_age = entry + 5 + (31 - 2 * z2) * rng.weibull(6 - z2)
    return Bunch(
        X=pd.DataFrame({"z1": z1, "z2": z2}),
        y=_outcome(event_age, censor_age, entry),
        cluster=cluster,
        true_coef=lambda age: np.array([-6.9 + 0.26 * age, -5.46, 1.5 + drift * (age - 30)]),
    )


def crossing_cohort(n_samples: int, seed: int) -> Bunch:
    """Hazards that cross, and censoring that depends on the interaction of z1 and z2.

    From entry on, the hazard falls steeply for z2 = 1 and rises steeply for z2 = 0. Follow-up
    lengthens with z1 in one group and shortens in the other.
    """
    rng = np.random.default_rng(seed)
    z1, z2 = rng.random(n_samples), (rng.random(n_samples) < 0.4) * 1.0
    entry = 21 * z1
    shape, scale = np.where(z2, 0.5, 4.0), np.where(z2, 120.0, 36.0) * np.exp(-0.6 * z1)
    censor_age = entry + 24 * np.exp(0.8 * (z1 - 0.5) * (1 - 2 * z2)) * rng.weibull(2.0, n_samples)
    return Bunch(
        X=pd.DataFrame({"z1": z1, "z2": z2}),
        y=_outcome(entry + scale * rng.weibull(shape), censor_age, entry),
        true_risk=lambda age: -np.expm1(-((np.maximum(age - entry, 0) / scale) ** shape)),
    )


def _wide_survival(t: np.ndarray, X: Any, entry: np.ndarray) -> np.ndarray:
    return np.exp(-((np.maximum(t - entry - 5, 0) / _wide_scale(np.asarray(X))) ** 3))


def _wide_scale(x: np.ndarray) -> np.ndarray:
    return 26 * np.exp(0.15 * x[:, 1] - 0.25 * x[:, 2])


def wide_cohort(n_samples: int, n_covariates: int, seed: int) -> Bunch:
    """Scenario 1.1's events among many covariates, of which the first three drive censoring."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n_covariates, n_samples)).T
    x[:, 0], x[:, 2] = rng.beta(0.94, 1.06, n_samples), rng.random(n_samples) < 0.4
    entry = 21 * x[:, 0]
    at_birth = -7.5 - 4.83 * x[:, 0] + 0.3 * x[:, 1] - x[:, 2]
    event_age = np.maximum((logit(rng.random(n_samples)) - at_birth) / 0.23, entry + 1e-6)
    censor_age = entry + 5 + _wide_scale(x) * rng.weibull(3.0, n_samples)
    return Bunch(
        X=pd.DataFrame(x, columns=[f"z{at + 1}" for at in range(n_covariates)], copy=False),
        y=_outcome(event_age, censor_age, entry),
        censoring=KnownCensoring(_wide_survival),
    )


def fitted_g(model: Any, cohort: Bunch, ages: Sequence[float]) -> np.ndarray:
    """G by age, for at most the first 20,000 subjects, from one of our fitted censoring models."""
    X, entry = read_features(cohort.X[:20_000]), cohort.y["entry"][:20_000]
    return model._survival(X, entry, [np.array([ages], dtype=float)])[0]


def g_error(fitted: np.ndarray, cohort: Bunch, ages: Sequence[float]) -> float:
    """The root mean squared error against the true G."""
    return float(np.sqrt(np.mean((fitted - fitted_g(cohort.censoring, cohort, ages)) ** 2)))


def error_summary(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Bias, spread and coverage from the columns `error` and `se`; NaN counts as a failed fit."""

    def summarize(group: pd.DataFrame) -> pd.Series:
        fitted = group.dropna(subset=["error", "se"])
        error, se = fitted["error"], fitted["se"]
        return pd.Series(
            {
                "bias": error.mean(),
                "sd": error.std(),
                "mean_se": se.mean(),
                "rmse": np.sqrt((error**2).mean()),
                "coverage": (error.abs() <= 1.959964 * se).mean(),
                "cohorts": len(group),
                "failed": len(group) - len(fitted),
            }
        )

    table = records.groupby(by, sort=False)[["error", "se"]].apply(summarize)
    return table.astype({"cohorts": int, "failed": int}).reset_index()


def slope_errors(
    grid: Any, ages: Sequence[float], truth: float, **labels: Any
) -> list[dict[str, Any]]:
    """One record for each age, for the slope of z1."""
    if grid is None:
        return [{**labels, "age": age, "error": np.nan, "se": np.nan} for age in ages]
    table = grid.summary().xs("z1", level="term")
    return [
        {**labels, "age": age, "error": table.at[age, "coef"] - truth, "se": table.at[age, "se"]}
        for age in ages
    ]
