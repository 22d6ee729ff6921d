"""Durations as rows for an estimator that knows nothing of repeats or of our rule for ties."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agelogit._data import Features
from agelogit._utils import BoolArray, FloatArray, IntArray, Rows
from agelogit.censoring._base import Durations

# Frequency weights that add up to more than this are passed as weights, not as repeated rows.
_MOST_REPEATED_ROWS = 2_000_000
# Too small to move a parametric fit, yet visible in single precision.
_TIE_STEP = 5e-7


@dataclass(frozen=True)
class ForeignSample:
    """One row per copy of a subject, with positive times."""

    features: Features
    time: FloatArray
    observed: BoolArray
    weight: FloatArray | None  # with mean 1, or None if all are equal
    subject: IntArray  # the row of the durations that each row copies

    @classmethod
    def of(cls, durations: Durations) -> "ForeignSample":
        counts = copies(durations)
        subject = np.repeat(np.arange(len(durations)), counts)
        weight = (durations.weight / counts)[subject]
        is_equal = np.ptp(weight) <= 1e-12 * weight.max()
        time = _positive(durations.time)
        if not durations.ties_at_risk:
            time = _leave_before_ties(time, durations.observed)
        return cls(
            durations.features.take(subject),
            time[subject],
            durations.observed[subject],
            None if is_equal else weight / weight.mean(),
            subject,
        )

    def take(self, rows: Rows) -> "ForeignSample":
        weight = None if self.weight is None else self.weight[rows]
        time, observed = self.time[rows], self.observed[rows]
        return ForeignSample(self.features.take(rows), time, observed, weight, self.subject[rows])

    @property
    def weight_argument(self) -> dict[str, FloatArray]:
        return {} if self.weight is None else {"sample_weight": self.weight}

    def structured(self) -> Any:
        """The outcome in scikit-survival's form."""
        y = np.empty(len(self.time), dtype=[("event", bool), ("time", float)])
        y["event"], y["time"] = self.observed, self.time
        return y


def copies(durations: Durations) -> IntArray:
    """How many rows stand for each subject.

    Counts become rows, because only then do penalties, node sizes and Efron's rule for ties
    see what they would see in the long data.
    """
    if durations.is_frequency and durations.weight.sum() <= _MOST_REPEATED_ROWS:
        return np.rint(durations.weight).astype(np.intp)
    return np.ones(len(durations), np.intp) if durations.repeats is None else durations.repeats


def _positive(time: FloatArray) -> FloatArray:
    """Many fitters refuse time 0. Half the next time keeps the order, and so the risk sets."""
    later = time[time > 0]
    start = later.min() / 2 if len(later) else 1.0
    return np.where(time > 0, time, np.where(time == 0, start, start / 2))


def _leave_before_ties(time: FloatArray, observed: BoolArray) -> FloatArray:
    """Other libraries keep at risk those who leave at an observed time, so move them earlier."""
    tied = ~observed & np.isin(time, time[observed])
    distinct, own = np.append(0.0, np.unique(time)), time[tied]
    gap = own - distinct[np.searchsorted(distinct, own) - 1]
    moved = time.copy()
    moved[tied] = np.minimum(own - np.minimum(gap / 2, _TIE_STEP * own), np.nextafter(own, 0))
    return moved
