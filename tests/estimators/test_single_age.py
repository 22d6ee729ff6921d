"""The members and arguments of the estimators at one age."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import norm
from sklearn.exceptions import NotFittedError
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import make_outcome
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError
from tests.oracles import (
    A,
    B,
    blank,
    coefficients,
    every_approach,
    no_stray_warning,
    simulate,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning
X, Y = simulate(entry=True)


@every_approach
def test_attributes_and_predictions_have_their_shapes_and_agree(approach):
    model = with_km(approach)
    assert model.fit(X, Y) is model
    assert type(model.intercept_) is float
    assert (model.coef_.shape, model.covariance_.shape) == ((2,), (3, 3))
    assert model.weights_.shape == (200,)
    assert model.censoring_model_.n_strata_ == 1
    assert not hasattr(model.censoring_model, "n_strata_")
    log_odds = model.intercept_ + X.to_numpy() @ model.coef_
    assert_allclose(model.decision_function(X), log_odds, strict=True)
    assert_allclose(model.predict(X), expit(log_odds), strict=True)
    assert_allclose(model.predict_proba(X), expit(np.outer(log_odds, [-1, 1])), strict=True)


@every_approach
def test_the_summary_is_wald_inference(approach):
    model = with_km(approach).fit(X, Y)
    coef, se = coefficients(model), np.sqrt(model.covariance_.diagonal())
    lower, upper = norm.interval(0.9, coef, se)
    expected = {"coef": coef, "se": se, "lower": lower, "upper": upper, "z": coef / se}
    expected |= {"p_value": 2 * norm.sf(abs(coef / se)), "odds_ratio": np.exp(coef)}
    expected |= {"or_lower": np.exp(lower), "or_upper": np.exp(upper)}
    terms = pd.Index(["intercept", "dose", "male"], name="term")
    pd.testing.assert_frame_equal(model.summary(0.9), pd.DataFrame(expected, index=terms))


@every_approach
def test_risk_intervals_follow_the_delta_method_and_keep_the_index(approach):
    model, new = with_km(approach).fit(X, Y), X[:3].set_axis(list("cab"))
    x = with_intercept(new)
    log_odds, se = x @ coefficients(model), np.sqrt(np.diag(x @ model.covariance_ @ x.T))
    risk, (lower, upper) = expit(log_odds), expit(norm.interval(0.8, log_odds, se))
    expected = {"risk": risk, "se": se * risk * (1 - risk), "lower": lower, "upper": upper}
    pd.testing.assert_frame_equal(
        model.predict_interval(new, 0.8), pd.DataFrame(expected, new.index)
    )


@every_approach
def test_diagnostics_by_hand(approach):
    y = make_outcome([1, 1, 2, 3, 4], [1, 0, 1, 0, 0], entry=[0, 0, 0, 0, 3])
    found = with_km(approach, 2.5, covariates=[]).fit(blank(y), y).diagnostics()
    expected = {"at_risk": 4, "cases": 2, "controls": 1, "censored": 1, "smallest_g": 2 / 3}
    expected |= {"mean_weight": 1, "largest_weight": 1.5, "effective_n": 16 / 5.5, "capped": 0}
    expected |= {"unsupported": 0, "converged": True, "failed_replicates": 0}
    assert found.drop("n_iter").to_dict() == pytest.approx(expected)


@pytest.mark.heavy
@pytest.mark.usefixtures("lenient")
@every_approach
def test_the_score_uses_the_default_forest_on_the_scored_rows(approach):
    halved = KnownCensoring(lambda t, X, entry: np.full(len(t), 0.8))
    model = approach(2.5, censoring_model=halved, covariates=[]).fit(X, Y)
    table, y = simulate(seed=1, entry=True)
    s = np.linspace(1, 3, 200)
    weights = A(2.5, censoring_model=CensoringForest()).fit(table, y, s).weights_
    losses = weights * ((y["event"] & (y["time"] <= 2.5)) - model.predict(table)) ** 2
    assert_allclose(model.score(table, y, s), -s @ losses / s[y["entry"] <= 2.5].sum())


def test_the_score_without_censoring_is_minus_the_brier_score():
    y = make_outcome([1, 6, 7, 8], [1, 1, 1, 1])
    assert_allclose(with_km(B, covariates=[]).fit(blank(y), y).score(blank(y), y), -3 / 16)


@every_approach
@pytest.mark.parametrize("covariates", [["male"], [1], [-1], "male", np.array([1]), X.columns[1:]])
def test_covariates_pick_columns_by_name_or_position(approach, covariates):
    model = with_km(approach, covariates=covariates).fit(X, Y)
    assert model.summary().index.tolist() == ["intercept", "male"]
    assert_allclose(
        model.decision_function(X), model.intercept_ + model.coef_ * X[["male"]].values[:, 0]
    )


@every_approach
def test_covariates_set_the_order_of_the_terms(approach):
    turned = with_km(approach, covariates=["male", "dose"]).fit(X, Y)
    plain = with_km(approach).fit(X, Y)
    assert_allclose(turned.coef_, plain.coef_[::-1])
    assert_allclose(turned.predict_interval(X), plain.predict_interval(X))


@every_approach
def test_the_censoring_model_sees_the_columns_that_are_left_out(approach):
    model = approach(5, censoring_model=KaplanMeier(["male"]), covariates=[]).fit(X, Y)
    assert (model.censoring_model_.n_strata_, model.coef_.shape) == (2, (0,))


def test_the_default_censoring_model_is_a_forest_seeded_by_random_state():
    table, y = simulate(30)
    default = A(5, covariates=[], random_state=3).fit(table, y)
    assert default.censoring_model_.get_params() == CensoringForest(random_state=3).get_params()


@pytest.mark.parametrize("verbose", [0, 1])
def test_only_verbose_shows_progress(verbose, capsys):
    with_km(A, variance="bootstrap", n_bootstrap=3, verbose=verbose).fit(X, Y)
    shown = capsys.readouterr()
    assert (shown.out, "Bootstrap" in shown.err, bool(shown.err)) == ("", verbose, verbose)


@every_approach
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("t0", [None, -1, np.nan, np.inf, "5", [5, 6], True]),
        ("covariates", [["age"], [2], [0, "dose"], [True, False], [0.0], 1.5, {"dose", "male"}]),
        ("risk_set", ["no", None, 2]),
        ("variance", ["robust", None]),
        ("n_bootstrap", [1, 2.5, None]),
        ("weight_type", ["counts", None]),
        ("max_weight", [0.5, np.nan, "10"]),
        ("penalty", [-1, None, "l2", np.inf]),
        ("max_iter", [0, 1.5]),
        ("tol", [0, -1]),
        ("n_jobs", [0, 1.5, "all"]),
        ("random_state", ["seed", -1, 0.5]),
    ],
)
def test_a_bad_argument_is_named(approach, name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} "):
            with_km(approach).set_params(**{name: value}).fit(X, Y)


@pytest.mark.parametrize("level", [0, 1, 95, "95%", np.nan])
def test_a_bad_level_is_refused(level):
    model = with_km(A).fit(X, Y)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        model.summary(level)
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        model.predict_interval(X, level)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[1:]}, "X has 199 rows but y has 200"),
        ({"y": Y["time"]}, "make_outcome"),
        ({"sample_weight": np.ones(3)}, "sample_weight has 3 rows"),
        ({"sample_weight": np.ones((200, 1))}, "one value per subject"),
        ({"sample_weight": np.zeros(200)}, "zero in every row"),
        ({"sample_weight": [1, -1, None, "a", np.inf] * 40}, r"160 row\(s\), first in row 1"),
        ({"sample_weight": np.ma.masked_equal([1, 99] * 100, 99)}, r"missing.*100 row"),
        ({"sample_weight": np.full(200, 1.5)}, "not a whole number"),
        ({"sample_weight": X["male"][::-1]}, "different orders"),
        ({"y": pd.DataFrame(Y)[::-1]}, "different orders"),
        ({"cluster": [1, None] * 100}, r"cluster is missing in 100 row\(s\), first in row 1"),
        ({"cluster": ["a"] * 200}, "only one cluster"),
        ({"cluster": [1, 2]}, "cluster has 2 rows"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        with_km(A, weight_type="frequency").fit(**{"X": X, "y": Y, **arguments})


@pytest.mark.parametrize(
    "method", ["predict", "predict_proba", "decision_function", "predict_interval"]
)
def test_an_unfitted_estimator_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(A(5), method)(X)


@every_approach
@pytest.mark.parametrize(
    "censoring", [KaplanMeier(), CensoringForest(2), GapTime(CoxPHSurvivalAnalysis())]
)
def test_a_failed_fit_leaves_the_data_and_the_estimators_untouched(approach, censoring):
    model = approach(500, censoring_model=censoring)
    arguments = X.to_numpy()[:60].copy(), Y[:60].copy(), np.ones(60), np.arange(60)
    before = pickle.dumps((model, arguments))
    with pytest.raises(FitError):
        model.fit(*arguments)
    assert pickle.dumps((model, arguments)) == before


@every_approach
def test_a_failed_refit_keeps_the_last_fit_whole(approach):
    model = with_km(approach).fit(X, Y)
    before = model.predict(X)
    with pytest.raises(FitError):
        model.fit(X.assign(copy=X["dose"]), Y)
    assert_array_equal(model.predict(X), before)


def test_a_fit_does_not_follow_later_changes_to_the_data():
    table, y = X.to_numpy().copy(), Y.copy()
    model = with_km(A).fit(table, y)
    before = pickle.dumps(model)
    table[:], y["time"] = 0, 9
    assert pickle.dumps(model) == before
