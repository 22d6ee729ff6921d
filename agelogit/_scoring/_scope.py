"""The ages at which a fitted model predicts, and the mean of a measure over them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agelogit._data import Outcome
from agelogit._scoring._risk_columns import warn_about_unseen_risks
from agelogit._scoring._scored_rows import ScoredAge, risks_to_score, scored_ages
from agelogit._utils import BoolArray, FloatArray, listed, listed_ages, warn


@dataclass(frozen=True)
class Scope:
    """What a fitted model predicts: all that scores and plots need to know of it."""

    ages: FloatArray  # without rounding noise
    fitted: BoolArray
    unsupported: BoolArray  # the ages that follow-up barely reaches
    is_across_ages: bool
    is_age: bool  # False where y had no entry ages, so that an "age" may be any time
    start_age: float | None = None
    checksum: int | None = None  # of the outcome that it was fitted on
    is_weighted: bool = False

    def was_fitted_on(self, outcome: Outcome) -> bool:
        if self.start_age is not None:
            outcome = outcome.take(outcome.time > np.maximum(outcome.entry, self.start_age))
        return self.checksum == outcome.checksum()


def warn_about_lost_weights(
    scopes: Mapping[Any, Scope], outcome: Outcome, sample_weight: Any, *, by_name: bool
) -> None:
    """On other subjects it cannot be told: they may be a whole cohort, which needs none."""
    names = [name for name, one in scopes.items() if one.is_weighted and one.was_fitted_on(outcome)]
    if sample_weight is None and names:
        who = f"Model {listed(names)}" if by_name else "The model"
        warn(
            f"{who} was fitted on these subjects with sample_weight. Without it, the scores and "
            "any refits describe only the sample. Pass it again."
        )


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
    if scope.start_age is not None:
        warn_about_unseen_risks(X, risks[:, np.argmax(ages)])
    pairs = zip(by_age, risks.T, strict=True)
    return float(
        np.mean([measure(one, cohort.weight, risks_to_score(one, cohort, r)) for one, r in pairs])
    )
