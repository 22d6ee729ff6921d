"""The clock of the calibrated forest: the cohort's overall cumulative hazard of censoring.

On it, the cohort as a whole is censored at the rate 1. A tree then needs only each node's rate
in a few cells, and the exact censoring times, with their ties, stay in the clock.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agelogit._utils import BoolArray, FloatArray, IntArray, Kernel, Rows, exp_in_place
from agelogit.censoring._base import Durations

_MOST_CELLS = 16  # a heavy tie gets a cell of its own besides
_CENSORED_PER_CELL = 20
_MOST_KNOTS, _N_BUCKETS = 512, 4096
_NOISE = 1e-10  # as a share of the oldest age: what subtracting entry ages can leave


class Stays(NamedTuple):
    """Each row's time at risk, by where it starts and ends on the clock."""

    cells: IntArray  # (rows, 2)
    offsets: FloatArray  # (rows, 2), from the start of the cell; it ends before its own censoring
    own_jump: FloatArray  # the clock's jump at the row's censoring, or 0 if it was not censored

    def take(self, rows: Rows) -> "Stays":
        return Stays(self.cells[rows], self.offsets[rows], self.own_jump[rows])


@dataclass(frozen=True)
class Clock:
    """It runs on age, or on the time since entry. Between its knots it is linear."""

    since_entry: bool
    noise: float
    knots: FloatArray  # censoring times, then infinity
    lines: FloatArray  # (knots, 2): the offset in its cell just before a knot, and its slope
    knot_cells: IntArray
    widths: FloatArray  # of the cells
    is_instant: BoolArray  # the cells that hold a single censoring time

    @classmethod
    def of(cls, durations: Durations, since_entry: bool) -> tuple["Clock", Stays]:
        durations, noise = since_entry_of(durations) if since_entry else (durations, 0.0)
        sets = durations.risk_sets()
        times, left = sets.times, sets.left
        entered = np.minimum(np.searchsorted(times, durations.entry), left)
        jumps, counts = _jumps(durations, entered, left, len(times))
        before = np.append(0.0, np.cumsum(jumps))
        edges = _cell_edges(counts)
        cell_of = np.searchsorted(edges[1:-1], np.arange(len(times) + 1), side="right")
        offset_of = before - before[edges][cell_of]

        kept = _knots(before, edges)
        slopes = np.zeros(len(kept))
        slopes[1:-1] = (before[kept[1:-1]] - before[kept[:-2] + 1]) / np.diff(times[kept[:-1]])
        clock = cls(
            since_entry,
            noise,
            np.append(times, np.inf)[kept],
            np.column_stack([offset_of[kept], slopes]),
            cell_of[kept],
            np.diff(before[edges]),
            np.diff(edges) == 1,
        )
        ends = np.column_stack([entered, left - durations.observed])
        own_jump = np.append(jumps, 0.0)[ends[:, 1]] * durations.observed
        return clock, Stays(cell_of.astype(np.uint8)[ends], offset_of[ends], own_jump)

    @cached_property
    def _buckets(self) -> tuple[IntArray, float]:
        """How many knots precede each of many even steps of time, and the steps in its unit."""
        span = self.knots[-2] - self.knots[0] if len(self.knots) > 2 else 1.0
        density = _N_BUCKETS / span
        places = np.minimum((self.knots[:-1] - self.knots[0]) * density, _N_BUCKETS).astype(int)
        return np.searchsorted(places, np.arange(_N_BUCKETS + 2)).astype(np.uint32), density

    def survival(self, rates: FloatArray, entry: FloatArray, ages: FloatArray) -> FloatArray:
        """G from rates, rows by cells, just before ages shaped (1, m) or (rows, m)."""
        result = np.empty((len(rates), ages.shape[1]))
        origin = entry * self.since_entry + self.noise
        _log_survival(
            *(self.knots, *self._buckets, self.lines, self.knot_cells, self.widths),
            *(rates, origin, np.array(entry), np.array(ages, order="C"), result),
        )
        return exp_in_place(result)


def since_entry_of(durations: Durations) -> tuple[Durations, float]:
    """The times since entry, equal where they differ by noise, and the size of that noise."""
    noise = _NOISE * float(np.abs(durations.time).max())
    distinct, position = np.unique(durations.time - durations.entry, return_inverse=True)
    opens = np.diff(distinct, prepend=-np.inf) > noise / 2
    gap = distinct[opens][np.cumsum(opens) - 1][position]
    return replace(durations, time=gap, entry=np.zeros(len(gap))), noise


def _jumps(
    durations: Durations, entered: IntArray, left: IntArray, size: int
) -> tuple[FloatArray, IntArray]:
    """At each censoring time: d / (n - d / 2), a finite form of -log(1 - d / n); and its rows."""
    weight, observed = durations.weight, durations.observed
    change = np.bincount(left, weight, size + 1) - np.bincount(entered, weight, size + 1)
    censored = np.bincount(left, weight * observed, size + 1)[1:]
    at_risk = np.maximum(np.cumsum(change[:0:-1])[::-1], censored)
    return censored / (at_risk - censored / 2), np.bincount(left[observed] - 1, minlength=size)


def _cell_edges(counts: IntArray) -> IntArray:
    """How many censoring times lie before each edge. Cells hold about equal numbers of rows."""
    if not len(counts):
        return np.zeros(2, dtype=int)
    n_cells = int(np.clip(counts.sum() // _CENSORED_PER_CELL, 1, _MOST_CELLS))
    shares = np.cumsum(counts) / counts.sum()
    quantiles = np.searchsorted(shares, np.arange(1, n_cells) / n_cells) + 1
    heavy = np.flatnonzero(counts >= counts.sum() / n_cells)
    return np.unique(np.concatenate([[0, len(counts)], quantiles, heavy, heavy + 1]))


def _knots(before: FloatArray, edges: IntArray) -> IntArray:
    """The censoring times that are kept, by number, then one past the last."""
    n_times = len(before) - 1
    if n_times <= _MOST_KNOTS:
        return np.arange(n_times + 1)
    # The largest jumps stay exact. Even steps in number and in height cover the rest.
    third = _MOST_KNOTS // 3
    largest = np.argpartition(np.diff(before), -third)[-third:]
    by_number = np.linspace(0, n_times, third).astype(int)
    by_height = np.searchsorted(before, np.linspace(0, before[-1], third))
    return np.unique(np.concatenate([largest, by_number, by_height, edges, edges[1:] - 1]))


@Kernel
def _log_survival(
    knots: FloatArray,
    buckets: IntArray,
    density: float,
    lines: FloatArray,
    knot_cells: IntArray,
    widths: FloatArray,
    rates: FloatArray,
    origin: FloatArray,
    entry: FloatArray,
    ages: FloatArray,
    out: FloatArray,
) -> None:
    """Minus the hazard that each row gathers from its entry until just before each age."""
    gathered, at_entry = np.zeros(len(widths)), 0.0
    for row in range(len(rates)):
        for cell in range(1, len(widths)):
            gathered[cell] = gathered[cell - 1] + rates[row, cell - 1] * widths[cell - 1]
        line = row if len(ages) > 1 else 0
        for column in range(-1, ages.shape[1]):
            time = (entry[row] if column < 0 else ages[line, column]) - origin[row]
            bucket = np.uint64(min(max((time - knots[0]) * density, 0.0), _N_BUCKETS))
            knot = np.uint64(buckets[bucket])
            while knots[knot] < time:
                knot += np.uint64(1)
            offset = lines[knot, 0] - lines[knot, 1] * min(knots[knot] - time, 1e300)
            own = np.uint64(knot_cells[knot])
            hazard = gathered[own] + rates[row, own] * offset
            if column < 0:
                at_entry = hazard
            else:
                out[row, column] = min(at_entry - hazard, 0.0)
