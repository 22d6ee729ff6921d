"""Solve the estimating equation (formula 1 of docs/computation.md), and detect separation.

The equation is the gradient of the concave function  sum w (r eta - log(1 + exp eta)),  also where
r lies outside [0, 1] (formula 2). It is summed over one age or several, and the coefficients at
each age are `maps[age] @ params`. Newton's method here also fits the working models.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dsyevd
from scipy.special import logit

from agelogit._findings import failure
from agelogit._regression._design import Design
from agelogit._utils import (
    ROWS_IN_CACHE,
    BoolArray,
    FloatArray,
    IntArray,
    Kernel,
    add_moments,
    combine,
    thread_map,
    vector_exp,
)
from agelogit.exceptions import FitError

# Numerical limits, set by the precision of floats and not by any data.
_EXTREME = 15.0  # log-odds past which a subject adds no information: a risk of 3e-7
_MOVING = 1e-2  # a change in log-odds that a converging fit no longer makes
_LONG = 10.0  # a change in log-odds that overshoots unless a coefficient diverges
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix
_FLAT = 1e-12  # a gain per unit of weight
_DAMPING = 1e-13
_NEGLIGIBLE = 1e-6  # an entry of a unit direction
# These change only the speed.
_WARM_STEPS = 8
_ROWS_PER_TERM = 30  # of cases, and of controls, in a first look for separation


class Point(NamedTuple):
    params: FloatArray
    gradient: FloatArray
    information: FloatArray  # minus the Hessian


def newton_step(point: Point) -> FloatArray:
    """The full step. A singular Hessian is nudged, which changes the path but not its end."""
    information, nudge = point.information, 1e-15
    while True:
        _, step, failed = dposv(information, point.gradient)
        if not failed or nudge > 1:
            return step
        size = max(float(np.trace(point.information)), 1e-100)
        information = point.information + nudge * size * np.eye(len(step))
        nudge *= 100


def newton(
    evaluate: Callable[[FloatArray], Point],
    point: Point,
    *,
    direction: Callable[[Point], FloatArray],
    is_last: Callable[[Point, FloatArray], bool],
    restrained: Callable[[Point, FloatArray], tuple[FloatArray, float]],
    max_iter: int,
) -> tuple[Point, FloatArray | None, int]:
    """The last point, the step still open there (None without convergence), and the iterations.

    `restrained` gives the step to try, and a bound on how far it moves any linear predictor.
    """
    for n_iter in range(1, max_iter + 1):
        step = direction(point)
        if is_last(point, step):
            return point, step, n_iter
        point = line_search(evaluate, point, *restrained(point, step))
    return point, None, max_iter


def maximise(
    evaluate: Callable[[FloatArray], Point],
    start: FloatArray,
    length: Callable[[FloatArray], float],
    enough: float,
    max_iter: int,
    direction: Callable[[Point], FloatArray] = newton_step,
) -> Point | None:
    """The maximum of a strictly concave likelihood, or None if it is not reached.

    It stops once the Newton decrement is at most `enough`, and still takes that step; the
    derivatives are those before it. `length` bounds how far a step moves any linear predictor.
    """
    point, step, _ = newton(
        evaluate,
        evaluate(start),
        direction=direction,
        is_last=lambda point, step: bool(point.gradient @ step <= enough),
        restrained=lambda point, step: (step, length(step)),
        max_iter=max_iter,
    )
    return None if step is None else point._replace(params=point.params + step)


def line_search(
    evaluate: Callable[[FloatArray], Point], point: Point, step: FloatArray, length: float
) -> Point:
    """The first of a Newton step and its halves that is sure to gain.

    `length` bounds how far the step moves any linear predictor. Up to 1 the curvature grows at
    most e-fold, which is too little to undo the gain. On a longer step the concave
    function rises for at least 1 / (1 + length) of the way, so it gains unless it ends falling
    steeply. Either way the function itself, with its logarithms, is not needed.
    """
    while True:
        trial = evaluate(point.params + step)
        if not 1 < length < np.inf or trial.gradient @ step >= -point.gradient @ step / (
            2 + 2 * length
        ):
            return trial
        step, length = step / 2, length / 2


class Summand(NamedTuple):
    """One age's part of the sum. All ages' designs have the same terms on the same scale."""

    design: Design
    response: FloatArray
    weight: FloatArray  # it includes the sample weight


class Objective:
    """The concave function, as its gradient and information at any parameters."""

    def __init__(
        self,
        summands: Sequence[Summand],
        maps: FloatArray,
        penalty: float,
        n_jobs: int | None = None,
    ) -> None:
        self.summands, self.maps, self.penalty, self.n_jobs = summands, maps, penalty, n_jobs
        self.masses = [weight.sum() for _, _, weight in summands]
        self.totals = [
            design.matrix @ (response * weight) for design, response, weight in summands
        ]  # sum w r x, which does not change with the parameters
        self.ridge = np.zeros((maps.shape[2], maps.shape[2]))
        if penalty:
            for mass, to_age in zip(self.masses, maps, strict=True):
                self.ridge += penalty * mass * to_age[1:].T @ to_age[1:]

    def __call__(self, params: FloatArray) -> Point:
        """The gradient  sum w x (r - p),  and  H = sum w p (1 - p) x x',  with the penalty's."""
        gradient, information = -self.ridge @ params, self.ridge.copy()

        def at_age(age: int) -> tuple[FloatArray, FloatArray]:
            (design, _, weight), score = self.summands[age], self.totals[age].copy()
            curvature = np.zeros((len(score), len(score)))
            _add_logistic(design.matrix, weight, self.maps[age] @ params, score, curvature)
            return score, curvature

        parts = thread_map(at_age, range(len(self.maps)), self.n_jobs)
        for (score, curvature), to_age in zip(parts, self.maps, strict=True):
            gradient += score @ to_age
            information += to_age.T @ curvature @ to_age
        return Point(params, gradient, information)

    def log_odds(self, params: FloatArray) -> Iterator[FloatArray]:
        """For each age, eta: 0 where the weight is 0."""
        for (design, _, weight), coef in zip(self.summands, self.maps @ params, strict=True):
            yield (coef @ design.matrix) * (weight > 0)

    def largest(self, params: FloatArray, matters_above: float) -> float:
        """The largest absolute log-odds, or a cheap bound on it if that is small enough."""
        pairs = zip(np.abs(self.maps @ params), self.summands, strict=True)
        bound = max(size @ summand.design.reach for size, summand in pairs)
        if bound <= matters_above:
            return bound
        return max(max(values.max(), -values.min()) for values in self.log_odds(params))

    def is_unbounded_along(self, direction: FloatArray) -> bool:
        """Formula 3: whether the function keeps rising far out, so that no solution exists."""
        rise = sum(
            total @ coef for total, coef in zip(self.totals, self.maps @ direction, strict=True)
        )
        size = 0.0
        for values, summand in zip(self.log_odds(direction), self.summands, strict=True):
            rise -= summand.weight @ np.maximum(values, 0.0)
            size += float(summand.weight @ np.abs(values))
        return bool(rise > 1e-9 * size)

    def runaway(self, params: FloatArray, step: FloatArray) -> FloatArray:
        """The separated directions: only subjects whose log-odds diverge inform them."""
        settled, everyone = np.zeros((2, len(params), len(params)))
        states = zip(
            self.summands, self.log_odds(params), self.log_odds(step), self.maps, strict=True
        )
        for (design, _, weight), now, change, to_age in states:
            stays = (weight > 0) & (np.abs(now) < _EXTREME) & (np.abs(change) < _MOVING)
            settled += to_age.T @ design.gram(stays * 1.0) @ to_age
            everyone += to_age.T @ design.gram((weight > 0) * 1.0) @ to_age
        return _null_space(settled, everyone.diagonal())


@Kernel
def _add_logistic(
    x: FloatArray, weight: FloatArray, coef: FloatArray, score: FloatArray, curvature: FloatArray
) -> None:
    """Take  sum w p x  from the score, and add  sum w p (1 - p) x x'  to the curvature."""
    room = np.empty((2, ROWS_IN_CACHE))
    for start in range(0, len(weight), ROWS_IN_CACHE):
        own = weight[start : start + ROWS_IN_CACHE]
        first, second = room[0, : len(own)], room[1, : len(own)]
        combine(x, start, coef, first)
        for at in range(len(own)):
            risk = 1 / (1 + vector_exp(-first[at]))
            first[at], second[at] = -own[at] * risk, own[at] * risk * (1 - risk)
        add_moments(x, start, first, second, score, curvature)


def _null_space(gram: FloatArray, diagonal: FloatArray) -> FloatArray:
    """Unit directions in which a Gram matrix vanishes, judged on the scale of `diagonal`."""
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors, _ = dsyevd(gram / root / root[:, None])
    if values[0] >= _SINGULAR:
        return vectors[:, :0]
    directions = vectors[:, values < _SINGULAR] / root[:, None]
    return directions / np.linalg.norm(directions, axis=0)


class Shrinkage(NamedTuple):
    """What a prior adds to a solution. The matrices are (ages * terms, ages * terms)."""

    bias: FloatArray  # its expected square, which joins the covariance
    expected: FloatArray  # the covariance that the fitted risks imply, were nobody censored
    effective_df: FloatArray  # by term


@dataclass(frozen=True)
class Solution:
    """On the design's standardised scale, with the ages of the sum first."""

    coef: FloatArray  # (ages, terms)
    bread: FloatArray  # H^-1, (ages * terms, ages * terms)
    runaway: FloatArray  # (ages, terms, r): directions in which the fit is separated
    mean: float  # of the response
    n_iter: int
    converged: bool
    shrinkage: Shrinkage | None = None

    @property
    def is_ordinary(self) -> bool:
        return self.converged and not self.runaway.shape[2]


def solve(
    summands: Sequence[Summand],
    maps: FloatArray,
    *,
    penalty: float = 0.0,
    max_iter: int = 100,
    tol: float = 1e-8,
    near: Solution | None = None,
    prior: FloatArray | float = 0.0,
    n_jobs: int | None = None,
) -> Solution:
    """Formula 1, at one age or summed over several. One age can start from a solution `near` it.

    That saves steps and changes nothing else: a fit that is not ordinary from there is made again
    from the intercept alone, since a separated coefficient depends on the path. `prior` is the
    precision of a normal prior on the parameters.
    """
    objective = Objective(summands, maps, penalty, n_jobs)
    objective.ridge += prior
    if near is not None and near.is_ordinary:
        with suppress(FitError):
            solution = _solve_from(objective, near, min(max_iter, _WARM_STEPS), tol)
            if solution.is_ordinary:
                return solution
    return _solve_from(objective, None, max_iter, tol)


def _solve_from(objective: Objective, near: Solution | None, max_iter: int, tol: float) -> Solution:
    maps, (point, mean) = objective.maps, _start(objective, near)
    variance = mean * (1 - mean)
    point, runaway, n_iter, converged = _iterate(objective, point, variance, max_iter, tol)
    inverse = _inverse_beside(point.information, runaway)
    params = point.params + inverse @ point.gradient if converged else point.params
    stacked = maps.reshape(-1, len(params))
    return Solution(
        maps @ params, stacked @ inverse @ stacked.T, maps @ runaway, mean, n_iter, converged
    )


def _start(objective: Objective, near: Solution | None) -> tuple[Point, float]:
    """The fit with only an intercept, or `near` with its intercept moved; and the mean response."""
    mean = sum(total[0] for total in objective.totals) / sum(objective.masses)
    if not 0 < mean < 1:
        raise _no_solution(objective, np.zeros(objective.maps.shape[2]))
    # The intercept's parameters are those that move no slope, and their basis sums to 1.
    params = logit(mean) * ~objective.maps[:, 1:].any(axis=(0, 1))
    if near is not None:
        params += near.coef[0]
        params[0] -= logit(near.mean)
    point = objective(params)
    _check_rank(objective, point.information)
    return point, mean


def _iterate(
    objective: Objective, point: Point, variance: float, max_iter: int, tol: float
) -> tuple[Point, FloatArray, int, bool]:
    """The last point, its separated directions, the number of steps, and whether it converged."""
    mass = sum(objective.masses)
    # Where risks round to 0 or 1 there is no curvature left, and the gradient's rounding error
    # would make huge steps. A trace of damping stops that, and does not move the solution.
    damping = _DAMPING / variance * point.information
    runaway: FloatArray = np.empty((len(point.params), 0))

    def is_last(point: Point, step: FloatArray) -> bool:
        nonlocal runaway
        gain = point.gradient @ step / mass
        small = gain <= tol**2 * variance and np.abs(point.gradient).max() <= tol * mass
        converged = bool(small and objective.largest(step, _MOVING) <= _MOVING)
        if not objective.penalty and (converged or gain <= _FLAT):
            moving = not converged and objective.largest(step, _MOVING) > _MOVING
            if moving or objective.largest(point.params, _EXTREME) > _EXTREME:
                runaway = objective.runaway(point.params, step)
        return converged or runaway.shape[1] > 0

    point, step, n_iter = newton(
        objective,
        point,
        direction=lambda at: newton_step(at._replace(information=at.information + damping)),
        is_last=is_last,
        restrained=partial(_restrained, objective),
        max_iter=max_iter,
    )
    return point, runaway, n_iter, step is not None


def _restrained(objective: Objective, point: Point, step: FloatArray) -> tuple[FloatArray, float]:
    """The step and its length in log-odds. A long one is cut, or disproves any solution."""
    length = objective.largest(step, _LONG)
    if length <= _LONG:
        return step, length
    for direction in () if objective.penalty else (step, point.params):
        if objective.is_unbounded_along(direction):
            raise _no_solution(objective, direction)
    allowed = min(length, _LONG + objective.largest(point.params, 0.0))
    return step * (allowed / length), allowed


def _inverse_beside(information: FloatArray, runaway: FloatArray) -> FloatArray:
    """H^-1, within the directions that are not separated."""
    if not runaway.shape[1]:
        return _inverse(information)
    kept = np.linalg.svd(runaway)[0][:, runaway.shape[1] :]
    return kept @ _inverse(kept.T @ information @ kept) @ kept.T


def _inverse(information: FloatArray) -> FloatArray:
    try:
        return np.linalg.inv(information)
    except np.linalg.LinAlgError:
        raise failure("singular_information") from None


def _check_rank(objective: Objective, information: FloatArray) -> None:
    design = objective.summands[0].design
    null = _null_space(information, information.diagonal())
    if not null.shape[1]:
        return
    gram = design.gram(np.ones(design.matrix.shape[1]))
    in_cohort = _null_space(gram, gram.diagonal())
    if in_cohort.shape[1]:
        raise failure("collinear_terms", terms=_involved(design, in_cohort[None]))
    fewest = min(np.count_nonzero(summand.weight) for summand in objective.summands)
    count = {"at_age" if len(objective.summands) == 1 else "fewest": fewest}
    terms, total = _involved(design, objective.maps @ null), design.matrix.shape[1]
    raise failure("collinear_at_age", (), terms=terms, total=total, **count)


def _involved(design: Design, directions: FloatArray) -> list[str]:
    """The columns that move along the directions, which are (ages, terms, r)."""
    moves = np.abs(directions).max(axis=(0, 2)) > _NEGLIGIBLE
    return [term for term, flag in zip(design.terms[1:], moves[1:], strict=True) if flag]


def _no_solution(objective: Objective, direction: FloatArray) -> FitError:
    terms = leading_terms(objective.summands[0].design, objective.maps @ direction)
    return failure("no_solution", terms=terms or None)


def leading_terms(design: Design, direction: FloatArray) -> list[str]:
    """The terms that a direction moves the most. It is (terms,), or (ages, terms)."""
    size = np.abs(np.atleast_2d(direction)).max(axis=0)[1:]
    return [design.terms[1 + at] for at in np.flatnonzero(size > 0.25 * size.max(initial=0.0))]


def raw_runaway(design: Design, runaway: FloatArray) -> FloatArray:
    """Separated directions on the caller's scale, with exact zeros for the terms not involved."""
    directions = design.to_raw @ runaway
    return directions * (np.abs(directions) > _NEGLIGIBLE * design.to_raw.diagonal()[:, None])


def separated_rows(
    design: Design, is_case: BoolArray, weight: FloatArray
) -> tuple[IntArray, IntArray]:
    """The rows whose risk an ordinary logistic regression separates: to 0, and to 1.

    Separation in all rows implies separation in any subset. So a finite fit on a subsample rules
    it out, and spares the fit on all.
    """
    nobody, most = np.empty(0, dtype=int), _ROWS_PER_TERM * len(design.terms)
    sides = [np.flatnonzero(side & (weight > 0)) for side in (is_case, ~is_case)]
    if not design.has_free_slopes or not all(map(len, sides)):
        return nobody, nobody
    few = np.concatenate([rows[:: -(-len(rows) // most)] for rows in sides])
    solution = _plain_fit(design.take(few), is_case[few], np.ones(len(few)))
    if solution is None or not solution.is_ordinary:
        solution = _plain_fit(design, is_case, weight)
    if solution is None or not solution.runaway.size:
        return nobody, nobody
    moved = (np.abs(solution.runaway[0].T @ design.matrix) > _NEGLIGIBLE).any(axis=0)
    log_odds = solution.coef[0] @ design.matrix
    return np.flatnonzero(moved & (log_odds < 0)), np.flatnonzero(moved & (log_odds > 0))


def _plain_fit(design: Design, is_case: BoolArray, weight: FloatArray) -> Solution | None:
    try:
        return solve([Summand(design, is_case * 1.0, weight)], np.eye(len(design.terms))[None])
    except FitError:  # the fit that matters reports its own failure
        return None
