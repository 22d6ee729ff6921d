"""Learn the columns' levels in fit, and give new data the levels and types of that fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._data import refuse_rows
from agelogit._formula._factors import coded_column, columns_of, functions_of, lists_levels
from agelogit._formula._functions import as_levels
from agelogit._utils import listed

_MOST_NUMBERED_LEVELS = 5


def learn_levels(table: pd.DataFrame) -> dict[str, pd.CategoricalDtype]:
    """The levels in use, in each column that holds neither numbers nor dates."""
    levels = {}
    for name, column in table.items():
        if not types.is_numeric_dtype(column) and not types.is_datetime64_any_dtype(column):
            _refuse_stray_text(name, column)
            levels[name] = column.astype("category").cat.remove_unused_categories().dtype
    return levels


def as_in_fit(
    table: pd.DataFrame,
    spec: Any,
    levels: dict[str, pd.CategoricalDtype],
    kinds: dict[str, str | None],
) -> pd.DataFrame:
    """`kinds` has NumPy's letter for the type of each column of numbers, where that is known."""
    columns = dict(table.items())
    for name, kind in kinds.items():
        columns[name] = _as_kind(as_numbers(name, table[name]), kind)
    for name, dtype in levels.items():
        columns[name] = _as_factor(name, table[name], dtype, _listed_levels(spec, name, table))
    for factor, contrasts in spec.factor_contrasts.items():
        if (coded := coded_column(factor)) is not None:
            refuse_unseen(coded, columns[coded], contrasts.levels)
    for factor in spec.factors:
        if "hashed" in functions_of(factor):
            for name in columns_of(factor, table.columns):
                _refuse_other_kind(name, columns[name], kinds.get(name))
    return pd.DataFrame(columns)


def _as_kind(column: pd.Series, kind: str | None) -> pd.Series:
    """Only where no value changes: a flag may be set to its mean, and a count to 2.5."""
    if kind == "b" and column.isin([0, 1]).all():
        return column.astype(bool)
    if kind == "i" and types.is_bool_dtype(column):
        return column.astype(np.int64)
    return column.astype(float) if kind == "f" else column


def _listed_levels(spec: Any, name: str, table: pd.DataFrame) -> list[Any]:
    """The levels that `C(..., levels=...)` gives a column, whether or not the fit saw them."""
    return [
        level
        for factor, contrasts in spec.factor_contrasts.items()
        if name in columns_of(factor, table.columns) and lists_levels(factor)
        for level in contrasts.levels
    ]


def _as_factor(
    name: str, column: pd.Series, dtype: pd.CategoricalDtype, also: list[Any]
) -> pd.Series:
    seen = dtype.categories.tolist()
    known = list(dict.fromkeys(seen + also))
    refuse_unseen(name, column, known)
    if not set(column.unique()) <= set(seen):
        dtype = pd.CategoricalDtype(known)  # unordered, since the fit gave a new level no rank
    return as_levels(column, dtype.categories).astype(object).astype(dtype)


def _refuse_other_kind(name: str, column: pd.Series, kind: str | None) -> None:
    if kind is not None and column.dtype.kind != kind:
        raise ValueError(
            f"The column {name!r} holds {column.dtype}, which it did not in fit, and hashed() "
            "tells 1 from 1.0 and True. Give it the type that it had, or use C()."
        )


def as_numbers(name: str, column: pd.Series) -> pd.Series:
    if types.is_numeric_dtype(column):
        return column
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    refuse_rows(
        numbers.isna().to_numpy(),
        f"The column {name!r} held numbers in fit, but holds something else",
        "Convert it to numbers.",
    )
    return numbers


def _refuse_stray_text(name: str, column: pd.Series) -> None:
    """One "." for a missing value makes text of a whole column, and so a factor."""
    if column.dtype == object:
        is_text = pd.to_numeric(column, errors="coerce").isna().to_numpy()
        if column[~is_text].nunique() > _MOST_NUMBERED_LEVELS:
            refuse_rows(
                is_text,
                f"The column {name!r} holds numbers, except for {listed(column[is_text].unique())}",
                "Correct or drop those rows; if it is a factor, use astype('category').",
            )


def refuse_unseen(name: str, column: pd.Series, levels: Sequence[Any]) -> None:
    values, known = column.tolist(), set(levels)
    unseen = np.array([value not in known for value in values])
    refuse_rows(
        unseen,
        f"The column {name!r} has the level(s) "
        f"{listed(dict.fromkeys(column[unseen].tolist()))}, not seen in fit,",
        f"The model knows only {listed(pd.Index(levels).tolist())}. Correct the spelling, or "
        "merge rare levels before fitting.",
    )
