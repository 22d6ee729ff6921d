"""A working model of the event of interest when other events compete with it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import Cohort, Features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._foreign import (
    checked_probabilities,
    drawn,
    explained_fit,
    explained_prediction,
    own_copy,
    weights_refused,
)
from agelogit.censoring._adapters._frozen import fitted_layers, unwrapped
from agelogit.censoring._adapters._hazardous import Steps, hazardous_target, predict_incidence
from agelogit.censoring._adapters._sample import ForeignSample
from agelogit.censoring._adapters._search import fit_on_copies, innermost
from agelogit.censoring._base import Durations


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
