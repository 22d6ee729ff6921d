"""The regression that takes the bias out of a forest's rates.

A forest shrinks towards the average, above all where several columns each shift the hazard a
little. So in each of a few periods its hazard is multiplied by exp(a + b'x + c z), where x are
the standardised columns and z is the log of the forest's own rate in that period. With c = -1
the forest drops out, and what is left is a Cox model whose slopes may differ by period.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agelogit._regression import Point, line_search, newton_step, standardised
from agelogit._utils import (
    ROWS_IN_CACHE,
    FloatArray,
    IntArray,
    Kernel,
    add_moments,
    combine,
    exp_in_place,
    row_blocks,
    thread_map,
    vector_exp,
)
from agelogit.censoring._forest._clock import Clock, Stays
from agelogit.exceptions import FitError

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


class CalibrationRows(NamedTuple):
    """What a calibration learns from."""

    columns: FloatArray
    rates: FloatArray  # out of bag, rows by cells
    stays: Stays
    weight: FloatArray

    def take(self, rows: slice) -> "CalibrationRows":
        return CalibrationRows(
            self.columns[:, rows], self.rates[rows], self.stays.take(rows), self.weight[rows]
        )


@dataclass(frozen=True)
class Calibration:
    centre: FloatArray
    scale: FloatArray
    shares: FloatArray  # (cells, periods): each cell's share of its period on the clock
    coef: FloatArray  # (periods, 1 + columns + 1)

    @classmethod
    def neutral(
        cls, columns: FloatArray, weight: FloatArray, clock: Clock, stays: Stays
    ) -> "Calibration":
        """One that changes nothing, with periods that hold about equal numbers of censorings."""
        centre, scale = np.reshape([standardised(one, weight)[1:] for one in columns], (-1, 2)).T
        censored = np.bincount(stays.cells[:, 1], stays.own_jump > 0, len(clock.widths))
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
        return replace(self, coef=_maximise(blocks, self.coef, n_jobs))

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
        columns, rates, stays, weight = rows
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
            *(*stays, weight, survived, censored),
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
    shared = [0.0, *[1 / _SHARED_SLOPE] * (n_terms - 2), 1 / _SHARED_POWER]
    own = [1 / _INTERCEPT, *[1 / _OWN_SLOPE] * (n_terms - 2), 1 / _OWN_POWER]
    together = np.kron(np.ones((n_periods, n_periods)), np.diag(shared))
    return np.linalg.inv(together + np.kron(np.eye(n_periods), np.diag(own)))


def _maximise(blocks: list[_Block], start: FloatArray, n_jobs: int | None) -> FloatArray:
    shape = start.shape
    prior, lowest = _prior(*shape), np.full(shape, -np.inf)
    # Out of bag, a row's rate leaves its own fate out, and so leans against it. Without this
    # bound, that would turn a forest that has found nothing upside down.
    lowest[:, -1] = -1.0

    def evaluate(params: FloatArray) -> Point:
        parts = thread_map(lambda block: block.derivatives(params.reshape(shape)), blocks, n_jobs)
        gradient, information = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return Point(params, gradient.ravel() - prior @ params, _on_diagonal(information) + prior)

    point = evaluate(start.ravel())
    for _ in range(_MAX_ITER):
        step = _bounded_step(point, lowest.ravel())
        if point.gradient @ step < 1e-2:  # a tenth of a standard error, and the step is still taken
            return (point.params + step).reshape(shape)
        length = _FARTHEST * float(np.abs(step).reshape(shape).sum(axis=1).max())
        point = line_search(evaluate, point, step, length)
    raise FitError(
        "The calibration of the censoring forest did not converge. Look for extreme values in X "
        "or the sample weights, or pass censoring_model=CensoringForest(calibrate=False)."
    )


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
