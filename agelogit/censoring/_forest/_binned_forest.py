"""The calibrated forest's trees: grown on subsamples of binned columns, with a rate per cell.

Nodes are numbered, and the children of a split node are `child` and `child + 1`. No split
depends on the leaf size, so one tree can be pruned to any size above that it was grown for.
"""

from dataclasses import dataclass

import numpy as np

from agelogit._data import fingerprints
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Kernel,
    kernel_part,
    row_blocks,
    thread_map,
)
from agelogit.censoring._base import Durations
from agelogit.censoring._forest._clock import Clock, FollowUp
from agelogit.censoring._forest._plan import ForestPlan

# A tree learns from half of the rows, and in large cohorts from 30 sqrt(n): a rule of thumb.
_LARGEST_SHARE, _DRAWS_PER_ROOT = 0.5, 30
_ROWS_FOR_CUTS = 20_000
_LANES = 16  # single-precision numbers in a cache line
_BLOCK = 1024
_TOP_NODES = 255  # as many as one byte can number
_ROWS_TRIED = 251  # sets of columns to try, when not all are; a prime, so that no pattern repeats
_SURELY_CENSORED = 0.995  # the most that a tree may say of the share censored at one instant
# Larger groups are strata or centres, whose effect the trees can learn only from their own rows.
_MOST_ALIKE, _LARGEST_CLUSTER = 10, 20
_FEWEST_CLUSTERS = 10  # in a tree
N_BINS = 64
_PARENT_PULL = 0.5  # in expected censorings: it gives a rate to cells that nobody reaches
_MARGIN = 1 + 1e-9  # a later split must win by more than rounding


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
    n_cells: int  # `rates` goes on with a 1, which counts the trees, and fills a cache line

    def mean_rates(
        self, bins: IntArray, units: IntArray | None = None, share: float = 0.0
    ) -> FloatArray:
        """Rows by cells. Given their units and the share drawn in training, out of bag."""
        total = np.zeros((len(bins), self.rates.shape[1]), np.float32)
        units = np.arange(len(bins)) if units is None else np.ascontiguousarray(units)
        room = np.empty((4, _BLOCK), np.uint32)
        for rows in row_blocks(len(bins), _BLOCK):
            part = bins[rows].T.copy(), units[rows], room, total[rows]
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
        follow_up: FollowUp,
        plan: ForestPlan,
    ) -> None:
        self._bins, self._cells, self._clock, self._plan = bins, follow_up.cells, clock, plan
        weight = effective_weight(durations)
        repeats = np.ones(len(bins)) if durations.repeats is None else durations.repeats
        start, end = follow_up.offsets.T
        # Those censored together leave one by one, so on average halfway through the jump.
        self._data = np.column_stack(
            [start, end + follow_up.own_jump / 2, weight, weight * durations.observed, repeats]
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
        # A copy of its own rows fits in the cache, where the whole cohort does not.
        bins, cells, data = (
            one.take(rows, axis=0) for one in (self._bins, self._cells, self._data)
        )
        size, widths = int(data[:, 4].sum()), self._clock.widths
        enough = self.n_draws ** (2 / 3) / 4
        least_split = max(self._plan.min_split, self._grown_for + min(self._grown_for / 3, enough))
        capacity = 2 * int(size / max(min(least_split / 4, enough), 1)) + 1
        nodes, rates = np.zeros((capacity, 7), np.intp), np.empty((capacity, len(widths)))
        nodes[0, 4:], rates[0] = (size, 0, len(rows)), 1.0
        order = np.empty((2, len(rows)), np.uint32)
        order[0] = np.arange(len(rows))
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


def drawing_units(columns: FloatArray, cluster: IntArray | None, n_draws: int) -> IntArray:
    """For each row, the number of the first that it is drawn with.

    Those are its cluster, if that is as small as a family, or else its copies in the columns. Out
    of bag, a row must not be judged by trees that saw its twin: the forest would take what the two
    share for something that it can predict, and overfit.
    """
    units: IntArray = np.arange(columns.shape[1])
    mixed = fingerprints(columns)
    if not np.diff(np.sort(mixed)).all():
        units = _joined(units, mixed, _MOST_ALIKE)
    if cluster is None:
        return units
    return _joined(units, cluster, min(_LARGEST_CLUSTER, n_draws / _FEWEST_CLUSTERS))


def _joined(units: IntArray, labels: np.ndarray, largest: float) -> IntArray:
    _, first, group, size = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.where(((size > 1) & (size <= largest))[group], units[first][group], units)


@kernel_part
def _is_drawn(unit: int, seed: int, share: float) -> bool:
    """Whether a tree learns from a unit: a hash (SplitMix64's mixing), so nothing is stored."""
    mixed = (np.uint64(unit) + (np.uint64(seed) << np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bool(np.int64(mixed >> np.uint64(32)) < share * 2.0**32)


@Kernel
def draw(seed: int, share: float, units: IntArray, rows: IntArray) -> int:
    """Put the rows that a tree learns from at the front of `rows`, and count them."""
    count = 0
    for row in range(len(rows)):
        rows[count] = row
        count += _is_drawn(units[row], seed, share)
    return count


@kernel_part
def _node_rates(
    rows: IntArray,
    cells: IntArray,
    data: FloatArray,
    widths: FloatArray,
    parent: FloatArray,
    rates: FloatArray,
    sums: FloatArray,
) -> None:
    """Censorings over time at risk in each cell. It leaves the hazard before each in sums[:, 0]."""
    for cell in range(len(widths)):
        sums[cell, 0] = sums[cell, 1] = sums[cell, 2] = 0.0
    for row in rows:
        first, last, weight = cells[row, 0], cells[row, 1], data[row, 2]
        sums[first, 0] -= weight
        sums[first, 1] -= weight * data[row, 0]
        sums[last, 0] += weight
        sums[last, 1] += weight * data[row, 1]
        sums[last, 2] += data[row, 3]
    passing = 0.0
    for cell in range(len(widths) - 1, -1, -1):
        exposure = max(sums[cell, 1] + passing * widths[cell], 0.0)
        rates[cell] = (sums[cell, 2] + _PARENT_PULL * parent[cell]) / (exposure + _PARENT_PULL)
        passing += sums[cell, 0]
    hazard = 0.0
    for cell in range(len(widths)):
        sums[cell, 0] = hazard
        hazard += rates[cell] * widths[cell]


@kernel_part
def _fill_histogram(
    rows: IntArray,
    bins: IntArray,
    cells: IntArray,
    data: FloatArray,
    rates: FloatArray,
    sums: FloatArray,
    histogram: FloatArray,
) -> None:
    """By column and bin: the censorings that the node's rates expect, those seen, and the rows."""
    for at in range(len(histogram)):
        histogram[at] = 0.0
    for row in rows:
        first, last = cells[row, 0], cells[row, 1]
        hazard = sums[last, 0] + rates[last] * data[row, 1]
        expected = data[row, 2] * (hazard - sums[first, 0] - rates[first] * data[row, 0])
        seen, count = data[row, 3], data[row, 4]
        for column in range(bins.shape[1]):
            slot = np.uint64(3 * (column * N_BINS + bins[row, column]))
            histogram[slot] += expected
            histogram[slot + np.uint64(1)] += seen
            histogram[slot + np.uint64(2)] += count


@kernel_part
def _best_cut(bins: FloatArray, smallest: float, best: float) -> tuple[float, int, float]:
    """The statistic, last bin and size of the left side of a cut that beats `best`, or bin -1.

    The statistic is LeBlanc and Crowley's, (O - E)^2 / (E (N - E)), with E scaled to sum to N.
    """
    expected = seen = size = 0.0
    for at in range(N_BINS):
        expected, seen, size = (
            expected + bins[3 * at],
            seen + bins[3 * at + 1],
            size + bins[3 * at + 2],
        )
    share = found = count = left = 0.0
    cut = -1
    for at in range(N_BINS - 1):
        share, found = share + bins[3 * at] / expected, found + bins[3 * at + 1]
        count += bins[3 * at + 2]
        excess, spread = found - share * seen, share * (1 - share) * seen
        if excess**2 > best * spread and spread > 1e-9 and smallest <= count <= size - smallest:
            best, cut, left = excess**2 / spread * _MARGIN, at, count
    return best, cut, left


@kernel_part
def _partition(rows: IntArray, values: IntArray, cut: int, spare: IntArray) -> int:
    """Move the rows at or below the cut to the front, in order, and count them."""
    n_left = np.uint64(0)
    for at in range(len(rows)):
        row = rows[at]
        rows[n_left] = spare[np.uint64(at) - n_left] = row
        n_left += np.uint64(values[row] <= cut)
    for at in range(len(rows) - np.int64(n_left)):
        rows[np.int64(n_left) + at] = spare[at]
    return int(np.int64(n_left))


@Kernel
def grow_binned(
    bins: IntArray,
    cells: IntArray,
    data: FloatArray,
    widths: FloatArray,
    limits: FloatArray,
    tried: BoolArray,
    nodes: IntArray,
    rates: FloatArray,
    order: IntArray,
    sums: FloatArray,
    histogram: FloatArray,
) -> int:
    """Fill `nodes` and `rates`, and return how many there are. The last three are room to work.

    data: rows by (start offset, end offset, weight, censored weight, repeats).
    limits: the smallest node to split, and a size that is enough for any child.
    tried: the columns that each node may split on; its rows are used in turn.
    nodes: (column, last bin on the left, child or 0, parent, size, start, stop), root given.
    """
    n_nodes, node = 1, 0
    while node < n_nodes:
        size, start, stop = nodes[node, 4], nodes[node, 5], nodes[node, 6]
        rows = order[0, start:stop]
        _node_rates(rows, cells, data, widths, rates[nodes[node, 3]], rates[node], sums)
        best, winner, cut, left = 1e-9, -1, -1, 0.0
        if size >= limits[0]:
            _fill_histogram(rows, bins, cells, data, rates[node], sums, histogram)
            smallest = max(min(size / 4, limits[1]), 1.0)
            for column in range(bins.shape[1]):
                if tried[node % len(tried), column]:
                    own = histogram[3 * N_BINS * column : 3 * N_BINS * (column + 1)]
                    best, found, count = _best_cut(own, smallest, best)
                    if found >= 0:
                        winner, cut, left = column, found, count
        if winner >= 0:
            middle = start + _partition(rows, bins[:, winner], cut, order[1])
            nodes[node, 0], nodes[node, 1], nodes[node, 2] = winner, cut, n_nodes
            first, second = nodes[n_nodes], nodes[n_nodes + 1]
            first[3], first[4], first[5], first[6] = node, left, start, middle
            second[3], second[4], second[5], second[6] = node, size - left, middle, stop
            n_nodes += 2
        node += 1
    return n_nodes


@kernel_part
def _find_leaves(
    nodes: IntArray, root: int, bins: IntArray, top: IntArray, found: IntArray
) -> None:
    """Most trees are small. Their splits are applied to all rows at once, in the vector units."""
    for row in range(len(top)):
        top[row] = 0
    node = last = 0  # numbered from the root
    while node <= last:
        child = nodes[root + node, 2] - root
        if 0 < child < _TOP_NODES:
            values, cut = bins[nodes[root + node, 0]], np.uint8(nodes[root + node, 1])
            here, left, right = np.uint8(node), np.uint8(child), np.uint8(child + 1)
            for row in range(len(top)):
                at, side = top[row], right if values[row] > cut else left
                top[row] = side if at == here else at
            last = child + 1
        node += 1
    for row in range(len(top)):  # down the rest of a large tree, each row walks by itself
        leaf = np.uint32(root + top[row])
        while nodes[leaf, 2]:
            leaf = np.uint32(nodes[leaf, 2] + (bins[nodes[leaf, 0], row] > nodes[leaf, 1]))
        found[row] = leaf


@Kernel
def add_rates(
    nodes: IntArray,
    rates: FloatArray,
    trees: IntArray,
    share: float,
    bins: IntArray,
    units: IntArray,
    room: IntArray,
    total: FloatArray,
) -> None:
    """Add each tree's rates to the rows that it did not learn from; with a share of 0, to all.

    nodes: (column, last bin on the left, child or 0). The last has rates of 0, for rows left out.
    trees: (root, seed). `units` are those that the rows were drawn in. `bins` is columns by rows,
    and `room` has four rows.
    """
    nowhere, top = len(nodes) - 1, np.empty(len(units), np.uint8)
    for first in range(0, len(trees), 4):  # four at a time share the work on `total`
        for tree in range(first, first + 4):
            root, seed = (trees[tree, 0], trees[tree, 1]) if tree < len(trees) else (nowhere, 0)
            found = room[tree - first]
            _find_leaves(nodes, root, bins, top, found)
            for row in range(len(units) if share > 0 else 0):
                found[row] = nowhere if _is_drawn(units[row], seed, share) else found[row]
        for row in range(len(units)):
            a, b, c, d = room[0, row], room[1, row], room[2, row], room[3, row]
            for cell in range(rates.shape[1]):
                total[row, cell] += (
                    rates[a, cell] + rates[b, cell] + rates[c, cell] + rates[d, cell]
                )


@Kernel
def count_below(cuts: FloatArray, columns: FloatArray, bins: IntArray) -> None:
    """Each value's bin. A column's cuts are padded with infinity."""
    for column in range(len(cuts)):
        for row in range(len(bins)):
            value, below = columns[column, row], 0
            for half in (32, 16, 8, 4, 2, 1):  # a bisection of the N_BINS, without branches
                below += half * (cuts[column, np.uint64(below + half - 1)] < value)
            bins[row, column] = below
