"""Read what `fit` needs from the cohort's file: the outcome, the covariates and the sampling."""

import builtins
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit import make_outcome
from agelogit._cli._console import InputError, command_voice, library_call
from agelogit._cli._flags import reading_of
from agelogit._cli._tables import (
    Table,
    as_label,
    complete_rows,
    folded,
    missing_cells,
    read_covariate,
    read_dates_or_years,
    read_numbers,
    read_table,
)
from agelogit._findings import Finding
from agelogit._formula import FormulaUse
from agelogit._utils import BoolArray, FloatArray, Voice, listed
from agelogit.report._internal import FEWEST_SHOWN

# The header is found by the names, so it cannot say whether `type` in C(type) is a column.
_ALSO_COLUMNS = set(dir(builtins)) - {"bool", "float", "int", "str"}
_MANY_MISSING = 5  # a rule of thumb: fewer can all have one outcome by chance


@dataclass(frozen=True)
class CohortFile:
    """The arguments of the fit, and what the pages say about where they came from."""

    X: pd.DataFrame  # the formula's columns
    y: Any
    weights: FloatArray | None
    cluster: Any
    voice: Voice  # with each subject's row in the file
    notes: list[str]  # the command's own, on how the file was read
    findings: list[Finding]  # of every call of the library so far
    labelled: list[str]  # the columns of X that are factors by their value labels
    n_dropped: int
    event: str
    competing: str | None


def read_cohort_file(flags: Namespace) -> CohortFile:
    findings: list[Finding] = []
    with library_call(command_voice(), findings):
        use = FormulaUse.of(flags.formula, _ALSO_COLUMNS)
    _check_roles(flags, use.columns)
    named = (flags.time, flags.event, flags.entry, flags.birth_date, flags.weights, flags.cluster)
    wanted = [name for name in (*named, *use.columns) if name is not None]
    reading = reading_of(flags, [*(flags.censored or ()), *(flags.cause or ())])
    whole = read_table(flags.cohort, wanted, reading)
    _refuse_times_missing_by_outcome(whole, flags)
    table = complete_rows(whole, drop=flags.drop_missing)
    _note_dropped_by_outcome(whole, table, flags.event)
    with library_call(voice := command_voice(table.rows), findings):
        y = _read_outcome(table, flags)
        columns = {
            name: y["entry"]
            if name == flags.entry
            else read_covariate(table, name, is_factor=name in use.factors)
            for name in use.columns
        }
        weights = None if flags.weights is None else read_numbers(table, flags.weights)
    labelled = [name for name in columns if table.columns[name].value_labels]
    for slip in use.findings(X := pd.DataFrame(columns)):
        concerned = [name for name in labelled if name == slip.values.get("column")]
        raise InputError(slip.text(voice) + about_labels(concerned))
    if flags.birth_date is not None and flags.entry in X:
        table.notes.append(f"In the formula, {flags.entry!r} stands for the age at entry.")
    return CohortFile(
        X,
        y,
        weights,
        None if flags.cluster is None else table.labels(flags.cluster),
        voice,
        table.notes,
        findings,
        labelled,
        len(whole.rows) - len(table.rows),
        *_name_events(table, flags.event, y),
    )


def about_labels(labelled: list[str]) -> str:
    """For the end of an error that a factor in place of numbers may have caused."""
    words = f" Value labels make a factor of {listed(labelled)}. For the codes, give --no-labels."
    return words if labelled else ""


def _check_roles(flags: Namespace, covariates: list[str]) -> None:
    roles: dict[str, str] = {}
    for flag in ("--time", "--event", "--entry", "--birth-date"):
        name = getattr(flags, flag[2:].replace("-", "_"))
        if name is not None and roles.setdefault(name, flag) != flag:
            raise InputError(f"{roles[name]} and {flag} both name {name!r}. Each needs its own.")
    for name in (flags.time, flags.event):
        if name in covariates:
            raise InputError(
                f"--formula uses {name!r}, which is the outcome ({roles[name]}). Use only what "
                "was known at entry."
            )
    if flags.exposure is not None and flags.exposure not in covariates:
        raise InputError(
            f"--exposure is {flags.exposure!r}, but --formula uses only {listed(covariates, 30)}. "
            "Name one of those, or add it to the formula."
        )


def _read_outcome(table: Table, flags: Namespace) -> Any:
    """y, with a note on what each label was taken to mean: a wrong reading fits just as well."""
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
    kinds = {kind: labels[rows] for kind, rows in _kinds(y).items() if rows.any()}
    counts = [f"{len(own):,} {kind} ({listed(sorted(set(own)))})" for kind, own in kinds.items()]
    table.notes.append(f"Of {len(y):,} subjects, by {flags.event!r}: {'; '.join(counts)}.")
    return y


def _name_events(table: Table, name: str, y: Any) -> tuple[str, str | None]:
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


def _refuse_times_missing_by_outcome(table: Table, flags: Namespace) -> None:
    """Refuse times that are missing for one outcome, as ages at death are for the living."""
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


def _note_dropped_by_outcome(whole: Table, kept: Table, event: str) -> None:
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
