"""Take a model apart into its formula and its estimator, and put them together again."""

from dataclasses import dataclass
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from agelogit._estimators import AcrossAges, PipelineParts, layers_of
from agelogit._formula import Formula


@dataclass(frozen=True)
class FormulaStep:
    """A fitted formula, and its place in a model."""

    formula: Formula
    names: list[str]  # of its step in the pipeline, and of the next
    is_inside: bool  # a grid or spline is around the pipeline, and not its last step
    is_frozen: bool

    def before(self, last: Any) -> Pipeline:
        step = FrozenEstimator(self.formula) if self.is_frozen else self.formula
        return Pipeline(list(zip(self.names, [step, last], strict=True)))


@dataclass(frozen=True)
class SavedParts:
    """Without any search or freezing around them."""

    step: FormulaStep | None
    final: Any  # the model at one age or across ages
    single: Any  # the estimator at its first age

    @classmethod
    def of(cls, model: Any) -> "SavedParts":
        layers = list(layers_of(model))
        final, n_around = layers[-1].last, len(layers)
        if isinstance(final, AcrossAges):
            layers.append(PipelineParts.of(final.estimators_[0]))
        steps = [
            (at, name, step.estimator if isinstance(step, FrozenEstimator) else step, step)
            for at, parts in enumerate(layers)
            for name, step in (() if parts.transformers is None else parts.transformers.steps)
            if step is not None and step != "passthrough"
        ]
        if not steps:
            return cls(None, final, layers[-1].last)
        if [type(step[2]) for step in steps] != [Formula]:
            raise TypeError(
                "A pipeline becomes data only if its one transformer is a Formula, but this has "
                f"{', '.join(type(step[2]).__name__ for step in steps)}. Write the transformation "
                "as a Formula. Or take the last step, pipeline[-1], which needs the transformed "
                "columns (for several ages, fit with the grid last), or pickle the whole."
            )
        at, name, formula, given = steps[0]
        step = FormulaStep(formula, [name, layers[at].name], at == n_around, formula is not given)
        return cls(step, final, layers[-1].last)
