"""The labels of a run: those of the settings, over those that the cohort's file brings."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from agelogit._cli._cohort import CohortFile
from agelogit._cli._streams import InputError
from agelogit._data import Labels, check_labels
from agelogit.report._internal import Notes

_BY_COLUMN = ("columns", "levels", "per")
_SHORTER_UNITS = ("hour", "day", "week", "month")


def labels_for(cohort: CohortFile, flags: Namespace) -> Labels:
    """Checked now, so that a slip in one costs no fit."""
    try:
        given = Labels(**flags.labels)
        # One settings file serves several formulas, so any column of the file may have a label.
        unused = set(cohort.file_columns) - set(cohort.X)
        parts: dict[str, Any] = {
            part: {name: one for name, one in getattr(given, part).items() if name not in unused}
            for part in _BY_COLUMN
        }
        taken = set(given.columns.values())
        own = {name: text for name, text in cohort.variable_labels.items() if text not in taken}
        parts["columns"] = own | parts["columns"]
        labels = replace(given, time_unit=given.time_unit or cohort.time_unit, **parts)
        check_labels(labels, cohort.X)
    except ValueError as error:
        raise InputError(f"In {flags.config}: {error}") from error
    if cohort.time_unit and str(labels.time_unit).lower().removesuffix("s") in _SHORTER_UNITS:
        raise InputError(
            f"In {flags.config}, labels.time_unit is {labels.time_unit!r}, but dates and "
            f"--follow-up are turned into {cohort.time_unit}, and so are the results. Leave it "
            "out. The unit of the file's durations goes in --follow-up-unit."
        )
    return labels


def notes_for_page(cohort: CohortFile, flags: Namespace) -> Notes:
    """The table of missing values also names columns that are no covariates, so label those."""
    missing = cohort.participants.missing
    others = {
        name: text
        for name, text in flags.labels.get("columns", {}).items()
        if name not in cohort.X and text not in missing
    }
    participants = replace(cohort.participants, missing=missing.rename(columns=others))
    return Notes(cohort.notes, cohort.findings, cohort.voice, participants)
