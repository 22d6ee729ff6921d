"""K, the chance of being under observation at an age for someone who is still event-free.

It is a Poisson regression of each subject's share of each cell at risk, with the offset log S:
an intercept per cell, plus the hazard model's terms by a small spline in age.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agelogit._approaches._hazard import Exposure
from agelogit._regression import Point, line_search, natural_spline, newton_step
from agelogit._utils import FloatArray, exp_in_place, row_blocks, thread_map
from agelogit.exceptions import FitError

_AGE_DF = 3
_RIDGE = 1e-3  # per unit of the response, so that the scale of the weights changes nothing
_LEAST_SHARE = 0.05  # of a cell's average K; any K will do under a right hazard model
_FARTHEST = 6.0  # a standardised term beyond this counts as if it lay here
_ROWS_FOR_SLOPES = 15_000  # to twice as many; the intercepts come from all rows
_BLOCK = 8192
_MAX_ITER = 50


class Observation:
    def __init__(
        self, exposure: Exposure, event_free: Callable[[slice], FloatArray], n_jobs: int | None
    ) -> None:
        """`event_free` gives some rows' mean S in each cell, cells by rows."""
        self._exposure, self._event_free, self._n_jobs = exposure, event_free, n_jobs
        cells, n_rows = np.arange(len(exposure.edges) - 1.0), len(exposure.cohort)
        self._basis = natural_spline(cells, min(_AGE_DF, len(cells)), cells)
        self._params = self._fit(row_blocks(n_rows, _BLOCK, n_rows // _ROWS_FOR_SLOPES or 1))

        def totals(rows: slice) -> tuple[FloatArray, ...]:
            free, weight = event_free(rows), exposure.cohort.weight[rows]
            relative = self._relative(self._params, self._terms(rows))
            return self._seen(rows) @ weight, (relative * free) @ weight, free @ weight

        seen, expected, free = self._summed(totals, row_blocks(n_rows, _BLOCK))
        self._scale, self._least = seen / expected, _LEAST_SHARE * seen / free

    def chance(self, rows: slice) -> FloatArray:
        """K, cells by rows."""
        fitted = self._scale[:, None] * self._relative(self._params, self._terms(rows))
        return np.maximum(fitted, self._least[:, None], out=fitted)

    def _terms(self, rows: slice) -> FloatArray:
        return np.clip(self._exposure.terms(rows)[1:], -_FARTHEST, _FARTHEST)

    def _relative(self, params: FloatArray, terms: FloatArray) -> FloatArray:
        log = self._basis @ (params.reshape(self._basis.shape[1], -1) @ terms)
        return exp_in_place(log, highest=50.0)

    def _seen(self, rows: slice) -> FloatArray:
        return self._exposure.observed(rows) / np.diff(self._exposure.edges)[:, None]

    def _summed(self, part: Callable[[Any], tuple[FloatArray, ...]], blocks: Sequence[Any]) -> Any:
        parts = thread_map(part, blocks, self._n_jobs)
        return [np.sum(same, axis=0) for same in zip(*parts, strict=True)]

    def _fit(self, blocks: list[slice]) -> FloatArray:
        """The slopes, by Newton's method with each cell's intercept at its best."""
        basis, weight = self._basis, self._exposure.cohort.weight
        kept = [(self._terms(rows), self._event_free(rows) * weight[rows]) for rows in blocks]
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

        point = evaluate(np.zeros(size))
        for _ in range(_MAX_ITER):
            step = newton_step(point)
            if point.gradient @ step <= 1e-6 * seen.sum():
                return point.params + step
            point = line_search(evaluate, point, step, _FARTHEST * float(np.abs(step).sum()))
        raise FitError(
            "The working model of who is under observation did not converge. Look for extreme "
            "values in X."
        )
