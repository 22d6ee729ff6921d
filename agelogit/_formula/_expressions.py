"""Expressions as plain data, and their values. The calculator's script mirrors this file.

An expression is a number, or a list: the name of an operation, and then its arguments.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from agelogit._utils import BoolArray, FloatArray, IntArray, listed

Expression: TypeAlias = float | list[Any]

MAX_NESTING = 100
MAX_LEVELS = 1000

# Each is NumPy's function of that name. These lists are part of the format of saved models.
OF_ONE = (
    *("negative", "absolute", "sign", "square", "sqrt", "cbrt", "floor", "ceil", "trunc", "rint"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logical_not"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "tanh", "arcsinh"),
)
OF_TWO = (
    *("subtract", "divide", "floor_divide", "remainder", "power", "logical_and", "logical_or"),
    *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"),
    *("bitwise_and", "bitwise_or"),
)
OF_MANY = ("add", "multiply", "minimum", "maximum")

_ROUNDING = 1e-12
_LARGEST_WHOLE = 2.0**53


def parts_of(expression: Expression) -> Iterator[list[Any]]:
    """Every operation in it. A list of data is none, since it does not start with text."""
    if isinstance(expression, list) and expression and isinstance(expression[0], str):
        yield expression
        for argument in expression[1:]:
            yield from parts_of(argument)


def columns_read(expression: Expression) -> list[str]:
    names = [part[1] for part in parts_of(expression) if part[0] in ("column", "by_level")]
    return list(dict.fromkeys(names))


@dataclass
class Evaluator:
    """Computes for all rows at once. Rows that an operation cannot take go into `faults`."""

    numbers: Mapping[str, FloatArray]
    positions: Mapping[str, IntArray]  # of each row's value among its column's levels
    faults: list[tuple[BoolArray, str]] = field(default_factory=list)

    def value(self, expression: Expression) -> FloatArray:
        if not isinstance(expression, list):
            return np.array(expression, dtype=float)
        match expression:
            case ["column", name]:
                return self.numbers[name]
            case ["by_level", name, values]:
                return np.array(values)[self.positions[name]]
            case ["lookup", x, keys, values]:
                return self._lookup(self.value(x), np.array(keys), np.array(values))
            case ["within", x, low, high]:
                return self._within(self.value(x), low, high)
            case ["pieces", x, knots, coefficients]:
                return _pieces(self.value(x), np.array(knots), np.array(coefficients))
            case ["where", test, yes, no]:
                return np.where(self.value(test) != 0, self.value(yes), self.value(no))
            case ["bitwise_and" | "bitwise_or" as name, left, right]:
                return _function(name)(self._whole(left), self._whole(right))
            case [name, x]:
                return _function(name)(self.value(x))
        return functools.reduce(_function(expression[0]), map(self.value, expression[1:]))

    def _refuse(self, rows: Any, fault: Callable[[], str]) -> None:
        if rows.any():
            self.faults.append((rows, fault()))

    def _lookup(self, x: FloatArray, keys: FloatArray, values: FloatArray) -> FloatArray:
        at = np.searchsorted(keys, x).clip(max=len(keys) - 1)
        self._refuse(keys[at] != x, lambda: f"meets a value other than {listed(keys.tolist())}")
        return values[at]

    def _within(self, x: FloatArray, low: float, high: float) -> FloatArray:
        slack = _ROUNDING * max(abs(low), abs(high))  # a logarithm's last digit varies by machine
        outside = (x < low - slack) | (x > high + slack)
        self._refuse(outside, lambda: f"meets a value beyond its knots, {low:g} to {high:g},")
        return np.clip(x, low, high)

    def _whole(self, expression: Expression) -> IntArray:
        x = self.value(expression)
        is_whole = (x == np.trunc(x)) & (np.abs(x) <= _LARGEST_WHOLE)
        self._refuse(~is_whole, lambda: "has & or | on a value that is not a whole number")
        return np.where(is_whole, x, 0).astype(np.int64)


def _function(name: str) -> Callable[..., FloatArray]:
    if name not in (*OF_ONE, *OF_TWO, *OF_MANY):
        raise ValueError(f"{name!r} is not an operation of a saved formula.")
    return lambda *arguments: np.asarray(getattr(np, name)(*arguments), dtype=float)


def _pieces(x: FloatArray, knots: FloatArray, coefficients: FloatArray) -> FloatArray:
    """sum_p coefficients[j, p] (x - knot)^p, with j knots up to x, from the last (or the first)."""
    piece = np.searchsorted(knots, x, side="right")
    offset, total = x - knots[np.maximum(piece - 1, 0)], np.zeros(x.shape)
    for by_piece in coefficients.T[::-1]:
        total = total * offset + by_piece[piece]
    return total
