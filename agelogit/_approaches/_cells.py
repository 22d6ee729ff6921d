"""The fine age grid on which the sums of DR and LT run."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from agelogit._data import Outcome
from agelogit._utils import FloatArray, IntArray, Kernel

_N_QUANTILES = 32
_N_EVEN = 32


@dataclass(frozen=True)
class Cells:
    """Cell j runs from `edges[j]` up to the next edge. They depend on the cohort, not on t0.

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
