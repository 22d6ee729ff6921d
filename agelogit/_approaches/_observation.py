"""K, the chance of being under observation at an age for someone who is still event-free.

It is a Poisson regression of each subject's share of each cell at risk, with the offset log S:
an intercept per cell, plus the hazard model's terms by a small spline in age.
"""

from collections.abc import Callable

import numpy as np

from agelogit._approaches._hazard import Exposure
from agelogit._regression import Point, line_search, natural_spline, newton_step
from agelogit._utils import FloatArray, row_blocks, thread_map
from agelogit.exceptions import FitError

_AGE_DF = 3
_RIDGE = 1e-3  # per unit of the response, so that the scale of the weights changes nothing
_LEAST_SHARE = 0.05  # of a cell's average K; any K will do under a right hazard model
_FARTHEST = 6.0  # a standardised term beyond this counts as if it lay here
_BLOCK = 2048
_MAX_ITER = 50


class Observation:
    def __init__(
        self, exposure: Exposure, event_free: Callable[[slice], FloatArray], n_jobs: int | None
    ) -> None:
        """`event_free` gives some rows' mean S in each cell, cells by rows."""
        self._exposure, self._event_free, self._n_jobs = exposure, event_free, n_jobs
        self._blocks = row_blocks(len(exposure.cohort), _BLOCK)
        cells = np.arange(len(exposure.edges) - 1.0)
        self._basis = natural_spline(cells, min(_AGE_DF, len(cells)), cells)
        self._seen, self._seen_by_term, total_free = self._summed(self._totals)
        self._least = _LEAST_SHARE * self._seen / total_free
        self._fit()

    def chance(self, rows: slice) -> FloatArray:
        """K, cells by rows."""
        fitted = self._scale[:, None] * self._relative(self._params, self._terms(rows))
        return np.maximum(fitted, self._least[:, None], out=fitted)

    def _terms(self, rows: slice) -> FloatArray:
        return np.clip(self._exposure.terms(rows)[1:], -_FARTHEST, _FARTHEST)

    def _relative(self, params: FloatArray, terms: FloatArray) -> FloatArray:
        log = self._basis @ (params.reshape(self._basis.shape[1], -1) @ terms)
        return np.exp(np.minimum(log, 50.0, out=log), out=log)

    def _summed(self, part: Callable[[slice], tuple[FloatArray, ...]]) -> list[FloatArray]:
        parts = thread_map(part, self._blocks, self._n_jobs)
        return [np.sum(same, axis=0) for same in zip(*parts, strict=True)]

    def _totals(self, rows: slice) -> tuple[FloatArray, ...]:
        weight = self._exposure.cohort.weight[rows]
        seen = self._exposure.observed(rows) / np.diff(self._exposure.edges)[:, None] * weight
        return seen.sum(axis=1), seen @ self._terms(rows).T, self._event_free(rows) @ weight

    def _evaluate(self, params: FloatArray) -> Point:
        """The likelihood's derivatives, with each cell's intercept at its best."""
        basis, size = self._basis, len(params)

        def means(rows: slice) -> tuple[FloatArray, FloatArray]:
            terms = self._terms(rows)
            expected = self._relative(params, terms) * self._event_free(rows)
            return expected * self._exposure.cohort.weight[rows], terms

        def first(rows: slice) -> tuple[FloatArray, ...]:
            expected, terms = means(rows)
            return expected.sum(axis=1), expected @ terms.T

        total, by_term = self._summed(first)
        self._scale = scale = self._seen / total
        pairs = (basis[:, :, None] * basis[:, None] * scale[:, None, None]).reshape(len(basis), -1)

        def second(rows: slice) -> tuple[FloatArray, ...]:
            expected, terms = means(rows)
            return (np.array([(terms * one) @ terms.T for one in pairs.T @ expected]),)

        (squares,), df = self._summed(second), basis.shape[1]
        squares = squares.reshape(df, df, *squares.shape[1:]).transpose(0, 2, 1, 3)
        centres = (basis[:, :, None] * (by_term / total[:, None])[:, None]).reshape(-1, size)
        information = squares.reshape(size, size) - (centres.T * self._seen) @ centres
        gradient = (basis.T @ (self._seen_by_term - scale[:, None] * by_term)).ravel()
        ridge = _RIDGE * self._seen.sum()
        return Point(params, gradient - ridge * params, information + ridge * np.eye(size))

    def _fit(self) -> None:
        self._params = np.zeros(self._basis.shape[1] * self._seen_by_term.shape[1])
        self._scale = self._least / _LEAST_SHARE
        if not len(self._params):
            return
        point = self._evaluate(self._params)
        for _ in range(_MAX_ITER):
            step = newton_step(point)
            if point.gradient @ step <= 1e-8 * self._seen.sum():
                self._params = point.params
                return
            point = line_search(self._evaluate, point, step, _FARTHEST * float(np.abs(step).sum()))
        raise FitError(
            "The working model of who is under observation did not converge. Look for extreme "
            "values in X."
        )
