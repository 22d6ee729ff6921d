"""The weight h: a smooth of the variance-minimising weight h~ (formula 7 of the manual).

h may depend on the logistic model's columns and on nothing else, or it would change the
population that the model describes. So log h~ is regressed on those columns and their squares.
"""

import numpy as np

from agelogit._utils import FloatArray

_LEAST_LOG = -20.0


def precision_moments(x: FloatArray, weight: FloatArray, log_raw: FloatArray) -> FloatArray:
    """Some rows' part of that regression's normal equations, with the right side last.

    `x` is terms by rows, intercept first, and `log_raw` is log h~.
    """
    both = np.vstack([x, x[1:] ** 2, log_raw])
    return (both[:-1] * weight) @ both.T


def precision_coef(moments: FloatArray) -> FloatArray:
    """The shortest solution: the square of a two-valued column repeats the column."""
    gram, right = moments[:, :-1], moments[:, -1]
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return np.linalg.lstsq(gram / scale / scale[:, None], right / scale, rcond=1e-10)[0] / scale


def precision_weight(coef: FloatArray, x: FloatArray) -> FloatArray:
    """h. Like h~ it lies in (0, 1]: a quadratic must not run off at an outlier."""
    log_h = coef[: len(x)] @ x + np.einsum("t,tn,tn->n", coef[len(x) :], x[1:], x[1:])
    return np.exp(np.clip(log_h, _LEAST_LOG, 0.0))
