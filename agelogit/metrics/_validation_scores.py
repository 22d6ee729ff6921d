"""Every score of some subjects, at each age that they can support. No age stops the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from agelogit._data import Cohort, TimeOrigin, check_length
from agelogit._estimators import UNNAMED, NamedRisks, as_table, take_rows
from agelogit._findings import finding_of
from agelogit._fit import AgeScores
from agelogit._scoring import (
    METRICS,
    Score,
    ScoredAge,
    is_followed_to,
    measure_auc_within,
    read_scored_cohort,
)
from agelogit._utils import FloatArray, IntArray
from agelogit.exceptions import FitError
from agelogit.metrics._copies import read_copies
from agelogit.metrics._evaluate import COLUMNS

FEWEST = 5  # cases, and controls, for any score: a rule of thumb
# Rules of thumb. An AUC from 0.6 to 0.8 may be poor or good, and few cases give too narrow a range.
_WIDEST_AUC, _FEWEST_TO_JUDGE = 0.2, 20
_SHRINKAGE = 0.9  # the slope that is usually asked of a model when its sample size is planned
_OPTIMISM = 0.95  # a rule of thumb: a slope this near the apparent one is not low by overfitting

Reason: TypeAlias = Literal["not fitted", "follow-up", "few cases", "failed"]


@dataclass(frozen=True)
class Subjects:
    """The arguments of a score, without any rows of weight 0."""

    copies: list[Any]  # of X: one, unless values were imputed
    y: Any
    sample_weight: FloatArray | None
    cluster: IntArray | None
    weight_type: str

    @classmethod
    def of(
        cls, X: Any, y: Any, sample_weight: Any, cluster: Any, weight_type: str
    ) -> tuple[Self, IntArray]:
        """Also their positions among the caller's rows."""
        copies = read_copies(X, y)
        cohort = read_scored_cohort(copies[0], y, sample_weight, cluster, weight_type)
        tables = [as_table("X", one) for one in copies]
        check_length("X", tables[0].shape[0], len(cohort.kept))
        rows = np.flatnonzero(cohort.kept)
        tables, y = [_renumbered(one, rows) for one in tables], _renumbered(as_table("y", y), rows)
        weight = None if sample_weight is None else cohort.weight
        return cls(tables, y, weight, cohort.cluster, weight_type), rows

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: IntArray) -> "Subjects":
        weight = None if self.sample_weight is None else self.sample_weight[rows]
        cluster = None if self.cluster is None else self.cluster[rows]
        copies = [_renumbered(one, rows) for one in self.copies]
        return Subjects(copies, _renumbered(self.y, rows), weight, cluster, self.weight_type)

    def read(self) -> Cohort:
        return read_scored_cohort(None, self.y, self.sample_weight, self.cluster, self.weight_type)


def _renumbered(table: Any, rows: IntArray) -> Any:
    """These rows without their index, which tables that are derived from them would not share."""
    table = take_rows(table, rows)
    return table.reset_index(drop=True) if isinstance(table, pd.DataFrame) else table


@dataclass(frozen=True)
class Scores:
    """The scores of one set of subjects, at each of a model's ages."""

    table: pd.DataFrame  # as `evaluate` gives it, with NaN at the ages that are `unscored`
    cohort: Cohort
    n_subjects: int
    cases: dict[float, int]
    unscored: dict[float, Reason]
    causes: list[Any]  # the errors' messages, where the reason is "failed"
    risks: dict[float, tuple[ScoredAge, FloatArray]]  # in the first copy, for the figures
    apparent_slopes: dict[float, float] = field(default_factory=dict)  # beside those out of fold

    def at(self, age: float, metric: str) -> tuple[float, float, float]:
        """The estimate and its confidence limits."""
        estimate, _, lower, upper = self.table.to_numpy()[self.table.index.get_loc((age, metric))]
        return float(estimate), float(lower), float(upper)

    def is_noisy(self, age: float) -> bool:
        _, lower, upper = self.at(age, "roc_auc")
        return self.cases[age] < _FEWEST_TO_JUDGE or not upper - lower <= _WIDEST_AUC

    def is_overfitted(self, age: float) -> bool:
        """By the estimate, whose interval is for new subjects: on the fit's own it varies less."""
        slope, _, upper = self.at(age, "calibration_slope")
        if age not in self.apparent_slopes or (self.is_noisy(age) and not upper < 1):
            return False
        return slope < _SHRINKAGE and not slope > _OPTIMISM * self.apparent_slopes[age]

    def for_model(self) -> tuple[AgeScores, ...]:
        """What a model keeps of them, in order of age."""
        return tuple(
            AgeScores(
                age,
                self.cases[age],
                **{name: self.at(age, name) for name in AgeScores.METRICS},
                is_noisy=self.is_noisy(age),
                is_overfitted=self.is_overfitted(age),
            )
            for age in sorted(self.risks)
        )


@dataclass(frozen=True)
class Scorer:
    """How one model's risks are scored."""

    ages: FloatArray
    origin: TimeOrigin
    censoring_model: Any
    columns: Callable[[Any], Any]  # from a copy of X to what the censoring model sees

    def scores(
        self,
        subjects: Subjects,
        risks: Sequence[FloatArray],
        fold: IntArray | None = None,
        apparent: FloatArray | None = None,
    ) -> Scores:
        """`risks` has subjects by ages for each copy; `apparent`, the full fit's in the first."""
        cohort, metrics = subjects.read(), dict(METRICS)
        if fold is not None:
            metrics["roc_auc"] = partial(measure_auc_within, fold=fold)
        unscored, cases = self._screened(cohort, risks)
        by_copy: dict[tuple[float, str], list[Score]] = {}
        first: dict[float, tuple[ScoredAge, FloatArray]] = {}
        causes: list[Any] = []
        for X, own in zip(subjects.copies, risks, strict=True):
            for scored, risk in self._weighted(subjects, cohort, X, own, unscored, causes):
                first.setdefault(float(scored.age), (scored, risk))
                for name, metric in metrics.items():
                    score = Score.of(metric(scored, cohort.weight, risk), cohort)
                    by_copy.setdefault((scored.age, name), []).append(score)
        first = {age: one for age, one in first.items() if age not in unscored}
        index = pd.MultiIndex.from_product([self.ages, list(metrics)], names=["age", "metric"])
        pooled = (Score() if key[0] in unscored else Score.pooled(by_copy[key]) for key in index)
        table = pd.DataFrame([one.row(0.95) for one in pooled], index, COLUMNS)
        slopes = {}
        if apparent is not None:
            for age, (scored, _) in first.items():
                risk = np.where(scored.at_risk, apparent[:, self.ages == age].ravel(), 0.0)
                slopes[age] = METRICS["calibration_slope"](scored, cohort.weight, risk).value
        n_subjects = cohort.n_subjects(self.origin.analysed(cohort.outcome))
        return Scores(table, cohort, n_subjects, cases, unscored, causes, first, slopes)

    def _screened(
        self, cohort: Cohort, risks: Sequence[FloatArray]
    ) -> tuple[dict[float, Reason], dict[float, int]]:
        """Why an age cannot be scored, and the cases by each."""
        outcome, origin = cohort.outcome, self.origin
        analysed, unscored, cases = origin.analysed(outcome), dict[float, Reason](), {}
        own_ages = outcome.own_ages(self.ages)
        for at, (age, own) in enumerate(zip(self.ages.tolist(), own_ages, strict=True)):
            is_case = origin.cases(outcome, own)
            is_control = analysed & ~is_case & (outcome.entry <= own) & (outcome.time >= own)
            cases[age] = cohort.n_subjects(is_case)
            if any(np.isnan(one[:, at]).all() for one in risks):
                unscored[age] = "not fitted"
            elif cohort.n_subjects(is_control) < FEWEST or not is_followed_to(cohort, origin, own):
                unscored[age] = "follow-up"
            elif cases[age] < FEWEST:
                unscored[age] = "few cases"
        return unscored, cases

    def _weighted(
        self,
        subjects: Subjects,
        cohort: Cohort,
        X: Any,
        risks: FloatArray,
        unscored: dict[float, Reason],
        causes: list[Any],
    ) -> list[tuple[ScoredAge, FloatArray]]:
        """The weights and risks at each age. An age that fails joins `unscored` and `causes`."""
        named = NamedRisks({UNNAMED: risks}, self.ages, self.origin, {})
        while len(left := np.flatnonzero(~np.isin(self.ages, list(unscored)))):
            arguments = subjects.y, cohort, self.censoring_model, subjects.sample_weight
            try:
                by_age = named.at(left).scored(self.columns(X), *arguments)
                return [(scored, by_name[UNNAMED]) for scored, by_name in by_age]
            except FitError as error:
                # Follow-up thins out with age, so without a named age the last is to blame.
                ages = self.ages[left]
                blamed = ages[np.isin(ages, getattr(finding_of(error), "ages", ()))]
                for age in blamed.tolist() or [float(ages.max())]:
                    unscored[age] = "failed"
                causes.append(error.args[0])
        return []
