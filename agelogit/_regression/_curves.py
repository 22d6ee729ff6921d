"""Curves over age: the natural spline basis, LOESS, and isotonic regression."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import isotonic_regression

from agelogit._utils import BoolArray, FloatArray

_N_COEFFICIENTS = 3  # of a local quadratic
_MIN_AGES = 4  # the farthest neighbour has weight 0


def natural_spline(sample: FloatArray, df: int, ages: FloatArray) -> FloatArray:
    """Natural cubic splines at `ages`, (ages, df), with knots at quantiles of `sample`.

    Each is 1 at its own knot and 0 at the others, and linear beyond the outer knots.
    """
    if df == 1:
        return np.ones((len(ages), 1))
    knots = np.quantile(sample, np.linspace(0, 1, df))
    spline = CubicSpline(knots, np.eye(df), bc_type="natural")
    inside = np.clip(ages, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (ages - inside)[:, None]


def log_interpolation(known: FloatArray, origin: float, ages: FloatArray) -> FloatArray:
    """Weights, (ages, known), of lines in the log of the time since the origin.

    Log-odds start like that log. Unlike a spline, lines keep a rising curve rising.
    """
    if known.min() > origin:
        known, ages = np.log(known - origin), np.log(ages - origin)
    order = np.argsort(known)
    return np.column_stack([np.interp(ages, known[order], order == at) for at in range(len(known))])


def loess_operator(ages: FloatArray, targets: FloatArray, span: float) -> FloatArray:
    """The matrix that turns values at `ages` into their LOESS smooth at `targets`.

    It fits local quadratics with tricube weights, as R's ``loess(surface = "direct")`` does.
    """
    ages, targets = np.asarray(ages, dtype=float), np.asarray(targets, dtype=float)
    offsets = ages - targets[:, None]
    distances = np.abs(offsets)
    nearest = np.sort(distances, axis=1)
    n_neighbours = min(int(np.floor(len(ages) * span + 1e-5)), len(ages))
    radius = nearest[:, max(n_neighbours, 1) - 1] * np.sqrt(max(span, 1.0))
    if len(ages) < _MIN_AGES or not _covers(nearest, radius):
        raise ValueError(_too_small(nearest, span))
    scaled = offsets / radius[:, None]
    root_weight = np.maximum(1 - np.abs(scaled) ** 3, 0.0) ** 1.5
    local = scaled[:, :, None] ** np.arange(_N_COEFFICIENTS) * root_weight[:, :, None]
    return np.linalg.pinv(local)[:, 0] * root_weight


def _covers(nearest: FloatArray, radius: FloatArray) -> bool:
    """Whether three ages lie inside every neighbourhood."""
    return bool((nearest[:, _N_COEFFICIENTS - 1] < radius * (1 - 1e-6)).all())


def _too_small(nearest: FloatArray, span: float) -> str:
    n_ages = nearest.shape[1]
    if n_ages < _MIN_AGES:
        return (
            f"No span can smooth {n_ages} age(s): LOESS needs at least {_MIN_AGES}. Fit more ages."
        )
    counts = (
        count for count in range(_MIN_AGES, n_ages + 1) if _covers(nearest, nearest[:, count - 1])
    )
    needed = np.ceil(100 * next(counts, 1.1 * n_ages) / n_ages - 1e-9) / 100
    return (
        f"span={span:g} is too small for {n_ages} ages: a local quadratic needs three of them "
        f"inside each neighbourhood. Use span={needed:g} or more, or fit more ages."
    )


def non_decreasing(
    table: dict[str, FloatArray], ages: FloatArray, fitted: BoolArray
) -> dict[str, FloatArray]:
    """Isotonic fits of each subject's risk and its limits. Standard errors stay as they are."""
    order = np.flatnonzero(fitted)[np.argsort(ages[fitted])]
    mended = dict(table)
    for name in {"risk", "lower", "upper"} & set(table):
        missing = np.isnan(table[name])
        curves = np.where(missing, table["risk"], table[name])
        curves[:, order] = _isotonic_rows(curves[:, order])
        mended[name] = np.where(missing, np.nan, curves)
    return mended


def _isotonic_rows(curves: FloatArray) -> FloatArray:
    """Row by row, so that a subject's risk does not depend on who else is predicted."""
    for row in np.flatnonzero((np.diff(curves, axis=1) < 0).any(axis=1)):
        start = np.argmax(curves[row] > 0)  # a curve can be NaN before entry, and 0 at it
        curves[row, start:] = isotonic_regression(curves[row, start:]).x
    return curves
