"""Read columns as dates, with the order of day and month that the file proves or the user names."""

import re
from contextlib import suppress
from datetime import date, datetime, time
from typing import Any

import numpy as np
import pandas as pd

from agelogit._cli._console import InputError
from agelogit._cli._tables._table import Column, Table, as_label

ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year"}
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: at for at, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_CLOCK = r"(?:[ t:,]+(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d)(?:\.\d+)?)? ?(?P<half>[ap]m)?)?"
# Such as UTC or CEST. Names are ambiguous, so the time is taken as that zone's clock showed it.
_ZONE = r"(?: ?(?:utc|z|[a-z]{2,4}t))?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(pattern + _CLOCK + _ZONE, re.ASCII)
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
        r"(?P<y>\d{4}) ?[年년] ?(?P<m>\d\d?) ?[月월] ?(?P<d>\d\d?) ?[日일]",
        r"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?(?P<y>\d{4})",
        _DAY + r"[-/. ]*(?P<name>[a-z]{3,9})[-/., ]*(?P<y>\d{4})",
        r"(?P<name>[a-z]{3,9})[-/. ]+" + _DAY + r"[-/, ]+(?P<y>\d{4})",
    )
]
_SHORT_YEAR = re.compile(r"\d\d?[-/. ]?(\d\d?[-/.]|[A-Za-z]{3,9}[-/. ]?)\d\d( |$)")
_NO_DAY = re.compile(
    r"\d{4}([-/m]\d\d?| ?[年년] ?\d\d? ?[月월])|(\d\d?[-/.]|[a-z]{3,9}[-/. ]*)\d{4}", re.IGNORECASE
)
_EXCELS_FIRST_YEAR = 1900
_ISO = re.compile(r"\d{4}-\d\d-\d\d|\d{8}$")


def read_dates(table: Table, names: list[str]) -> dict[str, pd.Series]:
    """The columns are read together, since one may prove the order for all."""
    columns = [table.columns[name] for name in names]
    order = table.reading.date_order or _proven_order(table, columns)
    return {column.name: _dates(column, order) for column in columns}


def is_date(cell: Any) -> bool:
    return any(_as_date(cell, order) for order in ORDERS)


def _proven_order(table: Table, columns: list[Column]) -> str:
    proofs: dict[str, str] = {}
    open_cases = []
    for column in columns:
        pairs = [(_as_date(cell, "dmy"), _as_date(cell, "mdy")) for cell in column.cells]
        for order, own in zip(ORDERS, (0, 1), strict=True):
            if any(only := [bool(pair[own]) and not pair[1 - own] for pair in pairs]):
                proofs.setdefault(order, f"{column.name!r} has {column.first(only)}")
        if any(differs := [bool(dmy and mdy) and dmy != mdy for dmy, mdy in pairs]):
            open_cases.append((column, differs))
    if len(proofs) > 1:
        raise InputError(
            f"The dates have two orders: {proofs['dmy']}, with the day first, but {proofs['mdy']}, "
            "with the month first. Write them all in one way, best as 2001-12-31."
        )
    if open_cases and not proofs:
        column, differs = open_cases[0]
        raise column.error(
            differs,
            "in which the day or the month may come first",
            "Say which, with --date-order dmy or --date-order mdy.",
        )
    order = next(iter(proofs), "dmy")
    if open_cases:
        table.notes.append(
            f"Dates were read as {ORDERS[order]}, the only order that fits them all."
        )
    return order


def _dates(column: Column, order: str) -> pd.Series:
    dates = [_as_date(cell, order) for cell in column.cells]
    if not all(dates):
        # The reader gives a time for any count below 1, which may also be a code such as -99.
        column.refuse(
            [isinstance(cell, time) for cell in column.cells],
            "which is a time without a day, or a date before 1900, which Excel does not have",
            "Write such dates as text, like 1892-10-08, or have the program that made the file "
            "write CSV.",
        )
        column.refuse(
            [bool(_NO_DAY.fullmatch(str(cell))) for cell in column.cells],
            "which is a month without a day",
            "Give each date a day, such as the 15th, best as 2001-12-15.",
        )
        column.refuse(
            [bool(_SHORT_YEAR.match(str(cell))) for cell in column.cells],
            "which is not a date with a year of four digits",
            "Save the dates with their century, best as 2001-12-31.",
        )
        raise column.error(
            [not found for found in dates],
            f"which is not a date such as 2001-12-31, 31 Dec 2001 or {ORDERS[order]}",
            "Correct it, or format a count of days as a date and save again. If the times are "
            "ages already, leave --birth-date out.",
        )
    _refuse_half_converted(column)
    if any(found.tzinfo for found in dates if found):
        return pd.Series(column.by_row(dates, object), dtype=object)
    return pd.Series(column.by_row(np.array(dates, dtype="datetime64[us]")))


def _refuse_half_converted(column: Column) -> None:
    """Excel turns 04/03/2001 into 3 April, and leaves 23/03/2001 as text, as it does any 1892."""
    days = [cell.day for cell in column.cells if isinstance(cell, date)]
    if not days:
        return
    texts = [_SPELLINGS[2].fullmatch(cell) if type(cell) is str else None for cell in column.cells]
    column.refuse(
        [text is not None and int(text["y"]) >= _EXCELS_FIRST_YEAR for text in texts],
        "which is text among real dates",
        "Excel leaves that where it read the other days as months. Check them all against "
        "their source, and make each a date, or text like 2001-12-31.",
    )
    if max(days) <= 12:  # a later day cannot have been a month
        column.refuse(
            [text is not None for text in texts],
            "which Excel keeps as text since it is before 1900, among real dates whose days "
            "could all be months",
            "Check the real dates against their source, and write the text like 1892-10-08.",
        )


def _as_date(cell: Any, order: str) -> datetime | None:
    if isinstance(cell, date):
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    text = as_label(cell)
    if _ISO.match(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text.casefold()):
            with suppress(ValueError, KeyError):
                return _from_parts(match.groupdict(), order)
    return None


def _from_parts(parts: dict[str, Any], order: str) -> datetime:
    if "first" in parts:
        parts[order[0]], parts[order[1]] = parts["first"], parts["second"]
    month = _MONTH[parts["name"]] if "name" in parts else int(parts["m"])
    hour, minute, second = (int(parts[key] or 0) for key in ("h", "min", "s"))
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    return datetime(int(parts["y"]), month, int(parts["d"]), hour, minute, second)
