"""hazardous' SurvivalBoost, and models that speak as it does."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Features
from agelogit._utils import FloatArray, IntArray
from agelogit.censoring._adapters._foreign import ForeignModel, ForeignSample
from agelogit.censoring._base import Durations

_MOST_STEPS = 256  # the model's trees tell no more times apart than this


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
