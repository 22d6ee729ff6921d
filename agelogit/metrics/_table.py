"""The metrics by name, and their rows in the tables of `evaluate` and `compare`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from agelogit._data import Cohort
from agelogit._scoring import (
    Measure,
    ScoredAge,
    check_thresholds,
    limits,
    measure_auc,
    measure_brier,
    measure_intercept,
    measure_net_benefit,
    measure_observed_to_expected,
    measure_precision,
    measure_scaled_brier,
    measure_slope,
    standard_errors,
)
from agelogit._utils import FloatArray, exact_age, listed

Metric: TypeAlias = Callable[[ScoredAge, FloatArray, FloatArray], Measure]

COLUMNS = ["estimate", "se", "lower", "upper"]
METRICS: dict[str, Metric] = {
    "brier_score": measure_brier,
    "roc_auc": measure_auc,
    "average_precision": measure_precision,
    "scaled_brier_score": measure_scaled_brier,
    "calibration_slope": measure_slope,
    "calibration_intercept": measure_intercept,
    "observed_to_expected": measure_observed_to_expected,
}
_DEFAULT = ("brier_score", "roc_auc", "average_precision")


def chosen_metrics(metrics: Any, thresholds: Any) -> dict[str, Metric]:
    names = _DEFAULT if metrics is None else metrics
    if isinstance(names, str) or not np.iterable(names):
        names = METRICS if names == "all" else [names]
    names = list(names)
    is_known = all(isinstance(name, str) and name in METRICS for name in names)
    if not is_known or (not names and thresholds is None):
        raise ValueError(
            f'metrics must be "all" or list some of {listed(METRICS)}, not {metrics!r}. For the '
            "net benefit, pass thresholds."
        )
    chosen = {name: METRICS[name] for name in names}
    for one in () if thresholds is None else check_thresholds(thresholds):
        chosen[f"net_benefit_{exact_age(one)}"] = partial(measure_net_benefit, threshold=one)
    return chosen


def with_intervals(measures: Sequence[Measure], cohort: Cohort, critical: float) -> FloatArray:
    """One row of `COLUMNS` for each measure."""
    pairs = zip(measures, standard_errors(measures, cohort), strict=True)
    return np.array([[one.value, se, *limits(one, critical * se)] for one, se in pairs])
