"""The scaled Brier score, the measures of calibration and the net benefit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.linear_model import LogisticRegression

from agelogit import AgeSpecificLogisticLT, cumulative_incidence, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import evaluate, net_benefit, scorer
from tests.oracles import A, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
RNG = np.random.default_rng(0)
RISK = RNG.uniform(0.05, 0.8, 80).round(2)
CASE = RNG.random(80) < RISK**1.5
UNCENSORED = make_outcome(np.where(CASE, 1, 3), CASE)


def scores(risk=RISK, y=UNCENSORED, **settings):
    settings = {"ages": 2, "metrics": "all", "thresholds": [0.3], **settings}
    return evaluate(risk, None, y, **settings).droplevel("age")


@pytest.mark.parametrize("weight", [np.ones(80), RNG.uniform(0.5, 3, 80)])
def test_without_censoring_each_is_its_textbook_form(weight):
    def mean(values):
        return np.average(values, weights=weight)

    def deviance(shift):
        return mean(np.logaddexp(0, logit(RISK) + shift) - CASE * (logit(RISK) + shift))

    line = LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12)
    expected = {
        "scaled_brier_score": 1 - mean((CASE - RISK) ** 2) / (mean(CASE) * mean(~CASE)),
        "calibration_slope": line.fit(logit(RISK)[:, None], CASE, weight).coef_[0, 0],
        "calibration_intercept": minimize_scalar(deviance, tol=1e-12).x,
        "observed_to_expected": mean(CASE) / mean(RISK),
        "net_benefit_0.3": mean(CASE & (RISK >= 0.3)) - mean(~CASE & (RISK >= 0.3)) * 3 / 7,
    }
    table = scores(sample_weight=weight).loc[list(expected)]
    assert_allclose(table["estimate"], list(expected.values()), atol=1e-7)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_the_errors_are_the_infinitesimal_jackknife():
    steps = 1e-6 * np.eye(40)
    few = {"risk": RISK[:40], "y": UNCENSORED[:40]}
    table = scores(**few)
    moved = [
        scores(**few, sample_weight=1 + step)["estimate"] - table["estimate"] for step in steps
    ]
    assert_allclose(table["se"], np.linalg.norm(moved, axis=0) / 1e-6, rtol=1e-4)


def test_under_competing_risks_treating_all_and_the_observed_risk_are_aalen_johansens():
    _, y = simulate(competing=True, ties=True)
    observed, cuts = cumulative_incidence(y, [5])["risk"].item(), np.array([0, 0.1, 0.6])
    expected = observed - (1 - observed) * cuts / (1 - cuts)
    assert_allclose(net_benefit(y, np.ones(200), 5, cuts), expected)
    names = ["observed_to_expected", "calibration_intercept"]
    table = scores(np.full(200, 0.2), y, ages=5, metrics=names, thresholds=None)
    assert_allclose(table["estimate"], [observed / 0.2, logit(observed) - logit(0.2)])


def test_from_a_starting_age_miscalibration_is_recovered():
    cohort = make_cohort("biobank", 8000, random_state=0)
    log_odds, start = logit(cohort.true_risk(70)), cohort.start_age
    for risk, metric, truth in (
        (expit(2 * log_odds), "calibration_slope", 0.5),
        (expit(log_odds - 0.7), "calibration_intercept", 0.7),
        (expit(log_odds) / 2, "observed_to_expected", 2),
    ):
        row = evaluate(risk, cohort.X, cohort.y, ages=70, start_age=start, metrics=metric).iloc[0]
        assert abs(row["estimate"] - truth) < 3 * row["se"] < truth / 2
    model = AgeSpecificLogisticLT(70, start_age=start).fit(cohort.X, cohort.y)
    given = evaluate(model.predict(cohort.X), cohort.X, cohort.y, ages=70, start_age=start)
    assert_allclose(evaluate(model, cohort.X, cohort.y), given)


def test_a_certain_risk_adds_nothing_if_it_comes_true_and_is_reported_if_not():
    names, risk = ["calibration_slope", "calibration_intercept"], RISK.copy()
    sure = np.flatnonzero(~CASE)[:5]
    risk[sure] = 0
    rest = np.delete(np.arange(80), sure)
    assert_allclose(scores(risk).loc[names], scores(RISK[rest], UNCENSORED[rest]).loc[names])
    risk[CASE.argmax()] = 0
    with pytest.warns(UndefinedMetricWarning, match="1 subject.*exactly 0 or 1"):
        assert scores(risk).loc[names].isna().all(axis=None)


@pytest.mark.parametrize("risk", [np.full(80, 0.3), 0.2 + 0.5 * CASE + RISK / 10])
def test_constant_or_separating_risks_have_no_slope(risk):
    with pytest.warns(UndefinedMetricWarning, match="calibration slope at age 2 is NaN"):
        assert scores(risk).loc["calibration_slope"].isna().all()


def test_the_scaled_brier_score_is_a_scorer():
    X, y = simulate()
    model = with_km(A).fit(X, y)
    expected = evaluate(model, X, y, metrics="scaled_brier_score", censoring_model=KaplanMeier())
    assert scorer("scaled_brier_score", KaplanMeier())(model, X, y) == expected["estimate"].item()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"metrics": ["net_benefit"]}, "pass thresholds"),
        ({"thresholds": [10]}, "thresholds must be risks"),
        ({"thresholds": [np.nan]}, "thresholds must be risks"),
        ({"ages": None}, "Pass ages"),
        ({"risk": np.full(80, np.nan)}, "risk is missing"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        scores(**settings)
