"""The spline basis in age."""

import numpy as np
from scipy.interpolate import CubicSpline

from agelogit._utils import FloatArray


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
