"""``agelogit fit``: from a cohort file to the odds ratios, the pages and the model."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline, make_pipeline

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    pool,
    save_model,
)
from agelogit._cli._cohort import CohortFile, about_labels, read_cohort_file
from agelogit._cli._console import (
    InputError,
    as_lines,
    library_call,
    paragraph,
    print_notes,
    progress,
)
from agelogit._cli._labels import labels_for, notes_for_page
from agelogit._cli._landmarks import check_landmark_flags, fit_landmarks
from agelogit._cli._outputs import (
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
from agelogit._cli._settings import LABELS, SETTINGS_FILE, as_toml, files_written_with
from agelogit._data import Labels
from agelogit._estimators import ModelView, Wording
from agelogit._findings import Finding, announce, collected, merged
from agelogit._formula import recipe_of
from agelogit._saving import check_savable_size
from agelogit._utils import import_extra, worded
from agelogit.metrics._internal import SUBJECTS_FOR_ONE_SPLIT, Validation, validate_in_folds
from agelogit.report._internal import main_ages, report_files, terminal_table, verdict

_APPROACHES = {"A": AgeSpecificLogisticA, "B": AgeSpecificLogisticB, "DR": AgeSpecificLogisticDR}
_RESULTS = ("report.html", "calculator.html", "model.json", "coefficients.csv", SETTINGS_FILE)
_FIGURE = re.compile(r"figures/\w+\.(svg|png)")


def fit(flags: Namespace) -> None:
    _check_flags(flags)
    for module in ("formulaic", "jinja2", "matplotlib"):  # before the work, not after it
        import_extra(module, "cli")
    # A run may replace the settings that an earlier one wrote, but not a person's own.
    is_own = flags.config is not None and not files_written_with(flags.config)
    inputs = [flags.cohort, *[flags.config] * is_own]
    check_outputs([flags.output / name for name in (*_RESULTS, "figures/any.svg")], inputs)
    with progress("Reading the cohort"):
        cohort = read_cohort_file(flags)
    labels = labels_for(cohort, flags)
    files, texts, findings = (_from_landmarks if flags.landmarks else _one_model)(
        cohort, labels, flags
    )
    files[SETTINGS_FILE] = as_toml(flags.given | {LABELS: flags.labels}, flags.output, files)
    contents = {flags.output / name: content for name, content in files.items()}
    check_outputs(contents, inputs)  # only now are the figures' names known
    save_results(contents, partial(_earlier_figures, flags.output))
    print(*texts, sep="\n")
    closing = [*_how_to_read(flags), *left_over(flags.output, VALIDATION_FILES)]
    print_notes([*cohort.notes, *findings, *closing], cohort.voice)
    print_saved(flags.output, [*_RESULTS, "figures/"])


def _from_landmarks(cohort: CohortFile, labels: Labels, flags: Namespace) -> Results:
    with library_call(cohort.voice, []):  # each start age's own formula gives the findings
        formula, terms, grid = _parts(cohort, flags)
    pipeline = make_pipeline(clone(formula), grid.set_params(n_jobs=None))
    return fit_landmarks(pipeline, 1 + terms.shape[1], cohort, labels, flags)


def _one_model(cohort: CohortFile, labels: Labels, flags: Namespace) -> Results:
    with progress("Fitting"), library_call(cohort.voice, cohort.findings):
        view = ModelView.of(fitted_model(cohort, flags))
        words = Wording.of(view, labels, cohort.X)
    validation = None if flags.no_validation else _validation(view, cohort, flags)
    if validation is not None:  # its model keeps the scores, for the file and the calculator
        words = replace(words, model=ModelView.of(validation.model))
    with progress("Making the report"):
        files = _results(words, validation, cohort, flags)
        with library_call(cohort.voice, cohort.findings):
            texts = [_odds_ratios(words, cohort)]
    if validation is not None:
        texts.append(paragraph(_about_validation(validation, words)) + "\n")
    return Results(files, texts, _to_print(cohort.findings, view))


def _parts(cohort: CohortFile, flags: Namespace) -> tuple[Formula, pd.DataFrame, Any]:
    """The fitted formula, its terms, and the unfitted grid or spline."""
    formula = Formula(flags.formula)
    try:
        # Pooled fits must share their knots and levels, and no copy may lie beyond those.
        terms = formula.fit_transform(pd.concat(cohort.copies or [cohort.X], ignore_index=True))
    except ValueError as error:  # such as I(grade > 1), where value labels made a factor
        columns = getattr(error.args[0], "fields", {}).get("columns", ())
        labelled = [name for name in cohort.labelled if name in columns]
        raise InputError(worded(error, cohort.voice) + about_labels(labelled)) from error
    with collected():  # saving gives its findings again
        recipe_of(formula)  # refuses now what could not be saved after the fit
    estimator = _estimator(flags, terms)
    across_ages = AgeSpline if flags.smooth else AgeGrid
    grid = across_ages(estimator, flags.ages, monotone=not flags.no_monotone, n_jobs=flags.jobs)
    return formula, terms, grid


def fitted_model(cohort: CohortFile, flags: Namespace) -> Pipeline:
    formula, terms, grid = _parts(cohort, flags)
    has_time_term = getattr(grid.estimator, "entry_column", None) is not None
    check_savable_size(len(flags.ages), 1 + terms.shape[1] + has_time_term)
    grid = _fitted_to_each_copy(grid, terms, cohort)
    origin = ModelView.of(grid).origin
    is_untimed = origin.is_age and origin.is_from_entry and not origin.has_time_term
    if is_untimed and np.ptp(cohort.y["entry"]) > 0:
        cohort.notes.append(
            "The model lacks the term log_time_at_risk, so it gives a risk even at or before a "
            f"subject's entry. To get that term, add the --entry column {flags.entry!r} to "
            "--formula as a plain term, in place of any other column for the age at entry. But "
            "leave it out if some are cases at their very entry age."
        )
    return make_pipeline(formula, grid)


def _fitted_to_each_copy(model: Any, terms: pd.DataFrame, cohort: CohortFile) -> Any:
    """`terms` has one imputed copy below the other, and their fits are pooled."""
    sampling, n = {"sample_weight": cohort.weights, "cluster": cohort.cluster}, len(cohort.y)
    if not cohort.copies:
        return model.fit(terms, cohort.y, **sampling)
    copies = (terms[at : at + n] for at in range(0, len(terms), n))
    with collected() as found:
        pooled = pool(clone(model).fit(copy, cohort.y, **sampling) for copy in copies)
    announce(merged(found))  # one of each, as the copies' differ only in their figures
    return pooled


def _validation(view: ModelView, cohort: CohortFile, flags: Namespace) -> Validation:
    """Out of fold. A failure is a finding, and costs no other result."""
    # A bar would litter a log, and has nothing to count where a large cohort is split once.
    has_bar = sys.stderr.isatty() and len(cohort.y) < SUBJECTS_FOR_ONE_SPLIT
    clock = nullcontext() if has_bar else progress("Validating (--no-validation skips it)")
    with clock, library_call(cohort.voice, cohort.findings):
        return validate_in_folds(
            view,
            cohort.copies or cohort.X,
            cohort.y,
            sample_weight=cohort.weights,
            cluster=cohort.cluster,
            n_jobs=flags.jobs,
            progress="Validating" if has_bar else None,
        )


def _about_validation(validation: Validation, words: Wording) -> str:
    by_age = validation.summary.by_age if validation.summary else ()
    if not (judged := [one for one in by_age if not one.is_noisy]):
        return verdict(validation, words)
    auc = "{:.2f} ({:.2f} to {:.2f})".format(*judged[-1].roc_auc)
    return (
        f"In the validation, the AUC by {words.at(judged[-1].age)} is {auc}. "
        f"{verdict(validation, words)}"
    )


def _odds_ratios(words: Wording, cohort: CohortFile) -> str:
    """One table by variable, at as many of the report's main ages as a line has room for."""
    view, origin, ages = words.model, words.origin, main_ages(words.model)
    sampling = {"sample_weight": cohort.weights, "cluster": cohort.cluster}
    table = terminal_table(view, cohort.X, cohort.y, ages=ages, labels=words, **sampling)
    counts = view.estimates.diagnostics_table().loc[ages]
    # From entry the count includes those who have left, unlike a survival table's.
    names = {
        "cases": "Cases",
        "at_risk": "Subjects analysed" if origin.uses_ipcw else "At risk",
    }
    rows = [["", *table], *map(list, table.itertuples())]
    rows += [[label, *map("{:,}".format, counts[name])] for name, label in names.items()]
    lines, n_shown = as_lines(rows, len(ages))
    notes = list(table.attrs["notes"])
    if n_shown < len(view.labels):
        notes.append(f"The report has the other {words.clock}s.")
    title = f"Odds ratios of {words.event} from {words.since} (95% CI)"
    return "\n".join([title, "", *lines, "", paragraph(" ".join(notes)), ""])


def _to_print(raised: list[Finding], view: ModelView) -> list[Finding]:
    """Those raised in this run, which still have their rows, then the rest of the model's."""
    codes, failed = {one.code for one in raised}, set(view.ages[~view.fitted])
    findings = [*raised, *(one for one in view.findings if one.code not in codes)]
    # The warning about the ages that failed already lists their causes.
    return [
        one
        for one in findings
        if one.entry.severity == "warning" or not (one.ages and failed.issuperset(one.ages))
    ]


def _how_to_read(flags: Namespace) -> Iterator[str]:
    if flags.start_age is not None:
        yield "The cases are those seen by each age, and those at risk are observed at that age."
    if flags.smooth:
        yield (
            "With --smooth, each odds ratio is drawn towards those at the other ages, so the tests "
            "of a change with age are conservative. A fit without it gives more powerful ones."
        )
    if flags.exposure is not None:
        yield f"The risks by {flags.exposure!r} are in the report."


def _check_flags(flags: Namespace) -> None:
    check_landmark_flags(flags)
    if flags.start_age is not None and flags.entry is None:
        raise InputError(
            "--start-age needs the ages at entry. Name their column with --entry; if everyone is "
            "followed from birth, add a column of zeros."
        )


def _estimator(flags: Namespace, terms: pd.DataFrame) -> Any:
    # The sandwich is too narrow with few clusters, and the jackknife equals it with many.
    variance = flags.variance or ("sandwich" if flags.cluster is None else "jackknife")
    if flags.start_age is not None or flags.approach == "LT":
        return AgeSpecificLogisticLT(start_age=flags.start_age, variance=variance)
    # The default censoring model takes the entry ages from y, so it sees them either way.
    entry_column = flags.entry if flags.entry in terms.columns else None
    return _APPROACHES[flags.approach or "DR"](entry_column=entry_column, variance=variance)


def _results(
    words: Wording, validation: Validation | None, cohort: CohortFile, flags: Namespace
) -> dict[str, bytes]:
    """The files' contents, by their paths within the folder."""
    view, labels = words.model, words.labels
    # The report comes last, so that it has the findings of saving.
    with library_call(cohort.voice, cohort.findings):
        others = {
            "calculator.html": calculator(words, cohort, flags.title),
            "model.json": made_by(save_model, view.model, labels=labels),
            "coefficients.csv": as_csv(view.summary().reset_index()),
        }
    with library_call(cohort.voice, cohort.findings):
        report = report_files(
            view.model,
            cohort.copies or cohort.X,
            cohort.y,
            exposure=flags.exposure,
            title=flags.title,
            labels=labels,
            sample_weight=cohort.weights,
            cluster=cohort.cluster,
            command=flags.typed,
            notes=notes_for_page(cohort, flags),
            validate=validation,
        )
    return report | others


def _earlier_figures(folder: Path) -> list[Path]:
    """Those of the last run into this folder. Any other file there is somebody's own."""
    names = files_written_with(folder / SETTINGS_FILE)
    return [
        folder / name for name in names if _FIGURE.fullmatch(name) and (folder / name).is_file()
    ]
