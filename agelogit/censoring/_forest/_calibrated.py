"""The calibrated forest, step by step: a clock, trees, their size, and the calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agelogit._data import Features
from agelogit._utils import FloatArray, IntArray, row_blocks, thread_map
from agelogit.censoring._base import Durations
from agelogit.censoring._forest._binned_forest import (
    BinnedForest,
    BinnedGrower,
    bin_cuts,
    binned,
    effective_weight,
)
from agelogit.censoring._forest._calibration import Calibration, CalibrationRows
from agelogit.censoring._forest._clock import Clock
from agelogit.censoring._forest._clock_choice import runs_since_entry, tied_on_other_clock
from agelogit.censoring._forest._plan import ForestPlan, best_leaf_size, spread
from agelogit.censoring._loss import CensoringLoss

_FEWEST_JUDGED = 5000
_PRICE_OF_HALVING = 1.0  # in subjects' losses: smaller leaves must win by more than noise
_PILOT_TREES = 25  # they choose the leaf size, and only then are the others grown
_BLOCK = 8192


@dataclass(frozen=True)
class CalibratedForest:
    clock: Clock
    cuts: FloatArray
    parts: tuple[BinnedForest, Calibration] | None  # None where nobody is censored
    other: "CalibratedForest | None" = None  # a factor of G, for ties on the other clock

    def survival(
        self,
        columns: FloatArray,
        entry: FloatArray,
        queries: Sequence[FloatArray],
        n_jobs: int | None,
    ) -> list[FloatArray]:
        if self.other is not None:
            factors = (replace(self, other=None), self.other)
            both = (one.survival(columns, entry, queries, n_jobs) for one in factors)
            return [first * second for first, second in zip(*both, strict=True)]
        results: list[FloatArray] = [np.ones((len(entry), ages.shape[1])) for ages in queries]
        if self.parts is None:
            return results
        trees, calibration = self.parts

        def fill(rows: slice) -> None:
            part = columns[:, rows]
            rates = calibration(part, trees.mean_rates(binned(part, self.cuts)))
            for ages, result in zip(queries, results, strict=True):
                own = ages if len(ages) == 1 else ages[rows]
                result[rows] = self.clock.survival(rates, entry[rows], own)

        list(thread_map(fill, row_blocks(len(entry), _BLOCK), n_jobs))
        return results


def fit_calibrated(
    columns: FloatArray, durations: Durations, plan: ForestPlan
) -> tuple[CalibratedForest, int, dict[int, float]]:
    """The forest, its leaf size, and the out-of-bag loss of each size tried."""
    # In order of time, the rows' numbers, and so the trees, do not depend on the caller's order.
    order = np.argsort(durations.time, kind="stable")
    columns = columns.take(order, axis=1)
    durations = replace(durations, features=Features(np.empty((len(order), 0)))).take(order)
    since_entry = runs_since_entry(durations)
    apart = tied_on_other_clock(durations, since_entry)
    rest = replace(durations, observed=durations.observed & ~apart)
    forest, size, losses = _fit_on_clock(columns, rest, since_entry, plan)
    if apart.any():
        other = _fit_on_clock(columns, replace(durations, observed=apart), not since_entry, plan)
        forest = replace(forest, other=other[0])
    return forest, size, losses


def _fit_on_clock(
    columns: FloatArray, durations: Durations, since_entry: bool, plan: ForestPlan
) -> tuple[CalibratedForest, int, dict[int, float]]:
    clock, stays = Clock.of(durations, since_entry)
    cuts, blocks = bin_cuts(columns), row_blocks(len(durations), _BLOCK)
    if not durations.observed.any():
        return CalibratedForest(clock, cuts, None), plan.min_leaf or len(durations), {}

    bins = np.vstack(list(thread_map(lambda at: binned(columns[:, at], cuts), blocks, plan.n_jobs)))
    grower = BinnedGrower(bins, columns, durations, clock, stays, plan)
    weight = effective_weight(durations)

    def out_of_bag(trees: BinnedForest, rows: IntArray) -> CalibrationRows:
        def rates(part: slice) -> FloatArray:
            return trees.mean_rates(bins[rows[part]], grower.units[rows[part]], grower.share)

        parts = thread_map(rates, row_blocks(len(rows), _BLOCK), plan.n_jobs)
        own = rows if len(rows) < len(weight) else slice(None)  # which copies nothing
        return CalibrationRows(
            columns[:, own], np.vstack(list(parts)), stays.take(own), weight[own]
        )

    judged = spread(len(durations), max(_FEWEST_JUDGED, grower.n_draws))
    loss = CensoringLoss(durations.time[judged], durations.observed[judged], weight[judged])
    pilots, latest = {}, Calibration.neutral(columns[:, judged], weight[judged], clock, stays)

    def loss_once_calibrated(size: int) -> float:
        nonlocal latest
        rows = out_of_bag(grower.pruned(size, _PILOT_TREES), judged)
        latest = latest.fitted(rows, clock, balance=False, n_jobs=plan.n_jobs)
        pilots[size], rates = latest, latest(rows.columns, rows.rates)
        price = 1 + _PRICE_OF_HALVING * np.log2(grower.n_draws / size) / len(judged)
        return price * loss(clock.survival(rates, durations.entry[judged], loss.ages[None]))

    size = plan.min_leaf
    losses: dict[int, float] = {}
    if size is None:
        start = round(grower.n_draws ** (2 / 3))
        grower.grow(max(start // 2, 1), _PILOT_TREES)
        size, losses = best_leaf_size(loss_once_calibrated, start, grower.n_draws)
    else:
        loss_once_calibrated(size)
    trees = grower.pruned(size, len(plan.seeds))
    rows = out_of_bag(trees, np.arange(len(durations)))
    calibration = pilots[size].fitted(rows, clock, balance=True, n_jobs=plan.n_jobs)
    return CalibratedForest(clock, cuts, (trees, calibration)), size, losses
