"""The transformer that builds factors, interactions and splines, and what its fit learns."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from agelogit._data import range_of, refuse_rows, refuse_stacked_imputations
from agelogit._findings import announce
from agelogit._formula import _checks, _evaluation
from agelogit._formula._parsing import (
    bare_column,
    coded_column,
    columns_of,
    factors_of,
    functions_of,
    is_code,
    nodes_of,
    parse_formula,
    syntax_tree,
)
from agelogit._formula._recipe import ColumnSummary, Recipe, plain_level
from agelogit._formula._syntax import as_written, rewritten
from agelogit._utils import listed, message

_MOST_NUMBERED_LEVELS = 5  # a rule of thumb: text with more distinct numbers is a measurement


class Formula(TransformerMixin, BaseEstimator):
    """Build the columns of a model from a formula, as the first step of a pipeline.

    A factor gets a term for each level but its reference, named like ``race[black]``. There
    is no intercept column, because the estimators add their own. Levels, knots and scales
    are learnt in `fit` and reused in `transform`. No row is ever dropped, and a term that
    depends on the other rows, such as ``I(age - age.mean())``, is refused.

    A formula is Python code: write it yourself, and never take one from a stranger. It sees
    the columns of `X`, NumPy as ``np`` and formulaic's functions, but not your variables.

    Parameters
    ----------
    formula : str
        The right-hand side of a formula, in formulaic's grammar.

        - ``a + b``, ``a:b`` and ``a * b`` are main effects, their product, and all three.
        - Text and categorical columns are factors; ``C(stage)`` makes one of numbers. The
          reference is the first category, or the first level in sorted order, unless you
          choose it: ``C(race, contr.treatment('white'))``.
        - ``np.log2(dose)`` and ``I(dose > 10)`` are computed columns. In arithmetic, True
          and False are 1 and 0. Beside ``&`` and ``|``, a comparison needs brackets:
          ``I((dose > 10) & male)``.
        - ``ns(age, df=3)`` or ``ns(age, knots=[50, 65])`` is a natural cubic spline, with the
          basis of R's ``splines::ns``. ``lower_bound`` and ``upper_bound`` are its outer knots.
        - Dates and their differences must become numbers: ``I((end - start).dt.days / 365.25)``.
        - A name with spaces or signs goes between back quotes.

    Attributes
    ----------
    feature_names_in_ : array of str
        The columns seen in `fit`. `transform` needs only those that the formula uses.
    n_features_in_ : int
    columns_ : list of str
        The columns that the formula uses.
    levels_ : dict of list
        The levels of those that are factors: text, categories, and numbers in ``C()``.

    Notes
    -----
    The next step sees only the terms built here, and so does its censoring model.

    Examples
    --------
    >>> import pandas as pd
    >>> from agelogit import Formula
    >>> X = pd.DataFrame({"age": [4, 9, 15], "arm": ["a", "b", "b"]})
    >>> Formula("age * arm").fit_transform(X)
        age  arm[b]  age:arm[b]
    0   4.0     0.0         0.0
    1   9.0     1.0         9.0
    2  15.0     1.0        15.0
    """

    def __init__(self, formula: str) -> None:
        self.formula = formula

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the levels, knots and scales.

        Parameters
        ----------
        X : pandas or polars data frame, or pyarrow table
        y : outcome, optional
            With one, as in a pipeline, stacked imputations in `X` are refused.

        Returns
        -------
        self
        """
        formula = parse_formula(self.formula)
        use = _checks.FormulaUse.of(self.formula, _evaluation.column_names(X))
        if not use.columns:
            text = (
                "The formula {text!r} uses no column.<< For a model with only an intercept, pass "
                "covariates=[] to the estimator.|>>"
            )
            raise ValueError(message(text, text=self.formula))
        if y is not None:  # on its own, it may learn common knots from all the imputed copies
            refuse_stacked_imputations(X)
        table = _evaluation.read_columns(X, use.columns)
        table = table.astype(_categories_of(table))
        fitted = FittedSpec.of(self.formula, formula, table)
        announce(use.findings(table))
        # scikit-learn 1.7 does not find the names of a recent polars frame.
        validate_data(
            self, pd.DataFrame(columns=_evaluation.column_names(X)), skip_check_array=True
        )
        self._learnt: FittedSpec | Recipe = fitted
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Build the terms.

        Parameters
        ----------
        X : pandas or polars data frame, or pyarrow table

        Returns
        -------
        pandas data frame of floats
            One column per term, with the index of `X`.
        """
        fitted, table = self._fitted, _evaluation.read_columns(X, self.columns_)
        try:
            terms = fitted.transform(table)
        except ValueError as error:
            # Version 0.1 learnt the float32 1.1 as a level or an outer knot of 1.10000002.
            exact = _evaluation.read_columns(X, self.columns_, as_printed=False)
            if exact.equals(table):
                raise
            try:
                terms = fitted.transform(exact)
            except ValueError:
                raise error from None
        return terms.set_axis(X.index) if isinstance(X, pd.DataFrame) else terms

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """The names of the terms.

        Parameters
        ----------
        input_features : ignored
            The formula names its own columns.

        Returns
        -------
        array of str
        """
        return np.array(self._fitted.names, dtype=object)

    @property
    def columns_(self) -> list[str]:
        """The columns that the formula uses."""
        return list(self._fitted.columns)

    @property
    def levels_(self) -> dict[str, list[Any]]:
        """The levels of the columns that are factors."""
        return self._fitted.levels()

    @property
    def _fitted(self) -> "FittedSpec | Recipe":
        """formulaic computes a formula that was fitted here, and a recipe one from a file."""
        check_is_fitted(self)
        return self._learnt

    def _store(self, recipe: Recipe, feature_names: list[str]) -> Self:
        """Become the fitted formula that a file describes."""
        self._learnt, self.n_features_in_ = recipe, len(feature_names)
        self.feature_names_in_ = np.array(feature_names, dtype=object)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Version 0.1 kept what it learnt in attributes of the formula itself."""
        names = "recipe text spec needed names written levels numeric kinds seen"
        old = {name: state.pop(f"_{name}") for name in names.split() if f"_{name}" in state}
        if recipe := old.get("recipe"):
            state["_learnt"] = Recipe(recipe.text, recipe.columns, recipe.terms, recipe.seen)
        elif old:
            state["_learnt"] = FittedSpec(
                text=old.get("text", state["formula"]),
                spec=old["spec"],
                columns=old["needed"],
                names=old["names"],
                categories=old["levels"],
                kinds=old.get("kinds", dict.fromkeys(old["numeric"])),
                written=old.get("written", {}),
                summary=old.get("seen", ColumnSummary()),
                is_first_release="written" not in old,
            )
        super().__setstate__(state)


@dataclass(frozen=True)
class FittedSpec:
    """formulaic's specification of the model matrix, with the types and levels of the columns."""

    text: str  # as it was in fit, whatever `set_params` has done since
    spec: Any
    columns: list[str]
    names: list[str]  # of the terms
    categories: dict[str, pd.CategoricalDtype]
    kinds: dict[str, str | None]  # NumPy's letter for each column of numbers, where it is known
    written: dict[str, str]  # the user's words for the factors that were rewritten
    summary: ColumnSummary
    is_first_release: bool = False  # which rewrote no code

    @classmethod
    def of(cls, text: str, formula: Any, table: pd.DataFrame) -> Self:
        factors = factors_of(formula)
        if any(factor.expr == "Intercept" for factor in factors):
            raise ValueError("formulaic keeps the name 'Intercept' for itself. Rename that column.")
        _checks.refuse_misread_comparisons(text, table)
        formula, written = rewritten(formula)
        _checks.refuse_dates(formula, table, written)
        matrix = _evaluation.evaluate(formula, table, written)
        spec = matrix.model_spec
        coded = {as_written(f.expr, written): c.levels for f, c in spec.factor_contrasts.items()}
        for name, levels in coded.items():
            if len(levels) < 2:
                raise ValueError(
                    f"The factor {name!r} has only the level {listed(levels)}, so it has no "
                    "effect to estimate. Leave it out of the formula."
                )
        names = [as_written(name, written) for name in spec.column_names[1:]]
        names = _shortened(names, [factor for factor in factors if factor.expr in coded])
        _as_terms(matrix, names)  # refuses those that are not finite
        # Reversed and repeated rows expose a term that is right only if they are sorted or unique.
        mixed = pd.concat([table.iloc[::-1], table], ignore_index=True)
        _checks.refuse_whole_column_terms(spec, mixed, written)
        categories = {name: dtype for name, dtype in table.dtypes.items() if dtype == "category"}
        kinds = {name: t.kind for name, t in table.dtypes.items() if types.is_numeric_dtype(t)}
        summary = _summary(table, spec)
        return cls(text, spec, list(table), names, categories, kinds, written, summary)

    def levels(self) -> dict[str, list[Any]]:
        """For each column that has levels, those which every factor that codes it knows."""
        levels = {name: dtype.categories.tolist() for name, dtype in self.categories.items()}
        coded: dict[Any, list[list[Any]]] = {}
        for factor, contrasts in self.spec.factor_contrasts.items():
            name = bare_column(syntax_tree(factor), "C") if is_code(factor) else factor.expr
            coded.setdefault(name, []).append(pd.Index(contrasts.levels).tolist())
        for name, (first, *others) in coded.items():
            known = set(first).intersection(*others)
            levels[name] = [v for v in dict.fromkeys(levels.get(name, []) + first) if v in known]
        return {name: levels[name] for name in self.columns if name in levels}

    def transform(self, table: pd.DataFrame) -> pd.DataFrame:
        spec, table = self.spec, self._as_in_fit(table)
        known = set(spec.transform_state)
        if self.is_first_release:
            _checks.refuse_misread_comparisons(self.text, table)
        terms = _as_terms(_evaluation.evaluate(spec, table, self.written), self.names)
        if learnt_anew := set(spec.transform_state) - known:  # the fit kept it under a random name
            raise _checks.whole_column_error(min(learnt_anew))
        _checks.refuse_whole_column_terms(spec, table, self.written)
        if self.is_first_release:
            _checks.refuse_boolean_arithmetic(spec, table)
        return terms

    def _as_in_fit(self, table: pd.DataFrame) -> pd.DataFrame:
        """New data with the types and levels of the fit."""
        columns = dict(table.items())
        for name, kind in self.kinds.items():
            columns[name] = _as_kind(_evaluation.as_numbers(name, table[name]), kind)
        for name in self.categories:
            columns[name] = self._as_factor(name, table[name])
        for factor, contrasts in self.spec.factor_contrasts.items():
            if (coded := coded_column(factor)) is not None:
                _evaluation.refuse_unseen(coded, columns[coded], contrasts.levels)
        hashed = (factor for factor in self.spec.factors if "hashed" in functions_of(factor))
        for name in (name for factor in hashed for name in columns_of(factor, self.columns)):
            if self.kinds.get(name) not in (None, columns[name].dtype.kind):
                raise ValueError(
                    f"The column {name!r} holds {columns[name].dtype}, which it did not in fit, "
                    "and hashed() tells 1 from 1.0 and True. Give it the type that it had, or use "
                    "C()."
                )
        return pd.DataFrame(columns)

    def _as_factor(self, name: str, column: pd.Series) -> pd.Series:
        """It may also have a level that the fit did not see, if `C(..., levels=...)` lists it."""
        dtype = self.categories[name]
        known = dict.fromkeys(dtype.categories.tolist())
        for factor, contrasts in self.spec.factor_contrasts.items():
            lists_levels = any(getattr(node, "arg", None) == "levels" for node in nodes_of(factor))
            if lists_levels and name in columns_of(factor, self.columns):
                known |= dict.fromkeys(contrasts.levels)
        _evaluation.refuse_unseen(name, column, list(known))
        if not set(column.unique()) <= set(dtype.categories):
            dtype = pd.CategoricalDtype(list(known))  # unordered: the fit gave a new level no rank
        return _evaluation.as_levels(column, dtype.categories).astype(object).astype(dtype)


def _as_kind(column: pd.Series, kind: str | None) -> pd.Series:
    """With the fit's type, but only where no value changes: a flag may be set to its mean."""
    if kind == "b" and column.isin([0, 1]).all():
        return column.astype(bool)
    if kind == "i" and types.is_bool_dtype(column):
        return column.astype(np.int64)
    return column.astype(float) if kind == "f" else column


def _categories_of(table: pd.DataFrame) -> dict[str, pd.CategoricalDtype]:
    """The levels in use, in each column that holds neither numbers, dates nor durations."""
    categories = {}
    for name, column in table.items():
        if not types.is_numeric_dtype(column) and column.dtype.kind not in "mM":
            _refuse_stray_text(name, column)
            categories[name] = column.astype("category").cat.remove_unused_categories().dtype
    return categories


def _refuse_stray_text(name: str, column: pd.Series) -> None:
    """One "." for a missing value makes text of a whole column, and so a factor."""
    if column.dtype == object:
        is_text = pd.to_numeric(column, errors="coerce").isna().to_numpy()
        if column[~is_text].nunique() > _MOST_NUMBERED_LEVELS:
            refuse_rows(
                is_text,
                f"The column {name!r} holds numbers, except for {listed(column[is_text].unique())}",
                "Correct or drop those rows; if it is a factor, use astype('category').",
            )


def _shortened(names: list[str], categorical: Iterable[Any]) -> list[str]:
    """Write `C(race, levels=...)[T.black]` as `race[black]`, wherever that stays unique."""
    short = names
    for factor in categorical:
        pattern = re.compile(rf"(?:^|(?<=:)){re.escape(factor.expr)}\[(?:T\.)?")
        label = coded_column(factor) or factor.expr
        short = [f"{label}[".join(pattern.split(name)) for name in short]
    count = Counter(short)
    return [new if count[new] == 1 else old for old, new in zip(names, short, strict=True)]


def _as_terms(matrix: Any, names: list[str]) -> pd.DataFrame:
    terms = {}
    for name, (_, column) in zip(names, matrix.iloc[:, 1:].items(), strict=True):  # no intercept
        terms[name] = column.to_numpy(dtype=float)
        _evaluation.refuse_not_finite(name, terms[name])
    return pd.DataFrame(terms)


def _summary(table: pd.DataFrame, spec: Any) -> ColumnSummary:
    coded = set(map(coded_column, spec.factor_contrasts))
    ranges, extremes, levels, commonest = {}, [], {}, {}
    for name, column in table.items():
        if types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float)
            ranges[name] = range_of(values)
            if 1 in ((values == values.min()).sum(), (values == values.max()).sum()):
                extremes.append(name)
        if name in coded or column.dtype == "category":
            counts = column.value_counts()
            commonest[name] = plain_level(counts.index[0])
            if lone := counts.index[counts == 1].tolist():
                levels[name] = lone
    return ColumnSummary(ranges, tuple(extremes), levels, commonest)
