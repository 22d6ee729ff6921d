"""The labels' part of the format."""

from dataclasses import asdict, fields
from typing import Any

from agelogit._data import Labels
from agelogit._formula import plain_level
from agelogit._saving._fields import Malformed, items, record


def plain_labels(labels: Labels) -> dict[str, Any] | None:
    """Levels are pairs, since a key in JSON is text and a level need not be."""
    if labels == Labels():
        return None
    levels = {
        name: [[plain_level(level), text] for level, text in own.items()]
        for name, own in labels.levels.items()
    }
    return {**asdict(labels), "levels": levels}


def read_labels(value: Any) -> Labels | None:
    if value is None:
        return None
    record(value, '"labels"', [field.name for field in fields(Labels)])
    (given,) = items([value["levels"]], '"levels" of the labels', [dict])
    levels = {}
    for name, pairs in given.items():
        where = f"the labels of the levels of {name[:40]!r}"
        for pair in items(pairs, where, [list]):
            items(pair, where, (str, int, float, bool), 2)
        levels[name] = dict(pairs)
    try:
        return Labels(**{**value, "levels": levels})
    except (ValueError, OverflowError) as error:
        raise Malformed(f"a label is wrong ({str(error)[:200].rstrip('.')})") from None
