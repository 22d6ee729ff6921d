"""Newton's method, for the logistic equation and for the working models' Poisson likelihoods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from agelogit._utils import FloatArray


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
        is_last=lambda point, step: point.gradient @ step <= enough,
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
