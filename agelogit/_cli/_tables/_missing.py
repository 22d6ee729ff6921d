"""Missing values: their spellings, and the rows that have one."""

import string
from dataclasses import replace
from typing import Any

import numpy as np

from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import MARKS, as_number, folded
from agelogit._cli._tables._table import Column, Reading, Table
from agelogit._utils import BoolArray, listed

# Not "none" or "unknown", which are often levels.
_USUAL = {"", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "\\n"}
_USUAL |= {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}  # Excel's
_USUAL |= {f".{letter}" for letter in string.ascii_lowercase}  # Stata's and SAS's
_DASHES = {"-", "--", "\u2013", "\u2014"}


def with_missing_by_column(table: Table) -> Table:
    """Tell `--missing dose=999` from the spellings that hold in every column."""
    everywhere: list[str] = []
    by_column: dict[str, list[str]] = {}
    for word in table.reading.missing:
        start, equals, label = word.rpartition("=")
        names = [name for name in table.columns if name == start]
        names = names or [name for name in table.columns if folded(name) == folded(start)]
        if equals and names:
            by_column.setdefault(names[0], []).append(label)
        elif start and not any(
            folded(word) in map(folded, column.labels()) for column in table.columns.values()
        ):
            raise InputError(
                f"--missing has {word!r}, but the columns in use are {listed(table.columns, 30)}. "
                "Name one of those before the =, or leave it out."
            )
        else:
            everywhere.append(word)
    return replace(table, reading=replace(table.reading, missing=everywhere, missing_in=by_column))


def complete_rows(table: Table, *, drop: bool) -> Table:
    """The table without the rows that have a missing value, if those may be dropped."""
    incomplete, counts = np.zeros(len(table.rows), dtype=bool), []
    for name, column in table.columns.items():
        by_cell = missing_cells(column, table.reading)
        if by_cell.any():
            missing = column.by_row(by_cell)
            incomplete |= missing
            spelt = [column.cells[at] for at in np.flatnonzero(by_cell)]
            spelt = [cell for cell in dict.fromkeys(spelt) if cell not in (None, "")]
            counts.append(
                f"{name!r} in {missing.sum():,} (first in row {table.rows[missing.argmax()]}"
                f"{f'; written {listed(spelt, 4)}' if spelt else ''})"
            )
    if not counts:
        return table
    share, counted = f"{incomplete.sum():,} of {len(incomplete):,} rows", ", ".join(counts)
    if incomplete.all():
        raise InputError(f"Every row has a missing value: {counted}. Fill in or leave out columns.")
    if not drop:
        raise InputError(
            f"{share} have missing values: {counted}. Fill them in, or leave those rows out with "
            "--drop-missing."
        )
    table.notes.append(f"{share} were dropped for missing values: {counted}.")
    columns = {name: column.only(~incomplete) for name, column in table.columns.items()}
    return replace(table, columns=columns)


def missing_cells(column: Column, reading: Reading) -> BoolArray:
    # Beside a plus, a dash is a negative result.
    has_plus = not {"+", "++", "+++"}.isdisjoint(column.cells)
    usual = (_USUAL if has_plus else _USUAL | _DASHES) - {x.casefold() for x in reading.levels}
    missing = np.array(
        [cell is None or (type(cell) is str and cell.casefold() in usual) for cell in column.cells]
    )
    if named := [*reading.missing, *reading.missing_in.get(column.name, ())]:
        words = {folded(word) for word in named}
        numbers = {as_number(word, ".") for word in named}

        def is_named(cell: Any, label: str) -> bool:
            readings = (as_number(cell, mark) for mark in reading.decimal or MARKS)
            is_code = any(x == x and x in numbers for x in readings)
            return is_code or folded(cell) in words or folded(label) in words

        missing |= list(map(is_named, column.cells, column.labels()))
    return missing
