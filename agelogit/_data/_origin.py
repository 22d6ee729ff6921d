"""The time origin: who counts at an age, from when their risk runs, and what to call that."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agelogit._data._cohort import Cohort
from agelogit._data._outcome import Outcome
from agelogit._utils import BoolArray, FloatArray, check_age


@dataclass(frozen=True)
class TimeOrigin:
    """Risks run from each subject's entry, or from a common starting age.

    For LT, everyone with follow-up after that age counts. For A, B and DR it is a landmark, and
    only those count who are under observation then.
    """

    start_age: float | None = None
    entry_column: int | None = None  # its position in X, if the time at risk is a term
    is_age: bool = True  # False where y had no entry ages, so that an "age" may be any time
    is_landmark: bool = False

    @classmethod
    def of(cls, start_age: Any) -> Self:
        """From a caller's optional argument `start_age`."""
        return cls(None if start_age is None else check_age("start_age", start_age))

    @property
    def is_from_entry(self) -> bool:
        return self.start_age is None

    @property
    def uses_ipcw(self) -> bool:
        """False for LT, which has working models in the place of censoring weights."""
        return self.is_from_entry or self.is_landmark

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

    @property
    def who_counts(self) -> str:
        """What stands between "the subjects who were" and the starting age."""
        return "under observation at" if self.is_landmark else "followed beyond"

    def at_risk_after(self, outcome: Outcome) -> FloatArray:
        """The age after which each subject is at risk. Without entry ages, time 0 counts too."""
        if self.start_age is not None:
            return np.maximum(outcome.entry, self.start_age)
        return outcome.entry if outcome.entry.any() else np.full(len(outcome), -np.inf)

    def analysed(self, outcome: Outcome) -> BoolArray:
        """Who takes part."""
        if self.start_age is None:
            return np.ones(len(outcome), dtype=bool)
        if self.is_landmark:
            return (outcome.entry <= self.start_age) & (outcome.time > self.start_age)
        return outcome.time > self.at_risk_after(outcome)

    def restricted(self, cohort: Cohort) -> Cohort:
        """Those who take part. After a landmark, their time at risk starts there."""
        cohort = cohort.only(self.analysed(cohort.outcome))
        return replace(cohort, outcome=self.own_outcome(cohort.outcome))

    def own_outcome(self, outcome: Outcome) -> Outcome:
        """The outcome of the `restricted` cohort."""
        outcome = outcome.take(self.analysed(outcome))
        return outcome.from_landmark(self.start) if self.is_landmark else outcome

    def reached(self, outcome: Outcome) -> BoolArray:
        """Who is known to be event-free at the origin. LT need not follow them from there."""
        return self.analysed(outcome) if self.is_landmark else outcome.time > self.start

    def cases(self, outcome: Outcome, age: float) -> BoolArray:
        """Who is seen to have the event between the origin and this age."""
        return self.analysed(outcome) & outcome.event & (outcome.time <= age)
