"""Take a pipeline apart into its transformers and its last step, and put it together again."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline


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
