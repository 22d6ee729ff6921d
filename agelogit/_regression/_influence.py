"""Subjects' influences on a solution: the sandwich's meat, and how far Wald intervals hold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from agelogit._regression._solver import Summand
from agelogit._utils import FloatArray, IntArray, Kernel, row_blocks, thread_map

_BLOCK = 8192
_BLOCK_CELLS, _MOST_CELLS_PER_THREAD = 2**20, 2**23
_MOST_ROWS = 16_384  # an influence may need many more cells for each row than it returns


@dataclass(frozen=True)
class SolvedEquation:
    """One age's equation at its fitted coefficients, which are on the design's scale."""

    summand: Summand
    coef: FloatArray
    copies: FloatArray | None  # how many independent subjects each row is, if not one
    bread: FloatArray | None  # H^-1, if the age was solved alone
    penalty: float = 0.0

    @cached_property
    def risk(self) -> FloatArray:
        return self.summand.design.risk(self.coef)

    @cached_property
    def residual(self) -> FloatArray:
        """r - p."""
        return self.summand.response - self.risk

    @cached_property
    def _inverse(self) -> FloatArray:
        if self.bread is not None:
            return self.bread
        design, _, weight = self.summand
        information = design.gram(weight * self.risk * (1 - self.risk))
        information[1:, 1:] += self.penalty * weight.sum() * np.eye(len(self.coef) - 1)
        return np.linalg.pinv(information, rcond=1e-12, hermitian=True)

    @cached_property
    def _influence(self) -> FloatArray:
        (design, _, weight), sums = self.summand, np.zeros((3, len(self.coef)))
        to_terms = design.to_raw @ self._inverse
        for rows in row_blocks(len(weight), _BLOCK):
            residual = weight[rows] * self.residual[rows]
            per_copy = np.ones(len(residual)) if self.copies is None else 1 / self.copies[rows]
            _add_influence(to_terms @ design.matrix[:, rows], residual, per_copy, sums)
        return sums

    def skewness(self) -> FloatArray:
        """Formula 12 of docs/computation.md, for each term.

        It is 1 for the log odds ratio of a group with few cases, -1 if it is the reference that
        has few, and near 0 where no side of the comparison is sparse.
        """
        second, third, _ = self._influence
        return np.divide(third, second**2, out=np.zeros(len(third)), where=second**2 > 0)

    def largest_influence(self) -> float:
        """The most that one subject moves any coefficient, in its standard errors."""
        second, _, largest = self._influence
        return float(np.max(largest / np.sqrt(np.where(second > 0, second, np.inf))))

    def margin_of_solution(self) -> tuple[float, FloatArray]:
        """Formula 13: how many standard errors from having no solution, and in what direction.

        Only responses above 1 can remove the solution. The directions tried are the coefficients'
        own, and that in which they would move if those responses grew.
        """
        design, response, weight = self.summand
        over = np.flatnonzero(response > 1)
        excess = np.zeros(len(weight))
        excess[over] = weight[over] * (response[over] - 1)
        directions = np.array([self.coef, self._inverse @ (design.matrix @ excess)])
        squares = excess[over] ** 2 / (1 if self.copies is None else self.copies[over])
        weighted, (slack, variance) = weight * response, np.empty((2, 2))
        for at, direction in enumerate(directions):
            along = direction @ design.matrix
            slack[at] = -(along @ weighted)
            slack[at] += np.maximum(along, 0.0, out=along) @ weight
            variance[at] = along[over] ** 2 @ squares
        margins = np.divide(slack, np.sqrt(variance), out=np.full(2, np.inf), where=variance > 0)
        return float(margins.min()), directions[margins.argmin()]


@Kernel
def _add_influence(
    per_residual: FloatArray, residual: FloatArray, per_copy: FloatArray, sums: FloatArray
) -> None:
    """For each term: its subjects' influences summed as squares, as cubes, and the largest."""
    for term in range(len(per_residual)):
        own, second, third = per_residual[term], 0.0, 0.0
        for at in range(len(own)):
            influence = own[at] * residual[at]
            each = influence * per_copy[at]
            second, third = second + influence * each, third + influence * each * each
        sums[0, term], sums[1, term] = sums[0, term] + second, sums[1, term] + third
        # No row of a block can be the largest unless their squares add up to more.
        for at in range(len(own) if second > sums[2, term] ** 2 else 0):
            sums[2, term] = max(sums[2, term], abs(own[at] * residual[at] * per_copy[at]))


def rows_per_block(size: int) -> int:
    """For influences on this many coefficients."""
    return min(max(_BLOCK_CELLS // size, 1024), _MOST_ROWS)


def jobs_for_squares(size: int, n_jobs: int | None) -> int | None:
    """Each thread holds a matrix of size by size, so a huge one gets a single thread."""
    return n_jobs if size**2 <= _MOST_CELLS_PER_THREAD else None


class Units(Protocol):
    """How a cohort's rows make up independent units."""

    @property
    def sample_weight(self) -> FloatArray: ...

    @property
    def cluster(self) -> IntArray | None: ...

    @property
    def is_frequency(self) -> bool: ...


def meat(
    influence: Callable[[slice | IntArray], FloatArray],
    size: int,
    units: Units,
    n_jobs: int | None = None,
) -> FloatArray:
    """Formula 11's sum of s^2 u u', where `influence(rows)` gives a new array of u, (size, rows).

    Within a cluster the s u are summed first. Frequencies put s in the place of s^2.
    """
    sample_weight, cluster = units.sample_weight, units.cluster
    blocks = row_blocks(len(sample_weight), rows_per_block(size))
    total = np.zeros((size, size))
    if cluster is None:
        factor = np.sqrt(sample_weight) if units.is_frequency else sample_weight

        def square(rows: slice) -> FloatArray:
            terms = influence(rows)
            if (factor[rows] != 1).any():
                terms *= factor[rows]
            return terms @ terms.T

        for part in thread_map(square, blocks, jobs_for_squares(size, n_jobs)):
            total += part
        return total

    order = np.argsort(cluster, kind="stable")
    unfinished, last = np.zeros(size), cluster[order[0]]
    for block in blocks:
        rows = order[block]
        starts = np.flatnonzero(np.diff(cluster[rows], prepend=-1))
        sums = np.add.reduceat(influence(rows) * sample_weight[rows], starts, axis=1)
        if cluster[rows[0]] == last:
            sums[:, 0] += unfinished
        else:
            total += np.outer(unfinished, unfinished)
        total += sums[:, :-1] @ sums[:, :-1].T
        unfinished, last = sums[:, -1], cluster[rows[-1]]
    return total + np.outer(unfinished, unfinished)
