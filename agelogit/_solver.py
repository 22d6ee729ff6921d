"""The root of the estimating equation, at one age or summed over ages.

The equation is the gradient of the concave function  sum w (r eta - log(1 + exp eta)),
also where r lies outside [0, 1]. Coefficients at each age are `maps[age] @ params`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsyevd

from agelogit._design import Design
from agelogit._messages import listed
from agelogit._newton import Point, line_search, newton_step
from agelogit._parallel import row_blocks
from agelogit._typing import FloatArray, IntArray
from agelogit.exceptions import FitError

_BLOCK = 16_384
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix
_FLAT = 1e-12  # a gain per unit of weight
_DAMPING = 1e-13
_EXTREME = 15.0  # log-odds past which a subject tells nothing more
_MOVING = 1e-2  # a change in log-odds that a converging fit no longer makes
_LONG = 10.0  # a change in log-odds that overshoots unless the fit is running off
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Solution:
    """On the design's standardised scale, with the ages of the sum first."""

    coef: FloatArray  # (ages, terms)
    bread: FloatArray  # H^-1, (ages * terms, ages * terms)
    runaway: FloatArray  # (ages, terms, r): directions in which the fit is separated
    n_iter: int
    converged: bool


class _Objective:
    def __init__(
        self,
        design: Design,
        equations: Sequence[tuple[FloatArray, FloatArray]],
        maps: FloatArray,
        penalty: float,
    ) -> None:
        self.design, self.equations, self.maps = design, equations, maps
        self.blocks = row_blocks(design.matrix.shape[1], _BLOCK)
        self.masses = [weight.sum() for _, weight in equations]
        self.totals = [design.matrix @ (response * weight) for response, weight in equations]
        self.ridge = np.zeros((maps.shape[2], maps.shape[2]))
        if penalty:
            for mass, to_age in zip(self.masses, maps, strict=True):
                self.ridge += penalty * mass * to_age[1:].T @ to_age[1:]

    def __call__(self, params: FloatArray) -> Point:
        gradient, information = -self.ridge @ params, self.ridge.copy()
        for (_, weight), total, to_age in zip(self.equations, self.totals, self.maps, strict=True):
            against, score = -(to_age @ params), total.copy()
            curvature = np.zeros((len(score), len(score)))
            for rows in self.blocks:
                x = self.design.matrix[:, rows]
                risk = against @ x
                np.exp(risk, out=risk)
                risk += 1.0
                np.reciprocal(risk, out=risk)
                expected = weight[rows] * risk
                score -= x @ expected
                expected *= np.subtract(1.0, risk, out=risk)
                curvature += self.design.gram(expected, rows)
            gradient += score @ to_age
            information += to_age.T @ curvature @ to_age
        return Point(params, gradient, information)

    def log_odds(self, params: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """For each age, the log-odds (0 where the weight is 0) and the weights."""
        for (_, weight), coef in zip(self.equations, self.maps @ params, strict=True):
            yield (coef @ self.design.matrix) * (weight > 0), weight

    def largest(self, params: FloatArray, matters_above: float) -> float:
        """The largest absolute log-odds, or a cheap bound on it if that is small enough."""
        bound = (np.abs(self.maps @ params) @ self.design.reach).max()
        if bound <= matters_above:
            return bound
        return max(max(values.max(), -values.min()) for values, _ in self.log_odds(params))

    def is_unbounded_along(self, direction: FloatArray) -> bool:
        """Whether the function keeps rising far out in this direction, which proves no root."""
        rise = sum(
            total @ coef for total, coef in zip(self.totals, self.maps @ direction, strict=True)
        )
        size = 0.0
        for values, weight in self.log_odds(direction):
            rise -= weight @ np.maximum(values, 0.0)
            size += float(weight @ np.abs(values))
        return bool(rise > 1e-9 * size)

    def runaway(self, params: FloatArray, step: FloatArray) -> FloatArray:
        """The directions on which only subjects whose log-odds run off have any bearing."""
        settled, everyone = np.zeros((2, len(params), len(params)))
        states = zip(self.log_odds(params), self.log_odds(step), self.maps, strict=True)
        for (now, weight), (change, _), to_age in states:
            stays = (weight > 0) & (np.abs(now) < _EXTREME) & (np.abs(change) < _MOVING)
            settled += to_age.T @ self.design.gram(stays * 1.0) @ to_age
            everyone += to_age.T @ self.design.gram((weight > 0) * 1.0) @ to_age
        return _null_space(settled, everyone.diagonal())


@np.errstate(over="ignore")  # exp overflows only where the risk is 0
def solve(
    design: Design,
    equations: Sequence[tuple[FloatArray, FloatArray]],
    maps: FloatArray,
    *,
    penalty: float = 0.0,
    max_iter: int = 100,
    tol: float = 1e-8,
) -> Solution:
    """Solve for pairs of response and weight, where the weight includes the sample weight."""
    objective = _Objective(design, equations, maps, penalty)
    mass = sum(objective.masses)
    mean = sum(total[0] for total in objective.totals) / mass
    if not 0 < mean < 1:
        raise _no_root(design, maps, np.zeros(maps.shape[2]))
    # The intercept's parameters are those that move no slope, and their basis sums to 1.
    start = np.log(mean / (1 - mean)) * ~maps[:, 1:].any(axis=(0, 1))
    point = objective(start)
    _check_rank(design, maps, point.information)
    spread = mean * (1 - mean)
    # Where risks round to 0 or 1 there is no curvature left, and the gradient's rounding error
    # would make huge steps. A trace of damping stops that, and does not move the root.
    damping = _DAMPING / spread * point.information
    runaway: FloatArray = np.empty((len(start), 0))
    converged = False
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        step = newton_step(point._replace(information=point.information + damping))
        gain = point.gradient @ step / mass
        small = gain <= tol**2 * spread and np.abs(point.gradient).max() <= tol * mass
        converged = bool(small and objective.largest(step, _MOVING) <= _MOVING)
        if not penalty and (converged or gain <= _FLAT):
            moving = not converged and objective.largest(step, _MOVING) > _MOVING
            if moving or objective.largest(point.params, _EXTREME) > _EXTREME:
                runaway = objective.runaway(point.params, step)
                converged = converged or runaway.shape[1] > 0
        if converged:
            break
        point = line_search(objective, point, *_restrained(objective, point, step, penalty))

    if runaway.shape[1]:
        kept = np.linalg.svd(runaway)[0][:, runaway.shape[1] :]
        inverse = kept @ _inverse(kept.T @ point.information @ kept) @ kept.T
    else:
        inverse = _inverse(point.information)
    params = point.params + inverse @ point.gradient if converged else point.params
    stacked = maps.reshape(-1, len(params))
    return Solution(maps @ params, stacked @ inverse @ stacked.T, maps @ runaway, n_iter, converged)


def _restrained(
    objective: _Objective, point: Point, step: FloatArray, penalty: float
) -> tuple[FloatArray, float]:
    """The step and its length in log-odds. A long one shows that there is no root, or is cut."""
    length = objective.largest(step, _LONG)
    if length <= _LONG:
        return step, length
    for direction in () if penalty else (step, point.params):
        if objective.is_unbounded_along(direction):
            raise _no_root(objective.design, objective.maps, direction)
    allowed = min(length, _LONG + objective.largest(point.params, 0.0))
    return step * (allowed / length), allowed


def _inverse(information: FloatArray) -> FloatArray:
    try:
        return np.linalg.inv(information)
    except np.linalg.LinAlgError:
        raise FitError(
            "The fit broke down: every fitted risk is 0 or 1 in some part of the cohort. Try "
            "fewer covariates, another age or a penalty."
        ) from None


def _null_space(gram: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Unit directions in which a Gram matrix vanishes, judged on the scale of `diagonal`."""
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors, _ = dsyevd(gram / root / root[:, None])
    if values[0] >= _SINGULAR:
        return vectors[:, :0]
    directions = vectors[:, values < _SINGULAR] / root[:, None]
    return directions / np.linalg.norm(directions, axis=0)


def _check_rank(design: Design, maps: FloatArray, information: FloatArray) -> None:
    null = _null_space(information, information.diagonal())
    if null.shape[1]:
        involved = np.abs(maps @ null).max(axis=(0, 2)) > _NEGLIGIBLE
        names = [term for term, flag in zip(design.terms[1:], involved[1:], strict=True) if flag]
        raise FitError(
            f"The columns {listed(names)} are constant or linearly dependent among the subjects "
            "in the fit. Drop one of each dependent set (for a factor, its reference level; "
            "for cr() in a formula, add constraints='center'), "
            "choose others with `covariates`, or set a `penalty`."
        )


def _no_root(design: Design, maps: FloatArray, direction: FloatArray) -> FitError:
    size = np.abs(maps @ direction).max(axis=0)[1:]
    names = [design.terms[1 + at] for at in np.flatnonzero(size > 0.25 * size.max(initial=0.0))]
    where = f"in a part of the cohort set apart by {listed(names)}" if names else "overall"
    return FitError(
        f"The estimating equation has no root: the weighted share of cases is not between 0 and 1 "
        f"{where}, as when weighted cases outnumber the subjects. The weights are too large "
        "there. Try approach A, an earlier age, a better censoring model, fewer covariates, "
        "max_weight or a penalty."
    )


def raw_runaway(design: Design, runaway: FloatArray) -> FloatArray:
    """Separated directions on the caller's scale, with exact zeros for the terms not involved."""
    directions = design.to_raw @ runaway
    return directions * (np.abs(directions) > _NEGLIGIBLE * design.to_raw.diagonal()[:, None])


def separated_rows(
    design: Design, response: FloatArray, weight: FloatArray
) -> tuple[IntArray, IntArray]:
    """The rows whose risk runs off to 0, and to 1, in an ordinary logistic regression."""
    nobody = np.empty(0, dtype=int)
    if not weight.any():
        return nobody, nobody
    try:
        solution = solve(design, [(response, weight)], np.eye(len(design.terms))[None])
    except FitError:  # the fit that matters reports its own failure
        return nobody, nobody
    moved = (np.abs(solution.runaway[0].T @ design.matrix) > _NEGLIGIBLE).any(axis=0)
    log_odds = solution.coef[0] @ design.matrix
    return np.flatnonzero(moved & (log_odds < 0)), np.flatnonzero(moved & (log_odds > 0))
