"""What DR and LT do alike with their sums: pass over the rows in blocks, and formula 10.

That formula of docs/computation.md is each subject's influence through the working hazard model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from agelogit._approaches._interface import WorkingInfluence
from agelogit._approaches._working_hazard import Exposure, PiecewiseHazard
from agelogit._utils import FloatArray, IntArray, Rows, row_blocks, subsample, thread_map

Sums = TypeVar("Sums")
Result = TypeVar("Result")

OWN_BLOCK = 4096  # fewer rows make threads wait for the GIL, and more overflow the cache
_MOST_KEPT = 10_000
# For formula 10's bracket, which is only an average. `benchmarks/subsample.py` shows how little
# that moves a standard error.
_ENOUGH_ROWS = 200_000


@dataclass(frozen=True)
class BlockSums(Generic[Sums]):
    """A large cohort's sums would not fit in memory, so each pass computes them anew.

    An owner of `of` makes this when asked, and keeps only `kept`: a cycle of references would hold
    the whole cohort in memory long after the fit.
    """

    of: Callable[[Rows], Sums]
    n_rows: int
    block_size: int
    n_jobs: int | None
    kept: dict[Any, Sums]  # a small cohort's

    def map(self, function: Callable[[slice, Sums], Result], step: int = 1) -> Iterator[Result]:
        """In order, for each block of rows and its sums, taking every step-th row."""

        def result(rows: slice) -> Result:
            sums = self.kept.get((rows.start, step)) or self.of(rows)
            if self.n_rows <= _MOST_KEPT:
                self.kept[rows.start, step] = sums
            return function(rows, sums)

        return thread_map(result, row_blocks(self.n_rows, self.block_size, step), self.n_jobs)

    def map_among(
        self, function: Callable[[IntArray, Sums], Result], rows: IntArray
    ) -> Iterator[Result]:
        blocks = [rows[part] for part in row_blocks(len(rows), self.block_size)]
        return thread_map(lambda some: function(some, self.of(some)), blocks, self.n_jobs)


def through_hazard_model(
    model: PiecewiseHazard,
    blocks: BlockSums[Sums],
    derivatives: Callable[[Rows, Sums], list[FloatArray]],
    loads: Callable[[Rows], FloatArray],
) -> WorkingInfluence:
    """Formula 10, from dY* / db by cause (ages, basis, rows) and s h x (ages, terms, rows)."""
    stands_for = np.ones(blocks.n_rows)

    def bracket(rows: Rows, sums: Sums) -> FloatArray:
        """Ages by parameters by terms."""
        terms, by_cause = model.exposure.terms(rows) * stands_for[rows], derivatives(rows, sums)
        pairs = list(zip(model.causes, by_cause, strict=True))
        return np.array(
            [
                np.vstack([cause.by_parameter(by[age], terms) @ load.T for cause, by in pairs])
                for age, load in enumerate(loads(rows))
            ]
        )

    if blocks.n_rows <= _ENOUGH_ROWS:
        total = np.asarray(sum(blocks.map(bracket)))
    else:
        drawn, factors = subsample(_leverage(model.exposure), _ENOUGH_ROWS)
        stands_for[drawn] = factors
        total = np.asarray(sum(blocks.map_among(bracket, drawn)))
    ends = np.cumsum([len(cause.information) for cause in model.causes])[:-1]
    parts = zip(model.causes, np.split(np.hstack([*total]), ends), strict=True)
    effects = np.vstack([np.linalg.solve(cause.information, part) for cause, part in parts]).T

    def influence(rows: Rows) -> FloatArray:
        scores = np.vstack([cause.scores(rows) for cause in model.causes])
        return (effects @ scores).reshape(len(total), -1, scores.shape[1])

    return influence


def _leverage(exposure: Exposure) -> FloatArray:
    """Large in a rare group, with any coding of its factor, so that a subsample keeps the group."""
    linear, weight = exposure.linear, exposure.cohort.weight
    blocks = row_blocks(len(weight), OWN_BLOCK)
    gram = sum((linear[:, rows] * weight[rows]) @ linear[:, rows].T for rows in blocks)
    inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
    parts = [np.einsum("tn,tn->n", inverse @ linear[:, rows], linear[:, rows]) for rows in blocks]
    return weight * np.concatenate(parts)
