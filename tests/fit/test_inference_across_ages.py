"""Smooths, bands and tests, from a joint covariance that is worked out here."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit.exceptions import SeparationWarning
from tests.oracles import (
    A,
    B,
    equation,
    influence,
    ipc_weights,
    no_stray_warning,
    simulate,
    summed_squares,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning
X, Y = simulate(150, ties=True)
AGES = np.array([8.0, 2, 3, 4, 5, 6, 7, 9])


@pytest.fixture(scope="module")
def grid():
    return AgeGrid(with_km(B), AGES).fit(X, Y)


@pytest.fixture(scope="module")
def covariance():
    """Of the slope of `male`, across the ages."""
    x = with_intercept(X)
    terms = [influence(x, *equation(B, Y, age, ipc_weights(Y, age)))[:, 2] for age in AGES]
    return summed_squares(np.transpose(terms))


def male(table):
    return table.xs("male", level="term")


def largest_z(covariance):
    draws = np.random.default_rng(1).multivariate_normal(0 * AGES, covariance, 200_000)
    return np.abs(draws / np.sqrt(covariance.diagonal())).max(axis=1)


def test_the_smooth_is_a_local_quadratic_with_the_joint_errors(grid, covariance):
    targets, operator = [2, 4.4, 9], []
    for age in targets:
        distance = np.abs(AGES - age)
        tricube = np.clip(1 - (distance / np.sort(distance)[5]) ** 3, 0, 1) ** 3
        operator.append(np.polyfit(AGES - age, np.eye(8), 2, w=np.sqrt(tricube))[-1])
    operator, found = np.array(operator), male(grid.smooth(0.75, targets, level=0.9))
    assert found.columns.equals(grid.summary().columns)
    assert_allclose(found["coef"], operator @ grid.coef_[:, 1])
    assert_allclose(found["se"] ** 2, np.diag(operator @ covariance @ operator.T))
    assert_allclose(found["upper"], found["coef"] + norm.ppf(0.95) * found["se"])


@pytest.mark.parametrize("span", [0.01, 0.3, 0.45])
def test_the_span_that_an_error_offers_works(grid, span):
    with pytest.raises(ValueError, match="too small for 8 ages") as caught:
        grid.smooth(span)
    offered = float(re.findall(r"Use span=(\S+)", str(caught.value))[0])
    assert grid.smooth(offered).notna().all(axis=None)


def test_bad_requests_for_a_smooth_are_explained(grid):
    with pytest.raises(ValueError, match="span must be a finite number, above 0"):
        grid.smooth(0)
    with pytest.raises(ValueError, match="Age 10 lies outside the fitted range, 2 to 9"):
        grid.smooth(1, ages=[10])
    with pytest.raises(ValueError, match="needs at least 4"):
        AgeGrid(with_km(B), [4, 5, 6]).fit(X, Y).smooth(1)


def test_a_failed_age_takes_no_part(grid):
    with pytest.warns(UserWarning, match="could not be fitted"):
        wider = AgeGrid(with_km(B), [*AGES, 0.5]).fit(X, Y)
    assert_allclose(wider.smooth(0.75).drop(0.5, level="age"), grid.smooth(0.75))
    assert wider.smooth(0.75).loc[0.5].isna().all(axis=None)
    assert_allclose(wider.test_effects(), grid.test_effects())
    assert_allclose(wider.summary(simultaneous=True)[:-3], grid.summary(simultaneous=True))


@pytest.mark.parametrize(("first_case", "n_smoothed"), [(4, 6), (8, 0), (99, 0)])
def test_ages_at_which_a_term_is_separated_take_no_part(first_case, n_smoothed):
    table = X.assign(rare=np.arange(150) < 4)
    y = make_outcome([first_case, 99, 99, 99, *Y["time"][4:]], [True] * 4 + [*Y["event"][4:]])
    with pytest.warns(SeparationWarning):
        model = AgeGrid(with_km(A), AGES).fit(table, y)
    with pytest.warns(SeparationWarning, match="smooth of 'rare' leaves out"):
        smooth = model.smooth(1)["coef"].unstack()
    assert smooth.count().to_dict() == {"intercept": 8, "dose": 8, "male": 8, "rare": n_smoothed}
    assert not (smooth["rare"].abs() > 3).any()
    banded = model.summary(simultaneous=True).xs("rare", level="term")
    assert banded["upper"].isna().tolist() == (first_case > AGES).tolist()
    assert np.isnan(model.test_effects().loc["rare", "p_no_effect"]) == (first_case == 99)


def test_bands_use_the_largest_of_the_correlated_z(grid, covariance):
    band, largest = male(grid.summary(0.9, simultaneous=True)), largest_z(covariance)
    assert_allclose(
        (band["upper"] - band["coef"]) / band["se"], np.quantile(largest, 0.9), atol=0.02
    )
    assert_allclose(band["p_value"], [np.mean(largest > abs(z)) for z in band["z"]], atol=0.007)


def test_effect_tests_use_the_largest_z_and_the_largest_contrast(grid, covariance):
    slope, variance = grid.coef_[:, 1], covariance.diagonal()
    expected = []
    for contrast in (np.eye(8), np.eye(8) - (1 / variance) / np.sum(1 / variance)):
        spread = contrast @ covariance @ contrast.T
        z = contrast @ slope / np.sqrt(spread.diagonal())
        expected.append(np.mean(largest_z(spread) > np.abs(z).max()))
    tests = grid.test_effects()
    assert tests.columns.tolist() == ["p_no_effect", "p_constant"]
    assert_allclose(tests.loc["male"], expected, atol=0.007)
    assert tests.loc["intercept", "p_constant"] < 0.05  # the risk does rise with age


@pytest.mark.parametrize(
    "model",
    [
        AgeGrid(with_km(B), [5]),
        AgeGrid(with_km(B), [5.1, 5.2, 5.3]),  # nothing happens between whole years
        AgeSpline(with_km(B), AGES, constant=["male"]),
    ],
)
def test_a_curve_that_cannot_vary_has_the_pointwise_band_and_no_test_of_constancy(model):
    pointwise, tests = male(model.fit(X, Y).summary()), model.test_effects().loc["male"]
    assert_allclose(male(model.summary(simultaneous=True))["upper"], pointwise["upper"], atol=0.01)
    assert_allclose(tests["p_no_effect"], pointwise["p_value"], atol=0.007)
    assert np.isnan(tests["p_constant"])


def test_a_term_with_few_cases_is_tested_by_the_likelihood_ratio():
    """Two of 200 exposed are cases, where the 100,000 others lead one to expect 0.4."""
    y = make_outcome([1, 9, 1, 9], [1, 0, 1, 0])
    model = AgeGrid(with_km(A, weight_type="frequency"), [5])
    model.fit([[1], [1], [0], [0]], y, [2, 198, 200, 99_800])
    deviance = 2 * (2 * np.log(2 / 0.4) - (2 - 0.4))
    assert model.summary()["p_value"].iloc[1] < 0.025
    found = model.test_effects()["p_no_effect"].iloc[1]
    assert found == pytest.approx(2 * norm.sf(np.sqrt(deviance)), abs=0.006)


@pytest.mark.parametrize("across", [AgeGrid, AgeSpline])
def test_a_band_leaves_out_an_age_with_six_cases(across):
    x, y = simulate(400)
    first = np.sort(y["time"][y["event"]])[5]
    model = across(with_km(A), [5, first, 7, 9]).fit(x, y)
    band, limits = model.summary(simultaneous=True), ["lower", "upper", "p_value"]
    assert band.loc[first, limits].isna().all(axis=None)
    assert_allclose(band[["coef", "se"]], model.summary()[["coef", "se"]])
    assert_allclose(
        band.drop(first, level="age"), model.summary(simultaneous=True, ages=[5, 7, 9]), rtol=1e-4
    )
    # With only one other age it stays, as in test_effects.
    assert model.summary(simultaneous=True, ages=[first, 9]).notna().all(axis=None)
