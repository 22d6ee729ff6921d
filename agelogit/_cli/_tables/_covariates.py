"""Read a formula's column: by what it holds in `fit`, and as the model knows it in `predict`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli import _limits
from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import MARKS, as_flag, as_label, as_number, folded
from agelogit._cli._tables._dates import is_date
from agelogit._cli._tables._numbers import (
    no_number,
    not_numbers,
    numbers_if_all,
    refuse_labelled,
    required_numbers,
)
from agelogit._cli._tables._table import Column, Table
from agelogit._utils import FloatArray, listed

_LARGEST_INTEGER = 2**31  # products of larger ones could overflow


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
        return column.by_row(_whole_if_all(numbers))
    if all(as_flag(cell) is not None for cell in column.cells):
        return column.by_row(list(map(as_flag, column.cells)))
    if not is_factor and not column.order:
        _refuse_mixed(table, column)
    return _factor(table, column, is_factor)


def read_as_fitted(table: Table, name: str, levels: Sequence[Any] | None) -> Any:
    """One of the model's `levels` in each row, or if it has none, a number."""
    column = table.columns[name]
    if levels is not None:
        return column.by_row(_as_levels(table, column, levels), object)
    _note_codes(table, column)
    if all(as_flag(cell) is not None for cell in column.cells):
        return column.by_row(list(map(as_flag, column.cells)))
    return column.by_row(_whole_if_all(required_numbers(table, column)))


def _whole_if_all(numbers: FloatArray) -> Any:
    """So that a level is named stage[2], whether the file has 2 or 2.0."""
    whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < _LARGEST_INTEGER
    return numbers.astype(np.int64) if whole else numbers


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
    if table.guessed_encoding and (foreign := [x for x in levels if not x.isascii()]):
        table.notes.append(
            f"The file is not in UTF-8. It was read as {table.guessed_encoding}, in which "
            f"{column.name!r} has {listed(foreign, 3)}. If that is garbled, give --encoding."
        )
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


def _as_levels(table: Table, column: Column, levels: Sequence[Any]) -> list[Any]:
    if not any(isinstance(level, str) for level in levels):
        _note_codes(table, column)
        flags = list(map(as_flag, column.cells))
        numbers = flags if None not in flags else required_numbers(table, column).tolist()
        known = {level: level for level in levels}  # True, 1 and 1.0 are one key
        found = list(map(known.get, numbers))
    else:
        known = _by_spelling(levels)
        found = [
            next(
                (known[key] for key in (label, folded(label), as_label(cell)) if key in known), None
            )
            for cell, label in zip(column.cells, column.labels(), strict=True)
        ]
    encoding = ", or the encoding with --encoding" if table.guessed_encoding else ""
    column.refuse(
        [level is None for level in found],
        "which is not a level of the model",
        f"It knows {listed(levels, 30)}. Correct the cell{encoding}.",
    )
    return found


def _by_spelling(levels: Sequence[Any]) -> dict[str, Any]:
    """Another letter case names a level only where no two differ by just that."""
    exact = {as_label(level): level for level in levels}
    if len(exact) < len(levels):
        return {level: level for level in levels}
    loose = {folded(level): level for level in levels}
    return loose | exact if len(loose) == len(levels) else exact


def _note_codes(table: Table, column: Column) -> None:
    pairs = [f"{as_label(code)} = {text!r}" for code, text in column.value_labels.items()]
    if pairs:
        table.notes.append(
            f"The model takes {column.name!r} as numbers, so its codes were used: "
            f"{', '.join(pairs[:12])}. Check that they meant the same in the cohort."
        )
