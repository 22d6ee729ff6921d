"""The whole fit, for one age or many: estimates, their covariance, and the report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agelogit._bootstrap import Replicator, replicate_covariance
from agelogit._coefficients import Coefficients
from agelogit._cohort import Cohort
from agelogit._design import Design
from agelogit._diagnostics import Diagnostics, diagnose, head_counts
from agelogit._estimation import GroupFit, Layout, Problem, Recipe
from agelogit._parallel import job_map, one_blas_thread, workers_for_ages
from agelogit._reporting import (
    bootstrap_failure,
    raise_failures,
    warn_about_cohort,
    warn_about_fit,
)
from agelogit._results import Fit, Results
from agelogit._sandwich import Scores, sandwich
from agelogit._settings import check_memory
from agelogit._solver import raw_runaway
from agelogit._typing import FloatArray
from agelogit.censoring._base import Durations, Linearization


@dataclass(frozen=True)
class _AgeFit:
    diagnostics: Diagnostics
    weights: FloatArray
    scores: Scores | None


def fit_ages(
    recipe: Recipe,
    layout: Layout,
    cohort: Cohort,
    columns: Sequence[int],
    ages: FloatArray,
    *,
    on_error: str = "raise",
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Fit:
    """Fit the model on `columns` of the cohort's features."""
    _check_size(recipe, len(cohort), len(ages), len(columns) + 1)
    warn_about_cohort(cohort, ages)
    values, labels = cohort.features.values, cohort.features.labels
    with one_blas_thread():
        design = Design.of(
            [values[:, at] for at in columns], cohort.weight, [labels[at] for at in columns]
        )
        problem = Problem.prepare(recipe, layout, cohort, design, ages, n_jobs)
        outputs = job_map(
            _fit_group,
            (problem, _through_censoring(problem)),
            layout.groups(len(ages)),
            n_jobs=workers_for_ages(n_jobs, len(cohort)),
            prefer="threads",
            progress="Ages" if verbose else None,
        )
        groups = [group for group, _ in outputs]
        by_age = {index: fit for _, fits in outputs for index, fit in fits.items()}
        failures = {index: why for group in groups for index, why in group.failures.items()}
        raise_failures(ages, failures, on_error)
        coefficients = _point_estimates(problem, groups)
        solved, n_lost = list(by_age), np.zeros(len(ages), dtype=int)
        if recipe.variance == "bootstrap":
            replicates, causes = Replicator.of(problem, solved).run(n_jobs, verbose)
            lost = np.isnan(replicates) & coefficients.usable[solved]
            n_lost[solved] = lost.any(axis=2).sum(axis=0)
            for index in np.flatnonzero(2 * n_lost > recipe.n_bootstrap).tolist():
                failures[index] = bootstrap_failure(n_lost[index], recipe.n_bootstrap, causes)
            raise_failures(ages, failures, on_error)
            coefficients = _without_separated_terms(coefficients)
            covariance = replicate_covariance(replicates.reshape(len(replicates), -1))
        else:
            scores = [fit.scores for fit in by_age.values() if fit.scores is not None]
            covariance = sandwich(problem, groups, scores, n_jobs)

    cells = np.flatnonzero(np.repeat(coefficients.fitted, len(design.terms)))
    coefficients.covariance.reshape(coefficients.values.size, -1)[np.ix_(cells, cells)] = covariance
    coefficients.values[list(failures)] = np.nan
    coefficients.runaway[list(failures)] = 0.0
    fits = [by_age.get(index) or _unfitted(problem, index) for index in range(len(ages))]
    diagnostics = tuple(
        replace(fit.diagnostics, failed_replicates=int(count))
        for fit, count in zip(fits, n_lost, strict=True)
    )
    results = Results(ages, design.terms, tuple(columns), coefficients, diagnostics)
    warn_about_fit(results, failures, recipe.n_bootstrap)
    model = problem.weighting.model
    attributes = {"_censoring": model, "censoring_model_": getattr(model, "_exposed", None)}
    return Fit(results, [fit.weights for fit in fits], attributes | problem.equations.attributes)


def _check_size(recipe: Recipe, n_subjects: int, n_ages: int, n_terms: int) -> None:
    per_cell = 5 + (n_terms if recipe.variance == "corrected" or recipe.penalty else 0)
    size = n_ages * n_terms
    replicates = 3 * recipe.n_bootstrap * size if recipe.variance == "bootstrap" else 0
    check_memory(
        n_subjects * n_ages * per_cell + 4 * size**2 + replicates,
        f"Fitting {n_ages:,} ages and {n_terms:,} terms on {n_subjects:,} subjects",
        "Fit fewer ages at a time (an age gives the same result in any grid), or fewer terms.",
    )


def _through_censoring(problem: Problem) -> Linearization | None:
    weighting = problem.weighting
    if problem.recipe.variance != "corrected" or weighting.model is None:
        return None
    return weighting.model._linearize(Durations.of_censoring(weighting.cohort))


def _fit_group(
    shared: tuple[Problem, Linearization | None], indexes: list[int]
) -> tuple[GroupFit, dict[int, _AgeFit]]:
    problem, through_censoring = shared
    cohort = problem.weighting.cohort
    group, formed = problem.fit_group(indexes)
    solution, fits = group.solution, {}
    if solution is None:
        return group, {}
    for index, coef in zip(group.solved, solution.coef, strict=True):
        weights, scores = formed[index][0], None
        if problem.recipe.variance != "bootstrap":
            scores = Scores.of(problem, index, formed.pop(index), coef, through_censoring)
        diagnostics = replace(
            diagnose(cohort, weights), converged=solution.converged, n_iter=solution.n_iter
        )
        fits[index] = _AgeFit(diagnostics, cohort.for_all_rows(weights.values), scores)
    return group, fits


def _unfitted(problem: Problem, index: int) -> _AgeFit:
    weighting, cohort = problem.weighting, problem.weighting.cohort
    status = cohort.outcome.status(weighting.ages[index], weighting.risk_set)
    return _AgeFit(
        Diagnostics(*head_counts(cohort, status)), np.full(len(cohort.kept), np.nan), None
    )


def _point_estimates(problem: Problem, groups: Sequence[GroupFit]) -> Coefficients:
    """With a covariance of zeros, to be filled."""
    design = problem.design
    shape = len(problem.weighting.ages), len(design.terms)
    values, directions = np.full(shape, np.nan), []
    for group in groups:
        if group.solution is not None:
            values[group.solved] = group.solution.coef @ design.to_raw.T
            directions.append(np.zeros((*shape, group.solution.runaway.shape[2])))
            if directions[-1].size:
                directions[-1][group.solved] = raw_runaway(design, group.solution.runaway)
    return Coefficients(values, np.zeros(shape + shape), np.concatenate(directions, axis=2))


def _without_separated_terms(coefficients: Coefficients) -> Coefficients:
    """Replicates say nothing about a separated term, so no combination with it has an error."""
    ages, terms = np.nonzero(coefficients.separated)
    runaway = np.zeros((*coefficients.values.shape, len(ages)))
    runaway[ages, terms, np.arange(len(ages))] = 1.0
    return replace(coefficients, runaway=runaway)
