"""Turn dates, or decimal years, into ages from a date of birth."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._data._columns import refuse_rows
from agelogit._data._times import ages_from_numbers
from agelogit._utils import FloatArray, denoised, warn

_OLDEST_PLAUSIBLE_AGE = 130
_BIRTH_YEARS = 1000, 2500
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def ages_from_dates(columns: dict[str, pd.Series], birth_date: pd.Series) -> dict[str, FloatArray]:
    """Years from birth to each date."""
    columns = {**columns, "birth_date": birth_date}
    for name, column in columns.items():
        refuse_rows(column.isna().to_numpy(), f"{name} is missing", "Fill in or drop those rows.")
    ages = _from_years(columns) if _holds_numbers(birth_date) else _from_calendar(columns)
    for name, age in ages.items():
        refuse_rows(age < 0, f"{name} is before birth_date", "Check the century of both dates.")
        old = age > _OLDEST_PLAUSIBLE_AGE
        if old.any():
            warn(
                f"{name} is more than {_OLDEST_PLAUSIBLE_AGE} years after birth_date in "
                f"{old.sum()} row(s), first in row {old.argmax()}. Check for a date that stands "
                "for 'unknown', such as 9999-12-31."
            )
    return ages


def _holds_numbers(column: pd.Series) -> bool:
    return types.infer_dtype(column) in _NUMBER_KINDS


def _from_years(columns: dict[str, pd.Series]) -> dict[str, FloatArray]:
    for name, column in columns.items():
        if not _holds_numbers(column):
            raise ValueError(
                f"birth_date holds numbers, which are read as decimal years, but {name} does not "
                f"(row 0 is {column.iloc[0]!r}). Give all as dates, or all as years like 1987.5."
            )
    years = ages_from_numbers(columns)
    birth, (earliest, latest) = years.pop("birth_date"), _BIRTH_YEARS
    refuse_rows(
        (birth < earliest) | (birth > latest),
        f"birth_date is a number, but not a year from {earliest} to {latest},",
        "Convert counts of days, or numbers like 19870630, with pd.to_datetime.",
    )
    for name, year in years.items():
        refuse_rows(
            year < earliest,
            f"{name} is not a calendar year, as birth_date is,",
            "If the times are ages already, leave birth_date out.",
        )
    return {name: denoised(year - birth) for name, year in years.items()}


def _from_calendar(columns: dict[str, pd.Series]) -> dict[str, FloatArray]:
    read = {name: _days(name, column) for name, column in columns.items()}
    # A date without a time zone can be compared only with what the local calendar showed.
    zoned = not any(np.isnan(offset).any() for _, offset in read.values())
    birth, birth_offset = read.pop("birth_date")
    return {
        name: _age(birth, local + (birth_offset - offset) if zoned else local, local)
        for name, (local, offset) in read.items()
    }


def _age(birth: FloatArray, moment: FloatArray, local: FloatArray) -> FloatArray:
    """Birthdays passed, plus the share of the way to the next.

    All are days since 1970: `moment` on the clock of the birth, and `local` on its own.
    """
    birth_day = np.floor(birth)
    month = birth_day.astype("datetime64[D]").astype("datetime64[M]")
    into_month = birth_day - _first_day(month)

    def birthday(years: FloatArray) -> FloatArray:
        later = month + (12 * years).astype("timedelta64[M]")
        return np.minimum(_first_day(later) + into_month, _first_day(later + 1) - 1)  # 29 February

    years = np.rint((moment - birth) / 365.25)
    nearest = birthday(years)
    since = moment - nearest - (birth - birth_day)
    length = np.abs(birthday(years + np.where(since < 0, -1, 1)) - nearest)
    on_birthday = (np.floor(moment) == nearest) | (np.floor(local) == nearest)
    # Hours count on the day of birth itself, except for a bare date, which reads as midnight.
    whole = on_birthday & ((years > 0) | ((since < 0) & (local == nearest)))
    return np.where(whole, years, years + since / length) + 0.0  # adding 0 turns -0 into 0


def _first_day(months: Any) -> FloatArray:
    return months.astype("datetime64[D]").astype(float)


def _days(name: str, column: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Days since 1970 on the local clock, and its offset from UTC (NaN without a time zone)."""
    if types.is_datetime64_dtype(column):
        since = column.to_numpy().astype("datetime64[us]") - np.datetime64(_EPOCH)
        return since / np.timedelta64(1, "D"), np.full(len(column), np.nan)
    local, offset = np.array([_day(value) for value in column]).reshape(-1, 2).T
    unread = np.isnan(local)
    if unread.any():
        refuse_rows(
            unread,
            f"{name} is not a date or text like '2001-12-31' (such as "
            f"{column.iloc[unread.argmax()]!r})",
            "With birth_date, every time argument is a date. Convert other text with "
            "pd.to_datetime(..., format=...), since 01/02/2003 can be read in two ways. If the "
            "times are ages already, leave birth_date out.",
        )
    return local, offset


def _day(value: Any) -> tuple[float, float]:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, str):
        try:
            value = datetime.datetime.fromisoformat(value.strip())
        except ValueError:
            return np.nan, np.nan
    if isinstance(value, pd.Timestamp):
        value = value.to_pydatetime(warn=False)
    if isinstance(value, datetime.datetime):
        offset = value.utcoffset()
        local = (value.replace(tzinfo=None) - _EPOCH) / _DAY
        return local, np.nan if offset is None else offset / _DAY
    if isinstance(value, datetime.date):
        return (value - _EPOCH.date()) / _DAY, np.nan
    return np.nan, np.nan
