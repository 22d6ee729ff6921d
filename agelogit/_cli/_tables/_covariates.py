"""Read a formula's column in `fit`, by what it holds."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli import _limits
from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import MARKS, as_flag, as_number, folded
from agelogit._cli._tables._dates import is_date
from agelogit._cli._tables._doubts import note_encoding, note_missing_codes
from agelogit._cli._tables._numbers import (
    no_number,
    not_numbers,
    numbers_if_all,
    refuse_labelled,
    whole_if_all,
)
from agelogit._cli._tables._table import Column, Table


def read_covariate(table: Table, name: str, *, is_factor: bool) -> Any:
    """Numbers, flags or a factor. `is_factor` says that the formula treats it as one."""
    column = table.columns[name]
    if column.value_labels:
        if not is_factor and not all(cell in column.value_labels for cell in column.cells):
            refuse_labelled(column)
        table.notes.append(f"The column {name!r} was read as a factor, by its value labels.")
        return _factor(table, column, is_factor)
    if (numbers := numbers_if_all(table, column)) is not None:
        if is_factor:
            _refuse_many_levels(name, len(np.unique(numbers)))
        note_missing_codes(table, column, numbers)
        return column.by_row(whole_if_all(numbers))
    if all(as_flag(cell) is not None for cell in column.cells):
        return column.by_row(list(map(as_flag, column.cells)))
    if not is_factor and not column.order:
        _refuse_mixed(table, column)
    return _factor(table, column, is_factor)


def _refuse_mixed(table: Table, column: Column) -> None:
    """One stray word would make a factor of a measurement."""
    if all(map(is_date, column.cells[:20])):
        raise InputError(
            f"The column {column.name!r} holds dates, which cannot be a term. Use a column of "
            "ages or of calendar years."
        )
    is_text = not_numbers(table, column)
    remedy = (
        "Correct it; if it stands for a missing value, name it with --missing; if it is a level, "
        f"write C({_in_formula(column.name)}) in the formula."
    )
    if column.by_row(is_text).mean() <= 0.5:
        column.refuse(is_text, f"which {no_number(table)}", remedy)
    is_number = [any(np.isfinite([as_number(x, mark) for mark in MARKS])) for x in column.cells]
    column.refuse(is_number, f"a number among text such as {column.first(is_text)}", remedy)


def _factor(table: Table, column: Column, is_declared: bool) -> pd.Categorical:
    labels = column.labels()
    present = set(labels)
    _refuse_many_levels(column.name, len(present))
    levels = [
        level for level in dict.fromkeys([*column.order, *sorted(present)]) if level in present
    ]
    factor = pd.Categorical.from_codes(column.by_row(list(map(levels.index, labels))), levels)
    commonest: dict[str, str] = {}
    for level in factor.value_counts().sort_values(ascending=False, kind="stable").index:
        if (like := commonest.setdefault(folded(level), level)) == level:
            continue
        if not is_declared:
            raise column.error(
                [label == level for label in labels],
                f"which is nearly the level {like!r}",
                f"Spell it one way; if they do differ, write C({_in_formula(column.name)}).",
            )
        table.notes.append(f"In {column.name!r}, {like!r} and {level!r} count as two levels.")
    note_encoding(table, column.name)
    return factor


def _in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _refuse_many_levels(name: str, n_levels: int) -> None:
    if n_levels > _limits.LEVELS:
        raise InputError(
            f"The column {name!r} is a factor with {n_levels:,} levels, and the limit is "
            f"{_limits.LEVELS}. Merge levels. If it is a measurement, write it without units; if "
            "it names groups such as families, give it to --cluster."
        )
