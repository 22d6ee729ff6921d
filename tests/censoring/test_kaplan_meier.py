"""Kaplan-Meier for censoring: ties, late entry, strata and bins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from agelogit import make_outcome
from agelogit.censoring import KaplanMeier
from tests.censoring.own_cases import fitted_g
from tests.oracles import blank, no_stray_warning, product_limit, simulate

pytestmark = no_stray_warning


def curve(y, ages, entry=0):
    return fitted_g(KaplanMeier().fit(blank(y), y), [[0]], ages, [entry])[0]


def test_g_is_the_value_just_before_each_age():
    y = make_outcome([3, 1, 2, 1], [0, 1, 1, 0])
    assert_allclose(curve(y, [0, 1, 1.01, 3, 3.01]), [1, 1, 2 / 3, 2 / 3, 0])


def test_known_censoring_ages_give_the_empirical_distribution():
    y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0], censor_time=[4, 1, 2, 3])
    assert_allclose(curve(y, [1, 2, 3, 4, 5]), [1, 3 / 4, 2 / 4, 1 / 4, 0])


@pytest.mark.parametrize(
    ("entry", "expected"), [(0, [1, 2 / 3, 4 / 9]), (2, [1, 2 / 3, 4 / 9]), (3, [1, 1, 2 / 3])]
)
def test_whoever_enters_at_a_censoring_age_is_at_risk_then(entry, expected):
    y = make_outcome([2, 4, 6, 6], [0, 0, 1, 0], entry=[0, 0, 2, 3])
    assert_allclose(curve(y, [2, 3, 5], entry), expected)


def test_the_curve_starts_again_for_those_who_enter_after_it_reached_zero():
    y = make_outcome([1, 4, 6], [0, 0, 0], entry=[0, 2, 2])
    assert_allclose(curve(y, [1, 3, 5], entry=0), [1, 0, 0])
    assert_allclose(curve(y, [1, 3, 5], entry=2), [1, 1, 0.5])


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    ("settings", "stratum"),
    [
        ({"strata": ["male"]}, lambda X: X["male"]),
        ({"strata": 1}, lambda X: X["male"]),
        ({"bins": {"dose": [-1, 0]}}, lambda X: 1 * (X["dose"] >= -1) + (X["dose"] >= 0)),
        ({"strata": [0, 1], "bins": {0: [0]}}, lambda X: 2 * X["male"] + (X["dose"] >= 0)),
    ],
)
def test_each_stratum_has_its_own_weighted_curve(known, settings, stratum):
    X, y = simulate(60, ties=True, entry=True, known=known, competing=True)
    X, weight = X.round(), np.random.default_rng(0).uniform(0.5, 2, 60)
    model, labels = KaplanMeier(**settings).fit(X, y, weight), stratum(X).to_numpy()
    expected = [
        [product_limit(y[labels == own], age, entry, weight[labels == own]) for age in (3, 6)]
        for own, entry in zip(labels, y["entry"], strict=True)
    ]
    assert model.n_strata_ == len(set(labels))
    assert_allclose(fitted_g(model, X, [3, 6], y["entry"]), expected)


@pytest.mark.parametrize("groups", [1, 3, 4])
def test_quantile_groups_are_those_of_pandas(groups):
    X, y = simulate(60)
    coded = X.assign(dose=pd.qcut(X["dose"], groups, labels=False))
    assert_allclose(
        fitted_g(KaplanMeier(bins={"dose": groups}).fit(X, y), X, [3, 6]),
        fitted_g(KaplanMeier(["dose"]).fit(coded, y), coded, [3, 6]),
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strata": ["sex"]}, "strata lists 'sex'.*'dose', 'male'"),
        ({"bins": {"age": 2}}, "bins lists 'age'"),
        ({"bins": 4}, "bins must be a dict"),
        *(
            ({"bins": {"dose": bins}}, "bins for column 'dose'")
            for bins in (0, 2.5, [1, 0], [0, 0], [np.nan], "4", [[0, 1]])
        ),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        KaplanMeier(**settings).fit(*simulate(20))


def test_scoring_needs_a_fit_the_same_columns_and_known_strata():
    X, y = simulate(20)
    with pytest.raises(NotFittedError):
        KaplanMeier().score(X, y)
    model = KaplanMeier(["male"]).fit(X, y)
    with pytest.raises(ValueError, match="same order"):
        model.score(X[["male", "dose"]], y)
    with pytest.raises(ValueError, match=r"no row of the stratum \{'male': 2.0\}"):
        model.score(X.assign(male=2), y)


def test_weights_in_another_order_than_the_rows_are_refused():
    X, y = simulate(20)
    weight = (X["male"] + 1)[::-1]
    for method in (KaplanMeier().fit, KaplanMeier().fit(X, y).score):
        with pytest.raises(ValueError, match="different orders"):
            method(X, y, weight)
