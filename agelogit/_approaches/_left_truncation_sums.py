"""Y* from a common starting age, for a block of rows and all the analysis ages at once.

The numbers are those of the formulas in the manual's page "How it is computed". More hazard of
cause k in a piece moves F(t0) by c_k - F(t0), where c is S + F for the event of interest and F
for the others. So each sum splits into parts that do not depend on t0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agelogit._approaches._cells import EventCurves, Stops
from agelogit._approaches._working_models import curves_of
from agelogit._utils import BoolArray, FloatArray, Kernel, vector_exp

LEAST_EVENT_FREE = 1e-6  # it keeps the split sums clear of rounding error
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class TruncationSums:
    """Arrays are pieces by rows, and lists go by cause."""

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
        return 1 / (mean_event_free(at_start, total, self.is_instant) * self.chance)

    @cached_property
    def _charged(self) -> list[FloatArray]:
        """dLambda over the width. In an instant it is the odds of an event, and survivors pay."""
        at = np.flatnonzero(self.is_instant)
        if not len(at):
            return self.rates
        widths, rates = self.stops.widths[at, None], [rate.copy() for rate in self.rates]
        # The bound keeps S after the instant above its floor, as in the other pieces.
        most = -np.log(LEAST_EVENT_FREE * self._inverse[at] * self.chance[at] / 2)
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
        for events, rate in zip(self.events, self._charged, strict=True):
            move = events - rate * self.at_risk
            move[self.is_instant] = np.where(events[self.is_instant], 1.0, move[self.is_instant])
            moves.append(move * self._inverse)
        raised = sum(move * level for move, level in zip(moves, self._levels, strict=True))
        return self.risk * (1 - self._by_age(sum(moves))) + self._by_age(raised)

    def log_raw_precision(self) -> FloatArray:
        """Formula 15: log h~, with v = sum (c - F(t0))^2 dLambda / (S K). Ages by rows."""
        per_width, risk, powers = self._inverse * self.stops.widths[:, None], self.risk, []
        for power in range(3):
            pairs = zip(self._charged, self._levels, strict=True)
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


def mean_event_free(at_start: FloatArray, hazard: FloatArray, is_instant: BoolArray) -> FloatArray:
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
        event_free[at] = max(event_free[at] * (1 - vector_exp(-total)) / total, LEAST_EVENT_FREE)
