"""Excel's xlsx."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import IO, Any

from agelogit._cli import _limits
from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import folded, tidy
from agelogit._cli._tables._header import Row, columns_below, find_header
from agelogit._cli._tables._table import Reading, Table
from agelogit._utils import import_extra, listed

# The address of a cell that holds something: an empty one closes itself.
_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")


def read_workbook(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    calamine = import_extra("python_calamine", "cli")
    _refuse_large(content)
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    kind = calamine.SheetTypeEnum.WorkSheet
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == kind]
    name = _choose_sheet(book, names, wanted, reading.sheet)
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    _, start, header = find_header(rows, wanted)
    if not header:
        raise InputError(f"The sheet {name!r} holds no table. Name another with --sheet.")
    notes = [f"The sheet {name!r} was read."] if len(names) > 1 and not reading.sheet else []
    return Table(columns_below(header, _body(rows, start), wanted, notes), reading, notes)


def _body(rows: list[Row], start: int) -> Iterator[tuple[int, Row]]:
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


def _refuse_large(content: bytes) -> None:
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
    """The reader sets memory aside for the whole rectangle, and dies if it cannot."""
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
