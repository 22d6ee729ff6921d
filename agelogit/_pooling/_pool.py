"""`pool`: Rubin's rules, and one model that holds their result."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from agelogit._estimators import ModelView
from agelogit._findings import Finding, announce, merged
from agelogit._fit import Estimates, FitOutput, Pooling, Recalibration
from agelogit._pooling._alike import check_alike, shared_steps
from agelogit._regression import Coefficients
from agelogit.exceptions import FitError

# A diagnostic is the worst of the imputations, which is the largest unless it is listed here.
_SUMMARIES: dict[str, Any] = {
    "smallest_g": np.min,
    "effective_n": np.min,
    "converged": np.min,
    "mean_weight": np.mean,
    "p_time_since_entry": np.median,
}


def pool(models: Iterable[Any]) -> Any:
    """Combine fits on imputed copies of one cohort into one fitted model, by Rubin's rules.

    The m sets of coefficients are averaged. Their joint covariance across ages is
    W + (1 + 1/m) B, with W the mean of the fits' covariances and B the covariance between their
    estimates. Confidence intervals stay normal, or keep the jackknife's t. That needs enough
    imputations: it warns if there are fewer than 100 times the largest fraction of missing
    information, unless there are 20 or more and every term has 200 degrees of freedom.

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
        fits, its `diagnostics` show the worst of them, and it has no `censoring_model_`. Its
        `findings` have one row for each code that any fit has, and those of the pooling.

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
    fits = [ModelView.of(model) for model in models]
    if len(fits) < 2:
        raise ValueError(f"pool needs fits on 2 or more imputed copies, but got {len(fits)}.")
    check_alike(fits)
    parts = [fit.own_estimates for fit in fits]
    estimates = _pooled_estimates(parts)
    if not estimates.coefficients.fitted.any():
        raise FitError("No age was fitted in every imputed copy. Use other ages or fewer terms.")
    own = [*shared_steps(*fits[:2]), *_findings_of_pooling(estimates, parts)]
    announce(own)  # the fits have raised theirs
    found = merged([*(one for part in parts for one in part.findings or ()), *own])
    by_fit = [fit.weights or [] for fit in fits]
    weights = [np.mean(at_age, axis=0) for at_age in zip(*by_fit, strict=False)]  # none if loaded
    return fits[0].holding(FitOutput(estimates.with_findings(found), weights, {}), fits[0].df)


def _pooled_estimates(fits: Sequence[Estimates]) -> Estimates:
    """T = W + (1 + 1/m) B: the mean covariance, and that between the m estimates.

    With l = (1 + 1/m) B / T and v = (m - 1) / l^2 degrees of freedom, the fraction of missing
    information is l + (1 - l) 2 / (v + 3).
    """
    m, parts = len(fits), [fit.coefficients for fit in fits]
    values = np.array([part.values for part in parts])  # (imputations, ages, terms)
    mean = values.mean(axis=0)
    deviations = np.nan_to_num(values - mean)  # an age that failed in one has failed
    between = (1 + 1 / m) * np.tensordot(deviations, deviations, axes=(0, 0)) / (m - 1)
    total = sum(part.covariance for part in parts) / m + between
    runaway = np.concatenate([part.runaway for part in parts], axis=2)
    runaway[np.isnan(mean)] = 0.0
    coefficients = Coefficients(mean, total, runaway, parts[0].dof)
    variance = np.where(coefficients.se > 0, np.einsum("atat->at", total), np.nan)
    share = np.einsum("atat->at", between) / variance
    fraction = share + (1 - share) * 2 * share**2 / (m - 1 + 3 * share**2)
    skewness = [fit.skewness for fit in fits if fit.skewness is not None]
    used = [fit.effective_df for fit in fits if fit.effective_df is not None]
    return replace(
        fits[0],
        coefficients=coefficients,
        diagnostics=tuple(map(_summarised, zip(*(fit.diagnostics for fit in fits), strict=True))),
        skewness=np.mean(skewness, axis=0) if len(skewness) == m else None,
        pooling=Pooling(m, fraction),
        validations=(),
        recalibration=_mean_recalibration([fit.recalibration for fit in fits if fit.recalibration]),
        effective_df=np.mean(used, axis=0) if used else None,
    )


def _mean_recalibration(each: Sequence[Recalibration]) -> Recalibration | None:
    if not each:
        return None
    intercept, slope = np.mean([(one.intercept, one.slope) for one in each], axis=0)
    return replace(each[0], intercept=intercept, slope=slope)


def _summarised(rows: Sequence[Any]) -> Any:
    fields = {
        name: _SUMMARIES.get(name, np.max)([getattr(row, name) for row in rows]).item()
        for name in asdict(rows[0])
    }
    return replace(rows[0], **fields)


def _findings_of_pooling(pooled: Estimates, parts: Sequence[Estimates]) -> Iterator[Finding]:
    fit, ages, each = pooled.coefficients, pooled.ages, [part.coefficients for part in parts]
    if (lost := ~fit.fitted & np.any([one.fitted for one in each], axis=0)).any():
        yield Finding.of("not_fitted_in_some_imputations", ages[lost])
    if (some := fit.separated & ~np.all([one.separated for one in each], axis=0)).any():
        terms = np.array(pooled.terms)[some.any(axis=0)]
        yield Finding.of("separation_in_some_imputations", ages[some.any(axis=1)], terms=terms)
    if all(np.array_equal(one.values, each[0].values, equal_nan=True) for one in each):
        yield Finding.of("identical_imputations")
    assert pooled.pooling is not None
    yield from pooled.pooling.findings(ages, pooled.terms)
