"""Who is at risk under delayed entry: at each observed time, and at any age."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from agelogit._utils import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class RiskSets:
    """Sums over the risk set at each distinct observed time, as Kaplan-Meier and Cox need them.

    Row i is at risk at `times[entered[i] : left[i]]`.
    """

    times: FloatArray
    entered: IntArray
    left: IntArray
    observed: BoolArray  # the row ends with the thing that is modelled

    @classmethod
    def of(
        cls,
        time: FloatArray,
        observed: BoolArray,
        entry: FloatArray | None = None,
        *,
        leavers_at_risk: bool = True,
        entrants_at_risk: bool = False,
    ) -> Self:
        """The flags say whether a row that leaves unobserved, or enters, at t is at risk at t."""
        distinct, own = np.unique(time, return_inverse=True)
        is_jump = np.bincount(own[observed], minlength=len(distinct)) > 0
        before: IntArray = (np.cumsum(is_jump) - is_jump)[own]
        times, left = distinct[is_jump], before + (is_jump[own] if leavers_at_risk else observed)
        if entry is None:
            return cls(times, np.zeros_like(left), left, observed)
        entered = np.searchsorted(times, entry, side="left" if entrants_at_risk else "right")
        return cls(times, np.minimum(entered, left), left, observed)

    @cached_property
    def own_time(self) -> IntArray:
        """The position in `times` of each observed row."""
        return self.left[self.observed] - 1

    @cached_property
    def is_emptied(self) -> BoolArray:
        """Where all at risk are observed. Counts tell exactly; weights leave rounding noise."""
        return self._sum_until(self.left - self.observed, None) == 0

    def at_risk_sum(self, values: FloatArray) -> FloatArray:
        return self._sum_until(self.left, values)

    def observed_sum(self, values: FloatArray | IntArray) -> FloatArray:
        return np.bincount(self.own_time, values[self.observed], len(self.times)).astype(float)

    def staying_sum(self, values: FloatArray) -> FloatArray:
        """The sum over those at risk at each time who are not observed at it."""
        return np.where(self.is_emptied, 0.0, self._sum_until(self.left - self.observed, values))

    def _sum_until(self, stop: IntArray, values: FloatArray | None) -> FloatArray:
        size = len(self.times) + 1
        change = np.bincount(stop, values, size) - np.bincount(self.entered, values, size)
        # From the end, where the risk sets are small.
        return np.cumsum(change[:0:-1], dtype=float)[::-1]


@dataclass(frozen=True)
class NumberAtRisk:
    """A step function of age: `counts[i]` are at risk on (`ages[i]`, `ages[i + 1]`].

    The ages run from minus to plus infinity, and are compared exactly: see `Outcome.own_ages`.
    """

    ages: FloatArray
    counts: IntArray

    @classmethod
    def of(cls, entry: FloatArray, time: FloatArray, copies: FloatArray | None = None) -> Self:
        """Each row is at risk on (entry, time], and stands for `copies` subjects."""
        followed = time > entry
        points = np.concatenate([[-np.inf], entry[followed], time[followed]])
        added = np.ones(followed.sum()) if copies is None else copies[followed]
        ages, position = np.unique(points, return_inverse=True)
        changes = np.bincount(position, np.concatenate([[0], added, -added]))
        return cls(np.append(ages, np.inf), np.rint(np.cumsum(changes)).astype(int))

    def count(self, ages: FloatArray) -> IntArray:
        return self.counts[np.maximum(np.searchsorted(self.ages, ages) - 1, 0)]

    def fewest(self, start: float, stop: float) -> tuple[int, float]:
        """The smallest count on (start, stop], and the age just after which it first holds."""
        first = self._just_after(start)
        at = first + self.counts[first : np.searchsorted(self.ages, stop)].argmin()
        return int(self.counts[at]), max(float(self.ages[at]), start)

    def first_gap(self, start: float) -> tuple[float, float]:
        """The first stretch (from, to] after `start` with nobody at risk. It may have no end."""
        empty_from = self.fewest(start, np.inf)[1]
        return empty_from, float(self.ages[self._just_after(empty_from) + 1])

    def filled_from(self, age: float, enough: float) -> float:
        """The first age from this one on after which enough are at risk, or the most there are."""
        first = self._just_after(age)
        counts = self.counts[first:]
        return max(float(self.ages[first + np.argmax(counts >= min(enough, counts.max()))]), age)

    def _just_after(self, age: float) -> int:
        return int(np.searchsorted(self.ages, age, side="right")) - 1
