"""Read values just before given ages off predicted curves, a chunk of rows at a time."""

from collections.abc import Callable, Sequence
from math import isqrt
from typing import Any, TypeAlias

import numpy as np

from agelogit._data import Features
from agelogit._utils import FloatArray

#: Takes some rows and their ages, (1, m) or (rows, m), and returns (rows, m).
Reader: TypeAlias = Callable[[Features, FloatArray], FloatArray]

_CELLS_PER_CHUNK = 2**21  # 16 MB for each array of rows by times
_CELLS_PER_CALL = 2**17  # about as costly as the fixed part of a call to lifelines


def read_in_chunks(
    read: Reader, features: Features, queries: Sequence[FloatArray], n_times: int
) -> list[FloatArray]:
    """Predict each row once for all queries, from a model whose curves hold `n_times` values."""
    results: list[FloatArray] = [np.empty((len(features), ages.shape[1])) for ages in queries]
    widths = [ages.shape[1] for ages in queries]
    if sum(widths) == 0:
        return results
    size = max(1, _CELLS_PER_CHUNK // max(n_times, sum(widths)))
    for start in range(0, len(features), size):
        rows = slice(start, start + size)
        parts = [ages if len(ages) == 1 else ages[rows] for ages in queries]
        height = max(len(part) for part in parts)
        ages = np.hstack([np.broadcast_to(part, (height, part.shape[1])) for part in parts])
        values = np.split(read(features.take(rows), ages), np.cumsum(widths)[:-1], axis=1)
        for result, part in zip(results, values, strict=True):
            result[rows] = part
    return results


def read_at_times(
    predict: Callable[[Features, FloatArray], FloatArray],
    features: Features,
    queries: Sequence[FloatArray],
) -> list[FloatArray]:
    """For a model that gives its curves, rows by times, at whatever times it is asked for."""

    def read(rows: Features, ages: FloatArray) -> FloatArray:
        times, position = np.unique(just_before(ages), return_inverse=True)
        values = as_curves(predict(rows, times), len(rows), len(times))
        return np.take_along_axis(values, position.reshape(ages.shape), axis=1)

    # Every row of a chunk is predicted at every other's own ages, so such chunks stay small.
    n_own = sum(ages.shape[1] for ages in queries if len(ages) > 1)
    n_times = _CELLS_PER_CHUNK // (1 + isqrt(_CELLS_PER_CALL // n_own)) if n_own else 1
    return read_in_chunks(read, features, queries, n_times)


def just_before(ages: FloatArray) -> FloatArray:
    return np.nextafter(ages, -np.inf)


def as_curves(values: Any, n_rows: int, n_times: int) -> FloatArray:
    curves = np.asarray(values, dtype=float)
    if curves.shape != (n_rows, n_times):
        raise ValueError(
            f"Its survival curves have shape {curves.shape}, but there are {n_rows} row(s) and "
            f"{n_times} time(s)"
        )
    return curves


def read_steps(times: Any, values: Any, n_rows: int, ages: FloatArray) -> FloatArray:
    """Left limits of step functions that start at 1 and keep their last value."""
    times = np.asarray(times, dtype=float)
    if not np.all(np.diff(times) >= 0):
        raise ValueError("The times of its survival curves are not in increasing order")
    n_before = np.searchsorted(times, ages)
    curves = as_curves(values, n_rows, len(times))
    return np.where(n_before > 0, np.take_along_axis(curves, n_before - 1, axis=1), 1.0)


def read_one_curve(
    times: Any, curve: Any, n_rows: int, queries: Sequence[FloatArray]
) -> list[FloatArray]:
    """Left limits of one step function that all rows share."""
    values = np.append(1.0, curve)
    return [values[np.searchsorted(times, ages)] * np.ones((n_rows, 1)) for ages in queries]
