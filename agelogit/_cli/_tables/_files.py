"""Choose a file's reader, and read the files with typed columns: Parquet, Stata, SPSS and SAS."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli import _limits
from agelogit._cli._console import InputError
from agelogit._cli._tables._encoding import find_encoding
from agelogit._cli._tables._spreadsheets import (
    positions_in,
    read_text,
    read_workbook,
    refuse_many_rows,
)
from agelogit._cli._tables._table import (
    Column,
    Reading,
    Table,
    as_label,
    as_number,
    tidy,
    with_missing_by_column,
)
from agelogit._utils import import_extra, listed, widened

Reader = Callable[[bytes, Sequence[str], Reading], Table]
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old workbook (xls), or one with a password. Save it as plain xlsx",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": "compressed, or is R's own. Unpack it, or save it as CSV",
}
# pyreadstat knows only a few of the ways in which these programs show a date.
_DATE = re.compile(
    r"%-?t?d.*|([AEJS]?DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|WORDDAT[EX]|NLDATE"
    r"|WEEKDAT[EX]|JULIAN)[\d.]*"
)
_WITHOUT_DAY = re.compile(r"(MONYY|YYMON|(YYMM|MMYY|YYQR?)[CDNPS]?|YEAR|MOYR|QYR|WKYR)[\d.]*")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}  # Stata counts these periods from 1960
_PERIODS = re.compile(r"%-?t([mqh]).*")
_OLD_STATA = re.compile(rb"[\x68-\x73]|<stata_dta><header><release>117")  # it names no encoding
_DATE_AND_TIME = re.compile(r"%-?tc.*|(DATETIME|DATEAMPM|(E|B|IS)8601DT)[\d.]*")


def read_table(path: Path, wanted: Sequence[str], reading: Reading) -> Table:
    """The wanted columns, under the names by which they were asked for."""
    table = _read(_content(path), list(dict.fromkeys(wanted)), reading)
    if not len(table.rows):
        raise InputError("The file has a header, but no rows. Give it one row for each subject.")
    return with_missing_by_column(table)


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            # A pipe has no size until it is read.
            content = (
                b"" if size > _limits.FILE_BYTES else file.read(size or _limits.FILE_BYTES + 1)
            )
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    if max(size, len(content)) > _limits.FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {_limits.FILE_BYTES / 2**30:g} GiB. Save only the "
            "columns that you need."
        )
    return content


def _read(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    for start, what in _NOT_READ.items():
        if re.match(start, content):
            raise InputError(f"The file is {what}.")
    kinds = (kind for start, kind in _BINARY.items() if re.match(start, content))
    what, reader = next(kinds, ("text", read_text))
    if reading.sheet is not None and reader is not read_workbook:
        raise InputError(f"--sheet is for workbooks, but the file is {what}. Leave it out.")
    if reader is read_text:
        return read_text(content, wanted, reading)
    try:
        # They warn of damage that they have patched up, such as two columns of one name.
        with warnings.catch_warnings(action="error", category=UserWarning):
            return reader(content, wanted, reading)
    except (InputError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own, and Rust's are not Exceptions
        raise InputError(
            f"The file begins as {what}, but cannot be read ({str(error).strip()[:200]!r}). If it "
            "is damaged or cut short, save it again; if its text is at fault, give --encoding."
        ) from error


def read_parquet(content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    arrow, parquet = import_extra("pyarrow", "cli"), import_extra("pyarrow.parquet", "cli")
    file = parquet.ParquetFile(arrow.BufferReader(content))
    header = file.schema_arrow.names
    names = [header[at] for at in positions_in(header, wanted)]
    _refuse_large_parquet(file.metadata)
    data = file.read(names, use_threads=False)
    data.validate(full=True)
    columns = [_from_arrow(name, data[own], arrow) for name, own in zip(wanted, names, strict=True)]
    return Table({column.name: column for column in columns}, reading)


def _from_arrow(name: str, values: Any, arrow: Any) -> Column:
    types, order = arrow.types, []
    if types.is_dictionary(values.type):
        order = [as_label(level) for part in values.chunks for level in part.dictionary.to_pylist()]
        values = values.cast(values.type.value_type)
    if types.is_nested(values.type) or types.is_duration(values.type):
        raise InputError(
            f"The column {name!r} holds {values.type}. Save it as numbers, text or dates."
        )
    if types.is_binary(values.type):  # text, from older writers
        values = values.cast(arrow.string())
    if types.is_decimal(values.type):  # by way of text, which gives the nearest float
        values = values.cast(arrow.string()).cast(arrow.float64())
    if types.is_floating(values.type):
        cells = [None if x != x else x for x in widened(values.to_numpy()).tolist()]
    else:
        cells = values.to_pylist()
    return replace(Column.of(name, cells, np.arange(1, len(cells) + 1)), order=order)


def _refuse_large_parquet(metadata: Any) -> None:
    refuse_many_rows(metadata.num_rows)
    # Not by column: pyarrow ends the process when asked about a damaged one.
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    unpacked = sum(group.total_byte_size for group in groups)
    if unpacked > _limits.UNPACKED_BYTES:
        raise InputError(
            f"The file unpacks to {unpacked / 2**30:,.1f} GiB, and the limit is "
            f"{_limits.UNPACKED_BYTES / 2**30:g} GiB. Save only the columns that you need."
        )


def read_statistical(kind: str, content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    """`kind` is pyreadstat's name for the format."""
    if kind == "xport" and len(content) % 80:  # it has no count of its rows to show that
        raise InputError("The SAS transport file is cut short. Copy or save it again.")
    read = getattr(import_extra("pyreadstat", "cli"), f"read_{kind}")
    # Latin-1 keeps each byte, so Python can decode the text as it does a CSV's.
    is_raw = kind == "dta" and not reading.encoding and bool(_OLD_STATA.match(content))
    encoding = "iso-8859-1" if is_raw else reading.encoding
    _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding)
    refuse_many_rows(about.number_rows or 0)
    names = [about.column_names[at] for at in positions_in(about.column_names, wanted)]
    formats = [about.original_variable_types[name] or "" for name in names]
    data, about = read(
        io.BytesIO(content),
        usecols=names,
        encoding=encoding,
        extra_date_formats=[x for x in formats if _DATE.fullmatch(x) or _WITHOUT_DAY.fullmatch(x)],
        extra_datetime_formats=list(filter(_DATE_AND_TIME.fullmatch, formats)),
    )
    notes: list[str] = []
    columns, rows = {}, np.arange(1, len(data) + 1)
    labels = {own: about.variable_value_labels.get(own, {}) for own in names}
    guess = _decode(data, labels, reading) if is_raw else None
    for name, own, shown_as in zip(wanted, names, formats, strict=True):
        values = data[own]
        if about.readstat_variable_types[own] == "float":  # Stata's default, which has 7 digits
            values = pd.Series(widened(values.to_numpy(np.float32)))
        column = Column.of(name, values.astype(object).where(values.notna(), None), rows)
        if period := _PERIODS.fullmatch(shown_as):
            column = replace(column, cells=[_first_day(x, period[1]) for x in column.cells])
        if period or _WITHOUT_DAY.fullmatch(shown_as):
            notes.append(
                f"{name!r} holds dates that are shown without a day ({shown_as}). Each was read as "
                "the day that is stored, or else as the first of its period."
            )
        columns[name] = _labelled(column, {} if reading.no_labels else labels[own], notes)
    return Table(columns, reading, notes, guessed_encoding=guess)


def _decode(data: pd.DataFrame, labels: dict[str, dict[Any, str]], reading: Reading) -> str | None:
    """Decode, in place, text that was read as Latin-1. It gives the encoding if that is a guess."""
    words = [text for own in labels.values() for text in own.values()]
    words += [cell for name in data for cell in data[name].unique() if isinstance(cell, str)]
    raw = {word: word.encode("latin-1") for word in words if not word.isascii()}
    encoding, is_guess = find_encoding(b"\n".join(raw.values()), None, reading.levels)
    decoded = {word: content.decode(encoding) for word, content in raw.items()}
    for name, own in labels.items():
        labels[name] = {code: decoded.get(text, text) for code, text in own.items()}
        if decoded and not pd.api.types.is_numeric_dtype(data[name]):
            data[name] = data[name].map(lambda cell: decoded.get(cell, cell))
    return encoding if is_guess else None


def _first_day(count: float | None, period: str) -> date | None:
    if count is None:
        return None
    years, month = divmod(int(count // 1) * _MONTHS_IN[period], 12)
    return date(1960 + years, month + 1, 1)


def _labelled(column: Column, given: dict[Any, str], notes: list[str]) -> Column:
    present = set(column.cells)
    labels = {tidy(code): as_label(text) for code, text in given.items() if tidy(text)}
    labels = dict(sorted((code, text) for code, text in labels.items() if code in present))
    texts = list(labels.values())
    bare = set(map(as_label, present - labels.keys() - {None})) if labels else set()
    if repeated := sorted({text for text in texts if texts.count(text) > 1 or text in bare}):
        raise InputError(
            f"In {column.name!r}, several codes have the value label {listed(repeated)}, or are "
            "shown so. Merge the codes or tell their labels apart, or read the codes with "
            "--no-labels."
        )
    # R and pandas save a factor of the numbers 0, 5 and 10 with codes that mean nothing.
    numbers = {code: as_number(text, ".") for code, text in labels.items()}
    if numbers.keys() != present - {None} or np.isnan(list(numbers.values())).any():
        return replace(column, value_labels=labels, order=texts)
    if any(code != number for code, number in numbers.items()):
        notes.append(
            f"The value labels of {column.name!r} are numbers, and were read as its values. For "
            "its codes, give --no-labels."
        )
    return replace(column, cells=[numbers.get(cell) for cell in column.cells])


# By the bytes with which a file begins.
_BINARY: dict[bytes, tuple[str, Reader]] = {
    rb"PK\x03\x04": ("a workbook", read_workbook),
    rb"PAR1[\x00-\x08\x15]": ("Parquet", read_parquet),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata data", partial(read_statistical, "dta")),
    rb"\$FL[23]": ("SPSS data", partial(read_statistical, "sav")),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS data", partial(read_statistical, "sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport data", partial(read_statistical, "xport")),
}
