"""Splines and polynomials, as a polynomial between each two knots."""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from agelogit._formula._expressions import Expression
from agelogit._formula._translation import Translator, named_arguments
from agelogit._utils import FloatArray

_BOUNDS = ["lower_bound", "upper_bound"]
_CUBIC = ["df", "knots", *_BOUNDS, "constraints"]
BASES = {
    "bs": ["df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"],
    "cr": [*_CUBIC, "extrapolation"],
    "cs": [*_CUBIC, "extrapolation"],
    "cc": [*_CUBIC, "extrapolation"],
    "poly": ["degree", "raw"],
}


@dataclass(frozen=True)
class Basis:
    """A factor with several columns of numbers."""

    function: str
    x: Expression
    options: dict[str, Any]
    state: Mapping[str, Any]

    @classmethod
    def of(cls, call: ast.Call, translator: Translator) -> "Basis":
        function = ast.unparse(call.func)
        given = named_arguments(call, ["x", *BASES[function]])
        x = translator.number(given.pop("x"))
        options = {name: translator.fixed(node) for name, node in given.items()}
        return cls(function, x, options, translator.state_of(call))

    @property
    def learnt_its_bounds(self) -> bool:
        return self.function != "poly" and None in map(self.options.get, _BOUNDS)

    def columns(self, is_reduced: bool) -> list[Expression]:
        if self.function == "poly":
            return self._polynomials()
        return self._splines()[is_reduced and bool(self.options.get("include_intercept")) :]

    def _polynomials(self) -> list[Expression]:
        """P(k+1) = (x - alpha(k)) P(k) - P(k-1) norm(k) / norm(k-1), each over its norm's root."""
        degree = int(self.options.get("degree", 1))
        if self.options.get("raw"):
            return [["power", self.x, float(power)] for power in range(1, degree + 1)]
        alpha, norm = self.state["alpha"], self.state["norms2"]
        before, current = Polynomial([0.0]), Polynomial([1.0])  # in x - alpha(0), the mean
        columns: list[Expression] = []
        for k in range(degree):
            factor = Polynomial([alpha[0] - alpha[k], 1.0])
            before, current = current, factor * current - before * norm[k] / norm[max(k - 1, 0)]
            piece = (current.coef / np.sqrt(norm[k + 1])).tolist()
            columns.append(["pieces", self.x, [float(alpha[0])], [piece, piece]])
        return columns

    def _splines(self) -> list[Expression]:
        low, high = (float(self.state[bound]) for bound in _BOUNDS)
        rule = self.options.get("extrapolation", "raise" if self.function == "bs" else "extend")
        x = self.x
        if rule in ("raise", "na"):
            x = ["within", x, low, high]
        elif rule in ("clip", "zero"):
            x = ["minimum", ["maximum", x, low], high]
        elif self.function == "cc":
            x = ["add", ["remainder", ["subtract", x, low], high - low], low]
        knots = np.unique(self.state["knots"]).astype(float)
        by_column = self._coefficients(knots, extends=x is self.x).transpose(2, 0, 1).tolist()
        columns: list[Expression] = [["pieces", x, knots.tolist(), one] for one in by_column]
        if rule == "zero":
            zero = ["multiply", self.x, 0.0]  # but for the logarithm of 0, or the like
            return [["where", ["equal", x, self.x], column, zero] for column in columns]
        return columns

    def _coefficients(self, knots: FloatArray, *, extends: bool) -> FloatArray:
        """Pieces by powers by columns, read off formulaic's own values."""
        degree, widths = int(self.options.get("degree", 3)), np.diff(knots)
        if not extends:
            below, above = (knots[0], 0.0, 0), (knots[-1], 0.0, 0)
        elif self.function == "bs":
            below, above = (knots[0], -widths[0], degree), (knots[-1], widths[-1], degree)
        else:  # a natural spline goes on as a line
            below, above = (knots[0], -widths.sum(), 1), (knots[-1], widths.sum(), 1)
        inner = [(knot, width, degree) for knot, width in zip(knots, widths, strict=False)]
        pieces = [_through(self._values, *piece) for piece in [below, *inner, above]]
        return np.array([np.pad(one, [(0, degree + 1 - len(one)), (0, 0)]) for one in pieces])

    def _values(self, x: FloatArray) -> FloatArray:
        from formulaic.transforms import TRANSFORMS

        columns = TRANSFORMS[self.function](x, **self.options, _state=copy.deepcopy(self.state))
        return np.column_stack(list(columns.values()))


def _through(
    values: Callable[[FloatArray], FloatArray], knot: float, width: float, degree: int
) -> FloatArray:
    """Powers by columns: the polynomials in x - knot that have these values along the width."""
    # A piece includes the knot on its left only, and the spline may jump at the other.
    x = knot + width * (np.arange(degree + 1) + (width < 0)) / (degree + 1)
    unit, at_points = width or 1.0, values(x)
    scaled = np.linalg.solve(np.vander((x - knot) / unit, increasing=True), at_points)
    if width >= 0:
        scaled[0] = at_points[0]  # an exact 0 stays one, which tells who is in a separated group
    return scaled / unit ** np.arange(degree + 1)[:, None]
