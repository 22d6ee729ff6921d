"""``agelogit predict``: from a saved model and a file of subjects to their risks."""

import sys
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit import load_model, make_outcome
from agelogit._cli import _limits
from agelogit._cli._console import (
    FileRow,
    InputError,
    command_voice,
    library_call,
    print_notes,
    progress,
    with_rows_named,
)
from agelogit._cli._flags import reading_of
from agelogit._cli._outputs import as_csv, check_outputs, save_results
from agelogit._cli._tables import (
    Table,
    complete_rows,
    note_encoding,
    read_as_fitted,
    read_dates_or_years,
    read_table,
)
from agelogit._estimators import ModelView
from agelogit._findings import Finding
from agelogit._utils import FloatArray, listed, listed_ages
from agelogit.report._internal import cautions_about

_RESULTS = ("risk", "lower", "upper")


def predict(flags: Namespace) -> None:
    check_outputs([flags.output] if flags.output else [], [flags.model, flags.subjects])
    findings: list[Finding] = []
    with library_call(command_voice(), findings):
        try:
            view = ModelView.of(load_model(flags.model))
        except OSError as error:
            fault = f"Cannot open {flags.model}: {error.strerror}. Name the model.json."
            raise InputError(fault) from None
    with progress("Reading the subjects"):
        table, X = _read_subjects(view, flags, findings)
    ages = np.sort(view.labels if flags.ages is None else flags.ages)
    with progress("Predicting"), library_call(command_voice(table.rows), findings):
        content = as_csv(_risks(view, X, ages, table, flags.id))
    if flags.output:
        save_results({flags.output: content})
    else:
        sys.stdout.buffer.write(content)
    rows = _RowNames(table, X.index, flags.id)
    notes = [with_rows_named(note, rows.of_file_row) for note in table.notes]
    voice = command_voice(rows, time="--entry")
    print_notes([*notes, *findings, *cautions_about(view, ages)], voice)


@dataclass(frozen=True)
class _RowNames:
    """The output's `row` counts subjects, so the file's number alone would point to another."""

    table: Table
    output_rows: pd.Index
    id_column: str | None

    def __len__(self) -> int:
        return len(self.output_rows)

    def __getitem__(self, at: int) -> str:
        who = f", id {self.table.labels(self.id_column)[at]!r}" if self.id_column else ""
        return f"{self.table.rows[at]} (the output's row {self.output_rows[at]}{who})"

    def of_file_row(self, row: int) -> str:
        found = np.flatnonzero(self.table.rows == row)  # none, if it was dropped
        return f"the file's row {self[found[0]] if len(found) else row}"


def _read_subjects(
    view: ModelView, flags: Namespace, findings: list[Finding]
) -> tuple[Table, pd.DataFrame]:
    """The table, and the model's columns with the output's `row` as their index."""
    formula = view.formula  # a saved model has no other transformer
    names = formula.columns_ if formula else view.feature_names
    levels = formula.levels_ if formula else {}
    if (flags.entry is None) != (flags.birth_date is None) or flags.entry not in (None, *names):
        raise InputError(
            "--entry and --birth-date go together, to turn a date into the model's entry age. So "
            f"--entry must be one of the model's columns, {listed(names, 30)}."
        )
    wanted = [*names, *filter(None, [flags.birth_date, flags.id])]
    words = [level for own in levels.values() for level in own if isinstance(level, str)]
    whole = read_table(flags.subjects, wanted, reading_of(flags, words))
    table = complete_rows(whole, drop=flags.drop_missing)
    if flags.id:
        note_encoding(table, flags.id)
    with library_call(command_voice(table.rows, time="--entry"), findings):
        columns = {
            name: _entry_ages(table, name, flags.birth_date)
            if name == flags.entry
            else read_as_fitted(table, name, levels.get(name))
            for name in names
        }
    X = pd.DataFrame(columns, index=np.searchsorted(whole.rows, table.rows) + 1)
    for name, seen in view.ranges.items():
        if seen is not None and name not in levels:
            _note_outside(X[name], seen.low, seen.high, table)
    return table, X


def _entry_ages(table: Table, entry: str, birth_date: str) -> FloatArray:
    """From dates, by `make_outcome`, whose `time` is then the entry."""
    times = read_dates_or_years(table, [entry, birth_date], birth_date)
    nobody = np.zeros(len(table.rows), dtype=bool)
    return make_outcome(times[entry], nobody, birth_date=times[birth_date])["time"]


def _note_outside(values: pd.Series, low: float, high: float, table: Table) -> None:
    """Note values beyond the cohort's range, which also shows a wrong unit or a code like 999."""
    outside = ~values.astype(float).between(low, high).to_numpy()
    if outside.any():
        table.note(
            "{column!r} lies outside {low:g} to {high:g}, where nearly all of the cohort lay, in "
            "{count:,} row(s), first in {row}. Those risks are extrapolated.",
            column=values.name,
            low=low,
            high=high,
            count=outside.sum(),
            row=FileRow(table.rows[outside.argmax()]),
        )


def _risks(
    view: ModelView, X: pd.DataFrame, ages: FloatArray, table: Table, id_column: str | None
) -> pd.DataFrame:
    """The output's table: by subject, then by age."""
    if len(X) * len(ages) > _limits.RISKS:
        raise InputError(
            f"{len(X):,} subjects at {len(ages)} ages make more risks than the limit of "
            f"{_limits.RISKS:,}. Choose fewer with --ages, or split the file."
        )
    has_names = view.formula is not None or hasattr(view.estimator, "feature_names_in_")
    intervals = view.intervals(X if has_names else X.to_numpy(float), ages)
    _note_empty(intervals, ages, table)
    if view.origin.is_age and view.origin.is_from_entry and not view.origin.has_time_term:
        table.notes.append(
            "These are risks from each subject's entry, and the model cannot tell when that is. "
            "It also gives a risk at an age before the entry, which means nothing: ignore those."
        )
    ids = {"id": np.repeat(table.labels(id_column), len(ages))} if id_column else {}
    keys = {"row": np.repeat(X.index, len(ages)), **ids, "age": np.tile(ages, len(X))}
    return pd.DataFrame(keys | {name: intervals[name].ravel() for name in _RESULTS})


def _note_empty(by_subject: dict[str, Any], ages: Any, table: Table) -> None:
    no_risk = np.isnan(by_subject["risk"])
    no_interval = np.isnan(by_subject["lower"]) & ~no_risk
    if no_risk.any():
        table.notes.append(
            f"{no_risk.sum():,} risk(s) are empty, at age {listed_ages(ages[no_risk.any(0)])}: "
            "the age is before the subject's entry, or the model could not be fitted at it."
        )
    if no_interval.any():
        table.notes.append(
            f"{no_interval.sum():,} risk(s) have no interval, at age "
            f"{listed_ages(ages[no_interval.any(0)])}: they rest on a group in which nobody, or "
            "everybody, was a case. Do not rely on them."
        )
