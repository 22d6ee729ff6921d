"""The risks by an exposure: standardised, compared, and crude."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._utils import BoolArray, FloatArray, listed
from agelogit.effects import compare_risks, standardized_risks
from agelogit.report import _text as text
from agelogit.report._cohort import column_name
from agelogit.report._crude import crude_risks
from agelogit.report._study import FEWEST_SHOWN, Study
from agelogit.report._terms import factor_columns
from agelogit.report._text import Row, Table

_MOST_LEVELS = 100
_MOST_NUMBERED_LEVELS, _FEW_VALUES = 6, 10
_MOST_IN_A_SENTENCE = 4
_RISK = ["risk", "lower", "upper"]


@dataclass(frozen=True)
class ExposureRisks:
    """Each value has a group of subjects: those who have it, or those who are nearest to it."""

    name: str
    values: list[Any]
    groups: dict[str, BoolArray]
    is_continuous: bool
    standardised: pd.DataFrame  # by age and value
    comparison: pd.DataFrame  # by age, value and measure
    crude: list[pd.DataFrame]  # for each group, by age

    @classmethod
    def of(cls, study: Study, exposure: Any) -> Self:
        column = study.table.iloc[:, _position(study.table.columns.tolist(), exposure)]
        name, is_continuous = column_name(column.name), _is_continuous(study, column)
        values, groups = _thirds(study, column) if is_continuous else _levels(column)
        X, y, sample_weight, cluster = study.arguments
        options = {"sample_weight": sample_weight, "cluster": cluster}
        is_factor = column.name in factor_columns(study.model)
        options["values"] = None if is_factor else values
        standardised = standardized_risks(study.model.whole, X, y, exposure, **options)
        comparison = compare_risks(study.model.whole, X, y, exposure, **options)
        if is_factor:  # in the formula's order, with the odds ratios' reference first
            by_value = dict(zip(values, groups.items(), strict=True))
            values = standardised.index.unique("value").tolist()
            groups = dict(by_value[value] for value in values)
        crude = crude_risks(study, {f"{name}: {group}": rows for group, rows in groups.items()})
        return cls(name, values, groups, is_continuous, standardised, comparison, crude)

    def curve(self, position: int) -> pd.DataFrame:
        """The standardised risks under one of the values, by age."""
        return self.standardised.iloc[position :: len(self.values)].droplevel("value").sort_index()

    def _contrast(self, position: int, measure: str) -> pd.DataFrame:
        """Of one of the later values against the first, by age."""
        table = self.comparison.xs(measure, level="measure")
        return table.iloc[position - 1 :: len(self.values) - 1].droplevel("value").sort_index()

    def headline(self, ages: list[float], clock: str) -> str:
        """The standardised risks at the last of these ages, if they are few and have intervals."""
        if not ages or len(self.values) > _MOST_IN_A_SENTENCE:
            return ""
        risks = self.standardised.loc[ages[-1], _RISK]
        if risks.isna().any(axis=None):
            return ""
        parts = [
            f"{text.percentage(*risk).replace(' (', '% (')} for {self.name} = {text.label(value)}"
            for value, risk in zip(self.values, risks.to_numpy(), strict=True)
        ]
        when = f"By {clock} {text.number(ages[-1])}"
        return f"{when}, the standardised risk (95% interval) is {text.joined(parts)}."

    def table(self, ages: FloatArray, clock: str, doubtful: Collection[float]) -> Table:
        rows, cells = [], [self._cells(at, ages) for at in range(len(self.values))]
        for index, age in enumerate(ages):
            rows.append(Row(text.by_age(age, clock, doubtful)))
            for at, group in enumerate(self.groups):
                value = text.label(self.values[at])
                name = f"{value} (crude: {group})" if self.is_continuous else group
                rows.append(Row(name, cells[at][index], is_indented=True))
        header = ["Crude risk (%)", "Standardised risk (%)", "Difference", "Ratio"]
        notes = ["Differences, in percentage points, and ratios compare the standardised risks."]
        if any(text.NO_VALUE in row.cells for row in rows):
            notes.append(
                f"{text.NO_VALUE} No estimate: the group has fewer than {FEWEST_SHOWN} subjects, "
                "too few cases or too little follow-up."
            )
        return Table(f"Risks by {self.name}, with 95% intervals", [self.name, *header], rows, notes)

    def _cells(self, at: int, ages: FloatArray) -> list[tuple[str, ...]]:
        """Of one value, by age."""
        risks = [one.loc[ages, _RISK].to_numpy() for one in (self.crude[at], self.curve(at))]
        columns = [[text.percentage(*risk) for risk in one] for one in risks]
        if at == 0:
            return [
                (*cells, "0 (reference)", "1 (reference)") for cells in zip(*columns, strict=True)
            ]
        differences, ratios = (
            self._contrast(at, measure).loc[ages, ["estimate", "lower", "upper"]].to_numpy()
            for measure in ("difference", "ratio")
        )
        columns.append([text.percentage(*one) for one in differences])
        columns.append([text.NO_VALUE if np.isnan(r).any() else text.ratio(*r) for r in ratios])
        return list(zip(*columns, strict=True))


def _position(labels: list[Any], exposure: Any) -> int:
    if (isinstance(exposure, str) or types.is_integer(exposure)) and exposure in labels:
        return labels.index(exposure)
    if types.is_integer(exposure) and -len(labels) <= exposure < len(labels):
        return int(exposure)
    given = repr(exposure) if np.isscalar(exposure) else f"a {type(exposure).__name__}"
    raise ValueError(f"exposure is {given}, but must name one column of X: {listed(labels, 40)}.")


def _is_continuous(study: Study, column: pd.Series) -> bool:
    """A few numbers are levels, unless one is so rare that it would single its subjects out."""
    if not types.is_numeric_dtype(column) or column.name in factor_columns(study.model):
        return False
    codes = pd.factorize(column)[0]
    counts = np.bincount(codes + 1, study.heads)[1:]
    return len(counts) > 2 and (
        len(counts) > _MOST_NUMBERED_LEVELS or min(counts.tolist()) < FEWEST_SHOWN
    )


def _levels(column: pd.Series) -> tuple[list[Any], dict[str, BoolArray]]:
    codes, levels = pd.factorize(column, sort=True)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The exposure {column.name!r} has {len(levels):,} levels, and a report compares at "
            f"most {_MOST_LEVELS}. Merge some, or choose another column."
        )
    values = levels.tolist()
    names = [text.label(value) for value in values]
    names = names if len(set(names)) == len(names) else [repr(value) for value in values]
    return values, {name: codes == code for code, name in enumerate(names)}


def _thirds(study: Study, column: pd.Series) -> tuple[list[Any], dict[str, BoolArray]]:
    """Cut at round numbers near the tertiles. Each part's value is its median."""
    values = column.to_numpy(float, na_value=np.nan)
    distinct, heads = np.unique(values[np.isfinite(values)]), study.cohort.heads
    tertiles = study.quantiles(values, [1 / 3, 2 / 3], np.isfinite(values))
    decimals = text.decimals_for(np.ptp(tertiles) or distinct.std()) * bool((distinct % 1).any())
    # Where most subjects share the least or the largest value, a cut must still set them apart.
    scale, edges = 10.0**decimals, [-np.inf]
    least, most = np.ceil(distinct[0] * scale) / scale, np.floor(distinct[-2] * scale) / scale
    for cut in np.clip(tertiles.round(decimals), least, most).tolist():
        if min(heads((values > edges[-1]) & (values <= cut)), heads(values > cut)) >= FEWEST_SHOWN:
            edges.append(cut)
    if len(edges) == 1:
        raise ValueError(
            f"The exposure {column.name!r} cannot be cut into parts of {FEWEST_SHOWN} or more "
            "subjects. Make a factor of it, or choose another column."
        )
    groups, medians = {}, []
    for low, high in pairwise([*edges, np.inf]):
        rows = groups[text.between(low, high)] = (values > low) & (values <= high)
        median = round(float(study.quantiles(values, 0.5, rows)), decimals)
        # Among a few values, or beyond the part's own, a round number would be nobody's.
        if len(distinct) <= _FEW_VALUES or not values[rows].min() <= median <= values[rows].max():
            median = float(values[rows][np.abs(values[rows] - median).argmin()])
        medians.append(median)
    return medians, groups
