"""``agelogit fit``: from a cohort file to the odds ratios, the pages and the model."""

import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline, make_pipeline

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    Formula,
    save_model,
)
from agelogit._cli._cohort import CohortFile, about_labels, read_cohort_file
from agelogit._cli._console import WIDTH, InputError, print_notes, progress
from agelogit._cli._outputs import as_csv, check_outputs, made_by, save_results
from agelogit._cli._wording import in_our_terms
from agelogit._formula import recipe_of
from agelogit._utils import import_extra
from agelogit.report import odds_ratio_table, write_calculator, write_report
from agelogit.report._internal import cautions_among

_APPROACHES = {"A": AgeSpecificLogisticA, "B": AgeSpecificLogisticB, "DR": AgeSpecificLogisticDR}
_RESULTS = ("report.html", "calculator.html", "model.json", "coefficients.csv")


def fit(flags: Namespace, command: str) -> None:
    _check_flags(flags)
    for module in ("formulaic", "jinja2", "matplotlib"):  # before the work, not after it
        import_extra(module, "cli")
    paths = [flags.output / name for name in _RESULTS]
    check_outputs(paths, [flags.cohort])
    with progress("Reading the cohort"):
        cohort = read_cohort_file(flags)
    with progress("Fitting"), in_our_terms(cohort.notes, cohort.rows):
        model = fitted_model(cohort, flags)
    with progress("Making the report"), in_our_terms(cohort.notes, cohort.rows):
        contents = _results(model, cohort, flags, command)
        ratios = odds_ratio_table(model)
    save_results(dict(zip(paths, contents, strict=True)))
    _print_odds_ratios(ratios, flags)
    print_notes([*cohort.notes, *_how_to_read(model, flags)])
    print(f"Saved {', '.join(_RESULTS[:-1])} and {_RESULTS[-1]} in {flags.output}")


def fitted_model(cohort: CohortFile, flags: Namespace) -> Pipeline:
    formula = Formula(flags.formula)
    try:
        terms = formula.fit_transform(cohort.X)
    except ValueError as error:
        # Such as I(grade > 1). The library's advice is for other faults.
        fault = str(error).partition("\n")[0]
        term = fault.partition("cannot be computed:")[2]
        if named := [
            x for x in cohort.labelled if re.search(rf"(?<!\w){re.escape(x)}(?!\w)", term)
        ]:
            raise ValueError(f"{fault}{about_labels(named)}") from error
        raise
    with in_our_terms([]):  # saving gives its warnings again
        recipe_of(formula)  # refuses now what could not be saved after the fit
    grid = AgeGrid(_estimator(flags, terms), flags.ages, n_jobs=flags.jobs)
    grid.fit(terms, cohort.y, sample_weight=cohort.weights, cluster=cohort.cluster)
    is_from_entry = flags.entry is not None and flags.start_age is None
    if is_from_entry and grid.estimator.entry_column is None and np.ptp(cohort.y["entry"]) > 0:
        cohort.notes.append(
            "The model lacks the term log_time_at_risk, so it gives a risk even at or before a "
            f"subject's entry. To get that term, add the --entry column {flags.entry!r} to "
            "--formula as a plain term, in place of any other column for the age at entry."
        )
    return make_pipeline(formula, grid)


def _print_odds_ratios(ratios: pd.DataFrame, flags: Namespace) -> None:
    clock = "time" if flags.entry is None else "age"
    start = "time 0" if flags.entry is None else "entry"
    start = start if flags.start_age is None else f"age {flags.start_age:g}"
    if flags.start_age is None:  # it counts those who have left too, unlike a survival table's
        row = [name for name in ratios.index if name.strip("()") == "at risk"][-1]
        ratios = ratios.rename(index={row: "subjects analysed"})
    blocks = ratios.rename_axis(index=None, columns=f"by {clock}").to_string(line_width=WIDTH)
    lines = [line.rstrip(" \\") for line in blocks.split("\n")]
    print(f"Odds ratios for the event between {start} and each {clock} (95% CI)\n")
    print(*lines, "", sep="\n")


def _how_to_read(model: Pipeline, flags: Namespace) -> Iterator[str]:
    if flags.start_age is not None:
        yield "The cases are those seen by each age, and those at risk are observed at that age."
    elif model[-1].estimator.entry_column is not None:
        yield (
            "log_time_at_risk is the log of the time from entry to each age. It moves with the "
            "entry age, so neither's odds ratio means much alone."
        )
    if flags.exposure is not None:
        yield f"The risks by {flags.exposure!r} are in the report."


def _check_flags(flags: Namespace) -> None:
    if flags.start_age is not None and flags.approach is not None:
        raise InputError(
            "--approach is for the risk from entry, and --start-age for the risk from a common "
            "age, which has a method of its own. Leave one out."
        )
    if flags.start_age is not None and flags.entry is None:
        raise InputError(
            "--start-age needs the ages at entry. Name their column with --entry; if everyone is "
            "followed from birth, add a column of zeros."
        )
    if flags.censored and flags.nobody_censored:
        raise InputError("--censored and --nobody-censored contradict each other. Leave one out.")


def _estimator(flags: Namespace, terms: pd.DataFrame) -> Any:
    if flags.start_age is not None:
        return AgeSpecificLogisticLT(start_age=flags.start_age)
    # The default censoring model takes the entry ages from y, so it sees them either way.
    is_term = flags.entry in terms.columns
    return _APPROACHES[flags.approach or "DR"](entry_column=flags.entry if is_term else None)


def _results(model: Pipeline, cohort: CohortFile, flags: Namespace, command: str) -> list[bytes]:
    """In the order of `_RESULTS`."""

    def report(path: Path) -> None:
        write_report(
            model,
            cohort.X,
            cohort.y,
            path,
            exposure=flags.exposure,
            title=flags.title,
            sample_weight=cohort.weights,
            cluster=cohort.cluster,
            command=command,
            notes=cohort.notes,
        )

    with in_our_terms(cohort.notes, cohort.rows):  # first, so that the report has their warnings
        others = [
            made_by(lambda path: _write_calculator(model, path, cohort, flags)),
            made_by(lambda path: save_model(model, path)),
            as_csv(model[-1].summary().reset_index()),
        ]
    return [made_by(report), *others]


def _write_calculator(model: Pipeline, path: Path, cohort: CohortFile, flags: Namespace) -> None:
    """It is sent on without the report, so it needs the cautions too."""
    notes = cautions_among(cohort.notes)
    if cohort.n_dropped:
        notes.append(
            f"{cohort.n_dropped:,} of {cohort.n_dropped + len(cohort.y):,} subjects were left out "
            "for missing values. If their risk differs from that of the rest, the risks are biased."
        )
    is_dated = flags.birth_date is not None and flags.entry in cohort.X
    write_calculator(
        model,
        path,
        title=flags.title,
        event=cohort.event,
        competing=cohort.competing if model[-1]._fitted.has_competing else None,
        labels={flags.entry: f"Age at entry ({flags.entry})"} if is_dated else None,
        notes=notes,
    )
