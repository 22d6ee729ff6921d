"""The approach from a common starting age: response Y* and weight h, and no G."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from agelogit._approaches._blockwise import through_hazard_model
from agelogit._approaches._checks import (
    Coverage,
    age_fixing_columns,
    entry_test,
    thin_groups,
    trend_findings,
    truncation_findings,
)
from agelogit._approaches._checks_of_times import cases_at_entry, coarse_time_findings
from agelogit._approaches._interface import (
    AgeEquation,
    AgeReport,
    TruncationDiagnostics,
    WorkingInfluence,
    details_by_age,
)
from agelogit._approaches._left_truncation_models import PseudoOutcomes, TruncationSums
from agelogit._approaches._precision import PrecisionWeights, mean_risk_findings, mean_risk_test
from agelogit._data import Cohort, TimeOrigin
from agelogit._findings import Finding, announce, failure, warn
from agelogit._regression import Design, SolvedEquation, separated_rows
from agelogit._utils import FloatArray, IntArray, Rows, message, thread_map
from agelogit.exceptions import FitError

_FIXED_AGE = (
    "The columns {columns:list} of <<X|the formula>> fix the {what}, or nearly so, as a birth year "
    "does. Nobody with a given value is seen at all ages, so their risk from a common starting age "
    "cannot be estimated. Take them out<< of X (`covariates` is not enough)|>>, or estimate the "
    "risk from entry <<with AgeSpecificLogisticDR|without --start-age>>, to an age or within some "
    "years since entry."
)
_NOT_AFTER_START = (
    "Age {ages:ages} is not after <<start_age=|--start-age >>{start_age:g}, and the risk runs from "
    "{arg.start_age} to <<t0|each age>>. Choose later ages, or an earlier {arg.start_age}."
)
_NO_CASE = (
    "There is no case after <<start_age=|--start-age >>{start_age:g}. Check the coding and the "
    "ages in {arg.y}, or choose an earlier {arg.start_age}."
)


@dataclass(frozen=True)
class TruncationApproach:
    """An `Approach`, for a cohort of those with time at risk after the starting age."""

    start_age: float
    efficient: bool

    def check(self, cohort: Cohort, ages: FloatArray) -> None:
        check_after_start(ages, self.start_age)
        columns, what = age_fixing_columns(cohort, self.start_age, ages.max())
        if columns:
            names = [cohort.features.labels[at] for at in columns]
            raise ValueError(message(_FIXED_AGE, columns=names, what=what))
        announce(coarse_time_findings(cohort, ages))

    def fit(
        self, cohort: Cohort, design: Design, ages: FloatArray, n_jobs: int | None
    ) -> "FittedLT":
        return FittedLT(self, cohort, design, ages, n_jobs)


def check_after_start(ages: FloatArray, start_age: float) -> None:
    if (ages <= start_age).any():
        early = ages[ages <= start_age]
        raise ValueError(message(_NOT_AFTER_START, ages=early, start_age=start_age))


def after_start(cohort: Cohort, origin: TimeOrigin) -> Cohort:
    """Those who take part in an analysis from a starting age, if there is a case among them."""
    if not origin.cases(cohort.outcome, np.inf).any():
        raise FitError(message(_NO_CASE, start_age=origin.start))
    if at_entry := cases_at_entry(cohort, origin.reached(cohort.outcome)):
        warn("cases_at_entry_left_out", (), **at_entry)
    return origin.restricted(cohort)


def _everyone(age: float, rows: Rows) -> bool:
    return True


class FittedLT:
    """A `FittedApproach`: r = Y* and w = h, for everyone, also those who enter after t0."""

    def __init__(
        self,
        approach: TruncationApproach,
        cohort: Cohort,
        design: Design,
        ages: FloatArray,
        n_jobs: int | None,
    ) -> None:
        self._approach, self._cohort, self._design = approach, cohort, design
        self._ages, self._n_jobs = ages, n_jobs
        if not cohort.outcome.event.any():  # a bootstrap replicate can lose them all
            raise FitError(message(_NO_CASE, start_age=approach.start_age))
        self._coverage = Coverage(cohort, approach.start_age)
        self._models = PseudoOutcomes(cohort, approach.start_age, ages, n_jobs)
        self._response = self._models.responses()
        separated = thread_map(self._separated, ages.tolist(), n_jobs)
        self._weight = PrecisionWeights(design, cohort.weight, ages, _everyone, separated)
        self._weight.fit(self._models.blocks if approach.efficient else None)

    def _separated(self, age: float) -> tuple[IntArray, IntArray]:
        outcome = self._cohort.outcome
        is_case = outcome.event & (outcome.time <= age)
        return separated_rows(self._design, is_case, (outcome.entry < age) * self._cohort.weight)

    @property
    def attributes(self) -> dict[str, Any]:
        return {"censoring_model_": None}

    def equation(self, index: int) -> AgeEquation:
        age, outcome = self._ages[index], self._cohort.outcome
        self._coverage.check(age)
        first = outcome.time[outcome.event].min()
        if age < first:
            raise failure("no_case", [age], first_case=first)
        response = self._weight.pinned(index, self._response[index].astype(float))
        return AgeEquation(index, self._design, response, self._weight.at(index))

    def count(self, index: int) -> TruncationDiagnostics:
        cohort, age = self._cohort, self._ages[index]
        is_case = cohort.outcome.event & (cohort.outcome.time <= age)
        return TruncationDiagnostics(
            subjects=cohort.n_subjects(),
            left_out=cohort.n_left_out,
            at_risk=int(self._coverage.at_risk.count(age)),
            fewest_at_risk=self._coverage.fewest(age)[0],
            cases=cohort.n_subjects(is_case),
        )

    def report(self, equation: AgeEquation, solved: SolvedEquation) -> AgeReport:
        thin = self._thin[equation.index]
        diagnostics = replace(
            self.count(equation.index),
            unsupported=thin.get("size", 0),
            largest_influence=solved.largest_influence(),
            p_time_since_entry=self._entry_test["p_value"],
        )
        weights = self._cohort.for_all_rows(equation.weight)
        test = mean_risk_test(self._cohort, equation, solved, np.ones(len(self._cohort), bool))
        return AgeReport(diagnostics, weights, {"group": thin, "mean": test, "coef": solved.coef})

    @cached_property
    def _thin(self) -> list[dict[str, Any]]:
        return thin_groups(self._cohort, self._approach.start_age, self._ages)

    @cached_property
    def _entry_test(self) -> dict[str, Any]:
        return entry_test(self._cohort, self._models, self._n_jobs)

    def findings(self, reports: Mapping[float, AgeReport]) -> list[Finding]:
        rows: dict[float, Any] = {age: report.diagnostics for age, report in reports.items()}
        groups, coefficients = (details_by_age(reports, name) for name in ("group", "coef"))
        return [
            *truncation_findings(rows, self._coverage, groups, self._entry_test),
            *trend_findings(self._cohort, self._approach.start_age, self._design, coefficients),
            *mean_risk_findings(reports),
        ]

    def for_replicates(self) -> TruncationApproach:
        return self._approach

    def through_censoring(self) -> None:
        return None

    def through_working_model(self, indexes: list[int]) -> WorkingInfluence:
        """Formula 10, through the hazard model. The term vanishes where K is right."""
        models = self._models

        def derivatives(rows: Rows, sums: TruncationSums) -> list[FloatArray]:
            by_cause = sums.hazard_derivatives(models.hazard.bases(models.stops))
            return [one[indexes] for one in by_cause]

        loads = partial(self._weight.loads, indexes)
        return through_hazard_model(models.hazard, models.blocks, derivatives, loads)
