"""The time origin: who counts at an age, from when their risk runs, and what to call that."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from agelogit._data._outcome import Outcome
from agelogit._utils import BoolArray, FloatArray, check_age


@dataclass(frozen=True)
class TimeOrigin:
    """Risks run from each subject's entry (A, B and DR), or from a common starting age (LT)."""

    start_age: float | None = None
    entry_column: int | None = None  # its position in X, if the time at risk is a term
    is_age: bool = True  # False where y had no entry ages, so that an "age" may be any time

    @classmethod
    def of(cls, start_age: Any) -> Self:
        """From a caller's optional argument `start_age`."""
        return cls(None if start_age is None else check_age("start_age", start_age))

    @property
    def is_from_entry(self) -> bool:
        return self.start_age is None

    @property
    def start(self) -> float:
        """The age before which nobody is at risk: the starting age, or else minus infinity."""
        return -np.inf if self.start_age is None else self.start_age

    @property
    def has_time_term(self) -> bool:
        """Whether the model has a term for the time since entry."""
        return self.entry_column is not None

    @property
    def clock(self) -> str:
        """The word for a point on the time scale."""
        return "age" if self.is_age else "time"

    @property
    def since(self) -> str:
        """What completes "the risk from ...": "entry", or such as "age 15"."""
        return "entry" if self.start_age is None else f"{self.clock} {self.start_age:.10g}"

    def at_risk_after(self, outcome: Outcome) -> FloatArray:
        """The age after which each subject is at risk. Without entry ages, time 0 counts too."""
        if self.start_age is not None:
            return np.maximum(outcome.entry, self.start_age)
        return outcome.entry if outcome.entry.any() else np.full(len(outcome), -np.inf)

    def analysed(self, outcome: Outcome) -> BoolArray:
        """Who takes part: everyone, or those with some follow-up after the starting age."""
        if self.start_age is None:
            return np.ones(len(outcome), dtype=bool)
        return outcome.time > self.at_risk_after(outcome)

    def reached(self, outcome: Outcome) -> BoolArray:
        """Who is alive and free of the event at the origin, whether or not followed from there."""
        return outcome.time > self.start

    def cases(self, outcome: Outcome, age: float) -> BoolArray:
        """Who is seen to have the event between the origin and this age."""
        return self.analysed(outcome) & outcome.event & (outcome.time <= age)
