"""Point estimates at many ages: nuisance models once, then each group of ages."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from agelogit._approach import Approach, Equations
from agelogit._cohort import Cohort
from agelogit._design import Design
from agelogit._equations import Equation
from agelogit._solver import Solution, solve
from agelogit._typing import FloatArray
from agelogit._weights import Weighting, Weights, fittable_ages
from agelogit.exceptions import FitError


class Layout(Protocol):
    """How the ages share their coefficients."""

    def groups(self, n_ages: int) -> list[list[int]]:
        """The ages that are solved together."""

    def maps(self, ages: FloatArray, design: Design) -> FloatArray:
        """From a group's parameters to the coefficients at each age: (ages, terms, parameters)."""


class SeparateAges:
    """Every age has coefficients of its own."""

    def groups(self, n_ages: int) -> list[list[int]]:
        return [[index] for index in range(n_ages)]

    def maps(self, ages: FloatArray, design: Design) -> FloatArray:
        return np.eye(len(design.terms))[None]


@dataclass(frozen=True)
class Recipe:
    """An estimator's checked settings: all that is needed to repeat its fit on other rows."""

    equations: Approach
    censoring_model: Any
    risk_set: bool
    max_weight: float | None
    penalty: float
    max_iter: int
    tol: float
    variance: str
    n_bootstrap: int
    random_state: Any


@dataclass
class GroupFit:
    """The fit of a group of ages, each known by its position among all ages."""

    solution: Solution | None = None
    solved: list[int] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    """A cohort with its nuisance models fitted."""

    recipe: Recipe
    layout: Layout
    design: Design
    weighting: Weighting
    equations: Equations

    @classmethod
    def prepare(
        cls,
        recipe: Recipe,
        layout: Layout,
        cohort: Cohort,
        design: Design,
        ages: FloatArray,
        n_jobs: int | None = None,
        settled: Mapping[str, Any] | None = None,
    ) -> "Problem":
        weighting = Weighting.fit(
            recipe.censoring_model,
            cohort,
            ages,
            risk_set=recipe.risk_set,
            max_weight=recipe.max_weight,
            n_jobs=n_jobs,
            settled=settled,
        )
        return cls(recipe, layout, design, weighting, recipe.equations(weighting, design, n_jobs))

    def equation(self, index: int) -> tuple[Weights, Equation]:
        weights = self.weighting.at(index)
        status = weights.status
        for group, name in ((status.is_case, "case"), (status.is_control, "control")):
            if not group.any():
                hint = fittable_ages(self.weighting.cohort.outcome)
                raise FitError(f"There is no {name} by age {status.age:g}. {hint}")
        return weights, self.equations.at(index, weights)

    def fit_group(self, indexes: list[int]) -> tuple[GroupFit, dict[int, tuple[Weights, Equation]]]:
        """Solve the ages of a group that can be solved, and say why the others cannot."""
        fit, formed = GroupFit(), {}
        for index in indexes:
            try:
                formed[index] = self.equation(index)
            except FitError as error:
                fit.failures[index] = str(error)
        if formed:
            try:
                fit.solution = self.solve(list(formed), [pair[1] for pair in formed.values()])
                fit.solved = list(formed)
            except FitError as error:
                fit.failures.update(dict.fromkeys(formed, str(error)))
        return fit, formed

    def solve(self, indexes: list[int], equations: list[Equation]) -> Solution:
        recipe, weight = self.recipe, self.weighting.cohort.weight
        return solve(
            self.design,
            [(equation.response, equation.weight * weight) for equation in equations],
            self.layout.maps(self.weighting.ages[indexes], self.design),
            penalty=recipe.penalty,
            max_iter=recipe.max_iter,
            tol=recipe.tol,
        )

    def risk(self, coef: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):  # several times quicker than scipy's expit
            return 1 / (1 + np.exp(-coef @ self.design.matrix))
