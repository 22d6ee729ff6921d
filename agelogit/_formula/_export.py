"""Export, second half: a fitted formula as a verified `Recipe`, and the check of a file's text."""

import ast
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agelogit._findings import warn
from agelogit._formula._export_syntax import Translator, UnsupportedTermError, combined
from agelogit._formula._formulaic import products
from agelogit._formula._parsing import (
    columns_in,
    columns_of,
    factors_of,
    is_code,
    parse_code,
    syntax_tree,
)
from agelogit._formula._recipe import (
    MAX_LEVELS,
    Column,
    Expression,
    Recipe,
    columns_read,
    parts_of,
    plain_level,
)
from agelogit._formula._syntax import SPLINES, as_written, operation_of, rewritten
from agelogit._formula._transformer import FittedSpec, Formula
from agelogit._utils import BoolArray, message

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
        formula, written = rewritten(parse_code(text))
    except (ValueError, RecursionError, MemoryError):
        raise UnsupportedTermError("the formula's text cannot be read") from None
    for factor in factors_of(formula):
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
    levels, columns = fitted.levels(), {}
    for name in fitted.columns:
        readers = (
            f for f in factors_of(fitted.spec.formula) if name in columns_of(f, fitted.columns)
        )
        term = as_written(next(readers).expr, fitted.written)
        if name not in fitted.kinds and name not in fitted.categories:
            raise _cannot_save(term, f"{name!r} holds dates")
        if (count := len(levels.get(name, ()))) > MAX_LEVELS:
            raise _cannot_save(
                term, f"{name!r} has {count:,} levels, and the limit is {MAX_LEVELS:,}"
            )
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
            try:
                parts.append(
                    translator.factor(factor, spec.factor_contrasts.get(factor), is_reduced)
                )
            except UnsupportedTermError as error:
                raise _cannot_save(as_written(factor.expr, fitted.written), error) from None
        parts += [[scale]] * (scale != 1)
        for product in itertools.product(*parts[::-1]):
            expressions.append(combined("multiply", product[::-1] or [1.0]))
    if len(expressions) != len(fitted.names):
        raise _cannot_save(fitted.text, "it has unexpected columns")
    return list(zip(fitted.names, expressions, strict=True))


def _warn_of_single_subjects(fitted: FittedSpec) -> None:
    for factor in filter(is_code, factors_of(fitted.spec.formula)):
        spline = operation_of(syntax_tree(factor))
        if spline is None or spline.name not in SPLINES:
            continue
        given = {name for name, value in spline.options.items() if ast.unparse(value) != "None"}
        read = columns_in(spline.operands[0], fitted.columns)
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
