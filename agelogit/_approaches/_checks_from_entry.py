"""The checks of risks from entry (A, B, DR, the classifier and scores): entry ages and weights."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from agelogit._approaches._interface import Diagnostics
from agelogit._approaches._ipcw_weights import POSITIVITY_THRESHOLD, AgeWeights, diagnose
from agelogit._data import Cohort, RiskSet
from agelogit._findings import Finding
from agelogit._regression import standardised
from agelogit._utils import FloatArray

# These thresholds are rules of thumb. `benchmarks/defaults.py` counts how often they warn.
FEW_AT_RISK = 20
_MANY_ENTRANTS, _SHARE_OF_ENTRANTS = 10, 0.05
_WIDE_ENTRY = 0.24  # the entry age's standard deviation, over a mean length of follow-up
_FEWEST_ROWS, _MOST_ROWS = 100, 5000
_MEAN_WEIGHT_SLACK, _MEAN_WEIGHT_Z, _FEWEST_WEIGHTS = 0.05, 2.5, 30
_LARGE_WEIGHT, _LARGE_SHARE = 10, 0.05  # a weight is large above both; the share is of the risk set


def entry_findings(
    cohort: Cohort, ages: FloatArray, risk_set: RiskSet = "entered"
) -> Iterator[Finding]:
    """What the entry ages show before any fit."""
    entry = np.sort(cohort.outcome.entry)
    entered = np.searchsorted(entry, ages, side="right")
    just_entered = entered - np.searchsorted(entry, ages)
    crowded = (just_entered >= _MANY_ENTRANTS) & (just_entered > _SHARE_OF_ENTRANTS * entered)
    crowded &= ages > 0  # without entry ages, everyone enters at 0
    if crowded.any() and risk_set != "entered before":
        counts = dict(zip(ages[crowded], just_entered[crowded], strict=True))
        yield Finding.of("entry_at_analysis_age", counts, **_counts_by_age(counts))
    if _entry_age_is_lacking(cohort, ages):
        yield Finding.of("entry_age_not_modelled", earliest=entry[0], latest=entry[-1])


def _entry_age_is_lacking(cohort: Cohort, ages: FloatArray) -> bool:
    """Whether the time at risk differs widely between subjects, and X says nothing of it."""
    rows = slice(None, None, -(-len(cohort) // _MOST_ROWS))
    entry, values = cohort.outcome.entry[rows], cohort.features.values[rows]
    if entry.std() <= _WIDE_ENTRY * np.mean(cohort.outcome.time[rows] - entry):
        return False
    spans = (age - entry[entry < age] for age in ages)
    is_wide = any(
        len(one) >= _FEWEST_ROWS and one.std() > _WIDE_ENTRY * one.mean() for one in spans
    )
    return is_wide and explained(entry, values)[0] < 0.5


def explained(ages: FloatArray, values: FloatArray) -> tuple[float, FloatArray]:
    """The adjusted R^2 of ages on the columns and their squares, and each column's part in it."""
    if np.ptp(ages) == 0 or not values.size:
        return 0.0, np.zeros(values.shape[1])
    ones = np.ones(len(ages))
    linear = np.column_stack([standardised(column, ones)[0] for column in values.T])
    terms, target = np.hstack([linear, linear**2]), standardised(ages, ones)[0]
    terms -= terms.mean(axis=0)
    coef, _, rank, _ = np.linalg.lstsq(terms.T @ terms, target @ terms, rcond=1e-12)
    left = np.sum((target - terms @ coef) ** 2) / max(len(ages) - 1 - int(rank), 1)
    sizes = (terms * coef).reshape(len(ages), 2, -1).sum(axis=1).std(axis=0)
    return (1 - float(left) if 2 * rank < len(ages) else 0.0), sizes


def weight_findings(
    cohort: Cohort, weights: Sequence[AgeWeights], *, for_scores: bool = False
) -> list[Finding]:
    """For weights that serve a classifier or a score."""
    rows = {one.status.age: diagnose(cohort, one) for one in weights}
    variances = {one.status.age: mean_weight_variance(cohort, one) for one in weights}
    if not for_scores:
        return list(ipcw_findings(rows, variances, is_robust=False))
    return [*_positivity("scores_positivity", rows), *_mean("scores_mean_weight", rows, variances)]


def ipcw_findings(
    rows: Mapping[float, Diagnostics],
    variances: Mapping[float, float],
    *,
    is_robust: bool,
    early_entrants: bool = False,
) -> Iterator[Finding]:
    """From the diagnostics of the fitted ages, and the variance of each age's mean weight."""
    yield from _positivity("positivity", rows, early_entrants=early_entrants or None)
    yield from _mean("mean_weight_dr" if is_robust else "mean_weight", rows, variances)
    if large := {
        age: row.largest_weight
        for age, row in rows.items()
        if row.largest_weight > max(_LARGE_WEIGHT, _LARGE_SHARE * row.at_risk)
        and not row.unsupported
    }:
        yield Finding.of("large_weights", large, largest=max(large.values()))
    if capped := {age: row.capped for age, row in rows.items() if row.capped}:
        yield Finding.of("capped_weights", capped, count=max(capped.values()))
    if few := [age for age, row in rows.items() if row.controls < FEW_AT_RISK]:
        yield Finding.of("few_controls", few, enough=FEW_AT_RISK)


def _positivity(code: str, rows: Mapping[float, Diagnostics], **values: Any) -> Iterator[Finding]:
    if counts := {age: row.unsupported for age, row in rows.items() if row.unsupported}:
        worst = max(counts, key=lambda age: counts[age] / rows[age].at_risk)
        values.update(worst_age=[worst], worst_count=counts[worst], **_counts_by_age(counts))
        values.update(worst_at_risk=rows[worst].at_risk, threshold=POSITIVITY_THRESHOLD)
        yield Finding.of(code, counts, **values)


def _mean(
    code: str, rows: Mapping[float, Diagnostics], variances: Mapping[float, float]
) -> Iterator[Finding]:
    """Under the true G the mean of W is 1, unless some at risk are unsupported."""
    if wrong := {
        age: row.mean_weight
        for age, row in rows.items()
        if abs(row.mean_weight - 1) > _MEAN_WEIGHT_SLACK
        and (row.mean_weight - 1) ** 2 > _MEAN_WEIGHT_Z**2 * variances[age]
        and not row.unsupported
    }:
        yield Finding.of(code, wrong, mean=max(wrong.values(), key=lambda mean: abs(mean - 1)))


def mean_weight_variance(cohort: Cohort, weights: AgeWeights) -> float:
    """The sampling variance of the mean of W over the risk set."""
    share = cohort.weight * weights.status.at_risk
    share /= share.sum()
    squares = share**2 / cohort.weight if cohort.is_frequency else share**2
    variance = squares @ (weights.values - share @ weights.values) ** 2
    return _bounded(float(variance), squares.sum(), int(np.count_nonzero(share)))


def stored_mean_weight_variance(row: Diagnostics) -> float:
    """The same from Kish's effective size, which is exact without sampling weights."""
    variance = row.mean_weight**2 * (1 / row.effective_n - 1 / row.at_risk)
    return _bounded(variance, 1 / row.at_risk, row.at_risk)


def _bounded(variance: float, squared_shares: float, n_rows: int) -> float:
    """Too few rows allow no test. The bound keeps one huge weight from excusing itself."""
    return min(variance, 4 * squared_shares) if n_rows >= _FEWEST_WEIGHTS else np.inf


def _counts_by_age(counts: Mapping[float, int]) -> dict[str, Any]:
    """The count at the first age, and at the one later age or the most at several."""
    first, *later = sorted(counts)
    at_later = [counts[age] for age in later]
    rest = {"second" if len(later) == 1 else "most": max(at_later, default=None)}
    return {"first": first, "count": counts[first], "later": later, **rest}
