"""W on cohorts small enough to work out by hand, and the checks that it can be trusted."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from agelogit import make_outcome
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError, PositivityWarning
from tests.oracles import (
    A,
    a_and_b,
    blank,
    coefficients,
    equation,
    every_approach,
    ipc_weights,
    no_stray_warning,
    root,
    simulate,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning


@a_and_b
@pytest.mark.parametrize(
    ("time", "event", "t0", "weights", "risk"),
    [
        ([1, 1, 2, 3], [1, 0, 1, 0], 2.5, [1, 0, 1.5, 1.5], 0.625),
        ([1, 2, 3, 3], [1, 0, 1, 0], 2.5, [1, 0, 1.5, 1.5], 0.25),
        ([1, 2, 5, 5], [1, 0, 0, 0], 5, [1, 0, 1.5, 1.5], 0.25),
        ([1, 2, 3, 4], [2, 1, 0, 0], 2.5, [1, 1, 1, 1], 0.25),
        ([1, 2, 3, 4], [0, 2, 1, 0], 3, [0, 4 / 3, 4 / 3, 4 / 3], 1 / 3),
        ([0, 0, 1, 2], [1, 0, 1, 0], 1, [1, 0, 1.5, 1.5], 0.625),
    ],
    ids=["tie", "G-ends-after-t0", "censored-at-t0", "competing", "case-at-t0", "age-0"],
)
def test_weights_and_risk_by_hand(approach, time, event, t0, weights, risk):
    y = make_outcome(time, event, cause=1)
    model = with_km(approach, t0, covariates=[]).fit(blank(y), y)
    assert_allclose(model.weights_, weights)
    assert_allclose(model.predict([[0]]), risk)


@a_and_b
def test_an_event_leaves_before_a_tied_censoring_in_another_librarys_model(approach):
    y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0])
    model = approach(2.5, censoring_model=SurvivalTree(), covariates=[]).fit(blank(y), y)
    assert_allclose(model.weights_, [1, 0, 1.5, 1.5])
    assert_allclose(model.predict([[0]]), 0.625)


@a_and_b
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("kind", ["entry", "known", "competing"])
def test_the_fit_is_the_root_of_the_equation(approach, ties, kind):
    X, y = simulate(80, ties=ties, **{"entry": True, kind: True})
    s = np.random.default_rng(0).uniform(0.5, 2, 80)
    model, weights = with_km(approach).fit(X, y, sample_weight=s), ipc_weights(y, 5, s)
    response, weight = equation(approach, y, 5, weights)
    assert_allclose(model.weights_, weights)
    assert_allclose(coefficients(model), root(with_intercept(X), response, weight * s))


@every_approach
def test_an_age_that_nobody_is_followed_to_is_refused(approach):
    y = make_outcome([1, 2], [1, 0])
    with pytest.raises(FitError, match=r"followed to age 3.*Ages from 1 to 2 can be fitted"):
        with_km(approach, 3, covariates=[]).fit(blank(y), y)


@every_approach
@pytest.mark.parametrize(
    ("t0", "fault"), [(1, "Nobody has entered"), (3, "no case"), (99, "Nobody at risk is followed")]
)
def test_the_ages_that_an_error_offers_do_work(approach, t0, fault):
    y = make_outcome([10 / 3, 4, 5, 20 / 3], [1, 0, 1, 0], entry=[2, 2, 2, 2])
    with pytest.raises(FitError, match=fault) as caught:
        with_km(approach, t0, covariates=[]).fit(blank(y), y)
    offered = [float(age) for age in re.findall(r"from (\S+) to (\S+) can", str(caught.value))[0]]
    assert offered == [10 / 3, 20 / 3]
    for age in offered:
        assert 0 < with_km(approach, age, covariates=[]).fit(blank(y), y).predict([[0]])[0] < 1


@every_approach
@pytest.mark.parametrize(
    ("time", "event", "message"),
    [
        ([1, 6], [0, 0], "no case by age 5.*y holds no event"),
        ([1, 2], [1, 1], "no control by age 5.*Ages from 1 to 1"),
        ([2, 2], [1, 1], "no control by age 5.*nobody outlasts a case"),
    ],
)
def test_one_class_alone_is_refused(approach, time, event, message):
    with pytest.raises(FitError, match=message):
        with_km(approach, covariates=[]).fit([[0], [0]], make_outcome(time, event))


@every_approach
@pytest.mark.parametrize(
    "censoring", [KaplanMeier(), CensoringForest(3), CoxPHSurvivalAnalysis(), SurvivalTree()]
)
@pytest.mark.parametrize("censored_later", [True, False])
def test_no_censoring_before_t0_is_logistic_regression(approach, censoring, censored_later):
    X, y = simulate(60)
    y = make_outcome(y["time"], (y["time"] < 5) | y["event"] | (not censored_later))
    model = approach(5, censoring_model=censoring).fit(X, y)
    assert_array_equal(model.weights_, 1)
    assert_allclose(coefficients(model), root(with_intercept(X), y["time"] <= 5, 1.0))


@every_approach
@pytest.mark.parametrize("censoring", [KaplanMeier(["male"]), CoxPHSurvivalAnalysis()])
def test_frequency_weights_are_repeated_and_dropped_rows(approach, censoring):
    X, y = simulate(120, ties=True)
    counts = np.tile([2, 1, 0, 1], 30)
    rows = np.repeat(np.arange(120), counts)
    model = approach(5, censoring_model=censoring, weight_type="frequency")
    weighted = model.fit(X, y, sample_weight=counts)
    long = approach(5, censoring_model=censoring).fit(X.iloc[rows], y[rows])
    assert_allclose(weighted.weights_[rows], long.weights_)
    assert_array_equal(weighted.weights_[counts == 0], 0)
    assert_allclose(weighted.summary(), long.summary())
    assert_allclose(weighted.diagnostics().astype(float), long.diagnostics().astype(float))


@every_approach
@pytest.mark.parametrize("factor", [100, 1e-12, 1e12])
@pytest.mark.parametrize(
    "settings",
    [{"censoring_model": CensoringForest(3)}, {"variance": "corrected"}, {"penalty": 0.1}],
)
def test_the_scale_of_sampling_weights_changes_nothing(approach, factor, settings):
    X, y = simulate(80)
    s = np.tile([2.0, 1, 0, 1], 20)
    first, second = (with_km(approach, **settings).fit(X, y, w) for w in (s, factor * s))
    assert_allclose(first.summary(), second.summary(), rtol=1e-6)
    assert_allclose(first.weights_, second.weights_)


@every_approach
def test_a_censoring_model_that_takes_no_weights_is_named(approach):
    X, y = simulate()
    with pytest.raises(ValueError, match=r"CoxPHSurvivalAnalysis.*weight"):
        approach(5, censoring_model=CoxPHSurvivalAnalysis()).fit(X, y, np.linspace(1, 2, 200))


@every_approach
@pytest.mark.filterwarnings("ignore")
def test_a_failure_of_the_censoring_model_is_blamed_on_it(approach):
    X = np.random.default_rng(0).normal(size=(30, 25))
    y = make_outcome(np.arange(1, 31), ~np.isin(np.arange(30), np.arange(1, 28, 4)))
    model = approach(20, censoring_model=CoxPHSurvivalAnalysis(), covariates=[0])
    with pytest.raises(FitError, match=r"(?s)censoring model.*Cox.*7 .*25 .*fewer"):
        model.fit(X, y)


@every_approach
@pytest.mark.parametrize(
    "censoring",
    [
        KaplanMeier(),
        GapTime(KaplanMeier()),
        CensoringForest(3),
        CensoringForest(3, min_samples_leaf=5),
        CensoringForest(3, min_samples_leaf=1000),
        CoxPHSurvivalAnalysis(),
    ],
)
def test_those_who_cannot_be_followed_to_t0_are_counted_in_a_warning(approach, censoring):
    # Seven enter at 0 and 53 at 8, and nobody stays for more than 5 years.
    rng = np.random.default_rng(0)
    entry = np.where(np.arange(60) < 7, 0, 8)
    y = make_outcome(entry + rng.uniform(1, 5, 60), np.arange(60) % 3 == 0, entry=entry)
    with pytest.warns(PositivityWarning, match=r"^7 subject\(s\).*age 10") as caught:
        model = approach(10, censoring_model=censoring, covariates=[]).fit(
            blank(y) + rng.random((60, 1)), y
        )
    assert model.diagnostics()["unsupported"] == 7
    assert [warning.filename for warning in caught] == [__file__]


def test_a_small_g_is_counted_only_in_the_risk_set():
    y = make_outcome([1, 2, 6, 6, 9], [1, 0, 0, 0, 0], entry=[0, 0, 0, 0, 7])
    known = KnownCensoring(lambda t, X, entry: np.where(t > 3, X[:, 0], 1.0))
    with pytest.warns(PositivityWarning, match=r"^1 subject"):
        A(5, censoring_model=known, covariates=[]).fit([[1], [0.009], [0.011], [1], [0.001]], y)


@every_approach
def test_a_g_of_zero_for_someone_who_was_followed_is_refused(approach):
    X, y = simulate()
    never = KnownCensoring(lambda t, X, entry: 1.0 * (t < 4))
    with pytest.raises(FitError, match=r"G = 0.*max_weight"):
        approach(5, censoring_model=never).fit(X, y)


@a_and_b
def test_max_weight_caps_and_counts(approach):
    X, y = simulate(entry=True)
    full = ipc_weights(y, 5)
    model = with_km(approach, max_weight=1.3).fit(X, y)
    capped = np.minimum(full, 1.3)
    assert_allclose(model.weights_, capped)
    assert model.diagnostics()["capped"] == np.sum(full > 1.3) > 0
    assert_allclose(coefficients(model), root(with_intercept(X), *equation(approach, y, 5, capped)))


@every_approach
@pytest.mark.parametrize(("risk_set", "weights", "risk"), [(True, 0, 1 / 3), (False, 1, 1 / 4)])
def test_those_who_enter_after_t0_are_controls_only_without_the_risk_set(
    approach, risk_set, weights, risk
):
    y = make_outcome([1, 4, 4, 4], [1, 0, 0, 1], entry=[0, 0, 2, 3])
    model = with_km(approach, 2, covariates=[], risk_set=risk_set).fit(blank(y), y)
    assert_array_equal(model.weights_, [1, 1, 1, weights])
    assert_allclose(model.predict([[0]]), risk)
