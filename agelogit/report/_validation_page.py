"""`write_validation`: how a model does in another cohort, as one HTML file."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import column_name, level_text, matching_level
from agelogit._estimators import Wording
from agelogit._findings import collected
from agelogit._utils import FloatArray, write_whole
from agelogit.metrics._internal import Scores, Validation, read_copies, validate_in_cohort
from agelogit.plotting._internal import canvas
from agelogit.report import _figures as drawing
from agelogit.report import _validation as parts
from agelogit.report._by_start_age import rows_for
from agelogit.report._cautions import Notes, cautions
from agelogit.report._cohort import Study, as_frame, cohort_table
from agelogit.report._landmark_validation import LandmarkValidation
from agelogit.report._page import NO_VALUE, Row, Table, cell, filled_page, number, only_if, share
from agelogit.report._report import check_libraries, main_ages
from agelogit.report._validation_words import methods, statement

_MOST_UNSEEN = 10  # levels that the table names


def write_validation(
    model: Any,
    X: Any,
    y: Any,
    path: str | os.PathLike[str],
    *,
    by: Any = None,
    labels: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    title: str | None = None,
    censoring_model: Any = None,
    weight_type: str = "sampling",
    subject: Any = None,
    measured_at: Any = None,
) -> Any:
    """Validate a model in another cohort, and write the result as one HTML file.

    The page says how the subjects differ from those of the fit, and gives the scores by age with
    the calibration and decision curves. An age that follow-up does not reach, a subgroup with too
    few cases, and subjects with a level that the model never saw are left out, with a warning and
    a place on the page. It needs the extra ``report``.

    Parameters
    ----------
    model : fitted or loaded model
        Any estimator of this package with coefficients, or a pipeline or search around one.
    X : table of shape (n, p), or a list of imputed copies of it
    y : outcome
        Of the other cohort, on the model's time scale and with the same event.
    path : str or path
        An earlier file is replaced only once the new one is complete.
    by : str or array of shape (n,), optional
        A column of `X`, or labels, such as centres. Each group is also scored alone.
    labels : Labels or dict, optional
        As in `write_report`. By default a loaded model's own.
    sample_weight, cluster : array of shape (n,), optional
    title : str, optional
    censoring_model : survival estimator, optional
        A copy is fitted to `X` and `y`, and another in each group. By default `CensoringForest`,
        on the columns that the model reads.
    weight_type : {"sampling", "frequency"}, default="sampling"
    subject, measured_at : optional
        For an `AgeLandmarks` with visits, unless its fit named them as columns. Each start age is
        scored on its own subjects.

    Returns
    -------
    fitted model
        A copy that keeps a summary of the scores, for `save_model` and `write_calculator`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from agelogit import AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.report import write_validation
    >>> own, other = (make_cohort("biobank", 2000, random_state=s) for s in (0, 1))  # synthetic
    >>> model = AgeSpecificLogisticLT(70, start_age=50).fit(own.X, own.y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "validation.html")
    ...     tested = write_validation(model, other.X, other.y, path, by="z1")
    ...     "tested in another cohort" in path.read_text("utf-8")
    True
    """
    check_libraries()
    if rows := rows_for(model, X, y, subject, measured_at, sample_weight, cluster):
        each = rows[0].words(labels, as_frame("X", rows[1].X))
        settings = {"censoring_model": censoring_model, "weight_type": weight_type}
        scores = LandmarkValidation.in_cohort(*rows, by, **settings)
        write_whole(path, scores.page(each, title=title))
        return scores.model
    words = Wording.of(model, labels, as_frame("X", read_copies(X, y)[0]))
    validation = validate_in_cohort(
        model,
        X,
        y,
        by=by,
        sample_weight=sample_weight,
        cluster=cluster,
        censoring_model=censoring_model,
        weight_type=weight_type,
    )
    write_whole(path, validation_page(validation, labels=words, title=title))
    return validation.model


def validation_page(
    validation: Validation,
    after: Validation | None = None,
    *,
    labels: Any = None,
    title: str | None = None,
    notes: Iterable[str] = (),
    command: str | None = None,
) -> bytes:
    """`after` has the same subjects' scores after the model was recalibrated to them."""
    view, subjects, scores = validation.view, validation.subjects, validation.overall
    assert subjects is not None
    assert scores is not None
    with collected():  # the validation has these findings already
        X, cohort = subjects.copies[0], subjects.read()
    words, main = Wording.of(view, labels, as_frame("X", X)), main_ages(view)
    if (analysed := view.origin.analysed(cohort.outcome)).any():
        cohort = cohort.only(analysed)
    study = Study(view, cohort, (X, subjects.y, None, None), words)
    is_apparent = validation.kind == "apparent"
    name = "Apparent scores" if is_apparent else "Scores in this cohort"
    findings = [*validation.findings, *(after.view.findings if after else ())]
    # Those of the first fit are on its own report.
    findings = [one for one in findings if one in validation.findings or "source" not in one.values]
    of_event = only_if(words.labels.event, f" of {words.event}")
    return filled_page(
        "validation.html",
        title=f"Validation of a model for the risk{of_event}" if title is None else str(title),
        today=date.today().isoformat(),
        words=words,
        clock=words.clock,
        facts=_facts(scores, words),
        headline=_headline(validation, words),
        noise=parts.about_noise(scores, words),
        findings=cautions(findings, Notes.of(notes), words),
        cohort=_cohort_table(study, validation.n_copies),
        ranges=_ranges_table(study),
        outcomes=_outcomes_table(scores, words, main),
        overall=parts.shown_scores(scores, words, main, name, "in this cohort"),
        groups=_groups(validation, words) if validation.groups else None,
        after=after and _recalibrated(after, words, main),
        methods=methods(validation, words),
        command=command,
    )


def _facts(scores: Scores, words: Wording) -> list[tuple[str, str]]:
    facts = [(f"{scores.n_subjects:,}", "subjects scored")]
    if scores.risks:
        last = max(scores.risks)
        facts.append((f"{scores.cases[last]:,}", f"cases by {words.at(last)}"))
    return facts


def _headline(validation: Validation, words: Wording) -> str:
    if (summary := validation.summary) is None:
        return f"The model could not be scored in this cohort, at any {words.clock}."
    return statement(summary, words)


def _recalibrated(after: Validation, words: Wording, main: FloatArray) -> dict[str, Any]:
    record, ages = after.view.recalibration, after.view.ages
    assert record is not None
    assert after.overall is not None
    rows = [
        Row(number(ages[at]), [_plain(record.intercept[at]), _plain(record.slope[at])])
        for at in np.argsort(ages)
    ]
    note = "The new log-odds are the intercept, plus the slope times the model's log-odds."
    caption = "Apparent scores after recalibration"
    return {
        "has_slope": record.has_slope,
        "change": Table("The recalibration", [words.axis, "Intercept", "Slope"], rows, [note]),
        **parts.shown_scores(after.overall, words, main, caption, "after recalibration"),
    }


def _plain(value: float) -> str:
    return NO_VALUE if np.isnan(value) else f"{value:z.2f}"


# How the subjects differ from those of the fit


def _cohort_table(study: Study, n_copies: int) -> Table:
    table = cohort_table(study, {}, None, None, is_own=False)
    notes = [*table.footnotes]
    notes += ["The covariates are those of the first imputed copy."] * (n_copies > 1)
    return replace(table, caption="The subjects of this cohort", footnotes=notes)


def _ranges_table(study: Study) -> Table | None:
    """None for a model that does not know its ranges, such as one behind a scaler."""
    model, rows = study.model, list[Row]()
    levels = {} if model.formula is None else model.formula.levels_
    for at, (name, column) in enumerate(study.table.items()):
        key = name if isinstance(name, str) else f"x{at}"
        if key in levels:
            rows += _of_levels(study, key, column, levels[key])
        elif (known := model.ranges.get(key)) is not None:
            rows.append(_of_numbers(study, key, column, known))
    note = (
        "The range of the fit runs from its fifth smallest value to its fifth largest, rounded "
        "outward. Beyond it, the model's risks are extrapolated."
    )
    header = ["", "In the fit", "Below it here", "Above it here"]
    caption = "The subjects against the ranges of the fit"
    return Table(caption, header, rows, [note]) if rows else None


def _of_numbers(study: Study, name: str, column: pd.Series, known: Any) -> Row:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    count = study.cohort.n_subjects
    low, high = level_text(known.low), level_text(known.high)
    seen = f"{low} {'or' if known.is_binary else 'to'} {high}"
    if known.typical is not None and not known.is_binary:
        seen = cell(seen, f"typically {level_text(known.typical)}")
    beyond = (share(count(rows), count()) for rows in (values < known.low, values > known.high))
    return Row(study.words.column(name), [seen, *beyond])


def _of_levels(study: Study, name: str, column: pd.Series, levels: list[Any]) -> Iterator[Row]:
    """Only those that the fit did not have. The table before it counts the rest."""
    count, words = study.cohort.n_subjects, study.words
    unseen = [one for one in column.unique().tolist() if matching_level(one, levels) is None]
    for level in unseen[:_MOST_UNSEEN]:
        subjects = share(count((column == level).to_numpy(bool)), count())
        label = f"{words.column(name)}: {words.level(name, level)}"
        yield Row(f"{label}, in {subjects}", ["never seen", NO_VALUE, NO_VALUE])


def _outcomes_table(scores: Scores, words: Wording, main: FloatArray) -> Table | None:
    model, shown, rows = words.model, parts.shown_ages(scores, main), []
    for age, first in sorted(zip(model.ages.tolist(), model.estimates.diagnostics, strict=True)):
        if age in scores.risks and age in shown:
            scored, risk = scores.risks[age]
            weight = scores.cohort.weight
            observed = weight @ scored.as_case / (weight @ scored.as_either)
            predicted = np.average(risk, weights=weight * scored.at_risk)
            counts = f"{first.cases:,}", f"{scores.cases[age]:,}"
            rows.append(Row(number(age), [*counts, f"{observed:.1%}", f"{predicted:.1%}"]))
    header = [words.axis, "Cases in the fit", "Cases here", "Observed risk", "Mean predicted risk"]
    note = "The observed risk allows for censoring."
    return Table("The risk in this cohort", header, rows, [note]) if rows else None


# Subgroups


def _groups(validation: Validation, words: Wording) -> dict[str, Any]:
    by = column_name(validation.by)
    groups = {
        words.level(by, label): validation.groups[label]
        for label in words.ordered(by, validation.groups)
    }
    assert validation.overall is not None
    ages = sorted(validation.overall.risks) or [float(words.model.ages.max())]
    # The last at which the most groups have scores.
    best = max(ages, key=lambda age: (sum(age in one.risks for one in groups.values()), age))
    name = words.column(by)
    scored = {label: one for label, one in groups.items() if best in one.risks}
    size = 3.9, 0.8 + 0.3 * len(scored)
    return {
        "name": name,
        "when": words.at(best),
        "table": parts.groups_table(groups, name, best, f"by {words.at(best)}"),
        "others": [
            parts.groups_table(groups, name, age, f"by {words.at(age)}")
            for age in ages
            if len(ages) > 1
        ],
        "pictures": drawing.pictures(
            (
                f"{parts.HEADINGS[metric]} by {name}",
                size,
                partial(_draw_groups, scored, best, metric, guide),
            )
            for metric, guide in (("roc_auc", 0.5), ("observed_to_expected", 1.0))
            if scored
        ),
    }


def _draw_groups(groups: dict[str, Scores], age: float, metric: str, guide: float, ax: Any) -> None:
    value, lower, upper = np.transpose([one.at(age, metric) for one in groups.values()])
    at, colour = np.arange(len(groups)), canvas.style(0)["color"]
    ax.hlines(at, lower, upper, color=colour, linewidth=1.2)
    ax.plot(value, at, "o", color=colour, markersize=4)
    ax.axvline(guide, **canvas.GUIDE)
    ax.set_yticks(at, [canvas.wrapped(label) for label in groups])
    ax.set(xlabel=f"{parts.HEADINGS[metric]} (95% CI)", ylim=(len(groups) - 0.5, -0.5))
