"""Strict readers for the fields of a parsed file, which may hold anything."""

from collections.abc import Collection
from typing import Any

import numpy as np

from agelogit._utils import FloatArray, listed

_NOT_FINITE = "not finite"


class Malformed(Exception):
    """What is wrong with a file, as a clause."""


def record(value: Any, name: str, fields: Collection[str]) -> dict[str, Any]:
    """An object with exactly these fields."""
    if not isinstance(value, dict):
        raise Malformed(f"{name} is not an object")
    if missing := [field for field in fields if field not in value]:
        raise Malformed(f"{name} lacks {listed(missing)}")
    if unknown := [field[:40] for field in value if field not in fields]:
        raise Malformed(f"{name} has the unknown field {listed(unknown)}")
    return value


def items(value: Any, name: str, kinds: Collection[type], length: int | None = None) -> list[Any]:
    """A list of values of exactly these types."""
    if not isinstance(value, list) or not set(map(type, value)) <= set(kinds):
        raise Malformed(f"{name} is not a list of {' or '.join(kind.__name__ for kind in kinds)}")
    if length is not None and len(value) != length:
        raise Malformed(f"{name} has the wrong shape: {len(value)} entries where {length} belong")
    return value


def numbers(value: Any, name: str, length: int | None = None, *, gaps: bool = False) -> FloatArray:
    """A list of finite numbers. With `gaps`, null stands for NaN."""
    values = items(value, name, (int, float, type(None)) if gaps else (int, float), length)
    try:
        array = np.array(values, dtype=float)
        if np.isfinite(array).sum() == len(values) - values.count(None):
            return array
    except OverflowError:
        pass
    raise Malformed(f"{name} holds a number that is not finite")


def matrix(value: Any, name: str, shape: tuple[int, int], *, gaps: bool = False) -> FloatArray:
    rows = items(value, name, [list], shape[0])
    return np.array([numbers(row, name, shape[1], gaps=gaps) for row in rows]).reshape(shape)


def without_nan(array: FloatArray) -> list[list[float | None]]:
    """Nested lists in which null stands for NaN, which JSON does not have."""
    return [[None if np.isnan(value) else value for value in row] for row in array.tolist()]


def in_json(value: Any) -> Any:
    """Nested lists and mappings, in which {"not finite": "inf"} stands for what JSON lacks."""
    if isinstance(value, dict):
        return {key: in_json(one) for key, one in value.items()}
    if isinstance(value, float) and not np.isfinite(value):
        return {_NOT_FINITE: str(value)}
    return list(map(in_json, value)) if isinstance(value, list) else value


def from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(map(from_json, value)) if isinstance(value, list) else value
    if value.get(_NOT_FINITE) in ("nan", "inf", "-inf"):
        return float(value[_NOT_FINITE])
    return {key: from_json(one) for key, one in value.items()}
