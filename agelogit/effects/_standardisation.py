"""Standardisation (the g-formula): the mean risk under each exposure, and their covariance.

With s the sample weight, m = 1 for those who count at an age, and p their risk under a value:

    mean = sum s m p / sum s m
    covariance = g V g' + sum s^2 u u'

V is the coefficients' joint covariance, g = sum s m p (1 - p) x / sum s m is the gradient, and
u = m (p - mean) / sum s m is a subject's influence on the mean. Within a cluster the s u are
summed first. If V is the jackknife's, each cluster's sum is divided by one minus its share of
sum s m, which makes it the change in the mean when that cluster is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pandas.api import types

from agelogit._data import (
    Cohort,
    check_length,
    make_outcome,
    read_cohort,
    refuse_rows,
)
from agelogit._estimators import ModelView
from agelogit._findings import announce, warn
from agelogit._fit import cluster_findings
from agelogit._regression import ModelRows, meat, non_decreasing
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    denoised,
    differs,
    noise,
    one_blas_thread,
)
from agelogit.effects._curves import Curve
from agelogit.effects._exposure import OBSERVED, Exposure, Subjects

# Rules of thumb.
_NEARLY_ALL = 0.99  # years lost need the same people at each age: this share must have entered
_NEGLIGIBLE_SHARE = 1e-4  # of a mean risk's gradient, which a separated term may move


@dataclass(frozen=True)
class Population:
    """The rows that are averaged over at some age, with their weights."""

    cohort: Cohort  # for its weights, its clusters and `kept`
    entry: FloatArray | None  # None where everyone counts at every age
    ages: FloatArray
    needs_time: bool  # whether those who enter at the very age take no part
    description: dict[str, Any]  # for a table's `attrs`

    def present(self, rows: slice | IntArray) -> BoolArray:
        """Whether each of these rows counts at each age, as ages by rows."""
        if self.entry is None:
            return np.ones((len(self.ages), len(self.cohort.weight[rows])), dtype=bool)
        entry, ages = self.entry[rows], self.ages[:, None]
        return entry < ages if self.needs_time else entry <= ages

    def has_entered(self) -> BoolArray:
        """By age, whether nearly all who will count at the oldest one already do."""
        if self.entry is None:
            return np.ones(len(self.ages), dtype=bool)
        entered = np.array([self.cohort.weight @ (self.entry <= age) for age in self.ages])
        return entered >= _NEARLY_ALL * entered.max()

    def jackknife_factors(self) -> Callable[[slice | IntArray], FloatArray]:
        """For some rows, ages by rows: 1 / (1 - the share of the row's cluster in the weight)."""
        cohort, ages = self.cohort, self.ages[:1] if self.entry is None else self.ages
        # One age at a time, so that no array of all subjects by ages exists.
        each = (replace(self, ages=ages[[at]]).present(slice(None))[0] for at in range(len(ages)))
        groups = np.zeros(len(cohort), dtype=np.intp) if cohort.cluster is None else cohort.cluster
        sums = np.array([np.bincount(groups, cohort.weight * present) for present in each])
        total, single = sums.sum(axis=1, keepdims=True), cohort.weight / cohort.copies

        def factors(rows: slice | IntArray) -> FloatArray:
            rest = total - (single[rows] if cohort.cluster is None else sums[:, groups[rows]])
            return np.divide(total, rest, out=np.ones(rest.shape), where=rest > 0)

        return factors

    def has_any(self, rows: slice | IntArray) -> BoolArray:
        """By age, whether one of these rows counts."""
        first = -np.inf if self.entry is None else self.entry[rows].min()
        return first < self.ages if self.needs_time else first <= self.ages


def read_population(subjects: Subjects, y: Any, sample_weight: Any, cluster: Any) -> Population:
    n_rows, view = len(subjects.table), subjects.view
    if y is None:
        for name, values in {"sample_weight": sample_weight, "cluster": cluster}.items():
            if np.ndim(values) == 1 and len(values) != n_rows:
                raise ValueError(
                    f"{name} has {len(values)} rows but X has {n_rows}. Give one each."
                )
    elif forgotten := view.sampling.forgotten(sample_weight, cluster):
        warn("sampling_not_passed", arguments=forgotten)
    # Weights and clusters are read with an outcome, so without y a blank one stands in.
    outcome = make_outcome(np.ones(n_rows), np.ones(n_rows, dtype=bool)) if y is None else y
    cohort = read_cohort(None, outcome, sample_weight, cluster, is_frequency=view.is_frequency)
    check_length("X", n_rows, len(cohort.kept))
    if np.isinf(view.estimates.coefficients.dof):  # the jackknife allows for few clusters
        announce(cluster_findings(cohort))
    ages, origin, own, entry = view.ages, view.origin, subjects.entry(), None
    if y is None and own is not None:
        entry = denoised(own[cohort.kept])
        if len(early := np.sort(ages[ages <= entry.max()])):
            last = early[-1] if len(early) > 1 else None
            warn("rows_not_entered", early, count=np.sum(entry >= early[0]), last=last)
    elif y is not None and not origin.is_from_entry:
        if not (reached := origin.reached(cohort.outcome)).any():
            who = origin.who_counts
            raise ValueError(f"Nobody in y is {who} start_age={origin.start:g}. Check its ages.")
        cohort = cohort.only(reached)
    elif y is not None:
        entry, ages = cohort.outcome.entry, cohort.outcome.own_ages(ages)
        if own is not None:
            refuse_rows(
                cohort.for_all_rows(differs(own[cohort.kept], entry).astype(float)) > 0,
                "The model's entry_column differs from the entry age in y",
                "Pass the X and y of the same subjects, or y=None.",
            )
        elif view.estimates.had_entry_ages and not entry.any():
            warn("entry_not_passed")
    about: dict[str, Any] = {"population": "all" if entry is None else "entered"}
    if y is not None and origin.is_landmark:
        about = {"population": "at_start_age"}
    elif y is not None and not origin.is_from_entry:
        late = cohort.weight @ (cohort.outcome.entry > origin.start) / cohort.weight.sum()
        about = {"population": "beyond_start_age", "late_entry_share": float(late)}
    return Population(cohort, entry, ages, own is not None, about)


@dataclass(frozen=True)
class Means:
    """The standardised risks."""

    risk: FloatArray  # (values, ages); NaN where there is none
    covariance: FloatArray  # (values, ages, values, ages); finite
    separated: BoolArray  # (values, ages): the risk stands, but has no standard error

    def curve(self, estimate: FloatArray, slopes: dict[int, Any]) -> Curve:
        """A function of each age's risks, given its derivative by the risk of each value."""
        used, n_ages = list(slopes), len(estimate)
        gradient = np.array([np.broadcast_to(slope, n_ages) for slope in slopes.values()])
        covariance = self.covariance[used][:, :, used]
        finite = np.where(np.isfinite(gradient), gradient, 0.0)
        has_se = np.isfinite(estimate) & ~self.separated[used].any(axis=0)
        return Curve(estimate, np.einsum("va,vawb,wb->ab", finite, covariance, finite), has_se)


def standardise(
    subjects: Subjects, population: Population, exposure: Exposure, values: list[Any]
) -> Means:
    """In one pass over blocks of rows, so that no array of all subjects by ages exists."""
    cohort, ages, fit = population.cohort, subjects.view.ages, subjects.view.estimates.coefficients
    _warn_about_late_levels(subjects.view, population, exposure, exposure.check_support(values))
    sums = _Sums(subjects, population, exposure.position, values)
    n_values, n_ages = shape = sums.risk.shape
    with one_blas_thread():
        squares = meat(sums.add, (n_values + 1) * n_ages, cohort)
    total = np.where(sums.weight > 0, sums.weight, 1.0)
    risk, gradient = sums.risk / total, sums.gradient / total[:, None]
    # The means were not known during the pass, so u is formed now from m p and m.
    centring = np.hstack([np.eye(risk.size), -np.vstack([np.diag(row) for row in risk])])
    centring /= np.tile(total, n_values)[:, None]
    covariance = (centring @ squares @ centring.T).reshape(shape + shape)
    covariance += np.einsum("vas,asbt,wbt->vawb", gradient, fit.covariance, gradient, optimize=True)

    absent = fit.fitted & ((sums.weight == 0) | _before_entry(population, exposure, values))
    if absent.any():
        warn("no_standardised_risk", ages[absent.any(axis=0)])
    risk = np.where(fit.fitted & ~absent, risk, np.nan)
    unsettled = sums.unsettled > _NEGLIGIBLE_SHARE * sums.gradient[:, :, 0]
    separated = (sums.separated | unsettled) & ~np.isnan(risk)
    if separated.any():
        warn("separated_risk", ages[separated.any(axis=0)])
    return Means(risk, covariance, separated)


def _warn_about_late_levels(
    view: ModelView, population: Population, exposure: Exposure, values: list[Any]
) -> None:
    """A spline or a penalty gives an answer at an age that no such subject has reached."""
    if population.entry is None or not exposure.levels:
        return
    asked = view.fitted & population.has_any(slice(None))
    for value in values:
        if (early := asked & ~population.has_any(exposure.rows_with(value))).any():
            warn("exposure_not_entered", view.ages[early], exposure=exposure.name, value=value)


def _before_entry(population: Population, exposure: Exposure, values: list[Any]) -> BoolArray:
    """Values by ages: if the exposure is the entry age itself, a later one gives no risk."""
    own, entry = exposure.column, population.entry
    is_entry = (
        entry is not None
        and types.is_numeric_dtype(own)
        and entry.any()
        and not differs(own.to_numpy(float, na_value=np.nan), entry).any()
    )
    starts = [value if is_entry and value is not OBSERVED else -np.inf for value in values]
    return np.array(starts, dtype=float)[:, None] > population.ages + noise(population.ages)


class _Sums:
    """Weighted sums over subjects, by value and age, which grow with each block."""

    def __init__(
        self, subjects: Subjects, population: Population, column: int, values: list[Any]
    ) -> None:
        self._subjects, self._population = subjects, population
        self._column, self._values = column, values
        self._positions = np.flatnonzero(population.cohort.kept)
        self._ages, self._fit = subjects.view.ages, subjects.view.estimates.coefficients
        self._factors = population.jackknife_factors() if np.isfinite(self._fit.dof) else None
        shape = len(values), len(self._ages)
        self.weight, self.risk = np.zeros(shape[1]), np.zeros(shape)
        self.gradient = np.zeros((*shape, self._fit.values.shape[1]))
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
            if self._subjects.view.is_monotone:
                monotone = non_decreasing({"risk": risk}, self._ages, self._fit.fitted)["risk"]
                terms[at] = np.fmax(monotone, 0.0).T * present
            self.risk[at] += terms[at] @ weight
        if sides:
            # A group without cases adds 0 to every risk alike, and does no harm. It matters
            # when the exposure is what puts a subject into such a group.
            own = self._subjects.rows(self._positions[block], self._ages)
            observed = self._side(own, self._fit.log_odds(own)) * present
            varies = np.ptp([*sides, observed], axis=0) > 0
            self.separated |= (varies & (np.array(sides) != 0)).any(axis=2)
        if self._factors is not None:
            terms *= self._factors(block)
        return terms.reshape(-1, len(weight))

    def _side(self, rows: ModelRows, log_odds: FloatArray) -> IntArray:
        """Ages by rows: -1 where separation sends the risk to 0, 1 where to 1, otherwise 0."""
        side = np.zeros(log_odds.T.shape, dtype=np.int8)
        for age in np.flatnonzero(self._fit.separated.any(axis=1)).tolist():
            side[age] = self._fit.moved(age, rows.at(age)) * np.where(log_odds[:, age] > 0, 1, -1)
        return side
