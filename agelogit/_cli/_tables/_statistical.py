"""Read the files of Stata, SPSS and SAS, with their dates, value labels and variable labels."""

import io
import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from agelogit._cli._console import InputError
from agelogit._cli._tables._encoding import find_encoding, is_utf8
from agelogit._cli._tables._header import positions_in, refuse_many_rows
from agelogit._cli._tables._table import (
    Column,
    Reading,
    Table,
    as_label,
    as_number,
    refuse_undecoded,
    tidy,
)
from agelogit._data import in_decimal
from agelogit._utils import import_extra, listed

_OLD_STATA = re.compile(rb"[\x68-\x73]|<stata_dta><header><release>117")  # it names no encoding
_DATA_SET = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  ?HEADER RECORD")
_RECORD = 80  # bytes, in a SAS transport file
_EPOCH = datetime(1960, 1, 1)  # of Stata and SAS
_SPSS_EPOCH = datetime(1582, 10, 14)
# The months that began after a leap second, as the IERS announced them.
_AFTER_LEAP_SECONDS = sorted(
    [datetime(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)]
    + [datetime(year, 1, 1) for year in (2006, 2009, 2017)]
    + [datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
    + [datetime(year, 7, 1) for year in (2012, 2015)]
)
_LEAP_COUNTS = [
    (start - _EPOCH).total_seconds() + earlier for earlier, start in enumerate(_AFTER_LEAP_SECONDS)
]


def read_statistical(kind: str, content: bytes, wanted: Sequence[str], reading: Reading) -> Table:
    """`kind` is pyreadstat's name for the format."""
    if kind == "xport":
        _check_transport_file(content)
    # Latin-1 keeps each byte, so Python can decode the text as it does a CSV's.
    is_raw = bool(reading.encoding or kind == "xport" or _OLD_STATA.match(content))
    reader = getattr(import_extra("pyreadstat", "cli"), f"read_{kind}")
    read = partial(reader, encoding="iso-8859-1" if is_raw else None)

    def decoder(words: Iterable[str]) -> "_Decoder":
        return _Decoder(words if is_raw else (), content, [*wanted, *reading.levels], reading)

    _, about = read(io.BytesIO(content), metadataonly=True)
    refuse_many_rows(about.number_rows or 0)
    header = list(map(decoder(about.column_names), about.column_names))
    positions = positions_in(header, wanted, reading)
    names = {name: about.column_names[at] for name, at in positions.items()}
    # pyreadstat knows only a few of the formats of dates, so they are converted here.
    data, about = read(
        io.BytesIO(content), usecols=list(names.values()), disable_datetime_conversion=True
    )
    titles = {own: about.column_names_to_labels.get(own) or "" for own in data}
    labels = {own: about.variable_value_labels.get(own, {}) for own in data}
    words = [text for own in labels.values() for text in own.values()]
    words += [cell for own in data.select_dtypes(exclude="number") for cell in data[own].unique()]
    decoded = decoder([*words, *titles.values()])
    notes: list[str] = []
    columns, rows = {}, np.arange(1, len(data) + 1)
    for name, own in names.items():
        values = data[own]
        if is_single := about.readstat_variable_types[own] == "float":  # Stata's default
            values = in_decimal(values.astype(np.float32))
        cells = values.astype(object).where(values.notna(), None)
        column = Column.of(name, map(decoded, cells) if decoded.texts else cells, rows)
        column = _with_dates(column, kind, about.original_variable_types[own] or "", notes)
        given = {decoded(code): decoded(text) for code, text in labels[own].items()}
        column = _labelled(column, {} if reading.no_labels else given, notes)
        if decoded.texts:
            refuse_undecoded(column, column.labels(), decoded.encoding)
        title = tidy(decoded(titles[own]).replace("\ufffd", ""))  # it may end within a letter
        columns[name] = replace(column, is_single=is_single, title=title)
    return Table(columns, reading, notes, guessed_encoding=decoded.guess, header=header)


def _check_transport_file(content: bytes) -> None:
    """It has no count of its rows, so pyreadstat takes whatever follows for more of them."""
    if len(content) % _RECORD:
        raise InputError("The SAS transport file is cut short. Copy or save it again.")
    n_sets = sum(match.start() % _RECORD == 0 for match in _DATA_SET.finditer(content))
    if n_sets > 1:
        raise InputError(
            f"The SAS transport file holds {n_sets} data sets. Save the cohort in a file of its "
            "own, or as sas7bdat or CSV."
        )


class _Decoder:
    """Gives the true text of `words`, which were read as Latin-1. Other cells stay as they are."""

    def __init__(
        self, words: Iterable[Any], content: bytes, expected: Sequence[str], reading: Reading
    ) -> None:
        raw = {x: x.encode("latin-1") for x in words if isinstance(x, str) and not x.isascii()}
        joined = b"\n".join(raw.values())
        # Since version 14 Stata writes UTF-8, which overrules the flag as a byte-order mark does.
        is_unicode = content.startswith(b"<stata_dta>") and not _OLD_STATA.match(content)
        given = None if is_unicode and is_utf8(joined) else reading.encoding
        self.encoding, is_guess = find_encoding(joined, given, expected)
        self.guess = self.encoding if is_guess else None
        self.texts = {word: own.decode(self.encoding, "replace") for word, own in raw.items()}

    def __call__(self, cell: Any) -> Any:
        return self.texts.get(cell, cell)


def _from_days(count: float) -> date:
    return _EPOCH.date() + timedelta(days=count // 1)


def _from_seconds(count: float, epoch: datetime = _EPOCH) -> datetime:
    return epoch + timedelta(seconds=count)


def _from_milliseconds(count: float) -> datetime:
    return _from_seconds(count / 1000)


def _from_milliseconds_with_leaps(count: float) -> datetime:
    return _from_seconds(count / 1000 - bisect_right(_LEAP_COUNTS, count / 1000))


def _from_weeks(count: float) -> date:
    """Each of Stata's years has 52 weeks, and the first begins on 1 January."""
    years, week = divmod(int(count // 1), 52)
    return date(_EPOCH.year + years, 1, 1) + timedelta(weeks=week)


def _from_months(per_period: int, count: float) -> date:
    years, month = divmod(int(count // 1) * per_period, 12)
    return date(_EPOCH.year + years, month + 1, 1)


def _duration(count: float) -> timedelta:
    return timedelta(seconds=count)


# For each program's formats: what their numbers count, and whether they show the day.
# Stata's %ty and %tg are shown as the numbers that they are.
_Units = list[tuple[str, Callable[[float], Any], bool]]
_STATA: _Units = [
    (r"%-?t?d.*", _from_days, True),
    (r"%-?tc.*", _from_milliseconds, True),
    (r"%-?tC.*", _from_milliseconds_with_leaps, True),
    (r"%-?tw.*", _from_weeks, False),
    (r"%-?tm.*", partial(_from_months, 1), False),
    (r"%-?tq.*", partial(_from_months, 3), False),
    (r"%-?th.*", partial(_from_months, 6), False),
]
_SPSS: _Units = [
    (r"[AEJS]?DATE|DATETIME|YMDHMS", partial(_from_seconds, epoch=_SPSS_EPOCH), True),
    (r"MOYR|QYR|WKYR", partial(_from_seconds, epoch=_SPSS_EPOCH), False),
    (r"[DM]?TIME", _duration, True),
]
_SAS: _Units = [
    (
        r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA|(WORD|WEEK)DAT[EX]|NLDATE[LMSW]?"
        r"|JULIAN|NENGO|MINGUO|[A-Z]{3}DF(D[DE]|W[DK]X)",
        _from_days,
        True,
    ),
    (
        r"MONYY|YYMON|(YYMM|MMYY|YYQR?)[CDNPS]?|YEAR|(YY)?WEEK[UVW]|NLDATEY[MQRW][LMS]?"
        r"|[A-Z]{3}DFMY",
        _from_days,
        False,
    ),
    (
        r"DATETIME|(DATE|MDY)AMPM|DT(DATE|WKDATX)|(E|B|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT"
        r"|NLDATM(AP|DT|W?Z|[LMSW])?",
        _from_seconds,
        True,
    ),
    (r"DT(MONYY|YEAR|YYQC)|NLDATMY[MQRW][LMS]?", _from_seconds, False),
    (r"TIME(AMPM)?|HHMM|TOD|(E|B|IS)8601TM", _duration, True),
]
_UNITS = {"dta": _STATA, "sav": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def _with_dates(column: Column, kind: str, shown_as: str, notes: list[str]) -> Column:
    """The column with dates for its counts, if its format says that it has them."""
    if re.match("%-?tb", shown_as):
        raise InputError(
            f"The column {column.name!r} counts the days of a business calendar ({shown_as}), "
            "which the file does not hold. Convert it with dofb(), and format it as %td."
        )
    form = shown_as if kind == "dta" else shown_as.upper().rstrip("0123456789.")
    unit = next((unit for unit in _UNITS[kind] if re.fullmatch(unit[0], form)), None)
    if unit is None:
        return column
    _, convert, has_day = unit
    if not has_day:
        notes.append(
            f"{column.name!r} holds dates that are shown without a day ({shown_as}). Each was read "
            "as the day that is stored, or else as the first of its period."
        )
    cells = []
    for cell in column.cells:
        try:
            cells.append(convert(cell) if isinstance(cell, int | float) else cell)
        except (OverflowError, ValueError):
            raise column.error(
                [other == cell for other in column.cells],
                f"which in its format, {shown_as}, is no date from the year 1 to 9999",
                "Correct the value or the format.",
            ) from None
    return replace(column, cells=cells)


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
