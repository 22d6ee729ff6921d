"""`AgeSpline(df="auto")`, on synthetic cohorts."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.legendre import legvander
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit, softmax

from agelogit import AgeGrid, AgeSpline, load_model, make_outcome, pool, save_model
from agelogit.exceptions import AgelogitWarning, FitError, SeparationWarning
from tests.oracles import DR, LT, A, B, every_approach, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
X, Y = simulate(300)
AGES = [1.0, 2, 3, 5, 8]


def known_cohort(n, fading=0.0, seed=0):
    """logit P(T <= t) = -1.2 + 1.5 log(t / 5) + (0.7 - fading log(t / 5)) x + 0.5 z."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(2, size=n) * 1.0, rng.normal(size=n)
    time = 5 * np.exp((rng.logistic(size=n) + 1.2 - 0.7 * x - 0.5 * z) / (1.5 - fading * x))
    return pd.DataFrame({"x": x, "z": z}), make_outcome(time, np.ones(n, bool))


def by_the_formulas(column, time, ages):
    """The manual's steps with dense matrices, for one column and no censoring."""
    k, x = len(ages), np.column_stack([np.ones(len(column)), column - column.mean()])
    cases = (time[:, None] <= ages) * 1.0
    height = np.sqrt(cases.mean(axis=0)) - np.sqrt(cases[:, 0].mean())
    axis = 0.75 * height / height[-1] + 0.25 * np.linspace(0, 1, k)
    curves = legvander(2 * axis - 1, 5)[:, 1:] / np.arange(1, 6) / column.std()
    taus = np.geomspace(0.01, 0.9, 12)
    priors = [
        np.kron(1e4 * np.eye(k), np.diag([1, 0]))
        + np.kron(1 / column.var() + tau**2 * curves @ curves.T, np.diag([0, 1]))
        for tau in taus
    ]
    coef = np.zeros((k, 2))
    for _ in range(12):
        p = expit(x @ coef.T)
        inverse = np.linalg.inv(block_diag(*[(x.T * one * (1 - one)) @ x for one in p.T]))
        terms = ((cases - p)[:, :, None] * x[:, None]).reshape(len(x), -1)
        z, sandwich = coef.ravel() + inverse @ terms.sum(axis=0), terms.T @ terms
        p = np.maximum.accumulate(p, axis=1)
        implied = [[p[:, min(a, b)] * (1 - p[:, max(a, b)]) for a in range(k)] for b in range(k)]
        working = inverse @ np.block([[(x.T * w) @ x for w in row] for row in implied]) @ inverse
        fit = [
            -(np.linalg.slogdet(working + C)[1] + z @ np.linalg.solve(working + C, z)) / 2
            for C in priors
        ]
        weights = softmax(fit + np.log(taus / (1 + (taus / 0.15) ** 2)))
        gains = [prior @ np.linalg.inv(working + prior) for prior in priors]
        coef = (weights @ [gain @ z for gain in gains]).reshape(k, 2)
    covariance = 0
    for weight, gain, prior in zip(weights, gains, priors, strict=True):
        rest, move = np.eye(2 * k) - gain, gain @ z - coef.ravel()
        sampling = gain @ inverse @ sandwich @ inverse @ gain.T
        covariance += weight * (sampling + rest @ prior @ rest.T + np.outer(move, move))
    return coef[:, 1], np.sqrt(covariance.diagonal()[1::2])


@pytest.mark.parametrize("fading", [0.0, 0.6])
def test_it_follows_the_formulas_of_the_manual(fading):
    (table, y), ages = known_cohort(1000, fading), np.array([1.0, 2, 3, 4, 6, 8, 10])
    slope, se = by_the_formulas(table["x"].to_numpy(), y["time"], ages)
    found = AgeSpline(with_km(B), ages).fit(table[["x"]], y).summary().xs("x", level="term")
    assert_allclose((found["coef"] - slope) / se, 0, atol=0.1)
    assert_allclose(found["se"], se, rtol=0.06)


def test_one_age_is_a_logistic_regression_with_the_weak_prior():
    table, y = known_cohort(60)
    x, case = np.column_stack([np.ones(60), table]), y["time"] <= 5
    prior, coef = block_diag(0, np.cov(table.T, ddof=0)), np.zeros(3)
    for _ in range(20):
        p = expit(x @ coef)
        coef += np.linalg.solve((x.T * p * (1 - p)) @ x + prior, x.T @ (case - p) - prior @ coef)
    model = AgeSpline(with_km(B), [5]).fit(table, y)
    assert_allclose(model.summary()["coef"], coef, atol=0.02)
    assert model.effective_df_.tolist() == [1, 1, 1]


def test_only_an_effect_that_changes_uses_more_than_a_constant():
    table, y = known_cohort(4000, fading=0.6)
    model = AgeSpline(with_km(B), range(1, 11)).fit(table, y)
    assert model.effective_df_["intercept"] == 10
    assert 1 < model.effective_df_["z"] < model.effective_df_["x"] - 1 < 7
    slopes = model.summary().xs("x", level="term")
    truth = 0.7 - 0.6 * np.log(np.arange(1, 11) / 5)
    assert (abs(slopes["coef"] - truth) < 2.5 * slopes["se"]).all()
    assert model.test_effects()["p_constant"].lt(0.05).tolist() == [True, True, False]
    fixed = AgeSpline(with_km(B), range(4, 11), df=3, constant=["z"]).fit(table, y)
    assert fixed.effective_df_.tolist() == [3, 3, 1]


def test_a_spline_that_misses_the_first_years_risk_says_so_and_the_default_follows_it():
    table, y = known_cohort(3000)
    observed = np.mean(y["time"] <= 1)
    with pytest.warns(AgelogitWarning, match=f"With df=4.* at 1 it is .* for {observed:.2%}"):
        stiff = AgeSpline(with_km(B), range(1, 11), df=4).fit(table, y)
    assert stiff.findings()["code"].tolist() == ["spline_misses_mean_risk"]
    assert stiff.predict(table)[:, 0].mean() > 1.1 * observed
    default = AgeSpline(with_km(B), range(1, 11)).fit(table, y)
    assert default.predict(table)[:, 0].mean() == pytest.approx(observed, rel=0.02)
    with pytest.warns(AgelogitWarning, match="Let the intercept vary"):
        AgeSpline(with_km(B), AGES, constant=["intercept"]).fit(table, y)


@every_approach
@pytest.mark.parametrize("ages", [[8, 2], [8, 1, 1.1, 5, 2]])
def test_the_order_of_the_ages_changes_nothing(approach, ages):
    given, rising = (AgeSpline(with_km(approach), one).fit(X, Y) for one in (ages, sorted(ages)))
    assert given.ages_.tolist() == ages
    assert_allclose(given.summary().sort_index(), rising.summary().sort_index(), rtol=1e-5)
    assert_allclose(given.predict(X, [4]), rising.predict(X, [4]), rtol=1e-6)


@every_approach
def test_an_age_with_no_case_yet_gives_nan_and_spoils_no_other(approach):
    early = Y["time"][Y["event"]].min() / 2
    with pytest.warns(AgelogitWarning, match="could not be fitted"):
        model = AgeSpline(with_km(approach), [early, *AGES]).fit(X, Y)
    risks = model.predict(X)
    assert np.isnan(risks[:, 0]).all()
    assert_allclose(
        risks[:, 1:], AgeSpline(with_km(approach), AGES).fit(X, Y).predict(X), atol=0.01
    )


@every_approach
@pytest.mark.parametrize("column", [2 * X["dose"] - X["male"], 1.0])
def test_the_prior_does_not_hide_collinear_columns(approach, column):
    with pytest.raises(FitError, match=r"'again'.* constant or linearly dependent"):
        AgeSpline(with_km(approach), AGES).fit(X.assign(again=column), Y)


@every_approach
def test_the_scale_and_origin_of_a_column_change_nothing(approach):
    moved = X.assign(dose=2000 - 1e3 * X["dose"], male=1 - X["male"])
    first, second = (
        AgeSpline(with_km(approach), AGES).fit(one, Y).predict_interval(one) for one in (X, moved)
    )
    assert_allclose(first, second, rtol=1e-4)


def test_frequencies_are_repeated_rows_and_the_scale_of_weights_is_free():
    count = np.arange(300) % 3 + 1
    rows = np.repeat(np.arange(300), count)
    counted = AgeSpline(with_km(B, weight_type="frequency"), AGES).fit(X, Y, count)
    repeated = AgeSpline(with_km(B), AGES).fit(X.iloc[rows] + 1e-12 * np.c_[range(600)], Y[rows])
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-5)
    small, large = (AgeSpline(with_km(B), AGES).fit(X, Y, count * k) for k in (0.01, 500))
    assert_allclose(small.summary(), large.summary(), rtol=1e-5)


def test_copies_within_clusters_add_no_information():
    rows = np.repeat(np.arange(300), 2)
    copied = AgeSpline(with_km(B), AGES).fit(X.iloc[rows], Y[rows], cluster=rows).summary()
    once = AgeSpline(with_km(B), AGES).fit(X, Y).summary()
    assert_allclose((copied["coef"] - once["coef"]) / once["se"], 0, atol=0.05)
    assert_allclose(copied["se"], once["se"], rtol=0.06)


@every_approach
def test_separation_gives_finite_estimates_with_wide_intervals_and_a_note(approach):
    table = X.assign(rare=Y["time"] > 20)
    with pytest.warns(SeparationWarning):
        AgeGrid(with_km(approach), AGES).fit(table, Y)
    model = AgeSpline(with_km(approach), AGES).fit(table, Y)
    rare = model.summary().xs("rare", level="term")
    assert (rare["coef"].between(-7, -2) & rare["se"].between(1, 6)).all()
    (note,) = model.findings().query("code == 'separation_held_by_prior'")["message"]
    assert "'rare'" in note


@pytest.mark.parametrize(
    "settings",
    [
        {"variance": "corrected"},
        {"variance": "jackknife"},
        {"variance": "bootstrap", "n_bootstrap": 60, "random_state": 0},
    ],
)
def test_every_variance_keeps_the_estimates_and_about_the_standard_errors(settings):
    usual = AgeSpline(with_km(A), AGES).fit(X, Y).summary()
    other = AgeSpline(with_km(A, **settings), AGES).fit(X, Y).summary()
    assert_allclose(other["coef"], usual["coef"])
    assert_allclose(other["se"], usual["se"], rtol=0.25)
    assert not np.allclose(other["se"], usual["se"], rtol=1e-4)


@pytest.mark.parametrize(
    "estimator", [with_km(DR, entry_column="entry"), LT(start_age=1.5)], ids=["entry_column", "LT"]
)
def test_with_delayed_entry_it_stays_within_the_grids_intervals(estimator):
    (table, y), entry = known_cohort(600), np.linspace(0, 3, 600)
    seen = y["time"] > entry
    table, y = table[seen], make_outcome(y["time"][seen], y["event"][seen], entry=entry[seen])
    table = table if isinstance(estimator, LT) else table.assign(entry=y["entry"])
    auto, grid = (
        kind(estimator, [4, 5, 6, 8]).fit(table, y).predict_interval(table)
        for kind in (AgeSpline, AgeGrid)
    )
    assert auto["risk"].between(grid["lower"], grid["upper"]).all()
    assert auto["se"].mean() < grid["se"].mean()


def test_between_its_ages_the_log_odds_are_linear_in_the_log_of_time():
    model = AgeSpline(with_km(B), AGES).fit(X, Y)
    between = model.decision_function(X, [np.sqrt(5 * 8)])[:, 0]
    assert_allclose(between, model.decision_function(X, [5, 8]).mean(axis=1))


def test_it_is_saved_pickled_and_pooled_whole(tmp_path):
    copies = [X.assign(dose=X["dose"].mask(X.index < 2, value)) for value in (0.0, 0.1, 0.2)]
    fits = [AgeSpline(with_km(B), AGES).fit(one, Y) for one in copies]
    pooled = pool(fits)
    assert_allclose(pooled.coef_, np.mean([fit.coef_ for fit in fits], axis=0))
    assert_allclose(pooled.effective_df_, np.mean([fit.effective_df_ for fit in fits], axis=0))
    save_model(pooled, path := tmp_path / "model.json")
    for again in (load_model(path), pickle.loads(pickle.dumps(pooled))):
        assert again.df == "auto"
        assert again.effective_df_.equals(pooled.effective_df_)
        assert_allclose(again.predict_interval(X, ages=[4]), pooled.predict_interval(X, ages=[4]))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"effective_df": None}))
    with pytest.raises(ValueError, match="effective_df"):
        load_model(path)
