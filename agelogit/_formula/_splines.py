"""R's natural cubic spline, and functions of knots that take them in any order."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from agelogit._utils import FloatArray, listed

_DEGREE = 3


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    _state: dict[str, Any],
) -> Any:
    """The basis of R's `splines::ns`, where the bounds are `Boundary.knots`.

    It has no constant, so it fits beside the intercept, and it is linear beyond the bounds.
    formulaic keeps `_state` from the fit.
    """
    from formulaic import FactorValues

    x = np.asarray(x, dtype=float)
    if not _state:
        low = float(x.min() if lower_bound is None else lower_bound)
        high = float(x.max() if upper_bound is None else upper_bound)
        inner = _inner_knots(x, df, knots, low, high)
        _state.update(lower_bound=low, upper_bound=high, knots=[low, *inner, high])
    columns = dict(enumerate(_natural_basis(x, _state["knots"]).T, start=1))
    return FactorValues(columns, kind="numerical", format="{name}[{field}]")


def _inner_knots(x: FloatArray, df: Any, knots: Any, low: float, high: float) -> list[float]:
    """Those given, or df - 1 quantiles of the values between the bounds."""
    if df is not None and knots is not None:
        raise ValueError("ns() takes df or knots, but not both.")
    if not np.isfinite(x).all():
        raise ValueError("ns() meets a value that is not finite, such as the logarithm of 0.")
    between = x[(low <= x) & (x <= high)]
    if not (-np.inf < low < high < np.inf and len(between)):
        raise ValueError(f"ns() needs values between two different bounds, not {low:g}, {high:g}.")
    if df is None:
        inner, remedy = _in_order(() if knots is None else knots), "Move them, or the bounds."
    elif isinstance(df, bool) or df != int(df) or df < 1:
        raise ValueError(f"ns() needs a whole number from 1 up as df, not {df!r}.")
    else:
        inner = np.quantile(between, np.arange(1, df) / df).tolist()
        remedy = "Many values are tied there: lower df, or give knots."
    if not all(low < knot < high for knot in inner):
        raise ValueError(
            f"The knots of ns(), {listed(inner)}, must lie strictly between its bounds, {low:g} "
            f"and {high:g}. {remedy}"
        )
    return inner


def _natural_basis(x: FloatArray, knots: list[float]) -> FloatArray:
    """Cubic B-splines but the first, projected on those with no curvature at the bounds."""
    bounds, padded = [knots[0], knots[-1]], np.pad(knots, _DEGREE, mode="edge")
    splines = BSpline(padded, np.eye(len(padded) - _DEGREE - 1)[:, 1:], _DEGREE)
    nearest = np.clip(x, knots[0], knots[-1])
    values = splines(nearest) + (x - nearest)[:, None] * splines(nearest, nu=1)
    # Adding 0 turns -0.0 into 0.0, on whose sign the reflections of the QR decomposition depend.
    rotation = np.linalg.qr(splines(bounds, nu=2).T + 0.0, mode="complete")[0]
    return values @ rotation[:, 2:]


def bs(x: Any, df: Any = None, knots: Any = None, *args: Any, _state: Any, **options: Any) -> Any:
    """formulaic's own gives a basis with jumps for knots that are out of order."""
    from formulaic.transforms import basis_spline

    knots = None if knots is None else _in_order(knots)
    return basis_spline(x, df, knots, *args, _state=_state, **options)


def interp(x: Any, xp: Any, fp: Any, *args: Any, **options: Any) -> Any:
    """NumPy's own gives meaningless values for points that are out of order."""
    order = np.argsort(np.asarray(xp), kind="stable")
    fp = np.asarray(fp)[order] if len(fp) == len(order) else fp  # NumPy refuses other lengths
    return np.interp(x, np.asarray(xp)[order], fp, *args, **options)


def _in_order(knots: Any) -> list[float]:
    return sorted(map(float, knots if np.iterable(knots) else [knots]))
