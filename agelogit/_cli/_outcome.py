"""Build the outcome from the columns that the flags name."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from agelogit import make_outcome
from agelogit._cli._console import InputError
from agelogit._cli._tables import (
    Table,
    as_label,
    folded,
    missing_cells,
    read_dates_or_years,
    read_numbers,
)
from agelogit._utils import BoolArray, FloatArray, listed
from agelogit.report._internal import FEWEST_SHOWN

_LATE_FIRST_EXIT = 0.25  # of the median
_MANY_MISSING = 5


def read_outcome(table: Table, flags: Namespace) -> Any:
    """y. A note says what each label was taken to mean, since a wrong reading fits just as well."""
    given = {"time": flags.time, "entry": flags.entry, "birth_date": flags.birth_date}
    names = {argument: name for argument, name in given.items() if name is not None}
    if flags.birth_date is None:
        times = {name: read_numbers(table, name) for name in names.values()}
    else:
        times = read_dates_or_years(table, list(names.values()), flags.birth_date)
    labels = table.labels(flags.event)
    censored = _labels_meant(table, flags.event, flags.censored or ["0"])
    cause = flags.cause and _labels_meant(table, flags.event, flags.cause)
    y = make_outcome(
        **{argument: times[name] for argument, name in names.items()},
        event=_merged(labels, censored, cause or []),
        censored=None if flags.nobody_censored else censored[0],
        cause=cause,
    )
    counts = [_counted(kind, rows, labels) for kind, rows in _kinds(y).items() if rows.any()]
    table.notes.append(f"Of {len(y):,} subjects, by {flags.event!r}: {'; '.join(counts)}.")
    if flags.entry is None and y["time"].min() > _LATE_FIRST_EXIT * np.median(y["time"]):
        table.notes.append(
            "Without --entry everyone counts as followed from time 0, yet nobody leaves until long "
            "after it. If --time is an age, the results are biased: name the ages at entry with "
            "--entry."
        )
    return y


def name_events(table: Table, name: str, y: Any) -> tuple[str, str | None]:
    """The event and those that compete, for a page. A rare label could point to somebody."""
    labels, kinds = table.labels(name), _kinds(y)
    events = np.unique(labels[kinds["events"]])
    competing, counts = np.unique(labels[kinds["competing"]], return_counts=True)
    common = competing[counts >= FEWEST_SHOWN]
    shown = [*common, *["others"] * (len(common) < len(competing))]
    return (
        f"{name} = {' or '.join(events)}",
        f"{name} = {' or '.join(shown)}" if len(common) else None,
    )


def _kinds(y: Any) -> dict[str, BoolArray]:
    competing = y["competing"] if "competing" in (y.dtype.names or ()) else np.zeros(len(y), bool)
    return {"events": y["event"], "competing": competing, "censored": ~(y["event"] | competing)}


def refuse_times_missing_by_outcome(table: Table, flags: Namespace) -> None:
    """As in a column of ages at death, which is empty for the living."""
    time = table.columns[flags.time]
    missing = time.by_row(missing_cells(time, table.reading))
    if not missing.any() or missing.all():
        return
    for label, (count, size) in _by_label(table, flags.event, missing).items():
        if count > size / 2 and (count >= _MANY_MISSING or 2 * count >= len(missing)):
            raise InputError(
                f"{flags.time!r} is missing in {count:,} of the {size:,} rows whose "
                f"{flags.event!r} is {label!r}, and dropping them would bias every risk. Fill it "
                "in: for the censored, it is when they were last known to be free of the event."
            )


def note_dropped_by_outcome(whole: Table, kept: Table, event: str) -> None:
    if len(kept.rows) < len(whole.rows):
        counts = _by_label(whole, event, ~np.isin(whole.rows, kept.rows))
        shares = [f"{count:,} of {size:,} {label!r}" for label, (count, size) in counts.items()]
        kept.notes.append(
            f"By {event!r}, the dropped rows are {', '.join(shares[:10])}. Shares that differ much "
            "bias the risks."
        )


def _by_label(table: Table, event: str, marked: BoolArray) -> dict[str, tuple[int, int]]:
    """For each outcome, how many of its rows are marked, and how many it has."""
    column = table.columns[event]
    known = ~column.by_row(missing_cells(column, table.reading))
    groups = pd.Series(marked[known]).groupby(table.labels(event)[known]).agg(["sum", "size"])
    return {label: (count, size) for label, count, size in groups.itertuples()}


def read_entry_ages(table: Table, entry: str, birth_date: str) -> FloatArray:
    times = read_dates_or_years(table, [entry, birth_date], birth_date)
    nobody = np.zeros(len(table.rows), dtype=bool)
    try:
        return make_outcome(times[entry], nobody, birth_date=times[birth_date])["time"]
    except ValueError as error:
        raise ValueError(str(error).replace("time is", "entry is", 1)) from error


def _labels_meant(table: Table, name: str, given: list[str]) -> list[str]:
    """A flag may name a value label by its code."""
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


def _counted(kind: str, rows: BoolArray, labels: Any) -> str:
    return f"{rows.sum():,} {kind} ({listed(sorted(pd.unique(labels[rows])))})"
