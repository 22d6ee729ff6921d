"""CSV and TSV."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from agelogit._cli import _limits
from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import tidy
from agelogit._cli._tables._encoding import find_encoding
from agelogit._cli._tables._header import Row, columns_below, find_header
from agelogit._cli._tables._table import Reading, Table

# A tie, as with a single column, goes to the first. The comma may then be a decimal mark.
_SEPARATORS = "\t;,|"


def read_text(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    encoding, is_guess = find_encoding(content, reading.encoding, [*wanted, *reading.levels])

    def records(separator: str) -> Any:
        # A byte that cannot be decoded matters only in a column in use, where it is refused.
        lines = io.TextIOWrapper(io.BytesIO(content), encoding, "replace", newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)

    headers = {mark: find_header(_top(records(mark)), wanted) for mark in _SEPARATORS}
    separator = max(headers, key=lambda mark: headers[mark][0])
    (n_found, width), start, header = headers[separator]
    if not n_found and width == 1:
        spaced = find_header(_top(records(" ")), wanted)
        if spaced[0][0] == len(wanted):
            separator, (_, start, header) = " ", spaced
    if not width:
        raise InputError("The file holds no table. Save it again, with a header and the subjects.")
    if not n_found and any("\x00" in "".join(row) for row in _top(records(separator))):
        raise InputError(
            "The file is not text, nor a workbook or a Parquet, Stata, SPSS or SAS file. Save it "
            "as one of those, or as CSV; if it is text, name its encoding with --encoding."
        )
    notes: list[str] = []
    columns = columns_below(header, _body(records(separator), start, header), wanted, notes)
    for column in columns.values():
        column.refuse(
            ["\ufffd" in cell for cell in column.cells],
            f"which is not text in {encoding}, the encoding that the file was read in",
            "Type the cell again, or name the right encoding with --encoding.",
        )
    return Table(columns, reading, notes, separator, encoding if is_guess else None)


def _top(records: Iterator[Row]) -> Iterator[Row]:
    try:
        with suppress(csv.Error):  # under the wrong separator, a quote may never close
            yield from islice(records, _limits.ROWS_TO_HEADER)
    except UnicodeError as error:
        raise InputError(f"The file cannot be read with that --encoding: {error}.") from None


def _body(records: Any, start: int, header: Row) -> Iterator[tuple[int, Row]]:
    """The rows below the header. One of another width has slipped, so its cells are misplaced."""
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
                raise InputError(_slipped(number, len(row), len(header), width))
            yield number, row
    except csv.Error:
        raise InputError(_open_quote(number + 1)) from None


def _slipped(number: int, n_cells: int, in_header: int, above: int) -> str:
    other = f"the header has {in_header}"
    if n_cells == in_header:
        other = f"the first row below the header has {above}"
    return (
        f"Row {number} has {n_cells} cell(s), but {other}. Give every row a cell for each column, "
        "put quotes around a cell that holds the separator, and delete any notes around the table."
    )


def _refuse_open_quote(number: int, row: Row, separator: str, width: int) -> None:
    """A cell may have several lines, but not ones that are whole rows."""
    for cell in row:
        n_breaks = len([line for line in cell.splitlines() if line.strip()]) - 1
        if n_breaks > 0 and cell.count(separator) >= n_breaks * (width - 1):
            raise InputError(_open_quote(number))


def _open_quote(number: int) -> str:
    return (
        f'A quote (") opens in row {number} and takes the next rows into one cell. Close it or '
        "delete it."
    )
