"""Check a `Recipe` against the fitted formula, on made-up rows: the real ones are long gone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from agelogit._formula._export import cannot_save
from agelogit._formula._expressions import columns_read, parts_of
from agelogit._formula._recipe import Recipe
from agelogit._utils import BoolArray

_ROWS = 1000  # as many as a factor may have levels
_DRAWS = 200
_ROUNDS = 30
_TOLERANCE = 1e-9
_DTYPES = {"number": float, "integer": np.int64, "boolean": bool}


def verify(
    recipe: Recipe, transform: Callable[[pd.DataFrame], Any], levels: dict[str, list[Any]]
) -> None:
    """`levels` has them as the fitted formula knows them, which may be more than JSON can hold."""
    table = _probes(recipe, levels)
    try:
        expected = np.asarray(transform(table), dtype=float)
    except ValueError as error:
        raise cannot_save(
            recipe.text, f"it fails on values like those of the fit ({error})"
        ) from None
    gap, size = np.abs(recipe.terms_of(table).to_numpy() - expected), np.abs(expected)
    differs = (gap > _TOLERANCE * (size + np.quantile(size, 0.9, axis=0)) + 1e-12).any(axis=0)
    if differs.any():
        raise cannot_save(recipe.terms[differs.argmax()][0], "as data it would give other values")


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
        raise cannot_save(worst, "no values were found on which to check it")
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
    kind, known = recipe.columns[name].type, recipe.seen.ranges.get(name)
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
