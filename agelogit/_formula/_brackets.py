"""Find comparisons such as `x > 3 & b`, which Python reads as `x > (3 & b)`, and R does not."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from agelogit._formula._evaluation import evaluate
from agelogit._formula._parsing import parse_formula
from agelogit._formula._quoting import hide_quoted, show_quoted
from agelogit._formula._rewriting import rewritten

_TEXT_OR_SIGN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[][(){}&|]""")


@dataclass(frozen=True)
class Unbracketed:
    """A comparison with a bare & or | in an operand."""

    written: str
    bracketed: str
    is_shorthand: bool  # as in x == 1 | 2, which brackets alone do not mend

    @property
    def fault(self) -> str:
        advice = f"Put each comparison in brackets: {self.bracketed}."
        if self.is_shorthand:
            advice = "Write each comparison in full and in brackets, as in (x == 1) | (x == 2)."
        return (
            f"has {self.written}, where Python computes & and | before it compares. {advice} If "
            "you do mean & or | first, put the brackets around that."
        )

    def refuse_if_it_matters(self, table: pd.DataFrame) -> None:
        """`smoker & male == 1` is right for 0 and 1, and programs that have it must still run."""
        try:
            is_same = np.array_equal(_values(self.written, table), _values(self.bracketed, table))
        except ValueError:
            is_same = False
        if not is_same:
            raise ValueError(f"The formula {self.fault}")


def unbracketed_in(formula: str) -> Iterator[Unbracketed]:
    """From the text itself, since formulaic's factors have lost the brackets of `x > (3 & b)`."""
    from formulaic.parser.algos import tokenize

    for token in tokenize(hide_quoted(formula, but_identifiers=True)):
        if token.kind is not token.Kind.PYTHON:
            continue
        code = f"({hide_quoted(token.token)}\n)"
        for node in ast.walk(ast.parse(code, mode="eval")):
            if not isinstance(node, ast.Compare):
                continue
            pieces = _split(ast.get_source_segment(code, node) or "")
            trees = [ast.parse(f"({piece}\n)", mode="eval").body for piece in pieces[::2]]
            # Nobody means the 4 > 0 in `flags & 4 > 0`, which tests a bit.
            if len(trees) > 1 and any(map(_compares_a_column, trees)):
                yield _of(pieces, trees)


def _split(code: str) -> list[str]:
    """At each & and | outside brackets, with those signs as pieces too."""
    pieces, depth, start = [], 0, 0
    for match in _TEXT_OR_SIGN.finditer(code):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] in "&|" and not depth:
            pieces += [code[start : match.start()].strip(), match[0]]
            start = match.end()
    return [*pieces, code[start:].strip()]


def _is_bare_comparison(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Compare) and tree.col_offset == 1  # after the bracket added here


def _compares_a_column(tree: ast.expr) -> bool:
    return _is_bare_comparison(tree) and any(isinstance(x, ast.Name) for x in ast.walk(tree))


def _of(pieces: list[str], trees: list[ast.expr]) -> Unbracketed:
    bracketed = list(pieces)
    bracketed[::2] = (
        f"({piece})" if _is_bare_comparison(tree) else piece
        for piece, tree in zip(pieces[::2], trees, strict=True)
    )
    written, meant = (show_quoted(" ".join(words)) for words in (pieces, bracketed))
    return Unbracketed(written, meant, any(isinstance(tree, ast.Constant) for tree in trees))


def _values(code: str, table: pd.DataFrame) -> pd.DataFrame:
    formula, written = rewritten(parse_formula(f"I(1 * ({code}))"))
    return evaluate(formula, table, written)
