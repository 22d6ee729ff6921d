"""A transformer that builds factors, interactions and splines from a formula."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from agelogit._data import as_column, refuse_rows
from agelogit._formula._factors import coded_column, columns_of, readable_names, uses_caret
from agelogit._utils import import_extra, listed

_MOST_NUMBERED_LEVELS = 5
_EXAMPLE = 'Formula("age * treatment + C(stage)")'


class Formula(TransformerMixin, BaseEstimator):
    """Build the columns of a model from a formula, as the first step of a pipeline.

    A factor gets a term for each level but its reference, named like ``race[black]``. There
    is no intercept column, because the estimators add their own. Levels, knots and scales
    are learnt in `fit` and reused in `transform`. No row is ever dropped.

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
        - ``np.log2(dose)`` and ``I(dose > 10)`` are computed columns.
        - ``cr(age, df=3, constraints='center')`` is a natural cubic spline.
        - A name with spaces or signs goes between back quotes.

    Attributes
    ----------
    feature_names_in_ : array of str
        The columns seen in `fit`. `transform` needs only those that the formula uses.
    n_features_in_ : int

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
        X : pandas or polars data frame
        y : ignored

        Returns
        -------
        self
        """
        formula = _parse(self.formula)
        available = _column_names(X)
        factors = [factor for term in formula for factor in term.factors]
        needed = list(dict.fromkeys(name for f in factors for name in columns_of(f, available)))
        if not needed:
            raise ValueError(
                f"The formula {self.formula!r} uses no column. For a model with only an "
                "intercept, pass covariates=[] to the estimator."
            )
        table = _read_columns(X, needed)
        _refuse_unusable(table, [factor.expr for factor in factors])
        levels = {}
        for name, column in table.items():
            if not types.is_numeric_dtype(column) and not types.is_datetime64_any_dtype(column):
                _refuse_stray_text(name, column)
                levels[name] = column.astype("category").cat.remove_unused_categories().dtype
        table = table.astype(levels)
        matrix = _evaluate(formula, table)
        spec = matrix.model_spec
        names = readable_names(spec.column_names[1:], spec.factor_contrasts)
        _refuse_single_levels(spec)
        _refuse_whole_column_terms(spec, table, _as_terms(matrix, names))
        validate_data(self, X, skip_check_array=True)
        self._spec, self._names, self._needed, self._levels = spec, names, needed, levels
        self._numeric = [name for name in needed if types.is_numeric_dtype(table[name])]
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Build the terms.

        Parameters
        ----------
        X : pandas or polars data frame

        Returns
        -------
        pandas data frame of floats
            One column per term, with the index of `X`.
        """
        check_is_fitted(self)
        table = _read_columns(X, self._needed)
        text = [name for name in self._numeric if not types.is_numeric_dtype(table[name])]
        for name in text:
            table[name] = _as_numbers(name, table[name])
        for name, dtype in self._levels.items():
            _refuse_unseen(name, table[name], dtype.categories)
            table[name] = table[name].astype(object).astype(dtype)
        for factor, contrasts in self._spec.factor_contrasts.items():
            if (coded := coded_column(factor)) is not None:
                _refuse_unseen(coded, table[coded], contrasts.levels)
        terms = _as_terms(_evaluate(self._spec, table), self._names)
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
        check_is_fitted(self)
        return np.array(self._names, dtype=object)


def _parse(text: Any) -> Any:
    formulaic = import_extra("formulaic", "formula")
    if not isinstance(text, str):
        raise ValueError(f"formula must be text, as in {_EXAMPLE}, not {text!r}.")
    try:
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be read. Name each column, as in {_EXAMPLE}. "
            f"formulaic says: {error}"
        ) from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError(
            f"The formula {text!r} has a left-hand side or several parts. Give only the "
            f"covariates, as in {_EXAMPLE}; the outcome goes to fit as y, from make_outcome."
        )
    if "1" not in map(str, formula):
        raise ValueError(
            f"The formula {text!r} removes the intercept, but the estimators always fit one. "
            "Leave out the '0 +' or '- 1': Formula adds no intercept column."
        )
    if any(uses_caret(factor) for term in formula for factor in term.factors):
        raise ValueError(
            f"The formula {text!r} has a ^ inside a function, where it is Python's bitwise xor. "
            "For a power write **, as in I(age**2)."
        )
    return formula


def _column_names(X: Any) -> list[Any]:
    if not (isinstance(X, pd.DataFrame) or hasattr(X, "get_column")):
        raise ValueError(
            f"Formula needs a data frame with named columns, but X is a {type(X).__name__}. For "
            "one subject pass df.iloc[[0]]. In a "
            'pipeline, put it first or use set_output(transform="pandas") on the steps before it.'
        )
    return list(X.columns)


def _read_columns(X: Any, needed: list[str]) -> pd.DataFrame:
    """The columns in use, in the plain types that formulaic understands."""
    available = _column_names(X)
    absent = [name for name in needed if name not in available]
    if absent:
        raise ValueError(
            f"The formula uses {listed(absent)}, but X has only the columns {listed(available)}. "
            "Correct the name or add the column: a formula cannot see your Python variables."
        )
    repeated = [name for name in needed if available.count(name) > 1]
    if repeated:
        raise ValueError(f"X has several columns named {listed(repeated)}. Rename or drop them.")
    if len(X) == 0:
        raise ValueError("X has no rows (0 samples). Pass one row per subject.")
    columns = {name: _as_pandas(name, X[name]) for name in needed}
    missing = [
        f"{name!r} ({column.isna().sum()}, first in row {column.isna().argmax()})"
        for name, column in columns.items()
        if column.hasnans
    ]
    if missing:
        raise ValueError(
            f"X has missing values in {', '.join(missing)}. Drop those rows from X and y, impute "
            "them before the formula, or give a factor a level such as 'unknown'."
        )
    return pd.DataFrame({name: _plain(column) for name, column in columns.items()})


def _as_pandas(name: str, values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if values.dtype.base_type().__name__ == "Enum":  # polars: its order sets the reference level
        return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list()))
    return as_column(name, values)


def _plain(column: pd.Series) -> pd.Series:
    kind = types.infer_dtype(column)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    if kind == "integer":
        return column.astype(np.int64)  # a product of small integer types would overflow
    if kind == "boolean":
        return column.astype(bool)
    if kind == "date":
        return pd.to_datetime(column)
    return column.astype(object) if kind == "string" else column


def _as_numbers(name: str, column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    refuse_rows(
        numbers.isna().to_numpy(),
        f"The column {name!r} held numbers in fit, but holds something else",
        "Convert it to numbers.",
    )
    return numbers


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


def _refuse_unseen(name: str, column: pd.Series, levels: Sequence[Any]) -> None:
    values, known = column.tolist(), set(levels)
    unseen = np.array([value not in known for value in values])
    refuse_rows(
        unseen,
        f"The column {name!r} has the level(s) "
        f"{listed(dict.fromkeys(column[unseen].tolist()))}, not seen in fit,",
        f"The model knows only {listed(pd.Index(levels).tolist())}. Correct the spelling, or "
        "merge rare levels before fitting.",
    )


def _refuse_unusable(table: pd.DataFrame, factors: list[str]) -> None:
    if "Intercept" in factors:
        raise ValueError("formulaic keeps the name 'Intercept' for itself. Rename that column.")
    dates = [name for name in table.select_dtypes(["datetime", "datetimetz"]) if name in factors]
    if dates:
        raise ValueError(
            f"X holds dates in {listed(dates)}. Convert them to numbers, such as calendar years."
        )


def _refuse_whole_column_terms(spec: Any, table: pd.DataFrame, terms: pd.DataFrame) -> None:
    """A term like `age - age.mean()` would mean something else for every new table."""
    half = (len(table) + 1) // 2
    again = _as_terms(_evaluate(spec, table.iloc[:half]), list(terms.columns))
    changed = ~np.isclose(again, terms.iloc[:half], rtol=1e-6, atol=1e-9).all(axis=0)
    if changed.any():
        raise ValueError(
            f"A subject's value of {listed(terms.columns[changed])} depends on the other rows, so "
            "predictions would be wrong. Write fixed numbers, or use center() or scale(), which "
            "remember the training data."
        )


def _refuse_single_levels(spec: Any) -> None:
    for factor, contrasts in spec.factor_contrasts.items():
        if len(contrasts.levels) < 2:
            raise ValueError(
                f"The factor {factor.expr!r} has only the level {listed(contrasts.levels)}, so it "
                "has no effect to estimate. Leave it out of the formula."
            )


def _evaluate(spec: Any, table: pd.DataFrame) -> Any:
    formulaic = import_extra("formulaic", "formula")
    mismatch = formulaic.errors.DataMismatchWarning
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would code an unknown level as if it were the reference.
            warnings.simplefilter("error", mismatch)
            return spec.get_model_matrix(table, context={}, na_action="raise")
    except mismatch as error:
        raise ValueError(
            f"A factor built from the columns {listed(table.columns)} has a level that the "
            f"formula does not know. Merge rare levels, or list them all. formulaic says: {error}"
        ) from error
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise ValueError(
            f"The formula cannot be computed: {error}\nEach term must give a number in every row. "
            "Write R's factor() as C(), and its ns() as cr(x, df=3, constraints='center'). "
            "For values beyond a spline's knots, use cr(), or bs(..., extrapolation='extend')."
        ) from error


def _as_terms(matrix: Any, names: list[str]) -> pd.DataFrame:
    columns = matrix.iloc[:, 1:]  # the first is the intercept
    terms = {}
    for name, (_, column) in zip(names, columns.items(), strict=True):
        terms[name] = column.to_numpy(dtype=float)
        refuse_rows(
            ~np.isfinite(terms[name]),
            f"The term {name!r} is not finite",
            "Check for a logarithm of 0 or a division by 0.",
        )
    return pd.DataFrame(terms)
