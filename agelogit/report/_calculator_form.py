"""The calculator's form: which raw columns it asks for, and how they become the terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from agelogit._data import Range
from agelogit._formula import Column, Expression, columns_read, recipe_of
from agelogit._utils import listed
from agelogit.report._model import ModelParts


@dataclass(frozen=True)
class Field:
    """A choice among levels, or a number to type."""

    name: str
    label: str
    column: Column
    range: Range | None
    is_entry: bool

    @property
    def levels(self) -> list[Any] | None:
        if self.column.levels is not None:
            return self.column.levels
        if self.column.type == "boolean":
            return [False, True]
        return [0, 1] if self.range is not None and self.range.is_binary else None

    @property
    def labels(self) -> list[str]:
        return [_label(level) for level in self.levels or ()]

    @property
    def limits(self) -> str | None:
        known = self.range
        return None if known is None else f"{_label(known.low)} to {_label(known.high)}"

    def for_script(self) -> dict[str, Any]:
        has_numbers = self.levels is not None and self.column.has_numbers
        return {
            "name": self.name,
            "label": self.label,
            "isEntry": self.is_entry,
            "isChoice": self.levels is not None,
            "numbers": list(map(float, self.levels or ())) if has_numbers else None,
            "range": self.range and [self.range.low, self.range.high],
        }


@dataclass(frozen=True)
class Form:
    fields: list[Field]
    terms: list[Expression]  # those between the intercept and any time at risk
    entry: Expression | None

    @classmethod
    def of(cls, model: ModelParts, labels: Mapping[str, str]) -> Self:
        columns, ranges, features = _inputs(model)
        if unknown := [name for name in labels if name not in columns]:
            raise ValueError(
                f"labels has {listed(unknown)}, but the model's columns are "
                f"{listed(columns, 30)}. Correct the name, or leave it out."
            )
        position = model.estimates.origin.entry_column
        terms = [features[at] for at in model.estimates.columns]
        entry = None if position is None else features[position]
        used = {name for term in [*terms, entry or 0.0] for name in columns_read(term)}
        fields = [
            Field(
                name,
                str(labels.get(name, name)),
                column,
                ranges.get(name),
                entry == ["column", name],
            )
            for name, column in columns.items()
            if name in used
        ]
        return cls(fields, terms, entry)


def _inputs(model: ModelParts) -> tuple[dict[str, Column], dict[str, Any], list[Expression]]:
    """The raw columns, their ranges, and an expression for each column that the estimator sees."""
    if model.formula is not None:
        recipe = recipe_of(model.formula)
        return recipe.columns, recipe.seen.ranges, [expression for _, expression in recipe.terms]
    if model.transformers:
        raise TypeError(
            "A calculator can compute a Formula, but this model has the transformer(s) "
            f"{', '.join(type(step).__name__ for step in model.transformers)}. Write the "
            "transformation as one Formula, and fit again."
        )
    unnamed = [f"x{at}" for at in range(getattr(model.estimator, "n_features_in_", 0))]
    names = list(getattr(model.estimator, "feature_names_in_", unnamed))
    ranges = dict(zip(names, model.estimates.ranges or (), strict=False))
    return dict.fromkeys(names, Column("number")), ranges, [["column", name] for name in names]


def _label(value: Any) -> str:
    """With every digit, and stray spaces in quotes, so that no two levels look the same."""
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return text if text and text == text.strip() else f'"{text}"'
