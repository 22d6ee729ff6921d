"""The caller's raw X, and the model's terms for some of its rows with one column set."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from agelogit._data import in_pandas
from agelogit._estimators import final_model, innermost, model_and_input
from agelogit._formula import Formula
from agelogit._regression import ModelRows
from agelogit._utils import FloatArray, IntArray, listed, row_blocks
from agelogit.effects._row_check import PROBE_ROWS, refuse_whole_column_steps

OBSERVED = object()  # in place of a value: everyone keeps their own
_BLOCK = 2**15


def model_rows(model: Any, X: Any, ages: FloatArray) -> ModelRows:
    final, X = model_and_input(model, X)
    return final._model_rows(X, ages)


class Subjects:
    """X as a data frame that is never written to. A column is known by its position."""

    def __init__(self, model: Any, X: Any) -> None:
        self.model, self.final = model, final_model(model)
        X = X.toarray() if sparse.issparse(X) else in_pandas("X", X)
        self._is_frame = isinstance(X, pd.DataFrame)
        if np.ndim(X) != 2 or not len(X):
            raise ValueError(
                f"X must be a table of subjects by columns, not of shape {np.shape(X)}."
            )
        self.table = X if self._is_frame else pd.DataFrame(X, copy=False).infer_objects()
        steps, estimator = innermost(model)
        self.formula = steps[0] if steps and isinstance(steps[0], Formula) else None
        self.is_frequency = estimator.weight_type == "frequency"

    def position(self, exposure: Any) -> int:
        labels = self.table.columns.tolist()
        is_label = isinstance(exposure, str) or types.is_integer(exposure)
        if is_label and exposure in labels:
            return labels.index(exposure)
        if types.is_integer(exposure) and -len(labels) <= exposure < len(labels):
            return int(exposure) % len(labels)
        given = repr(exposure) if is_label else f"a {type(exposure).__name__}"
        raise ValueError(
            f"exposure is {given}, but X has the columns {listed(labels)}. Give the name or "
            "position of one, as it is before any formula or transformer."
        )

    def name(self, column: int) -> str:
        label = self.table.columns[column]
        return label if isinstance(label, str) else f"x{label}"

    def rows(
        self, which: slice | IntArray, ages: FloatArray, column: int = 0, value: Any = OBSERVED
    ) -> ModelRows:
        """The terms of these rows, had they all this value in this column."""
        try:
            return model_rows(self.model, self._with(which, column, value), ages)
        except ValueError as error:
            fault = error
        # The message counts the rows of a block. On all of X it names the caller's own.
        model_rows(self.model, self._with(slice(None), column, value), ages[:1])
        raise fault

    def _with(self, which: slice | IntArray, column: int, value: Any) -> Any:
        block = self.table.iloc[which].copy()
        if value is not OBSERVED:
            block.isetitem(column, _filled(block.iloc[:, column], value))
        return block if self._is_frame else block.to_numpy()

    def probe(self) -> slice:
        """A few rows from all over the table."""
        return slice(None, None, len(self.table) // PROBE_ROWS + 1)

    def check_settable(self, column: int, value: Any) -> None:
        own, changed = (self._with(self.probe(), column, one) for one in (OBSERVED, value))
        refuse_whole_column_steps(self.model, own, changed)

    def blocks(self) -> list[slice]:
        return row_blocks(len(self.table), _BLOCK)

    def changes_terms(self, which: slice | IntArray, column: int, value: Any) -> bool:
        ages = self.final._fitted.ages[:1]
        own, changed = self.rows(which, ages).columns, self.rows(which, ages, column, value).columns
        return not np.array_equal(own, changed)

    def entry(self) -> FloatArray | None:
        """The entry ages in X, if the model has an `entry_column`."""
        if self.final._fitted.origin.entry_column is None:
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
