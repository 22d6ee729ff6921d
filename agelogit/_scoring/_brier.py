"""The Brier score, and the mean of any measure over a model's ages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from agelogit._data import Cohort, check_length, refuse_rows
from agelogit._scoring._scored_rows import ScoredAge, scored_ages
from agelogit._utils import BoolArray, FloatArray, listed_ages, warn


@dataclass(frozen=True)
class Scope:
    """What a fitted model predicts: all that scores and plots need to know of it."""

    ages: FloatArray  # without rounding noise
    fitted: BoolArray
    unsupported: BoolArray  # the ages that follow-up barely reaches
    is_across_ages: bool
    is_age: bool  # False where y had no entry ages, so that an "age" may be any time
    start_age: float | None = None


def brier_losses(scored: ScoredAge, risk: FloatArray) -> FloatArray:
    """W (D - risk)^2, or Y* - 2 Y* risk + risk^2."""
    return scored.as_case * (1 - risk) ** 2 + scored.as_control * risk**2


def brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> float:
    return float(sample_weight @ brier_losses(scored, risk) / (sample_weight @ scored.at_risk))


def risks_to_score(scored: ScoredAge, cohort: Cohort, risk: FloatArray) -> FloatArray:
    """Of the cohort's rows, given the caller's. Those who are not at risk need none."""
    check_length("risk", len(risk), len(cohort.kept))
    refuse_rows(
        ~np.isfinite(risk) & (cohort.for_all_rows(scored.at_risk * 1.0) > 0),
        "risk is missing, infinite or not a number",
        f"Predict for everyone at risk at age {scored.age:g}, with a model that was fitted there.",
    )
    return np.where(scored.at_risk, risk[cohort.kept], 0.0)


def mean_over_ages(
    measure: Callable[[ScoredAge, FloatArray, FloatArray], float],
    scope: Scope,
    X: Any,
    y: Any,
    risks: FloatArray,
    censoring_model: Any = None,
    sample_weight: Any = None,
) -> float:
    """The mean of a measure such as `brier`, for a model's risks by age."""
    ages, unfitted = scope.ages, ~scope.fitted
    if unfitted.any():
        warn(
            f"The score is NaN because age {listed_ages(ages[unfitted])} was not fitted. "
            "Leave those ages out, so that all candidates are scored on the same ones."
        )
        return np.nan
    cohort, by_age = scored_ages(X, y, ages, censoring_model, sample_weight, scope.start_age)
    pairs = zip(by_age, risks.T, strict=True)
    return float(
        np.mean([measure(one, cohort.weight, risks_to_score(one, cohort, r)) for one, r in pairs])
    )
