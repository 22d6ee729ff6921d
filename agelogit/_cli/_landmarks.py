"""What `fit` and `validate` do for the risk from the current age."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from agelogit import AgeLandmarks, save_model
from agelogit._cli._cohort import CohortFile
from agelogit._cli._console import InputError, as_text, library_call, paragraph, progress
from agelogit._cli._labels import notes_for_page, words_for_saved
from agelogit._cli._outputs import SCORES_CAPTION, Results, as_csv, calculator, made_by
from agelogit._cli._saved import SavedModel
from agelogit._data import Labels
from agelogit._estimators import LandmarkRows, LandmarksView
from agelogit._findings import collected, merged
from agelogit._saving import check_savable_landmarks
from agelogit.report._internal import LandmarkReport, LandmarkValidation


def check_landmark_flags(flags: Namespace) -> None:
    """Of `fit`. Parsing has refused those that contradict each other."""
    own = {"--horizon": flags.horizon, "--id": flags.id, "--measured-at": flags.measured_at}
    own["--approach LT"] = True if flags.approach == "LT" else None
    for flag, value in own.items():
        if value is not None and flags.landmarks is None:
            raise InputError(
                f"{flag} is for the risk from the current age. Give the start ages with "
                "--landmarks, or leave it out. For LT from one age, give only --start-age."
            )


def fit_landmarks(
    pipeline: Any, n_terms: int, cohort: CohortFile, labels: Labels, flags: Namespace
) -> Results:
    """The pipeline is unfitted, so that no later visit has a say in a start age's formula."""
    model = AgeLandmarks(pipeline, flags.landmarks, horizon=flags.horizon, n_jobs=flags.jobs)
    sampling = {"sample_weight": cohort.weights, "cluster": cohort.cluster}
    with progress("Fitting"), library_call(cohort.voice, cohort.findings):
        check_savable_landmarks(model, n_terms)
        view = LandmarksView(model.fit(cohort.X, cohort.y, **cohort.visits, **sampling))
        with collected():  # the fit has given these
            rows = _rows(view, cohort.X, cohort)
        report, validation = LandmarkReport.of(view, rows, labels), None
    if not flags.no_validation:
        step = "Validating (--no-validation skips it)"
        with progress(step), library_call(cohort.voice, cohort.findings):
            validation = LandmarkValidation.in_folds(view, rows, flags.jobs)
        model = validation.model  # it keeps the scores, for the file and the calculator
    with progress("Making the report"):
        # The report comes last, so that it has the findings of saving.
        with library_call(cohort.voice, cohort.findings):
            files = {
                "model.json": made_by(save_model, model, labels=labels),
                "coefficients.csv": as_csv(model.summary().reset_index()),
            }
            with collected():  # saving has given its findings
                words = report.periods[0].words
                files["calculator.html"] = calculator(words, cohort, flags.title, model)
        with library_call(cohort.voice, cohort.findings):
            files |= report.files(
                exposure=flags.exposure,
                title=flags.title,
                command=flags.typed,
                notes=notes_for_page(cohort, flags),
                validation=validation,
            )
            table = report.for_terminal()
    texts = [as_text(table, len(table.header) - 1)]
    if validation is not None:
        texts.append(paragraph(f"Out of fold: {validation.verdict(report.words)}") + "\n")
    raised = {one.code for one in cohort.findings}
    notes = (one for fit in view.fits.values() for one in fit.findings if one.code not in raised)
    # Those that name ages are about one start age, and are in the report.
    return Results(files, texts, [*cohort.findings, *merged(one for one in notes if not one.ages)])


def check_validation_flags(saved: SavedModel, flags: Namespace) -> None:
    has_visits = flags.id is not None or flags.measured_at is not None
    if saved.landmarks is None and has_visits:
        raise InputError(
            f"--id and --measured-at are for a model from --landmarks, and {flags.model} is none. "
            "Leave them out, and give one row for each subject."
        )
    if saved.landmarks is None:
        return
    for flag, value in {
        "--recalibrate": flags.recalibrate,
        "--imputation": flags.imputation,
    }.items():
        if value is not None:
            raise InputError(f"{flag} cannot be used with a model from --landmarks. Leave it out.")
    if saved.landmarks.has_visits and not has_visits:
        raise InputError(
            "The model was fitted on visits, so it is scored on each subject's latest one. Name "
            "their columns with --id and --measured-at."
        )


def validate_landmarks(
    saved: SavedModel, cohort: CohortFile, by: pd.Series | None, flags: Namespace
) -> Results:
    view = saved.landmarks
    assert view is not None
    labels = words_for_saved(view, cohort, flags, by).labels
    words = {age: replace(one, labels=labels) for age, one in view.words().items()}
    with progress("Scoring"), library_call(cohort.voice, cohort.findings):
        rows = _rows(view, saved.as_input(cohort.X), cohort)
        validation = LandmarkValidation.in_cohort(view, rows, by)
    with progress("Making the page"), library_call(cohort.voice, cohort.findings):
        notes = notes_for_page(cohort, flags)
        page = validation.page(words, title=flags.title, notes=notes, command=flags.typed)
    table = validation.table(words, SCORES_CAPTION)
    texts = [as_text(replace(table, footnotes=table.footnotes[:-1]), 0)]
    texts.append(paragraph(validation.verdict(words)) + "\n")
    files = {"validation.html": page, "scores.csv": as_csv(validation.scores.reset_index())}
    return Results(files, texts, cohort.findings)


def _rows(view: LandmarksView, X: Any, cohort: CohortFile) -> LandmarkRows:
    subject, measured_at = (cohort.visits.get(name) for name in ("subject", "measured_at"))
    return view.rows(X, cohort.y, subject, measured_at, cohort.weights, cohort.cluster)
