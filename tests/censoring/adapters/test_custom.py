"""A user's own class, which here has no `get_params` and knows that S(t) = exp(-rate t)."""

import math

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import interp1d
from sksurv.functions import StepFunction

from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import ModelFailure
from tests.censoring.adapters.foreign_cases import AGES, make_durations, read, survival, uneven

TIMES = np.array([2.0, 3.0, 6.0])
DURATIONS = make_durations()
RATES = np.exp(DURATIONS.features.values[:, :1]) / 10


def curves(X, times=TIMES):
    return np.exp(-np.outer(np.exp(X["a"]) / 10, times))


class Plain:
    def __init__(self, predict, **attributes):
        self.predict = predict
        vars(self).update(attributes)

    def fit(self, X, y):
        self.y_ = y

    def predict_survival_function(self, X):
        return self.predict(X)


class WithTimes(Plain):
    def predict_survival_function(self, X, times):
        return self.predict(X, times)


class WithOptionalTimes(Plain):
    def predict_survival_function(self, X, times=TIMES):
        return self.predict(X, times)


def as_frame(X, times=TIMES):
    return pd.DataFrame(curves(X, times).T, index=times)


@pytest.mark.parametrize(
    "model",
    [
        Plain(lambda X: np.array([StepFunction(TIMES, row) for row in curves(X)])),
        Plain(lambda X: (interp1d(TIMES, row, kind="previous") for row in curves(X))),
        Plain(curves, unique_times_=TIMES),
        Plain(lambda X: curves(X).tolist(), event_times_=list(TIMES)),
        Plain(as_frame),
        Plain(lambda X: as_frame(X).sample(frac=1, axis=1, random_state=0)),
        Plain(lambda X: as_frame(X).set_axis([0] * len(X), axis=1)),
        Plain(lambda X: pd.Series([StepFunction(TIMES, row) for row in curves(X)])[::-1]),
        WithOptionalTimes(as_frame),
        WithOptionalTimes(curves, unique_times_=TIMES),
    ],
)
def test_steps_give_their_left_limits(model):
    assert_array_equal(AGES, [-1, 0, 1, 2, 2.5, 3, 5, 7.25, 100])
    assert_allclose(survival(model, DURATIONS), np.exp(-RATES * [0, 0, 0, 0, 2, 2, 3, 6, 6]))


@pytest.mark.parametrize(
    ("model", "last"),
    [
        (WithTimes(curves), 100),
        (WithTimes(as_frame), 100),
        (WithTimes(lambda X, times: as_frame(X, times).iloc[:, ::-1]), 100),
        (WithOptionalTimes(curves), 100),
        (Plain(lambda X: [lambda t, a=a: np.exp(-np.exp(a) * t / 10) for a in X["a"]]), 8),
        (Plain(lambda X: [lambda t, a=a: math.exp(-math.exp(a) * t / 10) for a in X["a"]]), 8),
    ],
)
def test_continuous_curves_are_read_where_asked_from_the_first_observed_time_on(model, last):
    expected = np.exp(-RATES * [0, 0, 0, 2, 2.5, 3, 5, 7.25, last])
    assert_allclose(survival(model, DURATIONS), expected)


def test_it_is_fitted_to_the_censorings_with_weights_of_mean_one():
    class Weighted(Plain):
        def fit(self, X, y, sample_weight=None):
            self.y_, self.weight_ = y, sample_weight

    model = Weighted(as_frame)
    copy = adapt(model)._fit(make_durations(sample_weight=uneven()))._exposed
    assert_array_equal(copy.y_["event"], DURATIONS.observed)
    assert_allclose(copy.weight_, uneven() / uneven().mean())
    assert not hasattr(model, "y_")


def test_each_row_is_predicted_once_for_all_queries():
    sizes = []
    fitted = adapt(Plain(lambda X: sizes.append(len(X)) or as_frame(X)))._fit(DURATIONS)
    fitted._survival(DURATIONS.features, DURATIONS.entry, [AGES[None], DURATIONS.time[:, None]])
    assert sizes == [80]


def test_rounding_noise_is_removed():
    model = Plain(lambda X: np.tile([1 + 1e-9, 0.5, -1e-9], (len(X), 1)), times_=TIMES)
    assert_array_equal(survival(model, DURATIONS, [2.5, 7]), [[1, 0]] * 80)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Plain(lambda X: as_frame(X) * 100), r"outside \[0, 1\]"),
        (Plain(lambda X: as_frame(X) * np.nan), "for example nan"),
        (Plain(curves), "Store the times as unique_times_"),
        (Plain(lambda X: curves(X).T, times_=TIMES), r"shape \(3, 80\)"),
        (Plain(curves, times_=TIMES[::-1]), "increasing order"),
        (Plain(lambda X: [np.exp]), r"1 survival function\(s\) for 80"),
    ],
)
def test_bad_curves_are_an_error_that_names_the_model(model, message):
    fitted = adapt(model)._fit(DURATIONS)
    with pytest.raises(ModelFailure, match=f"censoring model Plain .*{message}"):
        read(fitted, DURATIONS)


def test_stratified_lifelines_curves_go_to_their_own_subjects():
    class Stratified:
        def fit(self, X, y):
            self.cox = CoxPHFitter(strata="b").fit(X.assign(T=y["time"], E=y["event"]), "T", "E")

        def predict_survival_function(self, X):
            return self.cox.predict_survival_function(X)

    durations = make_durations(tied=False)
    assert_allclose(survival(Stratified(), durations), survival(CoxPHFitter(strata="b"), durations))
