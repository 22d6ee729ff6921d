"""Read a cohort's file: its subjects, with their outcome, covariates and sampling."""

import builtins
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._cli._console import InputError, command_voice, library_call
from agelogit._cli._flags import reading_of
from agelogit._cli._imputations import find_copies, layout_columns
from agelogit._cli._outcome import (
    check_outcome_flags,
    count_by_outcome,
    ends_of,
    outcome_gaps,
    outcome_name,
    outcome_roles,
    read_outcome_columns,
    read_visits,
    refuse_gaps_by_outcome,
)
from agelogit._cli._tables import (
    Levels,
    Table,
    complete_rows,
    missing_rows,
    read_as_fitted,
    read_covariate,
    read_numbers,
    read_table,
)
from agelogit._findings import Finding, collected
from agelogit._formula import FormulaUse
from agelogit._utils import BoolArray, FloatArray, Voice, listed
from agelogit.report._internal import Participants

# The header is found by the names, so it cannot say whether `type` in C(type) is a column.
_ALSO_COLUMNS = set(dir(builtins)) - {"bool", "float", "int", "str"}


@dataclass(frozen=True)
class CohortFile:
    """The arguments of the fit, and what the pages say about where they came from."""

    X: pd.DataFrame  # the formula's columns; of imputed copies, the first
    copies: list[pd.DataFrame]  # with --imputation every copy of X, and otherwise none
    y: Any
    weights: FloatArray | None
    cluster: Any
    by: Any
    voice: Voice  # with each subject's row in the file
    notes: list[str]  # the command's own, on how the file was read
    findings: list[Finding]  # of every call of the library so far
    labelled: list[str]  # the columns of X that are factors by their value labels
    participants: Participants
    event: str
    competing: str | None
    variable_labels: dict[str, str]  # the file's own, for columns of X
    time_unit: str | None  # where the flags prove it
    file_columns: list[str]
    visits: dict[str, Any]  # `subject` and `measured_at`, if a row is a visit


def read_cohort_file(
    flags: Namespace, columns: Mapping[str, Levels] | None = None, by: str | None = None
) -> CohortFile:
    """X has the columns of --formula, or else a saved model's `columns`, given with their levels.

    `by` names one more column, for subgroups.
    """
    findings: list[Finding] = []
    check_outcome_flags(flags)
    with library_call(command_voice(), findings):
        use = FormulaUse.of(flags.formula, _ALSO_COLUMNS) if columns is None else None
    covariates, roles = use.columns if use else list(columns or ()), outcome_roles(flags)
    _check_roles(flags, roles, covariates, has_formula=use is not None)
    shared = [*roles, *(name for name in (flags.weights, flags.cluster) if name is not None)]
    used = list(
        dict.fromkeys([*shared, *covariates, *filter(None, [by, flags.id, flags.measured_at])])
    )
    file = _read_file(flags, used, columns or {})
    with library_call(command_voice(), findings):
        copies = find_copies(file, flags.imputation, shared)
    file = replace(file, columns={name: file.columns[name] for name in used})
    is_kept = _complete_subjects(file, copies.imputed, flags)
    subjects = file.take(copies.imputed[0, is_kept])
    stacked = (
        subjects if flags.imputation is None else file.take(copies.imputed[:, is_kept].ravel())
    )

    def read(table: Table, name: str) -> Any:
        if columns is not None:
            return read_as_fitted(table, name, columns[name], keep_unseen=True)
        return read_covariate(table, name, is_factor=use is not None and name in use.factors)

    end = "--follow-up" if flags.time is None else "--time"
    voice = command_voice(subjects.rows, time=end, event_time="--event-time")
    with library_call(voice, findings):
        if flags.id is None:
            outcome, visits = read_outcome_columns(subjects, flags), dict[str, Any]()
        else:
            outcome, visits = read_visits(subjects, flags)
        y, n_copies = outcome.y, len(copies.imputed)
        X = pd.DataFrame(
            {
                name: np.tile(y["entry"], n_copies) if name == flags.entry else read(stacked, name)
                for name in covariates
            },
            index=pd.RangeIndex(n_copies * len(y)),
        )
        weights = None if flags.weights is None else read_numbers(subjects, flags.weights)
        groups = None if by is None else read_covariate(subjects, by, is_factor=True)
    labelled = [name for name in covariates if stacked.columns[name].value_labels]
    for slip in use.findings(X) if use else ():
        concerned = [name for name in labelled if name == slip.values.get("column")]
        raise InputError(slip.text(voice) + about_labels(concerned))
    if use and flags.birth_date is not None and flags.entry in X:
        file.notes.append(f"In the formula, {flags.entry!r} stands for the age at entry.")
    each = [X[at : at + len(y)].reset_index(drop=True) for at in range(0, len(X), len(y))]
    return CohortFile(
        each[0],
        [] if flags.imputation is None else each,
        y,
        weights,
        None if flags.cluster is None else subjects.labels(flags.cluster),
        groups,
        voice,
        file.notes,
        findings,
        labelled,
        _participants(file.take(copies.original), is_kept, each[0], y, flags, read),
        outcome.event,
        outcome.competing,
        _variable_labels(file, covariates, flags),
        "years" if flags.birth_date or flags.follow_up else None,
        list(file.header),
        visits,
    )


def about_labels(labelled: list[str]) -> str:
    """For the end of an error that a factor in place of numbers may have caused."""
    words = f" Value labels make a factor of {listed(labelled)}. For the codes, give --no-labels."
    return words if labelled else ""


def _check_roles(
    flags: Namespace, roles: dict[str, str], covariates: list[str], *, has_formula: bool
) -> None:
    user = "--formula" if has_formula else "The model"
    for name in covariates:
        if roles.get(name) not in (None, "--entry", "--birth-date"):
            raise InputError(
                f"{user} uses {name!r}, which is the outcome ({roles[name]}). Use only what was "
                "known at entry."
            )
    if flags.measured_at in {flags.time, flags.follow_up, flags.event, flags.id} - {None}:
        raise InputError(
            f"--measured-at is {flags.measured_at!r}, which another flag names too. Name the "
            "column that says when each visit was."
        )
    others = {flags.weights: "--weights", flags.cluster: "--cluster"}
    uses = dict.fromkeys(covariates, user) | others | roles
    if flags.imputation is not None and flags.imputation in uses:
        raise InputError(
            f"--imputation and {uses[flags.imputation]} both name {flags.imputation!r}. The "
            "number of the copy can have no other use."
        )
    if has_formula and flags.exposure is not None and flags.exposure not in covariates:
        raise InputError(
            f"--exposure is {flags.exposure!r}, but --formula uses only {listed(covariates, 30)}. "
            "Name one of those, or add it to the formula."
        )


def _read_file(flags: Namespace, used: list[str], columns: Mapping[str, Levels]) -> Table:
    levels = [level for own in columns.values() for level in own or () if isinstance(level, str)]
    # These help to find the encoding. A label such as NA must stay missing in the other columns.
    labels = [
        word for word in (*(flags.censored or ()), *(flags.cause or ())) if not word.isascii()
    ]
    reading = replace(reading_of(flags, [*levels, *labels]), also=layout_columns)
    return read_table(flags.cohort, [*used, *filter(None, [flags.imputation])], reading)


def _complete_subjects(file: Table, imputed: Any, flags: Namespace) -> BoolArray:
    """The subjects who lack no value in any copy. The others are an error, or get a note."""
    first = file.take(imputed[0])
    refuse_gaps_by_outcome(first, flags)
    stacked = first if len(imputed) == 1 else file.take(imputed.ravel())
    complete = complete_rows(stacked, drop=flags.drop_missing, gaps=outcome_gaps(stacked, flags))
    is_kept = np.asarray(np.isin(file.rows[imputed], complete.rows).all(axis=0))
    if not is_kept.any():
        raise InputError("Every subject lacks a value in some copy. Fill in or leave out columns.")
    if not is_kept.all():
        counts = count_by_outcome(first, flags, ~is_kept)
        shares = [f"{count:,} of {size:,} {label!r}" for label, (count, size) in counts.items()]
        file.notes.append(
            f"By {outcome_name(flags)}, the dropped {'rows' if stacked is first else 'subjects'} "
            f"are {', '.join(shares[:10])}. Shares that differ much bias the risks."
        )
    return is_kept


def _participants(
    table: Table,
    is_kept: BoolArray,
    X: pd.DataFrame,
    y: Any,
    flags: Namespace,
    read: Callable[[Table, str], Any],
) -> Participants:
    """Every subject in the file, as far as known. `table` is before imputation, if that is there.

    The dropped rows were never checked, so where one cannot be read, that part stays unknown.
    """
    gaps = outcome_gaps(table, flags)
    missing = pd.DataFrame({name: missing_rows(table, name) for name in table.columns} | gaps)
    table, everyone = replace(table, notes=[]), pd.RangeIndex(len(is_kept))
    known = X.set_axis(everyone[is_kept]).reindex(everyone)
    outcomes = [(is_kept, y)]
    with collected():  # the notes and findings are about the analysed
        rows = ~missing[list(outcome_roles(flags))].any(axis=1).to_numpy()
        if (rows & ~is_kept).any():
            with suppress(ValueError):
                outcomes.append((rows, read_outcome_columns(table.take(rows), flags).y))
        for name in X.columns.drop(flags.entry, errors="ignore"):
            rows = ~missing[name].to_numpy()
            known[name] = known[name].where(rows)
            if (rows & ~is_kept).any():
                with suppress(ValueError):
                    values = pd.Series(read(table.take(rows), name), everyone[rows])
                    if types.is_numeric_dtype(values) == types.is_numeric_dtype(X[name]):
                        known[name] = values
    ends = np.full(len(everyone), None, dtype=object)
    for rows, own in outcomes:
        for end, has_it in ends_of(own).items():
            ends[everyone[rows][has_it]] = end
        if flags.entry in X:
            known.loc[rows, flags.entry] = own["entry"]
    exclusions = {} if is_kept.all() else {"missing values": ~is_kept}
    missing = missing.drop(columns=flags.event_time or [])
    return Participants(known, missing, ends, exclusions, are_visits=flags.id is not None)


def _variable_labels(table: Table, names: list[str], flags: Namespace) -> dict[str, str]:
    """Without those that would give two columns one name, as Stata's limit of length can."""
    labels = {name: table.columns[name].title or name for name in names}
    if flags.birth_date is not None and flags.entry in labels:  # its own label is that of a date
        labels[flags.entry] = f"Age at entry ({flags.entry})"
    uses = Counter([*names, *(label for name, label in labels.items() if label != name)])
    return {name: label for name, label in labels.items() if label != name and uses[label] == 1}
