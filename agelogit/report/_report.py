"""`write_report`: gather the parts, and fill the page."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from agelogit._estimators import ModelView
from agelogit._utils import FloatArray, import_extra, plural
from agelogit.report import _figures as figures
from agelogit.report import _methods as methods
from agelogit.report import _page as text
from agelogit.report._cautions import (
    Notes,
    caught_findings,
    cautions,
    diagnostics_table,
    doubtful_ages,
    findings_about,
)
from agelogit.report._cohort import Study, cohort_table, follow_up_table
from agelogit.report._odds_ratios import how_to_read, odds_ratios_for_page
from agelogit.report._page import Table, fitted_ages, write_page
from agelogit.report._risks import ExposureRisks

_AGES_IN_A_TABLE, _GROUPS_IN_A_TABLE = 5, 4  # what a printed page has room for
_ROUND_STEPS = (0.1, 0.5, 1, 2, 5, 10, 20, 50, 100, 500, 1000)


def write_report(
    model: Any,
    X: Any,
    y: Any,
    path: str | os.PathLike[str],
    *,
    exposure: str | int | None = None,
    title: str | None = None,
    sample_weight: Any = None,
    cluster: Any = None,
    command: str | None = None,
    notes: Iterable[str] = (),
) -> None:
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
        Those of the fit; other subjects are refused. For a pooled model, one imputed copy.
    path : str or path
        An earlier file is replaced only once the new one is complete.
    exposure : str or int, optional
        A column of `X`. It adds the crude and standardised risks for each of its levels, or for
        the thirds of a continuous one.
    title : str, optional
    sample_weight, cluster : array of shape (n,), optional
        As in `fit`. The model does not remember them, so pass them again.
    command : str, optional
        The command line that repeats the analysis. Without it, the model's settings are shown.
    notes : sequence of str, optional
        Sentences to show after the findings, as they are. One that equals the message of a finding
        is shown once, as that finding.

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
    for library in ("jinja2", "matplotlib"):  # before the work, not after it
        import_extra(library, "report")
    with caught_findings() as found:
        study = Study.of(model, X, y, sample_weight, cluster)
        risks = None if exposure is None else ExposureRisks.of(study, exposure)
        sections = _sections(study, risks, doubtful_ages(study.model))
    findings = [*findings_about(study.model), *found]
    write_page(
        "report.html",
        path,
        title=f"Risk by {study.clock}" if title is None else str(title),
        today=date.today().isoformat(),
        findings=cautions(findings, Notes.of(notes), study.model.labels, study.clock),
        command=command,
        settings=methods.settings(study.model),
        **sections,
    )


def _sections(study: Study, risks: ExposureRisks | None, doubtful: set[float]) -> dict[str, Any]:
    model, clock = study.model, study.clock
    main, every = _main_ages(model), np.sort(model.labels)
    n_tables = -(-len(every) // _AGES_IN_A_TABLE)
    rest = np.array_split(every, n_tables) if len(every) > len(main) else []
    odds_ratios = [odds_ratios_for_page(model, ages, clock, doubtful) for ages in (main, *rest)]
    odds_ratios[0] = replace(odds_ratios[0], footnotes=list(how_to_read(model, clock)))
    groups, without = {}, None
    if risks and len(risks.groups) <= _GROUPS_IN_A_TABLE:
        groups = {f"{risks.name}: {name}": rows for name, rows in risks.groups.items()}
        without = None if risks.is_continuous else risks.name
    return {
        "clock": clock,
        "n_ages": len(every),
        "which_risk": methods.which_risk(study),
        "facts": _facts(study),
        "cohort": cohort_table(study, groups, without),
        "follow_up": follow_up_table(study),
        "follow_up_picture": figures.follow_up_picture(study),
        "odds_ratios": [_explained(table) for table in odds_ratios],
        "odds_ratio_pictures": figures.odds_ratio_pictures(study),
        "has_grey_ages": model.unsupported.any(),
        "has_crosses": not model.estimates.coefficients.usable.all(),
        "has_undrawn_terms": len(figures.drawn_terms(study)) < len(model.estimates.terms) - 1,
        "risks": risks and _risk_section(study, risks, doubtful),
        "diagnostics": [diagnostics_table(model, ages, clock) for ages in (main, every)],
        "methods": methods.methods(study, risks),
    }


def _main_ages(model: ModelView) -> FloatArray:
    """The few ages that a table has room for: round ones if possible, else evenly spread."""
    ages, most = fitted_ages(model), _AGES_IN_A_TABLE
    if len(ages) <= most:
        return ages
    for step in _ROUND_STEPS:
        round_ages = ages[np.isclose(ages / step, np.rint(ages / step), rtol=0, atol=1e-6)]
        if 3 <= len(round_ages) <= most and np.ptp(round_ages) >= 0.6 * np.ptp(ages):
            return round_ages
    return ages[np.linspace(0, len(ages) - 1, most).round().astype(int)]


def _risk_section(
    study: Study, risks: ExposureRisks, doubtful: Collection[float]
) -> dict[str, Any]:
    main, every = _main_ages(study.model), fitted_ages(study.model)
    tables = [main, every] if len(every) > len(main) else [main]
    return {
        "name": risks.name,
        "about": methods.about_risks(study, risks),
        "headline": risks.headline([age for age in main if age not in doubtful], study.clock),
        "tables": [_explained(risks.table(ages, study.clock, doubtful)) for ages in tables],
        "pictures": figures.risk_pictures(study, risks),
        "has_gaps": any(one["risk"].isna().any() for one in risks.crude),
    }


def _facts(study: Study) -> dict[str, str]:
    cohort, outcome, ages = study.cohort, study.cohort.outcome, fitted_ages(study.model)
    counts = {"subjects": cohort.n_subjects(), "had the event": cohort.n_subjects(outcome.event)}
    if outcome.competing.any():
        counts["had a competing event"] = cohort.n_subjects(outcome.competing)
    span = " to ".join(dict.fromkeys(map(text.number, ages[[0, -1]])))
    analysed = f"{plural(study.clock, len(ages))} analysed"
    return {**{name: f"{count:,}" for name, count in counts.items()}, analysed: span}


def _explained(table: Table) -> Table:
    """The table, with a footnote for the dagger if it marks a doubtful age."""
    if any(words.endswith(text.DOUBT) for words in [*table.header, *(r.label for r in table.rows)]):
        note = f"{text.DOUBT} Not to be taken at face value: see Checks and warnings."
        return replace(table, footnotes=[note, *table.footnotes])
    return table
