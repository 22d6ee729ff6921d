"""The working models from a common starting age, and each subject's Y* that follows from them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from agelogit._approaches._cells import Cells
from agelogit._approaches._event_clock import EventClock
from agelogit._approaches._left_truncation_sums import TruncationSums, mean_event_free
from agelogit._approaches._observation import Observation
from agelogit._approaches._weights import by_age_and_subject
from agelogit._approaches._working_models import PiecewiseHazard
from agelogit._data import Cohort
from agelogit._utils import FloatArray, exp_in_place, row_blocks, thread_map

_BLOCK = 4096  # fewer rows make threads wait for the GIL, and more overflow the cache
_MOST_KEPT = 10_000

Result = TypeVar("Result")


class PseudoOutcomes:
    """For a cohort in which everyone has time at risk after the starting age, and some a case."""

    def __init__(
        self, cohort: Cohort, start_age: float, ages: FloatArray, n_jobs: int | None
    ) -> None:
        self.clock, self._n_jobs = EventClock.of(cohort, start_age), n_jobs
        self._kept: dict[int, TruncationSums] = {}
        self._outcome = self.clock.outcome(cohort.outcome)
        on_clock = replace(cohort, outcome=self._outcome)
        self.hazard = PiecewiseHazard(
            on_clock, self.clock.edges, n_jobs, with_entry=False, shares=self.clock.shares
        )
        self.stops = Cells(self.clock.edges, 0.5).up_to(self.clock.after(ages))
        self._observation = Observation(self.hazard.exposure, self._event_free, n_jobs)

    def _event_free(self, rows: slice) -> FloatArray:
        terms, widths = self.hazard.exposure.terms(rows), np.diff(self.clock.edges)[:, None]
        total = np.sum([cause.rate(terms) for cause in self.hazard.causes], axis=0) * widths
        at_start = exp_in_place(-np.tri(len(total), k=-1) @ total)
        return mean_event_free(at_start, total, self.clock.is_instant)

    def sums(self, rows: slice) -> TruncationSums:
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

    def over_blocks(
        self, function: Callable[[slice, TruncationSums], Result], step: int = 1
    ) -> Iterator[Result]:
        """For every step-th row, in order. Only a small cohort's sums are kept."""

        def result(rows: slice) -> Result:
            sums = self._kept.get(rows.start) or self.sums(rows)
            if len(self._outcome) <= _MOST_KEPT:
                self._kept[rows.start] = sums
            return function(rows, sums)

        return thread_map(result, row_blocks(len(self._outcome), _BLOCK, step), self._n_jobs)

    def responses(self) -> FloatArray:
        """Y*, ages by subjects."""
        responses = by_age_and_subject(len(self.stops.ages), len(self._outcome))

        def fill(rows: slice, sums: TruncationSums) -> None:
            responses[:, rows] = sums.response()

        list(self.over_blocks(fill))
        return responses
