"""Refuse a pipeline that would undo the setting of an exposure."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._estimators import innermost, model_and_input
from agelogit._formula import Formula
from agelogit._utils import FloatArray

PROBE_ROWS = 2000


def refuse_whole_column_steps(model: Any, first: Any, second: Any) -> None:
    """Two tables must give the same terms apart as together. A `Formula` checks its own."""
    if all(isinstance(step, Formula) for step in innermost(model)[0]):
        return
    if isinstance(first, pd.DataFrame) and isinstance(second, pd.DataFrame):
        if set(first.columns) != set(second.columns):
            return
        parts = [first.iloc[:PROBE_ROWS], second.iloc[:PROBE_ROWS]]
        both = pd.concat(parts, ignore_index=True)
    elif isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        parts = [first[:PROBE_ROWS], second[:PROBE_ROWS]]
        both = np.vstack(parts)
    else:
        return
    apart = np.vstack([_terms(model, one) for one in parts])
    try:
        together = _terms(model, both)
    except (ValueError, TypeError, AttributeError):  # joining changed a column's type
        return
    slack = 1e-4 * np.abs(together).max(axis=0)  # a step may work in single precision
    differ = (np.abs(apart - together) > slack).any()
    if differ and np.array_equal(together, _terms(model, both)):  # or else a step draws at random
        raise ValueError(
            "A step of the pipeline gives a row other terms in other company, as a function that "
            "subtracts a column's mean or numbers its levels does. Setting the exposure would "
            "undo its effect. Use a step that learns in fit, such as Formula or StandardScaler."
        )


def _terms(model: Any, X: Any) -> FloatArray:
    final, X = model_and_input(model, X)
    return final._model_rows(X, np.zeros(1)).columns
