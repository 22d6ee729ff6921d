"""Find the fitted model of this package inside pipelines and searches."""

from collections.abc import Iterator
from typing import Any

from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from agelogit._estimators._base import Predictor, RiskModel
from agelogit._estimators._pipelines import PipelineParts
from agelogit._estimators._view import ModelView
from agelogit._utils import FloatArray

_NO_STEP = (None, "passthrough")


def layers_of(model: Any) -> Iterator[PipelineParts]:
    """From the outside in. The last layer ends in a fitted `Predictor`."""
    parts = PipelineParts.of(model)
    yield parts
    if isinstance(parts.last, Predictor):
        check_is_fitted(parts.last)
    elif isinstance(parts.last, FrozenEstimator):
        yield from layers_of(parts.last.estimator)
    elif hasattr(parts.last, "best_estimator_"):
        yield from layers_of(parts.last.best_estimator_)
    elif hasattr(parts.last, "refit"):
        raise NotFittedError(
            f"This {type(parts.last).__name__} has no best_estimator_. Fit it, with refit on."
        )
    else:
        raise TypeError(
            "Expected a fitted AgeSpecificLogisticA, B, DR or LT, AgeGrid, AgeSpline or "
            "AgeSpecificClassifier, or a pipeline or search around one, not "
            f"{type(parts.last).__name__}."
        )


def innermost(model: Any) -> tuple[list[Any], Any]:
    """Every transformer, around a grid or inside it, and the estimator behind them."""
    layers = list(layers_of(model))
    layers += map(PipelineParts.of, getattr(layers[-1].last, "estimators_", [])[:1])
    pipelines = [parts.transformers for parts in layers if parts.transformers is not None]
    steps = [step for one in pipelines for _, step in one.steps if step not in _NO_STEP]
    return [s.estimator if isinstance(s, FrozenEstimator) else s for s in steps], layers[-1].last


def final_predictor(model: Any) -> Any:
    return list(layers_of(model))[-1].last


def final_model(model: Any) -> Any:
    """The same, for uses that need coefficients."""
    return _with_coefficients(final_predictor(model))


def model_and_input(model: Any, X: Any) -> tuple[Any, Any]:
    """The final model, and `X` as the transformers around it hand it over."""
    final, X = predictor_and_input(model, X)
    return _with_coefficients(final), X


def _with_coefficients(final: Predictor) -> RiskModel:
    if not isinstance(final, RiskModel):
        raise TypeError(
            f"This needs coefficients and their covariance, which {type(final).__name__} does not "
            "have. Fit AgeSpecificLogisticA, B, DR or LT, alone or in an AgeGrid or AgeSpline."
        )
    return final


def predictor_and_input(model: Any, X: Any) -> tuple[Any, Any]:
    layers = list(layers_of(model))
    for parts in layers:
        X = parts.transform(X)
    return layers[-1].last, X


def is_across_ages(final: Predictor) -> bool:
    return ModelView.of(final).is_across_ages


def ages_of(final: Predictor) -> FloatArray:
    return ModelView.of(final).ages
