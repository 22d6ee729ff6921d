"""``agelogit predict``: from a saved model and a file of subjects to their risks."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from agelogit import make_outcome
from agelogit._cli import _limits
from agelogit._cli._console import (
    Caution,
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
from agelogit._cli._saved import SavedModel
from agelogit._cli._tables import (
    Table,
    complete_rows,
    note_encoding,
    read_as_fitted,
    read_dates_or_years,
    read_numbers,
    read_table,
)
from agelogit._estimators import LandmarksView
from agelogit._findings import Finding
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    listed,
    listed_ages,
    matched,
    row_blocks,
)
from agelogit.report._internal import cautions_about, cautions_from

_RESULTS = ("risk", "lower", "upper")
# They bound the memory, at about 150 MB for a block, and change no result.
_RISKS_IN_A_BLOCK, _TERMS_AS_LARGE_AS_A_RISK = 500_000, 8


def predict(flags: Namespace) -> None:
    check_outputs(
        [flags.output] if flags.output else [],
        [flags.model, flags.subjects, *filter(None, [flags.config])],
    )
    findings: list[Finding] = []
    saved = SavedModel.at(flags.model, findings)
    if saved.landmarks is not None and flags.current_age is None:
        raise InputError(
            f"{flags.model} gives the risk from the current age. Name that column with "
            "--current-age."
        )
    if saved.landmarks is None and flags.current_age is not None:
        raise InputError(
            f"--current-age is for a model from --landmarks, and {flags.model} is none. Leave it "
            "out."
        )
    with progress("Reading the subjects"):
        table, X = _read_subjects(saved, flags, findings)
    if saved.landmarks is None:
        ages = np.sort(saved.view.labels if flags.ages is None else flags.ages)
        risks = _Risks(saved, X, ages, table, findings)
    else:
        risks = _RisksFromNow.of(saved, X, table, findings, flags)
    with progress("Predicting"):
        risks.check()
        if flags.output:
            save_results({flags.output: risks.as_csv(flags.id)})
    if not flags.output:
        for block in risks.as_csv(flags.id):
            sys.stdout.buffer.write(block)
    rows = _RowNames(table, X.index, flags.id)
    notes = [with_rows_named(note, rows.of_file_row) for note in table.notes]
    voice = command_voice(rows, time="--entry")
    print_notes([*notes, *findings, *risks.cautions()], voice)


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
    saved: SavedModel, flags: Namespace, findings: list[Finding]
) -> tuple[Table, pd.DataFrame]:
    """The table, and the model's columns with the output's `row` as their index."""
    levels = saved.columns
    names = list(levels)
    if (flags.entry is None) != (flags.birth_date is None) or flags.entry not in (None, *names):
        raise InputError(
            "--entry and --birth-date go together, to turn a date into the model's entry age. So "
            f"--entry must be one of the model's columns, {listed(names, 30)}."
        )
    wanted = [*names, *filter(None, [flags.birth_date, flags.id, flags.current_age])]
    words = [level for own in levels.values() for level in own or () if isinstance(level, str)]
    whole = read_table(flags.subjects, wanted, reading_of(flags, words))
    table = complete_rows(whole, drop=flags.drop_missing)
    if flags.id:
        note_encoding(table, flags.id)
    with library_call(command_voice(table.rows, time="--entry"), findings):
        columns = {
            name: _entry_ages(table, name, flags.birth_date)
            if name == flags.entry
            else read_as_fitted(table, name, levels[name])
            for name in names
        }
    X = pd.DataFrame(columns, index=np.searchsorted(whole.rows, table.rows) + 1)
    for name, (low, high) in saved.ranges.items():
        if levels[name] is None:
            _note_outside(X[name], low, high, table)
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


@dataclass(frozen=True)
class _Risks:
    """The subjects' risks, a block at a time: all at once may not fit in the memory."""

    saved: SavedModel
    X: pd.DataFrame
    ages: FloatArray
    table: Table
    findings: list[Finding]

    def check(self) -> None:
        """Find every error and note first, so that no output begins and then breaks off."""
        if len(self.X) * len(self.ages) > _limits.RISKS:
            raise InputError(
                f"{len(self.X):,} subjects at {len(self.ages)} ages make more risks than the limit "
                f"of {_limits.RISKS:,}. Choose fewer with --ages, or split the file."
            )
        no_risk, no_interval = np.zeros((2, len(self.ages)), dtype=int)
        for rows, block in self._blocks():
            no_risk += (np.isnan(block["risk"]) & self._is_written(rows)).sum(0)
            no_interval += (np.isnan(block["lower"]) & ~np.isnan(block["risk"])).sum(0)
        self.table.notes.extend(self._notes(no_risk, no_interval))

    def as_csv(self, id_column: str | None) -> Iterator[bytes]:
        """By subject, then by age."""
        ages, ids = self.ages, self.table.labels(id_column) if id_column else None
        for rows, block in self._blocks():
            numbers = self.X.index[rows]
            keys = {"row": np.repeat(numbers, len(ages))}
            if ids is not None:
                keys["id"] = np.repeat(ids[rows], len(ages))
            keys |= {name: np.repeat(own[rows], len(ages)) for name, own in self._keys.items()}
            keys["age"] = np.tile(ages, len(numbers))
            table = pd.DataFrame(keys | {name: block[name].ravel() for name in _RESULTS})
            yield as_csv(table[self._is_written(rows).ravel()], header=rows.start == 0)

    def cautions(self) -> list[str]:
        """The model's notes, and then its warnings."""
        return [*self._about_model("note"), *map(Caution, self._about_model("warning"))]

    def _about_model(self, severity: str) -> list[str]:
        return cautions_about(self.saved.view, self.ages, severity)

    @property
    def _keys(self) -> dict[str, FloatArray]:
        """More columns of the output, with a value for each subject."""
        return {}

    def _is_written(self, rows: slice) -> BoolArray:
        """Subjects by ages."""
        return np.ones((len(self.X.index[rows]), len(self.ages)), dtype=bool)

    def _intervals(self, X: Any, rows: slice) -> dict[str, FloatArray]:
        return self.saved.view.intervals(X, self.ages)

    def _blocks(self) -> Iterator[tuple[slice, dict[str, FloatArray]]]:
        view = self.saved.view
        # A monotone model predicts at all of its ages, whichever are asked for.
        width = (
            len(np.union1d(self.ages, view.labels))
            + len(view.feature_names) // _TERMS_AS_LARGE_AS_A_RISK
        )
        blocks = row_blocks(len(self.X), max(1, _RISKS_IN_A_BLOCK // width))
        for rows in blocks:
            X, numbers = self.X.iloc[rows], self.table.rows[rows]
            try:
                with library_call(command_voice(numbers), self.findings):
                    block = self._intervals(self.saved.as_input(X), rows)
            except InputError as error:
                if len(blocks) == 1:
                    raise
                # Any count in the message is of this block alone.
                raise InputError(f"In rows {numbers[0]} to {numbers[-1]}: {error}") from error
            yield rows, block

    def _notes(self, no_risk: IntArray, no_interval: IntArray) -> Iterator[str]:
        """From the counts, by age, of the empty risks and of the risks without an interval."""
        if no_risk.any():
            early = "" if self.saved.landmarks else "the age is before the subject's entry, or "
            yield (
                f"{no_risk.sum():,} risk(s) are empty, at age "
                f"{listed_ages(self.ages[no_risk > 0])}: {early}the model could not be fitted "
                "at it."
            )
        if no_interval.any():
            yield (
                f"{no_interval.sum():,} risk(s) have no interval, at age "
                f"{listed_ages(self.ages[no_interval > 0])}: they rest on a group in which "
                "nobody, or everybody, was a case. Do not rely on them."
            )
        origin = self.saved.view.origin
        if origin.is_age and origin.is_from_entry and not origin.has_time_term:
            yield (
                "These are risks from each subject's entry, and the model cannot tell when that "
                "is. It also gives a risk at an age before the entry, which means nothing: ignore "
                "those."
            )


@dataclass(frozen=True)
class _RisksFromNow(_Risks):
    """Each subject has the ages that follow their current one, within the horizon."""

    view: LandmarksView
    current: FloatArray

    @classmethod
    def of(
        cls,
        saved: SavedModel,
        X: pd.DataFrame,
        table: Table,
        findings: list[Finding],
        flags: Namespace,
    ) -> Self:
        view = saved.landmarks
        assert view is not None
        own = view.model.ages_
        ages = np.sort(own if flags.ages is None else matched(np.array(flags.ages), own))
        if len(others := np.setdiff1d(ages, own)):
            raise InputError(
                f"--ages has {listed_ages(others)}, but the model's are {listed_ages(own)}. Choose "
                "among those."
            )
        with library_call(command_voice(table.rows), findings):
            current = view.start_ages_of(read_numbers(table, flags.current_age))
        risks = cls(saved, X, ages, table, findings, view, current)
        if (is_absent := ~risks._is_written(slice(None)).any(axis=1)).any():
            table.note(
                "{count:,} subject(s), first in {row}, are not in the output: none of --ages "
                "follows their current age within the horizon.",
                count=is_absent.sum(),
                row=FileRow(table.rows[is_absent.argmax()]),
            )
        return risks

    def _about_model(self, severity: str) -> list[str]:
        return cautions_from(self.view, np.unique(self.current).tolist(), severity)

    @property
    def _keys(self) -> dict[str, FloatArray]:
        return {"current_age": self.current}

    def _is_written(self, rows: slice) -> BoolArray:
        starts, at = np.unique(self.current[rows], return_inverse=True)
        own = self.view.ages_by_start_age
        return np.array([np.isin(self.ages, own[start]) for start in starts.tolist()])[at]

    def _intervals(self, X: Any, rows: slice) -> dict[str, FloatArray]:
        at = np.argmax(self.ages[:, None] == self.view.model.ages_, axis=1)
        return {
            name: one[:, at] for name, one in self.view.intervals(X, self.current[rows]).items()
        }
