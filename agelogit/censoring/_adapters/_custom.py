"""Any class with `fit(X, y)` and `predict_survival_function(X)`."""

from collections.abc import Sequence
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Features
from agelogit._utils import FloatArray
from agelogit.censoring._adapters._curves import (
    just_before,
    read_at_times,
    read_in_chunks,
    read_steps,
)
from agelogit.censoring._adapters._foreign import ForeignModel
from agelogit.censoring._adapters._sample import ForeignSample
from agelogit.censoring._base import Durations

_TIME_ATTRIBUTES = ("unique_times_", "event_times_", "times_", "time_grid_")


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
