"""The columns of X that a model uses: their levels or typical values, and the terms they give."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._data import in_decimal
from agelogit._estimators import Wording
from agelogit._formula import Term, Variable, variables_of
from agelogit._regression import ModelRows
from agelogit._utils import BoolArray, FloatArray
from agelogit.effects._exposure import Subjects, exposure_levels

FEW_VALUES = 10  # a rule of thumb: a column with no more is a grade, with nothing between them
_MOST_PROBES = 60  # values of a column of numbers: enough to tell a spline's terms apart


@dataclass(frozen=True, eq=False)
class Value:
    """A value to give a column. A level also knows the subjects who have it."""

    label: str
    value: Any
    members: BoolArray | None = None
    names_column: bool = False  # whether the label does, as "Dose > 5: yes"


@dataclass(frozen=True)
class Levels:
    shown: list[Value]
    reference: Value


class Covariates:
    """X as the caller gives it, before any transformer. `counts` has the subjects in each row."""

    def __init__(self, words: Wording, X: Any, counts: FloatArray | None = None) -> None:
        self.words, self.model = words, words.model
        self._subjects = Subjects(self.model, X)
        table, formula = self._subjects.table, self.model.formula
        self.model.rows(self._subjects.as_given(table), np.zeros(1))  # it refuses a wrong X
        self.table = table if formula is None else in_decimal(table)
        self.counts = np.ones(len(table)) if counts is None else counts
        self.names = [self._subjects.name(at) for at in range(table.shape[1])]
        self._stated = {} if formula is None else variables_of(formula)
        self._levels: dict[str, Levels | None] = {}

    def column(self, name: str) -> pd.Series:
        return self.table.iloc[:, self.names.index(name)]

    def numbers(self, name: str) -> FloatArray:
        return self.column(name).to_numpy(float, na_value=np.nan)

    def is_settable(self, name: str) -> bool:
        """Dates have no levels, and no unit in which to compare them."""
        is_dated = types.infer_dtype(self.column(name)).startswith(("date", "time"))
        return not is_dated or bool(self._stated.get(name, Variable()).levels)

    # From columns to terms

    def rows(self, values: Mapping[str, Sequence[Any] | np.ndarray], age: float = 0.0) -> ModelRows:
        """The terms of subjects who have these values, and are alike in every other column."""
        table = self.table.iloc[np.zeros(len(next(iter(values.values()))), int)]
        table = table.reset_index(drop=True)
        for name, own in values.items():
            table.isetitem(self.names.index(name), _typed(own, self.column(name).dtype))
        for at, (first, second) in self._products.items():
            table.isetitem(at, table.iloc[:, first].astype(float) * table.iloc[:, second])
        return self.model.rows(self._subjects.as_given(table), np.array([age]))

    @cached_property
    def observed_terms(self) -> FloatArray:
        """Subjects by terms."""
        return self.model.rows(self._subjects.as_given(self.table), np.zeros(1)).at(0)

    @cached_property
    def reads(self) -> list[tuple[str, ...]]:
        """For each term, the columns that it depends on."""
        model = self.model
        if model.is_formula_alone:
            return [term.variables for term in model.terms]
        if not model.transformers:
            made_of: list[tuple[str, ...]] = [(name,) for name in self.names]
            for at, (first, second) in self._products.items():
                made_of[at] = tuple(dict.fromkeys(made_of[first] + made_of[second]))
            entry = [] if model.origin.entry_column is None else [model.origin.entry_column]
            return [(), *(made_of[at] for at in (*model.estimates.columns, *entry))]
        # Other transformers do not say, so see which terms each column moves.
        names = [name for name in self._stated or self.names if self.is_settable(name)]
        moved = {name: self._terms_moved_by(name) for name in names}
        return [tuple(name for name in names if moved[name][at]) for at in range(len(model.terms))]

    def _terms_moved_by(self, name: str) -> BoolArray:
        subjects, at, age = self._subjects, self.names.index(name), self.model.ages.max()
        probes, sample = self.probes(name), self.table.iloc[subjects.probe()].reset_index(drop=True)
        if not probes:
            return np.zeros(len(self.model.terms), bool)
        subjects.check_settable(at, probes[0])
        # Every subject gets the first and the last value, and every value meets some subjects.
        sample = sample.iloc[np.arange(max(len(sample), len(probes))) % len(sample)]
        terms = []
        for values in (probes[:1] * len(sample), probes[-1:] * len(sample), probes * len(sample)):
            changed = sample.reset_index(drop=True)
            changed.isetitem(at, _typed(values[: len(sample)], self.column(name).dtype))
            terms.append(self.model.rows(subjects.as_given(changed), np.array([age])).at(0))
        return moved_terms(np.ptp(terms, axis=0), terms[0])

    @cached_property
    def _products(self) -> dict[int, tuple[int, int]]:
        """Without a formula, users make interactions and squares as columns of their own.

        These are the columns that are the product of two earlier ones, by position.
        """
        if self.model.transformers:
            return {}
        used = sorted(self.model.estimates.columns)
        x = self.table.iloc[:, used].to_numpy(float)
        # Equal columns have equal sums under random weights, which saves comparing every three.
        weighted = np.random.default_rng(0).uniform(size=(len(x), 1)) * x
        sums, of_pairs, products = weighted.sum(axis=0), weighted.T @ x, {}
        for at in range(len(used)):
            for pair in np.argwhere(np.isclose(of_pairs[:at, :at], sums[at], rtol=1e-5, atol=0)):
                if np.allclose(x[:, pair].prod(axis=1), x[:, at], rtol=1e-6, atol=0):
                    products[used[at]] = used[pair[0]], used[pair[1]]
        return products

    # The values of one column

    def levels(self, name: str) -> Levels | None:
        """Those of a factor, a flag, or a number that the formula only cuts into groups."""
        if name not in self._levels:
            self._levels[name] = self._own_levels(name) or self._groups(name)
        return self._levels[name]

    def _own_levels(self, name: str) -> Levels | None:
        column, stated = self.column(name), self._stated.get(name, Variable())
        is_number = not stated.levels and types.is_numeric_dtype(column) and column.nunique() > 2
        if is_number and not self._is_encoded(name):
            return None
        values = list(stated.levels) or exposure_levels(column, is_factor=True) or []
        if not values:
            return None
        reference = values[0] if stated.reference is None else stated.reference
        values = self.words.ordered(name, sorted(values, key=lambda value: value != reference))
        codes, seen = pd.factorize(column)
        code_of = {one: code for code, one in enumerate(seen.tolist())}
        shown = [
            Value(self.words.level(name, one), one, codes == code_of.get(one, len(seen)))
            for one in values
        ]
        return Levels(shown, shown[values.index(reference)])

    def _is_encoded(self, name: str) -> bool:
        """Whether a step such as OneHotEncoder gives each of its numbers an effect of its own."""
        if not self.model.transformers or self.model.formula is not None:
            return False
        values = self.column(name).dropna().unique().tolist()
        if len(values) > len(self.model.terms):
            return False
        terms = self.rows({name: values}).columns
        return bool(np.linalg.matrix_rank(terms - terms[0]) == len(values) - 1)

    def _groups(self, name: str) -> Levels | None:
        """As from I(x > 5) or C(np.digitize(x, ...)). Any member stands for its group."""
        terms = {at: term for at, term in enumerate(self.model.terms) if name in term.variables}
        main = {at: term for at, term in terms.items() if not term.parts}
        cuts = {t.group for t in main.values() if t.level is not None and t.variables == (name,)}
        parts = [part for term in terms.values() for part in term.factors if name in part.variables]
        if not (self.model.is_formula_alone and cuts) or any(p.group not in cuts for p in parts):
            return None
        patterns, codes = np.unique(self.observed_terms[:, list(main)], axis=0, return_inverse=True)
        groups = []
        for code, pattern in enumerate(patterns):
            members = codes.ravel() == code
            label = self._group_label(list(main.values()), pattern)
            groups.append(Value(label, self.numbers(name)[members].min(), members, True))
        return Levels(sorted(groups, key=lambda group: group.value), groups[0])

    def _group_label(self, terms: list[Term], indicators: FloatArray) -> str:
        levels = {term.group: (term, term.reference) for term in terms}
        levels |= {term.group: (term, term.level) for term in compress(terms, indicators)}
        words = self.words
        return "; ".join(
            f"{words.column(term.variables[0]) if isinstance(level, str) else words.factor(term)}: "
            f"{words.level_of(term, level)}"
            for term, level in levels.values()
        )

    def probes(self, name: str) -> list[Any]:
        """Values that between them show all that the column does to the terms."""
        if levels := self.levels(name):
            return [level.value for level in levels.shown]
        distinct = np.sort(np.asarray(self.column(name).dropna().unique(), dtype=float))
        chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_PROBES))
        return distinct[chosen.round().astype(int)].tolist()

    def median(self, name: str) -> float:
        return self.percentiles(name, [0.5])[0]

    def percentiles(self, name: str, shares: Sequence[float], rows: Any = True) -> list[float]:
        """Rounded as far as leaves them distinct, in order and within the column's range."""
        values = self.numbers(name)
        taken = rows & np.isfinite(values) & (self.counts > 0)
        values, counts = values[taken], self.counts[taken]
        exact = np.quantile(values, shares, weights=counts, method="inverted_cdf")
        if len(self.probes(name)) <= FEW_VALUES:
            return list(exact.tolist())
        # The quartiles are among the marks, so that a median is the same in any list.
        quartiles = np.quantile(values, [0.25, 0.5, 0.75], weights=counts, method="inverted_cdf")
        marks = np.concatenate([quartiles, [values.min(), values.max()]])
        return [_rounded(one, marks) for one in exact.tolist()]


def moved_terms(differences: FloatArray, terms: FloatArray) -> BoolArray:
    """Which columns of these differences are more than the rounding error of such terms."""
    return np.asarray(np.abs(differences).max(axis=0) > 1e-10 * np.abs(terms).max(axis=0))


def _rounded(value: float, marks: FloatArray) -> float:
    """By at most a quarter of the way to the next mark. The ends, such as a dose of 0, stay."""
    if value in (marks.min(), marks.max()):
        return value
    gap = np.abs(marks[marks != value] - value).min()
    return round(value, -math.floor(math.log10(gap / 2))) + 0.0  # never -0


def _typed(values: Sequence[Any] | np.ndarray, dtype: Any) -> pd.Series:
    """In the column's own type where that can hold the values, since an encoder may rely on it."""
    plain = pd.Series(values)
    if isinstance(dtype, pd.CategoricalDtype):
        fits = plain.isin(dtype.categories).all()
    elif types.is_integer_dtype(dtype):
        fits = (plain.to_numpy().astype(dtype.type) == plain).all()
    else:
        fits = not types.is_float_dtype(dtype)  # single precision would blur the differences
    return plain.astype(dtype) if fits else plain
