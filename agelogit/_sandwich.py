"""The sandwich covariance of all ages together, with or without the influence through G."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agelogit._equations import Equation
from agelogit._estimation import GroupFit, Problem
from agelogit._typing import FloatArray, IntArray
from agelogit._variance import meat
from agelogit._weights import Weights
from agelogit.censoring._base import Linearization


@dataclass(frozen=True)
class Scores:
    """Each subject's u at one age: x times the residual, plus a further part where there is one."""

    residual: FloatArray
    further: FloatArray | None  # (terms, subjects)

    @classmethod
    def of(
        cls,
        problem: Problem,
        index: int,
        formed: tuple[Weights, Equation],
        coef: FloatArray,
        through_censoring: Linearization | None,
    ) -> "Scores":
        weights, equation = formed
        risk, further = problem.risk(coef), None
        if through_censoring is not None and weights.is_modelled:
            weighted = problem.design.matrix * problem.weighting.cohort.weight
            further = through_censoring(problem.equations.loads(index, weights, risk), weighted)
        if problem.recipe.penalty:
            pull = np.outer(np.append(0.0, -problem.recipe.penalty * coef[1:]), equation.weight)
            further = pull if further is None else further + pull
        return cls(equation.weight * (equation.response - risk), further)


def sandwich(
    problem: Problem, fits: Sequence[GroupFit], scores: Sequence[Scores], n_jobs: int | None
) -> FloatArray:
    """On the caller's scale, for the terms of all solved ages in a row."""
    design, cohort = problem.design, problem.weighting.cohort
    extra = problem.equations.extra_influence([index for fit in fits for index in fit.solved])
    size = len(scores) * len(design.terms)

    def influence(rows: slice | IntArray) -> FloatArray:
        terms = np.array([part.residual[rows] for part in scores])[:, None] * design.matrix[:, rows]
        for part, out in zip(scores, terms, strict=True):
            if part.further is not None:
                out += part.further[:, rows]
        if extra is not None:
            terms += extra(rows)
        return terms.reshape(size, -1)

    covariance = meat(
        influence,
        size,
        cohort.sample_weight,
        cluster=cohort.cluster,
        is_frequency=cohort.is_frequency,
        n_jobs=n_jobs,
    )
    start = 0
    for solution in (fit.solution for fit in fits if fit.solution is not None):
        width = len(solution.bread)
        bread = (design.to_raw @ solution.bread.reshape(*solution.coef.shape, width)).reshape(
            -1, width
        )
        group = slice(start, start + width)
        covariance[group] = bread @ covariance[group]
        covariance[:, group] = covariance[:, group] @ bread.T
        start += width
    return (covariance + covariance.T) / 2
