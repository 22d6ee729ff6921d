"""Stata, SPSS and SAS, with their value labels."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli._errors import InputError
from agelogit._cli._tables._cells import as_label, as_number, tidy
from agelogit._cli._tables._encoding import find_encoding
from agelogit._cli._tables._header import positions_in, refuse_many_rows
from agelogit._cli._tables._table import Column, Reading, Table
from agelogit._utils import import_extra, listed, widened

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
