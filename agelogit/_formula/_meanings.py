"""What a whole factor stands for: a number, a basis, or levels. And the proof for a saved text."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agelogit._formula._bases import BASES, Basis
from agelogit._formula._expressions import MAX_LEVELS, Expression
from agelogit._formula._factors import factors_of, is_code, syntax_tree
from agelogit._formula._parsing import loose_factors
from agelogit._formula._recipe import Column, plain_level
from agelogit._formula._rewriting import as_written, rewritten
from agelogit._formula._translation import Beyond, Translator, named_arguments

_CONTRASTS = {f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")}
_CONTRASTS |= {"contr.custom", "Treatment", "Sum", "Helmert", "Diff", "Poly"}


@dataclass(frozen=True)
class Single:
    """One value for each row: a raw column, or else an expression. Either may be coded by level."""

    translator: Translator
    column: str | None
    expression: Expression = 0.0

    def columns(self, is_reduced: bool) -> list[Expression]:
        return [self.expression if self.column is None else ["column", self.column]]

    def coded(self, contrasts: Any, is_reduced: bool) -> list[Expression]:
        """The columns of formulaic's contrasts."""
        check_count_of(contrasts.levels)
        levels = list(map(plain_level, contrasts.levels))
        coding = np.asarray(contrasts.get_coding_matrix(reduced_rank=is_reduced), dtype=float)
        if self.column is not None:
            position = {level: at for at, level in enumerate(levels)}
            rows = [position[level] for level in self.translator.columns[self.column].levels or ()]
            return [["by_level", self.column, values] for values in coding[rows].T.tolist()]
        codes = self.translator.codes
        known = [at for at, level in enumerate(levels) if level in codes or type(level) is not str]
        keys = np.array([codes.get(levels[at], levels[at]) for at in known], dtype=float)
        rows, ordered = np.array(known, dtype=int)[keys.argsort()].tolist(), sorted(keys.tolist())
        return [["lookup", self.expression, ordered, values] for values in coding[rows].T.tolist()]


def check_count_of(levels: Any) -> None:
    if len(levels) > MAX_LEVELS:
        raise Beyond(f"it has {len(levels):,} levels, and a saved factor may have {MAX_LEVELS:,}")


def meaning_of(factor: Any, translator: Translator) -> Single | Basis:
    """Raises `Beyond` for anything that is not in the list."""
    if not is_code(factor):
        return Single(translator, factor.expr)
    try:
        return _meaning(syntax_tree(factor), translator)
    except RecursionError:
        raise Beyond("it is nested too deeply") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise Beyond(f"an argument is not of the kind that the list has ({error})") from None


def _meaning(tree: ast.expr, translator: Translator) -> Single | Basis:
    match tree:
        case ast.Call(ast.Name(function)) if function in BASES:
            return Basis.of(tree, translator)
        case ast.Call(ast.Name("C")):
            tree, *options = named_arguments(tree, ["x", "contrasts", "levels"]).values()
            for option in options:
                _check_coding(option, translator)
    if (column := translator.column(tree)) is not None:
        return Single(translator, column)
    return Single(translator, None, translator.label(tree))


def _check_coding(node: ast.expr, translator: Translator) -> None:
    """formulaic has the numbers that these arguments gave. They only must be harmless."""
    match node:
        case ast.Call(function, values, words) if ast.unparse(function) in _CONTRASTS:
            for value in [*values, *(word.value for word in words)]:
                _check_coding(value, translator)
        case ast.Dict(keys, values):
            for value in [*filter(None, keys), *values]:
                translator.fixed(value)
        case _ if ast.unparse(node) not in _CONTRASTS:
            translator.fixed(node)


def check_text(text: str, columns: Mapping[str, Column]) -> None:
    """Prove that a new fit of this text would run only what is in the list.

    It judges the very code that `fit` would hand to formulaic, and runs none of it.
    """
    try:
        formula, written = rewritten(loose_factors(text))
    except (ValueError, RecursionError, MemoryError):
        raise Beyond("the formula's text cannot be read") from None
    for factor in filter(is_code, factors_of(formula)):
        try:
            if "`" in factor.expr:  # formulaic would edit the code around it
                raise Beyond("it has a back quote in text")
            meaning_of(factor, Translator(columns))
        except Beyond as error:
            term = as_written(factor.expr, written)
            raise Beyond(f"in the term {term[:100]!r}, {error}") from None
