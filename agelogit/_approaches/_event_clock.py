"""Ages as the cohort's own cumulative hazard of any event, from a starting age on.

On this clock the hazard of the cohort as a whole is 1, whatever its shape in age and however
tied the ages. So a smooth working model fits on it, and without covariates it gives the
product-limit estimate.
"""

from dataclasses import dataclass

import numpy as np

from agelogit._data import Cohort, Outcome
from agelogit._utils import FloatArray

_CELLS_PER_RULE = 16
_LARGEST_SHARE = 0.999  # of those at risk who have an event at once; all would be an infinite jump


@dataclass(frozen=True)
class EventClock:
    times: FloatArray  # of the events of any kind
    readings: FloatArray  # before the first, then after each
    edges: FloatArray  # of the cells, as readings

    @classmethod
    def of(cls, cohort: Cohort, start_age: float) -> "EventClock":
        outcome, weight = cohort.outcome, cohort.weight
        ended = ~outcome.censored
        times = np.unique(outcome.time[ended])
        entered = np.searchsorted(times, np.maximum(outcome.entry, start_age), side="right")
        left, size = np.searchsorted(times, outcome.time, side="right"), len(times) + 1
        change = np.bincount(left, weight, size) - np.bincount(entered, weight, size)
        events = np.bincount(left, weight * ended, size)[1:]
        at_risk = np.maximum(np.cumsum(change[:0:-1])[::-1], events)
        jumps = -np.log1p(-np.minimum(events / at_risk, _LARGEST_SHARE))
        # Even steps in the events, in the hazard, and in how far the risk set grows or shrinks.
        rules = events, jumps, np.abs(np.diff(np.log(at_risk), append=np.log(at_risk[-1:])))
        levels = np.arange(1, _CELLS_PER_RULE) / _CELLS_PER_RULE - 1e-9
        ends = [np.searchsorted(np.cumsum(rule), levels * rule.sum()) + 1 for rule in rules]
        readings = np.append(0.0, np.cumsum(jumps))
        return cls(times, readings, readings[np.unique(np.concatenate([[0, len(times)], *ends]))])

    def after(self, ages: FloatArray) -> FloatArray:
        """The reading once the events at these ages have happened."""
        return self.readings[np.searchsorted(self.times, ages, side="right")]

    def outcome(self, outcome: Outcome) -> Outcome:
        """An event happens within its jump: where on average it would, given that it does."""
        passed = np.searchsorted(self.times, outcome.time, side="right")
        time, ended = self.readings[passed], ~outcome.censored
        jump = np.diff(self.readings)[passed[ended] - 1]
        within = np.where(jump < 1e-4, jump / 2, 1 - jump / np.expm1(jump))
        time[ended] += within - jump
        return Outcome(time, outcome.event, self.after(outcome.entry), outcome.competing)
