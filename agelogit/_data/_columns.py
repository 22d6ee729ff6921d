"""Turn any library's frames and columns into pandas, and check that their rows match."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import get_pyarrow

from agelogit._utils import BoolArray, message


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
        raise ValueError(message(text, fault=fault, remedy=remedy, **where))
