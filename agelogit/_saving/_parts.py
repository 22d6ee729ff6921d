"""Take a model apart into its formula and its estimator, and put them together again."""

from dataclasses import dataclass
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from agelogit._formula import Formula


@dataclass(frozen=True)
class FormulaStep:
    """A fitted formula, and its place in a model."""

    formula: Formula
    names: list[str]  # of its step in the pipeline, and of the next
    is_inside: bool  # a grid or spline is around the pipeline, and not its last step
    is_frozen: bool

    def before(self, last: Any) -> Pipeline:
        step = FrozenEstimator(self.formula) if self.is_frozen else self.formula
        return Pipeline(list(zip(self.names, [step, last], strict=True)))
