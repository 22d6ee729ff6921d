"""What a formula's text asks of its columns, known before there is a table."""

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from agelogit._formula._brackets import Unbracketed, unbracketed_in
from agelogit._formula._factors import columns_in, factors_of, is_code, syntax_tree
from agelogit._formula._parsing import formula_columns, parse_formula
from agelogit._formula._quoting import hide_quoted, show_quoted
from agelogit._utils import listed

_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
_LONE_POWER = re.compile(r"(?<![\w.#])(?:([\w.]+#*)\s*(?:\^|\*\*)|(\w+)\s*[*:]\s*\2(?![\w.#]))")


@dataclass(frozen=True)
class FormulaUse:
    columns: list[str]
    factors: set[str]  # those in C(), and those compared with text
    compared: list[tuple[str, Any]]  # a column, and a value that it is tested for
    raised: list[str]  # to a power outside I(), where the grammar takes x * x for x
    unbracketed: list[Unbracketed]

    @classmethod
    def of(cls, formula: str, available: Collection[str]) -> Self:
        columns, factors, compared = formula_columns(formula, available), set(), []
        for node in _code_in(formula):
            match node:
                case ast.Call(ast.Name("C"), [column, *_]):
                    factors.update(_name_of(column, available))
                case ast.Compare(
                    column, [ast.Eq() | ast.NotEq()], [ast.Constant() as values]
                ) | ast.Compare(ast.Constant() as values, [ast.Eq() | ast.NotEq()], [column]):
                    compared += [(name, values.value) for name in _name_of(column, available)]
                case ast.Call(ast.Attribute(column, "isin"), [ast.List(among) | ast.Tuple(among)]):
                    given = [one.value for one in among if isinstance(one, ast.Constant)]
                    compared += [
                        (name, value) for name in _name_of(column, available) for value in given
                    ]
        factors |= {name for name, value in compared if isinstance(value, str)}
        return cls(columns, factors, compared, _raised_in(formula), list(unbracketed_in(formula)))

    def idle_parts(self, X: pd.DataFrame) -> Iterator[str]:
        """Sentences on likely slips, such as a misspelt level. Text is categorical in X."""
        yield from (comparison.fault for comparison in self.unbracketed)
        for name in self.raised:
            yield (
                f"raises {name} to a power, or crosses it with itself, which in a formula is just "
                f"{name}. For its square write I({name}**2)."
            )
        for name, value in self.compared:
            if name not in X:
                continue
            if X[name].dtype == "category":
                if value not in (levels := X[name].cat.categories):
                    yield (
                        f"compares {name!r} with {value!r}, but its levels are "
                        f"{listed(levels, 30)}. Write one of those."
                    )
            elif isinstance(value, str) and X[name].dtype.kind in "biuf":
                yield (
                    f"compares {name!r} with the text {value!r}, but it holds numbers, or True and "
                    "False. Leave out the quotes."
                )


def _raised_in(formula: str) -> list[str]:
    """(a + b)**2 is no such mistake: it means a * b."""
    grammar = _TEXT.sub("", hide_quoted(formula, but_identifiers=True))
    outside, open_brackets = "", []  # for each bracket, whether Python's code follows it
    for before, letter in zip(f" {grammar}", grammar, strict=False):
        if letter in "({":
            open_brackets.append(letter == "{" or before.isalnum() or before == "_")
        outside += "#" if any(open_brackets) else letter
        if letter in ")}":
            del open_brackets[-1:]
    spans = (match.span(1 if match[1] else 2) for match in _LONE_POWER.finditer(outside))
    return [show_quoted(grammar[start:stop]) for start, stop in spans]


def _code_in(formula: str) -> Iterator[ast.AST]:
    for factor in filter(is_code, factors_of(parse_formula(formula))):
        yield from ast.walk(syntax_tree(factor))


def _name_of(node: ast.expr, available: Collection[str]) -> list[str]:
    """The column that this is, if it is one."""
    match node:
        case ast.Name() | ast.Call(ast.Name("Q")):
            return columns_in(node, available)
    return []
