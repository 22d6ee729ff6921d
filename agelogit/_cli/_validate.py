"""``agelogit validate``: score a saved model in another cohort, and recalibrate it there."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agelogit import pool, recalibrate, save_model
from agelogit._cli._cohort import CohortFile, read_cohort_file
from agelogit._cli._console import (
    InputError,
    as_text,
    library_call,
    paragraph,
    print_notes,
    progress,
)
from agelogit._cli._labels import notes_for_page, words_for_saved
from agelogit._cli._landmarks import check_validation_flags, validate_landmarks
from agelogit._cli._outputs import (
    MODEL_FILES,
    SCORES_CAPTION,
    VALIDATION_FILES,
    Results,
    as_csv,
    calculator,
    check_outputs,
    left_over,
    made_by,
    print_saved,
    save_results,
)
from agelogit._cli._saved import SavedModel
from agelogit._cli._settings import SETTINGS_FILE, files_written_with
from agelogit._estimators import Wording, take_rows
from agelogit._findings import Finding, announce, collected, merged
from agelogit._utils import import_extra
from agelogit.metrics._internal import Validation, validate_in_cohort
from agelogit.report._internal import every_score, statement, validation_page


def validate(flags: Namespace) -> None:
    for module in ("jinja2", "matplotlib"):  # before the work, not after it
        import_extra(module, "cli")
    names = [*VALIDATION_FILES, *(MODEL_FILES if flags.recalibrate else ())]
    _check_folder(flags, names)
    findings: list[Finding] = []
    saved = SavedModel.at(flags.model, findings)
    check_validation_flags(saved, flags)
    with progress("Reading the cohort"):
        cohort = read_cohort_file(flags, saved.columns, flags.by)
    cohort.findings.extend(findings)
    voice = replace(cohort.voice, arguments={**cohort.voice.arguments, "by": "--by"})
    by = None if flags.by is None else pd.Series(cohort.by, name=flags.by)
    run = validate_landmarks if saved.landmarks else _one_model
    files, texts, findings = run(saved, replace(cohort, voice=voice), by, flags)
    save_results({flags.output / name: files[name] for name in names})
    print(*texts, sep="\n")
    is_beside_model = flags.model.resolve().parent == flags.output.resolve()
    stale = [] if flags.recalibrate or is_beside_model else left_over(flags.output, MODEL_FILES)
    print_notes([*cohort.notes, *findings, *stale], voice)
    print_saved(flags.output, names)


def _one_model(
    saved: SavedModel, cohort: CohortFile, by: pd.Series | None, flags: Namespace
) -> Results:
    copies, voice = [saved.as_input(X) for X in cohort.copies or [cohort.X]], cohort.voice
    words = words_for_saved(saved.view, cohort, flags, by)
    scored = partial(
        validate_in_cohort,
        X=copies if cohort.copies else copies[0],
        y=cohort.y,
        sample_weight=cohort.weights,
        cluster=cohort.cluster,
    )
    with progress("Scoring"), library_call(voice, cohort.findings):
        before = scored(saved.view, by=by)
    after, files = None, {}
    if flags.recalibrate:
        with progress("Recalibrating"), library_call(voice, cohort.findings):
            after = _recalibrated(before, copies, cohort, flags, scored)
            files = _model_files(after.model, words, cohort, flags)
    with progress("Making the page"), library_call(voice, cohort.findings):
        notes = notes_for_page(cohort, flags)
        files["validation.html"] = validation_page(
            before, after, labels=words, title=flags.title, notes=notes, command=flags.typed
        )
    assert before.scores is not None
    files["scores.csv"] = as_csv(before.scores.reset_index())
    return Results(files, _scores(before, words), cohort.findings)


def _check_folder(flags: Namespace, names: list[str]) -> None:
    inputs = [flags.model, flags.cohort, *filter(None, [flags.config])]
    check_outputs([flags.output / name for name in names], inputs)
    if flags.recalibrate and files_written_with(flags.output / SETTINGS_FILE):
        raise InputError(
            f"{flags.output} holds the results of a fit, whose report would then describe another "
            "model than the one beside it. Give another --output."
        )


def _recalibrated(
    before: Validation,
    copies: list[Any],
    cohort: CohortFile,
    flags: Namespace,
    scored: Callable[[Any], Validation],
) -> Validation:
    """On the subjects for whom the model has a risk. Imputed copies give a pooled model."""
    assert before.rows is not None
    rows = before.rows.nonzero()[0]
    weights, cluster = (
        None if one is None else one[rows] for one in (cohort.weights, cohort.cluster)
    )
    settings = {"slope": flags.recalibrate == "slope", "sample_weight": weights, "cluster": cluster}
    found: list[Finding] = []
    with library_call(replace(cohort.voice, rows=np.asarray(cohort.voice.rows)[rows]), found):
        fits = [
            recalibrate(before.view.model, take_rows(X, rows), cohort.y[rows], **settings)
            for X in copies
        ]
        model = pool(fits) if len(fits) > 1 else fits[0]
    said = {one.code for one in cohort.findings}
    # Without their rows, which count only these subjects.
    announce(one.public() for one in merged(found) if one.code not in said)
    with collected():  # it would repeat what the first scores found, and say that it is apparent
        return scored(model)


def _model_files(
    model: Any, words: Wording, cohort: CohortFile, flags: Namespace
) -> dict[str, bytes]:
    labels = words.for_file()
    if not Wording.of(model).model.estimates.has_competing:  # that is now this cohort's
        labels = replace(labels, competing=None)
    return {
        "calculator.html": calculator(Wording.of(model, labels), cohort, flags.title),
        "model.json": made_by(save_model, model, labels=labels),
    }


def _scores(validation: Validation, words: Wording) -> list[str]:
    assert validation.overall is not None
    table, notes = every_score(validation.overall, words, SCORES_CAPTION), []
    if validation.summary is not None:
        notes.append(statement(validation.summary, words))
    if validation.groups:
        notes.append(f"The scores by {validation.by} are on the page.")
    return [as_text(table, 0), *map(paragraph, notes), ""]
