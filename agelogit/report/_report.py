"""`write_report`: gather the parts, and fill the page."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from agelogit._estimators import ModelView
from agelogit._findings import collected
from agelogit._utils import FloatArray, check_choice, import_extra, plural, write_whole
from agelogit.metrics._internal import Validation, validate_in_folds
from agelogit.report import _figures as drawing
from agelogit.report import _methods as methods
from agelogit.report import _page as text
from agelogit.report._by_start_age import rows_for
from agelogit.report._cautions import (
    Notes,
    caught_findings,
    cautions,
    diagnostics_table,
    doubtful_ages,
    findings_about,
)
from agelogit.report._cohort import Study, cohort_table, follow_up_table
from agelogit.report._landmark_report import LandmarkReport
from agelogit.report._landmark_validation import LandmarkValidation
from agelogit.report._odds_ratios import equation_table
from agelogit.report._page import filled_page, fitted_ages
from agelogit.report._participants import Flow, Participants
from agelogit.report._risks import ExposureRisks
from agelogit.report._validation import validation_section
from agelogit.report._variables import VariableTable

_AGES_IN_A_TABLE, _GROUPS_IN_A_TABLE = 5, 4  # what a printed page has room for
_ROWS_FOR_PROGRESS = 20_000  # a smaller cohort is validated in seconds


def write_report(
    model: Any,
    X: Any,
    y: Any,
    path: str | os.PathLike[str],
    *,
    exposure: str | int | None = None,
    title: str | None = None,
    labels: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    command: str | None = None,
    notes: Iterable[str] = (),
    incomplete: Any = None,
    figures: str | os.PathLike[str] | None = None,
    validate: bool = False,
    subject: Any = None,
    measured_at: Any = None,
) -> Any:
    """Write an analysis as one HTML file, which works offline, prints, and holds no subject's row.

    It describes the cohort and its follow-up, gives the odds ratios as tables and curves, says
    in plain words what the model's `findings()` mean, and ends with a methods paragraph. What is
    found on the way goes into the report, and raises no warning. It needs the extra ``report``.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package with coefficients, or a pipeline or search around one.
    X : table of shape (n, p)
    y : outcome
        Those of the fit; other subjects are refused. For a pooled model, the list of imputed
        copies. One of them will do, but for the validation.
    path : str or path
        An earlier file is replaced only once the new one is complete.
    exposure : str or int, optional
        A column of `X`. It adds the crude and standardised risks for each of its levels, or for
        the thirds of a continuous one.
    title : str, optional
    labels : Labels or dict, optional
        The words for the event, the unit of time, the columns and their levels. By default a
        loaded model's own.
    sample_weight, cluster : array of shape (n,), optional
        As in `fit`. The model does not remember them, so pass them again.
    command : str, optional
        The command line that repeats the analysis. Without it, the model's settings are shown.
    notes : sequence of str, optional
        Sentences to show after the findings, as they are. One that equals the message of a finding
        is shown once, as that finding.
    incomplete : table of shape (n, p), optional
        For a pooled model, `X` before the imputation. The report then describes the subjects as
        they were recorded, and counts the missing values.
    figures : str or path, optional
        A folder, made if need be, in which each figure is also written as SVG and PNG.
    validate : bool, default=False
        Add a section on how well the model predicts out of fold. It refits the model five times,
        or in a large cohort once, with a progress bar. If that fails, it warns, and the rest of
        the report is written.
    subject, measured_at : optional
        For an `AgeLandmarks` with visits, unless its fit named them as columns. Its report shows
        how the results move with the start age.

    Returns
    -------
    fitted model or None
        With `validate`, a copy of the model that keeps a summary of the scores, for `save_model`
        and `write_calculator`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.report import write_report
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     write_report(grid, cohort.X, cohort.y, path, exposure="z1")
    ...     "between age 50 and" in path.read_text("utf-8")
    True
    """
    check_choice("validate", validate, (True, False))
    if rows := rows_for(model, X, y, subject, measured_at, sample_weight, cluster):
        if incomplete is not None:
            raise ValueError("incomplete is for a pooled model, not an AgeLandmarks. Leave it out.")
        check_libraries()
        report = LandmarkReport.of(*rows, labels)
        scores = LandmarkValidation.in_folds(*rows) if validate else None
        about: dict[str, Any] = {
            "exposure": exposure,
            "title": title,
            "command": command,
            "notes": notes,
        }
        _write(
            report.files(with_figures=figures is not None, validation=scores, **about),
            path,
            figures,
        )
        return scores and scores.model
    validation = None
    if validate:
        check_libraries()
        with collected():  # its refusals should come before the work, and its findings come later
            study = Study.of(model, X, y, sample_weight, cluster, labels)
        progress = "Validating" if len(study.cohort) >= _ROWS_FOR_PROGRESS else None
        sampling = {"sample_weight": sample_weight, "cluster": cluster}
        validation = validate_in_folds(model, X, y, progress=progress, **sampling)
    files = report_files(
        model,
        X,
        y,
        exposure=exposure,
        title=title,
        labels=labels,
        sample_weight=sample_weight,
        cluster=cluster,
        command=command,
        notes=notes,
        incomplete=incomplete,
        with_figures=figures is not None,
        validate=validation,
    )
    _write(files, path, figures)
    return validation and validation.model


def _write(files: dict[str, bytes], path: Any, figures: Any) -> None:
    page = files.pop("report.html")
    if figures is not None:
        Path(figures).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_whole(Path(figures, name.removeprefix("figures/")), content)
    write_whole(path, page)


def check_libraries() -> None:
    for library in ("jinja2", "matplotlib"):  # before the work, not after it
        import_extra(library, "report")


def report_files(
    model: Any,
    X: Any,
    y: Any,
    *,
    exposure: str | int | None = None,
    title: str | None = None,
    labels: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    command: str | None = None,
    notes: Iterable[str] = (),
    incomplete: Any = None,
    with_figures: bool = True,
    validate: Validation | None = None,
) -> dict[str, bytes]:
    """The contents of what `write_report` writes: "report.html", and "figures/" with each name."""
    check_libraries()
    notes = Notes.of(notes)
    with caught_findings() as found:
        study = Study.of(model, X, y, sample_weight, cluster, labels)
        words, participants = study.words, notes.participants
        if incomplete is not None:
            participants = Participants.before_imputation(study, incomplete)
        risks = None if exposure is None else ExposureRisks.of(study, exposure)
        flow = Flow(study, participants)
        sections = _who(flow, risks) | _results(flow, risks, doubtful_ages(study.model))
        validated = validate and validation_section(validate, words, main_ages(study.model))
    if validated and validated["methods"]:
        sections["methods"] = [*sections["methods"], validated["methods"]]
    findings = [*findings_about(words), *found, *(validate.findings if validate else ())]
    of_event = text.only_if(words.labels.event, f" of {words.event}")
    default_title = f"Risk{of_event} {'by age' if study.origin.is_age else 'over time'}"
    pictures: list[drawing.Picture] = []  # the page lists those that it shows
    page = filled_page(
        "report.html",
        title=default_title if title is None else str(title),
        today=date.today().isoformat(),
        findings=cautions(findings, notes, words),
        command=command,
        settings=methods.settings(study.model),
        shown_pictures=pictures,
        validation=validated,
        **sections,
    )
    files = drawing.figure_files(pictures if with_figures else ())
    return {"report.html": page} | {f"figures/{name}": one for name, one in files.items()}


def _who(flow: Flow, risks: ExposureRisks | None) -> dict[str, Any]:
    """The page's values on the subjects."""
    study, participants = flow.study, flow.participants
    incomplete = participants and participants.incomplete(study)
    groups, without = {}, None
    if risks and len(risks.values) <= _GROUPS_IN_A_TABLE:
        groups = risks.groups_in(study.table if incomplete is None else incomplete)
        without = None if risks.is_continuous else risks.column
    cohort = cohort_table(study, groups, without, incomplete)
    before = risks.groups_in(participants.X) if risks and participants else {}
    return {
        "facts": _facts(study),
        "flow": flow,
        "flow_picture": drawing.flow_picture(flow),
        "missing": flow.missing_tables(risks.name if risks else None, before),
        "cohort": replace(cohort, spanner=(risks.name, len(groups)))
        if risks and groups
        else cohort,
        "follow_up": follow_up_table(study),
        "follow_up_picture": drawing.follow_up_picture(study),
    }


def _results(flow: Flow, risks: ExposureRisks | None, doubtful: set[float]) -> dict[str, Any]:
    """The page's values on the model."""
    study, model, words = flow.study, flow.study.model, flow.study.words
    main, every = main_ages(model), np.sort(model.labels)
    in_parts = np.array_split(every, -(-len(every) // _AGES_IN_A_TABLE))
    rest = in_parts if len(every) > len(main) else []
    variables = VariableTable.of(study, words, risks and risks.column)
    return {
        "words": words,
        "clock": study.clock,
        "n_ages": len(every),
        "has_more_ages": bool(rest),
        "which_risk": methods.which_risk(study),
        "variables": [variables.for_page(ages, doubtful) for ages in (main, *rest)],
        "odds_ratio_pictures": drawing.odds_ratio_pictures(variables),
        "dose_response_pictures": drawing.dose_response_pictures(variables, main),
        "has_grey_ages": model.unsupported.any(),
        "has_crosses": not model.estimates.coefficients.usable.all(),
        "has_undrawn": len(drawing.panels_of(variables)) > drawing.MOST_PANELS,
        "formula": model.formula and model.formula.formula,
        "equation": [equation_table(words, ages, doubtful) for ages in in_parts],
        "risks": risks and _risk_section(study, risks, doubtful),
        "diagnostics": [diagnostics_table(words, ages) for ages in (main, every)],
        "methods": methods.methods(study, flow, variables, risks),
    }


def main_ages(model: ModelView) -> FloatArray:
    """The few ages that a table has room for."""
    return text.few_round_ages(fitted_ages(model), _AGES_IN_A_TABLE)


def _risk_section(
    study: Study, risks: ExposureRisks, doubtful: Collection[float]
) -> dict[str, Any]:
    main, every = main_ages(study.model), fitted_ages(study.model)
    tables = [main, every] if len(every) > len(main) else [main]
    return {
        "name": risks.name,
        "about": methods.about_risks(study, risks),
        "headline": risks.headline([age for age in main if age not in doubtful]),
        "tables": [risks.table(ages, doubtful) for ages in tables],
        "pictures": drawing.risk_pictures(study, risks),
        "has_gaps": any(one["risk"].isna().any() for one in risks.crude),
    }


def _facts(study: Study) -> list[tuple[str, str]]:
    """The figures at the top of the page, each with what it counts."""
    cohort, outcome, ages = study.cohort, study.cohort.outcome, fitted_ages(study.model)
    words, labels = study.words, study.words.labels
    event = "died" if words.is_death else f"had {words.event}"
    counts = [(cohort.n_subjects(), "subjects analysed"), (cohort.n_subjects(outcome.event), event)]
    if outcome.competing.any():
        competing = (
            f"had a competing event{text.only_if(labels.competing, f' ({labels.competing})')}"
        )
        counts.append((cohort.n_subjects(outcome.competing), competing))
    if labels.time_unit:
        time = study.subjects_per_row @ (outcome.time - study.start)
        counts.append((round(float(time)), f"person-{labels.time_unit}"))
    span = " to ".join(dict.fromkeys(map(text.number, ages[[0, -1]])))
    modelled = words.in_units(f"{plural(study.clock, len(ages))} modelled")
    return [*((f"{count:,}", name) for count, name in counts), (span, modelled)]
