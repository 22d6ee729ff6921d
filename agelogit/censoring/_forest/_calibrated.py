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
from agelogit.censoring._forest._plan import ForestPlan, best_leaf_size
from agelogit.censoring._loss import CensoringLoss

_FEWEST_JUDGED, _ROWS_FOR_CLOCK = 5000, 2500
_PRICE_OF_HALVING = 1.0  # in subjects' losses: smaller leaves must win by more than noise
_PILOT_TREES = 25  # they choose the leaf size, and only then are the others grown
_BLOCK = 8192
_HEAVY_TIES = 0.02  # the chance that two censored subjects share their time


@dataclass(frozen=True)
class CalibratedForest:
    clock: Clock
    cuts: FloatArray
    parts: tuple[BinnedForest, Calibration] | None  # None where nobody is censored

    def survival(
        self,
        columns: FloatArray,
        entry: FloatArray,
        queries: Sequence[FloatArray],
        n_jobs: int | None,
    ) -> list[FloatArray]:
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
    clock, stays = Clock.of(durations, _runs_since_entry(durations))
    cuts, blocks = bin_cuts(columns), row_blocks(len(order), _BLOCK)
    if not durations.observed.any():
        return CalibratedForest(clock, cuts, None), plan.min_leaf or len(order), {}

    bins = np.vstack(list(thread_map(lambda at: binned(columns[:, at], cuts), blocks, plan.n_jobs)))
    grower, weight = BinnedGrower(bins, durations, clock, stays, plan), effective_weight(durations)

    def out_of_bag(trees: BinnedForest, rows: IntArray) -> CalibrationRows:
        def rates(part: slice) -> FloatArray:
            return trees.mean_rates(bins[rows[part]], rows[part], grower.share)

        parts = thread_map(rates, row_blocks(len(rows), _BLOCK), plan.n_jobs)
        own = rows if len(rows) < len(weight) else slice(None)  # which copies nothing
        return CalibrationRows(
            columns[:, own], np.vstack(list(parts)), stays.take(own), weight[own]
        )

    judged = _spread(len(order), max(_FEWEST_JUDGED, grower.n_draws))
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
    rows = out_of_bag(trees, np.arange(len(order)))
    calibration = pilots[size].fitted(rows, clock, balance=True, n_jobs=plan.n_jobs)
    return CalibratedForest(clock, cuts, (trees, calibration)), size, losses


def _spread(n_rows: int, at_most: int) -> IntArray:
    return np.arange(0, n_rows, -(-n_rows // at_most))


def _runs_since_entry(durations: Durations) -> bool:
    """Whether censoring follows the time since entry more closely than it follows age.

    Visits at fixed times decide it, since only their own clock can place them exactly. Otherwise
    the clock that predicts better without any column does.
    """
    durations = durations.take(_spread(len(durations), _ROWS_FOR_CLOCK))
    if np.ptp(durations.entry) == 0 or not durations.observed.any():
        return False
    ties, losses = [], []
    loss = CensoringLoss(durations.time, durations.observed, durations.weight)
    for since_entry in (False, True):
        clock, stays = Clock.of(durations, since_entry)
        rates = np.ones((len(durations), len(clock.widths)))
        losses.append(loss(clock.survival(rates, durations.entry, loss.ages[None])))
        places = stays.cells[:, 1] + 1j * stays.offsets[:, 1]
        counts = np.unique(places[durations.observed], return_counts=True)[1]
        ties.append(counts @ (counts - 1) / counts.sum() ** 2)
    if max(ties) > max(_HEAVY_TIES, 2 * min(ties)):
        return bool(ties[1] > ties[0])
    return losses[1] < losses[0]
