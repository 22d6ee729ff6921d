"""A model in scikit-learn's `FrozenEstimator`, which is read as it was fitted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from agelogit._data import Features, check_columns
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._custom import CustomModel
from agelogit.censoring._adapters._foreign import comes_from, explained_prediction, unmoved
from agelogit.censoring._adapters._hazardous import HazardousModel, Steps
from agelogit.censoring._adapters._pipeline import transform
from agelogit.censoring._adapters._sample import ForeignSample
from agelogit.censoring._adapters._search import is_search
from agelogit.censoring._adapters._sksurv import predicts_log_hazard
from agelogit.censoring._adapters._ties import warn_of_heavy_ties
from agelogit.censoring._base import CensoringModel, Durations, Linearization


class FrozenModel(CensoringModel):
    """Nothing is fitted, and nothing that the caller's model holds is written to."""

    def __init__(self, model: FrozenEstimator) -> None:
        self.model = model

    def _fit(self, durations: Durations) -> Self:
        leaf, self.role_ = fitted_layers(self.model)[-1], durations.role
        features = self._input(durations.features)
        if isinstance(leaf, CensoringModel):
            self.reader_ = leaf
            return self
        if hasattr(leaf, "predict_cumulative_incidence"):
            self.reader_ = _FittedIncidence(leaf)
        elif hasattr(leaf, "predict_survival_function"):
            self.reader_ = _FittedCurves(leaf)
        else:
            raise TypeError(
                f"The frozen {durations.role} {type(leaf).__name__} predicts no survival curve "
                "for each row. Pass a survival estimator without FrozenEstimator, to be fitted."
            )
        if predicts_log_hazard(leaf) or comes_from(leaf, "lifelines", "RegressionFitter"):
            fault = "is frozen with curves that suit only untied times"
            warn_of_heavy_ties(leaf, durations, fault, "Pass a Cox model without FrozenEstimator.")
        self.reader_._fit(replace(durations, features=features))
        return self

    def _input(self, features: Features) -> Features:
        with explained_prediction(self.model, self.role_):
            leaf, features = unwrapped(self.model, features)
            if isinstance(leaf, CensoringModel) and hasattr(leaf, "n_features_in_"):
                check_columns(leaf, features, reset=False)
        return features

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        return self.reader_._survival(self._input(features), entry, queries)

    def _linearize(self, durations: Durations) -> Linearization:
        return unmoved

    @property
    def _exposed(self) -> Any:
        return self.model


class _FittedCurves(CustomModel):
    takes_weights = True

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        self.fitted_ = self.model
        self.n_times_, self.last_time_ = len(np.unique(sample.time)), sample.time.max()


class _FittedIncidence(HazardousModel):
    takes_weights = True

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        self.fitted_, self.steps_ = self.model, Steps.of(durations)


def fitted_layers(model: Any) -> list[Any]:
    """From the outside in, through frozen models, pipelines and the winners of searches."""
    if isinstance(model, FrozenEstimator):
        return [model, *fitted_layers(model.estimator)]
    if isinstance(model, Pipeline):
        return [model, *fitted_layers(model.steps[-1][1])]
    if is_search(model):
        if not hasattr(model, "best_estimator_"):
            raise NotFittedError(
                f"The {type(model).__name__} has no best_estimator_. Fit it with refit on, or "
                "pass it without FrozenEstimator."
            )
        return [model, *fitted_layers(model.best_estimator_)]
    if isinstance(model, CensoringModel) or comes_from(model, "sksurv"):
        advice = "The frozen %(name)s is not fitted. Fit it, or pass it without FrozenEstimator."
        check_is_fitted(model, msg=advice)
    return [model]


def unwrapped(model: Any, features: Features) -> tuple[Any, Features]:
    """The fitted model at the centre, and the columns as they reach it."""
    layers = fitted_layers(model)
    for layer in layers:
        if isinstance(layer, Pipeline):
            features = transform(layer, features)
    return layers[-1], features
