"""The doubly robust approach (DR): the pseudo-outcome Y*, and its precision weight h.

Y* needs a working model of the event, which users know as `outcome_model`. The symbols and the
numbers of the formulas are those of docs/computation.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from agelogit._approaches._blockwise import OWN_BLOCK, BlockSums, through_hazard_model
from agelogit._approaches._interface import AgeReport, WorkingInfluence
from agelogit._approaches._ipcw_approach import FittedWeighted, WeightedApproach, WeightedEquation
from agelogit._approaches._ipcw_weights import (
    AgeWeights,
    CohortWeights,
    by_age_and_subject,
    check_finite,
    fit_model,
)
from agelogit._approaches._precision import PrecisionWeights, mean_risk_findings, mean_risk_test
from agelogit._approaches._working_hazard import Cells, EventCurves, PiecewiseHazard, Stops
from agelogit._data import Cohort
from agelogit._findings import Finding
from agelogit._regression import Design, SolvedEquation, separated_rows
from agelogit._utils import BoolArray, FloatArray, IntArray, Kernel, Rows, thread_map
from agelogit.censoring._internal import Durations, Loads, fit_incidence

_FOREIGN_BLOCK = 8192  # other libraries' models are quicker on many rows
# Any Q keeps the estimator unbiased under the true G, and any h does in all cases, so these
# bounds cost at most precision. They keep the split sums clear of rounding error.
_LEAST_EVENT_FREE = 1e-6
_LARGEST_INVERSE_IN_H = 1e6
_LEAST_VARIANCE = 1e-9


class FittedDR(FittedWeighted):
    """The response is Y* and the weight h. Until anyone is censored, they are the status and 1."""

    is_robust = True

    def __init__(
        self,
        outcome_model: Any,
        efficient: bool,
        approach: WeightedApproach,
        weighting: CohortWeights,
        design: Design,
        n_jobs: int | None,
    ) -> None:
        super().__init__(approach, weighting, design, n_jobs)
        cohort, ages = weighting.cohort, weighting.ages
        self._model: PiecewiseHazard | _Survival | _Incidence | None = None
        if ages.max() <= weighting.modelled_after or not cohort.outcome.event.any():
            return
        self._cells = Cells.of(cohort.outcome)
        self._stops = self._cells.up_to(ages)
        if outcome_model is None:
            self._model = PiecewiseHazard(cohort, self._cells.edges, n_jobs)
        elif cohort.outcome.competing.any():
            self._model = _Incidence(outcome_model, cohort)
        else:
            self._model = _Survival(outcome_model, cohort, n_jobs)
        self._kept: dict[Any, CensoringSums] = {}
        self._augmentation = by_age_and_subject(len(ages), len(cohort))
        separated = thread_map(self._separated, ages.tolist(), n_jobs)
        at_risk = partial(cohort.outcome.at_risk, risk_set=weighting.risk_set)
        self._weight = PrecisionWeights(design, cohort.weight, ages, at_risk, separated)

        def augment(rows: slice, sums: "CensoringSums") -> None:
            self._augmentation[:, rows] = sums.augmentation()

        self._weight.fit(self._blocks if efficient else None)
        list(self._blocks.map(augment))

    @property
    def attributes(self) -> dict[str, Any]:
        exposed = None if self._model is None else self._model.exposed
        return super().attributes | {"outcome_model_": exposed}

    def response_and_weight(self, index: int, weights: AgeWeights) -> tuple[FloatArray, FloatArray]:
        """Y* (formula 4) and h (formula 7) at one age."""
        status = weights.status
        response = status.is_case * weights.values
        if not weights.is_modelled:
            return response, status.at_risk * 1.0
        response += self._augmentation[index] * status.at_risk
        check_finite(np.abs(response), status.age)
        return self._weight.pinned(index, response), self._weight.at(index)

    def report(self, equation: WeightedEquation, solved: SolvedEquation) -> AgeReport:
        report, at_risk = super().report(equation, solved), equation.censoring.status.at_risk
        test = mean_risk_test(self.weighting.cohort, equation, solved, at_risk)
        return replace(report, details={**report.details, "mean": test})

    def findings(self, reports: Mapping[float, AgeReport]) -> list[Finding]:
        return [*super().findings(reports), *mean_risk_findings(reports)]

    def _separated(self, age: float) -> tuple[IntArray, IntArray]:
        cohort = self.weighting.cohort
        status = cohort.outcome.status(age, self.weighting.risk_set)
        known = status.is_known * cohort.weight
        return separated_rows(self.design.at(age), status.is_case, known)

    @property
    def _blocks(self) -> BlockSums["CensoringSums"]:
        is_own = isinstance(self._model, PiecewiseHazard) and self.weighting.is_thread_safe
        size, threads = (OWN_BLOCK, self.n_jobs) if is_own else (_FOREIGN_BLOCK, None)
        return BlockSums(self._sums, len(self.weighting.cohort), size, threads, self._kept)

    def _sums(self, rows: Rows) -> "CensoringSums":
        weighting, stops, model = self.weighting, self._stops, self._model
        assert weighting.model is not None and model is not None  # noqa: PT018
        outcome = weighting.cohort.outcome.take(rows)
        features = weighting.cohort.features.take(rows)
        (survival,) = weighting.model._survival(features, outcome.own_entry, [stops.edges[None]])
        survival[:, 0] = 1.0
        # Where G = 0 matters, the result is too large for `check_finite`.
        least = 1e-200 if weighting.max_weight is None else 1 / weighting.max_weight
        at_edges, at_age, at_exit = (
            np.divide(1.0, np.maximum(values, least, dtype=float), order="C")
            for values in (survival.T, weighting.at_age[:, rows], weighting.at_exit[rows])
        )
        curves, exit_weight = model.curves(rows, stops), at_exit * ~outcome.censored
        time = np.array(outcome.time)
        return CensoringSums(self._cells, stops, curves, at_edges, at_age, exit_weight, time)

    def loads(self, equation: WeightedEquation, risk: FloatArray) -> Loads:
        """What multiplies each 1 / G in h Y* (formula 8), for corrected standard errors."""
        index, weights = equation.index, equation.censoring
        cap = self.weighting.max_weight or np.inf

        def parts(rows: slice, sums: "CensoringSums") -> tuple[FloatArray, FloatArray]:
            (on_edges, at_exit), h = sums.terms_by_inverse(index), self._weight.free(index, rows)
            on_exit = weights.values[rows] * (weights.status.is_case[rows] - at_exit)
            return (on_edges * h * (sums.inverse < cap * (1 - 1e-12))).T, on_exit * h

        on_edges, on_exit = map(np.concatenate, zip(*self._blocks.map(parts), strict=True))
        return [
            (self._stops.edges[None], on_edges),
            self.load_on_weight(weights, on_exit),
        ]

    def through_working_model(self, indexes: list[int]) -> WorkingInfluence | None:
        """Formula 10: through the default working model's parameters.

        The term vanishes under the true G and good follow-up. Where follow-up is poor, the
        estimate leans on the working model, and the standard errors are too small without it.
        """
        model, weighting = self._model, self.weighting
        if not isinstance(model, PiecewiseHazard):
            return None
        stops, is_modelled = self._stops, weighting.ages[indexes] > weighting.modelled_after

        def derivatives(rows: Rows, sums: "CensoringSums") -> list[FloatArray]:
            by_cause = sums.hazard_derivatives(model.hazards(rows, stops), model.bases(stops))
            return [one[indexes] * is_modelled[:, None, None] for one in by_cause]

        loads = partial(self._weight.loads, indexes)
        return through_hazard_model(model, self._blocks, derivatives, loads)


@dataclass(frozen=True)
class CensoringSums:
    """The sums over the jumps of 1 / G, for a block of rows and all the analysis ages at once.

    Q(s) = (F(t0) - F(s)) / S(s) is linear in F(t0), so each sum splits into parts that do not
    depend on t0, and one pass over the cells serves every age. Arrays are edges or ages by rows.
    """

    cells: Cells
    stops: Stops
    curves: EventCurves
    inverse: FloatArray  # 1 / G at the edges, with 1 at the first
    inverse_at_age: FloatArray
    exit_weight: FloatArray  # 1 / G(U), and 0 for the censored
    time: FloatArray

    @cached_property
    def risk(self) -> FloatArray:
        """F(t0), ages by rows."""
        return self.curves.incidence[len(self.stops.edges) :]

    @cached_property
    def _incidence(self) -> FloatArray:
        """F(s), edges by rows."""
        return self.curves.incidence[: len(self.stops.edges)]

    @cached_property
    def _per_survivor(self) -> FloatArray:
        """1 / S(s), edges by rows; 0 where S has all but vanished."""
        event_free = self.curves.event_free[: len(self.stops.edges)]
        return (event_free > _LEAST_EVENT_FREE) / np.maximum(event_free, _LEAST_EVENT_FREE)

    @cached_property
    def _reached(self) -> BoolArray:
        """U >= s, edges by rows."""
        return self.time >= self.stops.edges[:, None]

    def _on_edges(self, whole: FloatArray, last: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Move amounts in the whole cells, and in each age's last part, to where Q is known.

        The second result belongs at the left edge of that part. At its right end Q is 0.
        """
        share = self.cells.left_share
        spread = np.zeros(self.inverse.shape)
        np.multiply(whole, 1 - share, out=spread[1:])
        tail = spread[self.stops.age_cells] + share * last
        spread[:-1] += share * whole
        return spread, tail

    @cached_property
    def _martingale(self) -> tuple[FloatArray, FloatArray]:
        """dm / S of formula 5, at the edges and for each age's last part of a cell."""
        stops = self.stops
        spread, tail = np.zeros(self.inverse.shape), np.empty(self.inverse_at_age.shape)
        _add_martingale(
            *(stops.edges, stops.ages, stops.age_cells, self.cells.left_share, self.time),
            *(self.inverse, self.inverse_at_age, self.exit_weight, spread, tail),
        )
        spread *= self._per_survivor
        return spread, tail * self._per_survivor[stops.age_cells]

    def augmentation(self) -> FloatArray:
        """Formula 5: Y* - D W = F(t0) sum dm / S - sum F dm / S. Ages by rows."""
        (spread, tail), before = self._martingale, self.stops.before_age
        in_whole_cells = self.risk * (before @ spread) - before @ (spread * self._incidence)
        return in_whole_cells + tail * (self.risk - self._incidence[self.stops.age_cells])

    def log_raw_precision(self) -> FloatArray:
        """Formula 6: log h~, the log share of Y*'s variance not due to censoring. Ages by rows."""
        cells, before, risk = self.stops.age_cells, self.stops.before_age, self.risk
        inverse = np.minimum(self.inverse, _LARGEST_INVERSE_IN_H)
        last = np.minimum(self.inverse_at_age, _LARGEST_INVERSE_IN_H) - inverse[cells]
        jumps, tail = self._on_edges(np.diff(inverse, axis=0), last)
        # S Q (1 - Q) = (F0 - F) - (F0 - F)^2 / S, by powers of F0.
        scaled = jumps * self._per_survivor
        once = scaled * self._incidence
        added = risk * (before @ (jumps + 2 * once) - risk * (before @ scaled))
        added -= before @ ((jumps + once) * self._incidence)
        remaining = risk - self._incidence[cells]
        added += tail * remaining * (1 - remaining * self._per_survivor[cells])
        return -np.log1p(np.maximum(added, 0.0) / (risk * (1 - risk) + _LEAST_VARIANCE))

    def hazard_derivatives(
        self, hazards: list[FloatArray], bases: list[FloatArray]
    ) -> list[FloatArray]:
        """Formula 9: how Y* moves with the coefficients of a basis of each cause's log hazard.

        Hazards and bases are by piece. The results are ages by basis functions by rows.
        """
        stops, (spread, tail) = self.stops, self._martingale
        carried = stops.accumulate(np.vstack([spread[:-1], tail]))[1:]
        # More of the event of interest raises Q by 1 - Q, and more of the others lowers it by Q.
        levels = [self.curves.event_free + self.curves.incidence, self.curves.incidence]
        middles = ((level[stops.piece_cells] + level[1:]) / 2 for level in levels)
        return [
            stops.by_basis(basis, carried * hazard, middle, self.risk)
            for hazard, basis, middle in zip(hazards, bases, middles, strict=False)
        ]

    def terms_by_inverse(self, index: int) -> tuple[FloatArray, FloatArray]:
        """Formula 8: Y* = Q(start) + W (D - Q(exit)) + sum of the steps of Q / G(edge).

        Returns one age's terms of that sum, edges by rows, and Q(exit).
        """
        share, cell = self.cells.left_share, self.stops.age_cells[index]
        at_edges = (self.risk[index] - self._incidence) * self._per_survivor
        at_edges[cell + 1 :] = 0.0
        in_cell = share * at_edges
        in_cell[:-1] += (1 - share) * at_edges[1:]
        steps = np.diff(in_cell, axis=0, prepend=in_cell[:1]) * self._reached
        steps[cell + 1 :] = 0.0
        return steps * self.inverse, in_cell[0] + steps.sum(axis=0)


@Kernel
def _add_martingale(
    edges: FloatArray,
    ages: FloatArray,
    age_cells: IntArray,
    share: float,
    time: FloatArray,
    inverse: FloatArray,
    inverse_at_age: FloatArray,
    exit_weight: FloatArray,
    spread: FloatArray,
    tail: FloatArray,
) -> None:
    """A cell's dm is (censored here) / G(U), less its jumps of 1 / G before U.

    That is 1 / G at its start, less 1 / G at its end or the weight of an earlier exit. It is
    shared out to the edges as in `CensoringSums._on_edges`.
    """
    for cell in range(len(edges)):
        for index in range(len(ages)):
            for row in range(len(time) if age_cells[index] == cell else 0):
                end = exit_weight[row] if time[row] < ages[index] else inverse_at_age[index, row]
                last = inverse[cell, row] - end if time[row] >= edges[cell] else 0.0
                tail[index, row] = spread[cell, row] + share * last
        for row in range(len(time) if cell + 1 < len(edges) else 0):
            end = exit_weight[row] if time[row] < edges[cell + 1] else inverse[cell + 1, row]
            whole = inverse[cell, row] - end if time[row] >= edges[cell] else 0.0
            spread[cell, row] += share * whole
            spread[cell + 1, row] += (1 - share) * whole


class _Survival:
    """A survival estimator, fitted to the event as a censoring model is to censoring."""

    def __init__(self, model: Any, cohort: Cohort, n_jobs: int | None) -> None:
        self._cohort = cohort
        self._model = fit_model(model, Durations.of_event(cohort), n_jobs)
        self.exposed = self._model._exposed

    def curves(self, rows: Rows, stops: Stops) -> EventCurves:
        features, entry = self._cohort.features.take(rows), self._cohort.outcome.entry[rows]
        # The interface gives left limits, so ask just after each stop.
        after = np.nextafter(stops.all + 1e-9, np.inf)
        survival, at_entry = self._model._survival(features, entry, [after[None], entry[:, None]])
        return _from_entry(
            EventCurves(survival.T, 1 - survival.T), at_entry[:, 0], 1 - at_entry[:, 0]
        )


class _Incidence:
    """An estimator of cumulative incidence under competing events."""

    def __init__(self, model: Any, cohort: Cohort) -> None:
        fitted = fit_incidence(model, cohort)
        if fitted is None:
            raise ValueError(
                f"The outcome model {type(model).__name__} cannot handle competing events, and y "
                f"has {cohort.outcome.competing.sum()}. Leave outcome_model=None, whose default "
                "can, or pass a model with predict_cumulative_incidence, such as SurvivalBoost."
            )
        self._cohort, self._model, self.exposed = cohort, fitted, fitted.exposed

    def curves(self, rows: Rows, stops: Stops) -> EventCurves:
        event_free, incidence = self._model.curves(self._cohort.features.take(rows), stops.all)
        entry = self._cohort.outcome.entry[rows]
        edge = np.searchsorted(stops.edges, entry) - 1  # the last edge before entry, if any
        at = np.arange(len(entry)), edge
        at_entry = np.where(edge < 0, 1.0, event_free[at]), np.where(edge < 0, 0.0, incidence[at])
        return _from_entry(EventCurves(event_free.T, incidence.T), *at_entry)


def _from_entry(curves: EventCurves, event_free: FloatArray, incidence: FloatArray) -> EventCurves:
    """Curves from birth, given no event before entry."""
    scale = np.divide(1.0, event_free, out=np.zeros(len(event_free)), where=event_free > 0)
    return EventCurves(
        np.minimum(curves.event_free * scale, 1.0),
        np.clip((curves.incidence - incidence) * scale, 0.0, 1.0),
    )
