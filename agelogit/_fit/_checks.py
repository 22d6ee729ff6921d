"""The checks of a fit that every approach shares: failed ages, the solution and its precision."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from agelogit._approaches import findings_from_diagnostics
from agelogit._data import Cohort
from agelogit._findings import Finding, failure
from agelogit._fit._estimates import Estimates
from agelogit._utils import FloatArray, Message, denoised, message
from agelogit.exceptions import FitError

_CAUSES_LISTED = 3
_JUST_BEFORE = 0.25  # of the mean time at risk; a rule of thumb
_FEW_CASES, _CASES_PER_TERM = 10, 5  # rules of thumb for events per variable
# Rules of thumb. The effective number of clusters counts once it is below this share of them.
_FEW_CLUSTERS, _UNEQUAL_CLUSTERS = 30, 0.8
# Below both, 95% sandwich intervals covered under 94% in simulated logistic regressions with
# gamma, Pareto and two-valued weights. The second is the effective number over the actual one.
_FEW_EFFECTIVE_CASES, _UNEQUAL_CASES = 60, 0.5


def check_failures(
    ages: FloatArray, failures: Mapping[int, Finding], on_error: str
) -> list[Finding]:
    """Raise if the fit cannot go on without these ages. Otherwise return what to say of them."""
    causes: list[Finding] = []
    for _, cause in sorted(failures.items()):
        if (cause.code, cause.values) not in [(one.code, one.values) for one in causes]:
            alike = [at for at, one in failures.items() if replace(one, ages=cause.ages) == cause]
            causes.append(Finding.of(cause.code, ages[alike], **cause.values))
    if not causes:
        return []
    if len(ages) == 1:
        raise failure(causes[0].code, ages, **causes[0].values)
    listing = _listing(causes)
    if len(failures) == len(ages):
        raise FitError(message("No age could be fitted.\n{causes}", causes=listing))
    if on_error == "raise":
        text = 'Some ages could not be fitted; on_error="warn" gives NaN for them.\n{causes}'
        raise FitError(message(text, causes=listing))
    failed = Finding.of(
        "ages_not_fitted", ages[list(failures)], count=len(failures), causes=listing
    )
    return [failed, *causes]


def _listing(causes: list[Finding]) -> Message:
    """A line for each of the first few causes."""
    lines: list[tuple[tuple[float, ...], str]] = [(one.ages, one.message) for one in causes]
    if len(lines) > _CAUSES_LISTED + 1:
        rest = tuple(age for one in causes[_CAUSES_LISTED:] for age in one.ages)
        lines[_CAUSES_LISTED:] = [(rest, "fit one alone to see its cause.")]
    template = (f"- Age {{lines[{at}][0]:ages}}: {{lines[{at}][1]}}" for at in range(len(lines)))
    return message("\n".join(template), lines=lines)


def solution_findings(estimates: Estimates, *, shares_cases: bool) -> Iterator[Finding]:
    """Separation, no convergence and few cases. A spline's ages share their cases."""
    ages, fit = estimates.ages, estimates.coefficients
    if fit.separated.any():
        by_term = zip(estimates.terms, fit.separated.T, strict=True)
        places = {term: ages[flags] for term, flags in by_term if flags.any()}
        yield Finding.of("separation", ages[fit.separated.any(axis=1)], places=places)
    stalled = fit.fitted & [not row.converged for row in estimates.diagnostics]
    if stalled.any():
        yield Finding.of("no_convergence", ages[stalled])
    n_terms = len(estimates.terms) - 1
    needed = max(_FEW_CASES, _CASES_PER_TERM * n_terms)
    cases = np.array([row.cases for row in estimates.diagnostics])
    few = fit.fitted & ((cases[fit.fitted].max() if shares_cases else cases) < needed)
    if few.any():
        yield Finding.of("few_cases", ages[few], needed=needed, n_terms=n_terms)


def time_term_findings(estimates: Estimates, cohort: Cohort) -> Iterator[Finding]:
    """A time term that is not positive matters only where some enter just before the age."""
    if estimates.origin.has_time_term:
        slopes, entry = estimates.coefficients.values[:, -1], cohort.outcome.entry
        times = ((age, age - entry[entry < age]) for age in estimates.ages[slopes <= 0])
        if ages := [age for age, time in times if time.min() < _JUST_BEFORE * time.mean()]:
            yield Finding.of("time_term_not_positive", ages)


def replicate_findings(estimates: Estimates, n_replicates: int | None = None) -> Iterator[Finding]:
    lost = estimates.coefficients.fitted * [row.failed_replicates for row in estimates.diagnostics]
    if lost.any():
        ages, worst = estimates.ages[lost > 0], estimates.ages[lost.argmax()]
        values = {"most": lost.max(), "worst": worst, "others": list(ages[ages != worst]) or None}
        yield Finding.of("failed_replicates", ages, n_replicates=n_replicates, **values)


def cluster_findings(cohort: Cohort) -> Iterator[Finding]:
    """Where clusters are too few, or too unequal in size, for any variance but the jackknife."""
    if cohort.cluster is not None:
        sizes = np.bincount(cohort.cluster, cohort.weight).astype(float)
        count, effective = len(sizes), _effective_number(sizes)
        is_unequal = effective < _UNEQUAL_CLUSTERS * count
        if (effective if is_unequal else count) < _FEW_CLUSTERS:
            values = {"count": count, "effective": effective if is_unequal else None}
            yield Finding.of("few_effective_clusters", (), enough=_FEW_CLUSTERS, **values)


def effective_size_findings(estimates: Estimates, cohort: Cohort) -> Iterator[Finding]:
    """Where few clusters or few heavily weighted cases make the standard errors too small."""
    yield from cluster_findings(cohort)
    yield from weighted_case_findings("few_effective_cases", estimates, cohort)


def weighted_case_findings(code: str, estimates: Estimates, cohort: Cohort) -> Iterator[Finding]:
    """The ages at which a few cases carry most of the sample weight."""
    if cohort.is_frequency or not estimates.sampling.is_weighted:
        return
    few, ages = {}, estimates.ages[estimates.coefficients.fitted]
    for label, age in zip(ages, cohort.outcome.own_ages(denoised(ages)), strict=True):
        weights = cohort.weight[estimates.origin.cases(cohort.outcome, age)]
        effective = _effective_number(weights)
        if effective < min(_FEW_EFFECTIVE_CASES, _UNEQUAL_CASES * len(weights)):
            few[label] = {"age": label, "count": len(weights), "effective": effective}
    if few:
        yield Finding.of(code, few, **few[max(few)])


def _effective_number(sizes: FloatArray) -> int:
    """Kish's: how many of equal size would give a mean the same variance."""
    shares = sizes / sizes.sum()
    return round(1 / (shares @ shares))


def findings_of_older_model(
    estimates: Estimates, *, is_robust: bool, shares_cases: bool
) -> Iterator[Finding]:
    """What the diagnostics show, for a pickle or a file from before findings were kept."""
    ages, rows, fitted = estimates.ages, estimates.diagnostics, estimates.coefficients.fitted
    of_approach = findings_from_diagnostics(ages, rows, fitted, is_robust=is_robust)
    if not fitted.all():
        yield Finding.of("ages_not_fitted", ages[~fitted], count=np.sum(~fitted))
    unexplained = ~fitted & ~np.isin(ages, [age for one in of_approach for age in one.ages])
    lost = unexplained * [row.failed_replicates for row in rows]
    if lost.any():
        yield Finding.of("bootstrap_failed", ages[lost > 0], count=lost.max())
    if (unknown := unexplained & (lost == 0)).any():
        yield Finding.of("fit_failed", ages[unknown])
    yield from solution_findings(estimates, shares_cases=shares_cases)
    yield from of_approach
    yield from replicate_findings(estimates)
    if estimates.pooling is not None:
        yield from estimates.pooling.findings(ages, estimates.terms)
