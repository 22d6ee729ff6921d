"""LT's working models, of the hazard and of being observed, and the response Y* from them.

The numbers are those of the formulas in the manual's page "How it is computed".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agelogit._approaches._blockwise import OWN_BLOCK, BlockSums
from agelogit._approaches._ipcw_weights import by_age_and_subject
from agelogit._approaches._working_hazard import (
    FEWEST_TIED,
    Cells,
    EventCurves,
    Exposure,
    PiecewiseHazard,
    Stops,
    curves_of,
)
from agelogit._data import Cohort, Outcome, RiskSets
from agelogit._regression import Point, maximise, natural_spline
from agelogit._utils import (
    BoolArray,
    FloatArray,
    Kernel,
    Rows,
    exp_in_place,
    message,
    row_blocks,
    thread_map,
    vector_exp,
)
from agelogit.exceptions import FitError

# The sizes and bounds here are rules of thumb, checked by `benchmarks/left_truncation.py`.
_CELLS_PER_RULE = 16
_LARGEST_SHARE = 0.999  # of those at risk who have an event at once; all would be an infinite jump
# An instant holds either this share of its kind of event, or a jump of this size.
_SHARE_TIED, _LARGE_JUMP = 0.005, 0.1
_AGE_DF = 3
_RIDGE = 1e-3  # per unit of the response, so that the scale of the weights changes nothing
_LEAST_SHARE = 0.05  # of a cell's average K; any K will do under a right hazard model
_FARTHEST = 6.0  # a standardised term beyond this counts as if it lay here
_ROWS_FOR_SLOPES = 15_000  # to twice as many; the intercepts come from all rows
_OBSERVATION_BLOCK = 8192
_MAX_ITER = 50
_LEAST_EVENT_FREE = 1e-6  # it keeps the split sums clear of rounding error
_LEAST_VARIANCE = 1e-9
_NOT_CONVERGED = (
    "The working model of who is under observation did not converge. Look for extreme values in "
    "{arg.X}."
)


@dataclass(frozen=True)
class EventClock:
    """Ages as the cohort's own cumulative hazard of any event, from a starting age on.

    On this clock the hazard of the cohort as a whole is 1, whatever its shape in age. So a smooth
    working model fits on it, and without covariates it gives the product-limit estimate. An age at
    which many have one kind of event is an instant: a cell of its own, with that cause alone.
    """

    times: FloatArray  # of the events of any kind
    readings: FloatArray  # before the first, then after each
    edges: FloatArray  # of the cells, as readings
    is_tied: BoolArray  # the times that are instants
    is_instant: BoolArray  # by cell
    shares: Sequence[FloatArray | None]  # of each cell's hazard, by cause; smooth without instants

    @classmethod
    def of(cls, cohort: Cohort, start_age: float) -> "EventClock":
        outcome, weight = cohort.outcome, cohort.weight
        ended, exits = ~outcome.censored, _cases_first(outcome)
        sets = RiskSets.of(exits, ended, np.maximum(outcome.entry, start_age))
        times, events = sets.times, sets.observed_sum(weight)
        at_risk = np.maximum(sets.at_risk_sum(weight), events)
        jumps = -np.log1p(-np.minimum(events / at_risk, _LARGEST_SHARE))
        # Even steps in the events, in the hazard, and in how far the risk set grows or shrinks.
        rules = events, jumps, np.abs(np.diff(np.log(at_risk), append=np.log(at_risk[-1:])))
        levels = np.arange(1, _CELLS_PER_RULE) / _CELLS_PER_RULE - 1e-9
        ends = [np.searchsorted(np.cumsum(rule), levels * rule.sum()) + 1 for rule in rules]

        n_tied, is_case = sets.observed_sum(cohort.copies), sets.observed_sum(outcome.event * 1) > 0
        of_kind = np.where(is_case, events[is_case].sum(), events[~is_case].sum())
        is_heavy = (events >= _SHARE_TIED * of_kind) | (jumps >= _LARGE_JUMP)
        is_tied = is_heavy & (n_tied >= FEWEST_TIED)
        ends += [np.flatnonzero(is_tied), np.flatnonzero(is_tied) + 1]
        readings = np.append(0.0, np.cumsum(jumps))
        cuts = np.unique(np.concatenate([[0, len(times)], *ends]))
        shares = np.add.reduceat(jumps * is_case, cuts[:-1]) / np.add.reduceat(jumps, cuts[:-1])
        by_cause = [shares, 1 - shares] if is_tied.any() else [None, None]
        return cls(times, readings, readings[cuts], is_tied, is_tied[cuts[:-1]], by_cause)

    def after(self, ages: FloatArray) -> FloatArray:
        """The reading once the events at these ages have happened."""
        return self.readings[np.searchsorted(self.times, ages, side="right")]

    def outcome(self, outcome: Outcome) -> Outcome:
        """An event closes its instant. In another jump it lies where on average it would."""
        passed = np.searchsorted(self.times, _cases_first(outcome), side="right")
        time, ended = self.readings[passed], ~outcome.censored
        jump = (np.diff(self.readings) * ~self.is_tied)[passed[ended] - 1]
        within = np.where(jump < 1e-4, jump / 2, 1 - jump / np.expm1(np.maximum(jump, 1e-4)))
        time[ended] += within - jump
        return Outcome(time, outcome.event, self.after(outcome.entry), outcome.competing)


def _cases_first(outcome: Outcome) -> FloatArray:
    """Each jump then has one cause. The order changes no product-limit estimate."""
    return np.where(outcome.event, np.nextafter(outcome.time, -np.inf), outcome.time)


class Observation:
    """K, the chance of being under observation at an age for someone who is still event-free.

    It is a Poisson regression of each subject's share of each cell at risk, with the offset log S:
    an intercept per cell, plus the hazard model's terms by a small spline in age.
    """

    def __init__(
        self, exposure: Exposure, event_free: Callable[[slice], FloatArray], n_jobs: int | None
    ) -> None:
        """`event_free` gives some rows' mean S in each cell, cells by rows."""
        self._exposure, self._n_jobs = exposure, n_jobs
        cells, n_rows = np.arange(len(exposure.edges) - 1.0), len(exposure.cohort)
        self._basis = natural_spline(cells, min(_AGE_DF, len(cells)), cells)
        some = row_blocks(n_rows, _OBSERVATION_BLOCK, n_rows // _ROWS_FOR_SLOPES or 1)
        self._params = self._fit(some, event_free)

        def totals(rows: slice) -> tuple[FloatArray, ...]:
            free, weight = event_free(rows), exposure.cohort.weight[rows]
            relative = self._relative(self._params, self._terms(rows))
            return self._seen(rows) @ weight, (relative * free) @ weight, free @ weight

        seen, expected, free = self._summed(totals, row_blocks(n_rows, _OBSERVATION_BLOCK))
        self._scale, self._least = seen / expected, _LEAST_SHARE * seen / free

    def chance(self, rows: Rows) -> FloatArray:
        """K, cells by rows."""
        fitted = self._scale[:, None] * self._relative(self._params, self._terms(rows))
        return np.maximum(fitted, self._least[:, None], out=fitted)

    def _terms(self, rows: Rows) -> FloatArray:
        return np.clip(self._exposure.terms(rows)[1:], -_FARTHEST, _FARTHEST)

    def _relative(self, params: FloatArray, terms: FloatArray) -> FloatArray:
        log = self._basis @ (params.reshape(self._basis.shape[1], -1) @ terms)
        return exp_in_place(log, highest=50.0)

    def _seen(self, rows: slice) -> FloatArray:
        return self._exposure.observed(rows) / np.diff(self._exposure.edges)[:, None]

    def _summed(self, part: Callable[[Any], tuple[FloatArray, ...]], blocks: Sequence[Any]) -> Any:
        parts = thread_map(part, blocks, self._n_jobs)
        return [np.sum(same, axis=0) for same in zip(*parts, strict=True)]

    def _fit(self, blocks: list[slice], event_free: Callable[[slice], FloatArray]) -> FloatArray:
        """The slopes, by Newton's method with each cell's intercept at its best."""
        basis, weight = self._basis, self._exposure.cohort.weight
        kept = [(self._terms(rows), event_free(rows) * weight[rows]) for rows in blocks]
        size, df = basis.shape[1] * len(kept[0][0]), basis.shape[1]
        if not size:
            return np.zeros(0)

        def observed(rows: slice) -> tuple[FloatArray, ...]:
            seen = self._seen(rows) * weight[rows]
            return seen.sum(axis=1), seen @ self._terms(rows).T

        seen, seen_by_term = self._summed(observed, blocks)
        ridge = _RIDGE * seen.sum()

        def evaluate(params: FloatArray) -> Point:
            means = [(terms, self._relative(params, terms) * offset) for terms, offset in kept]
            total = np.sum([expected.sum(axis=1) for _, expected in means], axis=0)
            centres = sum(expected @ terms.T for terms, expected in means) / total[:, None]
            pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1).T * (seen / total)

            def squares(block: tuple[FloatArray, FloatArray]) -> tuple[FloatArray, ...]:
                terms, expected = block
                return (np.array([(terms * one) @ terms.T for one in pairs @ expected]),)

            second = self._summed(squares, means)[0].reshape(df, df, size // df, -1)
            first = (basis[:, :, None] * centres[:, None]).reshape(-1, size)
            information = second.swapaxes(1, 2).reshape(size, size) - (first.T * seen) @ first
            gradient = (basis.T @ (seen_by_term - seen[:, None] * centres)).ravel()
            return Point(params, gradient - ridge * params, information + ridge * np.eye(size))

        start, enough = np.zeros(size), 1e-6 * seen.sum()
        point = maximise(
            evaluate, start, lambda step: _FARTHEST * abs(step).sum(), enough, _MAX_ITER
        )
        if point is None:
            raise FitError(message(_NOT_CONVERGED))
        return point.params


@dataclass(frozen=True)
class TruncationSums:
    """Y* for a block of rows and all the analysis ages at once.

    More hazard of cause k in a piece moves F(t0) by c_k - F(t0), where c is S + F for the event of
    interest and F for the others. So each sum splits into parts that do not depend on t0. Arrays
    are pieces by rows, and lists go by cause.
    """

    stops: Stops
    is_instant: BoolArray  # by piece
    rates: list[FloatArray]
    chance: FloatArray  # K
    at_risk: FloatArray  # the time
    events: list[BoolArray]

    @cached_property
    def _curves(self) -> EventCurves:
        return curves_of([rate * self.stops.widths[:, None] for rate in self.rates], self.stops)

    @cached_property
    def risk(self) -> FloatArray:
        """F(t0), ages by rows."""
        return self._curves.incidence[len(self.stops.edges) :]

    @cached_property
    def _inverse(self) -> FloatArray:
        """1 / (S K)."""
        total = np.sum(self.rates, axis=0) * self.stops.widths[:, None]
        at_start = self._curves.event_free[self.stops.piece_cells]
        return 1 / (_mean_event_free(at_start, total, self.is_instant) * self.chance)

    @cached_property
    def _compensator_rates(self) -> list[FloatArray]:
        """dLambda over the width. At a tied event time, use the discrete-time hazard odds."""
        at = np.flatnonzero(self.is_instant)
        if not len(at):
            return self.rates
        widths, rates = self.stops.widths[at, None], [rate.copy() for rate in self.rates]
        # The bound keeps S after the instant above its floor, as in the other pieces.
        most = -np.log(_LEAST_EVENT_FREE * self._inverse[at] * self.chance[at] / 2)
        for rate in rates:
            rate[at] = np.expm1(np.minimum(rate[at] * widths, most)) / widths
        return rates

    @cached_property
    def _levels(self) -> list[FloatArray]:
        """c, in the middle of each piece."""
        event_free, incidence = self._curves
        levels = [event_free + incidence, incidence][: len(self.rates)]
        return [(level[self.stops.piece_cells] + level[1:]) / 2 for level in levels]

    def _by_age(self, pieces: Any) -> FloatArray:
        return self.stops.before_age_pieces @ pieces

    def response(self) -> FloatArray:
        """Formula 14: Y* = F(t0) + sum (c - F(t0)) dM / (S K). Ages by rows."""
        moves = []
        for events, rate in zip(self.events, self._compensator_rates, strict=True):
            move = events - rate * self.at_risk
            move[self.is_instant] = np.where(events[self.is_instant], 1.0, move[self.is_instant])
            moves.append(move * self._inverse)
        raised = sum(move * level for move, level in zip(moves, self._levels, strict=True))
        return self.risk * (1 - self._by_age(sum(moves))) + self._by_age(raised)

    def log_raw_precision(self) -> FloatArray:
        """Formula 15: log h~, with v = sum (c - F(t0))^2 dLambda / (S K). Ages by rows."""
        per_width, risk, powers = self._inverse * self.stops.widths[:, None], self.risk, []
        for power in range(3):
            pairs = zip(self._compensator_rates, self._levels, strict=True)
            powers.append(self._by_age(per_width * sum(rate * c**power for rate, c in pairs)))
        variance, least = powers[2] - risk * (2 * powers[1] - risk * powers[0]), risk * (1 - risk)
        return np.log((least + _LEAST_VARIANCE) / (np.maximum(variance, least) + _LEAST_VARIANCE))

    def hazard_derivatives(self, bases: list[FloatArray]) -> list[FloatArray]:
        """Formula 16: how Y* moves with the coefficients of a basis of each cause's log hazard.

        The bases are by piece. The results are ages by basis functions by rows.
        """
        unseen = self.stops.widths[:, None] - self.at_risk * self._inverse
        return [
            self.stops.by_basis(basis, rate * unseen, level, self.risk)
            for rate, basis, level in zip(self.rates, bases, self._levels, strict=True)
        ]


def _mean_event_free(at_start: FloatArray, hazard: FloatArray, is_instant: BoolArray) -> FloatArray:
    """The mean of S over pieces with these summed hazards, and S before an instant.

    It overwrites `at_start` and `hazard`.
    """
    hazard[is_instant] = 0.0
    _to_mean(at_start.reshape(-1), hazard.reshape(-1))
    return at_start


@Kernel
def _to_mean(event_free: FloatArray, hazard: FloatArray) -> None:
    for at in range(len(hazard)):
        total = max(hazard[at], 1e-7)  # below this, rounding error would swamp the ratio
        event_free[at] = max(event_free[at] * (1 - vector_exp(-total)) / total, _LEAST_EVENT_FREE)


class PseudoOutcomes:
    """For a cohort in which everyone has time at risk after the starting age, and some a case."""

    def __init__(
        self, cohort: Cohort, start_age: float, ages: FloatArray, n_jobs: int | None
    ) -> None:
        self.clock, self._n_jobs = EventClock.of(cohort, start_age), n_jobs
        self._kept: dict[Any, TruncationSums] = {}
        self._outcome = self.clock.outcome(cohort.outcome)
        on_clock = replace(cohort, outcome=self._outcome)
        self.hazard = PiecewiseHazard(
            on_clock, self.clock.edges, n_jobs, with_entry=False, shares=self.clock.shares
        )
        self.stops = Cells(self.clock.edges, 0.5).up_to(self.clock.after(ages))
        self._observation = Observation(self.hazard.exposure, self._event_free, n_jobs)

    @property
    def blocks(self) -> BlockSums[TruncationSums]:
        return BlockSums(self.sums, len(self._outcome), OWN_BLOCK, self._n_jobs, self._kept)

    def _event_free(self, rows: slice) -> FloatArray:
        terms, widths = self.hazard.exposure.terms(rows), np.diff(self.clock.edges)[:, None]
        total = np.sum([cause.rate(terms) for cause in self.hazard.causes], axis=0) * widths
        at_start = exp_in_place(-np.tri(len(total), k=-1) @ total)
        return _mean_event_free(at_start, total, self.clock.is_instant)

    def sums(self, rows: Rows) -> TruncationSums:
        stops, outcome = self.stops, self._outcome.take(rows)
        start, stop = stops.all[stops.piece_cells], stops.all[1:]
        inside = (outcome.time > start[:, None]) & (outcome.time <= stop[:, None])
        return TruncationSums(
            stops,
            self.clock.is_instant[self.hazard.rate_cells(stops)] & (stops.widths > 0),
            self.hazard.rates(rows, stops),
            self._observation.chance(rows)[self.hazard.rate_cells(stops)],
            self.hazard.exposure.between(rows, start, stop, outcome.time),
            [inside & cause for cause in (outcome.event, outcome.competing)][
                : len(self.hazard.causes)
            ],
        )

    def responses(self) -> FloatArray:
        """Y*, ages by subjects."""
        responses = by_age_and_subject(len(self.stops.ages), len(self._outcome))

        def fill(rows: slice, sums: TruncationSums) -> None:
            responses[:, rows] = sums.response()

        list(self.blocks.map(fill))
        return responses
