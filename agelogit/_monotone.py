"""Make each subject's risk non-decreasing in age."""

import numpy as np
from sklearn.isotonic import isotonic_regression

from agelogit._parallel import row_blocks
from agelogit._typing import BoolArray, FloatArray

_BLOCK = 256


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
    falling = np.flatnonzero((np.diff(curves, axis=1) < 0).any(axis=1))
    for block in row_blocks(len(falling), _BLOCK):
        rows = falling[block]
        # Lifting each row above the one before lets a single fit serve them all.
        lift = 2.0 * np.arange(len(rows))[:, None]
        joined = isotonic_regression((curves[rows] + lift).ravel())
        curves[rows] = joined.reshape(len(rows), -1) - lift
    return curves
