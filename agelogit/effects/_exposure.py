"""The exposure's values, and whether the model and the data can say anything about them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._utils import BoolArray, IntArray, listed, listed_ages, warn
from agelogit.effects._population import Population
from agelogit.effects._row_check import PROBE_ROWS
from agelogit.effects._subjects import OBSERVED, Subjects

_MOST_NUMBERED_LEVELS = 10
_MOST_GROUPS = 100  # a column with more labels identifies subjects
_N_RANGES = 5  # the groups that a continuous covariate is cut into


class Exposure:
    """One column of X, among the rows that count."""

    def __init__(self, subjects: Subjects, exposure: Any, population: Population) -> None:
        counted = population.cohort.kept
        self._subjects, self._population, self._counted = subjects, population, counted
        self.position = subjects.position(exposure)
        self.name = subjects.name(self.position)
        self._column = subjects.table.iloc[:, self.position][counted]
        self._is_number = types.is_numeric_dtype(self._column)
        is_factor = subjects.formula is not None and self.name in subjects.formula.levels_
        self._levels = _levels(self._column, is_factor)

    def values(self, given: Any, argument: str = "values") -> list[Any]:
        """Those given, checked, or else the levels."""
        if given is None:
            if self._levels is None:
                raise ValueError(
                    f"The exposure {self.name!r} is continuous, from {self._column.min():g} to "
                    f"{self._column.max():g}, so it has no levels. Pass {argument}=."
                )
            return self._as_in_formula(self._levels)
        several = np.iterable(given) and not isinstance(given, str)
        values = [
            v.item() if isinstance(v, np.generic) else v for v in (given if several else [given])
        ]
        for value in values:
            self._check(value, argument)
        if isinstance(given, set) or not values or len(set(values)) < len(values):
            raise ValueError(f"{argument} is {given!r}. List the values in order, each once.")
        return values

    def _as_in_formula(self, levels: list[Any]) -> list[Any]:
        """With its reference first, so that a ratio points the same way as the odds ratio."""
        subjects = self._subjects
        known = [] if subjects.formula is None else subjects.formula.levels_.get(self.name, [])
        if not set(levels) <= set(known):
            return levels
        levels = sorted(levels, key=known.index)
        rows = [subjects.rows(slice(1), np.zeros(1), self.position, one) for one in known]
        terms = np.vstack([one.columns for one in rows])
        is_blank = ~terms[:, np.ptp(terms, axis=0) > 0].any(axis=1)
        if is_blank.sum() != 1:  # other contrasts have no reference
            return levels
        return sorted(levels, key=lambda level: level != known[is_blank.argmax()])

    def _check(self, value: Any, argument: str) -> None:
        if self._is_number:
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise ValueError(
                    f"{argument} has {value!r}, but {self.name!r} holds numbers. Give finite ones."
                )
        # Other encoders may code an unknown level as the reference, without a word.
        elif value not in (self._levels or []) and self._subjects.formula is None:
            raise ValueError(
                f"{argument} has the level {value!r}, which is not seen in {self.name!r}. Its "
                f"levels are {listed(self._levels or [])}. Correct the spelling or the type."
            )

    def check_support(self, values: list[Any]) -> None:
        """Refuse what the model cannot answer, and warn where only the model answers."""
        values = [value for value in values if value is not OBSERVED]
        for value in values:  # the model's own refusal of a level comes before any warning
            self._subjects.rows(slice(1), np.zeros(1), self.position, value)
            self._subjects.check_settable(self.position, value)
        self._refuse_unused(values)
        inside = [value for value in values if self._reaches(value, np.zeros(1, int))[0]]
        if outside := [value for value in values if value not in inside]:
            seen = self._levels or [float(self._column.min()), float(self._column.max())]
            warn(
                f"{self.name} = {listed(outside)} lies outside the data, which have "
                f"{listed(seen) if self._levels else listed(seen).replace(',', ' to')}. Its "
                "risks are extrapolated by the model. Choose values that subjects have."
            )
        self._warn_about_late_values(inside)
        others = [at for at in range(self._subjects.table.shape[1]) if at != self.position]
        if gaps := [gap for at in others for gap in self._gaps(at, inside)]:
            more = f"; and {len(gaps) - 3} more" if len(gaps) > 3 else ""
            warn(
                f"Some groups never have one of the exposures: {'; '.join(gaps[:3])}{more}. Their "
                "risk under it is extrapolated by the model. If they cannot have it, leave them "
                "out of X and y."
            )

    def _warn_about_late_values(self, values: list[Any]) -> None:
        """A spline or a penalty gives an answer at an age that no such subject has reached."""
        population, estimates = self._population, self._subjects.final._fitted
        if population.entry is None or not self._levels:
            return
        asked = estimates.coefficients.fitted & population.has_any(slice(None))
        for value in values:
            own = np.flatnonzero((self._column == value).to_numpy(bool, na_value=False))
            if (early := asked & ~population.has_any(own)).any():
                warn(
                    f"Nobody with {self.name} = {value!r} has entered by age "
                    f"{listed_ages(estimates.ages[early])}. Its risk there is extrapolated by the "
                    "model. Start at a later age."
                )

    def _refuse_unused(self, values: list[Any]) -> None:
        subjects, at = self._subjects, self.position
        if subjects.final._fitted.origin.entry_column is not None and self._moves_entry(values):
            return
        if len(values) == 1 and self._levels == values:  # nobody would change
            return
        blocks = subjects.blocks()
        if not any(subjects.changes_terms(rows, at, value) for rows in blocks for value in values):
            raise ValueError(
                f"The model does not use the exposure {self.name!r}: setting it to "
                f"{listed(values)} changes none of the terms "
                f"{listed(subjects.final._fitted.terms)}. Add it to the formula or to `covariates`."
            )

    def _moves_entry(self, values: list[Any]) -> bool:
        times: list[Any] = [
            self._subjects.rows(slice(PROBE_ROWS), np.zeros(1), self.position, value).time_at_risk
            for value in [OBSERVED, *values]
        ]
        return bool(np.ptp(times, axis=0).any())

    def _reaches(self, value: Any, group: IntArray) -> BoolArray:
        """For each group, whether it has the value, or for a continuous exposure surrounds it."""
        column = self._column
        group = np.broadcast_to(group, len(column))
        tests = [column == value] if self._levels else [column <= value, column >= value]
        counts = [np.bincount(group, test.to_numpy(bool, na_value=False)) for test in tests]
        return np.asarray(np.all(counts, axis=0))

    def _gaps(self, at: int, values: list[Any]) -> list[str]:
        """The groups of one covariate in which nobody has one of the values."""
        subjects = self._subjects
        column = subjects.table.iloc[:, at][self._counted]
        levels, groups = _levels(column), column
        if levels is None and self._levels and column.dtype.kind in "iuf":
            groups = pd.qcut(column.astype(float), _N_RANGES, duplicates="drop")
        elif levels is None or len(levels) > _MOST_GROUPS:
            return []
        codes, labels = pd.factorize(groups, use_na_sentinel=False)
        gaps = [
            (value, g) for value in values for g in np.flatnonzero(~self._reaches(value, codes))
        ]
        if not gaps:
            return []
        sample = subjects.probe()
        examples = column.iloc[np.unique(codes, return_index=True)[1]].dropna()
        if not any(subjects.changes_terms(sample, at, example) for example in examples):
            return []  # the model does not adjust for it
        return [
            f"{self.name} = {value!r} among the {np.sum(codes == g)} with {subjects.name(at)} "
            f"{'in' if levels is None else '='} {labels[g]}"
            for value, g in gaps
        ]


def _levels(column: pd.Series, is_factor: bool = False) -> list[Any] | None:
    """Sorted, or in the order of the categories. None for a continuous column."""
    distinct = column.dropna().drop_duplicates()
    is_numbered = not is_factor and types.is_numeric_dtype(column) and len(distinct) > 2
    if is_numbered and (len(distinct) > _MOST_NUMBERED_LEVELS or (distinct % 1).any()):
        return None
    return pd.factorize(distinct, sort=True)[1].tolist()
