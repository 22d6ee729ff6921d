"""Coefficients at several ages with their joint covariance: risks, intervals, bands and tests.

Simultaneous confidence bands and tests over all ages use the largest of correlated z statistics.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, expit, fdtrc, fdtri, ndtr, ndtri, stdtr, stdtrit

from agelogit._utils import BoolArray, FloatArray, IntArray, check_level, one_blas_thread

_NEGLIGIBLE = 1e-6
_N_DRAWS = 50_000  # a 95% critical value then has a Monte Carlo error below 0.01
_FEW_CASES = 30  # a rule of thumb; 1 / (skewness x standard error)^2 counts a term's cases


class ModelRows(NamedTuple):
    """Subjects to predict for."""

    columns: FloatArray  # subjects by the terms that are the same at every age
    time_at_risk: FloatArray | None = None  # subjects by ages, if its log is the last term

    def at(self, index: int) -> FloatArray:
        """Subjects by all the terms at one age, with 0 for the log of no time at risk."""
        last = [] if self.time_at_risk is None else [_log_time(self.time_at_risk[:, index])]
        return np.column_stack([np.ones(len(self.columns)), self.columns, *last])

    def weighted_sums(self, weight: FloatArray) -> FloatArray:
        """Ages by terms: the sum over subjects of weight x, for weights as ages by subjects."""
        sums = [weight.sum(axis=1), weight @ self.columns]
        if self.time_at_risk is not None:
            sums.append(np.einsum("an,na->a", weight, _log_time(self.time_at_risk)))
        return np.column_stack(sums)


def _log_time(time: FloatArray) -> FloatArray:
    return np.log(time, out=np.zeros(time.shape), where=time > 0)


@dataclass(frozen=True)
class Coefficients:
    """On the caller's scale, intercept first. An age that was not fitted has NaN values.

    `runaway` holds the directions in which the coefficients diverge (separation). The covariance
    is right only for combinations that none of them moves; the others' standard errors are NaN.
    """

    values: FloatArray  # (ages, terms)
    covariance: FloatArray  # (ages, terms, ages, terms)
    runaway: FloatArray  # (ages, terms, directions)
    dof: float = np.inf  # of the t distribution for intervals and tests; finite for the jackknife

    def critical_value(self, level: float) -> float:
        """Half the width of a confidence interval, in standard errors."""
        return critical_value(level, self.dof)

    def p_values(self, z: FloatArray) -> FloatArray:
        """Two-sided, for estimates over their standard errors."""
        return two_sided_p(z, self.dof)

    @property
    def fitted(self) -> BoolArray:
        return ~np.isnan(self.values[:, 0])

    @property
    def separated(self) -> BoolArray:
        return np.asarray(self.runaway.any(axis=2))

    @property
    def usable(self) -> BoolArray:
        return self.fitted[:, None] & ~self.separated

    @property
    def se(self) -> FloatArray:
        variance = np.einsum("atat->at", self.covariance)
        return np.where(self.usable, _root(variance), np.nan)

    def covariance_at(self, index: int) -> FloatArray:
        usable = self.usable[index]
        return np.where(usable & usable[:, None], self.covariance[index, :, index], np.nan)

    def with_covariance(self, covariance: FloatArray) -> "Coefficients":
        """Given that of the terms of all fitted ages, in a row."""
        cells = np.flatnonzero(np.repeat(self.fitted, self.values.shape[1]))
        whole = np.zeros((self.values.size,) * 2)
        whole[np.ix_(cells, cells)] = covariance
        return replace(self, covariance=whole.reshape(self.covariance.shape))

    def without(self, ages: list[int]) -> "Coefficients":
        """With these ages marked as not fitted."""
        values, runaway = self.values.copy(), self.runaway.copy()
        values[ages], runaway[ages] = np.nan, 0.0
        return replace(self, values=values, runaway=runaway)

    def take(self, ages: slice | IntArray | BoolArray) -> "Coefficients":
        return Coefficients(
            self.values[ages], self.covariance[ages][:, :, ages], self.runaway[ages], self.dof
        )

    def combined(self, operator: FloatArray) -> "Coefficients":
        """Linear combinations over ages, one for each row of `operator`."""
        covariance = np.einsum(
            "ia,asbt,jb->isjt", operator, self.covariance, operator, optimize=True
        )
        runaway = np.tensordot(operator, self.runaway, axes=1)
        runaway *= np.abs(runaway) > _NEGLIGIBLE * np.abs(self.runaway).max(axis=0)
        return Coefficients(operator @ self.values, covariance, runaway, self.dof)

    def of_contrasts(self, contrasts: FloatArray) -> "Coefficients":
        """With linear combinations of the terms, one in each row, in place of the terms."""
        used = np.flatnonzero(contrasts.any(axis=0))
        x, covariance = contrasts[:, used], self.covariance[:, used][..., used]
        covariance = np.einsum("is,asbt,jt->aibj", x, covariance, x, optimize=True)
        runaway = contrasts @ self.runaway
        runaway *= np.abs(runaway) > _NEGLIGIBLE * (np.abs(contrasts) @ np.abs(self.runaway))
        return Coefficients(self.values[:, used] @ x.T, covariance, runaway, self.dof)

    def log_odds(self, rows: ModelRows) -> FloatArray:
        """Subjects by ages. It is -inf with no time at risk, and NaN with less."""
        columns, time = rows
        log_odds = self.values[:, 0] + columns @ self.values[:, 1 : 1 + columns.shape[1]].T
        if time is None:
            return log_odds
        log_odds += _log_time(time) * self.values[:, -1]
        return np.where((time == 0) & self.fitted, -np.inf, np.where(time < 0, np.nan, log_odds))

    def moved(self, age: int, x: FloatArray) -> BoolArray:
        """Which of these combinations of the terms, one in each row, separation moves."""
        runaway = self.runaway[age][:, self.runaway[age].any(axis=0)]
        moved = np.abs(x @ runaway) > _NEGLIGIBLE * (np.abs(x) @ np.abs(runaway))
        return np.asarray(moved.any(axis=1))

    def combination_se(self, age: int, x: FloatArray) -> FloatArray:
        variance = np.sum((x @ self.covariance[age, :, age]) * x, axis=1)
        return np.where(self.moved(age, x), np.nan, _root(variance))

    def log_odds_se(self, rows: ModelRows) -> FloatArray:
        se = np.full((len(rows.columns), len(self.values)), np.nan)
        for age in np.flatnonzero(self.fitted):
            se[:, age] = self.combination_se(int(age), rows.at(int(age)))
        if rows.time_at_risk is not None:
            se[(rows.time_at_risk == 0) & self.fitted] = 0.0
        return se

    def risk_intervals(self, rows: ModelRows, level: float) -> dict[str, FloatArray]:
        """Wald intervals on the log-odds scale, each column as subjects by ages."""
        log_odds, se = self.log_odds(rows), self.log_odds_se(rows)
        margin, risk = self.critical_value(level) * se, expit(log_odds)
        return {
            "risk": risk,
            "se": se * risk * (1 - risk),
            "lower": expit(log_odds - margin),
            "upper": expit(log_odds + margin),
        }


def _root(variance: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(variance, 0.0))  # rounding can leave an exact 0 just below it


def normal_quantile(level: float) -> float:
    return float(ndtri((1 + check_level(level)) / 2))


def critical_value(level: float, dof: float = np.inf) -> float:
    """The two-sided quantile of t, which with infinite degrees of freedom is the normal one."""
    normal = normal_quantile(level)
    return float(stdtrit(dof, (1 + level) / 2)) if np.isfinite(dof) else normal


def two_sided_p(z: FloatArray, dof: float = np.inf) -> FloatArray:
    return 2 * (stdtr(dof, -np.abs(z)) if np.isfinite(dof) else ndtr(-np.abs(z)))


@lru_cache(maxsize=1)
def _draws(size: int) -> np.ndarray:
    """Always the same, so that results repeat."""
    return np.random.default_rng(0).standard_normal((size, _N_DRAWS), dtype=np.float32)


class _Maximum:
    """The distribution of the largest |z| among normal variables with this covariance.

    With `df`, each run of that many variables, which must be uncorrelated, counts as one: its |z|
    is the square root of their chi-square. With a finite `dof`, the variables are multivariate t.
    """

    def __init__(self, covariance: FloatArray, df: int = 1, dof: float = np.inf) -> None:
        se = np.sqrt(covariance.diagonal())
        values, vectors = np.linalg.eigh(covariance / se / se[:, None])
        # The symmetric square root is unique, so eigenvectors' signs cannot change the draws.
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        self._size, self._df, self._dof = len(se) // df, df, dof
        with one_blas_thread():
            draws = root.astype(np.float32) @ _draws(len(se))
        if df > 1:
            draws = np.linalg.norm(draws.reshape(self._size, df, -1), axis=1)
        largest = np.abs(draws, out=draws).max(axis=0)
        if np.isfinite(dof):
            largest /= np.sqrt(np.random.default_rng(1).chisquare(dof, _N_DRAWS) / dof)
        self._largest = np.sort(largest)

    # The truth lies between the answer for one variable and Bonferroni's, which makes the far
    # tail better than the draws alone can.
    def quantile(self, level: float) -> float:
        df, dof, tails = self._df, self._dof, (1 - level) / np.array([1, self._size])
        if np.isfinite(dof):
            single, bonferroni = np.sqrt(df * fdtri(df, dof, 1 - tails))
        else:
            single, bonferroni = -ndtri(tails / 2) if df == 1 else chdtri(df, tails) ** 0.5
        return float(np.clip(np.quantile(self._largest, level), single, bonferroni))

    def p_value(self, z: FloatArray) -> FloatArray:
        df, dof = self._df, self._dof
        exceeding = _N_DRAWS - np.searchsorted(self._largest, np.abs(z).astype(np.float32))
        single = two_sided_p(z, dof) if df == 1 else wald_p_value(z**2, df, dof)
        return np.clip((exceeding + 1) / (_N_DRAWS + 1), single, self._size * single)


def wald_p_value(chi_square: FloatArray, df: int, dof: float = np.inf) -> FloatArray:
    """From the chi-square distribution, or from F(df, dof) where the covariance has finite dof."""
    return fdtrc(df, dof, chi_square / df) if np.isfinite(dof) else chdtrc(df, chi_square)


def over_all_ages(
    z: FloatArray, covariance: FloatArray, level: float, df: int = 1, dof: float = np.inf
) -> tuple[float, FloatArray]:
    """One curve's critical |z| and its p-values. An age whose z is NaN takes no part."""
    known, p_values = np.isfinite(z), np.full(len(z), np.nan)
    if not known.any():
        return np.nan, p_values
    cells = np.repeat(known, df)
    maximum = _Maximum(covariance[np.ix_(cells, cells)], df, dof)
    p_values[known] = maximum.p_value(z[known])
    return maximum.quantile(level), p_values


def _curve(coefficients: Coefficients, term: int) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """The ages at which a term has a standard error, and its values and covariance there."""
    ages = np.flatnonzero(coefficients.se[:, term] > 0)
    covariance = coefficients.covariance[:, term, :, term][np.ix_(ages, ages)]
    return ages, coefficients.values[ages, term], covariance


def simultaneous_band(
    coefficients: Coefficients, level: float, in_band: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """By age and term, critical values and p-values that allow for all the ages `in_band`."""
    critical, p_values = np.full((2, *coefficients.values.shape), np.nan)
    for term in range(critical.shape[1]):
        ages, values, covariance = _curve(coefficients, term)
        z = np.where(in_band[ages], values / np.sqrt(covariance.diagonal()), np.nan)
        band = over_all_ages(z, covariance, level, dof=coefficients.dof)
        critical[in_band, term], p_values[ages, term] = band
    return critical, p_values


def effect_tests(
    coefficients: Coefficients, term: int, skewness: FloatArray | None
) -> tuple[float, float]:
    """P-values for "0 at every age" and for "the same at every age"."""
    (ages, values, covariance), dof = _curve(coefficients, term), coefficients.dof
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
        constant = _p_zero((contrasts @ departures)[free], spread[np.ix_(free, free)], dof)
    return _p_zero(*_under_null(values, covariance, skew), dof), constant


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


def _p_zero(values: FloatArray, covariance: FloatArray, dof: float) -> float:
    z = values / np.sqrt(covariance.diagonal())
    return float(_Maximum(covariance, dof=dof).p_value(z).min())
