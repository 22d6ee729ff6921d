"""Turn any library's data frame or series into pandas, which the checks are written for."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
from narwhals.dependencies import get_pyarrow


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
