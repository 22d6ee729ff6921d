"""Point estimates at many ages: the nuisance models once, then each group of ages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agelogit._approaches import AgeEquation, Approach, FittedApproach
from agelogit._data import Cohort
from agelogit._fit._layouts import AgeLayout
from agelogit._regression import AtRoot, Coefficients, Design, Solution, Summand, raw_runaway, solve
from agelogit._utils import FloatArray
from agelogit.exceptions import FitError

_RUN = 6


@dataclass(frozen=True)
class PointSettings:
    """All that is needed to repeat the point estimates on other rows."""

    approach: Approach
    layout: AgeLayout
    penalty: float
    max_iter: int
    tol: float


@dataclass
class SolvedAges:
    """What became of a group of ages, each known by its position among all ages."""

    solution: Solution | None = None
    solved: list[int] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class PreparedFit:
    """A cohort with its nuisance models fitted, whose ages can now be solved."""

    settings: PointSettings
    cohort: Cohort
    design: Design
    ages: FloatArray
    approach: FittedApproach[Any]

    @classmethod
    def of(
        cls,
        settings: PointSettings,
        cohort: Cohort,
        design: Design,
        ages: FloatArray,
        n_jobs: int | None = None,
    ) -> "PreparedFit":
        return cls(
            settings, cohort, design, ages, settings.approach.fit(cohort, design, ages, n_jobs)
        )

    @property
    def runs(self) -> list[list[list[int]]]:
        """Groups that are solved in turn, each from the last. Workers do not change the runs."""
        groups = self.settings.layout.groups(len(self.ages))
        groups.sort(key=lambda group: self.ages[group[0]])
        return [groups[at : at + _RUN] for at in range(0, len(groups), _RUN)]

    def solve_in_turn(
        self, run: list[list[int]]
    ) -> Iterator[tuple[SolvedAges, dict[int, AgeEquation]]]:
        near = None
        for indexes in run:
            group, equations = self._solve(indexes, near)
            near = group.solution
            yield group, equations

    def _solve(
        self, indexes: list[int], near: Solution | None = None
    ) -> tuple[SolvedAges, dict[int, AgeEquation]]:
        """Solve the ages of a group that can be solved, and say why the others cannot."""
        group, equations = SolvedAges(), {}
        for index in indexes:
            try:
                equations[index] = self.approach.equation(index)
            except FitError as error:
                group.failures[index] = str(error)
        if equations:
            try:
                group.solution, group.solved = self._root(equations, near), list(equations)
            except FitError as error:
                group.failures.update(dict.fromkeys(equations, str(error)))
        return group, equations

    def _root(self, equations: dict[int, AgeEquation], near: Solution | None) -> Solution:
        settings = self.settings
        return solve(
            [self._summand(equation) for equation in equations.values()],
            settings.layout.maps(self.ages[list(equations)], self.design),
            penalty=settings.penalty,
            max_iter=settings.max_iter,
            tol=settings.tol,
            near=near,
        )

    def _summand(self, equation: AgeEquation) -> Summand:
        return Summand(equation.design, equation.response, equation.weight * self.cohort.weight)

    def at_root(self, equation: AgeEquation, coef: FloatArray, solution: Solution) -> AtRoot:
        copies = self.cohort.weight if self.cohort.is_frequency else None
        return AtRoot(
            self._summand(equation),
            coef,
            copies,
            solution.bread if len(solution.coef) == 1 else None,
            self.settings.penalty,
        )

    def coefficients(self, groups: Sequence[SolvedAges]) -> Coefficients:
        """On the caller's scale, with a covariance of zeros."""
        design = self.design
        shape = len(self.ages), len(design.terms)
        values, directions = np.full(shape, np.nan), []
        for group in groups:
            if group.solution is not None:
                values[group.solved] = group.solution.coef @ design.to_raw.T
                directions.append(np.zeros((*shape, group.solution.runaway.shape[2])))
                if directions[-1].size:
                    directions[-1][group.solved] = raw_runaway(design, group.solution.runaway)
        return Coefficients(values, np.zeros(shape + shape), np.concatenate(directions, axis=2))
