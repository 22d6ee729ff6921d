"""Read ages, given as numbers or as dates with a date of birth."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._data._columns import refuse_rows
from agelogit._utils import FloatArray, warn

_DAYS_PER_YEAR = 365.25
_OLDEST_PLAUSIBLE_AGE = 130
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


def ages_from_numbers(name: str, column: pd.Series) -> FloatArray:
    """A new array of floats, with NaN for what is missing."""
    kind = types.infer_dtype(column)
    if kind in ("date", "datetime", "datetime64", "period"):
        raise ValueError(
            f"{name} holds dates, but ages are needed. Pass birth_date= to make_outcome, which "
            "turns the dates into ages in years."
        )
    if kind in ("timedelta", "timedelta64"):
        raise ValueError(
            f"{name} holds time differences, which have no single unit. Convert them to numbers "
            f"in the unit of t0, as in {name} / np.timedelta64(1, 'D') / 365.25 for years."
        )
    if kind in ("boolean", "complex"):
        raise ValueError(
            f"{name} holds {kind} values, not ages. Are the arguments swapped? The order is "
            "make_outcome(time, event)."
        )
    if types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    ages = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    unread = np.isnan(ages) & column.notna().to_numpy()
    if unread.any():
        refuse_rows(
            unread,
            f"{name} is not a number (such as {column.iloc[unread.argmax()]!r})",
            "If these are dates, pass birth_date= to make_outcome. If they are event labels, the "
            "arguments are swapped: the order is make_outcome(time, event).",
        )
    return ages


def ages_from_dates(columns: dict[str, pd.Series], birth_date: pd.Series) -> dict[str, FloatArray]:
    """Years of 365.25 days from birth to each date."""
    read = {name: _days(name, column) for name, column in columns.items()}
    read["birth_date"] = _days("birth_date", birth_date)
    # A date without a time zone can be compared only with what the local calendar showed.
    zoned = not any(np.isnan(offset).any() for _, offset in read.values())
    days = {name: local - offset if zoned else local for name, (local, offset) in read.items()}
    birth = days.pop("birth_date")
    ages: dict[str, FloatArray] = {
        name: (day - birth) / _DAYS_PER_YEAR for name, day in days.items()
    }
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


def _days(name: str, column: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Days since 1970 on the local clock, and its offset from UTC (NaN without a time zone)."""
    refuse_rows(column.isna().to_numpy(), f"{name} is missing", "Fill in or drop those rows.")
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
