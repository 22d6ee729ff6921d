"""Read a column as numbers, with the decimal mark that the file proves or the user names."""

from typing import Any

import numpy as np

from agelogit._cli._tables._cells import MARKS, all_numbers, as_number
from agelogit._cli._tables._dates import is_date, read_dates
from agelogit._cli._tables._doubts import note_missing_codes, note_months
from agelogit._cli._tables._table import Column, Table
from agelogit._utils import BoolArray, FloatArray, listed

_DECIMAL_COMMAS = "Numbers were read with decimal commas."
_AGES_FROM_DATES = (
    "For ages from dates, name the column of birth dates with --birth-date. For the years since "
    "entry, name the entry dates there instead, and leave --entry out."
)
_LARGEST_INTEGER = 2**31  # products of larger ones could overflow


def read_numbers(table: Table, name: str) -> FloatArray:
    """Ages or weights."""
    column = table.columns[name]
    refuse_labelled(column)
    numbers = required_numbers(table, column)
    note_missing_codes(table, column, numbers)
    note_months(table, column, numbers)
    return column.by_row(numbers)


def read_dates_or_years(table: Table, names: list[str], birth_date: str) -> dict[str, Any]:
    """The birth dates say which. Numbers such as 19870630 are dates."""
    births = table.columns[birth_date]
    if any(map(is_date, births.cells[:20])) or not_numbers(table, births).all():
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
            table.notes.append(
                f"{column.name!r} has a number such as 1{mark}234 among whole numbers, first in "
                f"row {column.rows[column.by_row(is_decimal).argmax()]}. The mark was read as a "
                "decimal mark. If it separates thousands, take it out of the cells."
            )
    if not table.reading.decimal:
        _note_marks(table, column, mark)
    return readings[mark]


def whole_if_all(numbers: FloatArray) -> Any:
    """So that a level is named stage[2], whether the file has 2 or 2.0."""
    whole = (numbers % 1 == 0).all() and np.abs(numbers).max() < _LARGEST_INTEGER
    return numbers.astype(np.int64) if whole else numbers


def _note_marks(table: Table, column: Column, mark: str) -> None:
    """Unless they are only decimal points."""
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
    """A label among measurements is mostly a code, such as 999 for "not asked"."""
    labels = list(column.value_labels.values())
    column.refuse(
        labels and [cell in column.value_labels for cell in column.cells],
        f"which has a value label ({listed(labels, 5)}), unlike a measurement",
        "If it stands for a missing value, name it with --missing. To use the numbers as they "
        "are, give --no-labels.",
    )


def _readings(column: Column, given: str | None) -> dict[str, FloatArray]:
    """By each decimal mark under which all the cells are numbers."""
    readings = {mark: all_numbers(column.cells, mark) for mark in given or MARKS}
    return {mark: numbers for mark, numbers in readings.items() if numbers is not None}


def _settled_mark(table: Table, column: Column, differs: BoolArray) -> str:
    """For a column of numbers like 1.234, by what the other columns prove."""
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
