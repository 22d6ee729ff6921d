"""What the approaches that rest on IPCW share: A, B and DR."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agelogit._approaches._checks import entry_findings, ipcw_findings, mean_weight_variance
from agelogit._approaches._interface import (
    AgeEquation,
    AgeReport,
    CensoringInfluence,
    Diagnostics,
    WorkingInfluence,
    details_by_age,
)
from agelogit._approaches._ipcw_weights import (
    AgeWeights,
    CohortWeights,
    check_cases_and_controls,
    diagnose,
    subject_counts,
)
from agelogit._approaches._left_truncation import check_after_start
from agelogit._data import Cohort, RiskSet
from agelogit._findings import Finding, announce
from agelogit._regression import Design, SolvedEquation
from agelogit._utils import FloatArray
from agelogit.censoring._internal import Durations, Loads


@dataclass(frozen=True)
class WeightedEquation(AgeEquation):
    censoring: AgeWeights


@dataclass(frozen=True)
class WeightedApproach:
    """An `Approach`: it fits G, and `build` makes the equations from that."""

    build: Callable[["WeightedApproach", CohortWeights, Design, int | None], "FittedWeighted"]
    censoring_model: Any
    risk_set: RiskSet
    max_weight: float | None
    settled: Mapping[str, Any] | None = None  # parameters to set on the censoring model

    def check(self, cohort: Cohort, ages: FloatArray) -> None:
        if cohort.outcome.first_entry is not None:
            check_after_start(ages, cohort.outcome.entry[0])
        announce(entry_findings(cohort, ages, self.risk_set))

    def fit(
        self, cohort: Cohort, design: Design, ages: FloatArray, n_jobs: int | None
    ) -> "FittedWeighted":
        weighting = CohortWeights.fit(
            self.censoring_model,
            cohort,
            ages,
            risk_set=self.risk_set,
            max_weight=self.max_weight,
            n_jobs=n_jobs,
            settled=self.settled,
        )
        return self.build(self, weighting, design, n_jobs)


class FittedWeighted(ABC):
    """A `FittedApproach`. A subclass says how the status and W become a response and a weight."""

    is_robust = False  # whether the estimates survive a wrong G

    def __init__(
        self,
        approach: WeightedApproach,
        weighting: CohortWeights,
        design: Design,
        n_jobs: int | None,
    ) -> None:
        self.approach, self.weighting = approach, weighting
        self.design, self.n_jobs = design, n_jobs

    @abstractmethod
    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        """r and w at one age."""

    @abstractmethod
    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        """The parts of w (r - p) that are proportional to 1 / G, with the ages of those G."""

    def load_on_weight(
        self, weights: AgeWeights, carried: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A load on G(min(U, t0)). A capped weight no longer moves with G."""
        if self.weighting.max_weight is not None:
            carried = carried * (weights.values < self.weighting.max_weight)
        ages = np.minimum(self.weighting.cohort.outcome.time, weights.status.age)
        return ages[:, None], carried[:, None]

    @property
    def attributes(self) -> dict[str, Any]:
        model = self.weighting.model
        return {"_censoring": model, "censoring_model_": None if model is None else model._exposed}

    def equation(self, index: int) -> WeightedEquation:
        weights = self.weighting.at(index)
        status = weights.status
        check_cases_and_controls(self.weighting.cohort.outcome, status)
        response, weight = self.response_and_weight(index, weights)
        return WeightedEquation(index, self.design.at(status.age), response, weight, weights)

    def report(self, equation: WeightedEquation, solved: SolvedEquation) -> AgeReport:
        cohort, weights = self.weighting.cohort, equation.censoring
        details = {"variance": mean_weight_variance(cohort, weights)}
        return AgeReport(diagnose(cohort, weights), cohort.for_all_rows(weights.values), details)

    def count(self, index: int) -> Diagnostics:
        weighting, cohort = self.weighting, self.weighting.cohort
        status = cohort.outcome.status(weighting.ages[index], weighting.risk_set)
        return Diagnostics(*subject_counts(cohort, status))

    def findings(self, reports: Mapping[float, AgeReport]) -> list[Finding]:
        rows: dict[float, Any] = {age: report.diagnostics for age, report in reports.items()}
        worst = max(rows, key=lambda age: rows[age].unsupported)
        early = rows[worst].unsupported > 0 and self._entry_is_the_cause(worst)
        variances = details_by_age(reports, "variance")
        return list(ipcw_findings(rows, variances, is_robust=self.is_robust, early_entrants=early))

    def _entry_is_the_cause(self, age: float) -> bool:
        """Whether the unsupported at this age are, by and large, the earliest to enter."""
        weights = self.weighting.at(int(np.flatnonzero(self.weighting.ages == age)[0]))
        entry, others = self.weighting.cohort.outcome.entry, weights.of_supported().status.at_risk
        early = entry[weights.unsupported]
        return bool(others.any() and np.quantile(early, 0.75) < np.median(entry[others]))

    def for_replicates(self) -> WeightedApproach:
        model = self.weighting.model
        return replace(self.approach, settled=None if model is None else model._settled())

    def through_censoring(self) -> CensoringInfluence[WeightedEquation] | None:
        model, cohort = self.weighting.model, self.weighting.cohort
        if model is None:
            return None
        linearization = model._linearize(Durations.of_censoring(cohort))

        def influence(equation: WeightedEquation, risk: FloatArray) -> FloatArray | None:
            if not equation.censoring.is_modelled:
                return None
            return linearization(self.loads(equation, risk), equation.design.matrix * cohort.weight)

        return influence

    def through_working_model(self, indexes: list[int]) -> WorkingInfluence | None:
        return None
