"""A spline of a fixed df, against the stacked design that it never builds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from agelogit import AgeGrid, AgeSpline
from agelogit._findings import collected
from agelogit.exceptions import FitError, SeparationWarning
from tests.oracles import (
    A,
    B,
    a_and_b,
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
X, Y = simulate(120, entry=True, ties=True)
X["dose"] += 3  # so that the intercept is not that of the centred columns
AGES = np.array([8, 1.5, 3, 4, 6])


@every_approach
@pytest.mark.parametrize(
    "settings",
    [{}, {"variance": "corrected"}, {"variance": "bootstrap", "n_bootstrap": 3}, {"penalty": 0.1}],
)
def test_as_many_degrees_of_freedom_as_ages_give_the_grid(approach, settings):
    estimator, ages, cluster = with_km(approach, **settings), [8, 3, 4, 6], np.arange(120) // 2
    spline = AgeSpline(estimator, ages, df=4).fit(X, Y, cluster=cluster)
    grid = AgeGrid(estimator, ages).fit(X, Y, cluster=cluster)
    assert_allclose(spline.summary(), grid.summary(), rtol=1e-6)
    assert_allclose(spline.predict_interval(X), grid.predict_interval(X), rtol=1e-6)
    assert_allclose(spline.test_effects(), grid.test_effects(), atol=1e-4)


def truncated_powers(age, df):
    """The natural cubic spline basis of Hastie, Tibshirani and Friedman, equations 5.4 and 5.5."""
    knots = np.quantile(AGES, np.linspace(0, 1, df))
    cubes = np.maximum(age - knots, 0) ** 3
    bends = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1])
    return np.array([1, age, *(bends[:-1] - bends[-1:])])[:df]


def to_coefficients(age, df, constant):
    """From the stacked design's parameters to the three coefficients at an age."""
    sizes = [1 if term in constant else df for term in ("intercept", "dose", "male")]
    return np.hstack([np.outer(np.eye(3)[at], truncated_powers(age, sizes[at])) for at in range(3)])


@a_and_b
@pytest.mark.parametrize(
    ("df", "constant"),
    [(1, []), (2, []), (4, []), (3, ["male"]), (3, ["intercept"]), (3, ["intercept", "dose"])],
)
def test_it_is_the_fit_of_the_stacked_design(approach, df, constant):
    s, x = np.linspace(1, 2, 120), with_intercept(X)
    stacked = np.vstack([x @ to_coefficients(age, df, constant) for age in AGES])
    response, weight = np.hstack([equation(approach, Y, t, ipc_weights(Y, t, s)) for t in AGES])
    terms = influence(stacked, response, weight, np.tile(s, 5)).reshape(5, 120, -1).sum(axis=0)
    params, covariance = (
        root(stacked, response, weight * np.tile(s, 5)),
        summed_squares(terms * s[:, None]),
    )
    with collected() as found:  # such stiff curves may not follow the risk
        model = AgeSpline(with_km(approach), AGES, df=df, constant=constant).fit(X, Y, s)
    assert {one.code for one in found} <= {"spline_misses_mean_risk", "few_cases"}
    for age, asked in ((4, None), (1.5, [1.5]), (5.25, [7, 5.25])):
        to_age, found = to_coefficients(age, df, constant), model.summary(ages=asked).loc[age]
        assert_allclose(found["coef"], to_age @ params, rtol=1e-6)
        assert_allclose(found["se"] ** 2, np.diag(to_age @ covariance @ to_age.T), rtol=1e-6)
        risk = model.predict_interval(X, ages=asked).loc[age, "risk"]
        assert_allclose(risk, expit(x @ to_age @ params), rtol=1e-6)


@pytest.mark.parametrize("constant", ["male", [1], 1, np.array(["male"])])
@pytest.mark.parametrize("df", [4, "auto"])
def test_a_constant_term_may_be_given_by_name_or_position(constant, df):
    slopes = AgeSpline(with_km(B), AGES, df=df, constant=constant).fit(X, Y).coef_
    assert (np.ptp(slopes, axis=0) < 1e-12).tolist() == [False, True]


@pytest.mark.parametrize("df", [4, "auto"])
def test_changing_df_after_the_fit_changes_no_prediction(df):
    model = AgeSpline(with_km(B), AGES, df=df).fit(X, Y)
    before = model.predict(X, ages=[5])
    assert_allclose(model.set_params(df=2).predict(X, ages=[5]), before)


def test_monotone_curves_do_not_fall_between_the_fitted_ages():
    ages, new = np.linspace(1.5, 8, 27), X * 4 - 9
    raw, mended = (AgeSpline(with_km(B), AGES, df=4, monotone=on).fit(X, Y) for on in (False, True))
    assert (np.diff(raw.predict(new, ages)) < -1e-3).any()
    assert (np.diff(mended.predict(new, ages)) >= 0).all()


@pytest.mark.parametrize("df", [4, "auto"])
def test_an_age_that_cannot_be_fitted_takes_no_part(df):
    with pytest.warns(UserWarning, match="Age 99: Nobody at risk"):
        model = AgeSpline(with_km(A), [99, *AGES], df=df).fit(X, Y)
    expected = AgeSpline(with_km(A), AGES, df=df).fit(X, Y).summary(ages=[2, 7])
    assert_allclose(model.summary(ages=[2, 7]), expected)
    with pytest.raises(ValueError, match=r"Age 1, 9 lies outside the fitted range, 1.5 to 8"):
        model.predict(X, ages=[1, 5, 9])


@every_approach
def test_a_term_without_a_case_has_no_error_at_any_age(approach):
    table = X.assign(rare=Y["time"] > 15)
    with pytest.warns(SeparationWarning, match="for 'rare'"):
        model = AgeSpline(with_km(approach), AGES, df=3).fit(table, Y)
    assert model.summary(ages=[5])["se"].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"df": 6}, ValueError, "df=6 is above the number of ages given, 5. Lower df"),
        ({"df": 0}, ValueError, "df must be a whole number"),
        ({"df": "Auto"}, ValueError, 'df must be "auto" or a whole number'),
        ({"df": 2.5}, ValueError, "df must be a whole number"),
        ({"constant": ["sex"]}, ValueError, "constant lists 'sex'.*'dose', 'male'"),
        ({"ages": [4, 5, 98, 99]}, FitError, "df=4 is above the number of ages that can be fitted"),
    ],
)
def test_bad_arguments_are_explained(settings, error, message):
    with pytest.raises(error, match=message):
        AgeSpline(with_km(A), AGES, df=4).set_params(**settings).fit(X, Y)
