"""The standardised risks under each value of the exposure, with their joint covariance.

With s the sample weight, m = 1 for those who count at an age, and p their risk under a value:

    mean = sum s m p / sum s m
    covariance = g V g' + sum s^2 u u'

V is the coefficients' joint covariance, g = sum s m p (1 - p) x / sum s m is the gradient, and
u = m (p - mean) / sum s m is a subject's influence on the mean.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api import types

from agelogit._regression import ModelRows, meat, non_decreasing
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    differs,
    listed_ages,
    one_blas_thread,
    warn,
)
from agelogit.effects._curves import Curve
from agelogit.effects._population import Population
from agelogit.effects._subjects import OBSERVED, Subjects
from agelogit.exceptions import SeparationWarning

_NEGLIGIBLE_SHARE = 1e-4


@dataclass(frozen=True)
class Means:
    risk: FloatArray  # (values, ages); NaN where there is none
    covariance: FloatArray  # (values, ages, values, ages); finite
    separated: BoolArray  # (values, ages): the risk stands, but has no error

    def curve(self, estimate: FloatArray, slopes: dict[int, Any]) -> Curve:
        """A function of each age's risks, given its derivative by the risk of each value."""
        used, n_ages = list(slopes), len(estimate)
        gradient = np.array([np.broadcast_to(slope, n_ages) for slope in slopes.values()])
        covariance = self.covariance[used][:, :, used]
        finite = np.where(np.isfinite(gradient), gradient, 0.0)
        has_error = np.isfinite(estimate) & ~self.separated[used].any(axis=0)
        return Curve(estimate, np.einsum("va,vawb,wb->ab", finite, covariance, finite), has_error)


def standardise(
    subjects: Subjects, population: Population, column: int, values: list[Any]
) -> Means:
    """In one pass over blocks of rows, so that no array of all subjects by ages exists."""
    cohort, estimates = population.cohort, subjects.final._fitted
    fit, sums = estimates.coefficients, _Sums(subjects, population, column, values)
    n_values, n_ages = shape = sums.risk.shape
    with one_blas_thread():
        squares = meat(
            sums.add,
            (n_values + 1) * n_ages,
            cohort.sample_weight,
            cluster=cohort.cluster,
            is_frequency=cohort.is_frequency,
        )
    total = np.where(sums.weight > 0, sums.weight, 1.0)
    risk, gradient = sums.risk / total, sums.gradient / total[:, None]
    # The means were not known during the pass, so u is formed now from m p and m.
    centring = np.hstack([np.eye(risk.size), -np.vstack([np.diag(row) for row in risk])])
    centring /= np.tile(total, n_values)[:, None]
    covariance = (centring @ squares @ centring.T).reshape(shape + shape)
    covariance += np.einsum("vas,asbt,wbt->vawb", gradient, fit.covariance, gradient, optimize=True)

    absent = fit.fitted & ((sums.weight == 0) | _before_entry(subjects, population, column, values))
    if absent.any():
        warn(
            f"Nobody has entered by age {listed_ages(estimates.ages[absent.any(axis=0)])}, or "
            "would have under a value of the exposure. Those risks are NaN; use later ages."
        )
    risk = np.where(fit.fitted & ~absent, risk, np.nan)
    unsettled = sums.unsettled > _NEGLIGIBLE_SHARE * sums.gradient[:, :, 0]
    separated = (sums.separated | unsettled) & ~np.isnan(risk)
    if separated.any():
        warn(
            f"At age {listed_ages(estimates.ages[separated.any(axis=0)])} a risk rests on a "
            "separated term. Its error is NaN, as are ratios with it and the error of any later "
            "years_lost. Start at a later age, merge levels, or use AgeSpline.",
            SeparationWarning,
        )
    return Means(risk, covariance, separated)


def _before_entry(
    subjects: Subjects, population: Population, column: int, values: list[Any]
) -> BoolArray:
    """Values by ages: if the exposure is the entry age itself, a later one gives no risk."""
    own, entry = subjects.table.iloc[:, column][population.cohort.kept], population.entry
    is_entry = (
        entry is not None
        and types.is_numeric_dtype(own)
        and entry.any()
        and not differs(own.to_numpy(float, na_value=np.nan), entry).any()
    )
    starts = [value if is_entry and value is not OBSERVED else -np.inf for value in values]
    return np.array(starts, dtype=float)[:, None] > population.ages


class _Sums:
    """Weighted sums over subjects, by value and age, which grow with each block."""

    def __init__(
        self, subjects: Subjects, population: Population, column: int, values: list[Any]
    ) -> None:
        self._subjects, self._population = subjects, population
        self._column, self._values = column, values
        self._positions = np.flatnonzero(population.cohort.kept)
        estimates = subjects.final._fitted
        self._ages, self._fit = estimates.ages, estimates.coefficients
        shape = len(values), len(self._ages)
        self.weight, self.risk = np.zeros(shape[1]), np.zeros(shape)
        self.gradient = np.zeros((*shape, len(estimates.terms)))
        self.separated = np.zeros(shape, dtype=bool)
        self.unsettled = np.zeros(shape)  # the part of sum s m p (1 - p) that separation moves

    def add(self, block: slice | IntArray) -> FloatArray:
        """Count these rows, and return m p for each value, then m, as ages by rows."""
        weight, present = self._population.cohort.weight[block], self._population.present(block)
        terms = np.empty((len(self._values) + 1, *present.shape))
        terms[-1] = present
        self.weight += terms[-1] @ weight
        sides = []
        for at, value in enumerate(self._values):
            rows = self._subjects.rows(self._positions[block], self._ages, self._column, value)
            log_odds = self._fit.log_odds(rows)
            with np.errstate(over="ignore"):  # several times quicker than scipy's expit
                risk = 1 / (1 + np.exp(-log_odds))
            terms[at] = np.fmax(risk, 0.0).T  # NaN is before entry, or at an age not fitted
            terms[at] *= terms[-1]
            slope = terms[at] * (1 - terms[at]) * weight
            if self._fit.separated.any():
                sides.append(self._side(rows, log_odds) * present)
                self.unsettled[at] += np.sum(slope * (sides[-1] != 0), axis=1)
                slope[sides[-1] != 0] = 0.0  # the covariance is not valid for these rows
            self.gradient[at] += rows.weighted_sums(slope)
            if getattr(self._subjects.final, "monotone", False):
                mended = non_decreasing({"risk": risk}, self._ages, self._fit.fitted)["risk"]
                terms[at] = np.fmax(mended, 0.0).T * present
            self.risk[at] += terms[at] @ weight
        if sides:
            # A group without cases adds 0 to every risk alike, and does no harm. It matters
            # when the exposure is what puts a subject into such a group.
            own = self._subjects.rows(self._positions[block], self._ages)
            observed = self._side(own, self._fit.log_odds(own)) * present
            varies = np.ptp([*sides, observed], axis=0) > 0
            self.separated |= (varies & (np.array(sides) != 0)).any(axis=2)
        return terms.reshape(-1, len(weight))

    def _side(self, rows: ModelRows, log_odds: FloatArray) -> IntArray:
        """Ages by rows: -1 where separation sends the risk to 0, 1 where to 1, otherwise 0."""
        side = np.zeros(log_odds.T.shape, dtype=np.int8)
        for age in np.flatnonzero(self._fit.separated.any(axis=1)).tolist():
            side[age] = self._fit.moved(age, rows.at(age)) * np.where(log_odds[:, age] > 0, 1, -1)
        return side
