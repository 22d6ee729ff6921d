"""Read CSV and TSV, whose encoding, separator and header must all be found."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._encoding import find_encoding
from agelogit._cli._tables._header import (
    Row,
    columns_below,
    find_header,
    names_in,
    positions_in,
    refuse_many_rows,
    refuse_split_header,
)
from agelogit._cli._tables._table import Reading, Table, refuse_undecoded, tidy

# A tie, as with a single column, goes to the first. The comma may then be a decimal mark.
_SEPARATORS = "\t;,|"
# Web applications export these under the name of a workbook.
_NO_TABLE = {
    r"<(\?xml|workbook\b)": "XML",
    r"<(!doctype|!--|(html|head|meta|style|body|div|table)\b)|mime-version:": "a web page (HTML)",
    r"""\{\s*"|\[\s*[{\[]""": "JSON",
}
_BLOCK = 2**22  # characters


def read_text(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    encoding, is_guess = find_encoding(content, reading.encoding, [*wanted, *reading.levels])
    text, notes = _Text(content, encoding), list[str]()
    with _long_cells():
        separator, start, header = _layout(text, wanted)
        refuse_many_rows(text.n_lines() - start)
        top = text.top(separator)
        refuse_split_header(top, start, wanted)
        if _has_row_names(text, separator, start):
            header = ["", *header]
            notes.append(
                "The header has one name fewer than the rows have cells, so each row's first cell "
                "was taken for its name, as R's write.table writes it."
            )
        positions = positions_in(header, wanted, reading)
        rows = _text_rows(text.records(separator), start, header)
        columns = columns_below(positions, rows, notes)
    for column in columns.values():
        refuse_undecoded(column, column.cells, encoding)
    return Table(
        columns, reading, notes, separator, encoding if is_guess else None, names_in(header)
    )


class _Text:
    """A file's text, decoded anew for each pass, so that it is never held twice."""

    def __init__(self, content: bytes, encoding: str) -> None:
        self._content, self._encoding = content, encoding

    def open(self, newline: str | None = "") -> io.TextIOWrapper:
        # A byte that cannot be decoded matters only in a column in use, where it is refused.
        return io.TextIOWrapper(io.BytesIO(self._content), self._encoding, "replace", newline)

    def records(self, separator: str, **dialect: Any) -> Any:
        return csv.reader(self.open(), delimiter=separator, skipinitialspace=True, **dialect)

    def top(self, separator: str, **dialect: Any) -> list[Row]:
        """The rows that may hold the header, and the one after them."""
        rows: list[Row] = []
        with suppress(csv.Error):  # under the wrong separator, a quote may never close
            rows.extend(islice(self.records(separator, **dialect), _limits.ROWS_TO_HEADER + 1))
        return rows

    def n_lines(self) -> int:
        count, last = 0, ""
        for last in iter(partial(self.open(newline=None).read, _BLOCK), ""):
            count += last.count("\n")
        return count + (not last.endswith("\n"))


@contextmanager
def _long_cells() -> Iterator[None]:
    """csv's own limit is too short for a column of notes, and holds for the whole process."""
    before = csv.field_size_limit(_limits.CELL_CHARACTERS)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _layout(text: _Text, wanted: Sequence[str]) -> tuple[str, int, Row]:
    """The separator, and the header's number and cells."""
    try:
        beginning = text.open().read(1000).lstrip()
    except UnicodeError as error:
        raise InputError(f"The file cannot be read with that --encoding: {error}.") from None
    for pattern, what in _NO_TABLE.items():
        if re.match(pattern, beginning, re.IGNORECASE):
            raise InputError(
                f"The file is {what}, whatever its name says. Open it in a spreadsheet program, "
                "and save the table as xlsx or CSV."
            )
    headers = {mark: find_header(text.top(mark), wanted) for mark in _SEPARATORS}
    separator = max(headers, key=lambda mark: headers[mark][0])
    (n_found, width), start, header = headers[separator]
    if not n_found and width == 1:
        spaced = find_header(text.top(" "), wanted)
        if spaced[0][0] > len(wanted) / 2:  # fewer could be words of a sentence
            separator, (_, start, header) = " ", spaced
    if not width:
        raise InputError("The file holds no table. Save it again, with a header and the subjects.")
    if not n_found and any("\x00" in "".join(row) for row in text.top(separator)):
        raise InputError(
            "The file is not text, nor a workbook or a Parquet, Stata, SPSS or SAS file. Save it "
            "as one of those, or as CSV; if it is text, name its encoding with --encoding."
        )
    return separator, start, header


def _has_row_names(text: _Text, separator: str, start: int) -> bool:
    """Whether each row begins with a name of its own, for which the header has no cell."""
    header, *rows = filter(None, text.top(separator)[start - 1 :])
    if any(len(row) != len(header) + 1 for row in rows) or not any(tidy(row[-1]) for row in rows):
        return False
    if separator in ", ":  # a decimal comma, or the space in a date, also adds a cell to each row
        unparsed = filter(None, text.top(separator, quoting=csv.QUOTE_NONE)[start:])
        if not re.fullmatch(r'"[\d.]+"', next(unparsed)[0]):
            return False
    return len({row[0] for row in rows}) == len(rows)


def _text_rows(records: Any, start: int, header: Row) -> Iterator[tuple[int, Row]]:
    """The rows below the header. One of another width is refused, as its cells are misplaced."""
    named = max(at for at, name in enumerate(header, 1) if tidy(name))
    number, line, width = 0, 0, None
    try:
        for number, row in enumerate(records, 1):
            line, before = records.line_num, line
            if number <= start or not (row and (row[0][:1].isalnum() or tidy("".join(row)))):
                continue
            if line > before + 1:
                _refuse_open_quote(number, row, records.dialect.delimiter, named)
            width = width or max(len(row), named)
            if len(row) != width or (width > len(header) and tidy("".join(row[len(header) :]))):
                raise InputError(_wrong_width(number, len(row), len(header), width))
            yield number, row
    except csv.Error:
        raise InputError(
            f"A cell in row {number + 1} is longer than the limit of {_limits.CELL_CHARACTERS:,} "
            'characters. If a quote (") opens there, close it or delete it.'
        ) from None


def _wrong_width(number: int, n_cells: int, in_header: int, above: int) -> str:
    other = f"the header has {in_header}"
    if n_cells == in_header:
        other = f"the first row below the header has {above}"
    is_like_r = n_cells == above == in_header + 1
    hint = " If R wrote the file, write it with row.names = FALSE." if is_like_r else ""
    return (
        f"Row {number} has {n_cells} cell(s), but {other}. Give every row a cell for each column, "
        "put quotes around a cell that holds the separator, and delete any notes around the table."
        + hint
    )


def _refuse_open_quote(number: int, row: Row, separator: str, width: int) -> None:
    """A cell may have several lines, but not ones that are whole rows."""
    for cell in row:
        n_breaks = len([line for line in cell.splitlines() if line.strip()]) - 1
        if n_breaks > 0 and cell.count(separator) >= n_breaks * (width - 1):
            raise InputError(
                f'A quote (") opens in row {number} and takes the next rows into one cell. Close '
                "it or delete it."
            )
