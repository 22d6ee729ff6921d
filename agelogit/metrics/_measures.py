"""Each metric from arrays: its value, and its derivative in each row's sample weight."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from agelogit._scoring import ScoredAge, brier, brier_losses
from agelogit._utils import FloatArray, IntArray, warn


@dataclass(frozen=True)
class Measure:
    value: float
    influence: FloatArray  # with G held fixed


def measure_brier(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    value = brier(scored, sample_weight, risk)
    excess = brier_losses(scored, risk) - value * scored.at_risk
    return Measure(value, excess / (sample_weight @ scored.at_risk))


def measure_auc(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    ranks, cases, controls = _by_rank(scored, sample_weight, risk)
    if min(cases.sum(), controls.sum()) <= 0:
        return _undefined("AUC", "control" if cases.sum() > 0 else "case", scored)
    controls_below = (np.cumsum(controls) - controls / 2) / controls.sum()
    cases_above = (_from_top(cases) - cases / 2) / cases.sum()
    value = float(np.sum(cases * controls_below) / cases.sum())
    as_case = (controls_below - value) / cases.sum()
    as_control = (cases_above - value) / controls.sum()
    return Measure(value, _by_row(scored, ranks, as_case, as_control))


def measure_precision(scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray) -> Measure:
    ranks, cases, controls = _by_rank(scored, sample_weight, risk)
    if cases.sum() <= 0:
        return _undefined("average precision", "case", scored)
    flagged = _from_top(cases + controls)
    flagged[flagged == 0] = 1.0  # above the highest known row, where no case gives it a weight
    precision = _from_top(cases) / flagged
    value = float(np.sum(cases * precision) / cases.sum())
    # A row also moves the precision at every threshold that it passes.
    as_case = precision - value + np.cumsum(cases * (1 - precision) / flagged)
    as_control = -np.cumsum(cases * precision / flagged)
    return Measure(value, _by_row(scored, ranks, as_case, as_control) / cases.sum())


MEASURES: dict[str, Callable[[ScoredAge, FloatArray, FloatArray], Measure]] = {
    "brier_score": measure_brier,
    "roc_auc": measure_auc,
    "average_precision": measure_precision,
}


def _by_rank(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each row's rank among the distinct risks, and the weight of cases and controls at each."""
    _, ranks = np.unique(risk, return_inverse=True)
    cases = np.bincount(ranks, sample_weight * scored.as_case)
    controls = np.bincount(ranks, sample_weight * scored.as_control)
    return ranks, cases.astype(float), controls.astype(float)


def _by_row(
    scored: ScoredAge, ranks: IntArray, as_case: FloatArray, as_control: FloatArray
) -> FloatArray:
    return scored.as_case * as_case[ranks] + scored.as_control * as_control[ranks]


def _from_top(values: FloatArray) -> FloatArray:
    return np.cumsum(values[::-1])[::-1]


def _undefined(metric: str, lacking: str, scored: ScoredAge) -> Measure:
    warn(
        f"These rows hold no {lacking} at age {scored.age:g}, so the {metric} is NaN. "
        "Use more rows (fewer folds), another age, or the Brier score.",
        UndefinedMetricWarning,
    )
    return Measure(np.nan, np.full(len(scored.at_risk), np.nan))
