"""A fitted formula as data: its columns, and one expression for each term."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import refuse_rows
from agelogit._formula._columns import as_numbers, refuse_unseen
from agelogit._formula._evaluation import refuse_not_finite
from agelogit._formula._expressions import Evaluator, Expression
from agelogit._formula._seen import Seen
from agelogit._utils import IntArray

COLUMN_TYPES = ("number", "integer", "boolean", "factor")


@dataclass(frozen=True)
class Column:
    """A raw column. One of numbers has levels where `C()` makes a factor of it."""

    type: str
    levels: list[Any] | None = None

    @property
    def has_numbers(self) -> bool:
        return not any(isinstance(level, str) for level in self.levels or ())


@dataclass(frozen=True)
class Recipe:
    """It needs neither formulaic nor `eval` to compute the terms."""

    text: str
    columns: dict[str, Column]
    terms: list[tuple[str, Expression]]
    seen: Seen

    def levels(self) -> dict[str, list[Any]]:
        return {name: list(column.levels) for name, column in self.columns.items() if column.levels}

    def evaluator(self, table: pd.DataFrame) -> Evaluator:
        numbers, positions = {}, {}
        for name, column in self.columns.items():
            values = table[name] if column.type == "factor" else as_numbers(name, table[name])
            if column.levels is None:
                numbers[name] = values.to_numpy(dtype=float)
                continue
            positions[name] = _positions(name, values, column.levels)
            if column.has_numbers:
                numbers[name] = np.array(column.levels, dtype=float)[positions[name]]
        return Evaluator(numbers, positions)

    def terms_of(self, table: pd.DataFrame) -> pd.DataFrame:
        evaluator, terms = self.evaluator(table), {}
        for name, expression in self.terms:
            with np.errstate(all="ignore"):
                terms[name] = np.broadcast_to(evaluator.value(expression), len(table))
            for rows, fault in evaluator.faults:
                refuse_rows(
                    np.broadcast_to(rows, len(table)),
                    f"The term {name!r} {fault}",
                    "The model has no risk for such rows: correct them, or leave them out.",
                )
            refuse_not_finite(name, terms[name])
        return pd.DataFrame(terms)


def plain_level(level: Any) -> Any:
    """As JSON can hold it. Anything else, such as an interval from `pd.cut`, goes by its text."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    if type(level) in (bool, int) or (type(level) is float and math.isfinite(level)):
        return level
    return str(level)


def _positions(name: str, values: pd.Series, levels: list[Any]) -> IntArray:
    codes, distinct = pd.factorize(values)
    plain, position = list(map(plain_level, distinct)), {v: at for at, v in enumerate(levels)}
    if not position.keys() >= set(plain):
        refuse_unseen(name, pd.Series(plain, dtype=object).iloc[codes], levels)
    return np.array([position[value] for value in plain])[codes]
