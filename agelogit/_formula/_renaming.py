"""Give XGBoost and LightGBM column names that they accept. Terms keep theirs everywhere else."""

import re
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from agelogit._formula._transformer import Formula

_LIBRARIES = {"xgboost", "lightgbm"}
_RESERVED = re.compile(r'[\[\]<{}":,]')  # XGBoost refuses the first three, LightGBM all but <
_STEP = "plain_names"


def with_plain_names(estimator: Any, X: Any) -> Any:
    """The estimator, or where it needs that a copy with a step that renames the columns."""
    settings = estimator.get_params().values()
    has_formula = any(isinstance(one, Formula) for one in settings)
    if not has_formula and not any(_RESERVED.search(str(one)) for one in getattr(X, "columns", ())):
        return estimator
    if not _prepare(copy := clone(estimator)):
        return copy
    return Pipeline([(_STEP, FunctionTransformer(_renamed)), ("classifier", copy)])


def _prepare(estimator: Any) -> bool:
    """Add the step to the pipelines in it. Returns whether its own input must be renamed."""
    if isinstance(estimator, Pipeline):
        if _prepare(estimator.steps[-1][1]):
            estimator.steps.insert(-1, (_STEP, FunctionTransformer(_renamed)))
        return False
    if any(one.__module__.partition(".")[0] in _LIBRARIES for one in type(estimator).__mro__):
        return True
    settings = estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}
    inner = [settings.get("estimator"), *(one for _, one in settings.get("estimators") or ())]
    return any([_prepare(one) for one in inner if one is not None])


def _renamed(X: Any) -> Any:
    """`race[black]` becomes `race_black`, and all get their positions if two would be the same."""
    if not isinstance(X, pd.DataFrame) or not any(_RESERVED.search(str(one)) for one in X):
        return X
    # LightGBM itself writes spaces as underscores, and then refuses names that are the same.
    names = ["_".join(_RESERVED.sub(" ", str(name)).split()) or "_" for name in X]
    if len(set(names)) < len(names):
        names = [f"{name}_{at}" for at, name in enumerate(names)]
    return X.set_axis(names, axis=1)
