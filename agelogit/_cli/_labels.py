"""The labels of a run: those of the settings, over those that the cohort's file brings."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from agelogit._cli._cohort import CohortFile
from agelogit._cli._console import Caution
from agelogit._cli._streams import InputError
from agelogit._data import Labels, check_labels
from agelogit._estimators import LandmarksView, ModelView, Wording
from agelogit.report._internal import Notes

_SHORTER_UNITS = ("hour", "day", "week", "month")


def labels_for(cohort: CohortFile, flags: Namespace) -> Labels:
    """For a fit. They are checked now, so that a slip in one costs no work."""
    own = Labels(columns=cohort.variable_labels, time_unit=cohort.time_unit)
    with _in_settings(flags):
        labels = _settings_over(own, cohort, cohort.X, flags)
        check_labels(labels, cohort.X)
    _check_unit(labels, cohort, flags)
    return labels


def words_for_saved(
    model: ModelView | LandmarksView, cohort: CohortFile, flags: Namespace, by: pd.Series | None
) -> Wording:
    """For a saved model in another cohort, whose subgroups may have labels too."""

    def checked(labels: Labels | None = None, X: Any = None) -> Wording:
        if isinstance(model, LandmarksView):
            return next(iter(model.words(labels, X).values()))
        return Wording.of(model, labels, X)

    words = checked()
    if flags.labels:
        X = cohort.X if by is None else cohort.X.assign(**{flags.by: by})
        with _in_settings(flags):
            words = checked(_settings_over(words.labels, cohort, X, flags), X)
    _check_unit(words.labels, cohort, flags)
    return words


@contextmanager
def _in_settings(flags: Namespace) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f"In {flags.config}: {error}") from error


def _settings_over(own: Labels, cohort: CohortFile, X: pd.DataFrame, flags: Namespace) -> Labels:
    given = Labels(**flags.labels)
    # One settings file serves several formulas, so any column of the file may have a label.
    unused, taken = set(cohort.file_columns) - set(X), set(given.columns.values())
    own = replace(own, columns={name: one for name, one in own.columns.items() if one not in taken})
    changes: dict[str, Any] = dict(flags.labels)
    for part in ("columns", "levels", "per"):
        wanted = {name: one for name, one in getattr(given, part).items() if name not in unused}
        changes[part] = getattr(own, part) | wanted
    return replace(own, **changes)


def _check_unit(labels: Labels, cohort: CohortFile, flags: Namespace) -> None:
    unit = labels.time_unit
    if not cohort.time_unit or str(unit).lower().removesuffix("s") not in _SHORTER_UNITS:
        return
    if "time_unit" in flags.labels:
        raise InputError(
            f"In {flags.config}, labels.time_unit is {unit!r}, but dates and --follow-up are "
            f"turned into {cohort.time_unit}, and so are the results. Leave it out. The unit of "
            "the file's durations goes in --follow-up-unit."
        )
    raise InputError(
        f"The model's times are in {unit}, but dates and --follow-up are turned into "
        f"{cohort.time_unit}. Give --time a column in {unit}."
    )


def notes_for_page(cohort: CohortFile, flags: Namespace) -> Notes:
    """The table of missing values also names columns that are no covariates, so label those."""
    missing = cohort.participants.missing
    others = {
        name: text
        for name, text in flags.labels.get("columns", {}).items()
        if name not in cohort.X and text not in missing
    }
    participants = replace(cohort.participants, missing=missing.rename(columns=others))
    warnings = [note for note in cohort.notes if isinstance(note, Caution)]
    reading = [note for note in cohort.notes if not isinstance(note, Caution)]
    return Notes(warnings, cohort.findings, cohort.voice, participants, reading)
