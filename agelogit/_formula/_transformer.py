"""A transformer that builds factors, interactions and splines from a formula."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from agelogit._formula._brackets import unbracketed_in
from agelogit._formula._columns import as_in_fit, learn_levels
from agelogit._formula._evaluation import as_terms, evaluate
from agelogit._formula._export import Fitted
from agelogit._formula._factors import factors_of, readable_names
from agelogit._formula._parsing import parse_formula
from agelogit._formula._reading import column_names, read_columns
from agelogit._formula._recipe import Recipe
from agelogit._formula._released import released_terms
from agelogit._formula._rewriting import as_written, rewritten
from agelogit._formula._row_check import refuse_whole_column_terms
from agelogit._formula._seen import Seen
from agelogit._formula._use import FormulaUse
from agelogit._utils import listed, warn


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
        - ``cr(age, df=3, constraints='center')`` is a natural cubic spline.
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

    _recipe: Recipe | None = None  # a formula from a file has this, and nothing of formulaic's
    _seen = Seen()  # for pickles from before fit noted it

    def __init__(self, formula: str) -> None:
        self.formula = formula

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the levels, knots and scales.

        Parameters
        ----------
        X : pandas or polars data frame, or pyarrow table
        y : ignored

        Returns
        -------
        self
        """
        formula = parse_formula(self.formula)
        use = FormulaUse.of(self.formula, column_names(X))
        factors, needed = factors_of(formula), use.columns
        if not needed:
            raise ValueError(
                f"The formula {self.formula!r} uses no column. For a model with only an "
                "intercept, pass covariates=[] to the estimator."
            )
        table = read_columns(X, needed)
        _refuse_unusable(table, [factor.expr for factor in factors])
        levels = learn_levels(table)
        table = table.astype(levels)
        for comparison in use.unbracketed:
            comparison.refuse_if_it_matters(table)
        formula, written = rewritten(formula)
        matrix = evaluate(formula, table, written)
        spec = matrix.model_spec
        categorical = {as_written(factor.expr, written) for factor in spec.factor_contrasts}
        names = readable_names(
            [as_written(name, written) for name in spec.column_names[1:]],
            [f for f in factors if f.expr in categorical],
        )
        _refuse_single_levels(spec, written)
        as_terms(matrix, names)  # refuses those that are not finite
        # Reversed and repeated rows expose a term that is right only if they are sorted or unique.
        mixed = pd.concat([table.iloc[::-1], table], ignore_index=True)
        refuse_whole_column_terms(spec, mixed, written)
        for fault in use.idle_parts(table):
            warn(f"The formula {fault}")
        validate_data(self, X, skip_check_array=True)
        self._spec, self._names, self._needed, self._levels = spec, names, needed, levels
        self._numeric = [name for name in needed if types.is_numeric_dtype(table[name])]
        self._kinds = {name: table[name].dtype.kind for name in self._numeric}
        self._written, self._seen, self._recipe = written, Seen.of(table, spec), None
        self._text = self.formula  # set_params after the fit must not change what is saved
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
        check_is_fitted(self)
        table = read_columns(X, self._needed)
        if self._recipe is not None:
            terms = self._recipe.terms_of(table)
        elif hasattr(self, "_written"):
            table = as_in_fit(table, self._spec, self._levels, self._kinds)
            terms = as_terms(evaluate(self._spec, table, self._written), self._names)
            refuse_whole_column_terms(self._spec, table, self._written)
        else:  # pickled by the first release
            table = as_in_fit(table, self._spec, self._levels, dict.fromkeys(self._numeric))
            for comparison in unbracketed_in(self.formula):
                comparison.refuse_if_it_matters(table)
            terms = released_terms(self._spec, table, self._names)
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

    @property
    def columns_(self) -> list[str]:
        """The columns that the formula uses."""
        check_is_fitted(self)
        return list(self._needed)

    @property
    def levels_(self) -> dict[str, list[Any]]:
        """The levels of the columns that are factors."""
        return self._fitted.levels()

    @property
    def _fitted(self) -> Fitted | Recipe:
        check_is_fitted(self)
        return self._recipe or Fitted(
            text=getattr(self, "_text", self.formula),
            spec=self._spec,
            needed=self._needed,
            names=self._names,
            written=getattr(self, "_written", {}),
            categories=self._levels,
            kinds=getattr(self, "_kinds", dict.fromkeys(self._numeric)),
            seen=self._seen,
        )

    def _store(self, recipe: Recipe, feature_names: list[str]) -> Self:
        """Become the fitted formula that a file describes."""
        self._recipe, self._needed = recipe, list(recipe.columns)
        self._names = [name for name, _ in recipe.terms]
        self.feature_names_in_ = np.array(feature_names, dtype=object)
        self.n_features_in_ = len(feature_names)
        return self


def _refuse_unusable(table: pd.DataFrame, factors: list[str]) -> None:
    if "Intercept" in factors:
        raise ValueError("formulaic keeps the name 'Intercept' for itself. Rename that column.")
    dates = [name for name in table.select_dtypes(["datetime", "datetimetz"]) if name in factors]
    if dates:
        raise ValueError(
            f"X holds dates in {listed(dates)}. Convert them to numbers, such as calendar years."
        )


def _refuse_single_levels(spec: Any, written: dict[str, str]) -> None:
    for factor, contrasts in spec.factor_contrasts.items():
        if len(contrasts.levels) < 2:
            raise ValueError(
                f"The factor {as_written(factor.expr, written)!r} has only the level "
                f"{listed(contrasts.levels)}, so it has no effect to estimate. Leave it out of "
                "the formula."
            )
