"""A fitted formula as plain data, and its evaluation, which needs neither formulaic nor `eval`.

An expression is a number, or a list: the name of an operation, and then its arguments. The
calculator's script mirrors `Evaluator`.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from agelogit._data import Range, refuse_rows
from agelogit._formula._evaluation import as_numbers, refuse_not_finite, refuse_unseen
from agelogit._utils import BoolArray, FloatArray, IntArray, listed

Expression: TypeAlias = float | list[Any]

# These are part of the format of saved models. Each operation is NumPy's function of that name.
MAX_NESTING, MAX_LEVELS = 100, 1000
COLUMN_TYPES = ("number", "integer", "boolean", "factor")
COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
OF_ONE = (
    *("negative", "absolute", "sign", "square", "sqrt", "cbrt", "floor", "ceil", "trunc", "rint"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logical_not"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "tanh", "arcsinh"),
)
OF_TWO = (
    *("subtract", "divide", "floor_divide", "remainder", "power", "logical_and", "logical_or"),
    *("bitwise_and", "bitwise_or", *COMPARISONS),
)
OF_MANY = ("add", "multiply", "minimum", "maximum")

_ROUNDING = 1e-12  # far above the last digit of a logarithm, which varies by machine
_LARGEST_WHOLE = 2.0**53  # up to which a float holds every whole number


@dataclass(frozen=True)
class Column:
    """A raw column. One of numbers has levels where `C()` makes a factor of it."""

    type: str
    levels: list[Any] | None = None

    @property
    def has_numbers(self) -> bool:
        return not any(isinstance(level, str) for level in self.levels or ())


@dataclass(frozen=True)
class ColumnSummary:
    """What the fit notes about the columns for those who publish the model. No term needs it."""

    ranges: dict[str, Range | None] = field(default_factory=dict)
    lone_extremes: tuple[str, ...] = ()  # columns whose minimum or maximum only one row has
    lone_levels: dict[str, list[Any]] = field(default_factory=dict)  # that only one row has
    commonest: dict[str, Any] | None = None  # each factor's level, as a file holds it


@dataclass(frozen=True)
class Recipe:
    """The raw columns, and an expression for each term."""

    text: str
    columns: dict[str, Column]
    terms: list[tuple[str, Expression]]
    summary: ColumnSummary

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.terms]

    def levels(self) -> dict[str, list[Any]]:
        return {name: list(column.levels) for name, column in self.columns.items() if column.levels}

    def evaluator(self, table: pd.DataFrame) -> "Evaluator":
        """For those of the formula's columns that the table has."""
        numbers, positions = {}, {}
        for name, values in table.items():
            column = self.columns[name]
            values = values if column.type == "factor" else as_numbers(name, values)
            if column.levels is None:
                numbers[name] = values.to_numpy(dtype=float)
                continue
            positions[name] = _positions(name, values, column.levels)
            if column.has_numbers:
                numbers[name] = np.array(column.levels, dtype=float)[positions[name]]
        return Evaluator(numbers, positions)

    def transform(self, table: pd.DataFrame) -> pd.DataFrame:
        evaluator, terms = self.evaluator(table), {}
        for name, expression in self.terms:
            with np.errstate(all="ignore"):
                terms[name] = np.broadcast_to(evaluator.value(expression), len(table))
            for rows, fault in evaluator.faults:
                refuse_rows(
                    np.broadcast_to(rows, len(table)),
                    f"The term {name!r} {fault}",
                    "The model has no risk for such rows: correct them, or leave them out.",
                )
            refuse_not_finite(name, terms[name])
        return pd.DataFrame(terms)


def plain_level(level: Any) -> Any:
    """A level as JSON can hold it. Any other, such as an interval of `pd.cut`, becomes text."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    if type(level) in (bool, int) or (type(level) is float and math.isfinite(level)):
        return level
    return str(level)


def _positions(name: str, values: pd.Series, levels: list[Any]) -> IntArray:
    codes, distinct = pd.factorize(values)
    plain, position = list(map(plain_level, distinct)), {v: at for at, v in enumerate(levels)}
    if not position.keys() >= set(plain):
        refuse_unseen(name, pd.Series(plain, dtype=object).iloc[codes], levels)
    return np.array([position[value] for value in plain])[codes]


def parts_of(expression: Expression) -> Iterator[list[Any]]:
    """Every operation in an expression. Its lists of data do not start with text."""
    if isinstance(expression, list) and expression and isinstance(expression[0], str):
        yield expression
        for argument in expression[1:]:
            yield from parts_of(argument)


def columns_read(expression: Expression) -> list[str]:
    names = [part[1] for part in parts_of(expression) if part[0] in ("column", "by_level")]
    return list(dict.fromkeys(names))


@dataclass
class Evaluator:
    """Computes expressions for all rows. Rows that an operation cannot take go into `faults`."""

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
        slack = _ROUNDING * max(abs(low), abs(high))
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
    """sum_p coefficients[j, p] (x - k)^p, where j knots are up to x and k is the last of them."""
    piece = np.searchsorted(knots, x, side="right")
    offset, total = x - knots[np.maximum(piece - 1, 0)], np.zeros(x.shape)
    for by_piece in coefficients.T[::-1]:
        total = total * offset + by_piece[piece]
    return total
