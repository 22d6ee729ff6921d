"""What each output column of a fitted formula stands for: its variables, level and reference."""

import ast
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from agelogit._data import Range
from agelogit._formula._evaluation import evaluate
from agelogit._formula._export import Fitted
from agelogit._formula._expressions import Evaluator, Expression
from agelogit._formula._factors import (
    coded_column,
    columns_of,
    factors_of,
    functions_of,
    is_code,
    syntax_tree,
)
from agelogit._formula._meanings import meaning_of
from agelogit._formula._parsing import loose_factors
from agelogit._formula._publishing import recipe_of
from agelogit._formula._recipe import Recipe
from agelogit._formula._rewriting import LEARNING, as_written, rewritten
from agelogit._formula._transformer import Formula
from agelogit._formula._translation import Translator
from agelogit._utils import FloatArray


@dataclass(frozen=True)
class Term:
    """One column of a model, which has one coefficient.

    A "level" is the indicator of one level of a factor, and a "contrast" any other coding of a
    factor. A "basis" is one of several columns that mean something only together, as a spline's.
    A "number" that is a boolean column or a comparison has the level True and the reference False.
    """

    name: str
    kind: Literal["number", "level", "contrast", "basis", "interaction"]
    variables: tuple[str, ...]  # the columns of X that it reads
    group: str  # the formula's term, which it may share: "arm", "bs(x, df=4)" or "arm:bmi"
    level: Any = None
    reference: Any = None  # None if the group has none, as in the slopes of `arm / bmi`
    levels: tuple[Any, ...] = ()  # all of the factor's, with the reference
    parts: tuple["Term", ...] = ()  # what an interaction multiplies

    @classmethod
    def plain(cls, name: str) -> Self:
        """A column of which only the name is known."""
        return cls(name, "number", (name,), name)

    @property
    def factors(self) -> tuple["Term", ...]:
        """The parts of an interaction, or else the term itself."""
        return self.parts or (self,)

    def name_of(self, level: Any) -> str:
        """What the term of a level of this factor is called, or would be for the reference."""
        return f"{self.group}[{level}]"


@dataclass(frozen=True)
class Variable:
    """A column of X. One of numbers has no levels, and some contrasts have no reference."""

    levels: tuple[Any, ...] = ()
    reference: Any = None


def terms_of(formula: Formula) -> tuple[Term, ...]:
    """In the order of `get_feature_names_out`."""
    source = _source(formula)
    products = list(source.products())
    groups = defaultdict(list)
    for product in products:
        groups[tuple(part.term.group for part in product)].append(product)
    codings = {
        labels: [_coding(parts) for parts in zip(*members, strict=True)]
        for labels, members in groups.items()
    }
    terms = []
    for name, product in zip(formula.get_feature_names_out(), products, strict=True):
        labels = tuple(part.term.group for part in product)
        parts = tuple(p.stated(*coding) for p, coding in zip(product, codings[labels], strict=True))
        variables = tuple(dict.fromkeys(one for part in parts for one in part.variables))
        whole = Term(name, "interaction", variables, ":".join(labels), parts=parts)
        terms.append(replace(parts[0], name=name) if len(parts) == 1 else whole)
    return tuple(terms)


def variables_of(formula: Formula) -> dict[str, Variable]:
    """Each column that the formula uses. Its reference is the level whose terms are all 0."""
    source, known = _source(formula), formula.levels_
    variables = {}
    for name in formula.columns_:
        levels = tuple(known.get(name, (False, True) if name in source.booleans else ()))
        variables[name] = Variable(levels, source.reference(name, levels) if levels else None)
    return variables


def ranges_of(formula: Formula) -> dict[str, Range | None]:
    """Of the columns of numbers in the fit. The first release kept none."""
    return formula._fitted.seen.ranges


def comparable(first: Formula, second: Formula) -> list[Any]:
    """For each formula, all that decides its terms, in a form in which the two can be compared."""
    fits = [first._fitted, second._fitted]
    if any(isinstance(fit, Recipe) for fit in fits):
        with warnings.catch_warnings(action="ignore"):  # they are about publishing
            fits = [recipe_of(first), recipe_of(second)]
    return [vars(fit) | {"seen": None} for fit in fits]


def learns(formula: Formula) -> bool:
    """Whether a fit learns knots, centres or scales from the data."""
    return any(LEARNING & set(functions_of(factor)) for factor in _source(formula).factors.values())


@dataclass(frozen=True)
class _Part:
    """One factor's share in a column. For a categorical one, `weights` is its value by level."""

    term: Term
    weights: Sequence[float] | None = None

    @property
    def position(self) -> int | None:
        """Of the level that it is the indicator of, and is named after."""
        if self.weights is None or np.count_nonzero(self.weights) != 1 or sum(self.weights) != 1:
            return None
        at = int(np.argmax(self.weights))
        return at if self.term.name == self.term.name_of(self.term.levels[at]) else None

    def stated(self, has_indicators: bool, reference: Any) -> Term:
        if self.weights is None:
            return self.term
        if not has_indicators:
            return replace(self.term, reference=reference)
        level = self.term.levels[self.position or 0]
        return replace(self.term, kind="level", level=level, reference=reference)


def _coding(parts: Sequence[_Part]) -> tuple[bool, Any]:
    """Whether a factor's columns in one group are all indicators, and their reference level."""
    levels = parts[0].term.levels
    if any(part.weights is None or part.term.levels != levels for part in parts):
        return False, None
    has_indicators = all(part.position is not None for part in parts)
    return has_indicators, _zero_level(levels, [part.weights for part in parts])


def _zero_level(levels: Sequence[Any], columns: Sequence[Any]) -> Any:
    """The one level, if there is one, at which all columns are 0."""
    zero = np.flatnonzero(~np.any(np.reshape(columns, (-1, len(levels))), axis=0))
    return levels[zero[0]] if len(zero) == 1 else None


def _source(formula: Formula) -> "_Source":
    fitted = formula._fitted
    return _Loaded(fitted) if isinstance(fitted, Recipe) else _Computed(fitted)


class _Source:
    """formulaic names a column by its factors, each with a suffix, and records no more of it."""

    factors: dict[str, Any]  # formulaic's, by the user's words
    columns: list[str]
    booleans: set[str]

    def products(self) -> Iterator[list[_Part]]:
        raise NotImplementedError

    def values(self, name: str, levels: Sequence[Any]) -> Iterator[FloatArray]:
        """By level, the columns of the factors that read this variable alone."""
        raise NotImplementedError

    def reference(self, name: str, levels: Sequence[Any]) -> Any:
        for factor in filter(is_code, self.factors.values()):
            if (chosen := _chosen_reference(factor, name)) in levels:
                return levels[levels.index(chosen)]
        return _zero_level(levels, list(self.values(name, levels)))

    def term(self, written: str, suffix: str, levels: Iterable[Any] = ()) -> Term:
        factor, levels = self.factors[written], tuple(levels)
        variables = tuple(filter(columns_of(factor, self.columns).__contains__, self.columns))
        if levels:
            label = coded_column(factor) or written
            return Term(label + suffix, "contrast", variables, label, levels=levels)
        if suffix:
            return Term(written + suffix, "basis", variables, written)
        if _is_comparison(syntax_tree(factor)) if is_code(factor) else written in self.booleans:
            return Term(written, "number", variables, written, True, False, (False, True))
        return Term(written, "number", variables, written)


class _Computed(_Source):
    """A formula that formulaic computes, also one that cannot be saved."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.columns = fitted, fitted.needed
        self.booleans = {name for name, kind in fitted.kinds.items() if kind == "b"}
        factors = factors_of(fitted.spec.formula)
        self.factors = {as_written(factor.expr, fitted.written): factor for factor in factors}

    def products(self) -> Iterator[list[_Part]]:
        spec, words = self.fitted.spec, {f.expr: written for written, f in self.factors.items()}
        coded = {
            f.expr: dict(self._coded(words[f.expr], c)) for f, c in spec.factor_contrasts.items()
        }
        for term, _, names in spec.structure[1:]:  # the first is the intercept
            suffixes = {factor.expr: coded.get(factor.expr, {}) for factor in term.factors}
            for name in names:
                yield [
                    suffixes[code].get(suffix) or _Part(self.term(words[code], suffix))
                    for code, suffix in _pieces(name, suffixes)
                ]

    def _coded(self, written: str, state: Any) -> Iterator[tuple[str, _Part]]:
        levels = pd.Index(state.levels).tolist()
        for is_reduced in (False, True):
            template = state.contrasts.get_factor_format(state.levels, is_reduced)
            matrix = state.get_coding_matrix(reduced_rank=is_reduced)
            fields = state.contrasts.get_coding_column_names(state.levels, is_reduced)
            for field, weights in zip(fields, np.asarray(matrix, float).T, strict=True):
                suffix = template.format(name="", field=field)
                shown = f"[{field}]" if suffix == f"[T.{field}]" else suffix
                yield suffix, _Part(self.term(written, shown, levels), weights.tolist())

    def values(self, name: str, levels: Sequence[Any]) -> Iterator[FloatArray]:
        from formulaic import SimpleFormula
        from formulaic.parser.types import Term as Product

        table = pd.DataFrame({name: list(levels)})
        if (dtype := self.fitted.categories.get(name)) is not None:
            table = table.astype(pd.CategoricalDtype(levels, dtype.ordered))
        intercept = self.fitted.spec.formula[0]
        for factor in self.factors.values():
            if set(columns_of(factor, self.columns)) == {name}:
                with suppress(ValueError):  # a level that this factor cannot take
                    matrix = evaluate(SimpleFormula([intercept, Product([factor])]), table, {})
                    yield from matrix.to_numpy(dtype=float).T[1:]


class _Loaded(_Source):
    """A formula from a file, which has each column's name and its factors' expressions."""

    def __init__(self, recipe: Recipe) -> None:
        from formulaic.parser.types import Factor

        self.recipe, self.columns = recipe, list(recipe.columns)
        self.booleans = {name for name, one in recipe.columns.items() if one.type == "boolean"}
        self.factors = {name: Factor(name, eval_method="lookup") for name in self.columns}
        self.factors |= {factor.expr: factor for factor in factors_of(loose_factors(recipe.text))}

    def products(self) -> Iterator[list[_Part]]:
        for (name, _), product in zip(self.recipe.terms, self._operands(), strict=True):
            yield [self._part(*factor) for factor in product] or [_Part(Term.plain(name))]

    def _operands(self) -> Iterator[list[tuple[str, str, Expression]]]:
        """For each column, its factors with their suffixes and expressions."""
        levels = self.recipe.levels()
        suffixes = {one: [f"[{level}]" for level in levels.get(one, ())] for one in self.factors}
        for name, expression in self.recipe.terms:
            pieces, operands = _pieces(name, suffixes), [expression]
            if len(pieces) > 1 and isinstance(expression, list) and expression[0] == "multiply":
                operands = expression[1 : -1 if isinstance(expression[-1], float) else None]
            if (n_first := len(operands) - len(pieces) + 1) > 1:  # the first is itself a product
                operands = [["multiply", *operands[:n_first]], *operands[n_first:]]
            yield [(*piece, operand) for piece, operand in zip(pieces, operands, strict=False)]

    def _part(self, written: str, suffix: str, expression: Expression) -> _Part:
        match expression:
            case ["multiply", coded, float()] if suffix:  # as in 2:arm
                return self._part(written, suffix, coded)
            case ["by_level", name, weights] if suffix:
                levels = self.recipe.columns[name].levels or []
            case ["lookup", _, keys, weights] if suffix:
                levels = self._computed_levels(written, keys, suffix)
            case _:
                return _Part(self.term(written, suffix))
        if suffix.startswith("[T.") and written not in self.columns:
            suffix = f"[{suffix[3:]}" if suffix[1:-1] not in map(str, levels) else suffix
        return _Part(self.term(written, suffix, levels), weights)

    def _computed_levels(self, written: str, keys: list[float], suffix: str) -> list[Any]:
        """The file has numbers for them, be they text, booleans or integers."""
        translator = Translator(self.recipe.columns)
        (factor,) = factors_of(rewritten([_only(self.factors[written])])[0])
        meaning_of(factor, translator)
        if labels := {code: label for label, code in translator.codes.items()}:
            return [labels.get(key, key) for key in keys]
        if suffix.endswith(("True]", "False]")):
            return list(map(bool, keys))
        is_real = any(key % 1 or suffix.endswith(f"{key}]") for key in keys)
        return keys if is_real else list(map(int, keys))

    def values(self, name: str, levels: Sequence[Any]) -> Iterator[FloatArray]:
        numbers = {name: np.array(levels, float)} if self.recipe.columns[name].has_numbers else {}
        evaluator = Evaluator(numbers, {name: np.arange(len(levels))})
        groups = defaultdict(list)
        for product in self._operands():
            for written, _, expression in product:
                if set(columns_of(self.factors[written], self.columns)) == {name}:
                    with np.errstate(all="ignore"):
                        values = np.broadcast_to(evaluator.value(expression), len(levels))
                    groups[written, *(factor[0] for factor in product)].append(values)
        for columns in groups.values():
            # A factor with an indicator for every level would, on its own, leave out the first.
            is_full = (np.unique(columns, axis=0).sum(axis=0) == 1).all()
            yield from (
                one for one in columns if not is_full or not np.array_equal(one, columns[0])
            )


def _only(factor: Any) -> Any:
    from formulaic.parser.types import Term as Product

    return Product([factor])


def _pieces(name: str, suffixes: Mapping[str, Iterable[str]]) -> list[tuple[str, str]]:
    """Which of these factors a column is the product of. Empty if it is of none."""
    pieces: list[tuple[str, str]] = []
    rest, heads = f"{name}:", sorted(suffixes, key=len, reverse=True)
    while rest:
        head = next((one for one in heads if rest.startswith((f"{one}:", f"{one}["))), None)
        if head is None:
            return []
        rest = rest[len(head) :]
        known = [one for one in suffixes[head] if rest.startswith(f"{one}:")]
        other = "" if rest[0] == ":" else rest[: rest.find("]:") + 1]
        suffix = max(known, key=len, default=other)
        pieces.append((head, suffix))
        rest = rest[len(suffix) + 1 :]
    return pieces


def _is_comparison(tree: ast.expr) -> bool:
    match tree:
        case ast.Call(ast.Name("I"), [operand]):
            return _is_comparison(operand)
    return isinstance(tree, ast.Compare)


def _chosen_reference(factor: Any, column: str) -> Any:
    """The level in `C(column, contr.treatment(level))`."""
    if coded_column(factor) == column:
        for node in ast.walk(syntax_tree(factor)):
            if isinstance(node, ast.Call) and ast.unparse(node.func) in _TREATMENT:
                for value in [*node.args, *(word.value for word in node.keywords)]:
                    with suppress(ValueError):
                        return ast.literal_eval(value)
    return None


_TREATMENT = ("contr.treatment", "contr.SAS", "Treatment")
