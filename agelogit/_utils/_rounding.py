"""Remove rounding noise from ages, so that all other code can compare them exactly.

An age moves only if it is within noise of a round number or of another age. Rounding them all
would break the ties among their differences, such as equal follow-up in days or months.
"""

from typing import Any

import numpy as np

from agelogit._utils._typing import BoolArray, FloatArray

_TOLERANCE = 1.5e-8  # that of R's survfit
_STEPS = 30_000  # round numbers are multiples of 1 / this: four decimals, and twelfths
_LAST_BITS = 2**18 - 1
_BLOCK = 16_384  # stays in the processor's cache


def noise(ages: FloatArray) -> FloatArray:
    """How far from each age another still equals it. It scales with very small or large ages."""
    return np.maximum(_TOLERANCE * np.clip(ages, 1e-4, 1.0), 1e-12 * ages)


def single_noise(ages: FloatArray) -> FloatArray:
    """The same for float32: its last digit, or that of a difference of two ages in years."""
    return np.maximum(np.finfo(np.float32).eps * ages, np.minimum(1e-4 * ages, 1.6e-5))


def differs(column: FloatArray, ages: FloatArray) -> BoolArray:
    """Where a column of X, which may have been float32, does not hold these ages."""
    return ~(np.abs(column - ages) <= 2 * single_noise(ages) + 1e-9)


def denoised(ages: FloatArray) -> FloatArray:
    """0.3 for 0.1 + 0.2. No age's result depends on the others."""
    result = ages.copy()
    with np.errstate(invalid="ignore", over="ignore"):  # the caller refuses infinite ages
        for start in range(0, len(ages), _BLOCK):
            block = result[start : start + _BLOCK]
            nearest = np.rint(block * _STEPS) / _STEPS + 0.0  # adding 0 turns -0 into 0
            np.copyto(block, nearest, where=np.abs(nearest - block) <= noise(block))
    return result


def widened(values: Any) -> FloatArray:
    """A new array of doubles. A float32 such as 15.6999998 becomes the 15.7 that it stands for."""
    result = np.array(values, dtype=float)
    if values.dtype.type is not np.float32:
        return result
    with np.errstate(invalid="ignore"):
        for start in range(0, len(result), _BLOCK):
            block = result[start : start + _BLOCK]
            given, tolerance = block.copy(), single_noise(block)
            for steps in (10_000, 1000, 100, 12, 10, 1):  # the roundest number wins
                nearest = np.rint(given * steps) / steps
                np.copyto(block, nearest, where=np.abs(nearest - given) <= tolerance)
    return result


def tied(columns: list[FloatArray]) -> list[FloatArray]:
    """New columns, in which ages within noise of each other are one number, as in R's `aeqSurv`."""
    columns = [denoised(column) for column in columns]
    ordered = np.concatenate(columns)
    ordered.sort()
    steps = np.diff(ordered)
    close = np.flatnonzero((steps > 0) & (steps <= noise(ordered[-1:])))
    close = close[steps[close] <= noise(ordered[close])]
    if not len(close):
        return columns
    lower, upper = ordered[close], ordered[close + 1]
    starts_run = np.append(True, lower[1:] != upper[:-1])
    smallest = lower[starts_run][np.cumsum(starts_run) - 1]
    # Few ages move, and a table of their last bits finds them far sooner than a search.
    may_move = np.zeros(_LAST_BITS + 1, dtype=bool)
    may_move[upper.view(np.int64) & _LAST_BITS] = True
    for column in columns:
        rows = np.flatnonzero(may_move[column.view(np.int64) & _LAST_BITS])
        at = np.searchsorted(upper, column[rows]).clip(max=len(upper) - 1)
        column[rows] = np.where(upper[at] == column[rows], smallest[at], column[rows])
    return columns


def matched(ages: FloatArray, known: FloatArray) -> FloatArray:
    """Each age, or the nearest of the `known` ages if that is within noise of it."""
    known = np.sort(known)
    after = np.searchsorted(known, ages).clip(max=len(known) - 1)
    below, above = known[(after - 1).clip(min=0)], known[after]
    nearest = np.where(ages - below < above - ages, below, above)
    return np.where(np.abs(nearest - ages) <= noise(ages), nearest, ages)
