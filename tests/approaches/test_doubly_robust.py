"""The doubly robust estimator against its formulas, and against the truth."""

import numpy as np
import pytest
from hazardous import SurvivalBoost
from numpy.testing import assert_allclose
from scipy.special import expit
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeGrid, make_outcome
from agelogit.censoring import GapTime, KaplanMeier, KnownCensoring
from agelogit.datasets import make_cohort
from agelogit.exceptions import FitError, PositivityWarning, SeparationWarning
from tests.oracles import (
    DR,
    A,
    aalen_johansen,
    blank,
    coefficients,
    field,
    influence,
    no_stray_warning,
    product_limit,
    root,
    simulate,
    summed_squares,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning


class Exponential:
    """A working model that learns nothing: S(t) = exp(-t exp(dose / 2) / 9)."""

    def fit(self, X, y, sample_weight=None):
        self.y_ = y
        return self

    def predict_survival_function(self, X, times):
        return np.exp(-np.outer(np.exp(X["dose"] / 2) / 9, times))


FROM_BIRTH = KnownCensoring(lambda t, X, entry: np.exp(-t * np.exp(X["dose"] / 2) / 9))


def slow_terms(X, y, t0, s):
    """Y* and h~, subject by subject. The ages are whole numbers."""
    responses, efficiencies = [], []
    for dose, row, entry in zip(X["dose"], y, field(y, "entry"), strict=True):
        rate, end = np.exp(dose / 2) / 9, min(row["time"], t0)
        ages = np.arange(entry, t0)
        inverse = [1 / product_limit(y, age, entry, s) for age in (*ages, t0)]
        jumps, q = np.diff(inverse), 1 - np.exp(-rate * (t0 - ages))
        weight = 1 / product_limit(y, end, entry, s)
        if row["event"] and row["time"] <= t0:
            response = weight
        else:
            response = (1 - np.exp(-rate * (t0 - end))) * weight  # Q(t0) = 0 for a control
        responses.append(response - np.sum((q * jumps)[ages < end]))
        risk = 1 - np.exp(-rate * (t0 - entry))
        added = np.sum(np.exp(-rate * (ages - entry)) * q * (1 - q) * jumps)
        efficiencies.append(risk * (1 - risk) / (risk * (1 - risk) + added))
    return np.array(responses), np.array(efficiencies)


@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize("t0", [5, 5.5])
@pytest.mark.parametrize(
    ("kind", "columns"),
    [
        ({}, ["dose", "male"]),
        ({"entry": True}, ["dose"]),
        ({"entry": True, "known": True}, ["dose"]),
    ],
)
def test_the_fit_solves_the_equation_in_y_star_and_h(efficient, t0, kind, columns):
    X, y = simulate(50, ties=True, **kind)
    s, x = np.linspace(1, 2, 50), with_intercept(X[columns])
    response, raw = slow_terms(X, y, t0, s)
    both = np.column_stack([x, x**2])
    smooth = both @ np.linalg.lstsq(both * np.sqrt(s)[:, None], np.log(raw) * np.sqrt(s))[0]
    h = np.exp(np.minimum(smooth, 0)) if efficient else np.ones(50)
    # A foreign model is read as 1 up to the first event, which some enter at.
    outcome = FROM_BIRTH if kind else Exponential()
    model = with_km(DR, t0, outcome_model=outcome, efficient=efficient, covariates=columns)
    model.fit(X, y, s)
    assert_allclose(coefficients(model), root(x, response, h * s), atol=1e-6)
    expected = summed_squares(influence(x, response, h, s) * s[:, None])
    assert_allclose(model.covariance_, expected, atol=1e-6)


def test_the_outcome_model_is_a_copy_fitted_to_the_event():
    X, y = simulate(50)
    model = with_km(DR, outcome_model=Exponential()).fit(X, y)
    assert not hasattr(model.outcome_model, "y_")
    assert model.outcome_model_.y_.tolist() == y.tolist()


@pytest.mark.parametrize("competing", [False, True])
def test_with_marginal_kaplan_meier_and_no_covariate_it_is_aalen_johansen(competing):
    y = simulate(ties=True, competing=competing)[1]
    model = with_km(DR, covariates=[]).fit(blank(y), y)
    assert_allclose(model.predict([[0]]), aalen_johansen(y, 5), atol=1e-10)


def exponential_cohort(competing):
    """Those exposed have the event twice as fast, and frail subjects leave sooner."""
    rng, n = np.random.default_rng(0), 20_000
    exposed, frail = rng.integers(2, size=(2, n))
    rate, other = 0.05 * 2.0**exposed * 4.0**frail, 0.1 * competing + 1e-12
    ages = rng.exponential(1 / np.array([0.03 * 10.0**frail, rate, np.full(n, other)]))
    risk = rate / (rate + other) * (1 - np.exp(-5 * (rate + other)))
    y = make_outcome(ages.min(axis=0), ages.argmin(axis=0), cause=1)
    return np.column_stack([exposed, frail]), y, [risk[exposed == at].mean() for at in (0, 1)]


@pytest.mark.parametrize(
    ("competing", "censoring", "outcome"),
    [
        (False, KaplanMeier(), None),
        (True, KaplanMeier(), None),
        (False, KaplanMeier([1]), KaplanMeier()),
        (False, KaplanMeier(), KaplanMeier([0, 1])),
    ],
)
def test_one_right_nuisance_model_is_enough(competing, censoring, outcome):
    X, y, truth = exponential_cohort(competing)
    model = DR(5, censoring_model=censoring, outcome_model=outcome, covariates=[0]).fit(X, y)
    assert_allclose(model.predict([[0, 0], [1, 0]]), truth, atol=0.015)
    assert with_km(A, covariates=[0]).fit(X, y).predict([[1, 0]]) < truth[1] - 0.03


def test_h_does_not_reweight_the_population():
    cohort = make_cohort("1.1", 7000, random_state=0)
    with pytest.warns(PositivityWarning):
        model = DR(40, censoring_model=cohort.censoring, covariates=[]).fit(cohort.X, cohort.y)
    assert_allclose(expit(model.intercept_), cohort.true_risk(40).mean(), atol=0.04)


@pytest.mark.parametrize("outcome", [None, KaplanMeier(["male"])])
def test_blocks_of_rows_change_nothing(outcome, monkeypatch):
    X, y = simulate(entry=True, competing=outcome is None)
    model = AgeGrid(with_km(DR, variance="corrected", outcome_model=outcome), [4, 6])
    expected = model.fit(X, y).summary()
    monkeypatch.setattr("agelogit._approaches._doubly_robust._FOREIGN_BLOCK", 66)
    monkeypatch.setattr("agelogit._approaches._blockwise._MOST_KEPT", 66)
    monkeypatch.setattr("agelogit._approaches._doubly_robust.OWN_BLOCK", 13)
    assert_allclose(model.fit(X, y).summary(), expected)


def test_gap_time_as_the_outcome_model_keeps_those_censored_at_entry_at_risk():
    X, y = simulate(ties=True)
    y["time"] -= 1
    on_gaps, plain = (
        with_km(DR, outcome_model=outcome).fit(X, y).summary()
        for outcome in (GapTime(KaplanMeier(["male"])), KaplanMeier(["male"]))
    )
    assert_allclose(on_gaps, plain)


def test_a_cap_of_one_switches_the_weights_off():
    X, y = simulate()
    certain = KnownCensoring(lambda t, X, entry: np.ones(len(t)))
    capped = with_km(DR, max_weight=1).fit(X, y)
    assert_allclose(capped.summary(), DR(5, censoring_model=certain).fit(X, y).summary())


def test_a_group_without_a_control_is_separated():
    X, y = simulate()
    doomed = (X["dose"] > 0.5) & (y["time"] < 5)
    with pytest.warns(SeparationWarning, match="for 'doomed' at age 5,"):
        model = with_km(DR).fit(X.assign(doomed=doomed), y)
    assert_allclose(model.predict(X.assign(doomed=True)), 1, atol=1e-6)


def test_an_outcome_model_that_cannot_handle_competing_events_is_named():
    with pytest.raises(ValueError, match=r"CoxPH.*cannot handle competing.*outcome_model=None"):
        with_km(DR, outcome_model=CoxPHSurvivalAnalysis()).fit(*simulate(competing=True))


def test_a_failure_of_the_outcome_model_is_blamed_on_it():
    class Broken(Exponential):
        def fit(self, X, y):
            raise ArithmeticError("no luck")

    with pytest.raises(FitError, match=r"The outcome model Broken.*no luck"):
        with_km(DR, outcome_model=Broken()).fit(*simulate())


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"outcome_model": "cox"}, TypeError, "The outcome model, 'cox', is not a survival"),
        ({"efficient": "yes"}, ValueError, "efficient must be one of"),
    ],
)
def test_bad_arguments_are_named(settings, error, message):
    with pytest.raises(error, match=message):
        with_km(DR, **settings).fit(*simulate())


def test_ages_that_are_all_one_instant_give_the_share_of_cases():
    certain = KnownCensoring(lambda t, X, entry: np.ones(len(t)))
    y = make_outcome([0, 0, 0], [1, 0, 0])
    assert_allclose(
        DR(0, censoring_model=certain, covariates=[]).fit(blank(y), y).predict([[0]]), 1 / 3
    )


def test_a_model_of_cumulative_incidence_works_with_competing_events():
    # Under Kaplan-Meier the augmentation sums to 0 for any Q that all subjects share.
    rng = np.random.default_rng(0)
    time, cause = rng.integers(1, 9, 120), rng.integers(0, 3, 120)
    y = make_outcome(time, cause, cause=1)
    boost = SurvivalBoost(n_iter=2, show_progressbar=False, random_state=0)
    model = DR(5, censoring_model=KaplanMeier(), outcome_model=boost, covariates=[])
    model.fit(np.zeros((120, 1)), y)
    assert model.predict([[0]]) == pytest.approx(aalen_johansen(y, 5), abs=1e-10)
    assert isinstance(model.outcome_model_, SurvivalBoost)
