"""Make each subject's risk non-decreasing in age."""

import numpy as np
from scipy.optimize import isotonic_regression

from agelogit._utils import BoolArray, FloatArray


def non_decreasing(
    table: dict[str, FloatArray], ages: FloatArray, fitted: BoolArray
) -> dict[str, FloatArray]:
    """Isotonic fits of the risk and its limits, which keep their order. Errors stay as they are."""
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
