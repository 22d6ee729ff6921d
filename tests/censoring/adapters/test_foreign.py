"""Other libraries' models as users meet them: through the estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter, WeibullAFTFitter
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree

from agelogit import AgeSpecificLogisticA, AgeSpecificLogisticB, make_outcome
from agelogit.censoring import GapTime
from agelogit.exceptions import FitError
from tests.censoring.adapters.foreign_cases import (
    counts,
    cox_curves,
    make_durations,
    structured,
    uneven,
)

DURATIONS = make_durations(120)
X = DURATIONS.features.as_table()
Y = make_outcome(DURATIONS.time, ~DURATIONS.observed)
MODELS = [
    CoxPHSurvivalAnalysis(ties="efron"),
    RandomSurvivalForest(3, min_samples_leaf=20, random_state=0),
    FastSurvivalSVM(random_state=0),
    CoxPHFitter(),
    WeibullAFTFitter(),
    make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()),
    GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [0.1, 10.0]}, cv=2),
]

pytestmark = pytest.mark.filterwarnings("ignore::agelogit.exceptions.PositivityWarning")
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


@pytest.mark.parametrize(
    "model", [SurvivalTree(), KaplanMeierFitter(), make_pipeline(StandardScaler(), SurvivalTree())]
)
@pytest.mark.parametrize(
    ("time", "event", "t0", "risk"),
    [
        ([1, 1, 2, 3], [1, 0, 1, 0], 2.5, 0.625),
        ([0, 0, 2, 3], [1, 0, 1, 0], 2.5, 0.625),
        ([1, 2, 3, 3], [1, 0, 1, 0], 2.5, 0.25),
        ([1, 2, 5, 5], [1, 0, 0, 0], 5, 0.25),
    ],
)
def test_weights_worked_out_by_hand(model, time, event, t0, risk):
    fitted = AgeSpecificLogisticA(t0, censoring_model=model, covariates=[])
    fitted.fit(np.zeros((4, 1)), make_outcome(time, event))
    assert_allclose(fitted.weights_, [1, 0, 1.5, 1.5])
    assert_allclose(fitted.predict(np.zeros((1, 1))), risk)


@pytest.mark.parametrize("model", [CoxPHSurvivalAnalysis(ties="efron"), CoxPHFitter()])
@pytest.mark.parametrize("on_gap_time", [False, True])
def test_cox_weights_on_either_clock(model, on_gap_time):
    entry = np.arange(120) % 3 * 0.7 * on_gap_time
    y = make_outcome(entry + DURATIONS.time, ~DURATIONS.observed, entry=entry)
    fitted = AgeSpecificLogisticA(5, censoring_model=GapTime(model) if on_gap_time else model)
    cox = CoxPHSurvivalAnalysis(ties="efron").fit(X, structured(DURATIONS))
    reached = cox_curves(DURATIONS, cox.predict(X), np.minimum(DURATIONS.time, 5 - entry)[:, None])
    is_known = y["event"] | (y["time"] >= 5)
    assert_allclose(fitted.fit(X, y).weights_, is_known / reached[:, 0], rtol=1e-4)


@each_model
def test_a_fit_clones_pickles_and_shows_the_fitted_copy(model):
    fitted = clone(AgeSpecificLogisticB(4, censoring_model=model)).fit(X, Y)
    assert type(fitted.censoring_model_) is type(model)
    assert fitted.censoring_model_ is not fitted.censoring_model
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    assert fitted.weights_.mean() == pytest.approx(1, abs=0.15)


@each_model
def test_nobody_censored_before_t0_gives_weights_of_one(model):
    y = make_outcome(DURATIONS.time + 4 * DURATIONS.observed, ~DURATIONS.observed)
    assert_array_equal(AgeSpecificLogisticA(4, censoring_model=model).fit(X, y).weights_, 1)


@pytest.mark.parametrize("model", [CoxPHSurvivalAnalysis(), CoxPHFitter()])
def test_frequency_weights_equal_repeated_and_dropped_rows(model):
    rows = np.repeat(np.arange(120), counts(120) - 1)
    estimator = AgeSpecificLogisticA(
        4, censoring_model=model, weight_type="frequency", variance="corrected"
    )
    expected = clone(estimator).fit(X.iloc[rows], Y[rows]).summary()
    pd.testing.assert_frame_equal(estimator.fit(X, Y, counts(120) - 1).summary(), expected)


def test_sampling_weights_have_no_scale_and_need_a_model_that_takes_them():
    estimator = AgeSpecificLogisticA(4, censoring_model=CoxPHFitter(penalizer=0.1))
    estimator.set_params(variance="corrected")
    expected = estimator.fit(X, Y, uneven(120)).summary()
    pd.testing.assert_frame_equal(estimator.fit(X, Y, 100 * uneven(120)).summary(), expected)
    with pytest.raises(ValueError, match="censoring model CoxPHSurvivalAnalysis cannot take"):
        estimator.set_params(censoring_model=CoxPHSurvivalAnalysis()).fit(X, Y, uneven(120))


def test_the_bootstrap_refits_a_model_that_takes_no_weights():
    settings = {"censoring_model": CoxPHSurvivalAnalysis(), "covariates": [], "n_bootstrap": 60}
    errors = [
        AgeSpecificLogisticA(4, variance=variance, **settings).fit(X, Y).summary()["se"]
        for variance in ("bootstrap", "corrected")
    ]
    assert_allclose(*errors, rtol=0.25)


@pytest.mark.filterwarnings("ignore")
def test_seven_censorings_and_25_covariates_are_the_censoring_models_failure():
    rng, cox = np.random.default_rng(0), CoxPHSurvivalAnalysis()
    y = make_outcome(rng.exponential(size=100), np.arange(100) >= 7)
    estimator = AgeSpecificLogisticA(1, censoring_model=cox, covariates=[0])
    with pytest.raises(FitError, match=r"censoring model CoxPH.* 7 observed .* fewer columns"):
        estimator.fit(rng.normal(size=(100, 25)), y)
    assert not hasattr(cox, "n_features_in_")
