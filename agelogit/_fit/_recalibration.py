"""Refit a model's intercepts, and perhaps a slope on its log-odds, in another cohort.

At each age the new coefficients are  gamma = a e + b beta,  where beta are the model's and e picks
the intercept. That is the ordinary fit within the directions M, which are e, or e and beta. The
covariance of gamma is that of this fit plus  J V J',  where V is beta's and J = d gamma / d beta.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from agelogit._approaches import AgeEquation
from agelogit._data import Cohort
from agelogit._findings import Finding, announce, collected, failure, finding_of
from agelogit._fit._estimates import Estimates, FitOutput, Recalibration
from agelogit._fit._layouts import AgeLayout
from agelogit._fit._other_cohort import findings_of_other_cohort
from agelogit._fit._steps import (
    FitInput,
    FitSettings,
    PreparedFit,
    SolvedAges,
    Variance,
    fit_ages,
)
from agelogit._regression import Coefficients, Solution, SolvedEquation, Summand, solve
from agelogit._utils import FloatArray, denoised
from agelogit.exceptions import FitError

_FEW_CASES = 10  # the rule of thumb of the fit itself, for one or two parameters
_FAR = 5.0  # a rule of thumb: a ratio of odds that populations seldom show, and a wrong unit does


@dataclass(frozen=True)
class _Recalibrated(Solution):
    sensitivity: FloatArray | None = None  # J, on the caller's scale


@dataclass(frozen=True)
class _GivenSlopes(AgeLayout):
    """Each age keeps the model's slopes, or a multiple of them."""

    model: Estimates
    has_slope: bool
    has_free_slopes = False

    def solve(
        self,
        summands: Mapping[float, Summand],
        cohort: Cohort,
        near: Solution | None,
        **solver: Any,
    ) -> Solution:
        ((age, summand),) = summands.items()
        (design, response, weight), fit = summand, self.model.coefficients
        at = int(np.abs(self.model.ages - age).argmin())
        if not fit.fitted[at]:
            raise failure("not_fitted_before_recalibration")
        # On the design's scale a column that is 0 in every row stays exactly 0.
        to_design = np.linalg.inv(design.to_raw)
        if fit.separated[at].any():
            centred = replace(fit, runaway=to_design @ fit.runaway)
            if count := centred.moved(at, design.matrix.T[weight > 0]).sum():
                raise failure("separated_before_recalibration", count=count)
        beta = to_design @ fit.values[at]
        beta[0] = 0.0  # a takes its place
        if self.has_slope:
            solution = _with_slope(summand, beta, **solver)
        else:
            solution = _with_offset(summand, beta)

        # J by implicit differentiation of  M' sum w x (r - p) = 0,  in which M holds beta too.
        (gamma,), risk = solution.coef, design.risk(solution.coef[0])
        sensitivity = np.eye(len(beta)) - solution.bread @ design.gram(weight * risk * (1 - risk))
        if self.has_slope:
            picks_slope = beta / (beta @ beta)
            score = design.matrix @ (weight * (response - risk))
            sensitivity *= gamma @ picks_slope
            sensitivity += np.outer(solution.bread @ picks_slope, score)
        return _Recalibrated(**vars(solution), sensitivity=design.to_raw @ sensitivity @ to_design)


def _with_slope(summand: Summand, beta: FloatArray, **solver: Any) -> Solution:
    directions = np.column_stack([np.arange(len(beta)) == 0, beta])
    try:
        solution = solve([summand], directions[None], **solver)
    except FitError as error:
        cause = finding_of(error)
        if cause is None or cause.code not in ("collinear_terms", "collinear_at_age"):
            raise
        raise failure("no_recalibration_slope") from None
    if solution.runaway.size:
        raise failure("no_recalibration_slope")
    return solution


def _with_offset(summand: Summand, beta: FloatArray) -> Solution:
    """The intercept at which the mean risk is the mean response."""
    design, response, weight = summand
    shares, offset = weight / weight.sum(), beta @ design.matrix
    if not 0 < (mean := shares @ response) < 1:
        raise failure("no_solution")
    low, high = logit(mean) - offset.max() - 1, logit(mean) - offset.min() + 1
    intercept, search = brentq(
        lambda a: shares @ expit(a + offset) - mean, low, high, maxiter=500, full_output=True
    )
    risk, bread = expit(intercept + offset), np.zeros((len(beta), len(beta)))
    bread[0, 0] = 1 / (weight @ (risk * (1 - risk)))
    coef, runaway = np.append(intercept, beta[1:])[None], np.empty((1, len(beta), 0))
    return Solution(coef, bread, runaway, mean, search.iterations, converged=True)


@dataclass(frozen=True)
class _BothCohorts:
    """A `Variance`: another's, plus what the model's own covariance passes on."""

    second: Variance
    first: Coefficients

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        return self.second.n_floats(n_subjects, n_ages, n_terms, penalty)

    def keeper(self, prepared: PreparedFit) -> Callable[[AgeEquation, SolvedEquation], Any]:
        return self.second.keeper(prepared)

    def estimate(self, prepared: PreparedFit, groups: Sequence[SolvedAges]) -> Coefficients:
        own, (n_ages, n_terms) = self.second.estimate(prepared, groups), self.first.values.shape
        J = np.zeros((n_ages, n_terms, n_terms))
        for group in groups:
            if isinstance(group.solution, _Recalibrated):
                J[group.solved] = group.solution.sensitivity
        passed_on = np.einsum("ais,asbt,bjt->aibj", J, self.first.covariance, J, optimize=True)
        return replace(own, covariance=own.covariance + passed_on, dof=min(own.dof, self.first.dof))

    def findings(self, estimates: Estimates, cohort: Cohort) -> Iterable[Finding]:
        return self.second.findings(estimates, cohort)


def recalibrate_ages(
    settings: FitSettings, cohort: Cohort, model: Estimates, *, has_slope: bool
) -> FitOutput:
    """The model with new coefficients, and this cohort's diagnostics. Findings are announced."""
    if model.checksum == cohort.outcome.checksum():
        announce([Finding.of("recalibrated_on_training_rows")])
    announce(findings_of_other_cohort(model, cohort))
    settings = replace(
        settings,
        layout=_GivenSlopes(model, has_slope),
        variance=_BothCohorts(settings.variance, model.coefficients),
    )
    with collected() as found:
        fit = fit_ages(settings, FitInput(cohort, model.columns, model.origin), model.ages)
    announce(one for one in found if one.code != "few_cases")  # it counts all the model's terms

    new, old = fit.estimates.coefficients, model.coefficients
    slope = np.where(new.fitted, 1.0, np.nan)
    if has_slope:
        products = np.sum(new.values[:, 1:] * old.values[:, 1:], axis=1)
        slope = products / np.sum(old.values[:, 1:] ** 2, axis=1)
    intercept = new.values[:, 0] - slope * old.values[:, 0]
    values = np.column_stack([new.values[:, 0], slope[:, None] * old.values[:, 1:]])
    skewness = None
    if model.skewness is not None:  # it is in the unit of one over the coefficient
        skewness = np.nan_to_num(model.skewness / slope[:, None], posinf=0.0, neginf=0.0)
    estimates = replace(
        model,
        coefficients=replace(new, values=values, runaway=old.runaway * new.fitted[:, None, None]),
        diagnostics=fit.estimates.diagnostics,
        skewness=skewness,
        pooling=None,
        validations=(),
        sampling=fit.estimates.sampling,
        has_competing=fit.estimates.has_competing,
        recalibration=Recalibration(has_slope, intercept, slope, cohort.outcome.totals()),
    )
    announce(_findings_of_result(model, estimates, cohort))
    return replace(fit, estimates=estimates)


def _findings_of_result(model: Estimates, new: Estimates, cohort: Cohort) -> Iterator[Finding]:
    record, ages, fitted = new.recalibration, new.ages, new.coefficients.fitted
    assert record is not None
    cases = np.array([row.cases for row in new.diagnostics])
    yield Finding.of(
        "recalibrated",
        count=cohort.n_subjects(),
        cases=cases[fitted].max(),
        earlier_cases=max(row.cases for row in model.diagnostics),
        with_slope=record.has_slope or None,
    )
    if (few := fitted & (cases < _FEW_CASES)).any():
        yield Finding.of("few_cases_to_recalibrate", ages[few], needed=_FEW_CASES)
    if (reversed_ := record.slope <= 0).any():
        yield Finding.of("recalibration_slope_not_positive", ages[reversed_])
    # The last age has the most cases, so chance is the least likely cause there.
    last = np.array([np.argmax(np.where(fitted, ages, -np.inf))])
    rows = new.rows(cohort.features.values, denoised(ages[last]))
    risks = (expit(one.coefficients.take(last).log_odds(rows)[:, 0]) for one in (model, new))
    before, after = (np.average(np.nan_to_num(one), weights=cohort.weight) for one in risks)
    if abs(logit(after) - logit(before)) > np.log(_FAR):
        yield Finding.of("recalibration_far", ages[last], before=before, after=after)
