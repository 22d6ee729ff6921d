"""Which of approaches A and B is the more precise on a cohort."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agelogit._approaches import AlreadyFitted
from agelogit._data import check_same_index, read_features
from agelogit._estimators._by_approach import AgeSpecificLogisticA, AgeSpecificLogisticB
from agelogit._findings import warn
from agelogit._fit import FitOutput, fit_ages
from agelogit._utils import ages_as_given
from agelogit.exceptions import FitError


def compare_efficiency(X: Any, y: Any, ages: Any, *, censoring_model: Any = None) -> pd.DataFrame:
    """The sandwich variances of approaches A and B, and their difference.

    The difference estimates Gamma^-1 (Sigma_A - Sigma_B) Gamma^-1 / n of Zhou, Hu, Xiong and
    Yuan (2026), arXiv:2603.23767. Both approaches use the same fit of G, and treat it as known.
    Precision says nothing about bias.

    Parameters
    ----------
    X : table of shape (n, p)
    y : outcome
    ages : sequence of float
    censoring_model : survival estimator, optional
        By default a `CensoringForest`.

    Returns
    -------
    DataFrame
        By age and term: `variance_a`, `variance_b` and `difference`, which is A's less B's, so
        that it is positive where B is the more precise. NaN where an approach cannot be fitted.

    Examples
    --------
    >>> from agelogit import compare_efficiency
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 5000, random_state=0)  # synthetic, light censoring
    >>> table = compare_efficiency(cohort.X, cohort.y, [35], censoring_model=cohort.censoring)
    >>> bool(table.loc[(35, "z1"), "difference"] < 0)
    True
    """
    check_same_index(X=X, y=y)
    ages, first = ages_as_given(ages), AgeSpecificLogisticA(censoring_model=censoring_model)
    data = first._read_cohort(read_features(X), y, None, None)
    fit_a = fit_ages(replace(first._fit_settings(), on_error="warn"), data, ages)
    fitted = fit_a.attributes["_censoring"]
    second = AgeSpecificLogisticB(
        censoring_model=censoring_model if fitted is None else AlreadyFitted(fitted)
    )
    a, b = _variances(fit_a), np.nan
    try:
        settings = replace(second._fit_settings(), on_error="warn")
        b = _variances(fit_ages(settings, data, ages))
    except FitError as error:  # that only A can be fitted is an answer too
        warn("approach_b_not_fitted", cause=str(error))
    return pd.DataFrame({"variance_a": a, "variance_b": b, "difference": a - b})


def _variances(fit: FitOutput) -> pd.Series:
    return fit.estimates.summary(0.95)["se"] ** 2
