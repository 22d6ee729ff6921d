"""The fixed list of what a saved formula may hold: from a factor's syntax to an expression.

Nothing is run here, and whatever is not named here is refused.
"""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agelogit._formula._expressions import (
    OF_MANY,
    OF_ONE,
    OF_TWO,
    Evaluator,
    Expression,
    columns_read,
)
from agelogit._formula._quoting import column_named, show_quoted
from agelogit._formula._recipe import Column
from agelogit._formula._rewriting import ufunc_of, without_helpers

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.BitAnd: "bitwise_and",
    ast.BitOr: "bitwise_or",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_SYNONYMS = {"abs": "absolute", "fabs": "absolute", "pow": "power", "_power": "power"}
_CONSTANTS: dict[str, Expression] = {"pi": math.pi, "e": math.e, "inf": ["divide", 1.0, 0.0]}
_CASTS: dict[str, list[Any]] = {"int": ["trunc"], "float": ["add", 0.0], "bool": ["not_equal", 0.0]}
_METHODS = ("abs", "astype", "between", "clip", "isin", "map", "round")
_SCALINGS = {
    "center": [],
    "scale": ["center", "scale", "ddof"],
    "standardize": ["center", "rescale", "ddof"],
}


class Beyond(Exception):
    """Why a factor cannot be data, as a clause."""


def not_listed(node: ast.AST) -> Beyond:
    part = show_quoted(ast.unparse(without_helpers(node)))
    return Beyond(f"{part[:100]} is not in the list of what a saved formula may hold")


def named_arguments(call: ast.Call, names: Sequence[str]) -> dict[str, ast.expr]:
    """By the names of the parameters, of which the first must be given by position."""
    given = dict(zip(names, call.args, strict=False))
    given |= {str(word.arg): word.value for word in call.keywords if word.arg in names}
    if not call.args or len(given) < len(call.args) + len(call.keywords):
        raise not_listed(call)
    return given


def combined(name: str, operands: Sequence[Expression]) -> Expression:
    """A long sum or product is one operation, so that it does not count as nesting."""
    first, *rest = operands
    if name == "subtract":
        name, rest = "add", [["negative", operand] for operand in rest]
    if name in OF_MANY and isinstance(first, list) and first[0] == name:
        return [*first, *rest]
    return [name, first, *rest] if rest else first


def _constant(node: ast.expr, expression: Expression) -> float:
    if columns_read(expression):
        raise not_listed(node)
    with np.errstate(all="ignore"):
        return float(Evaluator({}, {}).value(expression))


@dataclass
class Translator:
    """With `learnt` None it only checks, and its expressions lack the centres and scales."""

    columns: Mapping[str, Column]
    learnt: Mapping[str, Any] | None = None
    codes: dict[str, float] = field(default_factory=dict)  # numbers that stand for text labels

    def number(self, node: ast.expr) -> Expression:
        if (name := self.column(node)) is not None:
            if not self.columns[name].has_numbers:
                raise Beyond(f"it computes with the text in {name!r}")
            return ["column", name]
        match node:
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                return float(value)
            case ast.Attribute(ast.Name("np"), constant) if constant in _CONSTANTS:
                return _CONSTANTS[constant]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.number(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return ["negative", self.number(operand)]
            case ast.UnaryOp(ast.Invert(), x) | ast.Call(ast.Name("_not"), [x], []):
                return ["lookup", self.number(x), [0.0, 1.0], [1.0, 0.0]]
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return combined(_OPERATORS[type(operator)], [self.number(left), self.number(right)])
            case ast.Compare(left, [test], [right]) if type(test) in _OPERATORS:
                return self._comparison(_OPERATORS[type(test)], left, right)
            case ast.Call(ast.Name("I" | "_number" | "_same"), [operand], []):
                return self.number(operand)
            case ast.Call(ast.Name(function)) if function in _SCALINGS:
                return self._scaled(node, _SCALINGS[function])
            case ast.Call():
                return self._call(node)
        raise not_listed(node)

    def label(self, node: ast.expr) -> Expression:
        """A number, or the code of a text that `map` gives."""
        match node:
            case ast.Constant(str(text)):
                return self.codes.setdefault(text, float(len(self.codes)))
            case ast.Call(ast.Attribute(x, "map"), [ast.Dict() as mapping], []):
                return self._mapped(x, mapping, self.label)
        return self.number(node)

    def column(self, node: ast.expr) -> str | None:
        match node:
            case ast.Name(identifier) if column_named(identifier) in self.columns:
                return column_named(identifier)
            case ast.Call(ast.Name("Q"), [ast.Constant(name)], []) if name in self.columns:
                self.state_of(node)
                return str(name)
            case ast.Call(ast.Name("I"), [operand], []):
                return self.column(operand)
        return None

    def fixed(self, node: ast.expr) -> Any:
        """The value of an argument that reads no column."""
        match node:
            case ast.Constant(str() | int() | float() | None as value):
                return value
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return [self.fixed(item) for item in items]
            case ast.Call(ast.Attribute(ast.Name("np"), "array"), [items], []):
                return self.fixed(items)
        return _constant(node, self.number(node))

    def state_of(self, call: ast.Call) -> Mapping[str, Any]:
        """What formulaic has filed under the text of a call."""
        key = ast.unparse(call)
        if '"' in key:  # formulaic pastes that text between double quotes, and runs the result
            raise Beyond("it has a quotation mark in text inside Q() or a function that learns")
        if self.learnt is not None and key not in self.learnt and key[0] != "Q":
            raise Beyond("the version that fitted it did not keep what it learnt, so fit it again")
        return (self.learnt or {}).get(key, {})

    def _scaled(self, call: ast.Call, options: list[str]) -> Expression:
        x, *rest = named_arguments(call, ["x", *options]).values()
        for option in rest:
            self.fixed(option)
        expression, state = self.number(x), self.state_of(call)
        if state.get("center") is not None:
            expression = ["subtract", expression, float(state["center"])]
        if state.get("scale") is not None:
            expression = ["divide", expression, float(state["scale"])]
        return expression

    def _factor(self, node: ast.expr) -> tuple[str, list[Any]] | None:
        name = self.column(node)
        if name is None or self.columns[name].type != "factor":
            return None
        return name, self.columns[name].levels or []

    def _comparison(self, test: str, left: ast.expr, right: ast.expr) -> Expression:
        factor = self._factor(left) or self._factor(right)
        if factor is None:
            return [test, self.number(left), self.number(right)]
        (name, levels), is_left = factor, self._factor(left) is not None
        value = self.fixed(right if is_left else left)
        if value not in levels and (isinstance(value, list) or test not in ("equal", "not_equal")):
            raise Beyond(f"it compares {name!r} with {value!r}, which is not one of its levels")
        # Ordered levels compare by their order, even where they are numbers.
        ranks = np.arange(len(levels)), levels.index(value) if value in levels else -1
        result = getattr(np, test)(*(ranks if is_left else ranks[::-1]))
        return ["by_level", name, result.astype(float).tolist()]

    def _call(self, call: ast.Call) -> Expression:
        ufunc, arguments = ufunc_of(call.func), call.args
        match call.func:
            case _ if ufunc is not None:
                name = ufunc.__name__
            case ast.Name("abs" | "pow" | "_power" | "round" as name):
                pass
            case ast.Attribute(ast.Name("np"), name) if name not in ("astype", "between", "map"):
                pass
            case ast.Attribute(owner, name) if name in _METHODS:
                arguments = [owner, *arguments]
            case _:
                raise not_listed(call)
        name = _SYNONYMS.get(name, name)
        words = {word.arg: word.value for word in call.keywords}
        match name, arguments, [word.arg for word in call.keywords]:
            case _, [x], [] if name in OF_ONE:
                return [name, self.number(x)]
            case _, [_, _], [] if name in OF_TWO or name in OF_MANY:
                return combined(name, list(map(self.number, arguments)))
            case "where", [_, _, _], []:
                return ["where", *map(self.number, arguments)]
            case "select", [ast.List(tests), ast.List(items), *rest], [] | ["default"]:
                otherwise = [*map(self.number, [*rest, *words.values()]), 0.0][0]
                for test, item in reversed(list(zip(tests, items, strict=True))):
                    otherwise = ["where", self.number(test), self.number(item), otherwise]
                return otherwise
            case "map", [x, ast.Dict() as mapping], []:
                return self._mapped(x, mapping, self.number)
            case "isin", [x, ast.List() | ast.Tuple() | ast.Set() as items], []:
                return self._is_in(x, self.fixed(items))
            case "digitize", [x, edges], [] if (cuts := self.fixed(edges)) == sorted(cuts):
                below = [["less", self.number(x), float(cut)] for cut in cuts]
                return ["subtract", float(len(cuts)), combined("add", below)]
            case "between", [x, low, high], []:
                above = self._comparison("greater_equal", x, low)
                return ["multiply", above, self._comparison("less_equal", x, high)]
            case "clip", [_, *_], _:
                return self._clipped(ast.Call(call.func, arguments, call.keywords))
            case "round", [x, *rest], [] | ["decimals"] if len(rest) + len(words) < 2:
                return self._rounded(x, [*map(self.fixed, [*rest, *words.values()]), 0][0])
            case "astype", [x, ast.Name(kind)], [] if kind in _CASTS:
                return [*_CASTS[kind], self.number(x)]
        raise not_listed(call)

    def _mapped(
        self, x: ast.expr, mapping: ast.Dict, translate: Callable[[ast.expr], Expression]
    ) -> Expression:
        value = {}
        for key, item in zip(mapping.keys, mapping.values, strict=True):
            if key is None:
                raise not_listed(mapping)
            value[self.fixed(key)] = _constant(item, translate(item))
        if (factor := self._factor(x)) is None:
            keys = sorted(value)
            return ["lookup", self.number(x), list(map(float, keys)), [value[key] for key in keys]]
        name, levels = factor
        if not value.keys() >= set(levels):
            raise Beyond(f"it does not map every level of {name!r}")
        return ["by_level", name, [value[level] for level in levels]]

    def _is_in(self, x: ast.expr, values: list[Any]) -> Expression:
        if (factor := self._factor(x)) is not None:
            return ["by_level", factor[0], [float(level in values) for level in factor[1]]]
        tests = [["equal", self.number(x), float(value)] for value in values]
        return combined("maximum", tests or [["multiply", self.number(x), 0.0]])

    def _clipped(self, call: ast.Call) -> Expression:
        given = named_arguments(call, ["x", "lower", "upper"])
        expression = self.number(given["x"])
        for side, operation in (("lower", "maximum"), ("upper", "minimum")):
            if side in given and ast.unparse(given[side]) != "None":
                expression = [operation, expression, self.number(given[side])]
        return expression

    def _rounded(self, x: ast.expr, digits: float) -> Expression:
        there, back = ("multiply", "divide") if digits >= 0 else ("divide", "multiply")
        unit = 10.0 ** abs(digits)
        return [back, ["rint", [there, self.number(x), unit]], unit]
