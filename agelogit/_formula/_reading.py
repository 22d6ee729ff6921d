"""Read a formula's columns from any data frame, into the plain types that formulaic knows."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals.exceptions import DuplicateError
from pandas.api import types

from agelogit._utils import listed


def column_names(X: Any) -> list[Any]:
    return list(X.columns if isinstance(X, pd.DataFrame) else _frame(X).columns)


def read_columns(X: Any, needed: list[str]) -> pd.DataFrame:
    """The columns in use, complete, with the rows numbered from 0."""
    available = column_names(X)
    absent = [name for name in needed if name not in available]
    if absent:
        raise ValueError(
            f"The formula uses {listed(absent)}, but X has only the columns {listed(available)}. "
            "Correct the name or add the column: a formula cannot see your Python variables."
        )
    repeated = [name for name in needed if available.count(name) > 1]
    if repeated:
        raise ValueError(f"X has several columns named {listed(repeated)}. Rename or drop them.")
    frame = _frame(X)
    if len(frame) == 0:
        raise ValueError("X has no rows (0 samples). Pass one row per subject.")
    columns = {name: _as_pandas(frame.get_column(name)) for name in needed}
    missing = [
        f"{name!r} ({column.isna().sum()}, first in row {column.isna().argmax()})"
        for name, column in columns.items()
        if column.hasnans
    ]
    if missing:
        raise ValueError(
            f"X has missing values in {', '.join(missing)}. Drop those rows from X and y, impute "
            "them before the formula, or give a factor a level such as 'unknown'."
        )
    return pd.DataFrame({name: _plain(column) for name, column in columns.items()})


def _frame(X: Any) -> nw.DataFrame[Any]:
    if isinstance(X, pd.DataFrame) and not X.columns.is_unique:
        X = X.loc[:, ~X.columns.duplicated()]  # narwhals refuses even those that are not in use
    try:
        frame = nw.from_native(X, pass_through=True)
    except DuplicateError as error:
        raise ValueError(f"X has columns of one name. Rename or drop them. {error}") from error
    if isinstance(frame, nw.LazyFrame):
        raise ValueError("X is a lazy table. Compute it first, as with X.collect().")
    if not isinstance(frame, nw.DataFrame):
        raise ValueError(
            f"Formula needs a data frame with named columns, but X is a {type(X).__name__}. For "
            "one subject pass df.iloc[[0]]. In a "
            'pipeline, put it first or use set_output(transform="pandas") on the steps before it.'
        )
    return frame


def _as_pandas(column: nw.Series[Any]) -> pd.Series:
    """Without `to_pandas`, for which polars needs pyarrow. The categories keep their order."""
    native, dtype = column.to_native(), column.dtype
    if isinstance(native, pd.Series):
        if not (isinstance(native.dtype, pd.ArrowDtype) and dtype == nw.Categorical):
            return native.reset_index(drop=True)
        column = nw.from_native(column.to_frame().to_arrow()).get_column(column.name)
    # A polars Categorical has no order of its own: it is sorted, like text.
    if dtype == nw.Enum or (dtype == nw.Categorical and not column.implementation.is_polars()):
        order = (
            dtype.categories
            if isinstance(dtype, nw.Enum)
            else column.cat.get_categories().to_list()
        )
        levels = pd.Index(list(order)).dropna()
        return pd.Series(
            pd.Categorical(column.to_list(), levels, ordered=nw.is_ordered_categorical(column))
        )
    return pd.Series(column.to_numpy() if dtype.is_numeric() else column.to_list())


def _plain(column: pd.Series) -> pd.Series:
    kind = types.infer_dtype(column)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    if kind == "integer":
        return column.astype(np.int64)  # a product of small integer types would overflow
    if kind == "boolean":
        return column.astype(bool)
    if kind == "date":
        return pd.to_datetime(column)
    return column.astype(object) if kind == "string" else column
