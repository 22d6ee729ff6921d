"""Inference over all ages at once, from the largest of correlated z statistics."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from agelogit._regression._coefficients import Coefficients
from agelogit._utils import FloatArray, one_blas_thread

_N_DRAWS = 50_000
_FEW_CASES = 30  # as 1 / (skewness x error)^2 counts them


@lru_cache(maxsize=1)
def _draws(size: int) -> np.ndarray:
    """Always the same, so that results repeat."""
    return np.random.default_rng(0).standard_normal((size, _N_DRAWS), dtype=np.float32)


class _Maximum:
    """The distribution of the largest |z| among normal variables with this covariance."""

    def __init__(self, covariance: FloatArray) -> None:
        se = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / se / se[:, None])
        # The symmetric root is unique, so the draws do not hang on the signs of eigenvectors.
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        self._size = len(se)
        with one_blas_thread():
            draws = root.astype(np.float32) @ _draws(self._size)
        self._largest = np.sort(np.abs(draws, out=draws).max(axis=0))

    # The truth lies between the answer for one variable and Bonferroni's, which makes the far
    # tail better than the draws alone can.
    def quantile(self, level: float) -> float:
        single, bonferroni = -ndtri((1 - level) / 2 / np.array([1, self._size]))
        return float(np.clip(np.quantile(self._largest, level), single, bonferroni))

    def p_value(self, z: FloatArray) -> FloatArray:
        exceeding = _N_DRAWS - np.searchsorted(self._largest, np.abs(z).astype(np.float32))
        single = 2 * ndtr(-np.abs(z))
        return np.clip((exceeding + 1) / (_N_DRAWS + 1), single, self._size * single)


def _curve(coefficients: Coefficients, term: int) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """The ages at which a term has an error, and its values and covariance there."""
    ages = np.flatnonzero(coefficients.se[:, term] > 0)
    covariance = coefficients.covariance[:, term, :, term][np.ix_(ages, ages)]
    return ages, coefficients.values[ages, term], covariance


def simultaneous_band(coefficients: Coefficients, level: float) -> tuple[FloatArray, FloatArray]:
    """Each term's critical value, and p-values by age and term that allow for all the ages."""
    critical = np.full(coefficients.values.shape[1], np.nan)
    p_values = np.full(coefficients.values.shape, np.nan)
    for term in range(len(critical)):
        ages, values, covariance = _curve(coefficients, term)
        if len(ages):
            maximum = _Maximum(covariance)
            critical[term] = maximum.quantile(level)
            p_values[ages, term] = maximum.p_value(values / np.sqrt(covariance.diagonal()))
    return critical, p_values


def effect_tests(
    coefficients: Coefficients, term: int, skewness: FloatArray | None
) -> tuple[float, float]:
    """P-values for "0 at every age" and for "the same at every age"."""
    ages, values, covariance = _curve(coefficients, term)
    if not len(ages):
        return np.nan, np.nan
    skew = np.zeros(len(ages)) if skewness is None else skewness[ages, term]
    skew = skew * (_FEW_CASES * skew**2 * covariance.diagonal() > 1)
    precision = 1 / covariance.diagonal()
    contrasts = np.eye(len(ages)) - precision / precision.sum()
    spread = contrasts @ covariance @ contrasts.T
    free = spread.diagonal() * precision > 1e-10  # a curve that cannot vary has nothing to test
    constant = np.nan
    if free.any():
        constant = _p_zero((contrasts @ values)[free], spread[np.ix_(free, free)], skew[free])
    return _p_zero(values, covariance, skew), constant


def _p_zero(values: FloatArray, covariance: FloatArray, skew: FloatArray) -> float:
    """Formula 12: each z becomes the signed root of a Poisson deviance, which it is for skew 0."""
    bend = np.clip(skew * values, -50.0, None)
    bend[np.abs(bend) < 1e-4] = 1e-4
    z = values / np.sqrt(covariance.diagonal()) * np.sqrt(2 * (bend + np.expm1(-bend))) / abs(bend)
    return float(_Maximum(covariance).p_value(z).min())
