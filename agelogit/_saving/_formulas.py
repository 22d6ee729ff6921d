"""The formula's part of the format, and the ranges of columns."""

from dataclasses import asdict, dataclass
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from agelogit._data import Range
from agelogit._formula import (
    COLUMN_TYPES,
    MAX_LEVELS,
    MAX_NESTING,
    OF_MANY,
    OF_ONE,
    OF_TWO,
    Column,
    ColumnSummary,
    Expression,
    Formula,
    Recipe,
    UnsupportedTermError,
    check_text,
    commonest_of,
    recipe_of,
)
from agelogit._saving._fields import Malformed, items, matrix, numbers, record
from agelogit._utils import message

MAX_TEXT = 100_000

_FIELDS = ["text", "feature_names", "columns", "terms", "steps", "is_inside", "is_frozen"]
_COLUMN_FIELDS = ["name", "type", "levels", "range", "commonest"]
_N_OPERANDS = {**dict.fromkeys(OF_ONE, 1), **dict.fromkeys(OF_TWO, 2), "where": 3}


@dataclass(frozen=True)
class FormulaStep:
    """A fitted formula, and its place in a model."""

    formula: Formula
    names: list[str]  # of its step in the pipeline, and of the next
    is_inside: bool  # a grid or spline is around the pipeline, and not its last step
    is_frozen: bool

    def before(self, last: Any) -> Pipeline:
        step = FrozenEstimator(self.formula) if self.is_frozen else self.formula
        return Pipeline(list(zip(self.names, [step, last], strict=True)))


def plain_range(known: Range | None) -> dict[str, Any] | None:
    return None if known is None else asdict(known)


def read_range(value: Any) -> Range | None:
    if value is None:
        return None
    value = record(
        _with_default(value, "typical"), "a range", ["low", "high", "is_binary", "typical"]
    )
    numbers([value["typical"]], "a range", gaps=True)
    low, high = numbers([value["low"], value["high"]], "a range").tolist()
    if low > high:
        raise Malformed("a range ends below its start")
    return Range(low, high, items([value["is_binary"]], '"is_binary"', [bool])[0], value["typical"])


def _with_default(value: Any, field: str) -> Any:
    """Null for a field that version 2 lacks."""
    return {field: None, **value} if isinstance(value, dict) else value


def plain_formula(step: FormulaStep) -> dict[str, Any]:
    recipe = recipe_of(step.formula)
    commonest = commonest_of(step.formula)
    plain = {
        "text": recipe.text,
        "feature_names": step.formula.feature_names_in_.tolist(),
        "columns": [
            {
                "name": name,
                **asdict(column),
                "range": plain_range(recipe.summary.ranges.get(name)),
                "commonest": commonest.get(name),
            }
            for name, column in recipe.columns.items()
        ],
        "terms": [{"name": name, "value": value} for name, value in recipe.terms],
        "steps": step.names,
        "is_inside": step.is_inside,
        "is_frozen": step.is_frozen,
    }
    try:
        read_formula(plain)  # so that no file is written which could not be loaded
    except Malformed as error:
        text = (
            "The formula cannot be saved as data: {reason}. Simplify it, or <<compute that part as "
            "a column of X before the fit|add that part to the file as a column>>."
        )
        raise ValueError(message(text, reason=str(error))) from None
    return plain


def read_formula(value: Any) -> FormulaStep:
    record(value, '"formula"', _FIELDS)
    (text,) = items([value["text"]], '"text"', [str])
    if len(text) > MAX_TEXT:
        raise Malformed(f"the formula's text is longer than the limit of {MAX_TEXT:,} characters")
    names = items(value["feature_names"], 'the formula\'s "feature_names"', [str])
    columns, ranges, commonest = {}, {}, {}
    for entry in items(value["columns"], 'the formula\'s "columns"', [dict]):
        entry = record(_with_default(entry, "commonest"), "a column", _COLUMN_FIELDS)
        name = entry["name"]
        if type(name) is not str or name in columns:
            raise Malformed("the formula's columns do not each have a name of their own")
        columns[name], ranges[name] = _column(entry), read_range(entry["range"])
        commonest[name] = entry["commonest"]
        items([commonest[name]], '"commonest"', (str, int, float, bool, type(None)))
    if not columns or not columns.keys() <= set(names):
        raise Malformed('the formula\'s columns are not among its "feature_names"')
    terms = [_term(entry, columns) for entry in items(value["terms"], '"terms"', [dict])]
    try:
        check_text(text, columns)
    except UnsupportedTermError as error:
        raise Malformed(str(error)) from None
    formula = Formula(text)._store(
        Recipe(text, columns, terms, ColumnSummary(ranges, commonest=commonest)), names
    )
    flags = items([value["is_inside"], value["is_frozen"]], '"is_inside" or "is_frozen"', [bool])
    return FormulaStep(formula, items(value["steps"], '"steps"', [str], 2), *flags)


def _column(entry: dict[str, Any]) -> Column:
    name, kind, levels = f"the column {entry['name'][:40]!r}", entry["type"], entry["levels"]
    if kind not in COLUMN_TYPES:
        raise Malformed(f"the type of {name} is none of {', '.join(COLUMN_TYPES)}")
    if levels is None and kind != "factor":
        return Column(kind)
    items(levels, f'"levels" of {name}', [int, float, bool, *[str] * (kind == "factor")])
    if len(levels) > MAX_LEVELS:
        raise Malformed(f"{name} has more levels than the limit of {MAX_LEVELS:,}")
    numbers([level for level in levels if type(level) in (int, float)], f'"levels" of {name}')
    if not levels or len(set(levels)) < len(levels):
        raise Malformed(f"{name} has no levels, or one of them twice")
    return Column(kind, levels)


def _term(entry: dict[str, Any], columns: dict[str, Column]) -> tuple[str, Expression]:
    (name,) = items([record(entry, "a term", ["name", "value"])["name"]], "a term's name", [str])
    try:
        return name, _expression(entry["value"], columns, MAX_NESTING)
    except Malformed as error:
        raise Malformed(f"in the term {name[:100]!r}, {error}") from None


def _expression(value: Any, columns: dict[str, Column], room: int) -> Expression:
    """A copy, in which every number is a float and every operation has what it needs."""
    if not isinstance(value, list):
        return float(numbers([value], "an operand")[0])
    if room == 0:
        raise Malformed(f"operations are nested more deeply than the limit of {MAX_NESTING}")
    match value:
        case ["column", str(name)] if name in columns and columns[name].has_numbers:
            return ["column", name]
        case ["by_level", str(name), values] if name in columns and (
            levels := columns[name].levels
        ):
            return ["by_level", name, numbers(values, '"by_level"', len(levels)).tolist()]
        case ["lookup" | "pieces" | "within" as name, x, first, second]:
            return [name, _expression(x, columns, room - 1), *_tables(name, first, second)]
        case [str(name), *operands] if len(operands) == _N_OPERANDS.get(name) or (
            name in OF_MANY and len(operands) > 1
        ):
            return [name, *[_expression(operand, columns, room - 1) for operand in operands]]
    what = repr(value[0][:40]) if value and isinstance(value[0], str) else "a list"
    raise Malformed(f"{what} is not an operation of the list, or has the wrong operands")


def _tables(operation: str, first: Any, second: Any) -> list[Any]:
    name = f'"{operation}"'
    points = numbers([first, second] if operation == "within" else first, name)
    if not len(points) or (points[1:] < points[:-1]).any():
        raise Malformed(f"the points of {name} are missing, or not in order")
    if operation == "within":
        return points.tolist()
    if operation == "lookup":
        return [points.tolist(), numbers(second, name, len(points)).tolist()]
    n_powers = max(len(items(second, name, [list], len(points) + 1)[0]), 1)
    return [points.tolist(), matrix(second, name, (len(points) + 1, n_powers)).tolist()]
