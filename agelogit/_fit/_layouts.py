"""How the ages share their coefficients: not at all, through a spline, or by shrinkage."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

from agelogit._data import Cohort
from agelogit._findings import Finding, failure
from agelogit._regression import (
    CohortSize,
    Solution,
    Summand,
    meat,
    natural_spline,
    raw_runaway,
    solve,
    solve_shrunken,
)
from agelogit._utils import FloatArray, IntArray
from agelogit.exceptions import FitError

# A spline's mean risk is off if the gap is significant over all ages and matters: rules of thumb.
_GAP_LEVEL, _GAP_THAT_MATTERS = 0.01, 0.05


class AgeLayout:
    """Every age has coefficients of its own, unless a subclass shares them."""

    has_free_slopes = True

    def groups(self, n_ages: int) -> list[list[int]]:
        """The ages that are solved together."""
        return [[index] for index in range(n_ages)]

    def check(self, summand: Summand) -> None:
        """Raise the `FitError` of an age that would spoil its whole group."""

    def solve(
        self,
        summands: Mapping[float, Summand],
        cohort: Cohort,
        near: Solution | None,
        **solver: Any,
    ) -> Solution:
        """The equations of one group, by age. `near` is the solution of the group before."""
        (summand,) = summands.values()
        return solve([summand], np.eye(len(summand.design.terms))[None], near=near, **solver)

    def findings(
        self, summands: Iterable[tuple[float, Summand]], cohort: Cohort, solution: Solution
    ) -> Iterable[Finding]:
        """Where sharing has spoiled the fit."""
        return ()

    def for_replicates(self, solutions: Sequence[Solution]) -> "AgeLayout":
        """The layout of a bootstrap replicate."""
        return self


class _AllAges(AgeLayout):
    def groups(self, n_ages: int) -> list[list[int]]:
        return [list(range(n_ages))]


@dataclass(frozen=True)
class SplineAges(_AllAges):
    """Each term is a natural cubic spline in age, or a constant."""

    df: int
    constant: Sequence[int]

    def solve(
        self,
        summands: Mapping[float, Summand],
        cohort: Cohort,
        near: Solution | None,
        **solver: Any,
    ) -> Solution:
        ages, design = np.array(list(summands)), next(iter(summands.values())).design
        if self.df > len(ages):
            raise failure("too_few_ages", df=self.df, count=len(ages))
        n_terms, curve = len(design.terms), natural_spline(ages, self.df, ages)
        parts = []
        for term in range(n_terms):
            basis = np.ones((len(ages), 1)) if term in self.constant else curve
            direction = np.eye(n_terms)[term]
            if term and 0 in self.constant:
                # It is the intercept of the caller's columns that must stay, not the centred one.
                direction[0] = -design.to_raw[0, term]
            parts.append(direction[:, None] * basis[:, None])
        return solve(list(summands.values()), np.concatenate(parts, axis=2), **solver)

    def findings(
        self, summands: Iterable[tuple[float, Summand]], cohort: Cohort, solution: Solution
    ) -> Iterator[Finding]:
        return _mean_risk_findings(dict(summands), cohort, solution, self.df)


@dataclass(frozen=True)
class ShrunkenAges(_AllAges):
    """Every age has its own intercept, and each slope changes as far as the data show."""

    constant: Sequence[int]

    def check(self, summand: Summand) -> None:
        _, response, weight = summand
        if not 0 < weight @ response < weight.sum():
            raise failure("no_solution")

    def solve(
        self,
        summands: Mapping[float, Summand],
        cohort: Cohort,
        near: Solution | None,
        **solver: Any,
    ) -> Solution:
        def age_meat(summand: Summand, coef: FloatArray) -> FloatArray:
            return meat(partial(_scores, summand, coef, cohort), len(coef), cohort)

        weight, outcome = cohort.weight, cohort.outcome
        n_cases = cohort.n_subjects(outcome.event & (outcome.time <= max(summands)))
        unit_weight = 1.0 if cohort.is_frequency else weight @ weight / weight.sum()
        size, settings = CohortSize(n_cases, unit_weight, age_meat), solver.copy()
        settings.pop("tol")  # it stops at a share of a standard error
        ranks = np.argsort(np.argsort(list(summands)))
        return solve_shrunken(list(summands.values()), ranks, self.constant, size, **settings)

    def findings(
        self, summands: Iterable[tuple[float, Summand]], cohort: Cohort, solution: Solution
    ) -> Iterator[Finding]:
        if 0 in self.constant:
            summands = list(summands)
            yield from _mean_risk_findings(dict(summands), cohort, solution, "auto")
        # Where even the last age is separated, only the prior keeps an estimate finite.
        age, last = max(summands, key=lambda pair: pair[0])
        with suppress(FitError):
            alone = AgeLayout().solve({age: last}, cohort, None, tol=1e-4)
            separated = map(np.any, raw_runaway(last.design, alone.runaway)[0, 1:])
            if terms := list(compress(last.design.terms[1:], separated)):
                yield Finding.of("separation_held_by_prior", terms=terms)

    def for_replicates(self, solutions: Sequence[Solution]) -> AgeLayout:
        return _Linearised(solutions[0])


@dataclass(frozen=True)
class _Linearised(_AllAges):
    """One step from the cohort's solution, with its shrinkage. That is finite under separation."""

    solution: Solution

    def solve(
        self,
        summands: Mapping[float, Summand],
        cohort: Cohort,
        near: Solution | None,
        **solver: Any,
    ) -> Solution:
        solution, scores = self.solution, []
        if len(summands) < len(solution.coef):
            return solution  # an age has failed, which discards the replicate
        for (design, response, weight), coef in zip(summands.values(), solution.coef, strict=True):
            pull = solver["penalty"] * weight.sum() * np.append(0.0, coef[1:])
            scores.append(design.matrix @ (weight * (response - design.risk(coef))) - pull)
        step = solution.bread @ np.ravel(scores)
        return replace(solution, coef=solution.coef + step.reshape(solution.coef.shape))


def _mean_risk_findings(
    by_age: Mapping[float, Summand], cohort: Cohort, solution: Solution, df: int | str
) -> Iterator[Finding]:
    """An age's own intercept would make its sum of w (r - p) zero. A spline's may not."""
    pairs = list(zip(by_age.values(), solution.coef, strict=True))
    sums, contrasts = [], np.zeros((len(pairs), *solution.coef.shape))
    bread = solution.bread.reshape(2 * solution.coef.shape)
    for age, ((design, response, weight), coef) in enumerate(pairs):
        risk = design.risk(coef)
        sums.append([weight @ response / weight.sum(), weight @ risk / weight.sum()])
        # What is left of each subject's residual, once the fit has followed it.
        slope = design.matrix @ (weight * risk * (1 - risk))
        contrasts[age] = -np.tensordot(slope, bread[age], 1)
        contrasts[age, age, 0] += 1
        contrasts[age] /= weight.sum()

    def influence(rows: slice | IntArray) -> FloatArray:
        scores = [_scores(summand, coef, cohort, rows) for summand, coef in pairs]
        return np.tensordot(contrasts, np.array(scores))

    observed, fitted = np.transpose(sums)
    se = np.sqrt(meat(influence, len(pairs), cohort).diagonal())
    limit = -ndtri(_GAP_LEVEL / 2 / len(pairs)) * se
    gap, size = np.abs(fitted - observed), np.minimum(fitted, 1 - fitted)
    if (is_off := gap > np.maximum(limit, _GAP_THAT_MATTERS * size)).any():
        ages, at = np.array(list(by_age)), np.argmax(is_off * gap / size)
        values = {"worst": ages[at], "fitted": fitted[at], "observed": observed[at]}
        yield Finding.of("spline_misses_mean_risk", ages[is_off], df=df, **values)


def _scores(
    summand: Summand, coef: FloatArray, cohort: Cohort, rows: slice | IntArray
) -> FloatArray:
    """Each row's  w x (r - p),  without its sample weight: (terms, rows)."""
    x, weight = summand.design.matrix[:, rows], summand.weight[rows] / cohort.weight[rows]
    return x * (weight * (summand.response[rows] - expit(coef @ x)))
