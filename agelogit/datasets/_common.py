"""What the generators share: checked arguments, and columns by name or by position."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from agelogit._utils import FloatArray

#: A logistic curve is above 0 at entry. The events that it puts earlier happen this long after.
JUST_AFTER = 1e-6


def check_t0(t0: Any) -> float:
    if isinstance(t0, bool) or not isinstance(t0, Real) or not 0 < float(t0) < math.inf:
        raise ValueError(f"t0 must be one positive, finite age, such as 35, but is {t0!r}.")
    return float(t0)


def check_size(n_samples: Any) -> int:
    if isinstance(n_samples, bool) or not isinstance(n_samples, Integral) or int(n_samples) < 1:
        raise ValueError(f"n_samples must be a whole number of at least 1, but is {n_samples!r}.")
    return int(n_samples)


def make_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a whole number of at least 0 or a NumPy generator, "
            f"but is {random_state!r}."
        ) from error


def column(X: Any, name: str, columns: Sequence[str]) -> FloatArray:
    """One of the cohort's `columns`: by name from a frame, by position from an array."""
    if isinstance(X, pd.DataFrame) and name in X.columns:
        return X[name].to_numpy(dtype=float)
    named = isinstance(X, pd.DataFrame) and all(isinstance(label, str) for label in X.columns)
    if named or np.ndim(X) != 2 or np.shape(X)[1] < len(columns):
        raise ValueError(
            f"This cohort's true censoring distribution needs the column {name!r}. Pass a data "
            f"frame that has it, or an array that starts with the columns {', '.join(columns)}. "
            "To leave a column out of the logistic model only, use `covariates`."
        )
    return np.asarray(X, dtype=float)[:, columns.index(name)]
