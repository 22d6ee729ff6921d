"""What all adapters share: the rows that a library is given, and reading G off its curves.

Any class with `predict_survival_function`, or hazardous' `predict_cumulative_incidence`, needs
no more than this.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from inspect import Parameter, signature
from math import isqrt
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import Features
from agelogit._utils import BoolArray, FloatArray, IntArray, Rows
from agelogit.censoring._base import (
    CensoringModel,
    Durations,
    Linearization,
    Loads,
    ModelFailure,
    for_rows,
)

# Frequency weights that add up to more than this are passed as weights, not as repeated rows.
_MOST_REPEATED_ROWS = 2_000_000
# Too small to move a parametric fit, yet visible in single precision.
_TIE_STEP = 5e-7
_ROUNDING = 1e-6  # allows for models that work in single precision
#: Takes some rows and their ages, (1, m) or (rows, m), and returns (rows, m).
Reader: TypeAlias = Callable[[Features, FloatArray], FloatArray]

_CELLS_PER_CHUNK = 2**21  # 16 MB for each array of rows by times
_CELLS_PER_CALL = 2**17  # about as costly as the fixed part of a call to lifelines
_TIME_ATTRIBUTES = ("unique_times_", "event_times_", "times_", "time_grid_")
_MOST_STEPS = 256  # the model's trees tell no more times apart than this


@dataclass(frozen=True)
class ForeignSample:
    """One row per copy of a subject, with positive times."""

    features: Features
    time: FloatArray
    observed: BoolArray
    weight: FloatArray | None  # with mean 1, or None if all are equal
    subject: IntArray  # the row of the durations that each row copies

    @classmethod
    def of(cls, durations: Durations) -> "ForeignSample":
        counts = copies(durations)
        subject = np.repeat(np.arange(len(durations)), counts)
        weight = (durations.weight / counts)[subject]
        is_equal = np.ptp(weight) <= 1e-12 * weight.max()
        time = _positive(durations.time)
        if not durations.ties_at_risk:
            time = _leave_before_ties(time, durations.observed)
        return cls(
            durations.features.take(subject),
            time[subject],
            durations.observed[subject],
            None if is_equal else weight / weight.mean(),
            subject,
        )

    def take(self, rows: Rows) -> "ForeignSample":
        weight = None if self.weight is None else self.weight[rows]
        time, observed = self.time[rows], self.observed[rows]
        return ForeignSample(self.features.take(rows), time, observed, weight, self.subject[rows])

    @property
    def weight_argument(self) -> dict[str, FloatArray]:
        return {} if self.weight is None else {"sample_weight": self.weight}

    def structured(self) -> Any:
        """The outcome in scikit-survival's form."""
        y = np.empty(len(self.time), dtype=[("event", bool), ("time", float)])
        y["event"], y["time"] = self.observed, self.time
        return y


def copies(durations: Durations) -> IntArray:
    """How many rows stand for each subject.

    Counts become rows, because only then do penalties, node sizes and Efron's rule for ties
    see what they would see in the long data.
    """
    if durations.is_frequency and durations.weight.sum() <= _MOST_REPEATED_ROWS:
        return np.rint(durations.weight).astype(np.intp)
    return np.ones(len(durations), np.intp) if durations.repeats is None else durations.repeats


def _positive(time: FloatArray) -> FloatArray:
    """Many fitters refuse time 0. Half the next time keeps the order, and so the risk sets."""
    later = time[time > 0]
    start = later.min() / 2 if len(later) else 1.0
    return np.where(time > 0, time, np.where(time == 0, start, start / 2))


def _leave_before_ties(time: FloatArray, observed: BoolArray) -> FloatArray:
    """Other libraries keep at risk those who leave at an observed time, so move them earlier."""
    tied = ~observed & np.isin(time, time[observed])
    distinct, own = np.append(0.0, np.unique(time)), time[tied]
    gap = own - distinct[np.searchsorted(distinct, own) - 1]
    moved = time.copy()
    moved[tied] = np.minimum(own - np.minimum(gap / 2, _TIE_STEP * own), np.nextafter(own, 0))
    return moved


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


class Adapter(CensoringModel):
    """Stands for the user's `model`, and shows the fitted copy where it makes one."""

    def __init__(self, model: Any) -> None:
        self.model = model

    @property
    def _exposed(self) -> Any:
        return getattr(self, "fitted_", self.model)


class ForeignModel(Adapter):
    """Fits a copy of `model`, and reads G off it. Subclasses speak one library's language."""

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


def unmoved(loads: Loads, design: FloatArray) -> FloatArray:
    """For a G that no weight moves: it is frozen, or it is 1 since no time was observed."""
    return np.zeros(design.shape)


def read_in_chunks(
    read: Reader, features: Features, queries: Sequence[FloatArray], n_times: int
) -> list[FloatArray]:
    """Predict each row once for all queries, from a model whose curves hold `n_times` values."""
    results: list[FloatArray] = [np.empty((len(features), ages.shape[1])) for ages in queries]
    widths = [ages.shape[1] for ages in queries]
    if sum(widths) == 0:
        return results
    size = max(1, _CELLS_PER_CHUNK // max(n_times, sum(widths)))
    for start in range(0, len(features), size):
        rows = slice(start, start + size)
        parts = [for_rows(ages, rows) for ages in queries]
        height = max(len(part) for part in parts)
        ages = np.hstack([np.broadcast_to(part, (height, part.shape[1])) for part in parts])
        values = np.split(read(features.take(rows), ages), np.cumsum(widths)[:-1], axis=1)
        for result, part in zip(results, values, strict=True):
            result[rows] = part
    return results


def read_at_times(
    predict: Callable[[Features, FloatArray], FloatArray],
    features: Features,
    queries: Sequence[FloatArray],
) -> list[FloatArray]:
    """For a model that gives its curves, rows by times, at whatever times it is asked for."""

    def read(rows: Features, ages: FloatArray) -> FloatArray:
        times, position = np.unique(just_before(ages), return_inverse=True)
        values = as_curves(predict(rows, times), len(rows), len(times))
        return np.take_along_axis(values, position.reshape(ages.shape), axis=1)

    # Every row of a chunk is predicted at every other's own ages, so such chunks stay small.
    n_own = sum(ages.shape[1] for ages in queries if len(ages) > 1)
    n_times = _CELLS_PER_CHUNK // (1 + isqrt(_CELLS_PER_CALL // n_own)) if n_own else 1
    return read_in_chunks(read, features, queries, n_times)


def just_before(ages: FloatArray) -> FloatArray:
    return np.nextafter(ages, -np.inf)


def as_curves(values: Any, n_rows: int, n_times: int) -> FloatArray:
    curves = np.asarray(values, dtype=float)
    if curves.shape != (n_rows, n_times):
        raise ValueError(
            f"Its survival curves have shape {curves.shape}, but there are {n_rows} row(s) and "
            f"{n_times} time(s)"
        )
    return curves


def read_steps(times: Any, values: Any, n_rows: int, ages: FloatArray) -> FloatArray:
    """Left limits of step functions that start at 1 and keep their last value."""
    times = np.asarray(times, dtype=float)
    if not np.all(np.diff(times) >= 0):
        raise ValueError("The times of its survival curves are not in increasing order")
    n_before = np.searchsorted(times, ages)
    curves = as_curves(values, n_rows, len(times))
    return np.where(n_before > 0, np.take_along_axis(curves, n_before - 1, axis=1), 1.0)


def read_one_curve(
    times: Any, curve: Any, n_rows: int, queries: Sequence[FloatArray]
) -> list[FloatArray]:
    """Left limits of one step function that all rows share."""
    values = np.append(1.0, curve)
    return [values[np.searchsorted(times, ages)] * np.ones((n_rows, 1)) for ages in queries]


class CustomModel(ForeignModel):
    """Reads functions, an array of rows by times, or a data frame of times by rows."""

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        self.fitted_.fit(sample.features.as_table(), self.target(sample), **sample.weight_argument)
        self.n_times_, self.last_time_ = len(np.unique(sample.time)), sample.time.max()

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        times = signature(self.fitted_.predict_survival_function).parameters.get("times")
        # Asked for other times than its own, a step function may interpolate as lifelines' do.
        if times is not None and (times.default is Parameter.empty or self._lacks_times(features)):
            return read_at_times(self._predict_at, features, queries)
        return read_in_chunks(self._read_chunk, features, queries, self.n_times_)

    def _lacks_times(self, features: Features) -> bool:
        curves = self._predict(features.take(slice(1)))
        has_own = isinstance(curves, pd.DataFrame) or _are_functions(curves)
        return not has_own and self._own_times() is None

    def _own_times(self) -> Any:
        found = (getattr(self.fitted_, name, None) for name in _TIME_ATTRIBUTES)
        return next((times for times in found if times is not None), None)

    def _predict(self, features: Features) -> Any:
        predict = self.fitted_.predict_survival_function
        if "return_array" in signature(predict).parameters and self._own_times() is not None:
            return predict(features.as_table(), return_array=True)
        curves = _in_row_order(predict(features.as_table()))
        return curves if isinstance(curves, pd.DataFrame | np.ndarray) else list(curves)

    def _predict_at(self, features: Features, times: FloatArray) -> Any:
        predict = self.fitted_.predict_survival_function
        curves = _in_row_order(predict(features.as_table(), times=times))
        return curves.T if isinstance(curves, pd.DataFrame) else curves

    def _read_chunk(self, features: Features, ages: FloatArray) -> FloatArray:
        curves, n_rows = self._predict(features), len(features)
        if isinstance(curves, pd.DataFrame):
            return read_steps(curves.index, curves.T, n_rows, ages)
        if _are_functions(curves):
            if len(curves) != n_rows:
                raise ValueError(f"It gave {len(curves)} survival function(s) for {n_rows} row(s)")
            own_ages = np.broadcast_to(ages, (n_rows, ages.shape[1]))
            return np.array(list(map(self._read_function, curves, own_ages)))
        if self._own_times() is None:
            raise ValueError(
                "Its predict_survival_function returns numbers without their times. Store the "
                "times as unique_times_, or return one function of time per row"
            )
        return read_steps(self._own_times(), curves, n_rows, ages)

    def _read_function(self, function: Any, ages: FloatArray) -> FloatArray:
        # scikit-survival's and SciPy's functions hold their times as `x`, and raise outside them.
        times = np.asarray(getattr(function, "x", (0.0, self.last_time_)))
        inside = np.clip(just_before(ages), times[0], times[-1])
        try:
            values = np.asarray(function(inside), dtype=float).reshape(ages.shape)
        except (TypeError, ValueError):  # a function of one time only
            values = np.array([function(age) for age in inside], dtype=float).reshape(ages.shape)
        return np.where(ages > times[0], values, 1.0)


def _in_row_order(curves: Any) -> Any:
    """Follow labels that are a permutation of the rows: lifelines groups curves by stratum."""
    if isinstance(curves, pd.DataFrame | pd.Series):
        axis = curves.ndim - 1
        if set(curves.axes[axis]) == set(range(curves.shape[axis])):
            return curves.sort_index(axis=axis)
    return curves


def _are_functions(curves: Any) -> bool:
    return all(callable(curve) for curve in curves)


@dataclass(frozen=True)
class Steps:
    """Where to read a curve that was learnt from random horizons, and so blurs every jump.

    Just before an observed time, it already holds a part of the jump there. So it is read as
    a step function, each step in its middle, which also bounds the number of predictions.
    """

    starts: FloatArray
    middles: FloatArray

    @classmethod
    def of(cls, durations: Durations) -> "Steps":
        times = durations.time[durations.observed]
        starts = np.unique(times)
        if len(starts) > _MOST_STEPS:
            levels = np.linspace(0, 1, _MOST_STEPS)
            starts = np.unique(np.quantile(times, levels, method="inverted_cdf"))
        return cls(starts, (starts + np.append(starts[1:], durations.time.max())) / 2)


class HazardousModel(ForeignModel):
    """Each step of G is predicted once, for the rows that need it."""

    def target(self, sample: ForeignSample) -> Any:
        return hazardous_target(sample.observed.astype(int), sample.time)

    def _learn(self, sample: ForeignSample, durations: Durations) -> None:
        self.fitted_.fit(sample.features.as_table(), self.target(sample), **sample.weight_argument)
        self.steps_ = Steps.of(durations)

    def _read(self, features: Features, queries: Sequence[FloatArray]) -> list[FloatArray]:
        n_rows, starts = len(features), self.steps_.starts
        steps = np.hstack(
            [
                np.broadcast_to(np.searchsorted(starts, ages) - 1, (n_rows, ages.shape[1]))
                for ages in queries
            ],
            dtype=np.int16,
        )
        values = np.empty(steps.shape)
        for step in np.unique(steps):
            row, column = np.nonzero(steps == step)
            rows, position = np.unique(row, return_inverse=True)
            curves = predict_incidence(self.fitted_, features.take(rows), self.steps_.middles[step])
            values[row, column] = curves[position, 0]
        ends = np.cumsum([ages.shape[1] for ages in queries])
        return [part.copy() for part in np.split(values, ends[:-1], axis=1)]


def hazardous_target(cause: IntArray, time: FloatArray) -> pd.DataFrame:
    return pd.DataFrame({"event": cause, "duration": time})


def predict_incidence(model: Any, features: Features, time: float) -> FloatArray:
    """By row: the chance of no event by `time`, then of each cause."""
    if getattr(model, "show_progressbar", False):  # else a bar for each of hundreds of calls
        model = copy(model)
        model.show_progressbar = False
    curves = model.predict_cumulative_incidence(features.as_table(), times=np.array([time]))
    return np.asarray(curves, dtype=float)[:, :, 0]
