"""The sums over the jumps of 1 / G, for a block of rows and all the analysis ages at once.

The numbers are those of the formulas in the manual's page "How it is computed".
Q(s) = (F(t0) - F(s)) / S(s) is linear in F(t0), so each sum splits into parts that do not
depend on t0, and one pass over the cells serves every age.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agelogit._approaches._cells import Cells, EventCurves, Stops
from agelogit._utils import BoolArray, FloatArray, IntArray, Kernel

# Any Q keeps the estimator unbiased under the true G, and any h does in all cases, so these
# bounds cost at most precision. They keep the split sums clear of rounding error.
_LEAST_EVENT_FREE = 1e-6
_LARGEST_INVERSE_IN_H = 1e6
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class CensoringSums:
    """Arrays are edges by rows or ages by rows."""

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
