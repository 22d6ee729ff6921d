"""The whole fit, for one age or many, step by step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from agelogit._approaches import AgeEquation, AgeReport
from agelogit._data import Cohort, TimeOrigin, range_of
from agelogit._fit._estimates import Estimates, FitOutput, Sampling
from agelogit._fit._point_estimates import PointSettings, PreparedFit, SolvedAges
from agelogit._fit._variance import Variance, VarianceResult
from agelogit._fit._warnings import (
    raise_failures,
    warn_about_cohort,
    warn_about_fit,
    warn_about_time_term,
)
from agelogit._regression import AtRoot, Design
from agelogit._utils import (
    FloatArray,
    check_memory,
    denoised,
    job_map,
    one_blas_thread,
    workers_for_ages,
)


@dataclass(frozen=True)
class FitSettings:
    """An estimator's checked settings."""

    points: PointSettings
    variance: Variance
    on_error: str = "raise"
    n_jobs: int | None = None
    verbose: bool = False


class FitInput(NamedTuple):
    """An estimator's checked data."""

    cohort: Cohort
    columns: Sequence[int]  # those of its features that are in the logistic model
    origin: TimeOrigin


@dataclass(frozen=True)
class _AgeRecord:
    """What is left of an age once its equation is gone."""

    report: AgeReport
    skewness: FloatArray
    for_variance: Any


def fit_ages(settings: FitSettings, data: FitInput, ages: FloatArray) -> FitOutput:
    """Fit the model at each of the ages, which label the results as they are given."""
    cohort, columns, origin = data
    labels, ages = ages, cohort.outcome.own_ages(denoised(ages))
    with one_blas_thread():
        _check_input(settings, cohort, len(columns) + 1, ages)
        design = _design(cohort, columns, origin)
        prepared = PreparedFit.of(settings.points, cohort, design, ages, settings.n_jobs)

        groups, records = _solve_ages(prepared, settings)
        failures = {index: why for group in groups for index, why in group.failures.items()}
        raise_failures(ages, failures, settings.on_error)

        kept = [record.for_variance for record in records.values()]
        errors = settings.variance.estimate(
            prepared, groups, kept, settings.n_jobs, settings.verbose
        )
        failures |= errors.failures
        raise_failures(ages, failures, settings.on_error)

    output = _collect(prepared, labels, data, records, replace(errors, failures=failures))
    warn_about_fit(output.estimates, failures)
    warn_about_time_term(output.estimates, cohort)
    prepared.approach.warn_about({ages[at]: record.report for at, record in records.items()})
    settings.variance.warn_about(output.estimates)
    return output


def _check_input(settings: FitSettings, cohort: Cohort, n_terms: int, ages: FloatArray) -> None:
    n_subjects, n_ages = len(cohort), len(ages)
    for_variance = settings.variance.n_floats(n_subjects, n_ages, n_terms, settings.points.penalty)
    check_memory(
        5 * n_subjects * n_ages + 4 * (n_ages * n_terms) ** 2 + for_variance,
        f"Fitting {n_ages:,} ages and {n_terms:,} terms on {n_subjects:,} subjects",
        "Fit fewer ages at a time (an age gives the same result in any grid), or fewer terms.",
    )
    warn_about_cohort(cohort)
    settings.points.approach.check(cohort, ages)


def _design(cohort: Cohort, columns: Sequence[int], origin: TimeOrigin) -> Design:
    values, labels, outcome = cohort.features.values, cohort.features.labels, cohort.outcome
    design = Design.of(
        [values[:, at] for at in columns], cohort.weight, [labels[at] for at in columns]
    )
    if origin.entry_column is None:
        return design
    return design.with_time_term(outcome.entry, float(np.max(outcome.time - outcome.entry)) or 1.0)


def _solve_ages(
    prepared: PreparedFit, settings: FitSettings
) -> tuple[list[SolvedAges], dict[int, _AgeRecord]]:
    outputs = job_map(
        _solve_run,
        (prepared, settings.variance.keeper(prepared)),
        prepared.runs,
        n_jobs=workers_for_ages(settings.n_jobs, len(prepared.cohort)),
        prefer="threads",
        progress="Ages" if settings.verbose else None,
        steps=[sum(map(len, run)) for run in prepared.runs],
    )
    groups = [group for some, _ in outputs for group in some]
    groups.sort(key=lambda group: group.solved)
    return groups, dict(sorted(item for _, by_age in outputs for item in by_age.items()))


def _solve_run(
    shared: tuple[PreparedFit, Callable[[AgeEquation, AtRoot], Any]], run: list[list[int]]
) -> tuple[list[SolvedAges], dict[int, _AgeRecord]]:
    (prepared, keep), groups, records = shared, [], {}
    for group, equations in prepared.solve_in_turn(run):
        groups.append(group)
        if (solution := group.solution) is None:
            continue
        for index, coef in zip(group.solved, solution.coef, strict=True):
            equation = equations.pop(index)
            root = prepared.at_root(equation, coef, solution)
            report = prepared.approach.report(equation, root)
            row = replace(report.diagnostics, converged=solution.converged, n_iter=solution.n_iter)
            records[index] = _AgeRecord(
                replace(report, diagnostics=row), root.skewness(), keep(equation, root)
            )
    return groups, records


def _collect(
    prepared: PreparedFit,
    ages: FloatArray,
    data: FitInput,
    records: dict[int, _AgeRecord],
    errors: VarianceResult,
) -> FitOutput:
    cohort, terms = prepared.cohort, prepared.design.terms
    diagnostics, weights, skewness = [], [], np.zeros((len(ages), len(terms)))
    for index in range(len(ages)):
        if record := records.get(index):
            n_lost = errors.failed_replicates.get(index, 0)
            diagnostics.append(replace(record.report.diagnostics, failed_replicates=n_lost))
            weights.append(record.report.weights)
            skewness[index] = record.skewness
        else:
            diagnostics.append(prepared.approach.count(index))
            weights.append(np.full(len(cohort.kept), np.nan))
    coefficients = errors.coefficients.without(list(errors.failures))
    estimates = Estimates(
        ages, terms, tuple(data.columns), coefficients, tuple(diagnostics), skewness, data.origin
    )
    used, by_column = {*data.columns, data.origin.entry_column}, cohort.features.values.T
    ranges = tuple(range_of(values) if at in used else None for at, values in enumerate(by_column))
    seen: dict[str, Any] = {"sampling": Sampling.of(cohort), "checksum": cohort.outcome.checksum()}
    seen["has_competing"] = bool(cohort.outcome.competing.any())
    return FitOutput(
        replace(estimates, ranges=ranges, **seen), weights, prepared.approach.attributes
    )
