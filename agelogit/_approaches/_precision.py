"""The weight h of DR and LT: the variance-minimising h~, smoothed (docs/computation.md, 7).

h may depend on the logistic model's columns and on nothing else, or it would change the
population that the model describes. So log h~ is regressed on those columns and their squares.
If the logistic model is wrong, h also moves its mean risk, which `mean_risk_test` looks for.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import chdtrc

from agelogit._approaches._blockwise import BlockSums
from agelogit._approaches._interface import AgeEquation, AgeReport, details_by_age
from agelogit._data import Cohort
from agelogit._findings import Finding
from agelogit._regression import Design, SolvedEquation, meat
from agelogit._utils import ROWS_IN_CACHE, BoolArray, FloatArray, IntArray, Kernel, Rows, vector_exp

_LEAST_LOG = -20.0
_ENOUGH_ROWS = 12_000
_ALL = slice(None)
_MEAN_LEVEL = 0.005  # of the test of the mean risk: a sound analysis must hardly ever fail it
# A rule of thumb: a gap matters if it is above this share of the mean risk, and above that mean's
# standard error. `benchmarks/findings.py` counts how often it warns.
_MEAN_GAP = 0.03


class PrecisionWeights:
    """h at all the ages of a fit, and the rows whose response is set by separation."""

    def __init__(
        self,
        design: Design,
        weight: FloatArray,
        ages: FloatArray,
        takes_part: Callable[..., Any],
        separated: Iterable[tuple[IntArray, IntArray]],
    ) -> None:
        """`separated` has, by age, the rows of the groups with no case, and with no control.

        Their Y* is noise from the working model, and would pass for a finite effect.
        """
        self._design, self._weight, self._ages, self._takes_part = design, weight, ages, takes_part
        self._separated = list(separated)

    def fit(self, blocks: BlockSums[Any] | None) -> None:
        """From the sums of DR or LT. None makes h = 1.

        Any h is valid, so a part of a large cohort is enough to find a good one.
        """

        size = 2 * len(self._design.terms) - 1

        def moments_of(rows: slice, sums: Any) -> FloatArray:
            moments = np.empty((len(self._ages), size, size + 1))
            for age, target, out in zip(self._ages, sums.log_raw_precision(), moments, strict=True):
                x = self._design.block(age, rows)
                both = np.vstack([x, x[1:] ** 2, target])
                both *= np.sqrt(self._weight[rows] * self._takes_part(age, rows=rows))
                out[:] = (both @ both.T)[:-1]
            return moments

        step = len(self._weight) // _ENOUGH_ROWS or 1
        none = np.zeros((len(self._ages), size, size + 1))
        moments = sum(blocks.map(moments_of, step) if blocks else (), none)
        self._coef = np.array([_shortest(one) for one in moments])

    def at(self, index: int, rows: Rows = _ALL) -> FloatArray:
        """Like h~ it lies in (0, 1]: a quadratic must not explode at an outlier."""
        age = self._ages[index]
        x = np.ascontiguousarray(self._design.block(age, rows))
        h = np.empty(x.shape[1])
        _from_quadratic(x, self._coef[index], h)
        h *= self._takes_part(age, rows=rows)
        return h

    def pinned(self, index: int, response: FloatArray) -> FloatArray:
        no_case, no_control = self._separated[index]
        response[no_case], response[no_control] = 0.0, 1.0
        return response

    def free(self, index: int, rows: Rows) -> FloatArray:
        """h, but 0 where the response is pinned."""
        weight = self.at(index, rows)
        for pinned in filter(len, self._separated[index]):
            is_pinned = np.zeros(len(self._weight), dtype=bool)
            is_pinned[pinned] = True
            weight[is_pinned[rows]] = 0.0
        return weight

    def loads(self, indexes: list[int], rows: Rows) -> FloatArray:
        """s h x: what a change of Y* does to the equation. Ages by terms by rows."""
        weight = self._weight[rows]
        loads = np.empty((len(indexes), len(self._design.terms), len(weight)))
        for index, out in zip(indexes, loads, strict=True):
            x = self._design.block(self._ages[index], rows)
            np.multiply(x, weight * self.free(index, rows), out=out)
        return loads


def mean_risk_test(
    cohort: Cohort, equation: AgeEquation, solved: SolvedEquation, takes_part: BoolArray
) -> dict[str, float]:
    """The two means and a p-value if the model's mean risk is far from that of Y*, else nothing.

    The equation makes the sum of h (Y* - p) zero. That of Y* - p is then near 0 too, unless the
    logistic model is wrong where h is small. Allowing for the fitted coefficients, the terms of
    that sum are (Y* - p) (1 - h x' H^-1 sum p (1 - p) x).
    """
    weight, design = cohort.weight * takes_part, equation.design
    fitted, gap = (float(weight @ one / weight.sum()) for one in (solved.risk, solved.residual))
    if abs(gap) <= _MEAN_GAP * fitted:
        return {}
    spread = solved.risk * (1 - solved.risk) * weight
    information, slope = design.gram(spread * equation.weight), design.matrix @ spread
    carried = np.linalg.pinv(information, rcond=1e-12, hermitian=True) @ slope
    in_fit = equation.weight * (carried @ design.matrix)
    terms = takes_part * solved.residual * np.array([1 - in_fit, in_fit])  # the gap's, the mean's
    # A penalty or a spline over age leaves a gap of its own, which these terms take out.
    total = float(cohort.weight @ terms[0])
    variances = meat(lambda rows: terms[:, rows].copy(), 2, cohort)
    if abs(total) <= max(_MEAN_GAP * fitted * weight.sum(), np.sqrt(variances[1, 1])):
        return {}
    p_value = float(chdtrc(1, total**2 / variances[0, 0]))
    found = {"fitted": fitted, "observed": fitted + gap, "p_value": p_value}
    return found if p_value < _MEAN_LEVEL else {}


def mean_risk_findings(reports: Mapping[float, AgeReport]) -> Iterator[Finding]:
    """Where positivity fails, the mean of Y* is no standard, and a finding says so already."""
    supported = {age: one for age, one in reports.items() if not one.diagnostics.unsupported}
    if failed := {age: test for age, test in details_by_age(supported, "mean").items() if test}:
        worst = min(failed, key=lambda age: failed[age]["p_value"])
        yield Finding.of("mean_risk_off", failed, worst_age=[worst], **failed[worst])


@Kernel
def _from_quadratic(x: FloatArray, coef: FloatArray, h: FloatArray) -> None:
    """h for the columns of x. `coef` has the terms, then the slopes' squares."""
    for first in range(0, len(h), ROWS_IN_CACHE):
        out = h[first : first + ROWS_IN_CACHE]
        for at in range(len(out)):
            out[at] = coef[0]
        for term in range(1, len(x)):
            row, linear, square = x[term, first:], coef[term], coef[len(x) + term - 1]
            for at in range(len(out)):
                out[at] += row[at] * (linear + square * row[at])
        for at in range(len(out)):
            out[at] = vector_exp(min(max(out[at], _LEAST_LOG), 0.0))


def _shortest(moments: FloatArray) -> FloatArray:
    """The least-squares solution of least length: a two-valued column's square repeats it."""
    gram, right = moments[:, :-1], moments[:, -1]
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return np.linalg.lstsq(gram / scale / scale[:, None], right / scale, rcond=1e-10)[0] / scale
