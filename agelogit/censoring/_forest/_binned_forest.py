"""Grow binned trees on subsamples of one cohort, prune them, and average their rates."""

from dataclasses import dataclass

import numpy as np

from agelogit._utils import BoolArray, FloatArray, IntArray, row_blocks, thread_map
from agelogit.censoring._base import Durations
from agelogit.censoring._forest._binned_tree import (
    N_BINS,
    add_rates,
    count_below,
    draw,
    grow_binned,
)
from agelogit.censoring._forest._clock import Clock, Stays
from agelogit.censoring._forest._plan import ForestPlan
from agelogit.censoring._forest._units import drawing_units

# A tree learns from half of the rows, and in large cohorts from 30 sqrt(n).
_LARGEST_SHARE, _DRAWS_PER_ROOT = 0.5, 30
_ROWS_FOR_CUTS = 20_000
_LANES = 8  # single-precision numbers in a vector
_BLOCK = 1024
_ROWS_TRIED = 251  # sets of columns to try, when not all are; a prime, so that no pattern repeats
_SURELY_CENSORED = 0.995  # the most that a tree may say of the share censored at one instant


def bin_cuts(columns: FloatArray) -> FloatArray:
    """For each column, the largest value of every bin but the last, and then infinity."""
    cuts = np.full((len(columns), N_BINS), np.inf)
    for column, own in zip(
        columns[:, :: -(-columns.shape[1] // _ROWS_FOR_CUTS)], cuts, strict=True
    ):
        values = np.sort(column)
        distinct = values[np.diff(values, append=np.inf) > 0]
        if len(distinct) > N_BINS:
            distinct = np.unique(values[np.arange(1, N_BINS + 1) * len(values) // N_BINS - 1])
        own[: len(distinct) - 1] = distinct[:-1]
    return cuts


def binned(columns: FloatArray, cuts: FloatArray) -> IntArray:
    """Rows by columns."""
    bins = np.empty(columns.shape[::-1], np.uint8)
    count_below(cuts, np.array(columns, order="C"), bins)
    return bins


@dataclass(frozen=True)
class BinnedForest:
    """All trees' nodes in one table, as `add_rates` takes them."""

    nodes: IntArray
    rates: FloatArray
    trees: IntArray
    n_cells: int  # `rates` goes on with a 1, which counts the trees, and fills a whole vector

    def mean_rates(
        self, bins: IntArray, units: IntArray | None = None, share: float = 0.0
    ) -> FloatArray:
        """Rows by cells. Given their units and the share drawn in training, out of bag."""
        total = np.zeros((len(bins), self.rates.shape[1]), np.float32)
        units = np.arange(len(bins)) if units is None else np.ascontiguousarray(units)
        room = np.empty((5, _BLOCK), np.uint32)
        for rows in row_blocks(len(bins), _BLOCK):
            part = bins[rows], units[rows], room, total[rows]
            add_rates(self.nodes, self.rates, self.trees, share, *part)
        total[total[:, self.n_cells] == 0] = 1.0  # every tree learnt from them: the cohort's rate
        return total[:, : self.n_cells] / total[:, [self.n_cells]]


class BinnedGrower:
    """Grows as deep as the smallest leaves asked for so far need, and prunes for the others."""

    def __init__(
        self,
        bins: IntArray,
        columns: FloatArray,
        durations: Durations,
        clock: Clock,
        stays: Stays,
        plan: ForestPlan,
    ) -> None:
        self._bins, self._cells, self._clock, self._plan = bins, stays.cells, clock, plan
        weight = effective_weight(durations)
        repeats = np.ones(len(bins)) if durations.repeats is None else durations.repeats
        start, end = stays.offsets.T
        # Those censored together leave one by one, so on average halfway through the jump.
        self._data = np.column_stack(
            [start, end + stays.own_jump / 2, weight, weight * durations.observed, repeats]
        )
        self.share = min(_LARGEST_SHARE, _DRAWS_PER_ROOT / np.sqrt(repeats.sum()))
        self.n_draws = max(round(self.share * repeats.sum()), 1)
        self.units = drawing_units(columns, durations.cluster, self.n_draws)
        self._grown_for = np.inf
        self._grown: list[tuple[IntArray, FloatArray]] = []

    def pruned(self, min_leaf: int, n_trees: int) -> BinnedForest:
        """Each row gets the rates of the last node on its path that has this many rows."""
        if min_leaf < self._grown_for or min(n_trees, len(self._plan.seeds)) > len(self._grown):
            self.grow(min_leaf, n_trees)
        column, cut, child, parent, size = self._nodes.T
        small = size < min_leaf
        is_leaf = small | (small[child] & small[np.minimum(child + 1, len(child) - 1)])
        nodes = np.zeros((len(size) + 1, 3), np.uint32)
        nodes[:-1] = np.column_stack([column, cut, child * ~is_leaf])
        n_cells = len(self._clock.widths)
        rates = np.zeros((len(nodes), (n_cells // _LANES + 1) * _LANES), np.float32)
        rates[:-1, :n_cells] = self._rates[np.where(small, parent, np.arange(len(size)))]
        rates[:-1, n_cells] = 1.0
        return BinnedForest(nodes, rates, self._trees, n_cells)

    def grow(self, min_leaf: int, n_trees: int) -> None:
        """The first trees. Those that are already deep enough are kept."""
        seeds, grown = self._plan.seeds[:n_trees], self._grown
        if min_leaf < self._grown_for:
            grown.clear()
        self._grown_for = min_leaf
        grown += thread_map(self._tree, seeds[len(grown) :], self._plan.n_jobs)
        sizes = [len(nodes) for nodes, _ in grown]
        roots = np.cumsum([0, *sizes[:-1]])
        self._nodes, rates = (np.concatenate(part) for part in zip(*grown, strict=True))
        shift = np.repeat(roots, sizes)
        self._nodes[:, 2] += shift * (self._nodes[:, 2] > 0)
        self._nodes[:, 3] += shift
        # At one instant, d / (n - d / 2) becomes the product-limit step -log(1 - d / n).
        instant, half = self._clock.is_instant, self._clock.widths[self._clock.is_instant] / 2
        rates[:, instant] = (
            np.arctanh(np.minimum(rates[:, instant] * half, _SURELY_CENSORED)) / half
        )
        self._rates, self._trees = rates, np.column_stack([roots, seeds])

    def _tree(self, seed: int) -> tuple[IntArray, FloatArray]:
        rows = np.empty(len(self._bins), np.uint32)
        rows = rows[: draw(seed, self.share, self.units, rows)]
        bins, cells, data = self._bins, self._cells, self._data
        size, widths = int(data[rows, 4].sum()), self._clock.widths
        enough = self.n_draws ** (2 / 3) / 4
        least_split = max(self._plan.min_split, self._grown_for + min(self._grown_for / 3, enough))
        capacity = 2 * int(size / max(min(least_split / 4, enough), 1)) + 1
        nodes, rates = np.zeros((capacity, 7), np.intp), np.empty((capacity, len(widths)))
        nodes[0, 4:], rates[0] = (size, 0, len(rows)), 1.0
        order = np.empty((2, len(rows)), np.uint32)
        order[0] = rows
        n_nodes = grow_binned(
            *(bins, cells, data, widths, np.array([least_split, enough]), self._tried(seed)),
            *(nodes, rates, order, np.empty((len(widths), 3))),
            np.empty(3 * N_BINS * bins.shape[1]),
        )
        return nodes[:n_nodes, :5], rates[:n_nodes]

    def _tried(self, seed: int) -> BoolArray:
        chosen = np.arange(self._bins.shape[1])[None] < self._plan.n_tried
        if chosen.all():
            return chosen
        return np.random.default_rng(seed).permuted(chosen.repeat(_ROWS_TRIED, axis=0), axis=1)


def effective_weight(durations: Durations) -> FloatArray:
    """Weights on a scale where the censored add up to their effective number, as Kish's."""
    weight = durations.sample_weight / durations.sample_weight.max()
    censored = weight[durations.observed] if durations.observed.any() else weight
    scaled = weight * (censored.sum() / (censored @ censored))
    return scaled if durations.repeats is None else scaled * durations.repeats
