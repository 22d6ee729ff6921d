"""Turn any survival estimator into a `CensoringModel`."""

from typing import Any

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from agelogit.censoring._adapters._custom import CustomModel
from agelogit.censoring._adapters._foreign import comes_from, own_copy
from agelogit.censoring._adapters._frozen import FrozenModel
from agelogit.censoring._adapters._hazardous import HazardousModel
from agelogit.censoring._adapters._lifelines import adapt_lifelines
from agelogit.censoring._adapters._pipeline import PipelineModel
from agelogit.censoring._adapters._search import SearchModel, innermost, is_search
from agelogit.censoring._adapters._sksurv import SksurvMarginal, adapt_sksurv
from agelogit.censoring._base import CensoringModel


def adapt(model: Any, role: str = "censoring model") -> CensoringModel:
    """A new, unfitted model. Fitting it never changes the one that was passed."""
    if isinstance(model, type):
        raise TypeError(
            f"The {role} is the class {model.__name__}, not an instance of it. "
            f"Pass {model.__name__}(), with the parentheses."
        )
    if isinstance(model, CensoringModel):
        return clone(model)
    if isinstance(model, FrozenEstimator):
        return FrozenModel(model)
    if isinstance(model, Pipeline) or is_search(model):
        adapt(innermost(model), role)  # refuses what is no survival estimator before any fit
        composite = PipelineModel if isinstance(model, Pipeline) else SearchModel
        return composite(own_copy(model), adapt)  # a copy, since `_settled` values are set on it
    if comes_from(model, "lifelines"):
        return adapt_lifelines(model, role)
    if comes_from(model, "sksurv", "SurvivalFunctionEstimator"):
        return SksurvMarginal(model)
    if _can(model, "predict_cumulative_incidence"):
        return HazardousModel(model)
    # Asked of the class, since its wrappers hide their methods until they are fitted.
    if comes_from(model, "sksurv") and _can(type(model), "predict"):
        return adapt_sksurv(model, role)
    if _can(model, "predict_survival_function"):
        return CustomModel(model)
    shown = repr(model) if isinstance(model, str) else f"of type {type(model).__name__}"
    raise TypeError(
        f"The {role}, {shown}, is not a survival estimator. Pass an instance of one from "
        "agelogit.censoring (such as KaplanMeier() or CensoringForest()), scikit-survival, "
        "lifelines or hazardous, or of a class with fit(X, y) and predict_survival_function(X)."
    )


def _can(model: Any, method: str) -> bool:
    return hasattr(model, "fit") and hasattr(model, method)
