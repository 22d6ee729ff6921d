"""Read a column as a variable: a number, a covariate of `fit`, or one of a saved model."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import replace
from datetime import time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._dates import is_date, read_dates
from agelogit._cli._tables._doubts import (
    in_formula,
    note_missing_codes,
    note_months,
    note_negative_reference,
    number_and_unit,
    without_unit,
)
from agelogit._cli._tables._table import (
    MARKS,
    Column,
    Table,
    all_numbers,
    as_boolean,
    as_label,
    as_number,
    folded,
)
from agelogit._utils import BoolArray, FloatArray, listed, widened

Levels = Sequence[Any] | None
_DECIMAL_COMMAS = "Numbers were read with decimal commas."
_AGES_FROM_DATES = (
    "For ages from dates, name the column of birth dates with --birth-date. For the years since "
    "entry, name the entry dates there instead, and leave --entry out."
)
_LARGEST_INTEGER = 2**31  # products of larger ones could overflow
_DAYS_IN = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
_MOST_CODES = 20  # a rule of thumb, for the codes of a column of outcomes


def read_covariate(table: Table, name: str, *, is_factor: bool) -> Any:
    """Numbers, booleans or a factor. `is_factor` says that the formula treats it as one."""
    column = table.columns[name]
    if column.value_labels:
        if not is_factor and not all(cell in column.value_labels for cell in column.cells):
            refuse_labelled(column)
        table.notes.append(f"The column {name!r} was read as a factor, by its value labels.")
        note_negative_reference(column)
        return _factor(table, column, is_factor)
    if column.is_categorical and any(isinstance(cell, str) for cell in column.cells):
        return _factor(table, column, is_factor)
    if not is_factor:
        column = without_unit(column)
    if (numbers := numbers_if_all(table, column)) is not None:
        if is_factor or column.is_categorical:
            _refuse_many_levels(name, len(np.unique(numbers)))
        note_missing_codes(column, numbers)
        values = column.by_row(whole_if_all(numbers))
        if not column.is_categorical:
            return values
        table.notes.append(
            f"The column {name!r} is categorical, so it was read as a factor. Parquet keeps no "
            "order for levels that are numbers, so the lowest comes first."
        )
        return pd.Categorical(values, ordered=column.is_ordered)
    if all(as_boolean(cell) is not None for cell in column.cells):
        return column.by_row(list(map(as_boolean, column.cells)))
    if not is_factor:
        _refuse_mixed(table, column)
    return _factor(table, column, is_factor)


def _refuse_mixed(table: Table, column: Column) -> None:
    """Refuse numbers mixed with text, since one stray word would make a measurement a factor."""
    if all(map(is_date, column.cells[:20])):
        raise InputError(
            f"The column {column.name!r} holds dates, which cannot be a term. Use a column of "
            "ages or of calendar years."
        )
    column.refuse(
        [isinstance(cell, time | timedelta) for cell in column.cells],
        "which is a duration or a time of day, and cannot be a term",
        "Use a column of numbers, such as years.",
    )
    is_text = not_numbers(table, column)
    remedy = (
        "Correct it; if it stands for a missing value, name it with --missing; if it is a level, "
        f"write C({in_formula(column.name)}) in the formula."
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
    codes = column.by_row(list(map(levels.index, labels)))
    factor = pd.Categorical.from_codes(codes, levels, ordered=column.is_ordered)
    commonest: dict[str, str] = {}
    for level in factor.value_counts().sort_values(ascending=False, kind="stable").index:
        if (like := commonest.setdefault(folded(level), level)) == level:
            continue
        if not is_declared:
            raise column.error(
                [label == level for label in labels],
                f"which is nearly the level {like!r}",
                f"Spell it one way; if they do differ, write C({in_formula(column.name)}).",
            )
        table.notes.append(f"In {column.name!r}, {like!r} and {level!r} count as two levels.")
    note_encoding(table, column.name)
    return factor


def _refuse_many_levels(name: str, n_levels: int) -> None:
    if n_levels > _limits.LEVELS:
        raise InputError(
            f"The column {name!r} is a factor with {n_levels:,} levels, and the limit is "
            f"{_limits.LEVELS}. Merge levels. If it is a measurement, write it without units; if "
            "it names groups such as families, give it to --cluster."
        )


def read_as_fitted(table: Table, name: str, levels: Levels, *, keep_unseen: bool = False) -> Any:
    """One of the model's `levels` in each row, or if it has none, a number.

    With `keep_unseen`, another level is no error, and stays as it is.
    """
    column = table.columns[name]
    if column.value_labels:
        column = _labels_or_codes(table, column, levels)
    if _has_text(levels):
        values = column.cells
    elif None in (values := list(map(as_boolean, column.cells))):
        if_dates = (
            "The model needs a number. If that is the age at entry, give "
            f"--entry {shlex.quote(name)} --birth-date COLUMN, with the column of birth dates."
        )
        values = whole_if_all(required_numbers(table, column, if_dates)).tolist()
    if levels is None:
        return column.by_row(values)
    found = _matches(values, levels)
    if keep_unseen:
        own = map(as_label, values) if _has_text(levels) else values
        found = [value if level is None else level for level, value in zip(found, own, strict=True)]
    encoding = ", or the encoding with --encoding" if table.guessed_encoding else ""
    column.refuse(
        [level is None for level in found],
        "which is not a level of the model",
        f"It knows {listed(levels, 30)}. Correct the cell{encoding}.",
    )
    return column.by_row(found, object)


def _labels_or_codes(table: Table, column: Column, levels: Levels) -> Column:
    """Match by all value labels or by all codes, since one code may equal another's label."""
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
    """The model's level or the number for each cell, or None where it has none."""
    if levels is not None and _has_text(levels):
        known = _by_spelling(levels)
        return [known.get(as_label(cell), known.get(folded(cell))) for cell in cells]
    numbers = [as_number(x, ".") if (flag := as_boolean(x)) is None else flag for x in cells]
    if levels is None:
        return [None if math.isnan(number) else number for number in numbers]
    return list(map({level: level for level in levels}.get, numbers))  # True and 1 are one key


def _by_spelling(levels: Sequence[Any]) -> dict[str, Any]:
    """The levels by their spellings. Letter case is ignored unless two differ only by it."""
    exact = {as_label(level): level for level in levels}
    if len(exact) < len(levels):
        return {level: level for level in levels}
    loose = {folded(level): level for level in levels}
    return loose | exact if len(loose) == len(levels) else exact


def read_numbers(table: Table, name: str) -> FloatArray:
    """A column that must be numeric, such as ages or sampling weights."""
    column = table.columns[name]
    refuse_labelled(column)
    numbers = required_numbers(table, column)
    note_missing_codes(column, numbers)
    note_months(table, column, numbers)
    # Ages that were computed in single precision must still tie, as in the library.
    return column.by_row(widened(numbers.astype(np.float32)) if column.is_single else numbers)


def read_duration(table: Table, name: str, unit: str | None) -> FloatArray:
    """In years. Plain numbers are in `unit`, and without one in years."""
    column, unit = table.columns[name], unit or "years"
    if all(isinstance(cell, timedelta) for cell in column.cells):
        cells = [cell / timedelta(days=_DAYS_IN[unit]) for cell in column.cells]
    else:  # pandas writes a difference of dates as "123 days"
        parts = [number_and_unit(cell) or (cell, None) for cell in column.cells]
        cells = [
            x[0] if f"{x[1]}s" == unit else cell
            for x, cell in zip(parts, column.cells, strict=True)
        ]
    if holds_dates(table, name):
        raise InputError(
            f"--follow-up is a length of time, but {name!r} holds dates. Give it as --time, with "
            "--birth-date."
        )
    lengths = read_numbers(
        replace(table, columns=table.columns | {name: replace(column, cells=cells)}), name
    )
    column.refuse(
        np.isin(np.arange(len(cells)), column.codes[lengths < 0]),
        "which is a negative length of follow-up",
        "Correct it; if it stands for a missing value, name it with --missing.",
    )
    return lengths / (_DAYS_IN["years"] / _DAYS_IN[unit])


def holds_dates(table: Table, name: str) -> bool:
    """Judged by the first few distinct cells. Numbers like 19870630 are dates."""
    return any(map(is_date, table.columns[name].cells[:20]))


def holds_times(table: Table, name: str) -> bool:
    """Whether it has dates, fractions or more numbers than outcomes have codes."""
    column = table.columns[name]
    if column.value_labels or not (readings := _readings(column, table.reading.decimal)):
        return holds_dates(table, name)
    numbers = next(iter(readings.values()))
    return bool((numbers % 1).any() or len(np.unique(numbers)) > _MOST_CODES)


def read_dates_or_years(table: Table, names: list[str], birth_date: str) -> dict[str, Any]:
    """Dates, or decimal years if the birth dates are those. Numbers like 19870630 are dates."""
    if holds_dates(table, birth_date) or not_numbers(table, table.columns[birth_date]).all():
        return read_dates(table, names)
    return {name: read_numbers(table, name) for name in names}


def required_numbers(table: Table, column: Column, if_dates: str = _AGES_FROM_DATES) -> FloatArray:
    """A number for each distinct cell. `if_dates` is the remedy for a column of dates."""
    numbers = numbers_if_all(table, column)
    if numbers is None:
        fault = f"which {no_number(table)}"
        remedy = "Correct it; if it stands for a missing value, name it with --missing."
        if all(map(is_date, column.cells[:20])):
            fault, remedy = "which is a date", if_dates
        elif any(map(number_and_unit, column.cells[:20])):
            remedy += " Write a number without its unit."
        raise column.error(not_numbers(table, column), fault, remedy)
    return numbers


def numbers_if_all(table: Table, column: Column) -> FloatArray | None:
    """A number for each distinct cell, or None if one is not a number."""
    readings = _readings(column, table.reading.decimal)
    if not readings:
        return None
    mark = next(iter(readings))
    if len(readings) > 1 and (differs := readings["."] != readings[","]).any():
        mark = _settled_mark(table, column, differs)
        # True decimals would have other lengths too, or be padded in every row.
        if not differs.all() and (is_decimal := differs & (readings[mark] < 1000)).any():
            table.note(
                "{column!r} has a number such as 1{mark}234 among whole numbers, first in {row}. "
                "The mark was read as a decimal mark. If it separates thousands, take it out of "
                "the cells.",
                column=column.name,
                mark=mark,
                row=column.first_row(is_decimal),
            )
    if not table.reading.decimal:
        _note_marks(table, column, mark)
    return readings[mark]


def whole_if_all(numbers: FloatArray) -> Any:
    """Integers if all are whole, so that a level is stage[2] whether the file has 2 or 2.0."""
    whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < _LARGEST_INTEGER
    return numbers.astype(np.int64) if whole else numbers


def _note_marks(table: Table, column: Column, mark: str) -> None:
    """Note any thousands separators and decimal commas."""
    text = "".join(cell for cell in column.cells if type(cell) is str)
    thousands = "," if mark == "." else "."
    if thousands in text:
        example = f"1{thousands}234"
        table.notes.append(f"In {column.name!r}, a number such as {example} was read as 1234.")
    elif "," in text and _DECIMAL_COMMAS not in table.notes:
        table.notes.append(_DECIMAL_COMMAS)


def not_numbers(table: Table, column: Column) -> BoolArray:
    """The distinct cells that are no numbers, under the decimal mark that reads the most rows."""
    marks = table.reading.decimal or MARKS
    unread = (np.isnan([as_number(cell, mark) for cell in column.cells]) for mark in marks)
    return min(unread, key=lambda by_cell: column.by_row(by_cell).sum())


def no_number(table: Table) -> str:
    mark = table.reading.decimal
    return f"is not a number with --decimal {mark!r}" if mark else "is not a number like the others"


def refuse_labelled(column: Column) -> None:
    """Refuse a value label among measurements: it is mostly a code, as 999 for "not asked"."""
    labels = list(column.value_labels.values())
    column.refuse(
        labels and [cell in column.value_labels for cell in column.cells],
        f"which has a value label ({listed(labels, 5)}), unlike a measurement",
        "If it stands for a missing value, name it with --missing. To use the numbers as they "
        "are, give --no-labels.",
    )


def _readings(column: Column, given: str | None) -> dict[str, FloatArray]:
    """The cells as numbers, for each decimal mark under which all of them are numbers."""
    readings = {mark: all_numbers(column.cells, mark) for mark in given or MARKS}
    return {mark: numbers for mark, numbers in readings.items() if numbers is not None}


def _settled_mark(table: Table, column: Column, differs: BoolArray) -> str:
    """The decimal mark of an ambiguous column (1.234), as the other columns prove it."""
    others = (_readings(other, None) for other in table.columns.values() if other is not column)
    proven = {mark for readings in others if len(readings) == 1 for mark in readings}
    if table.separator == "," and not any("," in cell for cell in column.cells):
        proven.add(".")
    if len(proven) != 1:
        raise column.error(
            differs,
            "whose mark may be a decimal mark or separate thousands",
            "Name the file's decimal mark: --decimal . or --decimal ,",
        )
    return proven.pop()


def note_encoding(table: Table, name: str) -> None:
    """Note a guessed encoding. It quotes cells, so it is only for text that the results show."""
    labels = table.columns[name].labels() if table.guessed_encoding else []
    if foreign := [label for label in labels if not label.isascii()]:
        table.notes.append(
            f"The file is not in UTF-8. It was read as {table.guessed_encoding}, in which "
            f"{name!r} has {listed(foreign, 3)}. If that is garbled, give --encoding, such as "
            "gbk, big5, shift_jis, cp949, cp1251 or cp1250."
        )
