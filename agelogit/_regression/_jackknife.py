"""The one-step jackknife: what leaving out each cluster does to the solution, without refits.

Leaving out cluster g moves the coefficients by about (H - H_g)^-1 u_g, where H_g is its part of
the information H. With the bread L = H^-1 that is  L (I - H_g L)^-1 u_g.  So the jackknife is the
sandwich with  (I - H_g L)^-1 u_g  in the place of u_g. H_g has one block for each age, and is
the sum of z z' over the cluster's rows, where  z = x sqrt(s w p (1 - p)).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from agelogit._regression._influence import jobs_for_squares, rows_per_block
from agelogit._utils import FloatArray, IntArray, row_blocks, thread_map

_LARGE = 1024  # rows of a cluster that is summed by itself; it changes only the speed
_SERIES_TERMS, _SERIES_TOL = 6, 1e-6  # enough for a leverage of up to 0.1
_SINGULAR = 1e-4  # 1 less a leverage that is 1 but for rounding, also in single precision


@dataclass(frozen=True)
class Jackknife:
    """Without clusters each row is one, or with frequencies each subject that a row counts."""

    influence: Callable[[slice | IntArray], FloatArray]  # new arrays of u, (ages * terms, rows)
    loadings: Callable[[slice | IntArray], FloatArray]  # and of z without s, (ages, terms, rows)
    breads: Sequence[FloatArray]  # of the groups of ages that were solved together, in order
    n_terms: int
    sample_weight: FloatArray
    cluster: IntArray | None
    is_frequency: bool

    def meat(self, n_jobs: int | None = None) -> tuple[FloatArray, FloatArray]:
        """The sum of squares, and the directions that only one cluster informs.

        Such a cluster cannot be left out, so its term stays as in the sandwich. The directions
        are given as the most that any of them moves each coefficient, (ages, terms).
        """
        size = sum(map(len, self.breads))
        total, alone = np.zeros((size, size)), np.zeros(size)
        for part, moved in thread_map(
            self._part, self._blocks(size), jobs_for_squares(size, n_jobs)
        ):
            total += part
            alone = np.maximum(alone, moved)
        return total, alone.reshape(-1, self.n_terms)

    def _blocks(self, size: int) -> Sequence[slice | IntArray]:
        """Each holds one large cluster, or whole small ones."""
        if self.cluster is None:
            return row_blocks(len(self.sample_weight), rows_per_block(size))
        counts = np.bincount(self.cluster)
        is_large = counts > _LARGE
        block = np.cumsum(counts * ~is_large) // rows_per_block(size)
        block = np.where(is_large, -np.cumsum(is_large, dtype=int), block)[self.cluster]
        order = np.lexsort((self.cluster, block))
        return np.split(order, np.flatnonzero(np.diff(block[order])) + 1)

    def _groups(self) -> Iterator[tuple[FloatArray, slice, slice]]:
        """Each bread, with its part of the stacked coefficients and of the ages."""
        start = 0
        for bread in self.breads:
            stop = start + len(bread)
            yield bread, slice(start, stop), slice(start // self.n_terms, stop // self.n_terms)
            start = stop

    def _weighted(self, rows: slice | IntArray) -> tuple[FloatArray, FloatArray]:
        u, z, weight = self.influence(rows), self.loadings(rows), self.sample_weight[rows]
        if self.is_frequency and self.cluster is None:  # one of a row's subjects is left out
            u *= np.sqrt(weight)
        else:
            u *= weight
            z *= np.sqrt(weight)
        return u, z

    def _part(self, rows: slice | IntArray) -> tuple[FloatArray, FloatArray]:
        starts = None
        if self.cluster is not None and not isinstance(rows, slice):
            starts = np.flatnonzero(np.diff(self.cluster[rows], prepend=-1))
            if len(starts) == 1:
                return self._one_cluster(rows)
        u, z = self._weighted(rows)
        u = _by_cluster(u, starts)
        alone = np.zeros(len(u))
        for bread, cells, ages in self._groups():
            u[cells], alone[cells] = _many_left_out(bread, u[cells], z[ages], starts)
        return u @ u.T, alone

    def _one_cluster(self, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        size = sum(map(len, self.breads))
        u, alone = np.zeros((2, size))
        information = np.zeros((size // self.n_terms, self.n_terms, self.n_terms))
        for some in row_blocks(len(rows), rows_per_block(size)):
            own, z = self._weighted(rows[some])
            u += own.sum(axis=1)
            information += z @ z.swapaxes(1, 2)
        z = _square_roots(information)
        for bread, cells, ages in self._groups():
            u[cells], alone[cells] = _left_out(bread, u[cells], z[ages])
        return np.outer(u, u), alone


def _by_cluster(values: FloatArray, starts: IntArray | None) -> FloatArray:
    return values if starts is None else np.add.reduceat(values, starts, axis=-1)


def _many_left_out(
    bread: FloatArray, u: FloatArray, z: FloatArray, starts: IntArray | None
) -> tuple[FloatArray, FloatArray]:
    """For all at once by the series u + H_g L u + ..., and exactly where that is too slow.

    The leverages add up to the number of parameters, so only a few can be large.
    """
    n_ages, n_terms, n_rows = z.shape
    edges = np.arange(n_rows + 1) if starts is None else np.append(starts, n_rows)
    total, term, enough = u.copy(), u, _SERIES_TOL**2 * np.einsum("cg,cg->g", u, u)
    for _ in range(_SERIES_TERMS):
        move = (bread @ term).reshape(n_ages, n_terms, -1)
        if starts is not None:
            move = np.repeat(move, np.diff(edges), axis=2)
        term = _by_cluster(z * np.einsum("atn,atn->an", z, move)[:, None], starts).reshape(u.shape)
        total += term
        is_heavy = np.einsum("cg,cg->g", term, term) > enough
        if not is_heavy.any():
            break
    if starts is not None:  # where one cluster alone informs a direction, its u is 0 there
        by_age = np.einsum("asat->ast", bread.reshape(n_ages, n_terms, n_ages, n_terms))
        is_heavy |= _by_cluster(np.einsum("atn,atn->n", by_age @ z, z), starts) > 0.9
    alone = np.zeros(len(u))
    for at in np.flatnonzero(is_heavy):
        own = z[:, :, edges[at] : edges[at + 1]]
        if own.shape[2] > n_terms:
            own = _square_roots(own @ own.swapaxes(1, 2))
        total[:, at], moved = _left_out(bread, u[:, at], own)
        alone = np.maximum(alone, moved)
    return total, alone


def _square_roots(information: FloatArray) -> FloatArray:
    """For each age, a z with as many columns as terms whose z z' is this."""
    values, vectors = np.linalg.eigh(information)
    return vectors * np.sqrt(np.maximum(values, 0.0))[:, None]


def _left_out(bread: FloatArray, u: FloatArray, z: FloatArray) -> tuple[FloatArray, FloatArray]:
    """One cluster's  u + Z (I - Z' L Z)^-1 Z' L u,  and how far it alone moves each coefficient."""
    n_ages, n_terms, rank = z.shape
    blocks = np.zeros((n_ages, n_terms, n_ages, rank))
    blocks[np.arange(n_ages), :, np.arange(n_ages)] = z
    whole = blocks.reshape(len(u), -1)
    rest, pull = np.eye(n_ages * rank) - whole.T @ bread @ whole, (bread @ u) @ whole
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(rest)
        if np.linalg.norm(inverse) < 1 / _SINGULAR:
            return u + whole @ (inverse @ pull), np.zeros(len(u))
    left, values, right = np.linalg.svd(rest)
    kept = values > _SINGULAR
    moves = np.abs(bread @ whole @ right[~kept].T)
    alone = (moves / moves.max(axis=0)).max(axis=1, initial=0.0)
    return u + whole @ (pull @ left[:, kept] / values[kept] @ right[kept]), alone
