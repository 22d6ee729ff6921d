"""The default working model of DR and LT: a piecewise-exponential hazard for each cause.

The log hazard is a spline in age, plus a term and a term by age for each column (for DR, the entry
age too), plus the square of each of those that takes more than two values.
Exposure starts at entry. Events that are tied at the end of a cell count as having happened
somewhere within it, and LT's largest ties get a term for each column too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from agelogit._data import Cohort, Outcome, fingerprints
from agelogit._regression import Point, maximise, natural_spline, standardised
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    Kernel,
    Rows,
    exp_in_place,
    message,
    row_blocks,
    thread_map,
)
from agelogit.exceptions import FitError

# The sizes and priors here are rules of thumb, checked by `benchmarks/defaults.py`.
_N_QUANTILES, _N_EVEN = 32, 32  # cells by quantiles of the exit age, and by even steps
FEWEST_TIED = 5  # fewer events that are alike may be one row, repeated
_ALL = slice(None)
_BLOCK = 8192
_PILOT_ROWS, _PILOT_GROWTH = 12_000, 10
_MAX_ITER = 100
_MAX_AGE_DF = 5
_EVENTS_PER_AGE_DF = 10
# Prior precisions on standardised terms: nearly none for main effects, so that the working
# model is not biased where it matters, and more for the terms that only bend them.
_RIDGE_BASELINE, _RIDGE_MAIN, _RIDGE_BEND = 1e-3, 0.25, 4.0
_LARGE_SHARE, _LARGE_HAZARD = 0.05, 0.1  # of all the events, and of those at risk
_MAX_LOG_HAZARD = 50.0  # far beyond certain failure in any cell; it only stops overflow
_NOT_CONVERGED = (
    "The default outcome model, a piecewise-exponential hazard, did not converge. Look for extreme "
    "values in {arg.X}<<, or pass another outcome_model|>>."
)


@dataclass(frozen=True)
class Cells:
    """The fine age grid on which the sums of DR and LT run. It depends on the cohort, not on t0.

    Cell j runs from `edges[j]` up to the next edge.
    Within a cell Q is one number, in the term for being censored and in its compensator alike,
    so the estimator is unbiased under the true G however coarse the cells are.
    """

    edges: FloatArray
    left_share: float  # a cell's Q is this share of Q at its left edge, the rest at its right

    @classmethod
    def of(cls, outcome: Outcome) -> "Cells":
        # Distinct ages, so that a weight of 2 gives the same cells as a repeated row.
        exits, start = np.unique(outcome.time), outcome.entry.min()
        if exits[-1] == start:  # nobody is followed for any time, but there must be a cell
            return cls(np.array([start, start + max(start, 1.0)]), 1.0)
        if len(exits) <= _N_QUANTILES + _N_EVEN:
            return cls(np.union1d(exits, [start]), 1.0)  # every censoring is on a left edge
        ranks = np.linspace(0, len(exits) - 1, _N_QUANTILES + 1).round().astype(int)
        return cls(np.union1d(exits[ranks], np.linspace(start, exits[-1], _N_EVEN + 1)), 0.5)

    def holding(self, ages: FloatArray) -> IntArray:
        """The cell of each age."""
        return np.maximum(np.searchsorted(self.edges, ages, side="right") - 1, 0)

    def up_to(self, ages: FloatArray) -> "Stops":
        cells = self.holding(ages)
        return Stops(self.edges[: cells.max() + 1], ages, cells)


@dataclass(frozen=True)
class Stops:
    """Where curves are needed: at the edges up to the last analysis age, then at those ages.

    Every stop but the first ends a piece: a whole cell, or the part of a cell before an age.
    """

    edges: FloatArray
    ages: FloatArray
    age_cells: IntArray

    @cached_property
    def all(self) -> FloatArray:
        return np.append(self.edges, self.ages)

    @cached_property
    def piece_cells(self) -> IntArray:
        """The cell of each piece, which is also the stop that it starts at."""
        return np.append(np.arange(len(self.edges) - 1), self.age_cells)

    @cached_property
    def before_age(self) -> FloatArray:
        """Ages by edges: 1 for the cells that lie wholly before the age."""
        return (np.arange(len(self.edges)) < self.age_cells[:, None]) * 1.0

    @cached_property
    def widths(self) -> FloatArray:
        """Of the pieces."""
        return self.all[1:] - self.all[self.piece_cells]

    @cached_property
    def before_age_pieces(self) -> FloatArray:
        """Ages by pieces: 1 for the pieces that make up the time to the age."""
        return np.hstack([self.before_age[:, :-1], np.eye(len(self.ages))])

    def by_basis(
        self, basis: FloatArray, pieces: FloatArray, level: FloatArray, risk: FloatArray
    ) -> FloatArray:
        """The sum up to each age of basis x pieces x (level - risk): ages by basis by rows."""
        result = np.empty((len(self.ages), basis.shape[1], pieces.shape[1]))
        sums = np.zeros((2, *result.shape[1:]))
        _sum_by_basis(
            self.age_cells, basis, pieces, level, np.ascontiguousarray(risk), sums, result
        )
        return result

    def accumulate(self, pieces: FloatArray) -> FloatArray:
        """The sum of the pieces up to each stop."""
        sums = np.empty((len(pieces) + 1, pieces.shape[1]))
        _accumulate(pieces, self.piece_cells, sums)
        return sums


@Kernel
def _accumulate(pieces: FloatArray, starts: IntArray, sums: FloatArray) -> None:
    for row in range(sums.shape[1]):
        sums[0, row] = 0.0
    for piece in range(len(pieces)):
        before, added, after = sums[starts[piece]], pieces[piece], sums[piece + 1]
        for row in range(len(added)):
            after[row] = before[row] + added[row]


@Kernel
def _sum_by_basis(
    age_cells: IntArray,
    basis: FloatArray,
    pieces: FloatArray,
    level: FloatArray,
    risk: FloatArray,
    sums: FloatArray,
    result: FloatArray,
) -> None:
    """`sums` runs over the whole cells: with the level, and without."""
    n_whole = len(pieces) - len(age_cells)
    for cell in range(n_whole + 1):
        for function in range(basis.shape[1]):
            raised, plain = sums[0, function], sums[1, function]
            for index in range(len(age_cells)):
                last, out = n_whole + index, result[index, function]
                for row in range(len(plain) if age_cells[index] == cell else 0):
                    own = basis[last, function] * pieces[last, row]
                    out[row] = raised[row] + own * level[last, row]
                    out[row] -= (plain[row] + own) * risk[index, row]
            for row in range(len(plain) if cell < n_whole else 0):
                own = basis[cell, function] * pieces[cell, row]
                raised[row], plain[row] = raised[row] + own * level[cell, row], plain[row] + own


class EventCurves(NamedTuple):
    """A working model's curves from entry on, stops by rows."""

    event_free: FloatArray
    incidence: FloatArray  # of the event of interest


@dataclass(frozen=True)
class Exposure:
    """The subjects' terms and time at risk, shared by the causes."""

    cohort: Cohort
    edges: FloatArray
    linear: FloatArray  # (1 + columns, subjects), starting with ones
    curved: IntArray  # which of those also enter squared
    square_scale: FloatArray  # (2, curved): the centre and the scale of the squares

    @classmethod
    def of(cls, cohort: Cohort, edges: FloatArray, with_entry: bool) -> "Exposure":
        rows: list[FloatArray] = [np.ones(len(cohort))]
        for column in cohort.features.values.T:
            rows.append(standardised(column, cohort.weight)[0])
        entry = standardised(cohort.outcome.entry, cohort.weight)[0] * with_entry
        if not any(abs(np.average(row * entry, weights=cohort.weight)) > 1 - 1e-9 for row in rows):
            rows.append(entry)
        linear = np.array([rows[0], *(row for row in rows[1:] if row.any())])
        curved = np.flatnonzero([((row > row.min()) & (row < row.max())).any() for row in linear])
        scales = [standardised(linear[at] ** 2, cohort.weight)[1:] for at in curved]
        return cls(cohort, edges, linear, curved, np.array(scales).reshape(-1, 2).T)

    @cached_property
    def reach(self) -> FloatArray:
        """A bound on the size of each term."""
        linear, (centre, scale) = (
            np.maximum(self.linear.max(axis=1), -self.linear.min(axis=1)),
            self.square_scale,
        )
        return np.append(linear, np.maximum(linear[self.curved] ** 2 - centre, centre) / scale)

    def terms(self, rows: Rows) -> FloatArray:
        linear, (centre, scale) = self.linear[:, rows], self.square_scale[:, :, None]
        return np.vstack([linear, (linear[self.curved] ** 2 - centre) / scale])

    def between(
        self,
        rows: Rows,
        starts: FloatArray,
        stops: FloatArray,
        until: FloatArray | None,
    ) -> FloatArray:
        """The time after entry, and up to an age of each row's own, in each span: spans by rows."""
        entry = np.array(self.cohort.outcome.entry[rows])
        until = np.full(len(entry), np.inf) if until is None else np.array(until)
        time = np.empty((len(starts), len(entry)))
        _overlaps(starts, stops, entry, until, time)
        return time

    def observed(self, rows: Rows) -> FloatArray:
        """The time at risk, cells by rows."""
        return self.between(rows, self.edges[:-1], self.edges[1:], self.cohort.outcome.time[rows])


@Kernel
def _overlaps(
    starts: FloatArray, stops: FloatArray, entry: FloatArray, until: FloatArray, out: FloatArray
) -> None:
    for span in range(len(starts)):
        start, stop, time = starts[span], stops[span], out[span]
        for row in range(len(entry)):
            time[row] = max(min(stop, until[row]) - max(start, entry[row]), 0.0)


class CauseHazard:
    """One cause's hazard. Its parameters are the free entries of a matrix, basis by terms."""

    def __init__(
        self,
        exposure: Exposure,
        happened: BoolArray,
        shares: FloatArray | None,
        n_jobs: int | None,
    ) -> None:
        """`shares` multiply the hazard, by cell. Only LT has them, and only with instants."""
        cohort, edges = exposure.cohort, exposure.edges
        self._exposure, self.happened, self._shares = exposure, happened, shares
        time, weight = cohort.outcome.time, cohort.weight
        self._cell = np.maximum(np.searchsorted(edges, time) - 1, 0)  # an event closes its cell
        # LT's clock puts only ties on edges. Among DR's cells, one event may lie there by chance.
        self._is_tied = happened & ((time == edges[self._cell + 1]) | (time == edges[0]))
        if shares is None and (self._is_tied != happened).any():
            self._is_tied[:] = False
        smooth, n_linear = _age_basis(edges, np.unique(time[happened])), len(exposure.linear)
        instants = np.eye(len(smooth))[:, self._large_instants()]
        self.basis = np.hstack([smooth, instants])
        precision = np.full((self.basis.shape[1], n_linear + len(exposure.curved)), _RIDGE_BEND)
        precision[0, :n_linear], precision[:2, 0] = _RIDGE_MAIN, _RIDGE_BASELINE
        precision[2:, 0] = _RIDGE_MAIN
        self._widths = [precision.shape[1], n_linear, *[1] * len(precision)][: smooth.shape[1]]
        self._widths += [n_linear] * instants.shape[1]
        self._free = np.arange(precision.shape[1]) < np.array(self._widths)[:, None]
        # Per distinct event, so that neither rescaling weights nor repeating a row changes it.
        # But many that are alike are ties, and the ridge must fade as they grow in number.
        events = fingerprints(np.vstack([exposure.linear[:, happened], time[happened]]))
        n_distinct = max(len(np.unique(events)), cohort.copies[happened].sum() / FEWEST_TIED)
        self._ridge = precision[self._free] / n_distinct
        self._n_events = weight @ happened
        at_risk = weight @ (time - cohort.outcome.entry) + 1e-9 * np.ptp(edges) * weight.sum()
        self._offset = np.log(self._n_events / at_risk)
        self._fit(n_jobs)

    def _large_instants(self) -> IntArray:
        """LT's cells that get slopes of their own, since Y* mends only a small misfit there."""
        if self._shares is None:
            return np.zeros(0, dtype=int)
        widths, weight = np.diff(self._exposure.edges), self._exposure.cohort.weight
        tied = np.bincount(self._cell, weight * self._is_tied, len(widths))
        is_many = tied / (weight @ self.happened) >= _LARGE_SHARE
        return np.flatnonzero(is_many & (widths >= _LARGE_HAZARD))

    def _fit(self, n_jobs: int | None) -> None:
        """A large cohort's fit starts from those of growing parts of it."""
        self._params: FloatArray = np.zeros(len(self._ridge))
        n_rows = len(self.happened)
        step, tolerance = n_rows // _PILOT_ROWS, 1e-11
        while step > 1:
            self._newton(row_blocks(n_rows, _BLOCK, step), step, 1e-4, n_jobs)
            tolerance = 1 / self.happened.sum()  # one more step from within a standard error
            step //= _PILOT_GROWTH
        self._newton(row_blocks(n_rows, _BLOCK), 1, tolerance, n_jobs)

    def _newton(
        self, blocks: list[slice], thinning: int, tolerance: float, n_jobs: int | None
    ) -> None:
        def evaluate(params: FloatArray) -> Point:
            pull = self._n_events * self._ridge
            gradient, information = -pull * params, np.diag(pull)
            for part in thread_map(lambda rows: self._likelihood(params, rows), blocks, n_jobs):
                gradient += thinning * part.gradient
                information += thinning * part.information
            return Point(params, gradient, information)

        reach = np.outer(np.abs(self.basis).max(axis=0), self._exposure.reach)[self._free]
        start, enough = self._params, float(self._n_events * tolerance)
        point = maximise(evaluate, start, lambda step: float(abs(step) @ reach), enough, _MAX_ITER)
        if point is None:
            raise FitError(message(_NOT_CONVERGED))
        self._params, self.information = point.params, point.information

    def _rate(self, params: FloatArray, terms: FloatArray, cells: slice | IntArray) -> FloatArray:
        matrix = np.zeros(self._free.shape)
        matrix[self._free] = params
        matrix[0, 0] += self._offset
        log_rate = self.basis[cells] @ (matrix @ terms)
        rate = exp_in_place(log_rate, highest=_MAX_LOG_HAZARD + self._offset)
        return rate if self._shares is None else rate * self._shares[cells, None]

    def rate(self, terms: FloatArray, cells: slice | IntArray = _ALL) -> FloatArray:
        """The hazard, cells by rows."""
        return self._rate(self._params, terms, cells)

    def counts(
        self, rows: Rows, terms: FloatArray, params: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The events seen, by row, and those expected, cells by rows, as Poisson's fit needs them.

        A tied event, in a cell with the hazard H, adds log(1 - exp(-H)) to the likelihood. It gets
        the two counts that have the same slope and curvature.
        """
        expected = self._rate(self._params if params is None else params, terms, _ALL)
        expected *= self._exposure.observed(rows)
        seen, tied = self.happened[rows] * 1.0, np.flatnonzero(self._is_tied[rows])
        own = self._cell[rows][tied], tied
        slope = 1 / exprel(np.minimum(expected[own], 500.0))
        expected[own] = slope * np.maximum(slope + expected[own] - 1, 0.0)
        seen[tied] = slope + expected[own]
        return seen, expected

    def _likelihood(self, params: FloatArray, rows: slice) -> Point:
        terms, weight = self._exposure.terms(rows), self._exposure.cohort.weight[rows]
        seen, expected = self.counts(rows, terms, params)
        cell, events = self._cell[rows], weight * seen
        first, second = np.triu_indices(len(self._widths))
        moments = (self.basis[:, first] * self.basis[:, second]).T @ expected * weight
        # The first basis function is 1, so the first moments are those of the basis itself.
        residuals = self.basis[cell].T * events - moments[: len(self._widths)]
        starts = np.cumsum([0, *self._widths])
        information = np.empty((len(params), len(params)))
        for a, b, moment in zip(first, second, moments, strict=True):
            block = terms[: self._widths[a]] @ (terms[: self._widths[b]] * moment).T
            information[starts[a] : starts[a + 1], starts[b] : starts[b + 1]] = block
            information[starts[b] : starts[b + 1], starts[a] : starts[a + 1]] = block.T
        return Point(params, (residuals @ terms.T)[self._free], information)

    def by_parameter(self, by_basis: FloatArray, terms: FloatArray) -> FloatArray:
        """Derivatives in the parameters, from those in each row's coefficients of the basis."""
        result, start = np.empty((len(self._ridge), terms.shape[1])), 0
        for width, row in zip(self._widths, by_basis, strict=True):
            np.multiply(terms[:width], row, out=result[start : start + width])
            start += width
        return result

    def scores(self, rows: Rows) -> FloatArray:
        """Each row's derivative of the penalised log-likelihood, parameters by rows."""
        terms, happened = self._exposure.terms(rows), self.happened[rows]
        seen, expected = self.counts(rows, terms)
        residuals = self.basis[self._cell[rows]].T * seen - self.basis.T @ expected
        return self.by_parameter(residuals, terms) - np.outer(self._ridge * self._params, happened)


def _age_basis(edges: FloatArray, event_ages: FloatArray) -> FloatArray:
    """Cells by functions: 1, age, then bends. They are orthonormal over the event ages."""
    middles = (edges[:-1] + edges[1:]) / 2
    df = min(2 + len(event_ages) // _EVENTS_PER_AGE_DF, _MAX_AGE_DF, len(event_ages))
    inner = event_ages[len(event_ages) // 20 : len(event_ages) - len(event_ages) // 20]

    def functions(ages: FloatArray) -> FloatArray:
        bends = natural_spline(inner, df, ages)[:, 1:-1]
        return np.column_stack([np.ones(len(ages)), ages - event_ages.mean(), bends])[:, :df]

    triangle = np.linalg.qr(functions(event_ages) / np.sqrt(len(event_ages))).R
    return functions(middles) @ np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])


class PiecewiseHazard:
    """The default: a piecewise-exponential hazard for the event, and one for its competitors."""

    exposed = None  # what users see as `outcome_model_`

    def __init__(
        self,
        cohort: Cohort,
        edges: FloatArray,
        n_jobs: int | None,
        *,
        with_entry: bool = True,
        shares: Sequence[FloatArray | None] = (None, None),
    ) -> None:
        outcome = cohort.outcome
        self.exposure = Exposure.of(cohort, edges, with_entry)
        causes = [outcome.event, *([outcome.competing] if outcome.competing.any() else [])]
        pairs = zip(causes, shares, strict=False)
        self.causes = [CauseHazard(self.exposure, *pair, n_jobs) for pair in pairs]

    def rate_cells(self, stops: Stops) -> np.ndarray:
        """Whose rate each piece has. Past the last edge, the last cell's goes on."""
        return np.minimum(stops.piece_cells, len(self.exposure.edges) - 2)

    def rates(self, rows: Rows, stops: Stops) -> list[FloatArray]:
        """For each cause, the hazard in each piece."""
        terms = self.exposure.terms(rows)
        return [cause.rate(terms, self.rate_cells(stops)) for cause in self.causes]

    def hazards(self, rows: Rows, stops: Stops) -> list[FloatArray]:
        """For each cause, the hazard summed over each piece, from entry on."""
        time = self.exposure.between(rows, stops.all[stops.piece_cells], stops.all[1:], None)
        return [rate * time for rate in self.rates(rows, stops)]

    def curves(self, rows: Rows, stops: Stops) -> EventCurves:
        return curves_of(self.hazards(rows, stops), stops)

    def bases(self, stops: Stops) -> list[FloatArray]:
        """For each cause, its functions of age in each piece."""
        return [cause.basis[self.rate_cells(stops)] for cause in self.causes]


def curves_of(hazards: list[FloatArray], stops: Stops) -> EventCurves:
    """From each cause's hazard, summed over each piece."""
    own, *others = hazards
    total = sum(others, own)
    event_free = exp_in_place(stops.accumulate(-total))
    if not others:
        return EventCurves(event_free, 1 - event_free)
    share = np.divide(own, total, out=np.zeros(own.shape), where=total > 0)
    drops = event_free[stops.piece_cells] - event_free[1:]
    return EventCurves(event_free, stops.accumulate(drops * share))
