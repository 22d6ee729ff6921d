"""The risks by an exposure: standardised, compared, and crude.

A crude risk answers the model's question without its covariates. From a common start that is the
Aalen-Johansen estimate. From entry ages that differ it is not: that curve follows someone from the
cohort's first entry age, and the model follows each subject from their own.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._crude import RiskSets, at_risk_after, cumulative_incidence, reach
from agelogit._data import Cohort, Outcome, make_outcome
from agelogit._estimators import AgeGrid, AgeSpecificLogisticDR
from agelogit._utils import BoolArray, FloatArray, joined, listed, noise, some_ages, warn
from agelogit.effects import compare_risks, standardized_risks
from agelogit.exceptions import FitError
from agelogit.report import _page as text
from agelogit.report._cohort import FEWEST_SHOWN, Study, column_name
from agelogit.report._messages import collected_warnings, subject_of
from agelogit.report._page import Row, Table
from agelogit.report._terms import factor_columns

_MOST_LEVELS = 100  # a rule of thumb: a column with more labels identifies subjects
_MOST_NUMBERED_LEVELS, _FEW_VALUES = 6, 10
_MOST_IN_A_SENTENCE = 4
_RISK = ["risk", "lower", "upper"]


@dataclass(frozen=True)
class ExposureRisks:
    """The risks under each value of an exposure, and in the subjects at or around that value."""

    name: str
    values: list[Any]
    groups: dict[str, BoolArray]
    is_continuous: bool
    standardised: pd.DataFrame  # by age and value
    comparison: pd.DataFrame  # by age, value and measure
    crude: list[pd.DataFrame]  # for each group, by age

    @classmethod
    def of(cls, study: Study, exposure: Any) -> Self:
        column = study.table.iloc[:, _position(study.table.columns.tolist(), exposure)]
        name, is_continuous = column_name(column.name), _is_continuous(study, column)
        values, groups = _thirds(study, column) if is_continuous else _levels(column)
        X, y, sample_weight, cluster = study.arguments
        options = {"sample_weight": sample_weight, "cluster": cluster}
        is_factor = column.name in factor_columns(study.model)
        options["values"] = None if is_factor else values
        standardised = standardized_risks(study.model.whole, X, y, exposure, **options)
        comparison = compare_risks(study.model.whole, X, y, exposure, **options)
        if is_factor:  # in the formula's order, with the odds ratios' reference first
            by_value = dict(zip(values, groups.items(), strict=True))
            values = standardised.index.unique("value").tolist()
            groups = dict(by_value[value] for value in values)
        crude = crude_risks(study, {f"{name}: {group}": rows for group, rows in groups.items()})
        return cls(name, values, groups, is_continuous, standardised, comparison, crude)

    def curve(self, position: int) -> pd.DataFrame:
        """The standardised risks under one of the values, by age."""
        return self.standardised.iloc[position :: len(self.values)].droplevel("value").sort_index()

    def _contrast(self, position: int, measure: str) -> pd.DataFrame:
        """The risk difference or ratio of one of the later values against the first, by age."""
        table = self.comparison.xs(measure, level="measure")
        return table.iloc[position - 1 :: len(self.values) - 1].droplevel("value").sort_index()

    def headline(self, ages: list[float], clock: str) -> str:
        """The standardised risks at the last of these ages, if they are few and have intervals."""
        if not ages or len(self.values) > _MOST_IN_A_SENTENCE:
            return ""
        risks = self.standardised.loc[ages[-1], _RISK]
        if risks.isna().any(axis=None):
            return ""
        parts = [
            f"{text.percentage(*risk).replace(' (', '% (')} for {self.name} = {text.label(value)}"
            for value, risk in zip(self.values, risks.to_numpy(), strict=True)
        ]
        when = f"By {clock} {text.number(ages[-1])}"
        return f"{when}, the standardised risk (95% confidence interval) is {joined(parts)}."

    def table(self, ages: FloatArray, clock: str, doubtful: Collection[float]) -> Table:
        rows, cells = [], [self._cells(at, ages) for at in range(len(self.values))]
        for index, age in enumerate(ages):
            rows.append(Row(text.by_age(age, clock, doubtful)))
            for at, group in enumerate(self.groups):
                value = text.label(self.values[at])
                name = f"{value} (crude: {group})" if self.is_continuous else group
                rows.append(Row(name, cells[at][index], is_indented=True))
        header = ["Crude risk (%)", "Standardised risk (%)", "Difference", "Ratio"]
        notes = ["Differences, in percentage points, and ratios compare the standardised risks."]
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
            return [
                (*cells, "0 (reference)", "1 (reference)") for cells in zip(*columns, strict=True)
            ]
        differences, ratios = (
            self._contrast(at, measure).loc[ages, ["estimate", "lower", "upper"]].to_numpy()
            for measure in ("difference", "ratio")
        )
        columns.append([text.percentage(*one) for one in differences])
        columns.append([text.NO_VALUE if np.isnan(r).any() else text.ratio(*r) for r in ratios])
        return list(zip(*columns, strict=True))


def _position(labels: list[Any], exposure: Any) -> int:
    if (isinstance(exposure, str) or types.is_integer(exposure)) and exposure in labels:
        return labels.index(exposure)
    if types.is_integer(exposure) and -len(labels) <= exposure < len(labels):
        return int(exposure)
    given = repr(exposure) if np.isscalar(exposure) else f"a {type(exposure).__name__}"
    raise ValueError(f"exposure is {given}, but must name one column of X: {listed(labels, 40)}.")


def _is_continuous(study: Study, column: pd.Series) -> bool:
    """A few numbers are levels, unless one is so rare that it would single its subjects out."""
    if not types.is_numeric_dtype(column) or column.name in factor_columns(study.model):
        return False
    codes = pd.factorize(column)[0]
    counts = np.bincount(codes + 1, study.heads)[1:]
    return len(counts) > 2 and (
        len(counts) > _MOST_NUMBERED_LEVELS or min(counts.tolist()) < FEWEST_SHOWN
    )


def _levels(column: pd.Series) -> tuple[list[Any], dict[str, BoolArray]]:
    codes, levels = pd.factorize(column, sort=True)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The exposure {column.name!r} has {len(levels):,} levels, and a report compares at "
            f"most {_MOST_LEVELS}. Merge some, or choose another column."
        )
    values = levels.tolist()
    names = [text.label(value) for value in values]
    names = names if len(set(names)) == len(names) else [repr(value) for value in values]
    return values, {name: codes == code for code, name in enumerate(names)}


def _thirds(study: Study, column: pd.Series) -> tuple[list[Any], dict[str, BoolArray]]:
    """Cut a continuous exposure at round numbers near its tertiles, and give each part's median."""
    values = column.to_numpy(float, na_value=np.nan)
    distinct, heads = np.unique(values[np.isfinite(values)]), study.cohort.heads
    tertiles = study.quantiles(values, [1 / 3, 2 / 3], np.isfinite(values))
    decimals = text.decimals_for(np.ptp(tertiles) or distinct.std()) * bool((distinct % 1).any())
    # Where most subjects share the least or the largest value, a cut must still set them apart.
    scale, edges = 10.0**decimals, [-np.inf]
    least, most = np.ceil(distinct[0] * scale) / scale, np.floor(distinct[-2] * scale) / scale
    for cut in np.clip(tertiles.round(decimals), least, most).tolist():
        if min(heads((values > edges[-1]) & (values <= cut)), heads(values > cut)) >= FEWEST_SHOWN:
            edges.append(cut)
    if len(edges) == 1:
        raise ValueError(
            f"The exposure {column.name!r} cannot be cut into parts of {FEWEST_SHOWN} or more "
            "subjects. Make a factor of it, or choose another column."
        )
    groups, medians = {}, []
    for low, high in pairwise([*edges, np.inf]):
        rows = groups[text.between(low, high)] = (values > low) & (values <= high)
        median = round(float(study.quantiles(values, 0.5, rows)), decimals)
        # Among a few values, or beyond the part's own, a round number would be nobody's.
        if len(distinct) <= _FEW_VALUES or not values[rows].min() <= median <= values[rows].max():
            median = float(values[rows][np.abs(values[rows] - median).argmin()])
        medians.append(median)
    return medians, groups


_COLUMNS = ["risk", "lower", "upper"]
_MOST_REPEATED_ROWS = 5_000_000  # for memory: frequency weights are expanded into rows


def is_aalen_johansen(study: Study) -> bool:
    return study.start_age is not None or not study.has_entry


def crude_risks(study: Study, groups: Mapping[str, BoolArray]) -> list[pd.DataFrame]:
    """Each group's crude risks at the model's fitted ages, or NaN where it has no estimate."""
    estimates, tables = study.model.estimates, []
    fitted = estimates.coefficients.fitted
    ages, labels = study.exact_ages[fitted], estimates.ages[fitted]
    estimate = _aalen_johansen if is_aalen_johansen(study) else _from_entry
    for name, rows in groups.items():
        values = np.full((len(ages), len(_COLUMNS)), np.nan)
        if study.cohort.heads(rows) >= FEWEST_SHOWN:
            with collected_warnings() as messages:
                values = estimate(study, _with_own_clusters(study.cohort, rows), ages)
            for message in messages:
                warn(f"Crude risks for {name}. {message}")
        tables.append(pd.DataFrame(values, labels, _COLUMNS).sort_index())
    return tables


def _with_own_clusters(cohort: Cohort, rows: BoolArray) -> Cohort:
    return replace(
        cohort.take(rows), cluster=None if cohort.cluster is None else cohort.cluster[rows]
    )


def _as_y(outcome: Outcome) -> Any:
    entry = outcome.entry if outcome.entry.any() else None
    fields = {"entry": entry, "censor_time": outcome.censor_time}
    if not outcome.competing.any():
        return make_outcome(outcome.time, outcome.event, **fields)
    status = outcome.event + 2 * outcome.competing
    return make_outcome(outcome.time, status, cause=1, **fields)


def _clusters(group: Cohort) -> tuple[Any, bool]:
    """The argument `cluster`, and whether intervals are possible: in one cluster they are not."""
    is_one = group.cluster is not None and np.ptp(group.cluster) == 0
    if is_one:
        warn(
            "The group lies within one cluster, so they have no interval. The model's intervals "
            "for this group are far too narrow."
        )
    return None if is_one else group.cluster, not is_one


def _aalen_johansen(study: Study, group: Cohort, ages: FloatArray) -> FloatArray:
    y, weight, (cluster, has_interval) = _as_y(group.outcome), group.weight, _clusters(group)
    if group.is_frequency and cluster is None:  # its weights are always sampling weights
        has_interval &= weight.sum() <= _MOST_REPEATED_ROWS
        if has_interval:
            y, weight = y.repeat(weight.astype(int)), np.ones(round(weight.sum()))
    values = np.full((len(ages), len(_COLUMNS)), np.nan)
    options = {"start_age": study.start_age, "sample_weight": weight, "cluster": cluster}
    risk_sets = RiskSets.of(at_risk_after(group.outcome, study.start_age), group.outcome.time)
    if (known := ages <= reach(group.outcome, risk_sets, study.start_age or 0.0)).any():
        values[known] = cumulative_incidence(y, ages[known], **options)[_COLUMNS]
    values[:, 1:] += 0.0 if has_interval else np.nan
    return values


def _from_entry(study: Study, group: Cohort, ages: FloatArray) -> FloatArray:
    """The share of those who have entered who are cases: approach DR with only an intercept."""
    outcome, (cluster, has_interval) = group.outcome, _clusters(group)
    if study.model.estimates.origin.entry_column is not None:
        outcome = _entering_just_after(outcome, ages)
    estimator = AgeSpecificLogisticDR(
        covariates=[], efficient=False, weight_type=study.model.estimator.weight_type
    )
    values, entry = np.full((len(ages), len(_COLUMNS)), np.nan), outcome.entry[:, None]
    with collected_warnings() as messages:
        try:
            grid = AgeGrid(estimator, ages).fit(entry, _as_y(outcome), group.weight, cluster)
        except FitError:  # at every age, as in a group without cases
            grid = None
    if grid is not None:
        values = grid.predict_interval(entry[:1])[_COLUMNS].to_numpy(copy=True)
        _warn_about(study, grid, messages)
    for at, age in enumerate(ages):
        status = outcome.status(age)
        if group.heads(status.at_risk) < FEWEST_SHOWN:
            values[at] = np.nan
        elif not status.is_case.any() and (status.at_risk & (outcome.time >= age)).any():
            values[at] = 0.0, np.nan, np.nan
    values[:, 1:] += 0.0 if has_interval else np.nan
    return values


def _entering_just_after(outcome: Outcome, ages: FloatArray) -> Outcome:
    """A model with `entry_column` leaves out, at each age, those who enter at that very age."""
    entry = outcome.entry + 100 * noise(outcome.entry) * np.isin(outcome.entry, ages)
    censor_time = None if outcome.censor_time is None else np.maximum(outcome.censor_time, entry)
    return replace(
        outcome, entry=entry, time=np.maximum(outcome.time, entry), censor_time=censor_time
    )


def _warn_about(study: Study, grid: Any, messages: list[str]) -> None:
    """The remedies in this fit's own warnings are not the reader's to take."""
    for message in messages:
        if subject_of(message) == "Few clusters":
            warn(message)
    table, estimates = grid.diagnostics(), study.model.estimates
    is_new = estimates.diagnostics_table()[estimates.coefficients.fitted]["unsupported"] == 0
    if len(weak := table.index[(table["unsupported"] > 0) & is_new.to_numpy()]):
        warn(f"At {some_ages(weak, table.index, 'age')} they are partly extrapolated.")
