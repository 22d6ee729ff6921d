"""The root of the estimating equation, by Newton's method on the `Objective`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from agelogit._regression._design import Design
from agelogit._regression._fragility import leading_terms
from agelogit._regression._newton import Point, line_search, newton_step
from agelogit._regression._objective import EXTREME, MOVING, Objective, Summand, null_space
from agelogit._utils import FloatArray, listed
from agelogit.exceptions import FitError

_FLAT = 1e-12  # a gain per unit of weight
_DAMPING = 1e-13
_WARM_STEPS = 8
_LONG = 10.0  # a change in log-odds that overshoots unless the fit is running off
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Solution:
    """On the design's standardised scale, with the ages of the sum first."""

    coef: FloatArray  # (ages, terms)
    bread: FloatArray  # H^-1, (ages * terms, ages * terms)
    runaway: FloatArray  # (ages, terms, r): directions in which the fit is separated
    mean: float  # of the response
    n_iter: int
    converged: bool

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
) -> Solution:
    """Formula 1, at one age or summed over several. It starts from a solution `near` one age's.

    That saves steps and changes nothing else: a fit that is not ordinary from there is made again
    from the intercept alone, since a separated coefficient depends on the path.
    """
    objective = Objective(summands, maps, penalty)
    if near is not None and near.is_ordinary:
        with suppress(FitError):
            solution = _solve_from(objective, near, min(max_iter, _WARM_STEPS), tol)
            if solution.is_ordinary:
                return solution
    return _solve_from(objective, None, max_iter, tol)


def _solve_from(objective: Objective, near: Solution | None, max_iter: int, tol: float) -> Solution:
    maps, (point, mean) = objective.maps, _start(objective, near)
    point, runaway, n_iter, converged = _climb(objective, point, mean * (1 - mean), max_iter, tol)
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
        raise _no_root(objective, np.zeros(objective.maps.shape[2]))
    # The intercept's parameters are those that move no slope, and their basis sums to 1.
    params = logit(mean) * ~objective.maps[:, 1:].any(axis=(0, 1))
    if near is not None:
        params += near.coef[0]
        params[0] -= logit(near.mean)
    point = objective(params)
    _check_rank(objective, point.information)
    return point, mean


def _climb(
    objective: Objective, point: Point, spread: float, max_iter: int, tol: float
) -> tuple[Point, FloatArray, int, bool]:
    """The last point, its separated directions, the number of steps, and whether it converged."""
    mass = sum(objective.masses)
    # Where risks round to 0 or 1 there is no curvature left, and the gradient's rounding error
    # would make huge steps. A trace of damping stops that, and does not move the root.
    damping = _DAMPING / spread * point.information
    runaway: FloatArray = np.empty((len(point.params), 0))
    for n_iter in range(1, max_iter + 1):
        step = newton_step(point._replace(information=point.information + damping))
        gain = point.gradient @ step / mass
        small = gain <= tol**2 * spread and np.abs(point.gradient).max() <= tol * mass
        converged = bool(small and objective.largest(step, MOVING) <= MOVING)
        if not objective.penalty and (converged or gain <= _FLAT):
            moving = not converged and objective.largest(step, MOVING) > MOVING
            if moving or objective.largest(point.params, EXTREME) > EXTREME:
                runaway = objective.runaway(point.params, step)
        if converged or runaway.shape[1]:
            return point, runaway, n_iter, True
        point = line_search(objective, point, *_restrained(objective, point, step))
    return point, runaway, max_iter, False


def _restrained(objective: Objective, point: Point, step: FloatArray) -> tuple[FloatArray, float]:
    """The step and its length in log-odds. A long one shows that there is no root, or is cut."""
    length = objective.largest(step, _LONG)
    if length <= _LONG:
        return step, length
    for direction in () if objective.penalty else (step, point.params):
        if objective.is_unbounded_along(direction):
            raise _no_root(objective, direction)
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
        raise FitError(
            "The fit broke down: every fitted risk is 0 or 1 in some part of the cohort. Try "
            "fewer covariates, another age or a penalty."
        ) from None


def _check_rank(objective: Objective, information: FloatArray) -> None:
    design = objective.summands[0].design
    null = null_space(information, information.diagonal())
    if not null.shape[1]:
        return
    gram = design.gram(np.ones(design.matrix.shape[1]))
    in_cohort = null_space(gram, gram.diagonal())
    if in_cohort.shape[1]:
        raise FitError(
            f"The columns {_involved(design, in_cohort[None])} are constant or linearly dependent "
            "among the subjects in the fit. Drop one of each dependent set (for a factor, its "
            "reference level; for a spline, the column that it is made of; and a cr() in a formula "
            "needs constraints='center'), choose others with `covariates`, or set a `penalty`."
        )
    fewest = min(np.count_nonzero(summand.weight) for summand in objective.summands)
    where = "that age (" if len(objective.summands) == 1 else "some of the ages (as few as "
    raise FitError(
        f"The columns {_involved(design, objective.maps @ null)} are constant or linearly "
        f"dependent among the subjects who take part at {where}{fewest:,} of "
        f"{design.matrix.shape[1]:,}), though independent in the whole cohort. Those who enter "
        "later or have no weight there do not count. Choose an age at which more take part, use "
        "fewer terms (a spline with a lower df, or merged levels), or set a `penalty`."
    )


def _involved(design: Design, directions: FloatArray) -> str:
    """The columns that move along the directions, which are (ages, terms, r)."""
    moves = np.abs(directions).max(axis=(0, 2)) > _NEGLIGIBLE
    return listed(term for term, flag in zip(design.terms[1:], moves[1:], strict=True) if flag)


def _no_root(objective: Objective, direction: FloatArray) -> FitError:
    names = leading_terms(objective.summands[0].design, objective.maps @ direction)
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
