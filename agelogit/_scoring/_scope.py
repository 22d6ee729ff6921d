"""The ages at which a fitted model predicts, and the mean of a measure over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from agelogit._data import Outcome, TimeOrigin
from agelogit._scoring._scored_rows import ScoredAge, mean_score
from agelogit._utils import BoolArray, FloatArray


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
    origin = TimeOrigin(scope.start_age)
    rest = X, y, risks, censoring_model, sample_weight
    return mean_score(measure, scope.ages, scope.fitted, origin, *rest)
