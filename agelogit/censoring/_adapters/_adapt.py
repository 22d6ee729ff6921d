"""Choose the adapter for any survival estimator, also in a pipeline or a `FrozenEstimator`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from agelogit._data import Cohort, Features, check_columns, read_features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._cox import warn_of_heavy_ties
from agelogit.censoring._adapters._foreign import (
    Adapter,
    CustomModel,
    ForeignSample,
    HazardousModel,
    Steps,
    checked_probabilities,
    comes_from,
    drawn,
    explained_fit,
    explained_prediction,
    hazardous_target,
    own_copy,
    predict_incidence,
    unmoved,
    weights_refused,
)
from agelogit.censoring._adapters._lifelines import adapt_lifelines
from agelogit.censoring._adapters._search import SearchModel, fit_on_copies, innermost, is_search
from agelogit.censoring._adapters._sksurv import SksurvMarginal, adapt_sksurv, predicts_log_hazard
from agelogit.censoring._base import CensoringModel, Durations, Linearization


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


class PipelineModel(Adapter):
    """Fits the transformers, then hands their output to the last step's own adapter."""

    def __init__(self, model: Pipeline, adapt: Callable[[Any, str], CensoringModel]) -> None:
        self.model = model
        self.adapt = adapt

    def _fit(self, durations: Durations) -> Self:
        durations = drawn(durations)
        self.fitted_, self.role_ = own_copy(self.model), durations.role
        name, last = self.fitted_.steps[-1]
        with explained_fit(self.model, durations):
            self._fit_transformers(ForeignSample.of(durations))
            transformed = replace(durations, features=transform(self.fitted_, durations.features))
        self.last_ = self.adapt(last, durations.role)._fit(transformed)
        self.fitted_.steps[-1] = (name, self.last_._exposed)
        return self

    def _fit_transformers(self, sample: ForeignSample) -> None:
        table, y = sample.features.as_table(), sample.structured()
        for step in _transformers(self.fitted_.steps[:-1]):
            weight = sample.weight_argument if has_fit_parameter(step, "sample_weight") else {}
            step.fit(table, y, **weight)
            table = step.transform(table)

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        with explained_prediction(self.model, self.role_):
            transformed = transform(self.fitted_, features)
        return self.last_._survival(transformed, entry, queries)

    def _linearize(self, durations: Durations) -> Linearization:
        """The transformers are taken as fixed."""
        transformed = transform(self.fitted_, durations.features)
        return self.last_._linearize(replace(durations, features=transformed))

    @property
    def _is_estimated(self) -> bool:  # type: ignore[override]
        return self.adapt(self.model.steps[-1][1], "censoring model")._is_estimated

    def _settled(self) -> dict[str, Any]:
        prefix = f"model__{self.model.steps[-1][0]}__"
        chosen = self.last_._settled()
        return {prefix + name.removeprefix("model__"): value for name, value in chosen.items()}


def transform(pipeline: Pipeline, features: Features) -> Features:
    """What the last step of a fitted pipeline sees."""
    table = features.as_table()
    for step in _transformers(pipeline.steps[:-1]):
        table = step.transform(table)
    return read_features(table)


def _transformers(steps: Sequence[tuple[str, Any]]) -> Iterator[Any]:
    for _, step in steps:
        if isinstance(step, Pipeline):
            yield from _transformers(step.steps)
        elif step is not None and step != "passthrough":
            yield step


class FrozenModel(Adapter):
    """Nothing is fitted, and nothing that the caller's model holds is written to."""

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
            warn_of_heavy_ties("ties_in_frozen_model", leaf, durations)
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


@dataclass(frozen=True)
class Incidence:
    """A fitted model with `predict_cumulative_incidence`, perhaps in a pipeline or search."""

    exposed: Any
    steps: Steps
    role: str

    def curves(self, features: Features, ages: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The chances of no event, and of the event of interest, by each age: both (n, m)."""
        shape = (len(features), len(ages))
        event_free, incidence = np.ones(shape), np.zeros(shape)
        steps = np.searchsorted(self.steps.starts, ages, side="right") - 1
        with explained_prediction(self.exposed, self.role):
            model, features = unwrapped(self.exposed, features)
            for step in np.unique(steps[steps >= 0]):
                values = predict_incidence(model, features, self.steps.middles[step])
                event_free[:, steps == step] = values[:, :1]
                incidence[:, steps == step] = values[:, 1:2]
            return checked_probabilities(event_free), checked_probabilities(incidence)


def fit_incidence(model: Any, cohort: Cohort) -> Incidence | None:
    """Fit a copy of the model to both kinds of event. None if it cannot tell them apart."""
    is_frozen = isinstance(model, FrozenEstimator)
    leaf = fitted_layers(model)[-1] if is_frozen else innermost(model)
    if isinstance(leaf, type) or not hasattr(leaf, "predict_cumulative_incidence"):
        return None
    outcome = cohort.outcome
    cause = outcome.event + 2 * outcome.competing
    if cohort.repeats is not None:
        cause = cause[cohort.repeats > 0]
    durations = drawn(replace(Durations.of_event(cohort), observed=~outcome.censored))
    if is_frozen:
        return Incidence(model, Steps.of(durations), durations.role)
    sample = ForeignSample.of(durations)
    if sample.weight is not None and not has_fit_parameter(leaf, "sample_weight"):
        raise weights_refused(leaf, durations.role)
    with explained_fit(model, durations):
        if not np.any(cause == 1):
            raise ValueError("Nobody has the event of interest")
        fitted = own_copy(model)
        target = hazardous_target(cause[sample.subject], sample.time)
        fit_on_copies(fitted, sample, target, durations.rows)
    return Incidence(fitted, Steps.of(durations), durations.role)
