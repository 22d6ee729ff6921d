"""Models in a FrozenEstimator are read as they were fitted, here to another cohort."""

import pickle

import numpy as np
import pytest
from lifelines import CoxPHFitter, KaplanMeierFitter
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeSpecificLogisticA, AgeSpecificLogisticDR, make_outcome
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.censoring._adapters._adapt import adapt
from agelogit.metrics import censoring_score, evaluate
from agelogit.plotting import plot_calibration, plot_weights
from tests.censoring.adapters.foreign_cases import (
    frame,
    left_limits,
    make_durations,
    product_limit,
    structured,
    survival,
    uneven,
)

OLD, NEW = make_durations(tied=False, seed=3), make_durations(tied=False, sample_weight=uneven())
OLD_X, OLD_Y = OLD.features.as_table(), make_outcome(OLD.time, ~OLD.observed)
X, Y = NEW.features.as_table(), make_outcome(NEW.time, ~NEW.observed)
AGES = [1.0, 2.0, 5.0]

pytestmark = pytest.mark.filterwarnings("ignore::agelogit.exceptions.PositivityWarning")
each_wrapping = pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        lambda model: GridSearchCV(model, {}, cv=2),
        lambda model: make_pipeline(StandardScaler(), model),
        lambda model: GridSearchCV(make_pipeline(StandardScaler(), model), {}, cv=2),
    ],
    ids=["alone", "search", "pipeline", "both"],
)


@each_wrapping
def test_another_librarys_curves_are_read_and_the_model_is_left_alone(wrap):
    curves = CoxPHSurvivalAnalysis().fit(OLD_X, structured(OLD)).predict_survival_function(X)
    expected = left_limits(curves[0].x, [curve(curve.x) for curve in curves], AGES)
    frozen = FrozenEstimator(wrap(CoxPHSurvivalAnalysis()).fit(OLD_X, structured(OLD)))
    before = pickle.dumps(frozen.estimator), set(vars(frozen))
    assert_allclose(survival(frozen, NEW, AGES), expected, atol=1e-6)
    assert (pickle.dumps(frozen.estimator), set(vars(frozen))) == before


@each_wrapping
@pytest.mark.parametrize("model", [KaplanMeier(), GapTime(KaplanMeier())])
def test_our_own_model_is_read(model, wrap):
    frozen = FrozenEstimator(wrap(model).fit(OLD_X, OLD_Y))
    assert_allclose(survival(frozen, NEW, AGES), product_limit(OLD, AGES))


def test_a_stratified_lifelines_model_is_read():
    cox = CoxPHFitter(strata="b").fit(frame(OLD), "T", "E")
    curves = cox.predict_survival_function(X)[X.index]
    expected = left_limits(curves.index, curves.T, AGES)
    assert_allclose(survival(FrozenEstimator(cox), NEW, AGES), expected)
    with pytest.warns(UserWarning, match="CoxPHFitter is frozen .* without FrozenEstimator"):
        survival(FrozenEstimator(cox), make_durations())


def test_no_weight_moves_a_frozen_g():
    frozen = FrozenEstimator(KaplanMeier().fit(OLD_X, OLD_Y))
    corrected, sandwich = (
        AgeSpecificLogisticA(3, censoring_model=frozen, variance=variance).fit(X, Y)
        for variance in ("corrected", "sandwich")
    )
    assert_allclose(corrected.covariance_, sandwich.covariance_)


def test_a_frozen_model_of_competing_events_is_not_fitted_again():
    class Incidence:
        def predict_cumulative_incidence(self, X, times):
            free = np.exp(-times / 5)
            return np.tile([free, (1 - free) / 2, (1 - free) / 2], (len(X), 1, 1))

    class Fitting(Incidence):
        def fit(self, X, y):
            pass

    y = make_outcome(NEW.time, np.arange(80) % 3, cause=1)
    found, expected = (
        AgeSpecificLogisticDR(3, censoring_model=KaplanMeier(), outcome_model=model).fit(X, y).coef_
        for model in (FrozenEstimator(Incidence()), Fitting())
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (KaplanMeier(), NotFittedError, "frozen KaplanMeier is not fitted"),
        (GridSearchCV(KaplanMeier(), {}), NotFittedError, "no best_estimator_"),
        (KaplanMeierFitter().fit([1, 2]), TypeError, "without FrozenEstimator"),
        (KaplanMeier().fit(OLD_X[["c", "b", "a"]], OLD_Y), ValueError, "feature names"),
    ],
)
def test_what_cannot_be_read_is_refused(model, error, message):
    with pytest.raises(error, match=message):
        adapt(FrozenEstimator(model))._fit(NEW)


@each_wrapping
def test_a_frozen_risk_model_is_scored_and_drawn_as_it_is(wrap):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    model = wrap(AgeSpecificLogisticA(3, censoring_model=KaplanMeier())).fit(OLD_X, OLD_Y)
    frozen, settings = FrozenEstimator(model), {"censoring_model": KaplanMeier()}
    assert_frame_equal(evaluate(frozen, X, Y, **settings), evaluate(model, X, Y, **settings))
    assert censoring_score(frozen, X, Y) == censoring_score(model, X, Y)
    plot_calibration(frozen, X, Y, **settings)
    plot_weights(frozen)
    pyplot.close("all")
