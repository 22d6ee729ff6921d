"""Steps of Newton's method on a logistic or Poisson log-likelihood."""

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
    """The full step. A singular Hessian is nudged, which changes the path but not the root."""
    information, nudge = point.information, 1e-15
    while True:
        _, step, failed = dposv(information, point.gradient)
        if not failed or nudge > 1:
            return step
        size = max(float(np.trace(point.information)), 1e-100)
        information = point.information + nudge * size * np.eye(len(step))
        nudge *= 100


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
