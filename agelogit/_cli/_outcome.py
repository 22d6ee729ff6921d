"""Read the outcome from the columns that the flags name: when follow-up ended, and how."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from agelogit import make_outcome
from agelogit._cli._console import InputError
from agelogit._cli._tables import (
    Table,
    as_label,
    folded,
    holds_dates,
    holds_times,
    missing_rows,
    read_dates_or_years,
    read_duration,
    read_numbers,
)
from agelogit._data import OLDEST_AGE, ages_from_dates
from agelogit._findings import collected
from agelogit._utils import BoolArray, FloatArray, IntArray, listed, noise
from agelogit.report._internal import FEWEST_SHOWN

_MANY_MISSING = 5  # a rule of thumb: fewer can all have one outcome by chance
_UNDER_A_DAY = 0.9999 / 366  # in years
_NO_EVENT = "none"
# Missing values that, unlike NA or the #N/A of a failed look-up, do not say that nothing happened.
_UNKNOWN = {"?", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}
_EVENT_TIME = (
    "Name a column that is empty where nothing happened with --event-time, in place of --event, "
    "and the last contact with --time."
)


@dataclass(frozen=True)
class FileOutcome:
    """y, and what a page calls its events."""

    y: Any
    event: str
    competing: str | None


def check_outcome_flags(flags: Namespace) -> None:
    """Those that lack their partner. Parsing has refused those that contradict each other."""
    if flags.time is None and flags.follow_up is None:
        raise InputError(
            "--time is required: the age or date at which follow-up ended. For its length, give "
            "--follow-up instead."
        )
    if flags.event is None and not flags.event_time:
        raise InputError(
            "--event is required: what happened at the end of follow-up. For ages or dates that "
            "are empty where nothing happened, give --event-time instead."
        )
    if flags.follow_up_unit and flags.follow_up is None:
        raise InputError(
            "--follow-up-unit is for --follow-up. If --time is the length of follow-up, give that "
            "column as --follow-up instead."
        )
    if (flags.id is None) != (flags.measured_at is None):
        raise InputError("With a row for each visit, give both --id and --measured-at.")
    if flags.follow_up and flags.birth_date and flags.entry is None:
        raise InputError(
            "With --follow-up, --birth-date turns the dates of --entry into ages. Name their "
            "column with --entry, or for the years since entry, leave --birth-date out."
        )


def outcome_roles(flags: Namespace) -> dict[str, str]:
    """The flag of each column that the outcome is read from."""
    given = [("--time", flags.time), ("--follow-up", flags.follow_up), ("--event", flags.event)]
    given += [("--event-time", name) for name in flags.event_time or ()]
    given += [("--entry", flags.entry), ("--birth-date", flags.birth_date)]
    roles: dict[str, str] = {}
    for flag, name in given:
        if name in roles:
            raise InputError(f"{roles[name]} and {flag} both name {name!r}. Each needs its own.")
        if name is not None:
            roles[name] = flag
    return roles


def outcome_gaps(table: Table, flags: Namespace) -> dict[str, BoolArray]:
    """The rows that lack a value, for those columns in which an empty cell may have a meaning."""
    if flags.event is not None:
        # A label that a flag names is no missing value, even if it is spelt NA.
        named = replace(table.reading, levels=[*(flags.censored or ()), *(flags.cause or ())])
        missing = missing_rows(replace(table, reading=named), flags.event)
        return {flags.event: missing & ("" not in (flags.censored or ()))}
    is_censored = np.all([missing_rows(table, name) for name in flags.event_time], axis=0)
    nobody = np.zeros(len(table.rows), dtype=bool)
    last_contact = missing_rows(table, flags.time) & is_censored  # an event ends follow-up
    return dict.fromkeys(flags.event_time, nobody) | {flags.time: last_contact}


def refuse_gaps_by_outcome(table: Table, flags: Namespace) -> None:
    """Refuse empty cells that stand for an outcome, since dropping them would drop that outcome."""
    gaps = outcome_gaps(table, flags)
    if flags.event is not None:
        _refuse_event_for_cases_only(table, flags, gaps[flags.event])
    for name in flags.event_time or ():
        _refuse_unknown_times(table, name)
        if not flags.nobody_censored and not missing_rows(table, name).any():
            raise InputError(
                f"--event-time {name!r} is never empty, so everyone would have had that event. If "
                "a code such as 0 means that nothing happened, name it with --missing; if the "
                "column holds labels, give it as --event; otherwise give --nobody-censored."
            )
    end = flags.time or flags.follow_up
    missing = gaps.get(end, missing_rows(table, end))
    if not missing.any() or missing.all():
        return
    for label, (count, size) in count_by_outcome(table, flags, missing).items():
        if count > size / 2 and (count >= _MANY_MISSING or 2 * count >= len(missing)):
            advice = f" {_EVENT_TIME}" if flags.event and flags.time else ""
            raise InputError(
                f"{end!r} is missing in {count:,} of the {size:,} rows whose {outcome_name(flags)} "
                f"is {label!r}, and dropping them would bias every risk. For the censored, it must "
                f"say when they were last known to be free of the event.{advice}"
            )


def _refuse_unknown_times(table: Table, name: str) -> None:
    column, reading = table.columns[name], table.reading
    unknown = _UNKNOWN - set(map(folded, [*reading.missing, *reading.missing_in.get(name, ())]))
    column.refuse(
        [type(cell) is str and cell.casefold() in unknown for cell in column.cells],
        "which may be an event at an unknown time",
        "Fill it in. If it means that nothing happened, name it with --missing.",
    )


def _refuse_event_for_cases_only(table: Table, flags: Namespace, missing: BoolArray) -> None:
    if not missing.any() or missing.all():
        return
    known = table.take(~missing)
    empty = f"--event {flags.event!r} is empty in {missing.sum():,} of {len(missing):,} rows"
    if holds_times(known, flags.event):
        raise InputError(f"{empty}, and holds dates or ages in the rest, not labels. {_EVENT_TIME}")
    labels = set(map(folded, known.columns[flags.event].labels()))
    censored = set(map(folded, _labels_meant(known, flags.event, flags.censored or ["0"])))
    has_censored = labels & (censored | {"no", "false"}) or flags.censored
    if not (has_censored or flags.nobody_censored):
        raise InputError(
            f"{empty}, and no row has the label 0, for censored. If empty means censored, give "
            '--censored "". Otherwise name the label that does with --censored, or give '
            "--nobody-censored."
        )


def outcome_name(flags: Namespace) -> str:
    return "event" if flags.event is None else repr(flags.event)


def count_by_outcome(
    table: Table, flags: Namespace, marked: BoolArray
) -> dict[str, tuple[int, int]]:
    """For each outcome, how many of its rows are marked, and how many it has."""
    if flags.event is None:
        known = np.ones(len(marked), dtype=bool)
        has_event = [~missing_rows(table, name) for name in flags.event_time]
        labels = np.select(has_event, flags.event_time, _NO_EVENT)
    else:
        known, labels = ~outcome_gaps(table, flags)[flags.event], _event_labels(table, flags)
    groups = pd.Series(marked[known]).groupby(labels[known]).agg(["sum", "size"])
    return {label: (count, size) for label, count, size in groups.itertuples()}


def read_outcome_columns(table: Table, flags: Namespace) -> FileOutcome:
    """With a note on what each label was taken to mean: a wrong reading fits just as well."""
    if flags.event is None:
        return _from_event_times(table, flags)
    labels = _event_labels(table, flags)
    censored = _labels_meant(table, flags.event, flags.censored or ["0"])
    cause = flags.cause and _labels_meant(table, flags.event, flags.cause)
    y = make_outcome(
        **(_from_duration(table, flags) if flags.time is None else _clock(table, flags)),
        event=_merged(labels, censored, cause or []),
        censored=None if flags.nobody_censored else censored[0],
        cause=cause,
    )
    _note_counts(table, y, labels, f", by {flags.event!r}")
    name, (events, competing) = table.columns[flags.event].title or flags.event, _shown(labels, y)
    return FileOutcome(y, f"{name} = {events}", competing and f"{name} = {competing}")


def read_visits(table: Table, flags: Namespace) -> tuple[FileOutcome, dict[str, Any]]:
    """The outcome of each row, and whose visit it is at which age."""
    outcome = read_outcome_columns(replace(table, notes=[]), flags)
    name, subject = flags.measured_at, table.labels(flags.id)
    with collected():  # only for its notes, which count subjects
        read_outcome_columns(table.take(~pd.Series(subject).duplicated().to_numpy()), flags)
    if (is_dated := holds_dates(table, name)) and flags.birth_date is None:
        raise InputError(
            f"--measured-at {name!r} holds dates. Turn them into ages with --birth-date, or give a "
            "column of times on the outcome's clock."
        )
    if flags.follow_up is not None and not is_dated:
        ages = read_duration(table, name, flags.follow_up_unit)
        ages += 0 if flags.entry is None else outcome.y["entry"]
        how = f"{flags.follow_up_unit or 'years'} since entry, like {flags.follow_up!r}"
    else:
        times = _times(table, flags, [flags.time, flags.entry, name])
        ages = _ages(times[name], times.get(flags.birth_date), "measured_at")
        how = f"on the clock of {flags.time!r}" if flags.birth_date is None else "dates"
    table.notes.append(f"They have {len(subject):,} visits. {name!r} was read as {how}.")
    return outcome, {"subject": subject, "measured_at": ages}


def _event_labels(table: Table, flags: Namespace) -> NDArray[np.object_]:
    labels = table.labels(flags.event)
    if "" in (flags.censored or ()):
        labels[missing_rows(table, flags.event)] = ""
    return labels


def _times(table: Table, flags: Namespace, names: list[str | None]) -> dict[str, Any]:
    """Ages, or with birth dates, those and the other dates."""
    given = [name for name in (*names, flags.birth_date) if name is not None]
    if flags.birth_date is None:
        return {name: read_numbers(table, name) for name in given}
    return read_dates_or_years(table, given, flags.birth_date)


def _clock(table: Table, flags: Namespace) -> dict[str, Any]:
    """The arguments of `make_outcome` that say when follow-up began and ended."""
    times = _times(table, flags, [flags.time, flags.entry])
    given = {"time": flags.time, "entry": flags.entry, "birth_date": flags.birth_date}
    return {argument: times[name] for argument, name in given.items() if name is not None}


def _from_duration(table: Table, flags: Namespace) -> dict[str, Any]:
    """The same, from the length of follow-up. Ages are in years."""
    years, column = read_duration(table, flags.follow_up, flags.follow_up_unit), flags.follow_up
    arguments = {"time": years}
    if flags.entry is not None:
        times = _times(table, flags, [flags.entry])
        entry = _ages(times[flags.entry], times.get(flags.birth_date), "entry")
        _refuse(table, entry > OLDEST_AGE, flags.entry, "is too high for an age in years", "")
        arguments = {"time": entry + years, "entry": entry}
    _refuse(
        table,
        arguments["time"] > OLDEST_AGE,
        column,
        f"in {flags.follow_up_unit or 'years'} takes a subject past {OLDEST_AGE} years",
        " Name its unit with --follow-up-unit, or a code for a missing value with --missing.",
    )
    table.notes.append(
        f"{column!r} was read in {flags.follow_up_unit or 'years, for lack of --follow-up-unit'}"
        f"{'' if flags.entry is None else f', and added to the age at {flags.entry!r}'}. The "
        f"median is {np.median(years):.1f} years, and all results are in years."
    )
    return arguments


def _ages(times: Any, births: Any, argument: str) -> FloatArray:
    if births is None:
        return np.asarray(times)
    return ages_from_dates({argument: pd.Series(times)}, pd.Series(births))[argument]


def _refuse(table: Table, bad: BoolArray, name: str, fault: str, remedy: str) -> None:
    if bad.any():
        column, at = table.columns[name], bad.argmax()
        raise InputError(
            f"{name!r} {fault} in {bad.sum():,} row(s), first in row {table.rows[at]}, where it is "
            f"{as_label(column.cells[column.codes[at]])}.{remedy or ' Correct those rows.'}"
        )


def _from_event_times(table: Table, flags: Namespace) -> FileOutcome:
    """Follow-up ends at the earliest event, or without one at the last contact."""
    names = [*flags.event_time, flags.time]
    is_filled = np.array([~missing_rows(table, name) for name in names])
    filled = {name: rows for name, rows in zip(names, is_filled, strict=True) if rows.any()}
    columns = {name: table.columns[name].only(rows) for name, rows in filled.items()}
    times = _times(replace(table, columns=table.columns | columns), flags, [*filled, flags.entry])
    births, entry = times.get(flags.birth_date), times.get(flags.entry)
    padding = pd.Series(np.zeros(len(table.rows)) if births is None else births)
    padded = [
        _spread(times[name], filled[name], padding) if name in filled else padding for name in names
    ]
    arguments = ["event_time"] * len(flags.event_time) + ["time"]
    with collected():  # the outcome's own ages give any findings
        ages = np.array([_ages(own, births, x) for own, x in zip(padded, arguments, strict=True)])
        entry_ages = None if entry is None else _ages(entry, births, "entry")
    ages[~is_filled] = np.inf
    ending = _first_event(table, flags, ages, entry_ages)
    time = pd.concat([own[ending == at] for at, own in enumerate(padded) if (ending == at).any()])
    codes = np.where(ending == len(flags.event_time), 0, ending + 1)
    if not (codes == 1).any():
        raise InputError(f"Nobody's first event is that of {names[0]!r}. Check --event-time.")
    censored = 0 if (codes == 0).any() else None
    y = make_outcome(
        time.sort_index(), codes, entry=entry, birth_date=births, censored=censored, cause=1
    )
    _note_counts(table, y, np.array(names, dtype=object)[ending], ", by where their follow-up ends")
    titles = np.array([table.columns[name].title or name for name in names], dtype=object)
    return FileOutcome(y, *_shown(titles[ending], y))


def _spread(values: Any, rows: BoolArray, padding: pd.Series) -> pd.Series:
    """The values in their rows, and the padding in the others."""
    own = pd.Series(values).set_axis(np.flatnonzero(rows))
    return own if rows.all() else pd.concat([own, padding[~rows]]).sort_index()


def _first_event(table: Table, flags: Namespace, ages: FloatArray, entry: Any) -> IntArray:
    """Which row of `ages` ends each subject's follow-up. The last is the last contact."""
    *events, contact = ages
    # A last contact without a time of day reads as midnight, before an event on that day.
    is_dated = flags.birth_date is not None and holds_dates(table, flags.birth_date)
    slack = _UNDER_A_DAY if is_dated else 0.0
    or_code = "; if it stands for no event, name it with --missing."
    for name, age in zip(flags.event_time, events, strict=True):
        is_late = np.isfinite(age) & (age > contact + slack + noise(contact))
        fault = f"is after the last contact, {flags.time!r},"
        remedy = " Correct the contact, or empty an event that lies outside follow-up"
        _refuse(table, is_late, name, fault, remedy + or_code)
        if entry is not None:
            remedy = " Those who had the event before entry were never at risk, so delete them"
            fault = f"is before the entry, {flags.entry!r},"
            _refuse(table, age < entry - noise(entry), name, fault, remedy + or_code)
    earliest = np.min(events, axis=0)
    is_first = np.isfinite(events) & (events <= earliest + noise(earliest))
    if n_tied := np.sum(is_first[0] & is_first[1:].any(axis=0)):
        table.notes.append(
            f"In {n_tied:,} row(s), {flags.event_time[0]!r} falls together with a competing event, "
            "and was counted as the first."
        )
    return np.where(is_first.any(axis=0), is_first.argmax(axis=0), len(events))


def ends_of(y: Any) -> dict[str, BoolArray]:
    competing = y["competing"] if "competing" in (y.dtype.names or ()) else np.zeros(len(y), bool)
    return {"event": y["event"], "competing": competing, "censored": ~(y["event"] | competing)}


def _note_counts(table: Table, y: Any, labels: Any, source: str) -> None:
    words = {"event": "events"}
    ends = {words.get(end, end): labels[rows] for end, rows in ends_of(y).items() if rows.any()}
    counts = [f"{len(own):,} {end} ({listed(sorted(set(own)))})" for end, own in ends.items()]
    table.notes.append(f"Of {len(y):,} subjects{source}: {'; '.join(counts)}.")


def _shown(labels: Any, y: Any) -> tuple[str, str | None]:
    """The labels of the event and of those that compete. A rare one could point to somebody."""
    ends = ends_of(y)
    competing, counts = np.unique(labels[ends["competing"]], return_counts=True)
    common = competing[counts >= FEWEST_SHOWN]
    shown = [*common, *["others"] * (len(common) < len(competing))]
    return " or ".join(np.unique(labels[ends["event"]])), " or ".join(shown) if len(
        common
    ) else None


def _labels_meant(table: Table, name: str, given: list[str]) -> list[str]:
    """The labels that a flag gives, where a code stands for its value label."""
    by_code = {as_label(code): text for code, text in table.columns[name].value_labels.items()}
    texts = set(map(folded, by_code.values()))
    words = map(as_label, given)
    return [word if folded(word) in texts else by_code.get(word, word) for word in words]


def _merged(labels: Any, censored: list[str], causes: list[str]) -> Any:
    """Each label in one spelling, and those of the censored as one, which the library needs."""
    codes, distinct = pd.factorize(labels)
    keys = list(map(folded, distinct))
    for label in censored if len(censored) > 1 else ():
        if folded(label) in map(folded, causes):
            raise InputError(f"--cause and --censored both have {label!r}. Take it out of one.")
        if folded(label) not in keys:
            raise InputError(
                f"--censored {label!r} never occurs in --event, whose labels are "
                f"{listed(sorted(distinct))}. Correct it or leave it out."
            )
    spelling = dict(zip(keys, distinct, strict=True))
    spelling |= {folded(label): label for label in causes}
    spelling |= {folded(label): censored[0] for label in censored}
    return np.array([spelling[key] for key in keys], dtype=object)[codes]
