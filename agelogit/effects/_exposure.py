"""Set one column of the caller's raw X to a value, and check that the model can answer for it."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from scipy.special import pdtrc

from agelogit._data import Cohort, Range, in_pandas
from agelogit._estimators import ModelView
from agelogit._findings import warn
from agelogit._formula import Formula, Variable, variables_of
from agelogit._regression import ModelRows
from agelogit._scoring import reaches
from agelogit._utils import BoolArray, FloatArray, IntArray, listed, message, row_blocks

OBSERVED = object()  # in place of a value: everyone keeps their own
_BLOCK, _PROBE_ROWS = 2**15, 2000
# Rules of thumb.
_MOST_NUMBERED_LEVELS = 10  # a column with more distinct whole numbers is continuous
_MOST_GROUPS = 100  # a column with more labels identifies subjects
_N_RANGES = 5  # a continuous covariate is cut into fifths
_BEYOND_CHANCE = 0.001  # small, since each covariate and each value is tested


def exposure_position(labels: list[Any], exposure: Any, argument: str = "exposure") -> int:
    """Among the labels of X's columns, given a label or a position."""
    is_label = isinstance(exposure, str) or types.is_integer(exposure)
    if is_label and exposure in labels:
        return labels.index(exposure)
    if types.is_integer(exposure) and -len(labels) <= exposure < len(labels):
        return int(exposure) % len(labels)
    given = repr(exposure) if is_label else f"a {type(exposure).__name__}"
    raise ValueError(
        f"{argument} is {given}, but X has the columns {listed(labels, 40)}. Give the name or "
        "position of one, as it is before any formula or transformer."
    )


def exposure_levels(column: pd.Series, is_factor: bool = False) -> list[Any] | None:
    """The levels, sorted or in the order of the categories. None for a continuous column."""
    distinct = column.dropna().drop_duplicates()
    is_numbered = not is_factor and types.is_numeric_dtype(column) and len(distinct) > 2
    if is_numbered and (len(distinct) > _MOST_NUMBERED_LEVELS or (distinct % 1).any()):
        return None
    return pd.factorize(distinct, sort=True)[1].tolist()


class Subjects:
    """The caller's X, which is never written to, and its terms had a column another value."""

    def __init__(self, view: ModelView, X: Any) -> None:
        self.view = view
        X = X.toarray() if sparse.issparse(X) else in_pandas("X", X)
        self._is_frame = isinstance(X, pd.DataFrame)
        if np.ndim(X) != 2 or not len(X):
            raise ValueError(
                f"X must be a table of subjects by columns, not of shape {np.shape(X)}."
            )
        self.table = X if self._is_frame else pd.DataFrame(X, copy=False).infer_objects()

    def name(self, column: int) -> str:
        label = self.table.columns[column]
        return label if isinstance(label, str) else f"x{label}"

    def rows(
        self, which: slice | IntArray, ages: FloatArray, column: int = 0, value: Any = OBSERVED
    ) -> ModelRows:
        """The terms of these rows, had they all this value in this column."""
        try:
            return self.view.rows(self._with(which, column, value), ages)
        except ValueError as error:
            fault = error
        # The message counts the rows of a block. On all of X it names the caller's own.
        self.view.rows(self._with(slice(None), column, value), ages[:1])
        raise fault

    def _with(self, which: slice | IntArray, column: int, value: Any) -> Any:
        block = self.table.iloc[which].copy()
        if value is not OBSERVED:
            block.isetitem(column, _filled(block.iloc[:, column], value))
        return self.as_given(block)

    def as_given(self, table: pd.DataFrame) -> Any:
        """Rows like those of `table`, as an array if X was one."""
        return table if self._is_frame else table.to_numpy()

    def probe(self) -> slice:
        """A few rows from all over the table."""
        return slice(None, None, len(self.table) // _PROBE_ROWS + 1)

    def check_settable(self, column: int, value: Any) -> None:
        own, changed = (self._with(self.probe(), column, one) for one in (OBSERVED, value))
        refuse_whole_column_steps(self.view, own, changed)

    def blocks(self) -> list[slice]:
        return row_blocks(len(self.table), _BLOCK)

    def changes_terms(self, which: slice | IntArray, column: int, value: Any) -> bool:
        ages = self.view.ages[:1]
        own, changed = self.rows(which, ages).columns, self.rows(which, ages, column, value).columns
        return not np.array_equal(own, changed)

    def entry(self) -> FloatArray | None:
        """The entry ages in X, if the model has an `entry_column`."""
        if not self.view.origin.has_time_term:
            return None
        times: list[Any] = [self.rows(block, np.zeros(1)).time_at_risk for block in self.blocks()]
        return -np.concatenate(times)[:, 0]


def _filled(column: pd.Series, value: Any) -> pd.Series:
    """In the column's own type where that can hold the value, since an encoder may rely on it."""
    one, dtype = pd.Series([value]), column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        fits = value in dtype.categories
    elif types.is_bool_dtype(dtype):
        fits = value in (0, 1)
    elif types.is_integer_dtype(dtype):
        fits = value == int(value) and np.array([value]).astype(dtype.type)[0] == value
    else:
        fits = True
    one = one.astype(dtype) if fits else one
    return one.repeat(len(column)).set_axis(column.index)


def refuse_whole_column_steps(view: ModelView, first: Any, second: Any) -> None:
    """Two tables must give the same terms apart as together. A `Formula` checks its own."""
    if all(isinstance(step, Formula) for step in view.transformers):
        return
    if isinstance(first, pd.DataFrame) and isinstance(second, pd.DataFrame):
        if set(first.columns) != set(second.columns):
            return
        parts = [first.iloc[:_PROBE_ROWS], second.iloc[:_PROBE_ROWS]]
        both = pd.concat(parts, ignore_index=True)
    elif isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        parts = [first[:_PROBE_ROWS], second[:_PROBE_ROWS]]
        both = np.vstack(parts)
    else:
        return

    def terms(X: Any) -> FloatArray:
        return view.rows(X, np.zeros(1)).columns

    apart = np.vstack([terms(one) for one in parts])
    try:
        together = terms(both)
    except (ValueError, TypeError, AttributeError):  # joining changed a column's type
        return
    slack = 1e-4 * np.abs(together).max(axis=0)  # a step may work in single precision
    differ = (np.abs(apart - together) > slack).any()
    if differ and np.array_equal(together, terms(both)):  # or else a step draws at random
        raise ValueError(
            "A transformer's output for one row depends on the other rows, as when a function "
            "subtracts a column's mean or numbers its levels. Setting the exposure would undo its "
            "effect. Use a step that learns in fit, such as Formula or StandardScaler."
        )


class Exposure:
    """One column of X: its values among the rows that count, and those that the model has seen."""

    def __init__(self, subjects: Subjects, exposure: Any, cohort: Cohort) -> None:
        self._subjects, self._cohort, view = subjects, cohort, subjects.view
        self.position = exposure_position(subjects.table.columns.tolist(), exposure)
        self.name = subjects.name(self.position)
        self.column = subjects.table.iloc[:, self.position][cohort.kept]
        variables = {} if view.formula is None else variables_of(view.formula)
        variable = variables.get(self.name, Variable())
        # With the reference first, a risk ratio points the same way as the odds ratio.
        self._factor = sorted(variable.levels, key=lambda level: level != variable.reference)
        self.levels = exposure_levels(self.column, bool(self._factor))
        if self.levels and set(self.levels) <= set(self._factor):
            self.levels.sort(key=self._factor.index)
        # Other rows than the fit's own, such as the exposed alone, may lack some of its values.
        is_own = view.was_fitted_on(cohort.outcome)
        self._range = None if is_own or self._factor else view.ranges.get(self.name)
        self._fit_levels = [] if is_own else self._factor or _whole_numbers(self._range)

    def values(self, given: Any, argument: str = "values") -> list[Any]:
        """Those given, checked, or else the levels."""
        if given is None:
            if self.levels is None:
                raise ValueError(
                    f"The exposure {self.name!r} is continuous, from {self.column.min():g} to "
                    f"{self.column.max():g}, so it has no levels. Pass {argument}=."
                )
            return self.levels
        several = np.iterable(given) and not isinstance(given, str)
        values = [
            v.item() if isinstance(v, np.generic) else v for v in (given if several else [given])
        ]
        for value in values:
            self._check(value, argument)
        if isinstance(given, set) or not values or len(set(values)) < len(values):
            raise ValueError(f"{argument} is {given!r}. List the values in order, each once.")
        return values

    def reference(self, given: Any) -> Any:
        """The one given, checked, or else the model's own, whether or not a row has it."""
        if np.ndim(given):
            raise ValueError(f"reference must be one value of the exposure, not {given!r}.")
        first, *others = self.values(given if given is None else [given], "reference")
        if given is not None:
            return first
        if self._fit_levels:
            own = self._fit_levels[0]
            return own if own != first and (self._factor or own < first) else first
        seen = self._range  # it is rounded outward, but by less than a tenth of its length
        if not others or (seen and float(first) > seen.low + (seen.high - seen.low) / 10):
            raise ValueError(
                f"These rows have only {self.name} = {listed([first, *others])}, so they may lack "
                "the unexposed, and there is nothing to compare with. Pass reference=."
            )
        return first

    def _check(self, value: Any, argument: str) -> None:
        if types.is_numeric_dtype(self.column):
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise ValueError(
                    f"{argument} has {value!r}, but {self.name!r} holds numbers. Give finite ones."
                )
        # Other encoders may code an unknown level as the reference, without a word.
        elif value not in (self.levels or []) and self._subjects.view.formula is None:
            raise ValueError(
                f"{argument} has the level {value!r}, which is not seen in {self.name!r}. Its "
                f"levels are {listed(self.levels or [])}. Correct the spelling or the type."
            )

    def check_support(self, values: list[Any]) -> list[Any]:
        """Refuse what the model cannot answer, warn of extrapolation, and return the values met."""
        values = [value for value in values if value is not OBSERVED]
        for value in values:  # the model's own refusal of a level comes before any warning
            self._subjects.rows(slice(1), np.zeros(1), self.position, value)
            self._subjects.check_settable(self.position, value)
        self._refuse_unused(values)
        inside = [value for value in values if self._marks(value).any(axis=1).all()]
        if outside := [one for one in values if one not in inside and not self._was_fitted(one)]:
            seen: dict[str, Any] = {"levels": self.levels}
            seen |= {} if self.levels else {"low": self.column.min(), "high": self.column.max()}
            warn("exposure_outside_data", exposure=self.name, outside=outside, **seen)
        others = [at for at in range(self._subjects.table.shape[1]) if at != self.position]
        if gaps := [gap for at in others for gap in self._gaps(at, inside)]:
            columns = list(dict.fromkeys(gap["column"] for gap in gaps[1:]))
            first: dict[str, Any] = gaps[0] | {"n_more": len(gaps) - 1 or None}
            warn("exposure_missing_in_group", exposure=self.name, columns=columns, **first)
        return inside

    def _was_fitted(self, value: Any) -> bool:
        """Whether the model has seen this value in other rows than these."""
        if self._factor or (self._fit_levels and self.levels):
            return value in self._fit_levels
        return self._range is not None and self._range.low <= value <= self._range.high

    def _refuse_unused(self, values: list[Any]) -> None:
        subjects, at = self._subjects, self.position
        if subjects.view.origin.has_time_term and self._moves_entry(values):
            return
        if len(values) == 1 and self.levels == values:  # nobody would change
            return
        blocks = subjects.blocks()
        if not any(subjects.changes_terms(rows, at, value) for rows in blocks for value in values):
            template = (
                "The model does not use the exposure {name!r}: setting it to {values:list} changes "
                "none of the terms {terms:list}. Add it to the formula<< or to `covariates`|>>."
            )
            terms = subjects.view.estimates.terms
            raise ValueError(message(template, name=self.name, values=values, terms=terms))

    def _moves_entry(self, values: list[Any]) -> bool:
        times: list[Any] = [
            self._subjects.rows(slice(_PROBE_ROWS), np.zeros(1), self.position, value).time_at_risk
            for value in [OBSERVED, *values]
        ]
        return bool(np.ptp(times, axis=0).any())

    def _marks(self, value: Any) -> BoolArray:
        """Who has the value; or for a continuous exposure, who is below it and who is above."""
        if self.column.dtype.kind != "f" and self.levels:
            return (self.column == value).to_numpy(bool, na_value=False)[None]
        numbers = self.column.to_numpy(float, na_value=np.nan)
        sides = np.array([reaches(value, numbers), reaches(numbers, value)])
        return np.asarray(sides.all(axis=0, keepdims=True)) if self.levels else sides

    def rows_with(self, level: Any) -> IntArray:
        return np.flatnonzero(self._marks(level)[0])

    def _groups_without(self, value: Any, group: IntArray) -> IntArray:
        """The groups that lack the value, unless they are few and small enough for chance."""
        marks, copies = self._marks(value), self._cohort.copies
        lacking = np.flatnonzero(~np.all([np.bincount(group, one) for one in marks], axis=0))
        # Each group's chance of lacking it, were the exposure unrelated to the groups.
        chance = np.sum(
            (~marks @ copies / copies.sum())[:, None] ** np.bincount(group, copies), axis=0
        )
        lacking = lacking[np.argsort(chance[lacking], kind="stable")]
        # For each k: a Poisson test that k groups lack it, among those as unlikely to as the k-th.
        expected = (chance <= chance[lacking, None]) @ chance
        is_real = (pdtrc(np.arange(len(lacking)), expected) < _BEYOND_CHANCE).any()
        return lacking if is_real else lacking[:0]

    def _gaps(self, at: int, values: list[Any]) -> list[dict[str, Any]]:
        """The groups of one covariate in which nobody has one of the values (no positivity)."""
        subjects = self._subjects
        column = subjects.table.iloc[:, at][self._cohort.kept]
        levels, groups = exposure_levels(column), column
        if levels is None and self.levels and column.dtype.kind in "iuf":
            groups = pd.qcut(column.astype(float), _N_RANGES, duplicates="drop")
        elif levels is None or len(levels) > _MOST_GROUPS:
            return []
        codes, labels = pd.factorize(groups, use_na_sentinel=False)
        gaps = [(value, g) for value in values for g in self._groups_without(value, codes)]
        if not gaps:
            return []
        sample = subjects.probe()
        examples = column.iloc[np.unique(codes, return_index=True)[1]].dropna()
        if not any(subjects.changes_terms(sample, at, example) for example in examples):
            return []  # the model does not adjust for it
        key, part = ("interval", "fifth") if levels is None else ("level", None)
        where = {"column": subjects.name(at), "part": part}
        return [
            {"value": value, "count": np.sum(codes == g), key: str(labels[g]), **where}
            for value, g in gaps
        ]


def _whole_numbers(seen: Range | None) -> list[int]:
    """The levels of a column such as a 0/1 flag or a grade, of which a model keeps the range."""
    if seen is None or seen.low % 1 or seen.high % 1:
        return []
    numbers = range(int(seen.low), int(seen.high) + 1)
    return list(numbers) if seen.high - seen.low < _MOST_NUMBERED_LEVELS else []
