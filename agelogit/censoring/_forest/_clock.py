"""The clock of the calibrated forest: the cohort's overall cumulative hazard of censoring.

On it, the cohort as a whole is censored at the rate 1. A tree then needs only each node's rate
in a few cells, and the exact censoring times, with their ties, stay in the clock. It runs on
age or on the time since entry, whichever censoring follows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agelogit._utils import BoolArray, FloatArray, IntArray, Kernel, Rows, exp_in_place
from agelogit.censoring._base import CensoringLoss, Durations
from agelogit.censoring._forest._plan import spread

# The sizes and thresholds here are rules of thumb, checked by `benchmarks/defaults.py`.
_MOST_CELLS = 16  # a heavy tie gets a cell of its own besides
_CENSORED_PER_CELL = 20
_MOST_KNOTS, _N_BUCKETS = 512, 4096
_NOISE = 1e-10  # as a share of the oldest age: what subtracting entry ages can leave
_ROWS_FOR_CLOCK = 2500
_HEAVY_TIES = 0.02  # the chance that two censored subjects share their time
# A spike holds this share and number of the censored, and this many times those expected.
_SPIKE_SHARE, _SPIKE_ROWS, _SPIKE_EXCESS = 0.01, 20, 2.5
_ROWS_FOR_SPIKES = 10_000
_FEW_OTHERS = 20  # too few to tell a spike from the hazard on this clock
_INSTANT = 1e-9  # as a share of the oldest age


class FollowUp(NamedTuple):
    """Each row's time at risk, by where it starts and ends on the clock."""

    cells: IntArray  # (rows, 2)
    offsets: FloatArray  # (rows, 2), from the start of the cell; it ends before its own censoring
    own_jump: FloatArray  # the clock's jump at the row's censoring, or 0 if it was not censored

    def take(self, rows: Rows) -> "FollowUp":
        return FollowUp(self.cells[rows], self.offsets[rows], self.own_jump[rows])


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
    def of(cls, durations: Durations, since_entry: bool) -> tuple["Clock", FollowUp]:
        durations, noise = since_entry_of(durations) if since_entry else (durations, 0.0)
        sets, weight = durations.risk_sets(with_entry=True), durations.weight
        times, censored = sets.times, sets.observed_sum(weight)
        # d / (n - d / 2) is a finite form of -log(1 - d / n).
        jumps = censored / (np.maximum(sets.at_risk_sum(weight), censored) - censored / 2)
        before = np.append(0.0, np.cumsum(jumps))
        edges = _cell_edges(np.bincount(sets.own_time, minlength=len(times)))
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
        ends = np.column_stack([sets.entered, sets.left - sets.observed])
        own_jump = np.append(jumps, 0.0)[ends[:, 1]] * durations.observed
        return clock, FollowUp(cell_of.astype(np.uint8)[ends], offset_of[ends], own_jump)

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


def runs_since_entry(durations: Durations) -> bool:
    """Whether censoring follows the time since entry more closely than it follows age.

    Visits at fixed times decide it, since only their own clock can place them exactly. Otherwise
    the clock that predicts better without any column does.
    """
    durations = durations.take(spread(len(durations), _ROWS_FOR_CLOCK))
    if np.ptp(durations.entry) == 0 or not durations.observed.any():
        return False
    ties, losses = [], []
    loss = CensoringLoss(durations.time, durations.observed, durations.weight)
    for since_entry in (False, True):
        clock, follow_up = Clock.of(durations, since_entry)
        rates = np.ones((len(durations), len(clock.widths)))
        losses.append(loss(clock.survival(rates, durations.entry, loss.ages[None])))
        places = follow_up.cells[:, 1] + 1j * follow_up.offsets[:, 1]
        counts = np.unique(places[durations.observed], return_counts=True)[1]
        ties.append(counts @ (counts - 1) / counts.sum() ** 2)
    if max(ties) > max(_HEAVY_TIES, 2 * min(ties)):
        return bool(ties[1] > ties[0])
    return losses[1] < losses[0]


def tied_on_other_clock(durations: Durations, since_entry: bool) -> BoolArray:
    """The rows censored in a spike that this clock would smear, as at a birthday among visits."""
    by_age = durations.take(spread(len(durations), _ROWS_FOR_SPIKES))
    apart, slack = np.zeros(len(durations), dtype=bool), _INSTANT * np.abs(by_age.time).max()
    if np.ptp(by_age.entry) == 0:
        return apart
    own, other = by_age, since_entry_of(by_age)[0]
    own, other = (other, own) if since_entry else (own, other)
    times, counts = np.unique(other.time[other.observed], return_counts=True)
    spikes = times[counts >= max(_SPIKE_SHARE * counts.sum(), _SPIKE_ROWS)]
    if not len(spikes):
        return apart

    weight, (entries, group) = own.weight / own.weight.mean(), np.unique(by_age.entry, False, True)
    entered, left = _running(own.entry, weight), _running(own.time, weight)
    censored = _running(own.time, weight * own.observed)
    for spike in spikes:
        # Those of one entry age meet the spike at one time on this clock. Do the others leave then?
        when = spike - entries if since_entry else spike + entries
        reaches = (other.entry <= spike) & (other.time >= spike)
        at_risk, seen = (
            np.bincount(group, weight * rows)
            for rows in (reaches, own.observed & (other.time == spike))
        )
        others = entered(when + slack) - left(when - slack) - at_risk
        leaving = censored(when + slack) - censored(when - slack) - seen
        expected = (at_risk * leaving + _FEW_OTHERS * seen) / (others + _FEW_OTHERS)
        if seen.sum() > _SPIKE_EXCESS * expected[at_risk > 0].sum():
            apart |= np.abs(durations.time - durations.entry * (not since_entry) - spike) < slack
    return apart & durations.observed


def _running(times: FloatArray, weight: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """The weight before given times."""
    order = np.argsort(times)
    ordered, totals = times[order], np.append(0.0, np.cumsum(weight[order]))
    return lambda limits: totals[np.searchsorted(ordered, limits)]
