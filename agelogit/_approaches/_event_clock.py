"""Ages as the cohort's own cumulative hazard of any event, from a starting age on.

On this clock the hazard of the cohort as a whole is 1, whatever its shape in age. So a smooth
working model fits on it, and without covariates it gives the product-limit estimate. An age at
which many have one kind of event is an instant: a cell of its own, with that cause alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agelogit._approaches._hazard import FEWEST_TIED
from agelogit._data import Cohort, Outcome
from agelogit._utils import BoolArray, FloatArray

_CELLS_PER_RULE = 16
_LARGEST_SHARE = 0.999  # of those at risk who have an event at once; all would be an infinite jump
# An instant holds either this share of its kind of event, or a jump of this size.
_SHARE_TIED, _LARGE_JUMP = 0.005, 0.1


@dataclass(frozen=True)
class EventClock:
    times: FloatArray  # of the events of any kind
    readings: FloatArray  # before the first, then after each
    edges: FloatArray  # of the cells, as readings
    is_tied: BoolArray  # the times that are instants
    is_instant: BoolArray  # by cell
    shares: Sequence[FloatArray | None]  # of each cell's hazard, by cause; smooth without instants

    @classmethod
    def of(cls, cohort: Cohort, start_age: float) -> "EventClock":
        outcome, weight = cohort.outcome, cohort.weight
        ended, exits = ~outcome.censored, _cases_first(outcome)
        times = np.unique(exits[ended])
        entered = np.searchsorted(times, np.maximum(outcome.entry, start_age), side="right")
        left, size = np.searchsorted(times, exits, side="right"), len(times) + 1
        change = np.bincount(left, weight, size) - np.bincount(entered, weight, size)
        events = np.bincount(left, weight * ended, size)[1:]
        at_risk = np.maximum(np.cumsum(change[:0:-1])[::-1], events)
        jumps = -np.log1p(-np.minimum(events / at_risk, _LARGEST_SHARE))
        # Even steps in the events, in the hazard, and in how far the risk set grows or shrinks.
        rules = events, jumps, np.abs(np.diff(np.log(at_risk), append=np.log(at_risk[-1:])))
        levels = np.arange(1, _CELLS_PER_RULE) / _CELLS_PER_RULE - 1e-9
        ends = [np.searchsorted(np.cumsum(rule), levels * rule.sum()) + 1 for rule in rules]

        heads = np.bincount(left[ended], cohort.copies[ended], size)[1:]
        is_case = np.bincount(left[outcome.event], minlength=size)[1:] > 0
        of_kind = np.where(is_case, events[is_case].sum(), events[~is_case].sum())
        is_heavy = (events >= _SHARE_TIED * of_kind) | (jumps >= _LARGE_JUMP)
        is_tied = is_heavy & (heads >= FEWEST_TIED)
        ends += [np.flatnonzero(is_tied), np.flatnonzero(is_tied) + 1]
        readings = np.append(0.0, np.cumsum(jumps))
        cuts = np.unique(np.concatenate([[0, len(times)], *ends]))
        shares = np.add.reduceat(jumps * is_case, cuts[:-1]) / np.add.reduceat(jumps, cuts[:-1])
        by_cause = [shares, 1 - shares] if is_tied.any() else [None, None]
        return cls(times, readings, readings[cuts], is_tied, is_tied[cuts[:-1]], by_cause)

    def after(self, ages: FloatArray) -> FloatArray:
        """The reading once the events at these ages have happened."""
        return self.readings[np.searchsorted(self.times, ages, side="right")]

    def outcome(self, outcome: Outcome) -> Outcome:
        """An event closes its instant. In another jump it lies where on average it would."""
        passed = np.searchsorted(self.times, _cases_first(outcome), side="right")
        time, ended = self.readings[passed], ~outcome.censored
        jump = (np.diff(self.readings) * ~self.is_tied)[passed[ended] - 1]
        within = np.where(jump < 1e-4, jump / 2, 1 - jump / np.expm1(np.maximum(jump, 1e-4)))
        time[ended] += within - jump
        return Outcome(time, outcome.event, self.after(outcome.entry), outcome.competing)


def _cases_first(outcome: Outcome) -> FloatArray:
    """Each jump then has one cause. The order changes no product-limit estimate."""
    return np.where(outcome.event, np.nextafter(outcome.time, -np.inf), outcome.time)
