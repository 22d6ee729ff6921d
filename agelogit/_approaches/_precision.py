"""The weight h of DR and LT: a smooth of the variance-minimising h~ (formula 7 of the manual).

h may depend on the logistic model's columns and on nothing else, or it would change the
population that the model describes. So log h~ is regressed on those columns and their squares.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from agelogit._regression import Design
from agelogit._utils import FloatArray, IntArray, exp_in_place

_LEAST_LOG = -20.0
_ALL = slice(None)


class PrecisionWeights:
    """h at all the ages of a fit, and the rows whose response is set by separation."""

    def __init__(
        self,
        design: Design,
        weight: FloatArray,
        ages: FloatArray,
        takes_part: Callable[[float, slice], Any],
    ) -> None:
        self._design, self._weight, self._ages, self._takes_part = design, weight, ages, takes_part

    def moments(self, rows: slice, log_raw: FloatArray) -> FloatArray:
        """Some rows' part of each age's normal equations, with the right side last."""
        by_age = []
        for age, target in zip(self._ages, log_raw, strict=True):
            x = self._design.block(age, rows)
            both = np.vstack([x, x[1:] ** 2, target])
            by_age.append((both[:-1] * (self._weight[rows] * self._takes_part(age, rows))) @ both.T)
        return np.array(by_age)

    def fit(self, parts: Iterable[FloatArray | None]) -> None:
        """From the moments of all rows. Without any, h is 1."""
        size = 2 * len(self._design.terms) - 1
        start = np.zeros((len(self._ages), size, size + 1))
        self._coef = [_shortest(one) for one in sum((p for p in parts if p is not None), start)]

    def at(self, index: int, rows: slice = _ALL) -> FloatArray:
        """Like h~ it lies in (0, 1]: a quadratic must not run off at an outlier."""
        age, coef = self._ages[index], self._coef[index]
        x = self._design.block(age, rows)
        log_h = coef[: len(x)] @ x + np.einsum("t,tn,tn->n", coef[len(x) :], x[1:], x[1:])
        return exp_in_place(log_h, _LEAST_LOG, 0.0) * self._takes_part(age, rows)

    def pin(self, separated: list[tuple[IntArray, IntArray]]) -> None:
        """By age, the rows of groups with no case, and with no control.

        Their Y* is noise from the working model, and would pass for a finite effect.
        """
        self._separated = separated

    def pinned(self, index: int, response: FloatArray) -> FloatArray:
        no_case, no_control = self._separated[index]
        response[no_case], response[no_control] = 0.0, 1.0
        return response

    def free(self, index: int, rows: slice) -> FloatArray:
        """h, but 0 where the response is pinned."""
        weight = self.at(index, rows)
        for pinned in self._separated[index]:
            start, stop = np.searchsorted(pinned, [rows.start, rows.stop])
            weight[pinned[start:stop] - rows.start] = 0.0
        return weight

    def load(self, index: int, rows: slice) -> FloatArray:
        """s h x: what a change of Y* does to the equation. Terms by rows."""
        return self._design.block(self._ages[index], rows) * (
            self._weight[rows] * self.free(index, rows)
        )


def _shortest(moments: FloatArray) -> FloatArray:
    """The least-squares solution of least length: a two-valued column's square repeats it."""
    gram, right = moments[:, :-1], moments[:, -1]
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return np.linalg.lstsq(gram / scale / scale[:, None], right / scale, rcond=1e-10)[0] / scale
