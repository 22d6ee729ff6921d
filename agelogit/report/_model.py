"""The parts of a fitted model that a table or a report has to name."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from agelogit._estimators import final_model, innermost, layers_of
from agelogit._fit import Estimates
from agelogit._formula import Formula
from agelogit._utils import FloatArray

_ROUND_STEPS = (0.1, 0.5, 1, 2, 5, 10, 20, 50, 100, 500, 1000)


@dataclass(frozen=True)
class ModelParts:
    """Wherever the pipelines and searches lie: around a grid, or inside it."""

    whole: Any
    final: Any  # the grid, the spline, or the estimator at one age
    estimator: Any  # the fitted estimator at one of the ages
    transformers: list[Any]
    is_searched: bool

    @classmethod
    def of(cls, model: Any) -> Self:
        final, (transformers, estimator) = final_model(model), innermost(model)
        is_searched = any(hasattr(parts.last, "best_estimator_") for parts in layers_of(model))
        return cls(model, final, estimator, transformers, is_searched)

    @property
    def estimates(self) -> Estimates:
        return self.final._labelled

    @property
    def approach(self) -> str:
        """A, B, DR or LT, also for a user's subclass."""
        names = (kind.__name__ for kind in type(self.estimator).mro())
        ends = (name.removeprefix("AgeSpecificLogistic") for name in names)
        return next(end for end in ends if end in ("A", "B", "DR", "LT"))

    @property
    def formula(self) -> Formula | None:
        """The formula, if it alone makes the terms from the caller's columns."""
        steps = self.transformers
        return steps[0] if len(steps) == 1 and isinstance(steps[0], Formula) else None

    @property
    def is_spline(self) -> bool:
        return hasattr(self.final, "_df")

    @property
    def fitted_ages(self) -> FloatArray:
        return np.sort(self.estimates.ages[self.estimates.coefficients.fitted])

    def main_ages(self, most: int) -> FloatArray:
        """The few that a page has room for: round ones if possible, else evenly spread."""
        ages = self.fitted_ages
        if len(ages) <= most:
            return ages
        for step in _ROUND_STEPS:
            round_ages = ages[np.isclose(ages / step, np.rint(ages / step), rtol=0, atol=1e-6)]
            if 3 <= len(round_ages) <= most and np.ptp(round_ages) >= 0.6 * np.ptp(ages):
                return round_ages
        return ages[np.linspace(0, len(ages) - 1, most).round().astype(int)]

    def terms_of(self, X: Any) -> Any:
        """X as the estimator gets it."""
        for step in self.transformers:
            X = step.transform(X)
        return X
