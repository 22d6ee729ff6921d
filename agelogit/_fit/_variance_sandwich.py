"""The sandwich covariance of all ages together (formula 11 of the manual)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agelogit._approaches import AgeEquation, CensoringInfluence, stored_as
from agelogit._fit._estimates import Estimates
from agelogit._fit._point_estimates import PreparedFit, SolvedAges
from agelogit._fit._variance import VarianceResult
from agelogit._regression import AtRoot, Design, Solution, meat
from agelogit._utils import FloatArray, IntArray


@dataclass(frozen=True)
class _SubjectTerms:
    """Each subject's u at one age: x times the residual, plus a further part where there is one."""

    residual: FloatArray  # w (r - p)
    further: FloatArray | None  # (terms, subjects): through G, and the pull of a penalty


@dataclass(frozen=True)
class SandwichVariance:
    """A `Variance`. It takes G as known, unless it is `corrected`."""

    corrected: bool

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        return n_subjects * n_ages * n_terms if self.corrected or penalty else 0

    def keeper(self, prepared: PreparedFit) -> Callable[[AgeEquation, AtRoot], _SubjectTerms]:
        through_censoring = prepared.approach.through_censoring() if self.corrected else None
        kind = stored_as(len(prepared.ages), len(prepared.cohort))
        return partial(_subject_terms, through_censoring, prepared.settings.penalty, kind)

    def estimate(
        self,
        prepared: PreparedFit,
        groups: Sequence[SolvedAges],
        kept: Sequence[_SubjectTerms],
        n_jobs: int | None,
        verbose: bool,
    ) -> VarianceResult:
        solved = [index for group in groups for index in group.solved]
        solutions = [group.solution for group in groups if group.solution is not None]
        middle = _middle(prepared, solved, kept, n_jobs)
        covariance = _between_breads(middle, solutions, prepared.design)
        return VarianceResult(prepared.coefficients(groups).with_covariance(covariance))

    def warn_about(self, estimates: Estimates) -> None:
        """The sandwich has no failure of its own."""


def _subject_terms(
    through_censoring: CensoringInfluence[Any] | None,
    penalty: float,
    kind: type,
    equation: AgeEquation,
    root: AtRoot,
) -> _SubjectTerms:
    risk, coef = root.risk, root.coef
    further = None if through_censoring is None else through_censoring(equation, risk)
    if penalty:
        pull = np.outer(np.append(0.0, -penalty * coef[1:]), equation.weight)
        further = pull if further is None else further + pull
    return _SubjectTerms((equation.weight * root.residual).astype(kind, copy=False), further)


def _middle(
    prepared: PreparedFit, solved: list[int], kept: Sequence[_SubjectTerms], n_jobs: int | None
) -> FloatArray:
    design, cohort = prepared.design, prepared.cohort
    extra = prepared.approach.through_working_model(solved)
    size = len(kept) * len(design.terms)

    def influence(rows: slice | IntArray) -> FloatArray:
        terms = np.empty((len(kept), len(design.terms), len(cohort.weight[rows])))
        for part, out, age in zip(kept, terms, prepared.ages[solved], strict=True):
            np.multiply(design.block(age, rows), part.residual[rows], out=out)
            if part.further is not None:
                out += part.further[:, rows]
        if extra is not None:
            terms += extra(rows)
        return terms.reshape(size, -1)

    return meat(
        influence,
        size,
        cohort.sample_weight,
        cluster=cohort.cluster,
        is_frequency=cohort.is_frequency,
        n_jobs=n_jobs,
    )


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
