"""What the fit asks of an approach, and the answer for those that need only W."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from agelogit._design import Design
from agelogit._equations import Equation
from agelogit._status import Status
from agelogit._typing import FloatArray, IntArray
from agelogit._weights import Weighting, Weights
from agelogit.censoring._base import Loads

#: For some rows, what they add to u through a fitted model: (ages, terms, rows).
ExtraInfluence: TypeAlias = Callable[[slice | IntArray], FloatArray]


class Equations(Protocol):
    """An approach on one cohort, for all the ages of its `Weighting`."""

    @property
    def attributes(self) -> dict[str, Any]:
        """Further fitted attributes for the estimator."""

    def at(self, index: int, weights: Weights) -> Equation:
        """The equation at one age."""

    def loads(self, index: int, weights: Weights, risk: FloatArray) -> Loads:
        """The parts of w (r - p) that are proportional to 1 / G, with the ages of those G."""

    def extra_influence(self, indexes: list[int]) -> ExtraInfluence | None:
        """The influence through any model, besides G, that the equations were built on."""


#: Builds an approach's equations from G, the design and a number of threads.
Approach: TypeAlias = Callable[[Weighting, Design, int | None], Equations]


class WeightedEquations:
    """An approach that needs nothing but the status and W."""

    def __init__(
        self,
        approach: Callable[[Status, FloatArray], Equation],
        weighting: Weighting,
        design: Design,
        n_jobs: int | None,
    ) -> None:
        self.approach, self.weighting = approach, weighting

    @property
    def attributes(self) -> dict[str, Any]:
        return {}

    def at(self, index: int, weights: Weights) -> Equation:
        return self.approach(weights.status, weights.values)

    def loads(self, index: int, weights: Weights, risk: FloatArray) -> Loads:
        full = self.at(index, weights)
        without = self.approach(weights.status, np.zeros(len(risk)))
        carried = full.weight * (full.response - risk) - without.weight * (without.response - risk)
        return [load_on_weight(self.weighting, weights, carried)]

    def extra_influence(self, indexes: list[int]) -> None:
        return None


def load_on_weight(
    weighting: Weighting, weights: Weights, carried: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A load on G(min(U, t0)). A capped weight no longer moves with G."""
    if weighting.max_weight is not None:
        carried = carried * (weights.values < weighting.max_weight)
    ages = np.minimum(weighting.cohort.outcome.time, weights.status.age)
    return ages[:, None], carried[:, None]
