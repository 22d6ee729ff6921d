"""The paper's forest: bootstrap samples, compiled log-rank trees, and their out-of-bag loss.

A tree's rows arrive sorted by when they leave the risk set, and a time is an index into the
distinct censoring times. Loops avoid branches that depend on the data, which cost more than the
work.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agelogit._utils import (
    ROWS_FOR_THREADS,
    BoolArray,
    FloatArray,
    IntArray,
    Kernel,
    kernel_part,
    n_threads,
    row_blocks,
    thread_map,
)
from agelogit.censoring._base import CensoringLoss, Durations
from agelogit.censoring._forest._plan import ForestPlan, best_leaf_size

# A later split wins only by more than rounding, so rescaled weights grow the same tree.
_MARGIN = 1 + 1e-9
_NEGLIGIBLE = 1e-10
# Past this many rows per tree, more rows add memory and time but no visible accuracy.
MAX_DRAWS = 200_000
_MAX_JUDGED_ROWS = 50_000
_MAX_BLOCK = 16_384


class Tree(NamedTuple):
    """Nodes by number. The children of a split node are `child` and `child + 1`."""

    feature: IntArray  # -1 in a leaf
    threshold: FloatArray  # rows at or below it go to the first child
    child: IntArray
    first_jump: IntArray  # a leaf's part of `jump` and `hazard`, which opens with time 0
    n_jumps: IntArray
    jump: IntArray  # the hazard holds once this many censoring times have passed
    hazard: FloatArray  # cumulative


@kernel_part
def _nelson_aalen(rows: IntArray, leaves: IntArray, data: FloatArray, steps: FloatArray) -> None:
    """The hazard's step at each of a node's rows. Tied rows put theirs on the first of them."""
    at_risk = censored = 0.0
    for at in range(len(rows) - 1, 0, -1):
        row = rows[at]
        at_risk += data[row, 0]
        censored += data[row, 1]
        opens = 1.0 if leaves[rows[at - 1]] != leaves[row] else 0.0
        steps[at] = opens * censored / at_risk
        censored *= 1.0 - opens
    steps[0] = (censored + data[rows[0], 1]) / (at_risk + data[rows[0], 0])


@kernel_part
def _take_ties_in_turn(rows: IntArray, data: FloatArray, steps: FloatArray) -> None:
    """Fleming and Harrington's steps: of d tied subjects, each leaves before the next is censored.

    The step s = D / N becomes the sum over l < d of (s / d) / (1 - l s / d). A row is one subject,
    however often it was drawn.
    """
    n_tied = 0
    for at in range(len(rows) - 1, -1, -1):
        n_tied += 1 if data[rows[at], 1] > 0 else 0
        if steps[at] > 0:
            each, steps[at] = steps[at] / n_tied, 0.0
            for gone in range(n_tied):
                steps[at] += each / (1 - gone * each)
            n_tied = 0


@kernel_part
def _best_cut(
    rows: IntArray,
    values: FloatArray,
    scores: FloatArray,
    total: float,
    size: float,
    min_leaf: int,
    best: float,
) -> tuple[float, int]:
    """The last row on the left of the cut that beats `best`, or -1.

    The statistic is (O - E)^2 / (E (N - E)): LeBlanc and Crowley's, divided by the node's N.
    """
    expected = excess = count = 0.0
    position = -1
    smallest = _NEGLIGIBLE * total * total
    for at in range(len(rows) - 1):
        row = rows[at]
        expected += scores[row, 0]
        excess += scores[row, 1]
        count += scores[row, 2]
        spread = expected * (total - expected)
        if (
            excess * excess > best * spread
            and spread > smallest
            and min_leaf <= count <= size - min_leaf
            and values[row] < values[rows[at + 1]]
        ):
            best = excess * excess / spread * _MARGIN
            position = at
    return best, position


@kernel_part
def _partition(rows: IntArray, goes_left: IntArray, spare: IntArray) -> None:
    """Move the rows that go left to the front, keeping the order on both sides."""
    n_left = np.uint64(0)
    for at in range(len(rows)):
        row = rows[at]
        rows[n_left] = row
        spare[np.uint64(at) - n_left] = row
        n_left += np.uint64(goes_left[row])
    right = rows[n_left:]
    for at in range(len(right)):
        right[at] = spare[at]


@Kernel
def count_draws(pool: IntArray, draws: IntArray, n_rows: int) -> IntArray:
    """NumPy's bincount of pool[draws], without holding the GIL."""
    counts = np.zeros(n_rows, np.int32)
    for draw in draws:
        counts[pool[draw]] += 1
    return counts


@kernel_part
def _draw(
    columns: FloatArray, orders: IntArray, counts: IntArray
) -> tuple[IntArray, FloatArray, IntArray]:
    """The rows in the bag, renumbered, with their values and orders. The last order is time."""
    n_features, n_rows = columns.shape
    drawn = np.empty(n_rows + 1, np.uint32)
    number = np.empty(n_rows, np.uint32)  # twice the new number, plus 1 if in the bag
    size = 0
    for row in range(n_rows):
        inside = 1 if counts[row] > 0 else 0
        drawn[size] = row
        number[row] = 2 * size + inside
        size += inside
    values = np.empty((n_features, size))
    own_orders = np.empty((n_features + 1, size + 1), np.uint32)
    for feature in range(n_features):
        kept = 0
        for at in range(n_rows):
            code = int(number[orders[feature, at]])
            own_orders[feature, kept] = code >> 1
            kept += code & 1
        for at in range(size):
            values[feature, at] = columns[feature, drawn[at]]
    for at in range(size):
        own_orders[n_features, at] = at
    return drawn[:size], values, own_orders


@Kernel
def grow(
    columns: FloatArray,
    orders: IntArray,
    all_leaves: IntArray,
    observed: FloatArray,
    weight: FloatArray,
    counts: IntArray,
    min_split: int,
    min_leaf: int,
    max_features: int,
    rng: np.random.Generator,
) -> tuple[Any, ...]:
    """The fields of a `Tree` on the rows drawn `counts` times."""
    drawn, values, order = _draw(columns, orders, counts)
    n_features, n_rows = values.shape
    leaves = np.empty(n_rows, np.int32)
    data, scores = np.empty((n_rows, 2)), np.empty((n_rows, 3))
    for row in range(n_rows):
        source = drawn[row]
        leaves[row] = all_leaves[source]
        data[row, 0] = weight[source] * counts[source]
        data[row, 1] = data[row, 0] * observed[source]
        scores[row, 2] = counts[source]

    capacity = 2 * min(n_rows, counts.sum() // min_leaf) + 1
    feature, threshold = np.full(capacity, -1, np.int32), np.zeros(capacity)
    child, first_jump = np.zeros(capacity, np.int32), np.zeros(capacity, np.int32)
    n_jumps = np.zeros(capacity, np.int32)
    jump, hazard = np.empty(n_rows + capacity, np.int32), np.empty(n_rows + capacity)
    steps, spare = np.empty(n_rows), np.empty(n_rows, np.uint32)
    goes_left = np.empty(n_rows, np.uint8)
    smallest_split = max(min_split, 2 * min_leaf)
    n_nodes, stored = 1, 0

    # A feature that is constant in a node stays so below it, and its order is left behind.
    stack = [(0, 0, n_rows, float(counts.sum()), np.arange(n_features))]
    while stack:
        node, start, stop, size, inherited = stack.pop()
        rows = order[n_features, start:stop]
        _nelson_aalen(rows, leaves, data, steps)
        winner, position, varying = -1, -1, inherited
        if size >= smallest_split:
            cumulative = total = 0.0
            for at in range(len(rows)):
                row = rows[at]
                cumulative += steps[at]
                total += data[row, 1]
                scores[row, 0] = data[row, 0] * cumulative
                scores[row, 1] = data[row, 1] - data[row, 0] * cumulative
            varying, n_varying = np.empty_like(inherited), 0
            for column in inherited:
                if values[column, order[column, start]] < values[column, order[column, stop - 1]]:
                    varying[n_varying] = column
                    n_varying += 1
            varying = varying[:n_varying]
            tried = varying.copy()
            best = _NEGLIGIBLE / max(total, _NEGLIGIBLE)
            for turn in range(min(max_features, n_varying)):
                if max_features < n_varying:
                    pick = turn + int(rng.random() * (n_varying - turn))
                    tried[turn], tried[pick] = tried[pick], tried[turn]
                column = tried[turn]
                best, cut = _best_cut(
                    order[column, start:stop], values[column], scores, total, size, min_leaf, best
                )
                if cut >= 0:
                    winner, position = column, cut

        if winner < 0:
            first_jump[node], cumulative = stored, 0.0
            jump[stored], hazard[stored] = 0, 0.0
            stored += 1
            _take_ties_in_turn(rows, data, steps)
            for at in range(len(rows)):
                cumulative += steps[at]
                jump[stored], hazard[stored] = leaves[rows[at]], cumulative
                stored += 1 if steps[at] > 0 else 0
            n_jumps[node] = stored - first_jump[node]
            continue

        by_value = order[winner, start:stop]
        below, above = values[winner, by_value[position]], values[winner, by_value[position + 1]]
        middle = below / 2 + above / 2
        feature[node], child[node] = winner, n_nodes
        threshold[node] = middle if middle < above else below
        left_size = 0.0
        for row in by_value[: position + 1]:
            goes_left[row] = 1
            left_size += scores[row, 2]
        for row in by_value[position + 1 :]:
            goes_left[row] = 0
        _partition(rows, goes_left, spare)
        if max(left_size, size - left_size) >= smallest_split:
            for column in varying:
                if column != winner:
                    _partition(order[column, start:stop], goes_left, spare)
        boundary = start + position + 1
        stack.append((n_nodes + 1, boundary, stop, size - left_size, varying))
        stack.append((n_nodes, start, boundary, left_size, varying))
        n_nodes += 2

    return (
        feature[:n_nodes].copy(),
        threshold[:n_nodes].copy(),
        child[:n_nodes].copy(),
        first_jump[:n_nodes].copy(),
        n_jumps[:n_nodes].copy(),
        jump[:stored].copy(),
        hazard[:stored].copy(),
    )


@kernel_part
def _look_up(jump: IntArray, wanted: IntArray, found: IntArray) -> None:
    """The last jump at or before each wanted time, by bisections that run side by side."""
    found[:] = 0
    width = len(jump)
    while width > 1:
        half = np.uint32(width // 2)
        for at in range(len(found)):
            probe = np.uint32(found[at] + half)
            found[at] += half * np.uint32(jump[probe] <= wanted[at])
        width -= width // 2


@Kernel
def add_hazards(
    feature: IntArray,
    threshold: FloatArray,
    child: IntArray,
    first_jump: IntArray,
    n_jumps: IntArray,
    jump: IntArray,
    hazard: FloatArray,
    columns: FloatArray,
    chosen: IntArray,
    shared: IntArray,
    shared_sum: FloatArray,
    own: IntArray,
    own_sum: FloatArray,
) -> None:
    """Add a tree's cumulative hazard for the chosen rows, at shared times and at their own.

    `shared` is (m,) and its sum (n, m). `own` and its sum are (r, n).
    """
    order, spare = chosen.copy(), np.empty_like(chosen)
    goes_left = np.empty(columns.shape[1], np.uint8)
    wanted = np.empty(len(order), np.int32)
    found = np.empty(max(len(order), len(shared)), np.uint32)
    curve = np.empty(len(shared))
    stack = [(0, 0, len(order))]
    while stack:
        node, start, stop = stack.pop()
        rows = order[start:stop]
        if len(rows) == 0:
            continue
        if feature[node] >= 0:
            values, cut, n_left = columns[feature[node]], threshold[node], 0
            for row in rows:
                side = 1 if values[row] <= cut else 0
                goes_left[row] = side
                n_left += side
            _partition(rows, goes_left, spare)
            stack.append((int(child[node]) + 1, start + n_left, stop))
            stack.append((int(child[node]) + 0, start, start + n_left))
            continue
        times = jump[first_jump[node] : first_jump[node] + n_jumps[node]]
        heights = hazard[first_jump[node] :]
        _look_up(times, shared, found[: len(shared)])
        for at in range(len(shared)):
            curve[at] = heights[found[at]]
        for row in rows:
            for at in range(len(curve)):
                shared_sum[row, at] += curve[at]
        for line in range(len(own)):
            n_asking = 0
            for row in rows:
                spare[n_asking], wanted[n_asking] = row, own[line, row]
                n_asking += 1 if own[line, row] > 0 else 0
            _look_up(times, wanted, found[:n_asking])
            for at in range(n_asking):
                own_sum[line, spare[at]] += heights[found[at]]


@dataclass(frozen=True)
class Forest:
    trees: list[Tree]
    times: FloatArray

    def survival(
        self,
        columns: FloatArray,
        entry: FloatArray,
        queries: Sequence[FloatArray],
        n_jobs: int | None,
    ) -> list[FloatArray]:
        """G = exp(-mean cumulative hazard)."""
        shared = np.hstack([np.empty((1, 0)), *(ages for ages in queries if len(ages) == 1)])
        own = np.hstack([np.empty((len(entry), 0)), *(ages for ages in queries if len(ages) > 1)])
        sums = self.hazards(columns, shared[0], own, n_jobs)
        results, taken = [], [0, 0]
        for ages in queries:
            kind = int(len(ages) > 1)
            total = sums[kind][:, taken[kind] : taken[kind] + ages.shape[1]]
            results.append(np.exp(total / -len(self.trees)))
            taken[kind] += ages.shape[1]
        return results

    def hazards(
        self,
        columns: FloatArray,
        shared: FloatArray,
        own: FloatArray,
        n_jobs: int | None,
        used: Sequence[BoolArray] | None = None,
    ) -> tuple[FloatArray, FloatArray]:
        """Cumulative hazards just before the shared (m,) and own (n, r) ages, summed over trees.

        `used` says for each tree which rows it speaks for; by default, all.
        """
        n_rows = columns.shape[1]
        shared_times = np.searchsorted(self.times, shared).astype(np.int32)
        shared_sum, own_sum = np.zeros((n_rows, len(shared))), np.empty(own.shape)

        def fill(block: slice) -> None:
            part = np.ascontiguousarray(columns[:, block])
            own_times = np.searchsorted(self.times, own[block].T).astype(np.int32, order="C")
            total = np.zeros(own_times.shape)
            everyone = np.arange(part.shape[1], dtype=np.uint32)
            for number, tree in enumerate(self.trees):
                rows = everyone if used is None else everyone.compress(used[number][block])
                add_hazards(*tree, part, rows, shared_times, shared_sum[block], own_times, total)
            own_sum[block] = total.T

        workers = n_threads(n_jobs) if n_rows >= ROWS_FOR_THREADS else 1
        n_blocks = workers * -(-n_rows // (workers * _MAX_BLOCK))
        list(thread_map(fill, row_blocks(n_rows, -(-n_rows // n_blocks)), n_jobs))
        return shared_sum, own_sum


class Grower:
    """Sorts the cohort once, for all trees and all leaf sizes."""

    def __init__(self, columns: FloatArray, durations: Durations, plan: ForestPlan) -> None:
        self._seeds, self._max_features, self._n_jobs = plan.seeds, plan.n_tried, plan.n_jobs
        sets = durations.risk_sets()
        self._times, leaves = sets.times, sets.left
        order = np.argsort(leaves, kind="stable")
        self._leaves = leaves[order].astype(np.int32)
        self._columns = np.ascontiguousarray(columns[:, order])
        self._orders = np.empty(self._columns.shape, np.uint32)
        list(thread_map(self._sort, range(len(columns)), plan.n_jobs))
        self._observed = durations.observed[order].astype(float)
        self._weight = durations.sample_weight[order] / durations.sample_weight.mean()
        self._pool = np.arange(len(order))
        if durations.repeats is not None:
            self._pool = np.repeat(self._pool, durations.repeats[order])
        self.n_draws = min(len(self._pool), MAX_DRAWS)
        self._judged = slice(None, None, -(-len(order) // _MAX_JUDGED_ROWS))
        judged = order[self._judged]
        self._held_out = (
            durations.time[judged],
            durations.observed[judged],
            durations.weight[judged],
        )

    def _sort(self, feature: int) -> None:
        self._orders[feature] = np.argsort(self._columns[feature])

    def bag(self, rng: np.random.Generator) -> IntArray:
        """How often each of the sorted rows is drawn."""
        draws = rng.integers(len(self._pool), size=self.n_draws)
        return count_draws(self._pool, draws, len(self._leaves))

    def grow(self, min_split: int, min_leaf: int) -> tuple[Forest, list[BoolArray]]:
        """A forest, and for each tree which of the judged rows it has not seen."""
        unused = np.random.default_rng(0)

        def one_tree(seed: int) -> tuple[Tree, BoolArray]:
            rng = np.random.default_rng(seed)
            counts = self.bag(rng)
            data = self._columns, self._orders, self._leaves, self._observed, self._weight
            # Handing a new generator to compiled code is slow, so only one that is needed is.
            picker = rng if self._max_features < len(self._columns) else unused
            fields = grow(*data, counts, min_split, min_leaf, self._max_features, picker)
            return Tree(*fields), counts[self._judged] == 0

        trees, unseen = zip(*thread_map(one_tree, self._seeds, self._n_jobs), strict=True)
        return Forest(list(trees), self._times), list(unseen)

    def tune(self) -> tuple[Forest, int, dict[int, float]]:
        """The forest with the best leaf size, that size, and the out-of-bag loss of each tried."""
        best: list[tuple[Forest, float]] = []

        def loss(size: int) -> float:
            forest, value = self._candidate(size)
            if not best or value < best[0][1]:
                best[:] = [(forest, value)]
            return value

        size, losses = best_leaf_size(loss, round(self.n_draws ** (2 / 3) / 2), self.n_draws)
        return best[0][0], size, losses

    def _candidate(self, min_leaf: int) -> tuple[Forest, float]:
        forest, unseen = self.grow(2, min_leaf)
        n_trees = np.sum(unseen, axis=0)
        scored = n_trees > 0
        if not scored.any():
            return forest, np.nan
        loss = CensoringLoss(*(field[scored] for field in self._held_out))
        columns = self._columns[:, self._judged]
        total, _ = forest.hazards(
            columns, loss.ages, np.empty((len(scored), 0)), self._n_jobs, unseen
        )
        return forest, loss(np.exp(-total[scored] / n_trees[scored, None]))


def fit_plain(
    columns: FloatArray, durations: Durations, plan: ForestPlan
) -> tuple[Forest, int, dict[int, float]]:
    """The forest, its leaf size, and the out-of-bag loss of each size tried."""
    grower = Grower(columns, durations, plan)
    if plan.min_leaf is None:
        return grower.tune()
    return grower.grow(plan.min_split, plan.min_leaf)[0], plan.min_leaf, {}
