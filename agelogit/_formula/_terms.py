"""What each output column of a fitted formula stands for: its variables, level and reference."""

import ast
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from agelogit._data import Range
from agelogit._findings import collected
from agelogit._formula import _parsing as parsing
from agelogit._formula._evaluation import evaluate
from agelogit._formula._export import Translator, recipe_of
from agelogit._formula._recipe import COMPARISONS, Expression, Recipe
from agelogit._formula._syntax import LEARNING, as_written, operation_of, rewritten
from agelogit._formula._transformer import FittedSpec, Formula

_TREATMENT = ("contr.treatment", "contr.SAS", "Treatment")
_QUOTED = re.compile(rf"`[^`]*`|{parsing.STRING}")
_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)


@dataclass(frozen=True)
class Term:
    """One column of a model, which has one coefficient.

    A "level" is the indicator of one level of a factor, and a "contrast" any other coding of a
    factor. A "basis" is one of several columns that mean something only together, as a spline's.
    A "number" that is a boolean column or a comparison has the level True and the reference False.
    """

    name: str
    kind: Literal["number", "level", "contrast", "basis", "interaction", "intercept", "time"]
    variables: tuple[str, ...]  # the columns of X that it reads
    group: str  # the formula's term, which it may share: "arm", "bs(x, df=4)" or "arm:bmi"
    level: Any = None
    reference: Any = None  # None if the group has none, as in the slopes of `arm / bmi`
    levels: tuple[Any, ...] = ()  # all of the factor's, in the order of `levels_` or of the terms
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


class _Part(NamedTuple):
    """One factor's share in a column of the model."""

    term: Term
    factor: Any  # formulaic's
    weights: Sequence[float] = ()  # the value at each level of a categorical factor
    expression: Expression | None = None  # in a formula from a file


def terms_of(formula: Formula) -> tuple[Term, ...]:
    """In the order of `get_feature_names_out`."""
    terms = []
    for name, product in zip(formula.get_feature_names_out(), _products(formula), strict=True):
        parts = [part.term for part in product] or [Term.plain(name)]
        terms.append(replace(parts[0], name=name) if len(parts) == 1 else _interaction(name, parts))
    return tuple(terms)


def variables_of(formula: Formula) -> dict[str, Variable]:
    """Each column that the formula uses. Its reference is the level whose terms are all 0."""
    fitted, variables = formula._fitted, dict.fromkeys(formula.columns_, Variable())
    parts = [part for product in _products(formula) for part in product]
    flags = {name: [False, True] for name in _booleans(fitted)}
    for name, levels in (flags | fitted.levels()).items():
        own = [part for part in parts if part.term.variables == (name,)]
        variables[name] = Variable(tuple(levels), _reference(fitted, name, levels, own))
    return variables


def ranges_of(formula: Formula) -> dict[str, Range | None]:
    """Those of the columns of numbers in the fit. The first release kept none."""
    return formula._fitted.summary.ranges


def commonest_of(formula: Formula) -> dict[str, Any]:
    """The commonest level of each factor in the fit. Earlier releases kept none."""
    return formula._fitted.summary.commonest or {}


def learns(formula: Formula) -> bool:
    """Whether a fit learns knots, centres or scales from the data."""
    code = parsing.factors_of(parsing.parse_code(formula._fitted.text))
    return any(LEARNING & parsing.functions_of(factor) for factor in code)


def comparable(first: Formula, second: Formula) -> list[Any]:
    """For each formula, all that decides its terms, in a form in which the two can be compared."""
    fits = [first._fitted, second._fitted]
    if any(isinstance(fit, Recipe) for fit in fits):
        with collected():  # the findings are about publishing
            fits = [recipe_of(first), recipe_of(second)]
    return [vars(fit) | {"summary": None} for fit in fits]


def term_from_name(name: str) -> Term:
    """A guess, for a column that a formula may have made but of which only the name is left."""
    parts, rest = [], name
    while rest:
        end, depth = len(rest), 0
        for at, letter in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), rest)):
            if letter in ":[" and depth == 0:
                end = at
                break
            depth += (letter == "(") - (letter == ")")
        group, level = rest[:end], _LEVEL.match(rest, end)
        variables, end = [group], level.end() if level else end
        if re.fullmatch(r"[\w.]+\(.*\)", group):  # only a call is surely code
            with suppress(SyntaxError):
                tree = ast.parse(parsing.hide_quoted(group), mode="eval")
                variables = parsing.columns_in(tree, re.findall(r"\w+", group))
        parts.append(Term(rest[:end], "number", tuple(variables), group))
        rest = rest[end + 1 :]
    return _interaction(name, parts)


def _interaction(name: str, parts: Sequence[Term]) -> Term:
    variables = tuple(dict.fromkeys(one for part in parts for one in part.variables))
    group = ":".join(part.group for part in parts)
    return Term(name, "interaction", variables, group, parts=tuple(parts))


def _products(formula: Formula) -> list[list[_Part]]:
    """For each column its parts, whose levels and references follow from the rest of its group."""
    fitted = formula._fitted
    products = list(_loaded(fitted) if isinstance(fitted, Recipe) else _computed(fitted))
    groups, known = defaultdict(list), fitted.levels()
    for product in products:
        groups[tuple(part.term.group for part in product)].append(product)
    for members in groups.values():
        for at, parts in enumerate(list(zip(*members, strict=True))):
            levels = parts[0].term.levels
            if not all(part.weights and part.term.levels == levels for part in parts):
                continue
            reference = _zero_level(levels, [part.weights for part in parts])
            indicated = list(map(_indicated_level, parts))
            # A file keeps the order of a column's levels and of the terms, but not a factor's own.
            orders = known.get(parts[0].term.group, ()), [reference, *indicated], indicated, levels
            order = next(one for one in orders if set(one) == set(levels))
            for product, part, level in zip(members, parts, indicated, strict=True):
                term = replace(part.term, reference=reference, levels=tuple(order))
                term = term if None in indicated else replace(term, kind="level", level=level)
                product[at] = part._replace(term=term)
    return products


def _indicated_level(part: _Part) -> Any:
    """The level that a column is the indicator of, provided that it is named after it."""
    level = part.term.levels[np.argmax(part.weights)]
    is_indicator = np.count_nonzero(part.weights) == sum(part.weights) == 1
    return level if is_indicator and part.term.name == part.term.name_of(level) else None


def _zero_level(levels: Sequence[Any], columns: Sequence[Any]) -> Any:
    """The one level, if there is one, at which all columns are 0."""
    zero = np.flatnonzero(~np.any(np.reshape(columns, (-1, len(levels))), axis=0))
    return levels[zero[0]] if len(zero) == 1 else None


def _reference(
    fitted: FittedSpec | Recipe, name: str, levels: list[Any], parts: list[_Part]
) -> Any:
    """`parts` are those that read this column alone."""
    coded = [part for part in parts if part.weights and part.term.group == name]
    for part in coded:
        if part.term.reference is not None:
            return part.term.reference
    if coded and all(part.term.kind == "level" for part in coded):  # as in arm:bmi, without arm
        loaded = parsing.factors_of(parsing.parse_code(fitted.text))
        chosen = [one for factor in loaded for one in _chosen_levels(factor, name) if one in levels]
        return levels[levels.index(chosen[0])] if chosen else coded[0].term.level
    table, columns = pd.DataFrame({name: levels}), []
    parts = [part for part in parts if not part.weights or part.term.reference is not None]
    if isinstance(fitted, Recipe):
        with np.errstate(all="ignore"):
            columns = [fitted.evaluator(table).value(part.expression or 0.0) for part in parts]
    else:
        if name in fitted.categories:
            table = table.astype(pd.CategoricalDtype(levels, fitted.categories[name].ordered))
        for factor in {part.factor for part in parts}:
            with suppress(ValueError):  # a level that this factor cannot take
                alone = parsing.formula_of([fitted.spec.formula[0].factors, [factor]])
                columns += list(evaluate(alone, table, {}).to_numpy(dtype=float).T[1:])
    return _zero_level(levels, [np.broadcast_to(one, len(levels)) for one in columns])


def _chosen_levels(factor: Any, column: str) -> Iterator[Any]:
    """The level in `C(column, contr.treatment(level))`."""
    for call in parsing.nodes_of(factor) if parsing.coded_column(factor) == column else ():
        if isinstance(call, ast.Call) and ast.unparse(call.func) in _TREATMENT:
            yield from (node.value for node in ast.walk(call) if isinstance(node, ast.Constant))


def _booleans(fitted: FittedSpec | Recipe) -> list[str]:
    if isinstance(fitted, Recipe):
        return [name for name, column in fitted.columns.items() if column.type == "boolean"]
    return [name for name, kind in fitted.kinds.items() if kind == "b"]


def _term(
    fitted: FittedSpec | Recipe, factor: Any, written: str, suffix: str, levels: Sequence[Any] = ()
) -> Term:
    """One of a factor's columns, as far as it is known without the others."""
    read = parsing.columns_of(factor, fitted.columns)
    variables = tuple(name for name in fitted.columns if name in read)
    if levels:
        group = parsing.coded_column(factor) or written
        return Term(group + suffix, "contrast", variables, group, levels=tuple(levels))
    is_code = parsing.is_code(factor)
    if _is_comparison(parsing.syntax_tree(factor)) if is_code else written in _booleans(fitted):
        return Term(written, "number", variables, written, True, False, (False, True))
    return Term(written + suffix, "basis" if suffix else "number", variables, written)


def _is_comparison(tree: ast.expr) -> bool:
    name, operands, *_ = operation_of(tree) or ("", [])
    return _is_comparison(operands[0]) if name == "identity" else name in COMPARISONS


def _computed(fitted: FittedSpec) -> Iterator[list[_Part]]:
    """The parts of each column of a formula that formulaic computes."""
    factors = {factor.expr: factor for factor in parsing.factors_of(fitted.spec.formula)}

    def part(code: str, suffix: str, levels: Sequence[Any] = (), weights: Any = ()) -> _Part:
        term = _term(fitted, factors[code], as_written(code, fitted.written), suffix, levels)
        return _Part(term, factors[code], weights)

    coded: dict[str, dict[str, _Part]] = {code: {} for code in factors}  # by formulaic's suffix
    for factor, state in fitted.spec.factor_contrasts.items():
        levels = pd.Index(state.levels).tolist()
        for is_reduced in (False, True):
            template = state.contrasts.get_factor_format(state.levels, is_reduced)
            fields = state.contrasts.get_coding_column_names(state.levels, is_reduced)
            matrix = np.asarray(state.get_coding_matrix(reduced_rank=is_reduced), dtype=float)
            for field, weights in zip(fields, matrix.T.tolist(), strict=True):
                suffix = template.format(name="", field=field)
                shown = f"[{field}]" if suffix == f"[T.{field}]" else suffix
                coded[factor.expr][suffix] = part(factor.expr, shown, levels, weights)
    for term, indices in list(fitted.spec.term_indices.items())[1:]:  # after the intercept
        own = {factor.expr: coded[factor.expr] for factor in term.factors}
        for name in (fitted.spec.column_names[at] for at in indices):
            yield [
                own[code].get(suffix) or part(code, suffix) for code, suffix in _pieces(name, own)
            ]


def _loaded(recipe: Recipe) -> Iterator[list[_Part]]:
    """The parts of each column of a formula from a file, which has their names and expressions."""
    from formulaic.parser.types import Factor

    formula, written = rewritten(parsing.parse_code(recipe.text))
    factors = {name: Factor(name, eval_method="lookup") for name in recipe.columns}
    factors |= {as_written(factor.expr, written): factor for factor in parsing.factors_of(formula)}
    known = recipe.levels()
    suffixes = {name: [f"[{level}]" for level in known.get(name, ())] for name in factors}

    def part(words: str, suffix: str, expression: Expression) -> _Part:
        levels: list[Any] = []
        match expression:
            case ["by_level", name, weights] if suffix:
                levels = known[name]
            case ["lookup", _, keys, weights] if suffix:
                levels = _computed_levels(recipe, factors[words], keys, suffix)
        term = _term(recipe, factors[words], words, suffix, levels)
        return _Part(term, factors[words], weights if levels else (), expression)

    for name, expression in recipe.terms:
        pieces, operands = _pieces(name, suffixes), [expression]
        if isinstance(expression, list) and expression[0] == "multiply":
            is_scaled = isinstance(expression[-1], float) and len(expression) - 1 > len(pieces)
            operands = expression[1:-1] if is_scaled else expression[1:]
        if (n_first := len(operands) - len(pieces) + 1) > 1:  # the first factor is itself a product
            operands = [["multiply", *operands[:n_first]], *operands[n_first:]]
        yield [part(*piece, operand) for piece, operand in zip(pieces, operands, strict=False)]


def _computed_levels(recipe: Recipe, factor: Any, keys: list[float], suffix: str) -> list[Any]:
    """A file has numbers for the levels of a factor such as C(x > 3), whatever their type."""
    translator = Translator(recipe.columns)
    translator.factor(factor)
    if labels := {code: label for label, code in translator.codes.items()}:
        return [labels.get(key, key) for key in keys]
    if suffix.endswith(("True]", "False]")):
        return list(map(bool, keys))
    is_real = any(key % 1 or suffix.endswith(f"{key}]") for key in keys)
    return keys if is_real else list(map(int, keys))


def _pieces(name: str, suffixes: Mapping[str, Iterable[str]]) -> list[tuple[str, str]]:
    """Which of these factors a column is the product of, each with its suffix.

    formulaic and saved files record that only in the column's name, so the known factors and
    suffixes are looked up in it. The list is empty if they do not make up the name.
    """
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
