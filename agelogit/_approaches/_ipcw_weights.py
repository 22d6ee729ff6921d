"""Inverse probability of censoring weights (IPCW), and whether follow-up reaches an age."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agelogit._approaches._interface import Diagnostics
from agelogit._data import Cohort, Outcome, RiskSet, Status
from agelogit._findings import failure
from agelogit._utils import BoolArray, FloatArray, exact_age, row_blocks, thread_map
from agelogit.censoring import CensoringForest, KaplanMeier
from agelogit.censoring._internal import CensoringModel, Durations, ModelFailure, adapt

_BLOCK, _FOREIGN_BLOCK = 8192, 65_536  # other libraries' models are quicker on many rows
_HUGE = 2**23
POSITIVITY_THRESHOLD = 0.01  # a rule of thumb: below it, one subject stands for over 100
_TOLERATED_SHARE = 0.1  # a rule of thumb, for the tails of a sound cohort
_ROWS_FOR_SPREAD = 10_000


@dataclass(frozen=True)
class AgeWeights:
    """W = K / G(min(U, t0)) at one age; 0 outside the risk set."""

    status: Status
    values: FloatArray
    survival: FloatArray  # G(t0)
    is_modelled: bool  # False where nobody is censored yet, so that G is 1 by the data alone
    n_capped: int
    unsupported: BoolArray  # at risk, with almost no chance of being followed to t0

    @property
    def n_unsupported(self) -> int:
        return int(np.count_nonzero(self.unsupported))

    def of_supported(self) -> "AgeWeights":
        """With the unsupported taken out of the risk set."""
        status, kept = self.status, ~self.unsupported
        masks = (mask & kept for mask in (status.at_risk, status.is_case, status.is_known))
        return replace(self, status=Status(status.age, *masks), values=self.values * kept)


@dataclass(frozen=True)
class AlreadyFitted:
    """Stands for a model that is already fitted to the same rows, and is not fitted again."""

    model: CensoringModel


def stored_as(n_ages: int, n_subjects: int) -> type:
    """A huge table has single precision, whose rounding is far below any standard error."""
    return np.float32 if n_ages * n_subjects > _HUGE else float


def by_age_and_subject(n_ages: int, n_subjects: int) -> FloatArray:
    """Not yet filled."""
    return np.empty((n_ages, n_subjects), stored_as(n_ages, n_subjects))


def fit_model(
    model: Any, durations: Durations, n_jobs: int | None, settled: Mapping[str, Any] | None = None
) -> CensoringModel:
    """A fitted copy of any survival estimator, behind our interface."""
    if isinstance(model, AlreadyFitted):
        return model.model
    copy = adapt(model, durations.role)
    if isinstance(copy, CensoringForest) and copy.n_jobs is None:
        copy.n_jobs = n_jobs
    if settled:
        copy.set_params(**settled)
    return copy._fit(durations)


@dataclass(frozen=True)
class CohortWeights:
    """A censoring model fitted once, and its G at all the analysis ages."""

    cohort: Cohort
    ages: FloatArray
    model: CensoringModel | None  # None if it could not be fitted and no age needs it
    at_age: FloatArray  # G by age and subject
    at_exit: FloatArray  # G(min(U, the last age)), for those who are not censored
    risk_set: RiskSet
    max_weight: float | None

    @classmethod
    def fit(
        cls,
        model: Any,
        cohort: Cohort,
        ages: FloatArray,
        *,
        risk_set: RiskSet = "entered",
        max_weight: float | None = None,
        n_jobs: int | None = None,
        settled: Mapping[str, Any] | None = None,
    ) -> "CohortWeights":
        outcome = cohort.outcome
        at_age, at_exit = by_age_and_subject(len(ages), len(cohort)), np.ones(len(cohort))
        try:
            fitted = fit_model(model, Durations.of_censoring(cohort), n_jobs, settled)
        except ModelFailure:
            if ages.max() > _uncensored_until(outcome):
                raise
            at_age[:] = 1.0
            return cls(cohort, ages, None, at_age, at_exit, risk_set, max_weight)
        # No weight needs G where a subject was censored, and at age 0 it costs the least.
        exit_ages = np.minimum(outcome.time, ages.max()) * ~outcome.censored

        def fill(rows: slice) -> None:
            queries = [ages[None], exit_ages[rows, None]]
            features, entry = cohort.features.take(rows), outcome.own_entry[rows]
            shared, own = fitted._survival(features, entry, queries)
            at_age[:, rows], at_exit[rows] = shared.T, own[:, 0]

        weights = cls(cohort, ages, fitted, at_age, at_exit, risk_set, max_weight)
        size, threads = (_BLOCK, n_jobs) if weights.is_thread_safe else (_FOREIGN_BLOCK, None)
        list(thread_map(fill, row_blocks(len(cohort), size), threads))
        return weights

    @property
    def is_thread_safe(self) -> bool:
        """Whether G can be read in several threads at once. Other libraries do not promise it."""
        return isinstance(self.model, CensoringForest | KaplanMeier)

    @cached_property
    def modelled_after(self) -> float:
        """Up to this age the data alone say that G = 1, whatever a smooth model makes of them."""
        estimated = self.model is None or self.model._is_estimated
        return _uncensored_until(self.cohort.outcome) if estimated else -np.inf

    @cached_property
    def _longest_follow_up(self) -> float:
        outcome = self.cohort.outcome
        end = outcome.time if outcome.censor_time is None else outcome.censor_time
        return float(np.max(end - outcome.own_entry)) + 1e-12 * float(end.max())

    def at(self, index: int) -> AgeWeights:
        outcome, age = self.cohort.outcome, float(self.ages[index])
        status = outcome.status(age, self.risk_set)
        check_follow_up(outcome, status)
        if age <= self.modelled_after:
            nobody = np.zeros(len(outcome), dtype=bool)
            return AgeWeights(
                status, status.is_known * 1.0, np.ones(len(outcome)), False, 0, nobody
            )
        survival = self.at_age[index].astype(float, copy=False)
        left = outcome.time < age
        reached = self.at_exit * left + survival * ~left  # quicker than np.where
        with np.errstate(divide="ignore", over="ignore"):
            values = status.is_known / (reached + ~status.is_known)
        n_capped = 0
        if self.max_weight is not None:
            n_capped = int(np.count_nonzero(values > self.max_weight))
            np.minimum(values, self.max_weight, out=values)
        check_finite(values, age)
        return AgeWeights(
            status, values, survival, True, n_capped, self._unsupported(index, status)
        )

    def _unsupported(self, index: int, status: Status) -> BoolArray:
        too_early = self.cohort.outcome.own_entry < status.age - self._longest_follow_up
        found = (too_early | (self.at_age[index] < POSITIVITY_THRESHOLD)) & status.at_risk
        # The calibration is log-linear, so it gives a tiny G to the tails of most sound cohorts.
        has_tails = isinstance(self.model, CensoringForest) and self.model._is_calibrated
        if has_tails and found.any() and not too_early.any():
            found &= not _is_only_a_tail(self.cohort, found, status.at_risk)
        return found


def _uncensored_until(outcome: Outcome) -> float:
    if outcome.censor_time is not None:
        return -np.inf
    return float(outcome.time[outcome.censored].min(initial=np.inf))


def check_finite(values: FloatArray, age: float) -> None:
    if not values.max() < 1e150:  # their squares must be finite too
        raise failure("infinite_weights", [age], count=np.count_nonzero(~(values < 1e150)))


def _is_only_a_tail(cohort: Cohort, unsupported: BoolArray, at_risk: BoolArray) -> bool:
    """Whether these rows hold little of the risk set, and little of any column's spread in it."""
    weight = cohort.weight * at_risk
    weight /= weight.sum()
    rows, values = np.flatnonzero(unsupported), cohort.features.values
    if weight[rows].sum() > _TOLERATED_SHARE:
        return False
    some = slice(None, None, -(-len(values) // _ROWS_FOR_SPREAD))
    sample, share = np.array(values[some]), weight[some] / max(weight[some].sum(), 1e-300)
    centre = share @ sample
    squares, spread = (values[rows] - centre) ** 2, share @ (sample - centre) ** 2
    return bool((weight[rows] @ squares <= _TOLERATED_SHARE * spread + 1e-20 * centre**2).all())


def check_follow_up(outcome: Outcome, status: Status) -> None:
    if not status.at_risk.any():
        raise failure("nobody_entered", [status.age], **_fittable_ages(outcome))
    if status.is_censored.any() and not (status.at_risk & (outcome.time >= status.age)).any():
        count = status.is_censored.sum()
        raise failure("nobody_followed", [status.age], count=count, **_fittable_ages(outcome))


def check_cases_and_controls(outcome: Outcome, status: Status) -> None:
    for code, group in (("no_case", status.is_case), ("no_control", status.is_control)):
        if not group.any():
            raise failure(code, [status.age], **_fittable_ages(outcome))


def _fittable_ages(outcome: Outcome) -> dict[str, Any]:
    """The range of the ages that would work, or why there is none."""
    if not outcome.event.any():
        return {"no_event": True}
    ages = np.unique(outcome.time)
    ages = ages[ages >= outcome.time[outcome.event].min()]
    # Whoever leaves without the event at t is a control at t, but a case at t is not.
    until = np.where(outcome.event, np.nextafter(outcome.time, -np.inf), outcome.time)
    order = np.argsort(outcome.entry)
    latest = np.maximum.accumulate(until[order])
    followed = latest[np.searchsorted(outcome.entry[order], ages, side="right") - 1] >= ages
    if not followed.any():
        return {"no_survivor": True}
    return {"earliest": exact_age(ages[followed][0]), "latest": exact_age(ages[followed][-1])}


def subject_counts(cohort: Cohort, status: Status) -> tuple[int, int, int, int]:
    """The numbers at risk, of cases, of controls and censored."""
    at_risk, cases, known = map(
        cohort.n_subjects, (status.at_risk, status.is_case, status.is_known)
    )
    return at_risk, cases, known - cases, at_risk - known


def diagnose(cohort: Cohort, weights: AgeWeights) -> Diagnostics:
    at_risk, combined = weights.status.at_risk, cohort.weight * weights.values
    total = combined.sum()
    squares = combined @ (weights.values if cohort.is_frequency else combined)
    return Diagnostics(
        *subject_counts(cohort, weights.status),
        smallest_g=float((weights.survival + ~at_risk).min()),
        mean_weight=float(total / (cohort.weight @ at_risk)),
        largest_weight=float(weights.values.max()),
        effective_n=float(total**2 / squares),
        capped=weights.n_capped,
        unsupported=weights.n_unsupported,
    )
