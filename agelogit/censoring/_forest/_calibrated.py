"""The calibrated forest, step by step: a clock, trees, their size, and the calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agelogit._data import Features
from agelogit._regression import Point, maximise, newton_step, standardised
from agelogit._utils import (
    ROWS_IN_CACHE,
    FloatArray,
    IntArray,
    Kernel,
    add_moments,
    combine,
    exp_in_place,
    message,
    row_blocks,
    thread_map,
    vector_exp,
)
from agelogit.censoring._base import CensoringLoss, Durations, for_rows
from agelogit.censoring._forest._binned_forest import (
    BinnedForest,
    BinnedGrower,
    bin_cuts,
    binned,
    effective_weight,
)
from agelogit.censoring._forest._clock import Clock, FollowUp, runs_since_entry, tied_on_other_clock
from agelogit.censoring._forest._plan import ForestPlan, best_leaf_size, spread
from agelogit.exceptions import FitError

# The sizes and priors here are rules of thumb, checked by `benchmarks/defaults.py`.
_N_PERIODS = 8
_BLOCK = 8192
_MAX_ITER = 50
_FARTHEST = 4.0  # standard deviations: an outlier counts as if it lay here
_MOST_EMPHASIS = 100.0
_LEAST_RATE = 0.05  # added before the logarithm, since a rate can be 0
# Prior precisions: of an intercept, of what the periods share, and of how they differ.
_INTERCEPT = 1.0
_SHARED_SLOPE, _OWN_SLOPE = 10.0, 8.0
_SHARED_POWER, _OWN_POWER = 2.0, 10.0
_FEWEST_JUDGED = 5000  # rows on which leaf sizes are compared
_PRICE_OF_HALVING = 1.0  # in subjects' losses: smaller leaves must win by more than noise
_PILOT_TREES = 25  # they choose the leaf size, and only then are the others grown
_NOT_CONVERGED = (
    "The calibration of the censoring forest did not converge. Look for extreme values in {arg.X} "
    "or the sample weights<<, or pass censoring_model=CensoringForest(calibrate=False)|>>."
)


class CalibrationRows(NamedTuple):
    """What a calibration learns from."""

    columns: FloatArray
    rates: FloatArray  # out of bag, rows by cells
    follow_up: FollowUp
    weight: FloatArray

    def take(self, rows: slice) -> "CalibrationRows":
        return CalibrationRows(
            self.columns[:, rows], self.rates[rows], self.follow_up.take(rows), self.weight[rows]
        )


@dataclass(frozen=True)
class Calibration:
    """The regression that takes the bias out of a forest's rates.

    A forest shrinks towards the average, above all where several columns each shift the hazard a
    little. So in each of a few periods its hazard is multiplied by exp(a + b'x + c z), where x are
    the standardised columns and z is the log of the forest's own rate in that period. With c = -1
    the forest drops out, and what is left is a Cox model whose slopes may differ by period.
    """

    centre: FloatArray
    scale: FloatArray
    shares: FloatArray  # (cells, periods): each cell's share of its period on the clock
    coef: FloatArray  # (periods, 1 + columns + 1)

    @classmethod
    def neutral(
        cls, columns: FloatArray, weight: FloatArray, clock: Clock, follow_up: FollowUp
    ) -> "Calibration":
        """One that changes nothing, with periods that hold about equal numbers of censorings."""
        centre, scale = np.reshape([standardised(one, weight)[1:] for one in columns], (-1, 2)).T
        censored = np.bincount(follow_up.cells[:, 1], follow_up.own_jump > 0, len(clock.widths))
        middles = (np.cumsum(censored) - censored / 2) / censored.sum()
        periods = np.unique((middles * _N_PERIODS).astype(int), return_inverse=True)[1]
        shares = np.eye(periods.max() + 1)[periods] * clock.widths[:, None]
        coef = np.zeros((shares.shape[1], len(columns) + 2))
        return cls(centre, scale, shares / shares.sum(axis=0), coef)

    def fitted(
        self, rows: CalibrationRows, clock: Clock, *, balance: bool, n_jobs: int | None
    ) -> "Calibration":
        """By maximum likelihood, starting from this one.

        With `balance`, each stretch of follow-up counts as much as its weight 1 / G under this
        one. The fit then makes those who stay add up to the whole cohort in every column, and
        is best where an error of G would move A and B the most.
        """

        def block(part: slice) -> _Block:
            return _Block.of(self, rows.take(part), clock, balance)

        blocks = list(thread_map(block, row_blocks(len(rows.weight), _BLOCK), n_jobs))
        return replace(self, coef=_fit_coefficients(blocks, self.coef, n_jobs))

    def terms(self, columns: FloatArray, rates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """x as columns by rows, and z as periods by rows."""
        x = (columns - self.centre[:, None]) / self.scale[:, None]
        z = (self.shares.T.astype(rates.dtype) @ rates.T + _LEAST_RATE) / (1 + _LEAST_RATE)
        return np.clip(x, -_FARTHEST, _FARTHEST, out=x), np.log(z).astype(float)

    def factors(self, x: FloatArray, z: FloatArray) -> FloatArray:
        """Periods by rows."""
        return exp_in_place(self.coef[:, :1] + self.coef[:, 1:-1] @ x + self.coef[:, -1:] * z)

    def __call__(self, columns: FloatArray, rates: FloatArray) -> FloatArray:
        """The calibrated rates."""
        calibrated = self.factors(*self.terms(columns, rates)).T @ (self.shares.T > 0)
        calibrated *= rates
        return calibrated


class _Block(NamedTuple):
    """Some rows' part of the likelihood."""

    terms: FloatArray  # 1, x and room for z, by rows
    z: FloatArray
    survived: FloatArray  # (periods, rows): the forest's hazard that they outlasted, weighted
    censored: FloatArray  # (rows, 3): the period or -1, the forest's jump there, and the weight

    @classmethod
    def of(
        cls, calibration: Calibration, rows: CalibrationRows, clock: Clock, balance: bool
    ) -> "_Block":
        columns, rates, follow_up, weight = rows
        x, z = calibration.terms(columns, rates)
        survived, censored = np.zeros(z.shape), np.empty((len(weight), 3))
        factors = calibration.factors(x, z) if balance else np.zeros(z.shape)
        _weigh_follow_up(
            *(
                np.ascontiguousarray(rates),
                factors,
                calibration.shares.argmax(axis=1),
                clock.widths,
            ),
            *(*follow_up, weight, survived, censored),
        )
        return cls(np.vstack([np.ones(len(weight)), x, z[0]]), z, survived, censored)

    def derivatives(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each period's gradient and information."""
        gradient, information = np.zeros(coef.shape), np.zeros((*coef.shape, coef.shape[1]))
        _add_derivatives(*self, coef, gradient, information)
        return gradient, information


@Kernel
def _weigh_follow_up(
    rates: FloatArray,
    factors: FloatArray,
    periods: IntArray,
    widths: FloatArray,
    cells: IntArray,
    offsets: FloatArray,
    own_jump: FloatArray,
    weight: FloatArray,
    survived: FloatArray,
    censored: FloatArray,
) -> None:
    """Fill the last two. A cell counts as 1 / G in its middle, with G from rates times factors."""
    for row in range(len(weight)):
        first, last, gathered, counted = cells[row, 0], cells[row, 1], 0.0, 0.0
        for cell in range(first, last + 1):
            start, rate = offsets[row, 0] if cell == first else 0.0, rates[row, cell]
            hazard = rate * factors[periods[cell], row] * (widths[cell] - start)
            counted = weight[row] * min(vector_exp(gathered + hazard / 2), _MOST_EMPHASIS)
            stop = offsets[row, 1] if cell == last else widths[cell]
            survived[periods[cell], row] += counted * rate * (stop - start)
            gathered += hazard
        censored[row, 0] = periods[last] if own_jump[row] > 0 else -1
        censored[row, 1], censored[row, 2] = max(rates[row, last] * own_jump[row], 1e-100), counted


@Kernel
def _add_derivatives(
    terms: FloatArray,
    z: FloatArray,
    survived: FloatArray,
    censored: FloatArray,
    coef: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
) -> None:
    """With the factor m, a row adds -m L for the hazard L that it outlasted.

    If it is censored it also adds log(1 - exp(-m J)) for the jump J. That is Poisson's likelihood
    where times are continuous, and the exact one where many are censored at once.
    """
    room = np.empty((3, ROWS_IN_CACHE))
    for start in range(0, len(censored), ROWS_IN_CACHE):
        size = min(ROWS_IN_CACHE, len(censored) - start)
        factor, first, second = room[0, :size], room[1, :size], room[2, :size]
        for period in range(len(coef)):
            own_z, slot, hazard = z[period, start:], terms[-1, start:], survived[period, start:]
            for at in range(size):
                slot[at] = own_z[at]
            combine(terms, start, coef[period], factor)
            for at in range(size):
                factor[at] = vector_exp(min(factor[at], 30.0))
                first[at], second[at] = -factor[at] * hazard[at], factor[at] * hazard[at]
            for at in range(size):
                if censored[start + at, 0] == period:
                    jump = min(factor[at] * censored[start + at, 1], 500.0)
                    pull = 1 - jump / 2 + jump**2 / 12 if jump < 0.01 else jump / np.expm1(jump)
                    first[at] += censored[start + at, 2] * pull
                    second[at] += censored[start + at, 2] * pull * (pull + jump - 1)
            add_moments(terms, start, first, second, gradient[period], information[period])


def _prior(n_periods: int, n_terms: int) -> FloatArray:
    """The precision of coefficients that are a part shared by the periods, plus their own."""
    shared = np.array([0.0, *[1 / _SHARED_SLOPE] * (n_terms - 2), 1 / _SHARED_POWER])
    own = np.array([1 / _INTERCEPT, *[1 / _OWN_SLOPE] * (n_terms - 2), 1 / _OWN_POWER])
    # For each term, the inverse of  own I + shared 1 1'  by Sherman and Morrison's formula.
    together = np.diag(shared / (own * (own + n_periods * shared)))
    apart = np.kron(np.eye(n_periods), np.diag(1 / own))
    return apart - np.kron(np.ones((n_periods, n_periods)), together)


def _fit_coefficients(blocks: list[_Block], start: FloatArray, n_jobs: int | None) -> FloatArray:
    shape = start.shape
    prior, lowest = _prior(*shape), np.full(shape, -np.inf)
    # Out of bag, a row's rate leaves its own fate out, and so leans against it. Without this
    # bound, that would turn a forest that has found nothing upside down.
    lowest[:, -1] = -1.0

    def evaluate(params: FloatArray) -> Point:
        parts = thread_map(lambda block: block.derivatives(params.reshape(shape)), blocks, n_jobs)
        gradient, information = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return Point(params, gradient.ravel() - prior @ params, _on_diagonal(information) + prior)

    point = maximise(
        evaluate,
        start.ravel(),
        lambda step: _FARTHEST * float(np.abs(step).reshape(shape).sum(axis=1).max()),
        1e-2,  # a tenth of a standard error
        _MAX_ITER,
        lambda point: _bounded_step(point, lowest.ravel()),
    )
    if point is None:
        raise FitError(message(_NOT_CONVERGED))
    return point.params.reshape(shape)


def _bounded_step(point: Point, lowest: FloatArray) -> FloatArray:
    """Newton's step, with each parameter that would pass its bound held there."""
    held, step = np.zeros(len(lowest), dtype=bool), np.zeros(len(lowest))
    while True:
        step[held], free = (lowest - point.params)[held], ~held
        gradient = (point.gradient - point.information[:, held] @ step[held])[free]
        step[free] = newton_step(Point(step[free], gradient, point.information[np.ix_(free, free)]))
        passing = free & (point.params + step < lowest)
        if not passing.any():
            return step
        held |= passing


def _on_diagonal(blocks: FloatArray) -> FloatArray:
    size = blocks.shape[0] * blocks.shape[1]
    return np.einsum("pq,pab->paqb", np.eye(len(blocks)), blocks).reshape(size, size)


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
                result[rows] = self.clock.survival(rates, entry[rows], for_rows(ages, rows))

        list(thread_map(fill, row_blocks(len(entry), _BLOCK), n_jobs))
        return results


def fit_calibrated(
    columns: FloatArray, durations: Durations, plan: ForestPlan
) -> tuple[CalibratedForest, int, dict[int, float]]:
    """The forest, its leaf size, and the out-of-bag loss of each size tried."""
    # In order of time, the rows' numbers, and so the trees, do not depend on the caller's order.
    order = np.argsort(durations.time, kind="stable")
    given, columns = columns, np.empty(columns.shape)
    list(
        thread_map(
            lambda at: given[at].take(order, out=columns[at], mode="clip"),
            range(len(given)),
            plan.n_jobs,
        )
    )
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
    clock, follow_up = Clock.of(durations, since_entry)
    cuts, blocks = bin_cuts(columns), row_blocks(len(durations), _BLOCK)
    if not durations.observed.any():
        return CalibratedForest(clock, cuts, None), plan.min_leaf or len(durations), {}

    bins = np.vstack(list(thread_map(lambda at: binned(columns[:, at], cuts), blocks, plan.n_jobs)))
    grower = BinnedGrower(bins, columns, durations, clock, follow_up, plan)
    weight = effective_weight(durations)

    def out_of_bag(trees: BinnedForest, rows: IntArray) -> CalibrationRows:
        rates = np.empty((len(rows), trees.n_cells), np.float32)

        def fill(part: slice) -> None:
            rates[part] = trees.mean_rates(bins[rows[part]], grower.units[rows[part]], grower.share)

        list(thread_map(fill, row_blocks(len(rows), _BLOCK), plan.n_jobs))
        own = rows if len(rows) < len(weight) else slice(None)  # which copies nothing
        return CalibrationRows(columns[:, own], rates, follow_up.take(own), weight[own])

    judged = spread(len(durations), max(_FEWEST_JUDGED, grower.n_draws))
    loss = CensoringLoss(durations.time[judged], durations.observed[judged], weight[judged])
    pilots, latest = {}, Calibration.neutral(columns[:, judged], weight[judged], clock, follow_up)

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
