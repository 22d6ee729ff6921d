"""The risks by an exposure: standardised, compared, and crude.

A crude risk answers the model's question without its covariates. From a common start that is the
Aalen-Johansen estimate. From entry ages that differ it is not: that curve follows someone from the
cohort's first entry age, and the model follows each subject from their own.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._crude import cumulative_incidence, reach
from agelogit._data import Cohort, NumberAtRisk, Outcome, column_name, in_decimal, make_outcome
from agelogit._estimators import AgeGrid, AgeSpecificLogisticDR, ModelView, Wording
from agelogit._findings import Finding, announce, collected, warn
from agelogit._utils import BoolArray, FloatArray, joined, noise
from agelogit.effects._internal import (
    FEW_VALUES,
    exposure_levels,
    exposure_position,
    risks_and_comparison,
)
from agelogit.exceptions import FitError
from agelogit.report import _page as text
from agelogit.report._cohort import FEWEST_SHOWN, Study
from agelogit.report._page import Row, Table

_MOST_LEVELS = 100  # a rule of thumb: a column with more labels identifies subjects
_MOST_IN_A_SENTENCE = 4
_MOST_REPEATED_ROWS = 5_000_000  # for memory: frequency weights are expanded into rows
_RISK = ["risk", "lower", "upper"]


@dataclass(frozen=True)
class ExposureRisks:
    """The risks under each value of an exposure, and in the subjects at or around that value."""

    words: Wording
    column: Any
    values: list[Any]  # the reference first
    edges: list[float] | None  # of the parts of a continuous exposure
    standardised: pd.DataFrame  # by age and value
    comparison: pd.DataFrame  # by age, value and measure
    crude: list[pd.DataFrame]  # for each value's group, by age

    @classmethod
    def of(cls, study: Study, exposure: Any) -> Self:
        column = study.table.iloc[:, exposure_position(study.table.columns.tolist(), exposure)]
        levels = shown_levels(study, column)
        medians, edges = thirds(study, column) if levels is None else (None, None)
        X, y, sample_weight, cluster = study.population()
        standardised, comparison = risks_and_comparison(
            study.model.model, X, y, exposure, medians, sample_weight, cluster
        )
        # Levels come back in the formula's order, with the odds ratios' reference first.
        values = standardised.index.unique("value").tolist()
        if levels is not None and getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32:
            values = in_decimal(np.array(values, np.float32)).tolist()
        risks = cls(study.words, column.name, values, edges, standardised, comparison, [])
        named = risks.name if levels is None else f"{risks.name} ="
        groups = zip(risks.group_names, risks.members(column), strict=True)
        crude = [crude_risks(study, f"{named} {group}", rows) for group, rows in groups]
        return replace(risks, crude=crude)

    @property
    def name(self) -> str:
        return self.words.column(column_name(self.column))

    @property
    def is_continuous(self) -> bool:
        return self.edges is not None

    @cached_property
    def order(self) -> list[int]:
        """The positions of the values, as they are shown."""
        shown = self.words.ordered(column_name(self.column), self.values)
        return [self.values.index(one) for one in (self.values if self.edges else shown)]

    @cached_property
    def value_names(self) -> list[str]:
        names = [self.words.level(column_name(self.column), value) for value in self.values]
        return names if len(set(names)) == len(names) else list(map(repr, self.values))

    @cached_property
    def group_names(self) -> list[str]:
        if self.edges is None:
            return self.value_names
        return [text.between(*part) for part in pairwise(self.edges)]

    def members(self, column: pd.Series) -> list[BoolArray]:
        """For each value, its group's rows in this column. A missing value is in no group."""
        if self.edges is None:
            codes = pd.Index(self.values).get_indexer(in_decimal(column))
            return [codes == code for code in range(len(self.values))]
        numbers = column.to_numpy(float, na_value=np.nan)
        return [(numbers > low) & (numbers <= high) for low, high in pairwise(self.edges)]

    def groups_in(self, table: pd.DataFrame) -> dict[str, BoolArray]:
        """The same by the groups' names, as they are shown."""
        members = self.members(table[self.column])
        return {self.group_names[at]: members[at] for at in self.order}

    def curve(self, position: int) -> pd.DataFrame:
        """The standardised risks under one of the values, by age."""
        return self.standardised.iloc[position :: len(self.values)].droplevel("value").sort_index()

    def _contrast(self, position: int, measure: str) -> pd.DataFrame:
        """The risk difference or ratio of one of the later values against the first, by age."""
        table = self.comparison.xs(measure, level="measure")
        return table.iloc[position - 1 :: len(self.values) - 1].droplevel("value").sort_index()

    def headline(self, ages: list[float]) -> str:
        """The standardised risks at the last of these ages, if they are few and have intervals."""
        if not ages or len(self.values) > _MOST_IN_A_SENTENCE:
            return ""
        risks = self.standardised.loc[ages[-1], _RISK].to_numpy()
        if np.isnan(risks).any():
            return ""
        parts = [
            f"{text.percentage(*risks[at], unit='%')} for {self.value_names[at]}"
            for at in self.order
        ]
        read = dict.fromkeys(name for term in self.words.model.terms for name in term.variables)
        others = [self.words.column(name) for name in read if name != column_name(self.column)]
        return (
            f"The standardised risk of {self.words.event} by {self.words.at(ages[-1])} (95% "
            f"confidence interval), according to {self.name}, is {joined(parts)}."
            + self._difference_at(ages[-1])
            + (f" The risks are adjusted for {joined(others, 12)}." if others else "")
        )

    def _difference_at(self, age: float) -> str:
        """As a sentence, where there is only one."""
        if len(self.values) != 2:
            return ""
        difference = self._contrast(1, "difference").loc[age, ["estimate", "lower", "upper"]]
        shown = text.percentage(*difference, unit=" percentage points")
        return f" The difference, {self.value_names[1]} minus {self.value_names[0]}, is {shown}."

    def table(self, ages: FloatArray, doubtful: Collection[float]) -> Table:
        rows, cells = [], [self._cells(at, ages) for at in range(len(self.values))]
        for index, age in enumerate(ages):
            rows.append(Row(text.by_age(age, self.words, doubtful)))
            for at in self.order:
                crude = text.only_if(self.is_continuous, f" (crude: {self.group_names[at]})")
                rows.append(Row(self.value_names[at] + crude, cells[at][index], is_indented=True))
        header = ["Crude risk (%)", "Standardised risk (%)", "Risk difference", "Risk ratio"]
        notes = text.about_doubt(any(age in doubtful for age in ages))
        notes += ["Differences, in percentage points, and ratios compare the standardised risks."]
        if any(text.NO_VALUE in row.cells for row in rows):
            notes.append(
                f"{text.NO_VALUE} No estimate: the group has fewer than {FEWEST_SHOWN} subjects, "
                "too few cases or too little follow-up."
            )
        return Table(
            f"Risks by {self.name}, with 95% confidence intervals",
            [self.name, *header],
            rows,
            notes,
        )

    def _cells(self, at: int, ages: FloatArray) -> list[tuple[str, ...]]:
        """The table's cells for one value of the exposure, by age."""
        risks = [one.loc[ages, _RISK].to_numpy() for one in (self.crude[at], self.curve(at))]
        columns = [[text.percentage(*risk) for risk in one] for one in risks]
        if at == 0:
            references = text.reference(0), text.reference(1)
            return [(*cells, *references) for cells in zip(*columns, strict=True)]
        differences, ratios = (
            self._contrast(at, measure).loc[ages, ["estimate", "lower", "upper"]].to_numpy()
            for measure in ("difference", "ratio")
        )
        columns.append([text.percentage(*one) for one in differences])
        columns.append([text.NO_VALUE if np.isnan(r).any() else text.ratio(*r) for r in ratios])
        return list(zip(*columns, strict=True))


def shown_levels(study: Study, column: pd.Series) -> list[Any] | None:
    """As for the effects, but None if one of several numbers is rare enough to identify someone."""
    is_factor = study.is_factor(column.name)
    levels = exposure_levels(column, is_factor)
    if levels is not None and len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The exposure {column.name!r} has {len(levels):,} levels, and a report compares at "
            f"most {_MOST_LEVELS}. Merge some, or choose another column."
        )
    if levels is None or len(levels) <= 2 or is_factor or not types.is_numeric_dtype(column):
        return levels
    counts = np.bincount(pd.factorize(column)[0] + 1, study.subjects_per_row)[1:]
    return levels if counts.min() >= FEWEST_SHOWN else None


def thirds(study: Study, column: pd.Series) -> tuple[list[float], list[float]]:
    """Cut a continuous exposure at round numbers near its tertiles: the medians, and the edges."""
    values = column.to_numpy(float, na_value=np.nan)
    distinct, count = np.unique(values[np.isfinite(values)]), study.cohort.n_subjects
    tertiles = study.quantiles(values, [1 / 3, 2 / 3], np.isfinite(values))
    decimals = text.decimals_for(np.ptp(tertiles) or distinct.std()) * bool((distinct % 1).any())
    # Where most subjects share the least or the largest value, a cut must still set them apart.
    scale, edges = 10.0**decimals, [-np.inf]
    least, most = np.ceil(distinct[0] * scale) / scale, np.floor(distinct[-2] * scale) / scale
    for cut in np.clip(tertiles.round(decimals), least, most).tolist():
        if min(count((values > edges[-1]) & (values <= cut)), count(values > cut)) >= FEWEST_SHOWN:
            edges.append(cut)
    if len(edges) == 1:
        raise ValueError(
            f"The exposure {column.name!r} cannot be cut into parts of {FEWEST_SHOWN} or more "
            "subjects. Make a factor of it, or choose another column."
        )
    edges, medians = [*edges, np.inf], []
    for low, high in pairwise(edges):
        rows = (values > low) & (values <= high)
        median = round(float(study.quantiles(values, 0.5, rows)), decimals)
        # Among a few values, or beyond the part's own, a round number would be nobody's.
        if len(distinct) <= FEW_VALUES or not values[rows].min() <= median <= values[rows].max():
            median = float(values[rows][np.abs(values[rows] - median).argmin()])
        medians.append(median)
    return medians, edges


def is_aalen_johansen(study: Study) -> bool:
    """Whether everyone's risk starts at one point: a starting age, or time 0."""
    return not (study.origin.is_from_entry and study.origin.is_age)


def crude_risks(study: Study, name: str, rows: BoolArray) -> pd.DataFrame:
    """One group's crude risks at the model's fitted ages, or NaN where it has no estimate."""
    cohort, fitted = study.cohort, study.model.fitted
    ages, labels = study.exact_ages[fitted], study.model.labels[fitted]
    values = np.full((len(ages), len(_RISK)), np.nan)
    if cohort.n_subjects(rows) >= FEWEST_SHOWN:
        cluster = None if cohort.cluster is None else cohort.cluster[rows]
        is_one_cluster = cluster is not None and np.ptp(cluster) == 0
        group = replace(cohort.take(rows), cluster=None if is_one_cluster else cluster)
        estimate = _aalen_johansen if is_aalen_johansen(study) else _from_entry
        with collected() as found:
            estimate(study, group, ages, values)
        if is_one_cluster:
            values[:, 1:] = np.nan
            found.append(Finding.of("exposure_within_cluster"))
        source = f"the crude risks for {name}"
        announce(replace(one, values={**one.values, "source": source}) for one in found)
    return pd.DataFrame(values, labels, _RISK).sort_index()


def _as_y(outcome: Outcome) -> Any:
    entry = outcome.entry if outcome.entry.any() else None
    fields = {"entry": entry, "censor_time": outcome.censor_time}
    if not outcome.competing.any():
        return make_outcome(outcome.time, outcome.event, **fields)
    status = outcome.event + 2 * outcome.competing
    return make_outcome(outcome.time, status, cause=1, **fields)


def _aalen_johansen(study: Study, group: Cohort, ages: FloatArray, values: FloatArray) -> None:
    """Fill in `values` up to the last age that the group's follow-up reaches."""
    y, weight, start_age = _as_y(group.outcome), group.weight, study.origin.start_age
    # `cumulative_incidence` takes every weight for a sampling weight.
    is_counted = group.is_frequency and group.cluster is None
    has_interval = not is_counted or weight.sum() <= _MOST_REPEATED_ROWS
    if is_counted and has_interval:
        y, weight = y.repeat(weight.astype(int)), np.ones(round(weight.sum()))
    at_risk = NumberAtRisk.of(study.origin.at_risk_after(group.outcome), group.outcome.time)
    if (known := ages <= reach(group.outcome, at_risk, start_age or 0.0)).any():
        values[known] = cumulative_incidence(
            y, ages[known], start_age=start_age, sample_weight=weight, cluster=group.cluster
        )[_RISK]
    if not has_interval:
        values[:, 1:] = np.nan


def _from_entry(study: Study, group: Cohort, ages: FloatArray, values: FloatArray) -> None:
    """Fill in the share of cases among those who have entered, by DR with only an intercept."""
    model, outcome = study.model, group.outcome
    if model.origin.has_time_term:
        outcome = _entering_just_after(outcome, ages)
    estimator = AgeSpecificLogisticDR(
        covariates=[], efficient=False, weight_type=model.estimator.weight_type
    )
    if model.estimator.variance == "jackknife":
        estimator.set_params(variance="jackknife")
    entry = outcome.entry[:, None]
    with suppress(FitError):  # at every age, as in a group without cases
        with collected() as found:
            grid = AgeGrid(estimator, ages, n_jobs=model.final.n_jobs)
            grid.fit(entry, _as_y(outcome), group.weight, group.cluster)
        values[:] = grid.predict_interval(entry[:1])[_RISK]
        # The other findings of this fit are about a model that the reader never sees.
        announce(one for one in found if one.code == "few_effective_clusters")
        if (is_weak := ModelView.of(grid).unsupported & ~model.unsupported[model.fitted]).any():
            warn("crude_risk_extrapolated", ages[is_weak])
    for at, age in enumerate(ages):
        status = outcome.status(age)
        if group.n_subjects(status.at_risk) < FEWEST_SHOWN:
            values[at] = np.nan
        elif not status.is_case.any() and (status.at_risk & (outcome.time >= age)).any():
            values[at] = 0.0, np.nan, np.nan


def _entering_just_after(outcome: Outcome, ages: FloatArray) -> Outcome:
    """A model with `entry_column` leaves out, at each age, those who enter at that very age."""
    entry = outcome.entry + 100 * noise(outcome.entry) * np.isin(outcome.entry, ages)
    censor_time = None if outcome.censor_time is None else np.maximum(outcome.censor_time, entry)
    return replace(
        outcome, entry=entry, time=np.maximum(outcome.time, entry), censor_time=censor_time
    )
