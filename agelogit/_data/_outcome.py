"""The outcome: build `y`, read it back in any form, and say who is a case at an age."""

import difflib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from agelogit._data._ages import OLDEST_AGE, ages_from_dates, ages_from_numbers
from agelogit._data._columns import aligned_columns, as_column, in_pandas, refuse_rows
from agelogit._data._event_labels import read_flags, read_labels, refuse_swapped
from agelogit._findings import Finding, announce, collected, warn
from agelogit._utils import BoolArray, FloatArray, Rows, denoised, listed, matched, message, tied

#: Who takes part at an age. With a term for the time at risk, that time must be above 0.
RiskSet: TypeAlias = Literal["entered", "entered before", "all"]

_AGE_FIELDS = ("time", "entry", "censor_time")
_FIELDS = ("event", *_AGE_FIELDS, "competing")
_TOO_MANY_FOR_SLIPS = 0.1  # a rule of thumb: this share of the rows is no slip of the pen
_LATE_FIRST_EXIT = 0.25  # of the median exit; a rule of thumb
_ADULT = 15  # a rule of thumb: entries on a clock of days mostly begin near 0
_FINDINGS = "agelogit findings"


@dataclass(frozen=True)
class Status:
    """The cohort at one age. Nobody outside the risk set is a case or has a known status."""

    age: float
    at_risk: BoolArray
    is_case: BoolArray
    is_known: BoolArray

    @property
    def is_control(self) -> BoolArray:
        return self.is_known & ~self.is_case

    @property
    def is_censored(self) -> BoolArray:
        return self.at_risk & ~self.is_known


@dataclass(frozen=True)
class Outcome:
    """One contiguous array per field. `entry` is 0 and `competing` is False where not given."""

    time: FloatArray
    event: BoolArray
    entry: FloatArray
    competing: BoolArray
    censor_time: FloatArray | None = None
    findings: tuple[Finding, ...] = ()  # for a model to keep, without a second warning
    first_entry: FloatArray | None = None  # where `entry` has been moved on to a landmark

    def __len__(self) -> int:
        return len(self.time)

    @property
    def censored(self) -> BoolArray:
        return ~(self.event | self.competing)

    @property
    def own_entry(self) -> FloatArray:
        """The age at which each subject joined the cohort, on which censoring may depend."""
        return self.entry if self.first_entry is None else self.first_entry

    def from_landmark(self, age: float) -> "Outcome":
        """With everyone's time at risk counted from an age at which all are under observation."""
        return replace(self, entry=np.full(len(self), age), first_entry=self.own_entry)

    def for_subsets(self) -> NDArray[Any]:
        """As a y whose survivors to some age are not taken for ages that lack their entry."""
        names = ["event", "time", "entry", "competing", "censor_time"]
        fields = {name: one for name in names if (one := getattr(self, name)) is not None}
        # Each reading of y looks for times in days again.
        return _as_array(fields, [f for f in self.findings if f.code != "time_may_be_in_days"])

    def checksum(self) -> int:
        """A CRC of all the rows, by which a model recognises the cohort it was fitted on."""
        total = 0
        for field in (self.time, self.entry, self.event, self.competing):
            total = zlib.crc32(field.tobytes(), total)
        return total

    def totals(self) -> tuple[float, float, float]:
        """The rows, events and time at risk, by which a published file can recognise a cohort."""
        return len(self), int(self.event.sum()), float(np.sum(self.time - self.entry))

    def take(self, rows: Rows) -> "Outcome":
        censor_time = None if self.censor_time is None else self.censor_time[rows]
        fields = self.time[rows], self.event[rows], self.entry[rows], self.competing[rows]
        first_entry = None if self.first_entry is None else self.first_entry[rows]
        return Outcome(*fields, censor_time, self.findings, first_entry)

    def own_ages(self, ages: FloatArray) -> FloatArray:
        """Each age, or the cohort's number for it, where the two differ only by rounding noise."""
        if np.array_equal(ages, ages.round(4)):  # reading put all ages near these onto them
            return ages
        columns = [self.time, self.entry, *([] if self.censor_time is None else [self.censor_time])]
        return matched(ages, np.concatenate(columns))

    def at_risk(self, age: float, risk_set: RiskSet, rows: Rows = slice(None)) -> BoolArray:
        entry = self.entry[rows]
        return entry < age if risk_set == "entered before" else (entry <= age) | (risk_set == "all")

    def status(self, age: float, risk_set: RiskSet = "entered") -> Status:
        """At one instant entries come first, then events, then censorings."""
        at_risk = self.at_risk(age, risk_set)
        is_case = at_risk & self.event & (self.time <= age)
        is_known = at_risk & ((self.time >= age) | ~self.censored)
        return Status(age, at_risk, is_case, is_known)


def make_outcome(
    time: Any,
    event: Any,
    *,
    entry: Any = None,
    censor_time: Any = None,
    censored: Any = 0,
    cause: Any = None,
    birth_date: Any = None,
) -> NDArray[np.void]:
    """Build the outcome `y` from each subject's exit age and what happened then.

    All ages are on one clock. They stay in one array, so they follow their rows through
    every split. Rows are matched by position, and errors count rows from 0. Fits and scores
    take ages that differ only by rounding noise, such as 12.3 + 3.4 and 15.7, to be equal.
    A warning about the outcome stays with the array, and a model fitted on it keeps the finding.

    Parameters
    ----------
    time : array of shape (n,)
        Age at the event or at censoring, whichever came first. Not the length of follow-up.
    event : array of shape (n,)
        What happened at `time`: booleans, numbers or text. Text matches regardless of case
        and outer spaces, and "yes", "no", "true" and "false" are read as booleans.
    entry : array of shape (n,) or one value for all, optional
        Age at which follow-up began.
    censor_time : array of shape (n,) or one value for all, optional
        Age at which follow-up ended or would have ended, where that is known for everyone,
        including those who had the event. For a censored subject it equals `time`.
    censored : label, default=0
        The label that means censored: 1 for R's 1/2 coding, or text such as "alive".
        None says that nobody is censored.
    cause : label or list of labels, optional
        The event of interest, if several kinds of event occur. Every label of a list counts
        as that event. The others compete.
    birth_date : array of shape (n,) or one value for all, optional
        If given, `time`, `entry` and `censor_time` are dates, and become ages in years: the
        birthdays passed, plus the share of the way to the next. An age is whole throughout the
        birthday, which for 29 February is the 28th in other years. Dates in text must be
        ISO 8601 ("2001-12-31"). Time zones count if every date has one; otherwise each date is
        taken as its local calendar showed it. If `birth_date` is a decimal year, such as
        1987.5, the times must be too.

    Returns
    -------
    structured array of shape (n,)
        With the fields `event` (bool) and `time`, then `entry`, `censor_time` and
        `competing` (bool) where they apply.

    Examples
    --------
    >>> from agelogit import make_outcome
    >>> y = make_outcome([34, 41.5], ["Dead", "alive"], entry=[12, 15], censored="alive")
    >>> y.dtype.names
    ('event', 'time', 'entry')
    >>> y.tolist()
    [(True, 34.0, 12.0), (False, 41.5, 15.0)]
    """
    arguments = {"time": time, "event": event}
    optional = {"entry": entry, "censor_time": censor_time, "birth_date": birth_date}
    for name, values in optional.items():
        if values is not None:
            for_all = types.is_scalar(values)
            arguments[name] = [values] * len(as_column("time", time)) if for_all else values
    columns = aligned_columns(arguments)
    _refuse_empty(len(columns["time"]))
    labels = columns.pop("event")
    with collected() as found:
        if birth_date is None:
            ages = ages_from_numbers(columns)
        else:
            births = columns.pop("birth_date")
            ages = ages_from_dates(columns, births)
        refuse_swapped(ages["time"], labels)
        is_event, competing = read_labels(labels, censored, cause)
    announce(found)
    _checked_outcome(ages, is_event, competing)

    fields: dict[str, NDArray[Any]] = {"event": is_event, **ages}
    if competing.any():
        fields["competing"] = competing
    return _as_array(fields, found)


def _as_array(fields: Mapping[str, NDArray[Any]], found: Sequence[Finding]) -> NDArray[Any]:
    dtype = np.dtype([(name, values.dtype) for name, values in fields.items()])
    if found:  # a dtype's metadata follows the rows through every split
        dtype = np.dtype(dtype, metadata={_FINDINGS: [asdict(one.public()) for one in found]})
    y = np.empty(len(fields["time"]), dtype)
    for name, values in fields.items():
        y[name] = values
    return y


def read_outcome(y: Any) -> Outcome:
    """Check `y` as strictly as `make_outcome` checks its arguments, and copy its fields."""
    y = in_pandas("y", y)
    fields = _fields(y)
    _refuse_empty(len(y))
    ages = ages_from_numbers({name: fields[name] for name in _AGE_FIELDS if name in fields})
    event = _flags("event", fields["event"])
    competing = _flags("competing", fields.get("competing", np.zeros(len(y), dtype=bool)))
    refuse_rows(
        event & competing,
        "event and competing are both true",
        "Mark only what happened first; event is the event of interest alone.",
    )
    outcome = _checked_outcome(ages, event, competing)
    carried = (y.dtype.metadata or {}) if isinstance(y, np.ndarray) else {}
    found = [Finding(**one) for one in carried.get(_FINDINGS, ())]
    if "entry" not in ages and _exits_begin_late(outcome.time):
        found.append(Finding.of("entry_ages_may_be_lacking"))
    if _is_in_shorter_unit(outcome.time, outcome.entry) and outcome.entry.min() >= _ADULT:
        found.append(Finding.of("time_may_be_in_days", limit=OLDEST_AGE))
    return replace(outcome, findings=tuple(found))


def _flags(name: str, values: Any) -> BoolArray:
    if type(values) is np.ndarray and values.dtype.kind == "b":
        return values.copy()
    return read_flags(name, as_column(name, values))


def _fields(y: Any) -> dict[str, Any]:
    if isinstance(y, pd.DataFrame):
        names = list(y.columns)
    elif isinstance(y, np.ndarray) and y.dtype.names:
        names = list(y.dtype.names)
        if y.ndim != 1 or any(y.dtype[name].shape for name in names):
            raise ValueError(
                f"y must hold one record of single values per subject, but has shape {y.shape} "
                f"and dtype {y.dtype}. Build it with make_outcome(time, event)."
            )
        if len(names) == 2 and set(names) != {"event", "time"}:
            return _two_fields(y, names)
    elif y is None:
        raise ValueError(
            "This requires y to be passed, but the target y is None. Build it with "
            "make_outcome(time, event)."
        )
    else:
        raise ValueError(
            f"y must say when follow-up ended and how, but is a plain {type(y).__name__}. Build it "
            "with make_outcome(time, event). If this came from cross_val_predict, use "
            'cross_val_predict(method="predict"): with method="predict_proba" scikit-learn '
            "replaces y with ranks."
        )
    _check_names(names)
    return {name: y[name] for name in names}


def _two_fields(y: NDArray[np.void], names: list[str]) -> dict[str, Any]:
    """scikit-survival's form, where the types tell the fields apart and the names are free."""
    flags = [name for name in names if y.dtype[name].kind == "b"]
    others = [name for name in names if name not in flags]
    misnamed = any(
        name in _FIELDS and name != ("event" if name in flags else "time") for name in names
    )
    if len(flags) != 1 or misnamed:
        raise ValueError(
            f"y has the two fields {listed(names)}, but they must be a boolean event indicator "
            "and the exit age. Build y with make_outcome(time, event, entry=...)."
        )
    if flags[0].casefold() in ("censored", "is_censored", "alive"):
        warn("event_field_named_censored", field=flags[0])
    return {"event": y[flags[0]], "time": y[others[0]]}


def _check_names(names: list[Any]) -> None:
    unknown = [name for name in names if name not in _FIELDS]
    absent = [name for name in ("event", "time") if name not in names]
    if unknown:  # ignoring a misspelt entry age would change the results unseen
        close = difflib.get_close_matches(str(unknown[0]).casefold(), _FIELDS, n=1)
        fault = f"has the unknown field(s) {listed(unknown)}"
        fault += f" (is {unknown[0]!r} meant to be {close[0]!r}?)" if close else ""
    elif absent:
        fault = f"lacks the field(s) {listed(absent)}"
    elif len(set(names)) < len(names):
        fault = f"has a field twice, among {listed(names)}"
    else:
        return
    raise ValueError(
        f"y {fault}. It needs 'event' and 'time', and may have 'entry', 'censor_time' and "
        "'competing'. Rename or drop fields, or build y with make_outcome(time, event, entry=...)."
    )


def _refuse_empty(n_subjects: int) -> None:
    if n_subjects == 0:
        raise ValueError("The outcome has no rows (0 samples). Pass one row per subject.")


def _refuse_early_exits(time: FloatArray, entry: FloatArray) -> None:
    early = time < entry
    if not early.any():
        return
    remedy = "Correct or drop those rows."
    if _is_in_shorter_unit(time, entry):
        remedy = (
            "It reaches {longest:,.0f}, so it is probably the length of follow-up in days, not an "
            "age. Keep those rows, and <<pass entry + days / 365.25 as time|give it as "
            "--follow-up in place of --time, with --follow-up-unit days>>."
        )
    elif early.mean() > _TOO_MANY_FOR_SLIPS:
        remedy = (
            "Entry and time are on one clock: if time is the length of follow-up, <<pass entry + "
            "duration as time, in the unit of the entry age|give it as --follow-up in place of "
            "--time, with its --follow-up-unit>>. Otherwise correct those rows."
        )
    shown = {"time": time[early][0], "entry": entry[early][0], "longest": time.max()}
    remedy = message("There {arg.time} is {time:.12g} and entry {entry:.12g}. " + remedy, **shown)
    refuse_rows(early, message("is before {arg.entry}"), remedy, "time")


def _exits_begin_late(time: FloatArray) -> bool:
    """Times that are rounded up to whole years or visits begin one step after 0, which is early."""
    if time.min() <= _LATE_FIRST_EXIT * np.median(time):
        return False
    steps = np.diff(np.unique(time))
    return not (len(steps) and np.isclose(time.min(), steps.min()))


def _is_in_shorter_unit(time: FloatArray, entry: FloatArray) -> bool:
    """Whether the entries could be ages in years, while most exits could not."""
    return bool(entry.max() <= OLDEST_AGE < time.max() and np.median(time) > OLDEST_AGE)


def _checked_outcome(
    ages: dict[str, FloatArray], event: BoolArray, competing: BoolArray
) -> Outcome:
    for name, age in ages.items():
        remedy = "Correct or drop those rows."
        if name == "censor_time":
            remedy = "Give it for everyone, or leave censor_time out."
        refuse_rows(np.isnan(age), "is missing", remedy, name)
        refuse_rows(np.isinf(age), "is infinite", remedy, name)
        if age.min() < 0:
            refuse_rows(denoised(age) < 0, "is negative", remedy, name)
    ages = dict(zip(ages, tied(list(ages.values())), strict=True))
    time = ages["time"]
    entry = ages.get("entry", np.zeros(len(time)))
    _refuse_early_exits(time, entry)
    outcome = Outcome(time, event, entry, competing, ages.get("censor_time"))
    if outcome.censor_time is not None:
        refuse_rows(
            outcome.censored & (outcome.censor_time != time),
            "censor_time differs from time for a censored subject",
            "Both are the age at which follow-up ended, so make them equal.",
        )
        refuse_rows(
            outcome.censor_time < time,
            "censor_time is before the event",
            "It is the age at which follow-up would have ended, so it cannot be less than time.",
        )
    return outcome
