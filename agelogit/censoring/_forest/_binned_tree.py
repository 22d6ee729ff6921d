"""The calibrated forest's trees, compiled: binned columns, and in each node a rate per cell.

Nodes are numbered, and the children of a split node are `child` and `child + 1`. No split
depends on the leaf size, so one tree can be pruned to any size above that it was grown for.
"""

import numpy as np

from agelogit._utils import BoolArray, FloatArray, IntArray, Kernel, kernel_part

N_BINS = 64
_PARENT_PULL = 0.5  # in expected censorings: it gives a rate to cells that nobody reaches
_MARGIN = 1 + 1e-9  # a later split must win by more than rounding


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
    nodes: IntArray, root: int, bins: IntArray, walking: IntArray, n_walking: int, found: IntArray
) -> None:
    """The rows go down a level at a time, without branches, so that their steps overlap."""
    n_walking = n_walking if nodes[root, 2] else 0
    while n_walking:
        kept = np.uint64(0)
        for at in range(n_walking):
            row = walking[at]
            node = found[row]
            node = np.uint32(nodes[node, 2] + (bins[row, nodes[node, 0]] > nodes[node, 1]))
            found[row], walking[kept] = node, row
            kept += np.uint64(nodes[node, 2] > 0)
        n_walking = int(np.int64(kept))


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
    trees: (root, seed). `units` are those that the rows were drawn in. `room` has five rows.
    """
    nowhere = len(nodes) - 1
    for first in range(0, len(trees), 4):  # four at a time share the work on `total`
        for tree in range(first, first + 4):
            root, seed = (trees[tree, 0], trees[tree, 1]) if tree < len(trees) else (nowhere, 0)
            walking, found, n_walking = room[4], room[tree - first], 0
            for row in range(len(bins)):
                speaks = not (share > 0 and _is_drawn(units[row], seed, share))
                walking[n_walking], found[row] = row, root if speaks else nowhere
                n_walking += speaks
            _find_leaves(nodes, root, bins, walking, n_walking, found)
        for row in range(len(bins)):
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
            for at in range(N_BINS):
                below += cuts[column, at] < value
            bins[row, column] = below
