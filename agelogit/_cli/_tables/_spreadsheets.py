"""Read CSV, TSV and xlsx, where the header must be found and the cells are as people typed them."""

import csv
import difflib
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from typing import IO, Any

import numpy as np

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._encoding import find_encoding
from agelogit._cli._tables._table import Column, Reading, Table, as_label, as_number, folded, tidy
from agelogit._utils import import_extra, listed

# A tie, as with a single column, goes to the first. The comma may then be a decimal mark.
_SEPARATORS = "\t;,|"
# The address of a cell that holds something: an empty one closes itself.
_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")
Row = Sequence[Any]
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average", "median"}
_SUMMARIES |= {"minimum", "maximum", "stdev", "std dev", "std. dev", "standard deviation"}
# Max is also a name, and SD a state.
_PERHAPS_SUMMARIES = {"min", "max", "sd", "std", "se", "avg", "iqr", "range", "count", "n"}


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
    columns = columns_below(header, _text_rows(records(separator), start, header), wanted, notes)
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
        raise InputError(_open_quote(number + 1)) from None


def _wrong_width(number: int, n_cells: int, in_header: int, above: int) -> str:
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


def read_workbook(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    calamine = import_extra("python_calamine", "cli")
    _refuse_large_workbook(content)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    kind = calamine.SheetTypeEnum.WorkSheet
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == kind]
    name = _choose_sheet(book, names, wanted, reading.sheet)
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    _, start, header = find_header(rows, wanted)
    if not header:
        raise InputError(f"The sheet {name!r} holds no table. Name another with --sheet.")
    notes = [f"The sheet {name!r} was read."] if len(names) > 1 and not reading.sheet else []
    return Table(columns_below(header, _sheet_rows(rows, start), wanted, notes), reading, notes)


def _sheet_rows(rows: list[Row], start: int) -> Iterator[tuple[int, Row]]:
    for number, row in enumerate(rows[start:], start + 1):
        yield number, row if any(tidy(cell) != "" for cell in row) else ()


def _choose_sheet(book: Any, names: list[str], wanted: Sequence[str], given: str | None) -> str:
    if given is not None:
        names, others = [name for name in names if folded(name) == folded(given)], names
        if not names:
            raise InputError(f"--sheet is {given!r}, but the sheets are {listed(others, 30)}.")
    if len(names) == 1:
        return names[0]
    fits = {}
    for name in names:
        top = book.get_sheet_by_name(name).to_python(False, _limits.ROWS_TO_HEADER)
        fits[name] = find_header(top, wanted)[0]
    complete = [name for name in names if fits[name][0] == len(set(map(folded, wanted)))]
    if len(complete) > 1:
        raise InputError(
            f"The sheets {listed(complete)} all have the columns. Choose with --sheet."
        )
    return max(names, key=fits.__getitem__)


def _refuse_large_workbook(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                "The file is an archive, or a workbook other than xlsx. Unpack it, or save it as "
                "xlsx or CSV."
            )
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > _limits.UNPACKED_BYTES:
            raise InputError(
                f"The workbook unpacks to {unpacked / 2**30:,.1f} GiB, and the limit is "
                f"{_limits.UNPACKED_BYTES / 2**30:g} GiB. Save the cohort's sheet as CSV."
            )
        for part in archive.infolist():
            with archive.open(part) as file:  # which also checks the part's size and checksum
                _refuse_far_cells(file)


def _refuse_far_cells(file: IO[bytes]) -> None:
    """Refuse a huge used range: calamine allocates all of it, and aborts if it cannot."""
    last_row, last_column, rest = 0, b"", b""
    while block := file.read(2**22):
        block, rest = rest + block, block[-1024:]
        if addresses := _ADDRESS.findall(block):
            letters, digits = zip(*addresses, strict=True)
            last_row = max(last_row, *map(int, set(digits)))
            last_column = max(last_column, *set(letters), key=_column_number)
    if last_row * _column_number(last_column) > _limits.SHEET_CELLS:
        raise InputError(
            f"A sheet reaches to row {last_row:,} and column {last_column.decode()}, which is more "
            f"than the limit of {_limits.SHEET_CELLS:,} cells. Delete the stray cells, or copy "
            "the cohort to a new workbook."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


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


def positions_in(header: Row, wanted: Sequence[str]) -> list[int]:
    """Where the header has each name: exactly, or else in another letter case."""
    names = list(map(as_label, header))
    positions: list[int] = []
    for name in wanted:
        found = [at for at, other in enumerate(names) if other == as_label(name)]
        found = found or [at for at, other in enumerate(names) if folded(other) == folded(name)]
        if not found:
            raise InputError(_absent(name, [other for other in names if other]))
        if len(found) > 1:
            raise InputError(
                f"Columns {listed(at + 1 for at in found)} of the file are all named {name!r}. "
                "Rename all but the one that you mean."
            )
        if found[0] in positions:
            raise InputError(
                f"{wanted[positions.index(found[0])]!r} and {name!r} are one column of the file. "
                "Spell it the same way everywhere."
            )
        positions += found
    return positions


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
    header: Row, body: Iterator[tuple[int, Row]], wanted: Sequence[str], notes: list[str]
) -> dict[str, Column]:
    """The wanted columns of `body`, which has each row's number and cells (none if empty)."""
    positions = positions_in(header, wanted)
    chosen, step = itemgetter(0, *positions), 1 + len(positions)
    cells: list[Any] = []
    numbers: list[int] = []
    for number, row in body:
        if row:
            numbers.append(number)
            cells += chosen(row)
        if number > _limits.ROWS:
            refuse_many_rows(number)
    rows = np.array(numbers, dtype=np.intp)
    if len(gaps := np.flatnonzero(np.diff(rows) > 1)):
        n_empty = rows[-1] - rows[0] + 1 - len(rows)
        notes.append(f"{n_empty:,} empty row(s) were skipped, first row {rows[gaps[0]] + 1}.")
    _check_last_rows(cells[::step], numbers, notes)
    return {name: Column.of(name, cells[at::step], rows) for at, name in enumerate(wanted, 1)}


def _check_last_rows(first_column: list[Any], rows: list[int], notes: list[str]) -> None:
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
