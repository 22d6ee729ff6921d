"""Find the header and the wanted columns in it, and take the rows below it."""

import difflib
import re
import sys
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._table import (
    Column,
    Reading,
    all_tidy,
    as_label,
    as_number,
    folded,
    tidy,
)
from agelogit._utils import listed

Row = Sequence[Any]
_ROWS_IN_A_BLOCK = 500  # few enough to stay in the cache, and out of the garbage collector's way
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average", "median"}
_SUMMARIES |= {"minimum", "maximum", "stdev", "std dev", "std. dev", "standard deviation"}
# Max is also a name, and SD a state.
_PERHAPS_SUMMARIES = {"min", "max", "sd", "std", "se", "avg", "iqr", "range", "count", "n"}


def find_header(rows: Iterable[Row], wanted: Sequence[str]) -> tuple[tuple[int, int], int, Row]:
    """How well the best row fits (the names found, then its width), its number and its cells."""
    names = set(map(folded, wanted))
    best: tuple[tuple[int, int], int, Row] = (0, 0), 0, ()
    for number, row in enumerate(islice(rows, _limits.ROWS_TO_HEADER), 1):
        cells = [folded(cell) for cell in row if tidy(cell) != ""]
        fit = len(names.intersection(cells)), len(cells)
        # Only where no name is found may a wider row further down be the header.
        if fit[0] > best[0][0] or (not best[0][0] and fit > best[0]):
            best = fit, number, row
    return best


def refuse_split_header(rows: Sequence[Row], start: int, wanted: Sequence[str]) -> None:
    """Refuse names that are spread over the header, in row `start`, and a row next to it."""
    by_row = {
        number: set(map(folded, rows[number - 1]))
        for number in (start, start - 1, start + 1)
        if 0 < number <= len(rows)
    }
    for name in wanted:
        found = [number for number, cells in by_row.items() if folded(name) in cells]
        if found and start not in found:
            raise InputError(
                f"The header takes two rows, as with merged cells: {name!r} is in row {found[0]}, "
                f"and other names are in row {start}. Unmerge the cells, and put all the names in "
                "one row."
            )


def names_in(header: Row) -> list[str]:
    return [name for name in map(as_label, header) if name]


def positions_in(header: Row, wanted: Sequence[str], reading: Reading) -> dict[str, int]:
    """Where the header has each name: exactly, or else in another letter case."""
    names = list(map(as_label, header))
    positions: dict[str, int] = {}
    for name in wanted:
        found = [at for at, other in enumerate(names) if other == as_label(name)]
        found = found or [at for at, other in enumerate(names) if folded(other) == folded(name)]
        if not found:
            raise InputError(_absent(name, names_in(header)))
        if len(found) > 1:
            raise InputError(
                f"Columns {listed(at + 1 for at in found)} of the file are all named {name!r}. "
                "Rename all but the one that you mean."
            )
        if same := [other for other, at in positions.items() if at == found[0]]:
            raise InputError(
                f"{same[0]!r} and {name!r} are one column of the file. Spell it the same way "
                "everywhere."
            )
        positions[name] = found[0]
    others = {name: at for at, name in enumerate(names) if at not in positions.values()}
    return positions | {name: others[name] for name in reading.also(list(others))}


def _absent(name: str, names: list[str]) -> str:
    spelling = {folded(other): other[:60] for other in names}
    near = [spelling[key] for key in difflib.get_close_matches(folded(name), spelling)]
    hint = f" The nearest: {listed(near)}." if near else ""
    # A formula takes M-spike for two columns.
    if whole := [x for x in spelling.values() if name in re.split(r"\W+", x)]:
        hint += f" In --formula, a name such as `{whole[0]}` needs these back quotes."
    return (
        f"The file has no column {name!r}.{hint} Its columns are {listed(spelling.values(), 30)}. "
        f"Correct the name, or put a header in the first {_limits.ROWS_TO_HEADER} rows."
    )


def columns_below(
    positions: dict[str, int], body: Iterator[tuple[int, Row]], notes: list[str]
) -> dict[str, Column]:
    """These columns of `body`, which has each row's number and cells (none if empty)."""
    # A block at a time, and each distinct cell once: a string for every cell would fill the memory.
    distinct: dict[str, dict[Any, int]] = {name: {} for name in positions}
    codes, numbers = {name: array("q") for name in positions}, array("q")
    first_column: list[Any] = []
    filled = filter(itemgetter(1), body)
    while block := list(islice(filled, _ROWS_IN_A_BLOCK)):
        numbers.extend([number for number, _ in block])
        for name, at in positions.items():
            seen = distinct[name]
            codes[name].extend([seen.setdefault(row[at], len(seen)) for _, row in block])
        firsts = [row[0] for _, row in block]
        first_column += map(_unless_identifier, firsts) if first_column else firsts
    rows = np.asarray(numbers)
    if len(gaps := np.flatnonzero(np.diff(rows) > 1)):
        n_empty = rows[-1] - rows[0] + 1 - len(rows)
        notes.append(f"{n_empty:,} empty row(s) were skipped, first row {rows[gaps[0]] + 1}.")
    _check_last_rows(first_column, numbers, notes)
    return {
        name: Column(name, all_tidy(list(distinct.pop(name))), np.asarray(codes[name]), rows)
        for name in positions
    }


def _unless_identifier(cell: Any) -> Any:
    """Only a word can mark a summary row, so nothing else need be kept."""
    return sys.intern(cell) if type(cell) is str and not cell[-1:].isdigit() else ""


def _check_last_rows(first_column: list[Any], rows: Sequence[int], notes: list[str]) -> None:
    """Refuse or note summary rows below the table, which would be read as subjects."""
    for at in range(len(rows) - 1, 0, -1):
        key = folded(word := first_column[at]).rstrip(":")
        if key not in _SUMMARIES | _PERHAPS_SUMMARIES or first_column.count(word) > 1:
            return
        row = f"The last row, {rows[at]}," if at == len(rows) - 1 else f"Row {rows[at]}"
        if key in _SUMMARIES or np.isfinite(as_number(tidy(first_column[0]), ".")):
            raise InputError(
                f"{row} begins with {word!r}, so it looks like a summary and not a subject. "
                "Delete it; if it is a subject, put another column first."
            )
        if key != "n":  # which is mostly "no"
            notes.append(f"{row} was read as a subject. If it is a summary, delete it.")


def refuse_many_rows(n_rows: int) -> None:
    if n_rows > _limits.ROWS:
        raise InputError(
            f"The file has more rows than the limit of {_limits.ROWS:,}. Use a part of it, or "
            "agelogit's Python interface."
        )
