"""Grow the trees of the paper's forest on one cohort, and judge them out of bag."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agelogit._utils import (
    ROWS_FOR_THREADS,
    BoolArray,
    FloatArray,
    IntArray,
    n_threads,
    row_blocks,
    thread_map,
)
from agelogit.censoring._base import Durations
from agelogit.censoring._forest._plan import ForestPlan, best_leaf_size
from agelogit.censoring._forest._tree import Tree, add_hazards, count_draws, grow
from agelogit.censoring._loss import CensoringLoss

# Past this many rows per tree, more rows add memory and time but no visible accuracy.
MAX_DRAWS = 200_000
_MAX_JUDGED_ROWS = 50_000
_MAX_BLOCK = 16_384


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
