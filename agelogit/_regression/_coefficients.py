"""Coefficients at several ages with their joint covariance, and the risks that they give."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from agelogit._utils import BoolArray, FloatArray, IntArray, check_level

_NEGLIGIBLE = 1e-6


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
            self.values[ages], self.covariance[ages][:, :, ages], self.runaway[ages]
        )

    def combined(self, operator: FloatArray) -> "Coefficients":
        """Linear combinations over ages, one for each row of `operator`."""
        covariance = np.einsum(
            "ia,asbt,jb->isjt", operator, self.covariance, operator, optimize=True
        )
        runaway = np.tensordot(operator, self.runaway, axes=1)
        runaway *= np.abs(runaway) > _NEGLIGIBLE * np.abs(self.runaway).max(axis=0)
        return Coefficients(operator @ self.values, covariance, runaway)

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
        margin, risk = normal_quantile(level) * se, expit(log_odds)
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
