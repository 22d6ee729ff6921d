"""The whole fit, for one age or many, step by step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agelogit._approaches import AgeEquation
from agelogit._data import (
    Cohort,
    TimeOrigin,
    range_of,
    warn_about_clusters,
    warn_about_outcome_columns,
)
from agelogit._findings import Finding, announce, collected
from agelogit._fit._checks import check_failures, solution_findings, time_term_findings
from agelogit._fit._equations import FitSettings, PreparedFit, SolvedAges
from agelogit._fit._estimates import Estimates, FitOutput, Sampling
from agelogit._regression import Coefficients, Design, SolvedEquation
from agelogit._utils import (
    FloatArray,
    check_memory,
    denoised,
    job_map,
    one_blas_thread,
    workers_for_ages,
)


class FitInput(NamedTuple):
    """An estimator's checked data."""

    cohort: Cohort
    columns: Sequence[int]  # those of its features that are in the logistic model
    origin: TimeOrigin


def fit_ages(settings: FitSettings, data: FitInput, ages: FloatArray) -> FitOutput:
    """Fit the model at each of the ages, which label the results as they are given.

    Its findings are announced, for the estimator to collect.
    """
    cohort, columns, origin = data
    labels, ages = ages, cohort.outcome.own_ages(denoised(ages))
    with one_blas_thread():
        _check_input(settings, cohort, len(columns) + 1, ages)
        prepared = PreparedFit.of(settings, cohort, _design(cohort, columns, origin), ages)
        groups = _solve_ages(prepared)
        check_failures(ages, _failures(groups), settings.on_error)
        coefficients = settings.variance.estimate(prepared, groups)
        announce(check_failures(ages, _failures(groups), settings.on_error))

    output = _output(prepared, labels, data, groups, coefficients)
    fitted = output.estimates.coefficients.fitted
    reports = {ages[at]: group.reports[at] for group in groups for at in group.solved if fitted[at]}
    announce(solution_findings(output.estimates, shares_cases=len(groups) == 1))
    announce(time_term_findings(output.estimates, cohort))
    announce(prepared.approach.findings(reports))
    announce(settings.variance.findings(output.estimates))
    return output


def _check_input(settings: FitSettings, cohort: Cohort, n_terms: int, ages: FloatArray) -> None:
    n_subjects, n_ages = len(cohort), len(ages)
    for_variance = settings.variance.n_floats(n_subjects, n_ages, n_terms, settings.penalty)
    check_memory(
        5 * n_subjects * n_ages + 4 * (n_ages * n_terms) ** 2 + for_variance,
        f"Fitting {n_ages:,} ages and {n_terms:,} terms on {n_subjects:,} subjects",
        "Fit fewer ages at a time (an age gives the same result in any grid), or fewer terms.",
    )
    warn_about_clusters(cohort.cluster)
    warn_about_outcome_columns(cohort)
    settings.approach.check(cohort, ages)


def _design(cohort: Cohort, columns: Sequence[int], origin: TimeOrigin) -> Design:
    values, labels, outcome = cohort.features.values, cohort.features.labels, cohort.outcome
    design = Design.of(
        [values[:, at] for at in columns], cohort.weight, [labels[at] for at in columns]
    )
    if origin.entry_column is None:
        return design
    return design.with_time_term(outcome.entry, float(np.max(outcome.time - outcome.entry)) or 1.0)


def _solve_ages(prepared: PreparedFit) -> list[SolvedAges]:
    """In the order of the ages as they were given."""
    settings = prepared.settings
    outputs = job_map(
        _solve_run,
        (prepared, settings.variance.keeper(prepared)),
        prepared.runs,
        n_jobs=workers_for_ages(settings.n_jobs, len(prepared.cohort)),
        prefer="threads",
        progress="Ages" if settings.verbose else None,
        steps=[sum(map(len, run)) for run in prepared.runs],
    )
    announce(one for _, found in outputs for one in found)
    return sorted((group for some, _ in outputs for group in some), key=lambda group: group.solved)


def _solve_run(
    shared: tuple[PreparedFit, Callable[[AgeEquation, SolvedEquation], Any]], run: list[list[int]]
) -> tuple[list[SolvedAges], list[Finding]]:
    """A worker cannot reach the caller's collector, so it returns what it finds."""
    (prepared, keep), groups = shared, []
    with collected() as found:
        for group, equations in prepared.solve_in_turn(run):
            groups.append(group)
            if (solution := group.solution) is None:
                continue
            for index, coef in zip(group.solved, solution.coef, strict=True):
                equation = equations.pop(index)
                solved = prepared.solved(equation, coef, solution)
                group.reports[index] = prepared.approach.report(equation, solved)
                group.note(index, converged=solution.converged, n_iter=solution.n_iter)
                group.skewness[index] = solved.skewness()
                group.for_variance[index] = keep(equation, solved)
    return groups, found


def _failures(groups: Sequence[SolvedAges]) -> dict[int, Finding]:
    return {index: cause for group in groups for index, cause in group.failures.items()}


def _output(
    prepared: PreparedFit,
    ages: FloatArray,
    data: FitInput,
    groups: Sequence[SolvedAges],
    coefficients: Coefficients,
) -> FitOutput:
    cohort, terms = prepared.cohort, prepared.design.terms
    group_of = {index: group for group in groups for index in group.solved}
    diagnostics, weights, skewness = [], [], np.zeros((len(ages), len(terms)))
    for index in range(len(ages)):
        if group := group_of.get(index):
            diagnostics.append(group.reports[index].diagnostics)
            weights.append(group.reports[index].weights)
            skewness[index] = group.skewness[index]
        else:
            diagnostics.append(prepared.approach.count(index))
            weights.append(np.full(len(cohort.kept), np.nan))
    used, by_column = {*data.columns, data.origin.entry_column}, cohort.features.values.T
    estimates = Estimates(
        ages,
        terms,
        tuple(data.columns),
        coefficients.without(list(_failures(groups))),
        tuple(diagnostics),
        skewness,
        data.origin,
        checksum=cohort.outcome.checksum(),
        ranges=tuple(range_of(one) if at in used else None for at, one in enumerate(by_column)),
        sampling=Sampling.of(cohort),
        has_competing=bool(cohort.outcome.competing.any()),
        had_entry_ages=data.origin.is_age,
    )
    return FitOutput(estimates, weights, prepared.approach.attributes)
