"""What a formula's fit notes about its columns, for those who publish the model."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandas.api import types

from agelogit._data import Range, range_of
from agelogit._formula._factors import coded_column


@dataclass(frozen=True)
class Seen:
    """No term depends on it."""

    ranges: dict[str, Range | None] = field(default_factory=dict)
    lone_extremes: tuple[str, ...] = ()  # columns whose minimum or maximum only one row has
    lone_levels: dict[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame, spec: Any) -> "Seen":
        coded = set(map(coded_column, spec.factor_contrasts))
        ranges, extremes, levels = {}, [], {}
        for name, column in table.items():
            if types.is_numeric_dtype(column):
                values = column.to_numpy(dtype=float)
                ranges[name] = range_of(values)
                if 1 in ((values == values.min()).sum(), (values == values.max()).sum()):
                    extremes.append(name)
            if name in coded or column.dtype == "category":
                counts = column.value_counts()
                if lone := counts.index[counts == 1].tolist():
                    levels[name] = lone
        return cls(ranges, tuple(extremes), levels)
