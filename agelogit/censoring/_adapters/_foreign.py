"""What every adapter around another library's estimator does alike."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import Features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._sample import ForeignSample
from agelogit.censoring._base import CensoringModel, Durations, Linearization, Loads, ModelFailure

_ROUNDING = 1e-6  # allows for models that work in single precision


def comes_from(model: Any, package: str, name: str | None = None) -> bool:
    """Whether the model inherits from a package's class, found without importing the package."""
    return any(
        parent.__module__.partition(".")[0] == package and name in (None, parent.__name__)
        for parent in type(model).__mro__
    )


def own_copy(model: Any) -> Any:
    """A clone, or a deep copy of a model that does not follow scikit-learn's protocol."""
    return clone(model, safe=False)


def drawn(durations: Durations) -> Durations:
    """Without the rows that a bootstrap replicate left out."""
    return durations if durations.repeats is None else durations.take(durations.repeats > 0)


def weights_refused(model: Any, role: str) -> ValueError:
    return ValueError(
        f"The {role} {type(model).__name__} cannot take unequal sample weights. Use one that can, "
        "such as CensoringForest, KaplanMeier, lifelines' CoxPHFitter or scikit-survival's "
        'RandomSurvivalForest. If the weights count repeated rows, set weight_type="frequency".'
    )


@contextmanager
def explained_fit(model: Any, durations: Durations) -> Iterator[None]:
    """Say whose failure it was: another library's message seldom does."""
    try:
        with np.errstate(all="ignore"):  # overflow on the way to a failure adds nothing to it
            yield
    except Exception as error:
        raise ModelFailure(
            f"The {durations.role} {type(model).__name__} could not be fitted to "
            f"{durations.observed.sum()} observed time(s) among {len(durations)} rows and "
            f"{durations.features.values.shape[1]} column(s). {_quoted(error)} Check its "
            "settings; give it fewer columns (none constant or duplicated) or a penalty, as in "
            "CoxPHSurvivalAnalysis(alpha=1.0); put StandardScaler before it in a pipeline if a "
            "column is far from 0, as a calendar year is; or use the default model."
        ) from error


@contextmanager
def explained_prediction(model: Any, role: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ModelFailure(
            f"The {role} {type(model).__name__} was fitted but could not predict. "
            f"{_quoted(error)} Mend that, or use the default model."
        ) from error


def _quoted(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().rstrip('.')}."


def checked_probabilities(values: FloatArray) -> FloatArray:
    """Remove rounding noise in place, and refuse anything worse."""
    if values.min(initial=0.0) >= 0 and values.max(initial=1.0) <= 1:
        return values
    bad = ~((values >= -_ROUNDING) & (values <= 1 + _ROUNDING))
    if bad.any():
        raise ValueError(
            f"{bad.sum()} of its probabilities are NaN or outside [0, 1], "
            f"for example {values[bad][0]:g}"
        )
    return np.clip(values, 0.0, 1.0, out=values)


class ForeignModel(CensoringModel):
    """Fits a copy of `model`, and reads G off it. Subclasses speak one library's language."""

    def __init__(self, model: Any) -> None:
        self.model = model

    @abstractmethod
    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        """Fit `fitted_` to the sample, and keep whatever `_read` needs."""

    @abstractmethod
    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        """The values just before the ages, all of which are past the first observed time."""

    def _cox_linearization(self, durations: Durations) -> Linearization | None:
        """None unless the fitted model is a Cox model whose jackknife is known exactly."""
        return None

    @property
    def takes_weights(self) -> bool:
        return bool(has_fit_parameter(self.model, "sample_weight"))

    def target(self, sample: ForeignSample) -> Any:
        """The `y` that the estimator takes."""
        return sample.structured()

    def _fit(self, durations: Durations) -> Self:
        durations = drawn(durations)
        sample = ForeignSample.of(durations)
        if sample.weight is not None and not self.takes_weights:
            raise weights_refused(self.model, durations.role)
        self.role_ = durations.role
        self.first_time_ = durations.time[durations.observed].min(initial=np.inf)
        # Later than `first_time_` only where that is 0.
        self.first_fitted_time_ = sample.time[sample.observed].min(initial=np.inf)
        with explained_fit(self.model, durations):
            self.fitted_ = own_copy(self.model)
            if durations.observed.any():  # else G is 1, and most libraries refuse to fit
                self._learn(sample, durations)
        return self

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        if np.isinf(self.first_time_):
            return [np.ones((len(features), ages.shape[1])) for ages in queries]
        earliest = np.nextafter(self.first_fitted_time_, np.inf)
        with explained_prediction(self.model, self.role_):
            results = self._read(features, [np.maximum(ages, earliest) for ages in queries])
            for values, ages in zip(results, queries, strict=True):
                np.copyto(values, 1.0, where=ages <= self.first_time_)
                checked_probabilities(values)
        return results

    def _linearize(self, durations: Durations) -> Linearization:
        if np.isinf(self.first_time_):
            return unmoved
        return self._cox_linearization(durations) or super()._linearize(durations)

    @property
    def _exposed(self) -> Any:
        return getattr(self, "fitted_", self.model)


def unmoved(loads: Loads, design: FloatArray) -> FloatArray:
    """For a G that no weight moves: it is frozen, or it is 1 since no time was observed."""
    return np.zeros(design.shape)
