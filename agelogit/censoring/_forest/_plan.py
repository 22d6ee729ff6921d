"""What both kinds of forest share: their settings, their rows, and the choice of a leaf size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agelogit._utils import FloatArray, IntArray
from agelogit.censoring._base import Durations

_SMALLEST_LEAF = 5
# Rows that stand for more subjects than this are a table of counts, not a sample of rows.
_TABLE_OF_COUNTS = 4
_MOST_EXPANDED_ROWS = 1_000_000


@dataclass(frozen=True)
class ForestPlan:
    seeds: Sequence[int]  # one for each tree
    min_split: int
    min_leaf: int | None  # None is chosen out of bag
    n_tried: int
    n_jobs: int | None


def as_subjects(columns: FloatArray, durations: Durations) -> tuple[FloatArray, Durations]:
    """A table of counts becomes one row per subject, thinned evenly if the total is vast."""
    if not durations.is_frequency or durations.weight.mean() <= _TABLE_OF_COUNTS:
        return columns, durations
    ends = np.cumsum(durations.weight)
    size = int(min(ends[-1], _MOST_EXPANDED_ROWS))
    rows = np.searchsorted(ends, (np.arange(size) + 0.5) * (ends[-1] / size))
    return columns[:, rows], replace(
        durations.take(rows), sample_weight=np.ones(size), repeats=None
    )


def best_leaf_size(
    loss: Callable[[int], float], start: int, n_draws: int
) -> tuple[int, dict[int, float]]:
    """The size, and the loss of each one tried. They are a factor of 2 apart, and lead downhill."""
    size = start = max(start, _SMALLEST_LEAF)
    losses = {start: loss(start)}
    for factor in (2.0, 0.5):
        while _SMALLEST_LEAF <= (trial := int(size * factor)) <= n_draws:
            losses[trial] = loss(trial)
            if not losses[trial] < losses[size]:
                break
            size = trial
        if size != start:
            break
    return size, dict(sorted(losses.items()))


def spread(n_rows: int, at_most: int) -> IntArray:
    """Evenly spaced rows."""
    return np.arange(0, n_rows, -(-n_rows // at_most))
