"""What a formula asks of the file's columns, known before the file is read."""

import ast
import builtins
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from agelogit._cli._errors import InputError
from agelogit._formula import columns_in, formula_columns, hide_quoted
from agelogit._utils import import_extra, listed

# The header is found by the names, so it cannot say whether `type` in C(type) is a column.
_ALSO_COLUMNS = set(dir(builtins)) - {"bool", "float", "int", "str"}


@dataclass(frozen=True)
class FormulaUse:
    columns: list[str]
    factors: set[str]  # those in C(), and those compared with text
    compared: list[tuple[str, Any]]  # a column, and a value that it is tested for

    @classmethod
    def of(cls, formula: str) -> Self:
        columns, factors, compared = formula_columns(formula, _ALSO_COLUMNS), set(), []
        for node in _code_in(formula):
            match node:
                case ast.Call(ast.Name("C"), [column, *_]):
                    factors.update(_name_of(column))
                case ast.Compare(
                    column, [ast.Eq() | ast.NotEq()], [ast.Constant() as values]
                ) | ast.Compare(ast.Constant() as values, [ast.Eq() | ast.NotEq()], [column]):
                    compared += [(name, values.value) for name in _name_of(column)]
                case ast.Call(ast.Attribute(column, "isin"), [ast.List(among) | ast.Tuple(among)]):
                    given = [one.value for one in among if isinstance(one, ast.Constant)]
                    compared += [(name, value) for name in _name_of(column) for value in given]
        factors |= {name for name, value in compared if isinstance(value, str)}
        return cls(columns, factors, compared)

    def refuse_absent_levels(self, X: pd.DataFrame) -> None:
        """Such a test is false for everyone, as for a misspelt level or a value label's code."""
        for name, value in self.compared:
            is_text = X[name].dtype == "category"
            if is_text and value not in X[name].cat.categories:
                raise InputError(
                    f"--formula compares {name!r} with {value!r}, but its levels are "
                    f"{listed(X[name].cat.categories, 30)}. Write one of those; for Stata's or "
                    "SPSS's codes, give --no-labels."
                )
            if not is_text and isinstance(value, str):
                raise InputError(
                    f"--formula compares {name!r} with the text {value!r}, but it holds numbers, "
                    "or True and False. Leave out the quotes."
                )


def _code_in(formula: str) -> Iterator[ast.AST]:
    for term in import_extra("formulaic", "cli").Formula(hide_quoted(formula)):
        for factor in term.factors:
            if factor.eval_method.value == "python":
                yield from ast.walk(ast.parse(factor.expr.strip(), mode="eval"))


def _name_of(node: ast.expr) -> list[str]:
    """The column that this is, if it is one."""
    match node:
        case ast.Name() | ast.Call(ast.Name("Q")):
            return columns_in(node, _ALSO_COLUMNS)
    return []
