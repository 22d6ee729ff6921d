"""The bootstrap: what it draws, what it refits, and how it reports failures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit._fit import _variance as _bootstrap
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from agelogit.censoring._forest import _model
from agelogit.exceptions import FitError
from tests.oracles import (
    DR,
    A,
    B,
    blank,
    coefficients,
    every_approach,
    no_stray_warning,
    record_calls,
    simulate,
    with_km,
)

pytestmark = no_stray_warning
X, Y = simulate(120, ties=True, entry=True)


def booted(approach=B, n_bootstrap=6, **settings):
    return with_km(approach, variance="bootstrap", n_bootstrap=n_bootstrap, **settings)


@pytest.fixture
def draws(monkeypatch):
    """The rows of each replicate, repeats included."""
    drawn, resample = [], _bootstrap.resample

    def recording(cohort, rng):
        replicate, rows = resample(cohort, rng)
        drawn.append(np.repeat(rows, replicate.repeats))
        return replicate, rows

    monkeypatch.setattr(_bootstrap, "resample", recording)
    return drawn


@every_approach
@pytest.mark.parametrize(
    ("censoring", "weight_type", "s", "cluster"),
    [
        (KaplanMeier(), "sampling", np.linspace(1, 3, 120), None),
        (GapTime(KaplanMeier(["male"])), "sampling", np.linspace(1, 3, 120), np.arange(120) % 40),
        (KaplanMeier(), "frequency", np.tile([1, 3], 60), None),
        (KaplanMeier(), "frequency", np.tile([1, 3], 60), np.arange(120) % 40),
        # A refit takes repeated rows for tied subjects, as only a bootstrap of counts does.
        (CoxPHSurvivalAnalysis(), "frequency", np.ones(120), None),
    ],
)
def test_it_is_the_covariance_of_whole_refits(draws, approach, censoring, weight_type, s, cluster):
    model = booted(approach, 4, censoring_model=censoring, weight_type=weight_type)
    model.fit(X, Y, s, cluster)
    plain, by_subject = approach(5, censoring_model=censoring), weight_type == "frequency"
    own = np.ones(120) if by_subject and cluster is None else s
    refits = [coefficients(plain.fit(X.iloc[rows], Y[rows], own[rows])) for rows in draws]
    assert len(refits) == 4
    assert_allclose(model.covariance_, np.cov(np.transpose(refits)), rtol=1e-6)
    assert_allclose(coefficients(model), coefficients(plain.fit(X, Y, s)))


def test_subjects_clusters_and_counted_subjects_are_the_units(draws):
    family = np.arange(120) % 40
    booted(n_bootstrap=2).fit(X, Y)
    booted(n_bootstrap=2).fit(X, Y, cluster=family)
    booted(n_bootstrap=2, weight_type="frequency").fit(X, Y, np.tile([1, 9], 60))
    assert [len(rows) for rows in draws] == [120] * 4 + [600] * 2
    by_family = np.bincount(draws[2], minlength=120).reshape(3, 40)
    assert (by_family == by_family[0]).all()
    assert by_family.max() > 1
    assert np.mean(draws[4] % 2) == pytest.approx(0.9, abs=0.04)


def test_it_agrees_with_the_corrected_errors_where_the_sandwich_does_not():
    y = simulate(400)[1]
    corrected, sandwich, bootstrap = (
        with_km(B, 14, covariates=[], variance=variance, n_bootstrap=400).fit(blank(y), y)
        for variance in ("corrected", "sandwich", "bootstrap")
    )
    assert_allclose(bootstrap.covariance_, corrected.covariance_, rtol=0.2)
    assert sandwich.covariance_ > 1.5 * corrected.covariance_


def test_the_seed_decides_the_errors():
    first, same, other = (booted(random_state=seed).fit(X, Y).covariance_ for seed in (1, 1, 2))
    assert_array_equal(first, same)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("across", [AgeGrid, AgeSpline])
def test_each_replicate_fits_both_nuisance_models_once_for_all_ages(across, monkeypatch):
    fits = record_calls(monkeypatch, KaplanMeier, "_fit")
    across(booted(DR, 3, outcome_model=KaplanMeier()), [4, 5, 6, 7]).fit(X, Y)
    assert [durations.role for _, durations in fits] == ["censoring model", "outcome model"] * 4


@every_approach
def test_an_age_in_a_grid_has_the_errors_of_that_age_alone(approach):
    grid = AgeGrid(booted(approach), [7, 5]).fit(X, Y)
    assert_allclose(grid.summary().loc[5], booted(approach).fit(X, Y).summary())


@pytest.mark.parametrize("wrap", [lambda forest: forest, GapTime])
def test_replicates_keep_the_leaf_size_and_regrow_the_forest(wrap, monkeypatch):
    fits = record_calls(monkeypatch, _model, "fit_calibrated")
    model = booted(A, 3, censoring_model=wrap(CensoringForest(2))).fit(X, Y)
    forest = getattr(model.censoring_model_, "estimator_", model.censoring_model_)
    assert [plan.min_leaf for _, _, plan in fits] == [None] + [forest.min_samples_leaf_] * 3


def test_replicates_without_a_case_are_counted_and_left_out(draws):
    y = make_outcome([1, 2] + [9] * 18, [1, 1] + [0] * 18)
    with pytest.warns(UserWarning, match="of 40 bootstrap replicates failed") as caught:
        model = booted(A, 40, covariates=[]).fit(blank(y), y)
    cases = np.array([np.sum(rows < 2) for rows in draws])
    assert model.diagnostics()["failed_replicates"] == np.sum(cases == 0) > 0
    assert str(caught[0].message).startswith(f"{np.sum(cases == 0)} of 40")
    kept = cases[cases > 0]
    assert_allclose(model.covariance_, np.var(np.log(kept / (20 - kept)), ddof=1))


def fragile():
    """Each of four groups has one case by age 2, and many by age 5."""
    y = make_outcome(np.tile([1] + [4] * 9 + [9] * 10, 4), np.tile([1] * 10 + [0] * 10, 4))
    return np.repeat(np.eye(4), 20, axis=0)[:, 1:], y


def test_most_replicates_failing_is_an_error_with_the_cause():
    with pytest.raises(FitError, match=r'of 20 bootstrap.*variance="sandwich".*separated'):
        booted(A, 20, t0=2).fit(*fragile())


def test_in_a_grid_only_that_age_is_lost():
    with pytest.warns(UserWarning, match=r"(?s)1 age\(s\) could not.*Age 2: \d+ of 20 bootstrap"):
        grid = AgeGrid(booted(A, 20), [2, 5]).fit(*fragile())
    assert grid.summary().loc[2].isna().all(axis=None)
    assert_allclose(grid.summary().loc[5], booted(A, 20).fit(*fragile()).summary(), atol=1e-9)


def test_a_censoring_model_that_fails_in_replicates_is_named():
    class NoRepeats(CoxPHSurvivalAnalysis):
        def fit(self, X, y):
            if X.duplicated().any():
                raise ValueError("repeated rows")
            return super().fit(X, y)

    with pytest.raises(FitError, match=r"6 of 6 bootstrap.*NoRepeats.*repeated rows"):
        booted(censoring_model=NoRepeats(ties="efron")).fit(X, Y)
