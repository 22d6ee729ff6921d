"""Steps of Newton's method on a concave function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from agelogit._typing import FloatArray

_HALVINGS = 60


class Point(NamedTuple):
    params: FloatArray
    value: float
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


def line_search(evaluate: Callable[[FloatArray], Point], point: Point, step: FloatArray) -> Point:
    """The first of the step and its halves that gains enough, or the same point if none does."""
    slope, noise = point.gradient @ step, 1e-13 * abs(point.value)
    for _ in range(_HALVINGS):
        trial = evaluate(point.params + step)
        if trial.value >= point.value + 1e-4 * slope - noise:
            return trial
        step, slope = step / 2, slope / 2
    return point
