"""Read ages that are given as numbers, or as dates or decimal years with a date of birth."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from agelogit._data._columns import as_column, refuse_rows
from agelogit._data._event_labels import SWAPPED
from agelogit._findings import warn
from agelogit._utils import BoolArray, FloatArray, denoised, message, single_noise, widened

OLDEST_AGE = 130  # years, with a margin above the longest life on record
_BIRTH_YEARS = 1000, 2500  # wide enough for any cohort, and no count of days or 19870630
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
# What databases and spreadsheets hold for an unknown date: their first, their last or their day 0.
_PLACEHOLDERS = np.array(
    [
        *("1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01"),
        *("1901-01-01", "1904-01-01", "2099-01-01", "2099-12-31", "2100-01-01"),
    ],
    dtype="datetime64[D]",
)
# The day 0 of SAS and of Unix, which are also ordinary dates.
_ORDINARY_PLACEHOLDERS = np.array(["1960-01-01", "1970-01-01"], dtype="datetime64[D]")
# Rules of thumb: so many years from every other date, or so many times as common as any.
_ISOLATED, _HEAPED = 10, 4


def ages_from_numbers(columns: dict[str, Any]) -> dict[str, FloatArray]:
    """New arrays of floats, with NaN for what is missing."""
    numbers = {name: _numbers(name, values) for name, values in columns.items()}
    ages = {name: widened(values) for name, values in numbers.items()}
    if (time := ages.get("time")) is None:
        return ages
    for name in ages.keys() - {"time"}:
        if np.float32 in (numbers[name].dtype.type, numbers["time"].dtype.type):
            # Only here is it still known that these two agree as far as their digits go.
            with np.errstate(invalid="ignore"):
                same = np.abs(ages[name] - time) < 2 * single_noise(np.minimum(ages[name], time))
            ages[name][same] = time[same]
    return ages


def _numbers(name: str, values: Any) -> NDArray[Any]:
    if type(values) is np.ndarray and values.dtype.kind in "fiu":  # spares the cost of pandas
        return values
    column = as_column(name, values)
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
        raise ValueError(f"{name} holds {kind} values, not ages. {SWAPPED}")
    if types.is_numeric_dtype(column):
        single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
        return column.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)
    ages = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    unread = np.isnan(ages) & column.notna().to_numpy()
    if unread.any():
        remedy = (
            "If these are dates, pass birth_date= to make_outcome. If they are event labels, the "
            "arguments are swapped: the order is make_outcome(time, event)."
        )
        example = column.iloc[unread.argmax()]
        refuse_rows(unread, f"is not a number (such as {example!r})", remedy, name)
    return ages


def ages_from_dates(columns: dict[str, pd.Series], birth_date: pd.Series) -> dict[str, FloatArray]:
    """Years from birth to each date."""
    columns = {**columns, "birth_date": birth_date}
    for name, column in columns.items():
        refuse_rows(column.isna().to_numpy(), "is missing", "Fill in or drop those rows.", name)
    ages = _from_years(columns) if _holds_numbers(birth_date) else _from_calendar(columns)
    for name, age in ages.items():
        fault = message("is before {arg.birth_date}")
        refuse_rows(age < 0, fault, "Check the century of both dates.", name)
        if (old := age > OLDEST_AGE).any():
            where = {"argument": name, "count": old.sum(), "row": old.argmax()}
            warn("implausible_age", limit=OLDEST_AGE, **where)
    return ages


def _holds_numbers(column: pd.Series) -> bool:
    return types.infer_dtype(column) in _NUMBER_KINDS


def _from_years(columns: dict[str, pd.Series]) -> dict[str, FloatArray]:
    for name, column in columns.items():
        if not _holds_numbers(column):
            text = (
                "{arg.birth_date} holds numbers, which are read as decimal years, but "
                "{argument:arg} does not (row {row:row} is {value!r}). Give all as dates, or all "
                "as years like 1987.5."
            )
            raise ValueError(message(text, argument=name, row=0, value=column.iloc[0]))
    years = ages_from_numbers(columns)
    birth, (earliest, latest) = years.pop("birth_date"), _BIRTH_YEARS
    refuse_rows(
        (birth < earliest) | (birth > latest),
        f"is a number, but not a year from {earliest} to {latest},",
        message(
            "<<Convert counts of days, or numbers like 19870630, with pd.to_datetime|"
            "Format counts of days as dates, and save the file again>>."
        ),
        "birth_date",
    )
    for name, year in years.items():
        fault = message("is not a calendar year, as {arg.birth_date} is,")
        remedy = message("If the times are ages already, leave {arg.birth_date} out.")
        refuse_rows(year < earliest, fault, remedy, name)
    if _is_placeholder(1900.0, birth, _ISOLATED, may_be_heaped=True):
        _note_placeholder("birth_date", "1900", birth == 1900)
    return {name: denoised(year - birth) for name, year in years.items()}


def _note_placeholder_dates(name: str, days: FloatArray) -> None:
    """Many may truly enter or leave on one day, so only a heap of births is suspect."""
    for date in (*_PLACEHOLDERS, *_ORDINARY_PLACEHOLDERS):
        day = float(date.astype(float))
        far = _ISOLATED * 365.25 if date in _PLACEHOLDERS else np.inf
        if _is_placeholder(day, days, far, may_be_heaped=name == "birth_date"):
            _note_placeholder(name, str(date), days == day)


def _is_placeholder(value: float, values: FloatArray, far: float, *, may_be_heaped: bool) -> bool:
    count = np.count_nonzero(values == value)
    if count in (0, len(values)):
        return False
    others, counts = np.unique(values[values != value], return_counts=True)
    return bool(
        np.abs(others - value).min() > far or (may_be_heaped and count > _HEAPED * counts.max())
    )


def _note_placeholder(name: str, date: str, rows: BoolArray) -> None:
    warn("placeholder_date", argument=name, date=date, count=rows.sum(), row=rows.argmax())


def _from_calendar(columns: dict[str, pd.Series]) -> dict[str, FloatArray]:
    read = {name: _days(name, column) for name, column in columns.items()}
    for name, (local, _) in read.items():
        _note_placeholder_dates(name, local)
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
        last_day = _first_day(later + np.timedelta64(1, "M")) - 1
        return np.minimum(_first_day(later) + into_month, last_day)  # 29 February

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
