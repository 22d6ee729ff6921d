"""Simultaneous confidence bands and tests over all ages, from the largest correlated z."""

from functools import lru_cache

import numpy as np
from scipy.special import chdtrc, chdtri, ndtr, ndtri

from agelogit._regression._coefficients import Coefficients
from agelogit._utils import FloatArray, one_blas_thread

_N_DRAWS = 50_000  # a 95% critical value then has a Monte Carlo error below 0.01
_FEW_CASES = 30  # a rule of thumb; 1 / (skewness x standard error)^2 counts a term's cases


@lru_cache(maxsize=1)
def _draws(size: int) -> np.ndarray:
    """Always the same, so that results repeat."""
    return np.random.default_rng(0).standard_normal((size, _N_DRAWS), dtype=np.float32)


class _Maximum:
    """The distribution of the largest |z| among normal variables with this covariance.

    With `df`, each run of that many variables, which must be uncorrelated, counts as one: its |z|
    is the square root of their chi-square.
    """

    def __init__(self, covariance: FloatArray, df: int = 1) -> None:
        se = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / se / se[:, None])
        # The symmetric square root is unique, so eigenvectors' signs cannot change the draws.
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        self._size, self._df = len(se) // df, df
        with one_blas_thread():
            draws = root.astype(np.float32) @ _draws(len(se))
        if df > 1:
            draws = np.linalg.norm(draws.reshape(self._size, df, -1), axis=1)
        self._largest = np.sort(np.abs(draws, out=draws).max(axis=0))

    # The truth lies between the answer for one variable and Bonferroni's, which makes the far
    # tail better than the draws alone can.
    def quantile(self, level: float) -> float:
        tails = (1 - level) / np.array([1, self._size])
        single, bonferroni = -ndtri(tails / 2) if self._df == 1 else chdtri(self._df, tails) ** 0.5
        return float(np.clip(np.quantile(self._largest, level), single, bonferroni))

    def p_value(self, z: FloatArray) -> FloatArray:
        exceeding = _N_DRAWS - np.searchsorted(self._largest, np.abs(z).astype(np.float32))
        single = 2 * ndtr(-np.abs(z)) if self._df == 1 else chdtrc(self._df, z**2)
        return np.clip((exceeding + 1) / (_N_DRAWS + 1), single, self._size * single)


def over_all_ages(
    z: FloatArray, covariance: FloatArray, level: float, df: int = 1
) -> tuple[float, FloatArray]:
    """One curve's critical |z| and its p-values. An age whose z is NaN takes no part."""
    known, p_values = np.isfinite(z), np.full(len(z), np.nan)
    if not known.any():
        return np.nan, p_values
    cells = np.repeat(known, df)
    maximum = _Maximum(covariance[np.ix_(cells, cells)], df)
    p_values[known] = maximum.p_value(z[known])
    return maximum.quantile(level), p_values


def _curve(coefficients: Coefficients, term: int) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """The ages at which a term has a standard error, and its values and covariance there."""
    ages = np.flatnonzero(coefficients.se[:, term] > 0)
    covariance = coefficients.covariance[:, term, :, term][np.ix_(ages, ages)]
    return ages, coefficients.values[ages, term], covariance


def simultaneous_band(coefficients: Coefficients, level: float) -> tuple[FloatArray, FloatArray]:
    """Each term's critical value, and p-values by age and term that allow for all the ages."""
    critical = np.full(coefficients.values.shape[1], np.nan)
    p_values = np.full(coefficients.values.shape, np.nan)
    for term in range(len(critical)):
        ages, values, covariance = _curve(coefficients, term)
        z = values / np.sqrt(covariance.diagonal())
        critical[term], p_values[ages, term] = over_all_ages(z, covariance, level)
    return critical, p_values


def effect_tests(
    coefficients: Coefficients, term: int, skewness: FloatArray | None
) -> tuple[float, float]:
    """P-values for "0 at every age" and for "the same at every age"."""
    ages, values, covariance = _curve(coefficients, term)
    if not len(ages):
        return np.nan, np.nan
    skew = np.zeros(len(ages)) if skewness is None else skewness[ages, term]
    skew = skew * (_FEW_CASES * skew**2 * covariance.diagonal() > 1).any()
    precision = 1 / covariance.diagonal()
    mean = precision @ values / precision.sum()
    departures, spread = _under_null(values - mean, covariance, skew)
    precision = 1 / spread.diagonal()
    contrasts = np.eye(len(ages)) - precision / precision.sum()
    spread = contrasts @ spread @ contrasts.T
    free = spread.diagonal() * precision > 1e-10  # a curve that cannot vary has nothing to test
    constant = np.nan
    if free.any():
        constant = _p_zero((contrasts @ departures)[free], spread[np.ix_(free, free)])
    return _p_zero(*_under_null(values, covariance, skew)), constant


def _under_null(
    departures: FloatArray, covariance: FloatArray, skew: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Formula 12: departures from a null, and their covariance, fit for a term with few cases.

    The sandwich counts the cases that were seen. Where none fall between two ages, it takes the
    change between them for certain. So each variance becomes that of the cases expected, two ages
    share that of the one with more, and each departure gives the z of a likelihood ratio.
    """
    bend = np.clip(skew * departures, -20.0, 20.0)
    bend[np.abs(bend) < 1e-5] = 0.0
    growth = np.exp(bend)
    variance = covariance.diagonal() * growth
    shared = np.where(variance[:, None] < variance, growth[:, None], growth)
    ratio = np.divide(
        2 * (bend + np.expm1(-bend)), bend**2, out=np.ones(len(bend)), where=bend != 0
    )
    return departures * np.sqrt(ratio * growth), covariance * shared


def _p_zero(values: FloatArray, covariance: FloatArray) -> float:
    return float(_Maximum(covariance).p_value(values / np.sqrt(covariance.diagonal())).min())
