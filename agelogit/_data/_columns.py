"""Turn any library's frames and columns into pandas, and check their types and rows."""

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow
from pandas.api import types

from agelogit._utils import BoolArray, FloatArray, message, row_blocks

#: The copy's number in stacked imputations, as mice, SPSS, SAS, Stata's mi and its ice name it.
_IMPUTATION_COLUMNS = {".imp", "imputation_", "_imputation_", "_mi_m", "_mj"}
_POWERS_OF_TEN = np.array([float(10**power) for power in range(55)])  # enough for any float32
_BLOCK = 16_384  # stays in the processor's cache


def in_pandas(name: str, values: Any) -> Any:
    """A frame or series as pandas, perhaps sharing memory. Anything else comes back as it is."""
    if isinstance(values, nw.DataFrame | nw.Series):
        values = values.to_native()
    if isinstance(values, pd.DataFrame | pd.Series):
        return values
    wrapped = nw.from_native(_whole(values), allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(
            f"{name} is a lazy frame ({type(values).__name__}), whose rows have no fixed order to "
            "match them by. Load it first, with .collect() in polars or .compute() in Dask, and "
            "take every argument from the result."
        )
    if isinstance(wrapped, nw.DataFrame):
        columns = {label: _series(wrapped.get_column(label)) for label in wrapped.columns}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(wrapped)), copy=False)
    return _series(wrapped) if isinstance(wrapped, nw.Series) else values


def _whole(values: Any) -> Any:
    """narwhals knows Arrow's tables and columns, but not the chunks that they are made of."""
    arrow = get_pyarrow()
    if arrow is not None and isinstance(values, arrow.RecordBatch):
        return arrow.Table.from_batches([values])
    if arrow is not None and isinstance(values, arrow.Array):
        return arrow.chunked_array([values])
    return values


def _series(column: nw.Series[Any]) -> pd.Series:
    """Not by `to_pandas`, for which polars needs pyarrow."""
    dtype = column.dtype
    naive = isinstance(dtype, nw.Datetime) and dtype.time_zone is None
    if dtype.is_numeric() or naive or (dtype == nw.Boolean and not column.null_count()):
        return pd.Series(column.to_numpy())
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), categories=list(dtype.categories)))
    # A list keeps time zones and missing values.
    return pd.Series(column.to_list(), dtype="category" if dtype == nw.Categorical else None)


def in_decimal(values: Any) -> Any:
    """A frame, series or array, with each float32 as the double that it prints as.

    Plain conversion makes 1.10000002 of 1.1, which is then above 1.1 and unequal to a code. The
    shortest decimal compares with any number that a user types as the float32 does in pandas.
    """
    if isinstance(values, pd.DataFrame):
        table = values.copy(deep=False)
        for at, (_, column) in enumerate(values.items()):
            if (wide := in_decimal(column)) is not column:
                table.isetitem(at, wide.array)
        return table
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories.to_series()
        return (
            values
            if (wide := in_decimal(levels)) is levels
            else values.cat.rename_categories(wide.tolist())
        )
    kind = getattr(values.dtype, "numpy_dtype", getattr(values.dtype, "subtype", values.dtype))
    if kind not in (np.float32, np.float16):
        return values
    if isinstance(values, pd.Series):
        return pd.Series(
            in_decimal(values.to_numpy(kind, na_value=np.nan)), values.index, name=values.name
        )
    flat = values.ravel()
    blocks = [_shortest_decimal(flat[rows]) for rows in row_blocks(len(flat), _BLOCK)]
    return np.concatenate([np.empty(0), *blocks]).reshape(values.shape)


def _shortest_decimal(narrow: np.ndarray) -> FloatArray:
    """As float(str(value)), which is many times slower."""
    result, limits = narrow.astype(float), np.finfo(narrow.dtype)
    is_whole = (result == np.rint(result)) & (np.abs(result) <= 2 ** (limits.nmant + 1))
    rows = np.flatnonzero(np.isfinite(result) & ~is_whole)
    places = limits.precision - 1 - np.floor(np.log10(np.abs(result[rows]))).astype(int)
    for more in range(4):  # a float32 needs up to 6, 7, 8 or 9 digits
        up, down = (_POWERS_OF_TEN[np.maximum(sign * (places + more), 0)] for sign in (1, -1))
        rounded = np.rint(result[rows] * up / down) / up * down
        with np.errstate(over="ignore"):
            is_same = rounded.astype(narrow.dtype) == narrow[rows]
        result[rows[is_same]] = rounded[is_same]
        rows, places = rows[~is_same], places[~is_same]
    return result


def refuse_durations(name: str, values: Any) -> None:
    """A difference of dates has no unit, and would be taken for a factor."""
    if types.infer_dtype(values) in ("timedelta", "timedelta64"):
        text = (
            "{name!r} holds differences of dates, which have no single unit. Make it a number of "
            "days or years first<<, as with column.dt.days / 365.25| in a column of the file>>."
        )
        raise ValueError(message(text, name=name))


def imputation_columns(names: Iterable[Any]) -> list[Any]:
    """Those that other programs use to number imputed copies."""
    return [name for name in names if str(name).strip().casefold() in _IMPUTATION_COLUMNS]


def refuse_stacked_imputations(table: Any) -> None:
    """Of any library's data frame. One copy that still has its number is fine."""
    frame = table if isinstance(table, pd.DataFrame) else nw.from_native(table, pass_through=True)
    if not isinstance(frame, pd.DataFrame | nw.DataFrame):
        return
    for name in imputation_columns(frame.columns):
        if (count := pd.Series(np.ravel(frame[name].to_numpy())).nunique()) > 1:
            text = (
                "The column {column!r} numbers {count} stacked copies of an imputed cohort. As one "
                "cohort they would count each subject {count} times, and the confidence intervals "
                "would be far too narrow. <<Fit each imputed copy alone, and combine the fits "
                "with agelogit.pool|Give --imputation {column}, which pools the copies>>. If the "
                "column means something else, rename it.<< To score the copies, pass a list of "
                "them as X.|>>"
            )
            raise ValueError(message(text, column=name, count=count))


def as_column(name: str, values: Any) -> pd.Series:
    """One value per subject. The result may share memory with `values`."""
    values = in_pandas(name, values)
    if isinstance(values, pd.Series):
        column = values
    else:
        shape = np.shape(values) if hasattr(values, "shape") else np.array(values, object).shape
        if len(shape) != 1:
            raise ValueError(
                f"{name} must hold one value per subject, but is a {type(values).__name__} of "
                f"shape {shape}. Pass one column, such as df[{name!r}]."
            )
        column = pd.Series(values)
    return column.astype(object) if column.dtype == "category" else column


def aligned_columns(arguments: dict[str, Any]) -> dict[str, pd.Series]:
    """The arguments as columns, provided that they describe the same rows."""
    columns = {name: as_column(name, values) for name, values in arguments.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"The lengths differ: {lengths}. Pass one value per subject.")
    indexed = [name for name, values in arguments.items() if isinstance(values, pd.Series)]
    for name in indexed[1:]:
        if not columns[name].index.equals(columns[indexed[0]].index):
            raise ValueError(
                f"{indexed[0]} and {name} have different indexes, so their rows may not be the "
                "same subjects. Take both from one data frame, or pass .to_numpy() to match "
                "them by position."
            )
    return columns


def check_length(name: str, length: int, expected: int) -> None:
    if length != expected:
        raise ValueError(
            f"The lengths differ: {name} has {length} rows but y has {expected}. "
            "Pass one row per subject, in the same order."
        )


def check_same_index(**arguments: Any) -> None:
    """Rows are matched by position, so pandas objects in different orders are a mistake."""
    indexes = [
        (name, value.index)
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            raise ValueError(
                f"{first_name} and {name} have the same index labels in different orders, but rows "
                f"are matched by position. Align them first, as in {name}.loc[{first_name}.index]."
            )


def refuse_rows(bad: BoolArray, fault: str, remedy: str, argument: str | None = None) -> None:
    """Raise if any row is bad, with their count and the position of the first.

    `fault` and `remedy` are text or messages. The name of any `argument` comes before the fault.
    """
    if bad.any():
        text = "[[{argument:arg} ]]{fault} in {count} row(s), first in row {row:row}. {remedy}"
        where = {"argument": argument, "count": int(bad.sum()), "row": int(bad.argmax())}
        error = ValueError(message(text, fault=fault, remedy=remedy, **where))
        vars(error)["rows"] = bad  # for a caller that can go on without them
        raise error
