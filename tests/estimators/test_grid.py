"""A separate fit at each of many ages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit._approaches._working_hazard import PiecewiseHazard
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from agelogit.exceptions import FitError, PositivityWarning, SeparationWarning
from tests.oracles import (
    DR,
    A,
    B,
    coefficients,
    every_approach,
    no_stray_warning,
    record_calls,
    simulate,
    with_km,
)

pytestmark = no_stray_warning
X, Y = simulate(120, entry=True)
AGES = [6, 2.5, 4, 5]


@every_approach
@pytest.mark.parametrize(
    "settings",
    [
        {"censoring_model": CensoringForest(2, min_samples_leaf=20)},
        {"censoring_model": GapTime(KaplanMeier()), "variance": "corrected", "max_weight": 1.4},
        {"risk_set": False, "penalty": 0.05, "covariates": ["male"]},
    ],
)
def test_each_age_equals_that_age_alone(approach, settings):
    extra = {"sample_weight": np.arange(120) % 3, "cluster": np.arange(120) // 3}
    grid = AgeGrid(with_km(approach, **settings), AGES).fit(X, Y, **extra)
    assert_array_equal(grid.ages_, AGES)
    for at, age in enumerate(AGES):
        alone, member = with_km(approach, age, **settings).fit(X, Y, **extra), grid.estimators_[at]
        assert member.t0 == age
        assert_allclose(coefficients(grid)[at], coefficients(alone))
        assert_allclose(member.covariance_, alone.covariance_)
        assert_allclose(member.weights_, alone.weights_)
        assert_allclose(grid.predict_proba(X)[:, :, at], alone.predict_proba(X), strict=True)
        assert_allclose(grid.decision_function(X)[:, at], alone.decision_function(X), strict=True)
        pd.testing.assert_frame_equal(grid.summary(0.9).loc[age], alone.summary(0.9))
        pd.testing.assert_frame_equal(
            grid.predict_interval(X, 0.9).loc[age],
            alone.predict_interval(X, 0.9),
            check_names=False,
        )
        own = alone.diagnostics().drop("n_iter")  # a grid starts each age from the one before
        assert_allclose(grid.diagnostics().loc[age, own.index].astype(float), own.astype(float))


def test_results_have_their_shapes_and_ages_can_be_picked():
    grid = AgeGrid(with_km(B), AGES).fit(X, Y)
    assert (grid.intercept_.shape, grid.coef_.shape) == ((4,), (4, 2))
    assert (grid.predict(X).shape, grid.predict_proba(X).shape) == ((120, 4), (120, 2, 4))
    assert_allclose(grid.predict(X, ages=[5, 6]), grid.predict(X)[:, [3, 0]])
    assert_allclose(grid.summary(ages=4), grid.summary().loc[4])
    assert grid.estimator.t0 == 5
    assert not hasattr(grid.estimator, "coef_")
    with pytest.raises(ValueError, match=r"Age 4.5 is not among.*AgeSpline"):
        grid.predict(X, ages=[4, 4.5])


def test_the_score_is_the_mean_over_ages():
    grid, y = AgeGrid(with_km(B), [4, 6]).fit(X, Y), make_outcome([1, 5, 9], [1, 1, 1])
    expected = -np.mean((grid.predict(X[:3]) - [[1, 1], [0, 1], [0, 0]]) ** 2)
    assert_allclose(grid.score(X[:3], y), expected)


@pytest.mark.parametrize("across", [AgeGrid, AgeSpline])
def test_transformers_and_nuisance_models_are_fitted_once(across, monkeypatch):
    counted = [(StandardScaler, "fit"), (KaplanMeier, "_fit"), (PiecewiseHazard, "__init__")]
    calls = [record_calls(monkeypatch, *pair) for pair in counted]
    pipeline = make_pipeline(StandardScaler(), with_km(DR))
    model = across(pipeline, AGES).fit(X, Y)
    assert [len(one) for one in calls] == [1, 1, 1]
    assert not hasattr(pipeline[0], "mean_")
    assert model.summary().loc[5].index.tolist() == ["intercept", "dose", "male"]
    assert_allclose(model.predict(X), across(with_km(DR), AGES).fit(X, Y).predict(X), rtol=1e-6)
    assert_allclose(model.estimators_[1].predict(X), model.predict(X)[:, 1])


def test_nested_pipelines_and_stateless_steps_work():
    inner = make_pipeline("passthrough", FunctionTransformer(np.negative), with_km(A))
    grid = AgeGrid(make_pipeline(StandardScaler(), inner), AGES).fit(X, Y)
    plain = AgeGrid(with_km(A), AGES).fit(X, Y)
    assert_allclose(grid.coef_, -plain.coef_ * X.std(ddof=0).to_numpy())
    assert_allclose(grid.predict(X), plain.predict(X))


def test_monotone_is_isotonic_regression_in_the_order_of_age():
    ages, new = [6, 2.5, 4, 3, 5, 5.5], pd.concat([X * 3] * 3)
    raw, mended = (AgeGrid(with_km(B), ages, monotone=on).fit(X, Y) for on in (False, True))
    expected = [IsotonicRegression().fit_transform(ages, row) for row in raw.predict(new[:120])]
    assert not np.allclose(raw.predict(new[:120]), expected)
    assert_allclose(mended.predict(new), np.tile(expected, (3, 1)), atol=1e-10)
    assert_allclose(mended.predict(new, ages=[4]), mended.predict(new)[:, [2]])
    assert_allclose(expit(mended.decision_function(new)), mended.predict(new))
    table = mended.predict_interval(new)
    assert ((table["lower"] <= table["risk"]) & (table["risk"] <= table["upper"])).all()
    assert_array_equal(mended.summary(), raw.summary())


def test_monotone_risks_of_a_subject_do_not_depend_on_the_other_rows():
    grid = AgeGrid(with_km(B), [3, 4, 5, 6], monotone=True).fit(X, Y)
    new = pd.DataFrame({"dose": np.linspace(-150, 150, 200), "male": 0.0})
    alone = np.vstack([grid.predict(new[row : row + 1]) for row in range(200)])
    assert_allclose(grid.predict(new), alone, rtol=1e-9)
    assert (np.diff(grid.predict(new)) >= 0).all()


@every_approach
@pytest.mark.parametrize("monotone", [False, True])
def test_ages_that_cannot_be_fitted_give_nan_and_one_warning(approach, monotone):
    with pytest.warns(
        UserWarning, match=r"(?s)2 age.*Age 0: Nobody has.*Age 99: Nobody at"
    ) as caught:
        grid = AgeGrid(with_km(approach), [0, 5, 99], monotone=monotone).fit(X, Y)
    assert len(caught) == 1
    assert np.isnan(grid.predict(X)[:, [0, 2]]).all()
    assert grid.summary().loc[[0, 99]].isna().all(axis=None)
    assert grid.predict_interval(X).loc[[0, 99]].isna().all(axis=None)
    assert grid.diagnostics()["converged"].tolist() == [False, True, False]
    assert_allclose(
        grid.predict_interval(X).loc[5], with_km(approach).fit(X, Y).predict_interval(X)
    )
    with pytest.warns(UserWarning, match="score is NaN because age 0, 99"):
        assert np.isnan(grid.score(X, Y))


@pytest.mark.parametrize(
    ("ages", "on_error", "message"),
    [([5, 99], "raise", "Some ages.*Age 99"), ([0, 99], "warn", "No age could be fitted")],
)
def test_failed_ages_can_be_an_error(ages, on_error, message):
    grid = AgeGrid(with_km(A), ages, on_error=on_error)
    with pytest.raises(FitError, match=f"(?s){message}"):
        grid.fit(X, Y)
    with pytest.raises(NotFittedError):
        grid.predict(X)


def test_each_kind_of_warning_comes_once_with_its_ages():
    y = make_outcome([1, 1, 3, 12, 13, 13, 14], [1, 0, 0, 1, 0, 0, 0], entry=[0] * 3 + [10] * 4)
    table = pd.DataFrame({"rare": [0, 0, 0, 0, 1, 0, 0]})
    with (
        pytest.warns(SeparationWarning, match="'rare' at age 12, 13,") as caught,
        pytest.warns(PositivityWarning, match=r"^3 subject.*age 12 \(and 3 at 13\)"),
    ):
        AgeGrid(with_km(A), [12, 13]).fit(table, y)
    assert len(caught) == 1


@pytest.mark.parametrize("verbose", [0, 1])
def test_only_verbose_shows_a_progress_bar(verbose, capsys):
    AgeGrid(with_km(A), AGES, verbose=verbose).fit(X, Y)
    shown = capsys.readouterr().err
    assert ("4/4" in shown, bool(shown)) == (verbose, verbose)


@pytest.mark.parametrize("across", [AgeGrid, AgeSpline])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ages", [[], [4, 4, 5, 6], [-1], [np.nan], "45", None, [[4, 5]], [4, [5]], [True]]),
        ("monotone", ["yes"]),
        ("on_error", ["ignore"]),
        ("n_jobs", [0]),
    ],
)
def test_a_bad_argument_is_named(across, name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} "):
            across(with_km(A), AGES).set_params(**{name: value}).fit(X, Y)


@pytest.mark.parametrize(
    "estimator", [LogisticRegression(), A, None, make_pipeline(StandardScaler())]
)
def test_only_our_estimators_are_taken(estimator):
    with pytest.raises(TypeError, match="estimator must be an AgeSpecificLogisticA"):
        AgeGrid(estimator, AGES).fit(X, Y)


def test_a_refit_on_an_array_forgets_the_names():
    grid = AgeGrid(with_km(A), AGES).fit(X, Y)
    assert grid.feature_names_in_.tolist() == ["dose", "male"]
    assert not hasattr(grid.fit(X.to_numpy(), Y), "feature_names_in_")
