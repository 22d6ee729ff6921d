"""Fit any estimator on some rows, so that sample weights reach it in a pipeline or a search."""

from inspect import Parameter, signature
from typing import Any, Self

import numpy as np
import pandas as pd
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import in_pandas
from agelogit._utils import FloatArray, IntArray


def as_table(name: str, values: Any) -> Any:
    """In a form that `take_rows` can index. Text and missing values stay as they are."""
    values = in_pandas(name, values)
    if sparse.issparse(values):
        return values.tocsr()
    if isinstance(values, pd.DataFrame | pd.Series | np.ndarray):
        return values
    array = np.asarray(values)
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def take_rows(table: Any, rows: IntArray) -> Any:
    return table.iloc[rows] if isinstance(table, pd.DataFrame | pd.Series) else table[rows]


def fit_copy(
    estimator: Any, X: Any, y: Any, weight: FloatArray | None, cluster: IntArray | None
) -> Any:
    """Transformers are fitted without the weights. Clusters go to whatever can use them."""
    copy = clone(estimator) if weight is None else taking_weights(clone(estimator))
    prefix, last = _last_step(copy)
    params: dict[str, Any] = {} if weight is None else {f"{prefix}sample_weight": weight}
    if cluster is not None and _splits_on_groups(last):
        params[f"{prefix}groups"] = cluster
    if cluster is not None and has_fit_parameter(last, "cluster"):
        params[f"{prefix}cluster"] = cluster
    # With routing on, each step and scorer would have to ask for the weights.
    with sklearn.config_context(enable_metadata_routing=False):
        copy.fit(X, y, **params)
    return copy


def taking_weights(estimator: Any) -> Any:
    """The estimator, changed in place so that weights reach its core, or an error naming that."""
    last = _last_step(estimator)[1]
    if not hasattr(last, "get_params"):
        raise TypeError(f"Expected a scikit-learn estimator, not {last!r}.")
    params = {} if isinstance(last, FrozenEstimator) else last.get_params(deep=False)
    hands_on = False
    if params.get("estimator") is not None:
        last.estimator, hands_on = _inner(last.estimator), True
    if isinstance(params.get("estimators"), list):
        last.estimators, hands_on = [(name, _inner(one)) for name, one in last.estimators], True
    takes_any = any(
        p.kind is Parameter.VAR_KEYWORD for p in signature(last.fit).parameters.values()
    )
    if not has_fit_parameter(last, "sample_weight") and not (hands_on and takes_any):
        raise TypeError(
            f"{type(last).__name__} takes no sample_weight in fit, and without the weights its "
            "risks would be biased. Choose one that does, such as LogisticRegression or "
            "HistGradientBoostingClassifier."
        )
    return estimator


def _inner(estimator: Any) -> Any:
    # Neither "drop" nor a frozen model is fitted, and a clone shares the latter with the caller.
    if isinstance(estimator, str | FrozenEstimator):
        return estimator
    taking_weights(estimator)
    if type(estimator) is Pipeline:
        return WeightedPipeline(**estimator.get_params(deep=False))
    return estimator


class WeightedPipeline(Pipeline):
    """Takes `sample_weight` under that name, the only one that a search also gives its scorer."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        if sample_weight is not None:
            taking_weights(self)  # a search may have swapped the last step
            params[f"{_last_step(self)[0]}sample_weight"] = sample_weight
        with sklearn.config_context(enable_metadata_routing=False):
            return super().fit(X, y, **params)


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix of its fit parameters, and the step."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def _splits_on_groups(estimator: Any) -> bool:
    routing = getattr(getattr(estimator, "cv", None), "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))
