"""Each group's own risks, with no covariates, for the same question that the model answers.

From a common start that is the Aalen-Johansen curve. From entry ages that differ it is not: that
curve follows someone from the cohort's first entry age, and the model each subject from their own.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agelogit._crude import RiskSets, at_risk_after, cumulative_incidence, reach
from agelogit._data import Cohort, Outcome, make_outcome
from agelogit._estimators import AgeGrid, AgeSpecificLogisticDR
from agelogit._utils import BoolArray, FloatArray, noise, warn
from agelogit.exceptions import FitError
from agelogit.report._messages import collected_warnings, subject_of
from agelogit.report._study import FEWEST_SHOWN, Study
from agelogit.report._text import some_ages

_COLUMNS = ["risk", "lower", "upper"]
_MOST_REPEATED_ROWS = 5_000_000


def is_aalen_johansen(study: Study) -> bool:
    return study.start_age is not None or not study.has_entry


def crude_risks(study: Study, groups: Mapping[str, BoolArray]) -> list[pd.DataFrame]:
    """For each group, by the model's fitted ages. NaN where its own data say nothing."""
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
