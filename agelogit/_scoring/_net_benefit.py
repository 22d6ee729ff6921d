"""The net benefit of treating those whose risk reaches a threshold."""

from typing import Any

import numpy as np

from agelogit._scoring._measures import Measure, weighted_share
from agelogit._scoring._scored_rows import ScoredAge
from agelogit._utils import FloatArray


def check_thresholds(thresholds: Any) -> FloatArray:
    try:
        values = np.array(thresholds, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values < 1)).all():
        raise ValueError(
            "thresholds must be risks from 0 up to but not including 1, such as [0.05, 0.1], "
            f"not {thresholds!r}."
        )
    return values


def measure_net_benefit(
    scored: ScoredAge, sample_weight: FloatArray, risk: FloatArray, threshold: float
) -> Measure:
    """True positives, less false positives at the odds of the threshold, per subject."""
    gain = scored.as_case - scored.as_control * threshold / (1 - threshold)
    return weighted_share(gain * (risk >= threshold), scored.as_either, sample_weight)
