"""A factor's code as a reader would write it, with labels in place of the columns' names."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from agelogit._formula._parsing import bare_column, hide_quoted, show_quoted
from agelogit._formula._syntax import Operation, operation_of

_PER = {"log2": "doubling", "log10": "tenfold increase", "log": "2.72-fold increase"}
_STANDARDISED = ("scale", "standardize")
_CURVES = {
    **dict.fromkeys(("ns", "cr", "cs"), "natural cubic spline"),
    **{"bs": "B-spline", "cc": "cyclic cubic spline", "poly": "polynomial"},
}
_SIGNS = {
    **{"add": "+", "subtract": "\N{MINUS SIGN}", "multiply": "\N{MULTIPLICATION SIGN}"},
    **{"divide": "/", "power": "^", "equal": "=", "not_equal": "≠", "less": "<", "greater": ">"},
    **{"less_equal": "≤", "greater_equal": "≥"},
    **{"bitwise_and": "and", "logical_and": "and", "bitwise_or": "or", "logical_or": "or"},
}
_POWERS = {"2": "²", "3": "³"}


@dataclass(frozen=True)
class CodeWords:
    """`column(name)` and `level(name, value)` give the labels."""

    column: Callable[[str], str]
    level: Callable[[str, Any], str]

    def of(self, code: str) -> str:
        """Such as "Dose, per doubling" for ``np.log2(dose)``, which says what its unit is."""
        node = _tree(code)
        match operation_of(node):
            case Operation(name, [x]) if name in _PER:
                return f"{self._plain(x)}, per {_PER[name]}"
            case Operation(name, [x], options) if name in _STANDARDISED and not options:
                return f"{self._plain(x)}, per standard deviation"
            case Operation("center", [x]):
                return self._plain(x)
            case Operation(name, [x]) if name in _CURVES:
                return f"{self._plain(x)}, {_CURVES[name]}"
        return self._plain(node)

    def logarithm_of(self, code: str) -> str | None:
        """Such as "Dose" for ``np.log2(dose)``. None for any other code."""
        step = operation_of(_tree(code))
        return self._plain(step.operands[0]) if step and step.name in _PER else None

    def _plain(self, node: ast.expr, *, is_operand: bool = False) -> str:
        node = _unwrapped(node)
        if (name := bare_column(node)) is not None:
            return self.column(name)
        match operation_of(node):
            case Operation("power", [x, ast.Constant(power)]) if str(power) in _POWERS:
                return self._plain(x, is_operand=True) + _POWERS[str(power)]
            case Operation("equal" | "not_equal" as sign, [x, ast.Constant(value)]) if (
                name := bare_column(x)
            ) is not None:
                words = f"{self.column(name)} {_SIGNS[sign]} {self.level(name, value)}"
            case Operation(sign, [_, _] as both) if sign in _SIGNS:
                words = f" {_SIGNS[sign]} ".join(self._plain(x, is_operand=True) for x in both)
            case Operation("negative", [x]):
                return "\N{MINUS SIGN}" + self._plain(x, is_operand=True)
            case Operation(function, operands, options) if function != "other":
                named = [f"{key}={self._plain(value)}" for key, value in options.items()]
                return f"{function}({', '.join([*map(self._plain, operands), *named])})"
            case _:
                return show_quoted(ast.unparse(node))
        return f"({words})" if is_operand else words


def is_in_own_units(code: str) -> bool:
    """Whether one unit more of the factor is one unit more of a column."""
    return bare_column(_tree(code), inside="center") is not None


def _tree(code: str) -> ast.expr:
    return _unwrapped(ast.parse(hide_quoted(code).strip(), mode="eval").body)


def _unwrapped(node: ast.expr) -> ast.expr:
    """Without the calls that only tell the formula how to read what is inside."""
    while (step := operation_of(node)) is not None and step.name in ("identity", "C"):
        node = step.operands[0]
    return node
