"""The whole fit, for one age or many. `fit_ages` lists its steps."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from agelogit._approaches import AgeEquation, AgeReport, Approach, FittedApproach
from agelogit._data import Cohort, TimeOrigin, check_for_fit, range_of
from agelogit._findings import Finding, announce, collected, finding_of
from agelogit._fit._checks import check_failures, solution_findings, time_term_findings
from agelogit._fit._estimates import Estimates, FitOutput, Sampling
from agelogit._fit._layouts import AgeLayout
from agelogit._regression import (
    Coefficients,
    Design,
    Solution,
    SolvedEquation,
    Summand,
    raw_runaway,
    shrunken_covariance,
)
from agelogit._utils import (
    FloatArray,
    check_memory,
    denoised,
    job_map,
    one_blas_thread,
    workers_for_ages,
)
from agelogit.exceptions import FitError

_RUN = 6  # ages that share warm starts; it changes only the speed


class Variance(Protocol):
    """A way to estimate the joint covariance of all ages."""

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        """The memory that it needs, beyond that of the point estimates."""

    def keeper(self, prepared: "PreparedFit") -> Callable[[AgeEquation, SolvedEquation], Any]:
        """A function that takes what `estimate` needs from a solved age, whose arrays are freed."""

    def estimate(self, prepared: "PreparedFit", groups: Sequence["SolvedAges"]) -> Coefficients:
        """The coefficients and their covariance. An age without one is added to `failures`."""

    def findings(self, estimates: Estimates, cohort: Cohort) -> Iterable[Finding]:
        """Where the standard errors cannot be trusted."""


@dataclass(frozen=True)
class FitSettings:
    """An estimator's checked settings. They hold no data, so a bootstrap can use them again."""

    approach: Approach
    variance: Variance
    penalty: float
    max_iter: int
    tol: float
    layout: AgeLayout = field(default_factory=AgeLayout)
    on_error: str = "raise"
    n_jobs: int | None = None
    verbose: bool = False


@dataclass
class SolvedAges:
    """What became of a group of ages, each known by its position among all ages."""

    solution: Solution | None = None
    solved: list[int] = field(default_factory=list)
    failures: dict[int, Finding] = field(default_factory=dict)
    # What is left of each solved age once its equation is gone.
    reports: dict[int, AgeReport] = field(default_factory=dict)
    skewness: dict[int, FloatArray] = field(default_factory=dict)
    for_variance: dict[int, Any] = field(default_factory=dict)

    def note(self, index: int, **diagnostics: Any) -> None:
        """Set fields in an age's row of `diagnostics()`."""
        report = self.reports[index]
        self.reports[index] = replace(
            report, diagnostics=replace(report.diagnostics, **diagnostics)
        )


def cause_of(error: FitError) -> Finding:
    """An error from a model that is not ours has no code of its own."""
    return finding_of(error) or Finding.of("fit_failed", reason=error.args[0])


@dataclass(frozen=True)
class PreparedFit:
    """A cohort with its nuisance models fitted, whose ages can now be solved."""

    settings: FitSettings
    cohort: Cohort
    design: Design
    ages: FloatArray
    approach: FittedApproach[Any]

    @classmethod
    def of(cls, settings: FitSettings, cohort: Cohort, design: Design, ages: FloatArray) -> Self:
        approach = settings.approach.fit(cohort, design, ages, settings.n_jobs)
        return cls(settings, cohort, design, ages, approach)

    @property
    def runs(self) -> list[list[list[int]]]:
        """The layout's groups of ages, cut into runs. One worker solves a run, in order of age.

        Each group starts from the solution before it. The cuts do not depend on `n_jobs`, so
        neither do the results.
        """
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
        settings, group, equations, summands = self.settings, SolvedAges(), {}, {}
        for index in indexes:
            try:
                equation = self.approach.equation(index)
                settings.layout.check(summand := self.summand(equation))
                equations[index], summands[self.ages[index]] = equation, summand
            except FitError as error:
                group.failures[index] = cause_of(error)
        solver: dict[str, Any] = {
            "penalty": settings.penalty,
            "max_iter": settings.max_iter,
            "tol": settings.tol,
        }
        solver["n_jobs"] = workers_for_ages(settings.n_jobs, len(self.cohort))
        if equations:
            try:
                group.solution = settings.layout.solve(summands, self.cohort, near, **solver)
                group.solved = list(equations)
            except FitError as error:
                group.failures.update(dict.fromkeys(equations, cause_of(error)))
        return group, equations

    def summand(self, equation: AgeEquation) -> Summand:
        """The equation with the sample weights. Without any, a spline saves a copy at each age."""
        weight = equation.weight * self.cohort.weight if self._is_weighted else equation.weight
        return Summand(equation.design, equation.response, weight.astype(float, copy=False))

    @cached_property
    def _is_weighted(self) -> bool:
        return bool((self.cohort.weight != 1).any())

    def solved(self, equation: AgeEquation, coef: FloatArray, solution: Solution) -> SolvedEquation:
        copies = self.cohort.weight if self.cohort.is_frequency else None
        return SolvedEquation(
            self.summand(equation),
            coef,
            copies,
            solution.bread if len(solution.coef) == 1 else None,
            self.settings.penalty,
        )

    def coefficients(self, groups: Sequence[SolvedAges]) -> Coefficients:
        """Those of the caller's columns, not the standardised ones. The covariance is still 0."""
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


class FitInput(NamedTuple):
    """An estimator's checked data."""

    cohort: Cohort
    columns: Sequence[int]  # those of its features that are in the logistic model
    origin: TimeOrigin


def fit_ages(settings: FitSettings, data: FitInput, ages: FloatArray) -> FitOutput:
    """Fit the model at each of the ages, which label the results as they are given.

    Its findings are announced, for the estimator to collect.
    """
    cohort, columns, origin = data
    # Rounding noise must not put a subject's exit on the wrong side of an age.
    labels, ages = ages, cohort.outcome.own_ages(denoised(ages))
    n_subjects, n_ages, n_terms = len(cohort), len(ages), len(columns) + 1
    for_variance = settings.variance.n_floats(n_subjects, n_ages, n_terms, settings.penalty)
    check_memory(
        5 * n_subjects * n_ages + 4 * (n_ages * n_terms) ** 2 + for_variance,
        f"Fitting {n_ages:,} ages and {n_terms:,} terms on {n_subjects:,} subjects",
        "Fit fewer ages or terms. In an AgeGrid, an age's result does not depend on the others.",
    )
    with one_blas_thread():
        check_for_fit(cohort)
        settings.approach.check(cohort, ages)
        design = _design(cohort, columns, origin)
        design = replace(design, has_free_slopes=settings.layout.has_free_slopes)
        prepared = PreparedFit.of(settings, cohort, design, ages)  # G and any working model
        groups = _solve_ages(prepared)
        # Checked twice: to stop before a slow variance, and since a bootstrap can fail more ages.
        check_failures(ages, _failures(groups), settings.on_error)
        coefficients = settings.variance.estimate(prepared, groups)
        coefficients = _with_shrinkage(coefficients, prepared, groups)
        announce(check_failures(ages, _failures(groups), settings.on_error))

    output = _output(prepared, labels, data, groups, coefficients)
    fitted = output.estimates.coefficients.fitted
    reports = {ages[at]: group.reports[at] for group in groups for at in group.solved if fitted[at]}
    announce(solution_findings(output.estimates, shares_cases=len(groups) == 1))
    announce(time_term_findings(output.estimates, cohort))
    announce(prepared.approach.findings(reports))
    announce(settings.variance.findings(output.estimates, cohort))
    return output


def _design(cohort: Cohort, columns: Sequence[int], origin: TimeOrigin) -> Design:
    values, labels, outcome = cohort.features.values, cohort.features.labels, cohort.outcome
    design = Design.of(
        [values[:, at] for at in columns], cohort.weight, [labels[at] for at in columns]
    )
    if origin.entry_column is None:
        return design
    return design.with_time_term(outcome.entry, float(np.max(outcome.time - outcome.entry)) or 1.0)


def _solve_ages(prepared: PreparedFit) -> list[SolvedAges]:
    """In the order of the ages as they were given."""
    settings = prepared.settings
    outputs = job_map(
        _solve_run,
        (prepared, settings.variance.keeper(prepared)),
        prepared.runs,
        n_jobs=workers_for_ages(settings.n_jobs, len(prepared.cohort)),
        prefer="threads",
        progress="Ages" if settings.verbose else None,
        steps=[sum(map(len, run)) for run in prepared.runs],
    )
    announce(one for _, found in outputs for one in found)
    return sorted((group for some, _ in outputs for group in some), key=lambda group: group.solved)


def _solve_run(
    shared: tuple[PreparedFit, Callable[[AgeEquation, SolvedEquation], Any]], run: list[list[int]]
) -> tuple[list[SolvedAges], list[Finding]]:
    """A worker cannot reach the caller's collector, so it returns what it finds."""
    (prepared, keep), groups = shared, []
    with collected() as found:
        for group, equations in prepared.solve_in_turn(run):
            groups.append(group)
            if (solution := group.solution) is None:
                continue
            summands = ((prepared.ages[at], prepared.summand(one)) for at, one in equations.items())
            found += prepared.settings.layout.findings(summands, prepared.cohort, solution)
            for index, coef in zip(group.solved, solution.coef, strict=True):
                equation = equations.pop(index)
                solved = prepared.solved(equation, coef, solution)
                group.reports[index] = prepared.approach.report(equation, solved)
                group.note(index, converged=solution.converged, n_iter=solution.n_iter)
                group.skewness[index] = solved.skewness()
                group.for_variance[index] = keep(equation, solved)
    return groups, found


def _with_shrinkage(
    coefficients: Coefficients, prepared: PreparedFit, groups: Sequence[SolvedAges]
) -> Coefficients:
    """The covariance also allows for the bias that a prior may cause."""
    if (solution := groups[0].solution) is None or solution.shrinkage is None:
        return coefficients
    to_raw = np.kron(np.eye(len(solution.coef)), prepared.design.to_raw)
    sampling = coefficients.take(coefficients.fitted).covariance.reshape(to_raw.shape)
    covariance = shrunken_covariance(sampling, solution.shrinkage, to_raw)
    return coefficients.with_covariance(covariance)


def _failures(groups: Sequence[SolvedAges]) -> dict[int, Finding]:
    return {index: cause for group in groups for index, cause in group.failures.items()}


def _output(
    prepared: PreparedFit,
    ages: FloatArray,
    data: FitInput,
    groups: Sequence[SolvedAges],
    coefficients: Coefficients,
) -> FitOutput:
    cohort, terms = prepared.cohort, prepared.design.terms
    group_of = {index: group for group in groups for index in group.solved}
    diagnostics, weights, skewness = [], [], np.zeros((len(ages), len(terms)))
    for index in range(len(ages)):
        if group := group_of.get(index):
            diagnostics.append(group.reports[index].diagnostics)
            weights.append(group.reports[index].weights)
            skewness[index] = group.skewness[index]
        else:
            diagnostics.append(prepared.approach.count(index))
            weights.append(np.full(len(cohort.kept), np.nan))
    used, by_column = {*data.columns, data.origin.entry_column}, cohort.features.values.T
    shrinkage = groups[0].solution.shrinkage if groups[0].solution else None
    estimates = Estimates(
        ages,
        terms,
        tuple(data.columns),
        coefficients.without(list(_failures(groups))),
        tuple(diagnostics),
        skewness,
        data.origin,
        checksum=cohort.outcome.checksum(),
        ranges=tuple(range_of(one) if at in used else None for at, one in enumerate(by_column)),
        sampling=Sampling.of(cohort),
        has_competing=bool(cohort.outcome.competing.any()),
        had_entry_ages=data.origin.is_age,
        effective_df=shrinkage.effective_df if shrinkage else None,
    )
    return FitOutput(estimates, weights, prepared.approach.attributes)
