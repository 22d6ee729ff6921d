"""Export: a fitted formula as a verified `Recipe`, and the check of a file's text.

No code of the formula is run to translate it. Whatever is not in the list of `_syntax.py`, or has
no expression in `Translator`, is refused.
"""

import ast
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from agelogit._findings import warn
from agelogit._formula import _parsing as parsing
from agelogit._formula import _syntax as syntax
from agelogit._formula._evaluation import namespace
from agelogit._formula._formulaic import Learnt, products
from agelogit._formula._recipe import (
    COMPARISONS,
    MAX_LEVELS,
    OF_MANY,
    OF_ONE,
    OF_TWO,
    Column,
    Evaluator,
    Expression,
    Recipe,
    columns_read,
    parts_of,
    plain_level,
)
from agelogit._formula._syntax import Operation, as_written, operation_of
from agelogit._formula._transformer import FittedSpec, Formula
from agelogit._utils import BoolArray, FloatArray, message

_CONSTANTS: dict[str, Expression] = {"pi": math.pi, "e": math.e, "inf": ["divide", 1.0, 0.0]}
_CASTS: dict[str, list[Any]] = {"int": ["trunc"], "float": ["add", 0.0], "bool": ["not_equal", 0.0]}
_CONTRASTS = {f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")}
_CONTRASTS |= {"contr.custom", "Treatment", "Sum", "Helmert", "Diff", "Poly"}
_TYPES: dict[str | None, str] = {"b": "boolean", "i": "integer"}
_DTYPES = {"number": float, "integer": np.int64, "boolean": bool}
# The verification's rows, which can hold every level, its values of a number, and its attempts.
_ROWS, _DRAWS, _ROUNDS = MAX_LEVELS, 200, 30
_TOLERANCE = (
    1e-9  # a rule of thumb: above the rounding of a spline's pieces, below any figure shown
)


def recipe_of(formula: Formula) -> Recipe:
    """It raises a `ValueError` that names any term which cannot be saved."""
    fitted = formula._fitted
    if isinstance(fitted, Recipe):
        return fitted
    columns = _columns(fitted)
    recipe = Recipe(fitted.text, columns, _terms(fitted, columns), fitted.summary)
    _verify(recipe, formula)
    _warn_of_single_subjects(fitted)
    return recipe


def check_text(text: str, columns: Mapping[str, Column]) -> None:
    """Prove that a new fit of a file's text would run only what can be saved.

    It judges the very code that `fit` would hand to formulaic, and runs none of it.
    """
    try:
        formula, written = syntax.rewritten(parsing.parse_code(text))
    except (ValueError, RecursionError, MemoryError):
        raise UnsupportedTermError("the formula's text cannot be read") from None
    for factor in parsing.factors_of(formula):
        try:
            if "`" in factor.expr:  # formulaic would edit the code around it
                raise UnsupportedTermError("it has a back quote in text")
            Translator(columns).factor(factor)
        except UnsupportedTermError as error:
            term = as_written(factor.expr, written)
            raise UnsupportedTermError(f"in the term {term[:100]!r}, {error}") from None


def _cannot_save(term: str, reason: object) -> ValueError:
    text = (
        "The term {term!r} cannot be saved as data: {reason}. <<Compute it as a column of X before "
        "the fit|Add it to the file as a column>>, or write it with what the manual's page on "
        "saving lists."
    )
    return ValueError(message(text, term=term, reason=str(reason)))


def _columns(fitted: FittedSpec) -> dict[str, Column]:
    levels, columns, factors = fitted.levels(), {}, parsing.factors_of(fitted.spec.formula)
    for name in fitted.columns:
        reader = next(one for one in factors if name in parsing.columns_of(one, fitted.columns))
        term = as_written(reader.expr, fitted.written)
        if name not in fitted.kinds and name not in levels:
            raise _cannot_save(term, f"{name!r} holds dates")
        if (count := len(levels.get(name, ()))) > MAX_LEVELS:
            reason = f"{name!r} has {count:,} levels, and the limit is {MAX_LEVELS:,}"
            raise _cannot_save(term, reason)
        kind = _TYPES.get(fitted.kinds[name], "number") if name in fitted.kinds else "factor"
        columns[name] = Column(kind, list(map(plain_level, levels[name])) if count else None)
    return columns


def _terms(fitted: FittedSpec, columns: dict[str, Column]) -> list[tuple[str, Expression]]:
    """In formulaic's order, in which the first factor of a product varies fastest."""
    spec, expressions = fitted.spec, []
    for factors, scale in products(spec):
        parts: list[list[Expression]] = []
        for factor, is_reduced in factors:
            translator = Translator(columns, spec.transform_state)
            contrasts = spec.factor_contrasts.get(factor)
            try:
                parts.append(translator.factor(factor, contrasts, is_reduced))
            except UnsupportedTermError as error:
                raise _cannot_save(as_written(factor.expr, fitted.written), error) from None
        parts += [[scale]] * (scale != 1)
        for product in itertools.product(*parts[::-1]):
            expressions.append(combined("multiply", product[::-1] or [1.0]))
    if len(expressions) != len(fitted.names):
        raise _cannot_save(fitted.text, "it has unexpected columns")
    return list(zip(fitted.names, expressions, strict=True))


def _warn_of_single_subjects(fitted: FittedSpec) -> None:
    for factor in filter(parsing.is_code, parsing.factors_of(fitted.spec.formula)):
        spline = operation_of(parsing.syntax_tree(factor))
        if spline is None or spline.name not in syntax.SPLINES:
            continue
        given = {name for name, value in spline.options.items() if ast.unparse(value) != "None"}
        read = parsing.columns_in(spline.operands[0], fitted.columns)
        lone = [name for name in fitted.summary.lone_extremes if name in read]
        if lone and not given >= {"lower_bound", "upper_bound"}:
            warn("knots_reveal_subject", term=as_written(factor.expr, fitted.written), columns=lone)
    for name, levels in fitted.summary.lone_levels.items():
        warn("level_reveals_subject", column=name, levels=list(map(plain_level, levels)))


def _verify(recipe: Recipe, formula: Formula) -> None:
    """Compare the recipe with the fitted formula on made-up rows, since the real ones are gone."""
    table = _probes(recipe, formula.levels_)
    try:
        expected = np.asarray(formula.transform(table), dtype=float)
    except ValueError as error:
        reason = f"it fails on values like those of the fit ({error})"
        raise _cannot_save(recipe.text, reason) from None
    gap, size = np.abs(recipe.transform(table).to_numpy() - expected), np.abs(expected)
    differs = (gap > _TOLERANCE * (size + np.quantile(size, 0.9, axis=0)) + 1e-12).any(axis=0)
    if differs.any():
        raise _cannot_save(recipe.names[differs.argmax()], "as data it would give other values")


def _probes(recipe: Recipe, levels: dict[str, list[Any]]) -> pd.DataFrame:
    """Rows that every term can take. Where one cannot, its own columns are drawn again."""
    rng = np.random.default_rng(0)
    pools = {
        name: pd.Series(levels[name], dtype=object) if name in levels else _pool(recipe, name, rng)
        for name in recipe.columns
    }
    drawn = {name: rng.permutation(_ROWS) % len(pool) for name, pool in pools.items()}
    for _ in range(_ROUNDS):
        table = pd.DataFrame({name: pool.to_numpy()[drawn[name]] for name, pool in pools.items()})
        failures = _failures(recipe, table)
        usable = ~np.any(failures, axis=0)
        if usable.mean() > 0.9:
            break
        for rows, (_, expression) in zip(failures, recipe.terms, strict=True):
            for name in columns_read(expression):
                drawn[name][rows] = rng.integers(len(pools[name]), size=rows.sum())
    if not usable.any():
        worst = recipe.terms[np.sum(failures, axis=1).argmax()][0]
        raise _cannot_save(worst, "no values were found on which to check it")
    return table[usable].reset_index(drop=True)


def _failures(recipe: Recipe, table: pd.DataFrame) -> list[BoolArray]:
    evaluator, failures = recipe.evaluator(table), []
    for _, expression in recipe.terms:
        with np.errstate(all="ignore"):
            failed = np.zeros(len(table), bool) | ~np.isfinite(evaluator.value(expression))
        while evaluator.faults:
            failed |= evaluator.faults.pop()[0]
        failures.append(failed)
    return failures


def _pool(recipe: Recipe, name: str, rng: np.random.Generator) -> pd.Series:
    """Values in the column's range and around it, and those at which its terms may jump or bend."""
    kind, known = recipe.columns[name].type, recipe.summary.ranges.get(name)
    if kind == "boolean" or (known is not None and known.is_binary):
        return pd.Series([0, 1], dtype=_DTYPES[kind])
    special = [0.0, 1.0]
    for _, expression in recipe.terms:
        for part in parts_of(expression) if name in columns_read(expression) else ():
            marks = part[2] if part[0] in ("pieces", "lookup") else part[1:]
            special += [mark for mark in marks if isinstance(mark, float)]
    marks = np.unique(special)
    low, high = (marks[0], marks[-1]) if known is None else (known.low, known.high)
    span = high - low or 1.0
    marks = marks[(low - span <= marks) & (marks <= high + span)]
    marks = np.append(marks, (marks[1:] + marks[:-1]) / 2)
    inside, around = rng.uniform(low, high, _DRAWS), rng.uniform(low - span, high + span, _DRAWS)
    values = np.concatenate([inside, around[: _DRAWS // 4], rng.permutation(marks)[:_DRAWS]])
    return pd.Series(values.round() if kind == "integer" else values).astype(_DTYPES[kind])


class UnsupportedTermError(Exception):
    """A term cannot be saved as data. The message is a clause that says why."""


def _not_listed(node: ast.AST) -> UnsupportedTermError:
    part = parsing.show_quoted(ast.unparse(syntax.without_helpers(node)))[:100]
    return UnsupportedTermError(f"{part} is not in the list of what a saved formula may hold")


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
        raise _not_listed(node)
    with np.errstate(all="ignore"):
        return float(Evaluator({}, {}).value(expression))


@dataclass
class Translator:
    """With `states` None it only checks the syntax, and gives no usable expression."""

    columns: Mapping[str, Column]
    states: Mapping[str, Any] | None = None  # what formulaic has learnt, by the text of each call
    codes: dict[str, float] = field(default_factory=dict)  # numbers that stand for text labels

    def factor(
        self, factor: Any, contrasts: Any = None, is_reduced: bool = True
    ) -> list[Expression]:
        """The columns of a factor. A categorical one has formulaic's fitted `contrasts`."""
        if not parsing.is_code(factor):
            return self._coded(factor.expr, ["column", factor.expr], contrasts, is_reduced)
        try:
            tree = parsing.syntax_tree(factor)
            if (operation := operation_of(tree)) and operation.name in {*syntax.SPLINES, "poly"}:
                return self._basis(tree, is_reduced)
            if operation and operation.name == "C":
                for option in self._operation(tree).options.values():
                    self._check_coding(option)
                (tree,) = operation.operands
            name = self.column(tree)
            values = self.label(tree) if name is None else ["column", name]
            return self._coded(name, values, contrasts, is_reduced)
        except RecursionError:
            raise UnsupportedTermError("it is nested too deeply") from None
        except (TypeError, ValueError, OverflowError) as error:
            fault = f"an argument is not of the kind that the list has ({error})"
            raise UnsupportedTermError(fault) from None

    def _coded(
        self, column: str | None, values: Expression, contrasts: Any, is_reduced: bool
    ) -> list[Expression]:
        if contrasts is None:
            return [values]
        if len(levels := list(map(plain_level, contrasts.levels))) > MAX_LEVELS:
            fault = f"it has {len(levels):,} levels, and a saved factor may have {MAX_LEVELS:,}"
            raise UnsupportedTermError(fault)
        coding = np.asarray(contrasts.get_coding_matrix(reduced_rank=is_reduced), dtype=float)
        if column is not None:
            rows = list(map(levels.index, self.columns[column].levels or ()))
            return [["by_level", column, one] for one in coding[rows].T.tolist()]
        known = [at for at, one in enumerate(levels) if one in self.codes or type(one) is not str]
        keys = np.array([self.codes.get(levels[at], levels[at]) for at in known], dtype=float)
        rows, ordered = np.array(known, dtype=int)[keys.argsort()].tolist(), sorted(keys.tolist())
        return [["lookup", values, ordered, one] for one in coding[rows].T.tolist()]

    def _check_coding(self, node: ast.expr) -> None:
        """formulaic has the numbers that these options of C() gave. They only must be harmless."""
        match node:
            case ast.Call(function, values, words) if ast.unparse(function) in _CONTRASTS:
                for value in [*values, *(word.value for word in words)]:
                    self._check_coding(value)
            case ast.Dict(keys, values):
                for value in [*filter(None, keys), *values]:
                    self.fixed(value)
            case _ if ast.unparse(node) not in _CONTRASTS:
                self.fixed(node)

    def _basis(self, call: ast.expr, is_reduced: bool) -> list[Expression]:
        function, (x,), given, _ = self._operation(call)
        values, options = self.number(x), {name: self.fixed(one) for name, one in given.items()}
        learnt = self._learnt(call)
        if self.states is None:
            return []
        if function == "poly":
            return _polynomials(values, options, learnt)
        columns = _splines(function, values, options, learnt)
        return columns[is_reduced and bool(options.get("include_intercept")) :]

    def number(self, node: ast.expr) -> Expression:
        if (name := self.column(node)) is not None:
            if not self.columns[name].has_numbers:
                raise UnsupportedTermError(f"it computes with the text in {name!r}")
            return ["column", name]
        match node:
            case ast.Constant(int() | float() as value) if abs(value) < 1e308:
                return float(value)
            case ast.Attribute(ast.Name("np"), constant) if constant in _CONSTANTS:
                return _CONSTANTS[constant]
        name, operands, options, _ = self._operation(node)
        match name, operands, options:
            case "identity", [x], _:
                return self.number(x)
            case "not", [x], _:
                return ["lookup", self.number(x), [0.0, 1.0], [1.0, 0.0]]
            case _, [left, right], _ if name in COMPARISONS:
                return self._comparison(name, left, right)
            case _, [x], _ if name in OF_ONE:
                return [name, self.number(x)]
            case _, [_, _], _ if name in OF_TWO or name in OF_MANY:
                return combined(name, list(map(self.number, operands)))
            case _, [x], _ if name in syntax.SCALINGS:
                return self._scaled(node, x, options)
            case "where" | "select", [_, *_], _:
                return self._chosen(operands, self.number)
            case "map", [x], {"mapping": ast.Dict() as mapping}:
                return self._mapped(x, mapping, self.number)
            case "isin", [x], {"values": ast.List() | ast.Tuple() | ast.Set() as items}:
                return self._is_in(x, self.fixed(items))
            case "digitize", [x], {"bins": edges} if (cuts := self.fixed(edges)) == sorted(cuts):
                below = [["less", self.number(x), float(cut)] for cut in cuts]
                return ["subtract", float(len(cuts)), combined("add", below)]
            case "between", [x, low, high], _:
                above = self._comparison("greater_equal", x, low)
                return ["multiply", above, self._comparison("less_equal", x, high)]
            case "clip", [x, *limits], _:
                clipped = self.number(x)
                for side, limit in zip(("maximum", "minimum"), limits, strict=True):
                    if ast.unparse(limit) != "None":
                        clipped = [side, clipped, self.number(limit)]
                return clipped
            case "round", [x], _:
                digits = self.fixed(options.get("decimals", ast.Constant(0)))
                there, back = ("multiply", "divide") if digits >= 0 else ("divide", "multiply")
                unit = 10.0 ** abs(digits)
                return [back, ["rint", [there, self.number(x), unit]], unit]
            case "astype", [x], {"dtype": ast.Name(kind)} if kind in _CASTS:
                return [*_CASTS[kind], self.number(x)]
        raise _not_listed(node)

    def label(self, node: ast.expr) -> Expression:
        """A number, or the code of a text that `map`, `where` or `select` gives."""
        match node:
            case ast.Constant(str(text)):
                return self.codes.setdefault(text, float(len(self.codes)))
            case ast.Call(ast.Attribute(x, "map"), [ast.Dict() as mapping], []):
                return self._mapped(x, mapping, self.label)
        if (factor := self._factor_column(node)) is not None:
            name, levels = factor
            return ["by_level", name, [self.label(ast.Constant(level)) for level in levels]]
        match operation_of(node):
            case Operation("identity", [x], _, False):
                return self.label(x)
            case Operation("where" | "select", operands, _, False):
                return self._chosen(operands, self.label)
        return self.number(node)

    def _chosen(
        self, operands: Sequence[ast.expr], translate: Callable[[ast.expr], Expression]
    ) -> Expression:
        """The operands are the conditions, the value for each, and the value if none holds."""
        *choices, otherwise = operands
        chosen, half = translate(otherwise), len(choices) // 2
        for test, item in reversed(list(zip(choices, choices[half:], strict=False))):
            chosen = ["where", self.number(test), translate(item), chosen]
        return chosen

    def column(self, node: ast.expr) -> str | None:
        name = parsing.bare_column(node)
        if name in self.columns:
            _refuse_quotation_marks(node)
            return name
        return None

    def fixed(self, node: ast.expr) -> Any:
        """The value of an option, which must read no column."""
        match node:
            case ast.Constant(str() | int() | float() | None as value):
                return value
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return [self.fixed(item) for item in items]
            case ast.Call(ast.Attribute(ast.Name("np"), "array"), [items], []):
                return self.fixed(items)
        return _constant(node, self.number(node))

    def _operation(self, node: ast.expr) -> Operation:
        operation = operation_of(node)
        if operation is None or operation.has_unknown_options:
            raise _not_listed(node)
        return operation

    def _learnt(self, call: ast.expr) -> Learnt:
        _refuse_quotation_marks(call)
        if self.states is not None and ast.unparse(call) not in self.states:
            fault = "the version that fitted it did not keep what it learnt, so fit it again"
            raise UnsupportedTermError(fault)
        return Learnt((self.states or {}).get(ast.unparse(call), {}))

    def _scaled(self, call: ast.expr, x: ast.expr, options: Mapping[str, ast.expr]) -> Expression:
        for option in options.values():
            self.fixed(option)
        scaled, learnt = self.number(x), self._learnt(call)
        for name, value in zip(("subtract", "divide"), learnt.centre_and_scale, strict=True):
            scaled = scaled if value is None else [name, scaled, float(value)]
        return scaled

    def _factor_column(self, node: ast.expr) -> tuple[str, list[Any]] | None:
        name = self.column(node)
        if name is None or self.columns[name].type != "factor":
            return None
        return name, self.columns[name].levels or []

    def _comparison(self, test: str, left: ast.expr, right: ast.expr) -> Expression:
        factor = self._factor_column(left) or self._factor_column(right)
        if factor is None:
            return [test, self.number(left), self.number(right)]
        (name, levels), is_left = factor, self._factor_column(left) is not None
        value = self.fixed(right if is_left else left)
        if value not in levels and (isinstance(value, list) or test not in ("equal", "not_equal")):
            raise UnsupportedTermError(
                f"it compares {name!r} with {value!r}, which is not one of its levels"
            )
        # Ordered levels compare by their order, even where they are numbers.
        ranks = np.arange(len(levels)), levels.index(value) if value in levels else -1
        result = getattr(np, test)(*(ranks if is_left else ranks[::-1]))
        return ["by_level", name, result.astype(float).tolist()]

    def _mapped(
        self, x: ast.expr, mapping: ast.Dict, translate: Callable[[ast.expr], Expression]
    ) -> Expression:
        value = {}
        for key, item in zip(mapping.keys, mapping.values, strict=True):
            if key is None:
                raise _not_listed(mapping)
            value[self.fixed(key)] = _constant(item, translate(item))
        if (factor := self._factor_column(x)) is None:
            keys = sorted(value)
            return ["lookup", self.number(x), list(map(float, keys)), [value[key] for key in keys]]
        name, levels = factor
        if not value.keys() >= set(levels):
            raise UnsupportedTermError(f"it does not map every level of {name!r}")
        return ["by_level", name, [value[level] for level in levels]]

    def _is_in(self, x: ast.expr, values: list[Any]) -> Expression:
        if (factor := self._factor_column(x)) is not None:
            return ["by_level", factor[0], [float(level in values) for level in factor[1]]]
        tests = [["equal", self.number(x), float(value)] for value in values]
        return combined("maximum", tests or [["multiply", self.number(x), 0.0]])


def _refuse_quotation_marks(call: ast.expr) -> None:
    """formulaic pastes the text of such a call between double quotes, and runs the result."""
    if '"' in ast.unparse(call):
        fault = "it has a quotation mark in text inside Q() or a function that learns"
        raise UnsupportedTermError(fault)


def _polynomials(x: Expression, options: Mapping[str, Any], learnt: Learnt) -> list[Expression]:
    """P(k+1) = (x - alpha(k)) P(k) - P(k-1) norm(k) / norm(k-1), each over its norm's root."""
    degree = int(options.get("degree", 1))
    if options.get("raw"):
        return [["power", x, float(power)] for power in range(1, degree + 1)]
    alpha, norm = learnt.recurrence
    before, current = Polynomial([0.0]), Polynomial([1.0])  # in x - alpha(0), the mean
    columns: list[Expression] = []
    for k in range(degree):
        factor = Polynomial([alpha[0] - alpha[k], 1.0])
        before, current = current, factor * current - before * norm[k] / norm[max(k - 1, 0)]
        piece = (current.coef / np.sqrt(norm[k + 1])).tolist()
        columns.append(["pieces", x, [float(alpha[0])], [piece, piece]])
    return columns


def _splines(
    function: str, given: Expression, options: Mapping[str, Any], learnt: Learnt
) -> list[Expression]:
    """Each column as a polynomial between each two knots, read off the fitted spline's values."""
    (low, high), knots, x = learnt.bounds, learnt.knots, given
    rule = options.get("extrapolation", "raise" if function == "bs" else "extend")
    if rule in ("raise", "na"):
        x = ["within", x, low, high]
    elif rule in ("clip", "zero"):
        x = ["minimum", ["maximum", x, low], high]
    elif function == "cc":
        x = ["add", ["remainder", ["subtract", x, low], high - low], low]
    degree, widths = int(options.get("degree", 3)), np.diff(knots)
    if x is not given:  # it stays between the bounds
        below, above = (knots[0], 0.0, 0), (knots[-1], 0.0, 0)
    elif function == "bs":
        below, above = (knots[0], -widths[0], degree), (knots[-1], widths[-1], degree)
    else:  # a natural spline goes on as a line
        below, above = (knots[0], -widths.sum(), 1), (knots[-1], widths.sum(), 1)
    inner = [(knot, width, degree) for knot, width in zip(knots, widths, strict=False)]
    values = partial(learnt.basis, namespace()[function], options)
    pieces = [_through(values, *piece) for piece in [below, *inner, above]]
    padded = np.array([np.pad(one, [(0, degree + 1 - len(one)), (0, 0)]) for one in pieces])
    by_column = padded.transpose(2, 0, 1).tolist()
    columns: list[Expression] = [["pieces", x, knots.tolist(), one] for one in by_column]
    if rule == "zero":
        zero = ["multiply", given, 0.0]  # but for the logarithm of 0, or the like
        return [["where", ["equal", x, given], column, zero] for column in columns]
    return columns


def _through(
    values: Callable[[FloatArray], FloatArray], knot: float, width: float, degree: int
) -> FloatArray:
    """Powers by columns: the polynomials in x - knot that have these values along the width."""
    # A piece includes the knot on its left only, and the spline may jump at the other.
    x = knot + width * (np.arange(degree + 1) + (width < 0)) / (degree + 1)
    unit, at_points = width or 1.0, values(x)
    scaled = np.linalg.solve(np.vander((x - knot) / unit, increasing=True), at_points)
    if width >= 0:
        scaled[0] = at_points[0]  # an exact 0 stays one, which tells who is in a separated group
    return scaled / unit ** np.arange(degree + 1)[:, None]
