"""The two-step coefficient curves: LOESS through the estimates at each age."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._fit._estimates import Estimates, coefficient_table
from agelogit._regression import loess_operator, normal_quantile
from agelogit._utils import (
    BoolArray,
    FloatArray,
    ages_as_given,
    check_in_range,
    check_number,
    listed,
    warn,
)
from agelogit.exceptions import SeparationWarning


def smoothed(results: Estimates, span: float, ages: Any, level: float) -> pd.DataFrame:
    span, fit = check_number("span", span, 0, above=True), results.coefficients
    labels = results.ages if ages is None else ages_as_given(ages)
    targets = labels if ages is None else check_in_range(labels, results.ages[fit.fitted])
    values, se = np.full((2, len(targets), len(results.terms)), np.nan)
    whole = _operator(results.ages[fit.fitted], targets, span)
    for term, used in enumerate(fit.usable.T):
        try:
            rows, operator = (
                whole
                if (used == fit.fitted).all()
                else _operator(results.ages[used], targets, span)
            )
        except ValueError:  # too few ages are left of this term, as the warning says
            continue
        covariance = fit.covariance[:, term, :, term][np.ix_(used, used)]
        values[rows, term] = operator @ fit.values[used, term]
        se[rows, term] = np.sqrt(np.sum((operator @ covariance) * operator, axis=1))
    affected = [
        term for term, flags in zip(results.terms, fit.separated.T, strict=True) if flags.any()
    ]
    if affected:
        warn(
            f"The smooth of {listed(affected)} leaves out the ages at which it is separated. It "
            "is NaN outside the remaining ages, and everywhere if too few remain for the span.",
            SeparationWarning,
        )
    return coefficient_table(labels, results.terms, values, se, normal_quantile(level))


def _operator(ages: FloatArray, targets: FloatArray, span: float) -> tuple[BoolArray, FloatArray]:
    """Which targets lie within the ages, and the operator for those."""
    inside = (targets >= ages.min()) & (targets <= ages.max())
    return inside, loess_operator(ages, targets[inside], span)
