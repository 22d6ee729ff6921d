"""The approach from a common starting age: response Y* and weight h, and no G."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agelogit._approaches._coverage import (
    FEW_AT_RISK,
    Coverage,
    ThinGroup,
    age_fixing_columns,
    thin_groups,
)
from agelogit._approaches._diagnostics import TruncationDiagnostics
from agelogit._approaches._entry_test import EntryTest, entry_test
from agelogit._approaches._interface import AgeEquation, AgeReport, WorkingInfluence, doubts_by_age
from agelogit._approaches._left_truncation_sums import TruncationSums
from agelogit._approaches._precision import PrecisionWeights
from agelogit._approaches._pseudo_outcomes import PseudoOutcomes
from agelogit._data import Cohort
from agelogit._regression import AtRoot, Design, separated_rows
from agelogit._utils import FloatArray, IntArray, listed, listed_ages, thread_map, warn
from agelogit.exceptions import FitError, PositivityWarning

ENTRY_LEVEL = 0.005  # a sound analysis must hardly ever be warned


@dataclass(frozen=True)
class TruncationApproach:
    """An `Approach`, for a cohort of those with time at risk after the starting age."""

    start_age: float
    efficient: bool

    def check(self, cohort: Cohort, ages: FloatArray) -> None:
        check_after_start(ages, self.start_age)
        columns, what = age_fixing_columns(cohort, self.start_age, ages.max())
        if columns:
            raise ValueError(
                f"The columns {listed(cohort.features.labels[at] for at in columns)} of X fix the "
                f"{what}, or nearly so, as a birth year does. Nobody with a given value is seen at "
                "all ages, so their risk from a common starting age cannot be estimated. Take them "
                "out of X (`covariates` is not enough), or estimate the risk from entry with "
                "AgeSpecificLogisticDR."
            )

    def fit(
        self, cohort: Cohort, design: Design, ages: FloatArray, n_jobs: int | None
    ) -> "FittedLT":
        return FittedLT(self, cohort, design, ages, n_jobs)


def check_after_start(ages: FloatArray, start_age: float) -> None:
    if (ages <= start_age).any():
        raise ValueError(
            f"Age {listed_ages(ages[ages <= start_age])} is not after start_age={start_age:g}, and "
            "the risk runs from start_age to t0. Choose later ages, or an earlier start_age."
        )


def after_start(cohort: Cohort, start_age: float) -> Cohort:
    """Those with time at risk after the starting age."""
    outcome = cohort.outcome
    at_risk = outcome.time > np.maximum(outcome.entry, start_age)
    if not (at_risk & outcome.event).any():
        raise FitError(
            f"There is no case after start_age={start_age:g}. Check the coding and the ages in y, "
            "or choose an earlier start_age."
        )
    return cohort.only(at_risk)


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
            raise FitError(f"There is no case after start_age={approach.start_age:g}.")
        self._coverage = Coverage.of(cohort, approach.start_age)
        self._models = PseudoOutcomes(cohort, approach.start_age, ages, n_jobs)
        self._response = self._models.responses()
        self._weight = PrecisionWeights(design, cohort.weight, ages, self._takes_part)
        self._weight.pin(list(thread_map(self._separated, ages.tolist(), n_jobs)))

        def log_raw(step: int) -> Iterator[tuple[slice, FloatArray]]:
            return self._models.over_blocks(lambda at, sums: (at, sums.log_raw_precision()), step)

        self._weight.fit(log_raw if approach.efficient else None)

    def _takes_part(self, age: float, rows: slice) -> bool:
        return True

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
            raise FitError(f"There is no case by age {age:g}. The first is at {first:.12g}.")
        response = self._weight.pinned(index, self._response[index].astype(float))
        return AgeEquation(index, self._design, response, self._weight.at(index))

    def count(self, index: int) -> TruncationDiagnostics:
        cohort, age = self._cohort, self._ages[index]
        counts, is_case = (
            self._coverage.until(age),
            cohort.outcome.event & (cohort.outcome.time <= age),
        )
        return TruncationDiagnostics(
            subjects=cohort.heads(),
            left_out=cohort.n_left_out,
            at_risk=int(counts[-1]),
            fewest_at_risk=int(counts.min()),
            cases=cohort.heads(is_case),
        )

    def report(self, equation: AgeEquation, root: AtRoot) -> AgeReport:
        thin = self._thin[equation.index]
        diagnostics = replace(
            self.count(equation.index),
            unsupported=thin.size if thin else 0,
            largest_influence=root.largest_influence(),
            p_time_since_entry=self._entry_test.p_value,
        )
        weights = self._cohort.for_all_rows(equation.weight)
        return AgeReport(diagnostics, weights, {"thin": thin} if thin else {})

    @cached_property
    def _thin(self) -> list[ThinGroup | None]:
        return thin_groups(self._cohort, self._approach.start_age, self._ages)

    @cached_property
    def _entry_test(self) -> EntryTest:
        return entry_test(self._cohort, self._models, self._n_jobs)

    def warn_about(self, reports: Mapping[float, AgeReport]) -> None:
        thin = doubts_by_age(reports, "thin")
        if not warn_about_few(self._coverage, np.array(list(reports))) and thin:
            group = thin[min(thin)]
            warn(
                f"The {group.size} subjects with {group.name} are not seen, or hardly, over "
                f"{group.share:.0%} of the ages from {self._approach.start_age:g} to "
                f"{min(thin):g}: as few as {group.fewest} are at risk. Results at age "
                f"{listed_ages(thin)} rest on extrapolation, and their errors may be too small. "
                "Narrow the range of ages, or merge or drop the group.",
                PositivityWarning,
            )
        test = self._entry_test
        if test.p_value < ENTRY_LEVEL:
            kind = "competing events" if test.is_competing else "cases"
            seen = f"; {test.ratio:.2f} times as many as expected up to entry + {test.lately:.2g}"
            seen = "" if np.isnan(test.ratio) else seen
            warn(
                "Given X, the hazard depends on the time since entry "
                f"(p = {test.p_value:.1g} for the {kind}{seen}), as it does just after a "
                "diagnosis. Late entrants then do not stand for those followed from the starting "
                "age, and the risks are biased. Move everyone's entry past that time, add the "
                "columns that explain it, or estimate the risk from entry with "
                "AgeSpecificLogisticDR."
            )

    def for_replicates(self) -> TruncationApproach:
        return self._approach

    def through_censoring(self) -> None:
        return None

    def through_working_model(self, indexes: list[int]) -> WorkingInfluence:
        """Formula 10, through the hazard model. The term vanishes where K is right."""
        hazard = self._models.hazard
        bases = hazard.bases(self._models.stops)

        def slopes(rows: slice, sums: TruncationSums) -> FloatArray:
            loads = self._weight.loads(indexes, rows)
            return hazard.slopes(rows, sums.hazard_derivatives(bases), indexes, loads)

        return hazard.influence(sum(self._models.over_blocks(slopes)), len(indexes))


def warn_about_few(coverage: Coverage, ages: FloatArray) -> bool:
    """Whether it warned."""
    thin = [age for age in ages if coverage.until(age).min() < FEW_AT_RISK]
    if thin:
        counts = coverage.until(min(thin))
        warn(
            f"Only {counts.min()} subject(s) are at risk just after age "
            f"{coverage.ages[counts.argmin()]:g}, so single events move the results at age "
            f"{listed_ages(thin)} a long way, and the errors may be too small. Choose start_age "
            f"and the ages so that at least {FEW_AT_RISK} are at risk throughout.",
            PositivityWarning,
        )
    return bool(thin)
