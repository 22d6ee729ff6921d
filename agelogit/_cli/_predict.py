"""``agelogit predict``: from a saved model and a file of subjects to their risks."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from agelogit import load_model
from agelogit._cli import _limits
from agelogit._cli._console import FileRow, InputError, print_notes, progress, with_rows_named
from agelogit._cli._flags import reading_of
from agelogit._cli._outcome import read_entry_ages
from agelogit._cli._outputs import as_csv, check_outputs, save_results
from agelogit._cli._tables import Table, complete_rows, note_encoding, read_as_fitted, read_table
from agelogit._cli._wording import in_our_terms
from agelogit._estimators import (
    ages_of,
    final_model,
    innermost,
    is_across_ages,
    model_and_input,
)
from agelogit._formula import recipe_of
from agelogit._utils import listed, listed_ages
from agelogit.report._internal import cautions_about


def predict(flags: Namespace) -> None:
    check_outputs([flags.output] if flags.output else [], [flags.model, flags.subjects])
    model = _load(flags.model)
    with progress("Reading the subjects"):
        table, X = _read_subjects(model, flags)
    with progress("Predicting"), in_our_terms(table.notes, table.rows):
        content = as_csv(_risks(model, X, table, flags))
    if flags.output:
        save_results({flags.output: content})
    else:
        sys.stdout.buffer.write(content)
    name_of = partial(_name_of_row, table=table, counted=X.index, id_column=flags.id)
    print_notes([*(with_rows_named(note, name_of) for note in table.notes), *cautions_about(model)])


def _name_of_row(row: int, table: Table, counted: pd.Index, id_column: str | None) -> str:
    """The output's `row` counts subjects, so the file's number alone would point to another."""
    if not len(at := np.flatnonzero(table.rows == row)):
        return f"the file's row {row}"
    who = f", id {table.labels(id_column)[at[0]]!r}" if id_column else ""
    return f"the file's row {row} (the output's row {counted[at[0]]}{who})"


def _load(path: Path) -> Any:
    try:
        return load_model(path)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Name the model.json.") from None
    except ValueError as error:
        advice = "`agelogit fit`. The model comes first, then the subjects"
        raise InputError(str(error).replace("with save_model", f"with {advice}")) from error


def _read_subjects(model: Any, flags: Namespace) -> tuple[Table, Any]:
    formula = next(iter(innermost(model)[0]), None)  # a saved model has no other transformer
    unnamed = [f"x{at}" for at in range(model.n_features_in_)]
    names = formula.columns_ if formula else list(getattr(model, "feature_names_in_", unnamed))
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
    with in_our_terms(table.notes, table.rows):
        columns = {
            name: read_entry_ages(table, name, flags.birth_date)
            if name == flags.entry
            else read_as_fitted(table, name, levels.get(name))
            for name in names
        }
    X = pd.DataFrame(columns, index=np.searchsorted(whole.rows, table.rows) + 1)
    if formula:
        ranges = recipe_of(formula).seen.ranges
    else:
        ranges = dict(zip(names, final_model(model)._fitted.ranges or (), strict=False))
    for name, seen in ranges.items():
        if seen is not None and name not in levels:
            _note_outside(X[name], seen.low, seen.high, table)
    return table, X


def _note_outside(values: pd.Series, low: float, high: float, table: Table) -> None:
    """It also shows a wrong unit, or a code such as 999."""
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


def _risks(model: Any, X: pd.DataFrame, table: Table, flags: Namespace) -> pd.DataFrame:
    """By subject, then by age."""
    final, terms = model_and_input(model, X)
    ages = np.sort(ages_of(final) if flags.ages is None else flags.ages)
    if len(X) * len(ages) > _limits.RISKS:
        raise InputError(
            f"{len(X):,} subjects at {len(ages)} ages make more risks than the limit of "
            f"{_limits.RISKS:,}. Choose fewer with --ages, or split the file."
        )
    terms = terms if hasattr(final, "feature_names_in_") else terms.to_numpy(float)
    if is_across_ages(final):
        intervals = final.predict_interval(terms, ages=ages)
    elif np.array_equal(ages, ages_of(final)):
        intervals = final.predict_interval(terms)
    else:
        raise InputError(f"The model has only the age {ages_of(final)[0]:g}. Leave --ages out.")
    by_subject = {
        name: intervals[name].to_numpy().reshape(len(ages), -1).T
        for name in ("risk", "lower", "upper")
    }
    _note_empty(by_subject, ages, table)
    origin = final._labelled.origin
    if origin.is_age and origin.start_age is None and origin.entry_column is None:
        table.notes.append(
            "These are risks from each subject's entry, and the model cannot tell when that is. "
            "It also gives a risk at an age before the entry, which means nothing: ignore those."
        )
    ids = {"id": np.repeat(table.labels(flags.id), len(ages))} if flags.id else {}
    keys = {"row": np.repeat(X.index, len(ages)), **ids, "age": np.tile(ages, len(X))}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in by_subject.items()})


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
