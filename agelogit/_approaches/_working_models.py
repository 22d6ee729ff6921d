"""Working models of the event: the default one, and any survival estimator."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from agelogit._approaches._cells import Cells, EventCurves, Stops
from agelogit._approaches._hazard import CauseHazard, Exposure
from agelogit._approaches._interface import WorkingInfluence
from agelogit._approaches._weights import fit_model
from agelogit._data import Cohort
from agelogit._utils import FloatArray, IntArray, exp_in_place
from agelogit.censoring._internal import Durations, fit_incidence


class WorkingModel(Protocol):
    exposed: Any  # what users see as `outcome_model_`

    def curves(self, rows: slice, stops: Stops) -> EventCurves: ...


def fit_working_model(model: Any, cohort: Cohort, cells: Cells, n_jobs: int | None) -> WorkingModel:
    if model is None:
        return PiecewiseHazard(cohort, cells.edges, n_jobs)
    return (
        _Incidence(model, cohort)
        if cohort.outcome.competing.any()
        else _Survival(model, cohort, n_jobs)
    )


class PiecewiseHazard:
    """The default: a piecewise-exponential hazard for the event, and one for its competitors."""

    exposed = None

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

    def rates(self, rows: slice, stops: Stops) -> list[FloatArray]:
        """For each cause, the hazard in each piece."""
        terms = self.exposure.terms(rows)
        return [cause.rate(terms, self.rate_cells(stops)) for cause in self.causes]

    def hazards(self, rows: slice, stops: Stops) -> list[FloatArray]:
        """For each cause, the hazard summed over each piece, from entry on."""
        time = self.exposure.between(rows, stops.all[stops.piece_cells], stops.all[1:], None)
        return [rate * time for rate in self.rates(rows, stops)]

    def curves(self, rows: slice, stops: Stops) -> EventCurves:
        return curves_of(self.hazards(rows, stops), stops)

    def bases(self, stops: Stops) -> list[FloatArray]:
        """For each cause, its functions of age in each piece."""
        return [cause.basis[self.rate_cells(stops)] for cause in self.causes]

    def slopes(
        self,
        rows: slice,
        derivatives: list[FloatArray],
        indexes: list[int],
        loads: FloatArray,
    ) -> FloatArray:
        """Some rows' part of the bracket in formula 10: parameters by ages and terms."""
        terms, by_age = self.exposure.terms(rows), []
        for index, load in zip(indexes, loads, strict=True):
            pairs = zip(self.causes, derivatives, strict=True)
            by_age.append(
                np.vstack([one.by_parameter(by[index], terms) @ load.T for one, by in pairs])
            )
        return np.hstack(by_age)

    def influence(self, slopes: Any, n_ages: int) -> WorkingInfluence:
        """Formula 10, from its bracket."""
        ends = np.cumsum([len(cause.information) for cause in self.causes])[:-1]
        pairs = zip(self.causes, np.split(slopes, ends), strict=True)
        effects = np.vstack([np.linalg.solve(cause.information, part) for cause, part in pairs]).T

        def influence(rows: slice | IntArray) -> FloatArray:
            scores = np.vstack([cause.scores(rows) for cause in self.causes])
            return (effects @ scores).reshape(n_ages, -1, scores.shape[1])

        return influence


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


class _Survival:
    """A survival estimator, fitted to the event as a censoring model is to censoring."""

    def __init__(self, model: Any, cohort: Cohort, n_jobs: int | None) -> None:
        self._cohort = cohort
        self._model = fit_model(model, Durations.of_event(cohort), n_jobs)
        self.exposed = self._model._exposed

    def curves(self, rows: slice, stops: Stops) -> EventCurves:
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

    def curves(self, rows: slice, stops: Stops) -> EventCurves:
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
