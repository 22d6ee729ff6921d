"""The joint covariance of the coefficients at all ages: sandwich, jackknife and bootstrap.

The symbols are those of formula 11 in docs/computation.md: u is a subject's term of the estimating
equation, with its parts through the nuisance models, and H^-1 is the sandwich's bread.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from agelogit._approaches import AgeEquation, CensoringInfluence, stored_as
from agelogit._data import Cohort
from agelogit._findings import Finding, collected, warn
from agelogit._fit._checks import (
    effective_size_findings,
    replicate_findings,
    weighted_case_findings,
)
from agelogit._fit._estimates import Estimates
from agelogit._fit._steps import FitSettings, PreparedFit, SolvedAges
from agelogit._regression import (
    Coefficients,
    Design,
    Jackknife,
    Solution,
    SolvedEquation,
    leading_terms,
    meat,
    raw_runaway,
)
from agelogit._utils import FloatArray, IntArray, job_map
from agelogit.exceptions import FitError


@dataclass(frozen=True)
class _SubjectTerms:
    """Each subject's u at one age: x times the residual, plus a further part where there is one."""

    residual: FloatArray  # w (r - p)
    further: FloatArray | None  # (terms, subjects): through G, and the pull of a penalty
    deviation: FloatArray | None = None  # sqrt(w p (1 - p)), for the jackknife


@dataclass(frozen=True)
class SandwichVariance:
    """A `Variance`: formula 11. It takes G as known, unless it is `corrected`."""

    corrected: bool

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        return n_subjects * n_ages * n_terms if self.corrected or penalty else 0

    def keeper(
        self, prepared: PreparedFit
    ) -> Callable[[AgeEquation, SolvedEquation], _SubjectTerms]:
        through_censoring = prepared.approach.through_censoring() if self.corrected else None
        kind = stored_as(len(prepared.ages), len(prepared.cohort))
        return partial(_subject_terms, through_censoring, prepared.settings.penalty, kind)

    def estimate(self, prepared: PreparedFit, groups: Sequence[SolvedAges]) -> Coefficients:
        kept, solutions = _kept_and_solutions(groups)
        middle = meat(
            partial(_influence, prepared, kept, prepared.approach.through_working_model([*kept])),
            len(kept) * len(prepared.design.terms),
            prepared.cohort,
            prepared.settings.n_jobs,
        )
        covariance = _between_breads(middle, solutions, prepared.design)
        return prepared.coefficients(groups).with_covariance(covariance)

    def findings(self, estimates: Estimates, cohort: Cohort) -> Iterable[Finding]:
        return effective_size_findings(estimates, cohort)


@dataclass(frozen=True)
class JackknifeVariance:
    """A `Variance`: the sandwich's terms, each as if its cluster were left out, and t intervals."""

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        return n_subjects * n_ages * (1 + n_terms * bool(penalty))

    def keeper(self, prepared: PreparedFit) -> Callable[[AgeEquation, SolvedEquation], Any]:
        return partial(_with_leverage, SandwichVariance(corrected=False).keeper(prepared))

    def estimate(self, prepared: PreparedFit, groups: Sequence[SolvedAges]) -> Coefficients:
        design, cohort = prepared.design, prepared.cohort
        kept, solutions = _kept_and_solutions(groups)
        middle, alone = Jackknife(
            partial(_influence, prepared, kept, prepared.approach.through_working_model([*kept])),
            partial(_loadings, prepared, kept),
            [solution.bread for solution in solutions],
            len(design.terms),
            cohort.sample_weight,
            cohort.cluster,
            cohort.is_frequency,
        ).meat(prepared.settings.n_jobs)
        if cohort.cluster is not None and alone.any():
            terms = leading_terms(design, alone) or design.terms[:1]
            warn("term_in_one_cluster", prepared.ages[[*kept]][alone.any(axis=1)], terms=terms)
        n_units = cohort.n_subjects() if cohort.cluster is None else cohort.cluster.max() + 1
        covariance = _between_breads(middle, solutions, design)
        coefficients = prepared.coefficients(groups).with_covariance(covariance)
        return replace(coefficients, dof=float(n_units - 1))

    def findings(self, estimates: Estimates, cohort: Cohort) -> Iterable[Finding]:
        return weighted_case_findings("few_effective_cases_jackknife", estimates, cohort)


def _subject_terms(
    through_censoring: CensoringInfluence[Any] | None,
    penalty: float,
    kind: type,
    equation: AgeEquation,
    solved: SolvedEquation,
) -> _SubjectTerms:
    risk, coef = solved.risk, solved.coef
    further = None if through_censoring is None else through_censoring(equation, risk)
    if penalty:
        pull = np.outer(np.append(0.0, -penalty * coef[1:]), equation.weight)
        further = pull if further is None else further + pull
    return _SubjectTerms((equation.weight * solved.residual).astype(kind, copy=False), further)


def _with_leverage(
    keep: Callable[[AgeEquation, SolvedEquation], _SubjectTerms],
    equation: AgeEquation,
    solved: SolvedEquation,
) -> _SubjectTerms:
    terms, variance = keep(equation, solved), equation.weight * solved.risk * (1 - solved.risk)
    return replace(terms, deviation=np.sqrt(variance).astype(terms.residual.dtype, copy=False))


def _kept_and_solutions(
    groups: Sequence[SolvedAges],
) -> tuple[dict[int, _SubjectTerms], list[Solution]]:
    kept = {index: group.for_variance[index] for group in groups for index in group.solved}
    return kept, [group.solution for group in groups if group.solution is not None]


def _influence(
    prepared: PreparedFit,
    kept: Mapping[int, _SubjectTerms],
    through_working_model: Callable[[slice | IntArray], FloatArray] | None,
    rows: slice | IntArray,
) -> FloatArray:
    """Some subjects' u, stacked over the ages: (ages * terms, rows)."""
    terms = _times_design(prepared, {at: part.residual for at, part in kept.items()}, rows)
    for part, out in zip(kept.values(), terms, strict=True):
        if part.further is not None:
            out += part.further[:, rows]
    if through_working_model is not None:
        terms += through_working_model(rows)
    return terms.reshape(-1, terms.shape[2])


def _loadings(
    prepared: PreparedFit, kept: Mapping[int, _SubjectTerms], rows: slice | IntArray
) -> FloatArray:
    return _times_design(prepared, {at: part.deviation for at, part in kept.items()}, rows)


def _times_design(
    prepared: PreparedFit, factors: Mapping[int, Any], rows: slice | IntArray
) -> FloatArray:
    """x times each age's factor for these rows: (ages, terms, rows)."""
    design = prepared.design
    products = np.empty((len(factors), len(design.terms), len(prepared.cohort.weight[rows])))
    for (index, factor), out in zip(factors.items(), products, strict=True):
        np.multiply(design.block(prepared.ages[index], rows), factor[rows], out=out)
    return products


def _between_breads(
    middle: FloatArray, solutions: Sequence[Solution], design: Design
) -> FloatArray:
    """H^-1 middle H^-1 on the caller's scale, in place. H has one block per group of ages."""
    start = 0
    for solution in solutions:
        width = len(solution.bread)
        by_age = solution.bread.reshape(*solution.coef.shape, width)
        bread, group = (design.to_raw @ by_age).reshape(-1, width), slice(start, start + width)
        middle[group] = bread @ middle[group]
        middle[:, group] = middle[:, group] @ bread.T
        start += width
    return (middle + middle.T) / 2


@dataclass(frozen=True)
class BootstrapVariance:
    """A `Variance`: resample subjects or clusters, refit the nuisance models, and solve again."""

    n_replicates: int
    random_state: Any

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        return 3 * self.n_replicates * n_ages * n_terms

    def keeper(self, prepared: PreparedFit) -> Callable[[AgeEquation, SolvedEquation], None]:
        return _keep_nothing

    def estimate(self, prepared: PreparedFit, groups: Sequence[SolvedAges]) -> Coefficients:
        group_of = {index: group for group in groups for index in group.solved}
        replicates, causes = self._run(prepared, groups)
        coefficients = prepared.coefficients(groups)
        lost = (np.isnan(replicates) & coefficients.usable[list(group_of)]).any(axis=2).sum(axis=0)
        for (index, group), count in zip(group_of.items(), lost.tolist(), strict=True):
            group.note(index, failed_replicates=count)
            if 2 * count > self.n_replicates:
                cause = Counter(causes).most_common(1)[0][0]
                group.failures[index] = Finding.of(
                    "bootstrap_failed", count=count, n_replicates=self.n_replicates, cause=cause
                )
        covariance = _replicate_covariance(replicates.reshape(len(replicates), -1))
        return _without_separated_terms(coefficients).with_covariance(covariance)

    def _run(
        self, prepared: PreparedFit, groups: Sequence[SolvedAges]
    ) -> tuple[FloatArray, list[str]]:
        """Coefficients by replicate, age and term, NaN where they failed, and the causes."""
        rng, settings = check_random_state(self.random_state), prepared.settings
        indexes = [index for group in groups for index in group.solved]
        layout = settings.layout.for_replicates([one.solution for one in groups if one.solution])
        approach = prepared.approach.for_replicates()
        repeated = replace(settings, approach=approach, layout=layout, n_jobs=None)
        results = job_map(
            _replicate,
            (repeated, prepared.cohort, prepared.design, prepared.ages[indexes]),
            np.random.SeedSequence(int(rng.randint(2**31 - 1))).spawn(self.n_replicates),
            n_jobs=settings.n_jobs,
            prefer="processes",
            progress="Bootstrap" if settings.verbose else None,
        )
        return np.array([values for values, _ in results]), [why for _, why in results if why]

    def findings(self, estimates: Estimates, cohort: Cohort) -> Iterable[Finding]:
        yield from replicate_findings(estimates, self.n_replicates)
        yield from effective_size_findings(estimates, cohort)


def _keep_nothing(equation: AgeEquation, solved: SolvedEquation) -> None:
    return None


@collected()  # what is found in a replicate says nothing about the model
def _replicate(
    shared: tuple[FitSettings, Cohort, Design, FloatArray], seed: np.random.SeedSequence
) -> tuple[FloatArray, str]:
    settings, cohort, design, ages = shared
    cohort, rows = resample(cohort, np.random.default_rng(seed))
    design = design.take(rows)
    values, cause = np.full((len(ages), len(design.terms)), np.nan), ""
    try:
        prepared = PreparedFit.of(settings, cohort, design, ages)
    except FitError as error:
        return values, error.args[0]
    for fit, _ in chain.from_iterable(map(prepared.solve_in_turn, prepared.runs)):
        if fit.solution is None or fit.failures or not fit.solution.converged:
            causes = (one.message for one in fit.failures.values())
            cause = next(causes, "The solver did not converge.")
            continue
        separated = raw_runaway(design, fit.solution.runaway).any(axis=2)
        values[fit.solved] = np.where(separated, np.nan, fit.solution.coef @ design.to_raw.T)
        if separated.any():
            cause = cause or "A coefficient was separated: a group had no case or no control."
    return values, cause


def resample(cohort: Cohort, rng: np.random.Generator) -> tuple[Cohort, IntArray]:
    """The rows drawn at least once, each with the number of times that it was."""
    weight = cohort.sample_weight
    if cohort.cluster is None and cohort.is_frequency:
        # Each row stands for several subjects, and it is subjects that are drawn.
        repeats = rng.multinomial(round(weight.sum()), weight / weight.sum())
        cohort = replace(cohort, sample_weight=np.ones(len(cohort)))
    else:
        unit = np.arange(len(cohort)) if cohort.cluster is None else cohort.cluster
        n_units = int(unit.max()) + 1
        repeats = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[unit]
    rows = np.flatnonzero(repeats)
    # `only` would refuse a replicate that drew a single cluster.
    drawn = replace(cohort, repeats=repeats, cluster=None).only(repeats > 0)
    if cohort.cluster is not None:  # the forest draws them whole too
        drawn = replace(drawn, cluster=np.unique(cohort.cluster[rows], return_inverse=True)[1])
    return drawn, rows


def _replicate_covariance(replicates: FloatArray) -> FloatArray:
    """The covariance of the columns, each from the replicates in which it is not NaN."""
    present = ~np.isnan(replicates)
    counts = np.maximum(present.sum(axis=0), 2)
    deviations = np.where(present, replicates - np.nansum(replicates, axis=0) / counts, 0.0)
    deviations /= np.sqrt(counts - 1)
    return deviations.T @ deviations


def _without_separated_terms(coefficients: Coefficients) -> Coefficients:
    """Replicates say nothing about a separated term, or about any combination with it."""
    ages, terms = np.nonzero(coefficients.separated)
    runaway = np.zeros((*coefficients.values.shape, len(ages)))
    runaway[ages, terms, np.arange(len(ages))] = 1.0
    return replace(coefficients, runaway=runaway)
