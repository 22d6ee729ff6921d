"""A file's columns as cells: what a cell says, which row it is in, and which are missing."""

import math
import re
import string
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agelogit._cli._console import FileRow, InputError
from agelogit._utils import BoolArray, FloatArray, IntArray, Message, listed, message

_LONGEST_SHOWN = 40
_BLANKS = re.compile("[\\s\x00-\x1f\x7f-\x9f\u200b\ufeff]+")
_WHOLE = re.compile(r"(-?\d+)[.,]00?")
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[GROUP ']\d{3})+)(?:[MARK]\d*)?|[MARK]\d+)(?:[eE][+-]?\d+)?"
)
_NUMBERS = {
    mark: (
        re.compile(_NUMBER.replace("MARK", mark).replace("GROUP", group), re.ASCII),
        str.maketrans(mark, ".", f"{group} '"),
    )
    for mark, group in (".,", ",.")
}
_TYPESET = str.maketrans("\u2212\u2013\u2019", "--'")  # a minus, a dash and an apostrophe
_FULL_WIDTH = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
MARKS = tuple(_NUMBERS)
# Not "none" or "unknown", which are often levels.
_MISSING = {"", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "\\n"}
_MISSING |= {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}  # Excel's
_MISSING |= {f".{letter}" for letter in string.ascii_lowercase}  # Stata's and SAS's
_DASHES = {"-", "--", "\u2013", "\u2014"}


@dataclass(frozen=True)
class Reading:
    """The flags that say how to read a file where it is ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    no_labels: bool = False
    levels: Sequence[str] = ()  # text that the file is expected to hold, so never a missing value
    missing_in: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by column
    also: Callable[[list[str]], list[str]] = lambda _: []  # picks more columns from the header


@dataclass(frozen=True)
class Column:
    """One column of a file. Row i holds `cells[codes[i]]`, so each distinct cell is read once."""

    name: str
    cells: list[Any]
    codes: IntArray
    rows: IntArray  # as a spreadsheet, Stata or SPSS numbers them
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    order: Sequence[str] = ()  # of the levels, if the file has one
    is_categorical: bool = False  # by the file's own type, even if its levels are numbers
    is_ordered: bool = False
    is_single: bool = False  # float32, whose last digit is noise
    title: str = ""  # the variable label of Stata, SPSS or SAS

    @classmethod
    def of(cls, name: str, cells: Iterable[Any], rows: IntArray) -> "Column":
        distinct: dict[Any, int] = {}
        codes = [distinct.setdefault(cell, len(distinct)) for cell in cells]
        return cls(name, all_tidy(list(distinct)), np.array(codes, dtype=np.intp), rows)

    def only(self, kept: BoolArray | IntArray) -> "Column":
        used, codes = np.unique(self.codes[kept], return_inverse=True)
        cells = [self.cells[at] for at in used]
        present = set(cells)
        labels = {code: text for code, text in self.value_labels.items() if code in present}
        return replace(self, cells=cells, codes=codes, rows=self.rows[kept], value_labels=labels)

    def labels(self) -> list[str]:
        """Each distinct cell as the file's own program shows it."""
        return [as_label(self.value_labels.get(cell, cell)) for cell in self.cells]

    def by_row(self, by_cell: Any, dtype: Any = None) -> NDArray[Any]:
        return np.asarray(by_cell, dtype=dtype)[self.codes]

    def first_row(self, by_cell: Any) -> FileRow:
        """The first row that holds one of the marked cells."""
        return FileRow(self.rows[self.by_row(by_cell, bool).argmax()])

    def first(self, by_cell: Any) -> Message:
        """Such as "'x' in row 7 (and 2 more rows)", of the cells that are marked."""
        marked = self.by_row(by_cell, bool)
        at, others = marked.argmax(), marked.sum() - 1
        text = str(self.cells[self.codes[at]])
        text = text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
        template = "{cell!r} in {row}[[ (and {others:,} more row(s) like it)]]"
        return message(template, cell=text, row=FileRow(self.rows[at]), others=others or None)

    def error(self, by_cell: Any, fault: str, remedy: str) -> InputError:
        return InputError(f"The column {self.name!r} has {self.first(by_cell)}, {fault}. {remedy}")

    def refuse(self, by_cell: Any, fault: str, remedy: str) -> None:
        if np.any(by_cell):
            raise self.error(by_cell, fault, remedy)


@dataclass(frozen=True)
class Table:
    """The columns in use. `notes` say how the file was read; one that names a row uses `note`."""

    columns: dict[str, Column]
    reading: Reading
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    guessed_encoding: str | None = None
    header: Sequence[str] = ()  # the names of all the file's columns

    @property
    def rows(self) -> IntArray:
        return next(iter(self.columns.values())).rows

    def take(self, rows: BoolArray | IntArray) -> "Table":
        """Some of the rows, by a mask or by position. The notes stay shared."""
        everyone = np.arange(len(self.rows))
        if np.array_equal(everyone[rows], everyone):
            return self
        return replace(self, columns={name: one.only(rows) for name, one in self.columns.items()})

    def note(self, template: str, /, **fields: Any) -> None:
        """Add a note that keeps its column and its `FileRow` as fields."""
        self.notes.append(message(template, **fields))

    def labels(self, name: str) -> NDArray[np.object_]:
        """A column as text, for labels and identifiers."""
        column = self.columns[name]
        return column.by_row(column.labels(), object)


def refuse_undecoded(column: Column, texts: list[str], encoding: str) -> None:
    """`texts` has one for each distinct cell."""
    column.refuse(
        ["\ufffd" in text for text in texts],
        f"which is not text in {encoding}, the encoding that the file was read in",
        "Type the cell again, or name the right encoding with --encoding.",
    )


def tidy(cell: Any) -> Any:
    """Text without stray spaces, with each accent stored in one way. Other cells as they are."""
    if not isinstance(cell, str):
        return cell
    if cell.isascii() and cell.isprintable() and "  " not in cell:
        return cell.strip()
    return _BLANKS.sub(" ", unicodedata.normalize("NFC", cell)).strip()


def all_tidy(cells: list[Any]) -> list[Any]:
    """`tidy` of each cell, with a fast path for a column that has nothing to tidy."""
    text = _joined(cells, "")
    is_tidy = text is not None and text.isascii() and text.isprintable() and " " not in text
    return cells if is_tidy else list(map(tidy, cells))


def _joined(cells: list[Any], between: str) -> str | None:
    try:
        return between.join(cells)
    except TypeError:  # not all are text
        return None


def as_label(cell: Any) -> str:
    """The same text for 1, 1.0, "1" and "1.0", and for a date with and without midnight."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time():
        return str(cell.date())
    text = tidy(str(cell))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def folded(cell: Any) -> str:
    """The same text for spellings that differ in case, in width or by a full stop."""
    return unicodedata.normalize("NFKC", as_label(cell)).casefold().rstrip(".")


def as_number(cell: Any, mark: str) -> float:
    """With this decimal mark. NaN if the cell is no finite number."""
    if isinstance(cell, str):
        pattern, plain = _NUMBERS[mark]
        text = cell if cell.isascii() else cell.translate(_TYPESET | _FULL_WIDTH)
        number = float(text.translate(plain)) if pattern.fullmatch(text) else math.nan
    else:
        number = float(cell) if type(cell) in (int, float) else math.nan
    return number if math.isfinite(number) else math.nan


def all_numbers(cells: list[Any], mark: str) -> FloatArray | None:
    """`as_number` of each tidy cell, or None if one is no number."""
    text = _joined(cells, "\n")
    if text is not None and not re.search(f"[^0-9{mark}eE+\n-]", text):
        # Of these characters, `float` takes just what `as_number` does, and far faster.
        try:
            numbers = np.array(list(map(float, text.replace(mark, ".").split("\n"))))
        except ValueError:
            return None
    else:
        each = (as_number(cell, mark) for cell in cells)
        numbers = np.array(list(takewhile(math.isfinite, each)))
    return numbers if len(numbers) == len(cells) and np.isfinite(numbers).all() else None


def as_boolean(cell: Any) -> bool | None:
    """None if the cell is neither true nor false."""
    return {"true": True, "false": False}.get(str(cell).casefold())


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


def complete_rows(
    table: Table, *, drop: bool, gaps: Mapping[str, BoolArray] | None = None
) -> Table:
    """The table without the rows that have a missing value, if those may be dropped.

    `gaps` marks the missing values of those columns in which not every empty cell is one.
    """
    incomplete = np.zeros(len(table.rows), dtype=bool)
    counts: dict[str, Message] = {}
    for name, column in table.columns.items():
        missing = gaps[name] if gaps and name in gaps else missing_rows(table, name)
        if missing.any():
            incomplete |= missing
            spelt = [column.cells[at] for at in np.unique(column.codes[missing])]
            spelt = [cell for cell in dict.fromkeys(spelt) if cell not in (None, "")]
            counts[f"column_{len(counts)}"] = message(
                "{column!r} in {count:,} (first in {row}[[; written {spelt}]])",
                column=name,
                count=missing.sum(),
                row=FileRow(column.rows[missing.argmax()]),
                spelt=listed([x if type(x) in (str, int, float) else as_label(x) for x in spelt], 4)
                or None,
            )
    if not counts:
        return table
    counted = message(", ".join(f"{{{key}}}" for key in counts), **counts)
    share = f"{incomplete.sum():,} of {len(incomplete):,} rows"
    if incomplete.all():
        raise InputError(f"Every row has a missing value: {counted}. Fill in or leave out columns.")
    if not drop:
        raise InputError(
            f"{share} have missing values: {counted}. Fill them in, or leave those rows out with "
            "--drop-missing."
        )
    table.note("{share} were dropped for missing values: {counted}.", share=share, counted=counted)
    return table.take(~incomplete)


def missing_rows(table: Table, name: str) -> BoolArray:
    column = table.columns[name]
    return column.by_row(_missing_cells(column, table.reading))


def _missing_cells(column: Column, reading: Reading) -> BoolArray:
    """Which of the distinct cells stand for a missing value."""
    # Beside a plus, a dash is a negative result.
    has_plus = not {"+", "++", "+++"}.isdisjoint(column.cells)
    usual = (_MISSING if has_plus else _MISSING | _DASHES) - {x.casefold() for x in reading.levels}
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
