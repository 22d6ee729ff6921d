"""Wald's test that several terms are all 0."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from agelogit._estimators import final_model
from agelogit._regression import over_all_ages
from agelogit._utils import listed_ages, warn
from agelogit.effects._curves import check_intervals
from agelogit.effects._terms import chosen_terms

_SINGULAR = 1e-12


def joint_test(
    model: Any, terms: Any, *, level: float = 0.95, simultaneous: bool = False
) -> pd.DataFrame:
    """Test at each age that a whole factor, spline or set of interactions has no effect.

    It is Wald's chi-square test, which needs a fair number of cases for each term. It is NaN
    at an age where one of these terms is separated.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    terms : str or list of str
        A string is a formula's variable, and stands for all the terms that use it; ``"a:b"``
        stands for those that use both. In a list, a name of `summary` is that term alone, and
        any other is a variable.
    level : float, default=0.95
        For ``attrs["critical_value"]``, the statistic at which `p_value` is 1 - `level`.
    simultaneous : bool, default=False
        True adjusts the p-values for all the ages, so that the least tests "no effect at any".

    Returns
    -------
    DataFrame
        By `age`: `statistic`, `df` and `p_value`. ``attrs["terms"]`` lists what was tested.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from agelogit import AgeSpecificLogisticLT, Formula
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import joint_test
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> model = make_pipeline(Formula("z1 * z2"), AgeSpecificLogisticLT(70, start_age=50))
    >>> joint_test(model.fit(cohort.X, cohort.y), "z2").attrs["terms"]
    ['z2', 'z1:z2']
    """
    check_intervals(level, simultaneous)
    estimates = final_model(model)._labelled
    chosen, fit = chosen_terms(model, terms), estimates.coefficients
    covariance, df = fit.covariance[:, chosen][..., chosen], len(chosen)
    # At each age, a matrix that turns the terms into independent standard normal variables.
    whiten = np.full((len(estimates.ages), df, df), np.nan)
    usable = fit.usable[:, chosen].all(axis=1)
    for age in np.flatnonzero(usable & (fit.se[:, chosen] > 0).all(axis=1)):
        se = fit.se[age, chosen]
        values, vectors = np.linalg.eigh(covariance[age, :, age] / se / se[:, None])
        if values[0] > _SINGULAR:
            whiten[age] = (vectors / np.sqrt(values)) @ vectors.T / se
    statistic = np.sum(np.einsum("ast,at->as", whiten, fit.values[:, chosen]) ** 2, axis=1)
    if (singular := usable & np.isnan(statistic)).any():
        warn(
            f"The covariance of these terms is singular at age "
            f"{listed_ages(estimates.ages[singular])}, so the test is NaN. There may be more "
            "terms than clusters or replicates, or a level that nobody has. Test fewer terms."
        )
    critical, p_value = float(chdtri(df, 1 - level)), chdtrc(df, statistic)
    if simultaneous:
        joint = np.einsum("ais,asbt,bjt->aibj", whiten, covariance, whiten, optimize=True)
        size = len(whiten) * df
        root, p_value = over_all_ages(np.sqrt(statistic), joint.reshape(size, size), level, df)
        critical = root**2
    columns = {"statistic": statistic, "df": df, "p_value": p_value}
    table = pd.DataFrame(columns, index=pd.Index(estimates.ages, name="age"))
    table.attrs.update(terms=[estimates.terms[at] for at in chosen], critical_value=critical)
    return table
