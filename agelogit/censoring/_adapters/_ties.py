"""Take those observed at one time one subject at a time, and warn where a model cannot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import digamma

from agelogit._utils import FloatArray, IntArray, warn
from agelogit.censoring._base import Durations

# More subjects than this share steps, which moves a hazard in about its sixth digit.
_MOST_STEPS = 2_000_000
# A tie is heavy if it holds this many subjects, and this share of those at risk.
_HEAVY_COUNT, _HEAVY_SHARE = 10, 0.05


def subjects(durations: Durations) -> FloatArray:
    """How many different subjects each row stands for. Bootstrap repeats add none."""
    if not durations.is_frequency:
        return np.ones(len(durations))
    # A replicate of a table of counts holds its counts as the repeats of rows of weight 1.
    return durations.weight if np.all(durations.sample_weight == 1) else durations.sample_weight


def tie_sizes(durations: Durations, counts: FloatArray | IntArray | None = None) -> FloatArray:
    """The subjects, or else the counts, at each distinct observed time."""
    counts = subjects(durations) if counts is None else counts
    position = np.unique(durations.time[durations.observed], return_inverse=True)[1]
    return np.bincount(position, counts[durations.observed]).astype(float)


@dataclass(frozen=True)
class TieSteps:
    """Efron's rule: a time with d subjects takes d steps, and step l has lost l / d of them.

    Breslow's rule is the same with d = 1.
    """

    sizes: IntArray  # by time: d
    starts: IntArray  # by time: its first step
    time: IntArray  # by step
    lost: FloatArray  # by step

    @classmethod
    def of(cls, sizes: FloatArray) -> "TieSteps":
        counts = np.ceil(sizes * (_MOST_STEPS / max(sizes.sum(), _MOST_STEPS))).astype(np.intp)
        starts = np.cumsum(counts) - counts
        time = np.repeat(np.arange(len(counts)), counts)
        return cls(counts, starts, time, (np.arange(len(time)) - starts[time]) / counts[time])

    def remaining(self, at_risk: FloatArray, tied: FloatArray) -> FloatArray:
        """By step, what is left of a sum over those at risk, given its part in those tied."""
        return at_risk[self.time] - (self.lost * tied[self.time].T).T

    def mean(self, values: FloatArray) -> FloatArray:
        """By time, the mean over its steps."""
        return (np.add.reduceat(values, self.starts).T / self.sizes).T


def one_at_a_time(hazard: FloatArray, sizes: FloatArray) -> FloatArray:
    """A cumulative hazard, rows by times, with Fleming and Harrington's steps for Aalen's.

    A jump h of d subjects becomes the sum over l < d of 1 / (d / h - l), near -log(1 - h).
    """
    jumps = np.diff(hazard, axis=1, prepend=0.0)
    tied = (sizes > 1) & (jumps > 1e-12)
    d, h = np.broadcast_to(sizes, jumps.shape)[tied], jumps[tied]
    last = d / h - d + 1  # not positive only where an additive model has everyone leave
    extra = np.zeros(jumps.shape)
    extra[tied] = np.where(last > 0, digamma(d / h + 1) - digamma(last), np.inf) - h
    return hazard + np.cumsum(extra, axis=1)


def warn_of_heavy_ties(model: Any, durations: Durations, fault: str, remedy: str) -> None:
    """For a model whose curves are off where many leave at once."""
    if durations.repeats is not None:  # the fit that is being resampled has warned
        return
    sets = durations.risk_sets()
    times, n_at_risk_times = sets.times, sets.left
    leaving = np.bincount(n_at_risk_times, durations.weight, len(times) + 1)
    share = tie_sizes(durations, durations.weight) / np.cumsum(leaving[:0:-1])[::-1]
    sizes = tie_sizes(durations)
    heavy = (sizes >= _HEAVY_COUNT) & (share >= _HEAVY_SHARE)
    if heavy.any():
        first = heavy.argmax()
        warn(
            f"The {durations.role} {type(model).__name__} {fault}, but {sizes[first]:.0f} "
            f"subjects ({share[first]:.0%} of those at risk) are tied at time {times[first]:g}. "
            f"The estimates can be biased. {remedy}"
        )
