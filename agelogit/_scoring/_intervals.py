"""Standard errors from influences, and intervals on a scale that suits each measure."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from agelogit._data import Cohort
from agelogit._regression import meat
from agelogit._scoring._measures import Measure
from agelogit._utils import FloatArray

_ROUNDING = 1e-12


def covariance(influence: FloatArray, cohort: Cohort) -> FloatArray:
    """Of estimates whose influences are the rows of `influence`."""
    return meat(
        lambda rows: influence[:, rows].copy(),
        len(influence),
        cohort.sample_weight,
        cluster=cohort.cluster,
        is_frequency=cohort.is_frequency,
    )


def standard_errors(measures: Sequence[Measure], cohort: Cohort) -> FloatArray:
    """NaN for a measure that no row can move, whose error of 0 would claim certainty."""
    se = np.sqrt([covariance(one.influence[None], cohort).item() for one in measures])
    return np.where(se < _ROUNDING, np.nan, se)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def limits(measure: Measure, margin: float) -> FloatArray:
    """The lower and upper limit, given the margin on the measure's own scale."""
    value, steps = np.float64(measure.value), np.array([-margin, margin])
    if measure.scale == "logit":
        return expit(logit(value) + steps / (value * (1 - value)))
    if measure.scale == "log" and value > 0:
        return value * np.exp(steps / value)
    if measure.scale == "log of the rest" and value < 1:
        return 1 - (1 - value) * np.exp(-steps / (1 - value))
    return value + steps
