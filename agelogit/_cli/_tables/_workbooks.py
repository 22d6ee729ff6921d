"""Read a sheet of an xlsx workbook."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._header import (
    Row,
    columns_below,
    find_header,
    names_in,
    positions_in,
    refuse_split_header,
)
from agelogit._cli._tables._table import Reading, Table, folded, tidy
from agelogit._utils import import_extra, listed

# The address of a cell that holds something: an empty one closes itself.
_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")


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
    refuse_split_header(rows, start, wanted)
    positions = positions_in(header, wanted, reading)
    columns = columns_below(positions, _sheet_rows(rows, start), notes)
    return Table(columns, reading, notes, header=names_in(header))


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
    row_of: dict[bytes, bytes] = {}  # for each column in use, a row in which it holds something
    column_of: dict[bytes, bytes] = {}
    rest = b""
    while block := file.read(2**22):
        block, rest = rest + block, block[-1024:]
        if addresses := _ADDRESS.findall(block):
            row_of.update(addresses)
            column_of.update((row, column) for column, row in addresses)
    if not row_of:
        return
    last_row, last_column = max(column_of, key=int), max(row_of, key=_column_number)
    height, width = int(last_row), _column_number(last_column)
    if height * width - len(column_of) * len(row_of) > _limits.EMPTY_CELLS:
        is_below = height / len(column_of) > width / len(row_of)
        cell = column_of[last_row] + last_row if is_below else last_column + row_of[last_column]
        raise InputError(
            f"The cell {cell.decode()} lies far from the others, so a sheet reaches to row "
            f"{height:,} and column {last_column.decode()}. Delete any stray cells, or copy the "
            "cohort to a new workbook."
        )
    if height * width > _limits.SHEET_CELLS:
        raise InputError(
            f"A sheet reaches to row {height:,} and column {last_column.decode()}, which is more "
            f"than the limit of {_limits.SHEET_CELLS:,} cells. Save the cohort's sheet as CSV."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
