"""Take a pipeline apart, and fit any estimator so that sample weights reach its last step."""

from collections.abc import Iterable
from dataclasses import dataclass
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.ensemble import VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import in_pandas, refuse_stacked_imputations
from agelogit._utils import FloatArray, IntArray
from agelogit.censoring._internal import WeightedPipeline


@dataclass(frozen=True)
class PipelineParts:
    """A plain estimator has no transformers. Nested pipelines at the end are flattened."""

    transformers: Pipeline | None
    name: str
    last: Any

    @classmethod
    def of(cls, estimator: Any) -> "PipelineParts":
        steps: list[tuple[str, Any]] = []
        name = ""
        while isinstance(estimator, Pipeline):
            prefix = name and f"{name}."
            steps += [(prefix + label, step) for label, step in estimator.steps[:-1]]
            name, estimator = prefix + estimator.steps[-1][0], estimator.steps[-1][1]
        return cls(Pipeline(steps) if steps else None, name, estimator)

    def cloned(self) -> "PipelineParts":
        return PipelineParts(clone(self.transformers, safe=False), self.name, clone(self.last))

    def fit_transform(self, X: Any, y: Any) -> Any:
        refuse_stacked_imputations(X)  # a transformer may drop the column that shows them
        return X if self.transformers is None else self.transformers.fit_transform(X, y)

    @property
    def steps(self) -> list[tuple[str, Any]]:
        """The transformers that do something, with their names."""
        steps = [] if self.transformers is None else self.transformers.steps
        return [(name, step) for name, step in steps if step is not None and step != "passthrough"]

    def transform(self, X: Any) -> Any:
        """Step by step, since a pipeline that ends in a stateless step counts as unfitted."""
        for _, step in self.steps:
            X = step.transform(X)
        return X

    def output_names(self) -> tuple[str, ...] | None:
        return output_names(step for _, step in self.steps)

    def around(self, last: Any) -> Any:
        """The same transformers in front of another last step."""
        steps = [] if self.transformers is None else self.transformers.steps
        return Pipeline([*steps, (self.name, last)]) if self.name else last


def output_names(transformers: Iterable[Any]) -> tuple[str, ...] | None:
    """What a chain of fitted transformers calls its columns, if each of them can say."""
    names = None
    try:
        for step in transformers:
            names = step.get_feature_names_out(names)
    except (AttributeError, ValueError):
        return None
    return None if names is None else tuple(map(str, names))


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
    # Clones share a frozen step, on which a pipeline keeps state as it fits, so threads clash.
    frozen = {name: one for name, one in copy.get_params().items() if type(one) is FrozenEstimator}
    copy.set_params(**{name: FrozenEstimator(one.estimator) for name, one in frozen.items()})
    prefix, last = _last_step(copy)
    params: dict[str, Any] = {} if weight is None else {f"{prefix}sample_weight": weight}
    splitters = {} if cluster is None else group_splitters(copy)
    # Only a search hands groups to its `cv`, but every estimator takes the splits themselves.
    splitters = {name: cv for name, cv in splitters.items() if sees_all_rows(copy, name)}
    copy.set_params(**{name: list(cv.split(X, y, cluster)) for name, cv in splitters.items()})
    if cluster is not None and has_fit_parameter(last, "cluster"):
        params[f"{prefix}cluster"] = cluster
    # With routing on, each step and scorer would have to ask for the weights.
    with sklearn.config_context(enable_metadata_routing=False):
        copy.fit(X, y, **params)
    copy.set_params(**splitters)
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
    return _LastStepWeighted.of(estimator) if type(estimator) is Pipeline else estimator


class _LastStepWeighted(WeightedPipeline):
    """Transformers are fitted without the weights, as they are outside a search."""

    def weight_arguments(self, sample_weight: Any) -> dict[str, Any]:
        taking_weights(self)  # a search may have swapped the last step
        return {f"{_last_step(self)[0]}sample_weight": sample_weight}


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The prefix of its fit parameters, and the step."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def group_splitters(estimator: Any) -> dict[str, Any]:
    """By the parameter's name, each `cv` in it that needs groups, such as `GroupKFold`."""
    return {
        name: cv
        for name, cv in estimator.get_params().items()
        if name.split("__")[-1] == "cv"
        and hasattr(cv, "get_metadata_routing")
        and cv.get_metadata_routing().consumes("split", ["groups"])
    }


def sees_all_rows(estimator: Any, parameter: str) -> bool:
    """Whether the part that has this parameter is fitted on the very rows that the whole is."""
    for name in parameter.split("__")[:-1]:
        if not isinstance(estimator, Pipeline | VotingClassifier):
            return False
        estimator = estimator.get_params()[name]
    return True
