"""A pipeline that ends in any survival estimator."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import Features, read_features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._foreign import (
    drawn,
    explained_fit,
    explained_prediction,
    own_copy,
)
from agelogit.censoring._adapters._sample import ForeignSample
from agelogit.censoring._base import CensoringModel, Durations, Linearization


class PipelineModel(CensoringModel):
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

    @property
    def _exposed(self) -> Any:
        return getattr(self, "fitted_", self.model)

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
