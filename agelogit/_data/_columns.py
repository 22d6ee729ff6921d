"""Turn the arguments that describe an outcome into columns of one length."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._data._frames import in_pandas
from agelogit._utils import BoolArray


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


def refuse_rows(bad: BoolArray, fault: str, remedy: str) -> None:
    """Raise if any row is bad, with their count and the position of the first."""
    if bad.any():
        raise ValueError(f"{fault} in {bad.sum()} row(s), first in row {bad.argmax()}. {remedy}")
