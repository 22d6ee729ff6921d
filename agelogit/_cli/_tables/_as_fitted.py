"""Read a formula's column in `predict`, as the model knows it."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from agelogit._cli._tables._cells import as_flag, as_label, as_number, folded
from agelogit._cli._tables._numbers import required_numbers, whole_if_all
from agelogit._cli._tables._table import Column, Table
from agelogit._utils import listed

Levels = Sequence[Any] | None


def read_as_fitted(table: Table, name: str, levels: Levels) -> Any:
    """One of the model's `levels` in each row, or if it has none, a number."""
    column = table.columns[name]
    if column.value_labels:
        column = _labels_or_codes(table, column, levels)
    if _has_text(levels):
        values = column.cells
    elif None in (values := list(map(as_flag, column.cells))):
        if_dates = (
            "The model needs a number. If that is the age at entry, give "
            f"--entry {shlex.quote(name)} --birth-date COLUMN, with the column of birth dates."
        )
        values = whole_if_all(required_numbers(table, column, if_dates)).tolist()
    if levels is None:
        return column.by_row(values)
    found = _matches(values, levels)
    encoding = ", or the encoding with --encoding" if table.guessed_encoding else ""
    column.refuse(
        [level is None for level in found],
        "which is not a level of the model",
        f"It knows {listed(levels, 30)}. Correct the cell{encoding}.",
    )
    return column.by_row(found, object)


def _labels_or_codes(table: Table, column: Column, levels: Levels) -> Column:
    """All the labels or all the codes: cell by cell, a code could pass for another's label."""
    labels = column.labels()
    by_label, by_code = _matches(labels, levels), _matches(column.cells, levels)
    clash = [one not in (None, other) for one, other in zip(by_label, by_code, strict=True)]
    pairs = [f"{as_label(code)} = {text!r}" for code, text in column.value_labels.items()]
    shown = ", ".join(pairs[:12])
    if None in by_code and (None not in by_label or _has_text(levels)):
        return replace(column, cells=labels if _has_text(levels) else by_label)
    if not any(clash):
        if by_label != by_code:
            table.notes.append(
                f"The model does not know the value labels of {column.name!r}, so its codes were "
                f"used: {shown}. Check that they meant the same in the cohort."
            )
        return column
    if None in by_label or not all(cell in column.value_labels for cell in column.cells):
        raise column.error(
            clash,
            "which the model would take for one value by its label and another by its code, "
            f"and not every row has a label that it knows ({shown})",
            "Label every code as in the cohort, or to use the codes, give --no-labels.",
        )
    table.notes.append(
        f"{column.name!r} was read by its value labels ({shown}). If the model was fitted to the "
        "codes, give --no-labels."
    )
    return replace(column, cells=by_label)


def _has_text(levels: Levels) -> bool:
    return any(isinstance(level, str) for level in levels or ())


def _matches(cells: Sequence[Any], levels: Levels) -> list[Any]:
    """What the model takes each for, or None."""
    if levels is not None and _has_text(levels):
        known = _by_spelling(levels)
        return [known.get(as_label(cell), known.get(folded(cell))) for cell in cells]
    numbers = [as_number(x, ".") if (flag := as_flag(x)) is None else flag for x in cells]
    if levels is None:
        return [None if math.isnan(number) else number for number in numbers]
    return list(map({level: level for level in levels}.get, numbers))  # True and 1 are one key


def _by_spelling(levels: Sequence[Any]) -> dict[str, Any]:
    """Another letter case names a level only where no two differ by just that."""
    exact = {as_label(level): level for level in levels}
    if len(exact) < len(levels):
        return {level: level for level in levels}
    loose = {folded(level): level for level in levels}
    return loose | exact if len(loose) == len(levels) else exact
