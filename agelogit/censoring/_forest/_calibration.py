"""The regression that takes the bias out of a forest's rates.

A forest shrinks towards the average, above all where several columns each shift the hazard a
little. So in each of a few periods its hazard is multiplied by exp(a + b'x + c z), where x are
the standardised columns and z is the log of the forest's own rate in that period. With c = -1
the forest drops out, and what is left is a Cox model whose slopes may differ by period.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from agelogit._regression import Point, line_search, newton_step, standardised
from agelogit._utils import FloatArray, IntArray, row_blocks, thread_map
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
        z = np.log((self.shares.T @ rates.T + _LEAST_RATE) / (1 + _LEAST_RATE))
        return np.clip(x, -_FARTHEST, _FARTHEST, out=x), z

    def __call__(self, columns: FloatArray, rates: FloatArray) -> FloatArray:
        """The calibrated rates."""
        x, z = self.terms(columns, rates)
        factors = np.exp(self.coef[:, :1] + self.coef[:, 1:-1] @ x + self.coef[:, -1:] * z)
        return rates * (factors.T @ (self.shares.T > 0))


@dataclass(frozen=True)
class _Block:
    """Some rows' part of the likelihood."""

    x: FloatArray
    z: FloatArray
    survived: FloatArray  # (periods, rows): the forest's hazard that they outlasted, weighted
    censored: Sequence[tuple[IntArray, FloatArray, FloatArray]]  # by period: rows, hazard, weight

    @classmethod
    def of(
        cls, calibration: Calibration, rows: CalibrationRows, clock: Clock, balance: bool
    ) -> "_Block":
        columns, rates, stays, weight = rows
        starts, in_period = np.cumsum(clock.widths) - clock.widths, calibration.shares > 0
        start, end = (starts[stays.cells] + stays.offsets).T[:, :, None]
        since_entry = np.maximum(starts + clock.widths - np.maximum(start, starts), 0.0)
        exposure = np.clip(end - np.maximum(start, starts), 0.0, since_entry)
        weights = np.broadcast_to(weight[:, None], rates.shape)
        if balance:
            hazards = calibration(columns, rates) * since_entry
            midway = np.minimum(np.cumsum(hazards, axis=1) - hazards / 2, np.log(_MOST_EMPHASIS))
            weights = weights * np.exp(midway)
        survived = in_period.T @ (exposure * rates * weights).T
        last, censored = stays.cells[:, 1], []
        for cells in in_period.T:
            who = np.flatnonzero(cells[last] & (stays.own_jump > 0))
            hazard = np.maximum(rates[who, last[who]] * stays.own_jump[who], 1e-100)
            censored.append((who, hazard, weights[who, last[who]]))
        return cls(*calibration.terms(columns, rates), survived, censored)

    def derivatives(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each period's gradient and information.

        With the factor m, a row adds -m L for the hazard L that it outlasted, and if it is
        censored, log(1 - exp(-m J)) for the jump J. That is Poisson's likelihood where times are
        continuous, and the exact one where many are censored at once.
        """
        terms = np.vstack([np.ones(self.z.shape[1]), self.x, self.z[0]])
        gradient, information = np.empty(coef.shape), np.empty((*coef.shape, coef.shape[1]))
        for period, (rows, hazard, weight) in enumerate(self.censored):
            terms[-1] = self.z[period]
            factor = np.exp(np.minimum(coef[period] @ terms, 30.0))
            curvature = factor * self.survived[period]
            residual, jump = -curvature, np.minimum(factor[rows] * hazard, 500.0)
            pull = jump / np.expm1(jump)
            residual[rows] += weight * pull
            curvature[rows] += weight * pull * np.maximum(pull + jump - 1, 0.0)
            gradient[period], information[period] = terms @ residual, (terms * curvature) @ terms.T
        return gradient, information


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
        return Point(params, gradient.ravel() - prior @ params, block_diag(*information) + prior)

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
