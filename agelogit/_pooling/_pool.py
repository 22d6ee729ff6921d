"""`pool`: from the fits to one model, and the warnings about it."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from agelogit._estimators import is_across_ages
from agelogit._fit import Estimates, FitOutput
from agelogit._pooling._fits import Fit, check_alike
from agelogit._pooling._rubin import pooled_estimates
from agelogit._utils import listed, listed_ages, warn
from agelogit.exceptions import FitError, SeparationWarning


def pool(models: Iterable[Any]) -> Any:
    """Combine fits on imputed copies of one cohort into one fitted model, by Rubin's rules.

    The coefficients are averaged, and their joint covariance across ages gains the variation
    between the imputations. Intervals stay normal, which needs enough imputations: it warns
    if there are fewer than 100 times the largest fraction of missing information.

    Parameters
    ----------
    models : iterable of fitted models
        Two or more, with the same ages, terms and `y`. Their transformers must have learnt the
        same knots and scales, so freeze one that learns from an imputed column.

    Returns
    -------
    estimator or Pipeline
        Of the same form, without any search around it. The estimator has `n_imputations_`, and
        `missing_information_`, a table of ages by terms. Its `weights_` are the mean over the
        fits, its `diagnostics` show the worst of them, and it has no `censoring_model_`.

    Examples
    --------
    >>> import numpy as np
    >>> from agelogit import AgeSpecificLogisticLT, pool
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("biobank", 1000, random_state=0)  # synthetic
    >>> rng, fits = np.random.default_rng(0), []
    >>> for _ in range(5):
    ...     X = cohort.X.copy()
    ...     X.loc[:2, "z2"] = rng.normal(size=3)  # the manual shows a proper imputation
    ...     fits.append(AgeSpecificLogisticLT(70, start_age=50).fit(X, cohort.y))
    >>> pool(fits).missing_information_.columns.tolist()
    ['intercept', 'z1', 'z2']
    """
    if isinstance(models, BaseEstimator) or not np.iterable(models):
        raise TypeError(f"pool takes a list of fitted models, not one {type(models).__name__}.")
    fits = [Fit.of(model) for model in models]
    if len(fits) < 2:
        raise ValueError(f"pool needs fits on 2 or more imputed copies, but got {len(fits)}.")
    check_alike(fits)
    parts = [fit.final._labelled for fit in fits]
    estimates = pooled_estimates(parts)
    if not estimates.coefficients.fitted.any():
        raise FitError("No age was fitted in every imputed copy. Use other ages or fewer terms.")
    _warn_about(estimates, parts)
    return _assembled(fits, estimates)


def _assembled(fits: Sequence[Fit], estimates: Estimates) -> Any:
    """A model like the first, which shares nothing that a new fit would change."""
    first, weights = fits[0], []
    template = first.by_age[0]
    single = clone(template.last)
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(template.last, name):
            setattr(single, name, copy.copy(getattr(template.last, name)))
    if all(hasattr(fit.by_age[0].last, "weights_") for fit in fits):
        for at_age in zip(*(fit.by_age for fit in fits), strict=True):
            weights.append(np.mean([parts.last.weights_ for parts in at_age], axis=0))
    if is_across_ages(first.final):
        final = clone(first.final)
        if hasattr(first.final, "_df"):
            final.set_params(df=first.final._df)
        inside = replace(template, transformers=copy.deepcopy(template.transformers), last=single)
        final._store(inside, FitOutput(estimates, weights, {}))
    else:
        final = single._store(estimates, **({"weights_": weights[0]} if weights else {}))
    if not first.name:
        return final
    steps = [*copy.deepcopy(first.around), (first.name, final)]
    if len(dict(steps)) < len(steps):  # pipelines on both sides of a search may share names
        steps = [(f"{name}-{at}", step) for at, (name, step) in enumerate(steps)]
    return Pipeline(steps)


def _warn_about(pooled: Estimates, parts: Sequence[Estimates]) -> None:
    fit, ages, m = pooled.coefficients, pooled.ages, len(parts)
    each = [part.coefficients for part in parts]
    if (lost := ~fit.fitted & np.any([one.fitted for one in each], axis=0)).any():
        warn(
            f"Age {listed_ages(ages[lost])} could not be fitted in every imputed copy and gives "
            "NaN, since the other copies alone would be a biased choice. See the fits' warnings."
        )
    if (some := fit.separated & ~np.all([one.separated for one in each], axis=0)).any():
        terms = [term for term, flags in zip(pooled.terms, some.T, strict=True) if flags.any()]
        warn(
            f"Only some imputed copies have separation for {listed(terms)} at age "
            f"{listed_ages(ages[some.any(axis=1)])}. The pooled coefficient has no error, and "
            "neither it nor that group's risk can be trusted. Merge levels, or set a penalty.",
            SeparationWarning,
        )
    if all(np.array_equal(one.values, each[0].values, equal_nan=True) for one in each):
        warn(
            "All the fits are identical, so the intervals allow nothing for missing values. Draw "
            "each copy at random, as with IterativeImputer(sample_posterior=True) and a new seed."
        )
    assert pooled.pooling is not None
    fractions = np.nan_to_num(pooled.pooling.missing_information)
    age, term = np.unravel_index(fractions.argmax(), fractions.shape)
    if m < (needed := math.ceil(100 * fractions[age, term])):
        warn(
            f"{m} imputations are too few: the fraction of missing information reaches "
            f"{fractions[age, term]:.2f}, for {pooled.terms[term]!r} at age {ages[age]:g}. The "
            f"intervals may be too narrow and would change with the seed. Use at least {needed}."
        )
