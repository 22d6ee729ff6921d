"""Read ages that are given as numbers."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from agelogit._data._columns import as_column, refuse_rows
from agelogit._utils import FloatArray, single_noise, widened


def ages_from_numbers(columns: dict[str, Any]) -> dict[str, FloatArray]:
    """New arrays of floats, with NaN for what is missing."""
    numbers = {name: _numbers(name, values) for name, values in columns.items()}
    ages = {name: widened(values) for name, values in numbers.items()}
    time = ages["time"]
    for name in ages.keys() - {"time"}:
        if np.float32 in (numbers[name].dtype.type, numbers["time"].dtype.type):
            # Only here is it still known that these two agree as far as their digits go.
            with np.errstate(invalid="ignore"):
                same = np.abs(ages[name] - time) < 2 * single_noise(np.minimum(ages[name], time))
            ages[name][same] = time[same]
    return ages


def _numbers(name: str, values: Any) -> NDArray[Any]:
    if type(values) is np.ndarray and values.dtype.kind in "fiu":  # spares the cost of pandas
        return values
    column = as_column(name, values)
    kind = types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64", "period"):
        raise ValueError(
            f"{name} holds dates, but ages are needed. Pass birth_date= to make_outcome, which "
            "turns the dates into ages in years."
        )
    if kind in ("timedelta", "timedelta64"):
        raise ValueError(
            f"{name} holds time differences, which have no single unit. Convert them to numbers "
            f"in the unit of t0, as in {name} / np.timedelta64(1, 'D') / 365.25 for years."
        )
    if kind in ("boolean", "complex"):
        raise ValueError(
            f"{name} holds {kind} values, not ages. Are the arguments swapped? The order is "
            "make_outcome(time, event)."
        )
    if types.is_numeric_dtype(column):
        single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
        return column.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)
    ages = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    unread = np.isnan(ages) & column.notna().to_numpy()
    if unread.any():
        refuse_rows(
            unread,
            f"{name} is not a number (such as {column.iloc[unread.argmax()]!r})",
            "If these are dates, pass birth_date= to make_outcome. If they are event labels, the "
            "arguments are swapped: the order is make_outcome(time, event).",
        )
    return ages
