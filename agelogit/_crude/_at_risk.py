"""Who is at risk at an age under delayed entry: subject i on (max(V, start_age), U]."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from agelogit._data import Outcome
from agelogit._utils import FloatArray, IntArray

TOO_FEW = 10


def at_risk_after(outcome: Outcome, start_age: float | None) -> FloatArray:
    """The age after which each is at risk. Without entry ages that includes time 0 itself."""
    if start_age is not None:
        return np.maximum(outcome.entry, start_age)
    return outcome.entry if outcome.entry.any() else np.full(len(outcome), -np.inf)


def number_at_risk(outcome: Outcome, ages: FloatArray, start_age: float | None = None) -> IntArray:
    """How many rows are at risk at each age. Ages are compared exactly: see `Outcome.own_ages`."""
    return RiskSets.of(at_risk_after(outcome, start_age), outcome.time).count(ages)


@dataclass(frozen=True)
class RiskSets:
    """The entries and the exits of those with time at risk, each in increasing order."""

    entries: FloatArray
    exits: FloatArray

    @classmethod
    def of(cls, entry: FloatArray, time: FloatArray) -> Self:
        followed = time > entry
        return cls(np.sort(entry[followed]), np.sort(time[followed]))

    def count(self, ages: FloatArray) -> IntArray:
        return np.searchsorted(self.entries, ages) - np.searchsorted(self.exits, ages)

    def first_gap(self, start: float) -> tuple[float, float]:
        """The first stretch (from, to] after `start` with nobody at risk. It may have no end."""
        # Nobody is at risk when the k-th exit comes before entry k + 1.
        left, entering = np.append(start, self.exits), np.append(self.entries, np.inf)
        first = np.argmax(left < entering)
        return float(left[first]), float(entering[first])

    def filled_from(self, age: float) -> float:
        """The first entry from `age` on that leaves enough at risk, or as many as there will be."""
        entries = self.entries[self.entries >= age]
        counts = self.count(np.nextafter(entries, np.inf))
        return float(entries[np.argmax(counts >= min(TOO_FEW, counts.max()))])
