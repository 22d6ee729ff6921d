"""Covariates that make the equation hard: dependent, separated, badly scaled, or without a root."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from agelogit import Formula, make_outcome
from agelogit.censoring import KnownCensoring
from agelogit.exceptions import FitError, SeparationWarning
from tests.oracles import (
    A,
    B,
    a_and_b,
    coefficients,
    equation,
    every_approach,
    influence,
    ipc_weights,
    no_stray_warning,
    root,
    simulate,
    summed_squares,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning
X, Y = simulate()
IS_CASE = Y["event"] & (Y["time"] <= 5)


def rare_among(group):
    return 1.0 * np.isin(np.arange(len(group)), np.flatnonzero(group)[:6])


@every_approach
@pytest.mark.parametrize(
    ("extra", "named"),
    [
        ({"copy": X["dose"]}, "'dose', 'copy'"),
        ({"one": 0.1}, "'one'"),
        ({"female": 1 - X["male"]}, "'male', 'female'"),
        ({"total": 0.1 * X["dose"] + 1e4 * X["male"]}, "'dose', 'male', 'total'"),
        ({"noise": (X["dose"] + 0.3) - X["dose"]}, "'noise'"),
    ],
    ids=["duplicate", "constant", "every-dummy", "sum", "constant-but-for-rounding"],
)
def test_dependent_columns_are_named(approach, extra, named):
    with pytest.raises(FitError, match=f"The columns {named} are constant or linearly dependent"):
        with_km(approach).fit(X.assign(**extra), Y)


@every_approach
def test_a_column_that_is_constant_in_the_risk_set_is_named(approach):
    table, y = simulate(entry=True)
    with pytest.raises(FitError, match="The columns 'late' are constant"):
        with_km(approach, 2.5).fit(table.assign(late=y["entry"] > 2.5), y)


@every_approach
def test_a_spline_of_entry_is_dependent_only_among_the_early_entrants(approach):
    _, y = simulate(1000, entry=True)
    entry = pd.DataFrame({"entry": np.floor(y["entry"] * 2) / 2})
    y = make_outcome(y["time"], y["event"], entry=entry["entry"])
    terms = Formula("cr(entry, df=3, constraints='center')").fit_transform(entry)
    with pytest.raises(FitError, match=r"take part at that age.*independent in the whole") as error:
        with_km(approach, 0.99).fit(terms, y)  # two ages at entry, for four coefficients
    assert "add constraints" not in str(error.value)
    assert "needs constraints" not in str(error.value)
    assert "lower df" in str(error.value)
    if approach is B:
        assert f"({np.sum(entry['entry'] < 0.99)} of 1,000)" in str(error.value)
    assert np.isfinite(with_km(approach, 0.99, penalty=0.1).fit(terms, y).coef_).all()


def test_a_spline_without_its_constraint_is_told_so():
    terms = Formula("cr(dose, df=3)").fit_transform(X)
    with pytest.raises(FitError, match=r"subjects in the fit.*constraints='center'"):
        with_km(A).fit(terms, Y)


@every_approach
@pytest.mark.parametrize("variance", ["sandwich", "corrected", "bootstrap"])
def test_an_exposure_without_a_case_has_no_error_and_spoils_nothing_else(approach, variance):
    table = X.assign(rare=rare_among(~IS_CASE))
    with pytest.warns(SeparationWarning, match="for 'rare' at age 5,"):
        model = with_km(approach, variance=variance, n_bootstrap=5).fit(table, Y)
    summary, exposed = model.summary(), table["rare"] == 1
    assert summary.loc["rare"].drop(["coef", "odds_ratio"]).isna().all()
    assert np.isfinite(summary.drop("rare")).all(axis=None)
    assert np.isnan(model.covariance_[3]).all()
    intervals = model.predict_interval(table)
    assert (intervals["risk"][exposed] < 1e-6).all()
    assert intervals["se"].isna().tolist() == exposed.tolist()


@a_and_b
def test_under_separation_the_other_terms_are_those_of_the_unexposed(approach):
    rare = rare_among(~IS_CASE)
    with pytest.warns(SeparationWarning):
        model = with_km(approach).fit(X.assign(rare=rare), Y)
    response, weight = equation(approach, Y, 5, ipc_weights(Y, 5))
    rest = with_intercept(X), response, weight * (rare == 0)
    assert_allclose(coefficients(model)[:3], root(*rest))
    assert_allclose(model.covariance_[:3, :3], summed_squares(influence(*rest)), rtol=1e-6)


@every_approach
def test_a_reference_group_without_a_case_separates_the_intercept_too(approach):
    with pytest.warns(SeparationWarning, match="'intercept' at age 5; 'common' at age 5"):
        model = with_km(approach).fit(X.assign(common=1 - rare_among(~IS_CASE)), Y)
    assert model.summary()["se"].isna().tolist() == [True, False, False, True]


@every_approach
def test_complete_separation_is_found_however_rare_the_event(approach):
    for n in np.geomspace(3, 5000, 25).astype(int):
        exposed = np.arange(n) == 0
        y = make_outcome(np.where(exposed, 1, 9), exposed)
        with pytest.warns(SeparationWarning):
            model = with_km(approach).fit(exposed[:, None], y)
        assert model.summary()["se"].isna().all()
        assert_allclose(model.predict([[0], [1]]), [0, 1], atol=1e-6)


def test_complete_separation_leaves_no_error_at_all():
    y = make_outcome([1, 2, 3, 6, 7, 8], [1, 1, 1, 0, 0, 0])
    with pytest.warns(SeparationWarning):
        model = with_km(A).fit(y["time"][:, None], y)
    assert model.summary()["se"].isna().all()
    assert_allclose(model.predict(y["time"][:, None]), [1, 1, 1, 0, 0, 0], atol=1e-6)


@a_and_b
def test_one_far_outlier_is_not_separation(approach):
    table = X.copy()
    table.loc[np.flatnonzero(Y["time"] > 5)[0], "dose"] = -1e4
    response, weight = equation(approach, Y, 5, ipc_weights(Y, 5))
    expected = root(with_intercept(table), response, weight * (table["dose"] > -1e4).to_numpy())
    assert_allclose(coefficients(with_km(approach).fit(table, Y)), expected)


@pytest.mark.parametrize(
    ("covariates", "g", "where"), [(None, 0.4, "'x0'"), ([], 0.1, "0 and 1, as when")]
)
@pytest.mark.usefixtures("lenient")
def test_b_without_a_root_says_why_and_its_remedies_work(covariates, g, where):
    # Two of the four exposed are cases, and each stands for 1 / g subjects.
    exposed = np.repeat([[1.0], [0.0]], 4, axis=0)
    y = make_outcome([1, 2, 6, 6, 1, 6, 6, 6], [1, 1, 0, 0, 1, 0, 0, 0])
    known = KnownCensoring(lambda t, X, entry: np.where(X[:, 0] == 1, g, 1.0))
    settings = {"censoring_model": known, "covariates": covariates}
    with pytest.raises(FitError, match=f"no solution.*{where}.*outnumber.*Try approach A"):
        B(5, **settings).fit(exposed, y)
    assert 0 < A(5, **settings).fit(exposed, y).predict([[1]])[0] < 1
    assert 0 < B(5, max_weight=1.5, **settings).fit(exposed, y).predict([[1]])[0] < 1


@every_approach
def test_extreme_scales_and_calendar_years_give_the_same_risks(approach):
    table = X.assign(year=np.arange(200) % 7)
    raw = table * [1e-6, 1e9, 1] + [0, 0, 2015]
    plain, scaled = with_km(approach).fit(table, Y), with_km(approach).fit(raw, Y)
    assert_allclose(scaled.predict_interval(raw), plain.predict_interval(table), rtol=1e-6)
    assert_allclose(scaled.coef_ * [1e-6, 1e9, 1], plain.coef_, rtol=1e-6)


def test_the_penalty_is_ridge_on_standardised_columns():
    weights, standard = ipc_weights(Y, 5), (X - X.mean()) / X.std(ddof=0)
    ridge = LogisticRegression(C=1 / (0.2 * weights.sum()), solver="newton-cholesky", tol=1e-12)
    ridge.fit(standard, IS_CASE, sample_weight=weights)
    assert_allclose(
        with_km(A, penalty=0.2).fit(X, Y).predict_proba(X), ridge.predict_proba(standard)
    )


@every_approach
def test_a_penalty_mends_separation_and_dependence(approach):
    table = X.assign(rare=rare_among(~IS_CASE), copy=X["dose"])
    summary = with_km(approach, penalty=0.01).fit(table, Y).summary()
    assert np.isfinite(summary).all(axis=None)
    assert_allclose(summary.loc["copy"], summary.loc["dose"], rtol=1e-6)


@a_and_b
def test_a_vast_penalty_leaves_the_intercept_free(approach):
    risk = with_km(approach, penalty=1e9).fit(X, Y).predict(X)
    assert_allclose(risk, np.mean(IS_CASE * ipc_weights(Y, 5)), rtol=1e-6)


@every_approach
def test_too_few_iterations_warn(approach):
    with pytest.warns(ConvergenceWarning, match="age 5.*max_iter"):
        model = with_km(approach, max_iter=1).fit(X, Y)
    assert model.diagnostics()[["converged", "n_iter"]].tolist() == [False, 1]


def test_a_loose_tolerance_stops_sooner_and_near_the_root():
    loose, tight = (with_km(A, tol=tol).fit(X, Y) for tol in (1e-1, 1e-12))
    assert loose.n_iter_ < tight.n_iter_
    assert_allclose(expit(coefficients(loose)), expit(coefficients(tight)), atol=1e-3)
