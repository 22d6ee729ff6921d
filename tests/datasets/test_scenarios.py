import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from agelogit.datasets import make_cohort

SCENARIOS = ["1.1", "1.2", "2", "3"]


def true_g(cohort, t, X=None, rows=slice(None)):
    X = cohort.X.iloc[rows] if X is None else X
    return cohort.censoring.survival(t[rows], X, cohort.y["entry"][rows])


@pytest.mark.parametrize(
    ("scenario", "percent_by_age"),
    [
        ("1.1", {21: 8.21, 30: 35.86, 35: 55.00, 40: 71.12}),
        ("1.2", {21: 0.35, 30: 3.41, 35: 6.83, 40: 10.58}),
        ("2", {15: 0.33, 20: 2.29, 25: 7.39, 30: 14.96, 35: 22.12, 40: 26.55}),
    ],
)
def test_censoring_rates_are_the_papers(scenario, percent_by_age):
    y = make_cohort(scenario, 200_000, random_state=0).y
    rates = [100 * np.mean(~y["event"] & (y["time"] < age)) for age in percent_by_age]
    assert_allclose(rates, list(percent_by_age.values()), atol=0.5)


@pytest.mark.parametrize(
    ("scenario", "quartiles"), [("1.1", [4.56, 9.62, 15.01]), ("2", [6.86, 10.50, 14.15])]
)
def test_entry_ages_are_the_papers(scenario, quartiles):
    entry = make_cohort(scenario, 200_000, random_state=0).y["entry"]
    assert_allclose(np.percentile(entry, [25, 50, 75]), quartiles, atol=0.08)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_true_g_is_the_law_of_the_censoring_ages(scenario):
    cohort = make_cohort(scenario, 20_000, random_state=1)
    assert stats.kstest(true_g(cohort, cohort.y["censor_time"]), "uniform").pvalue > 0.001


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("t0", [15, 30])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_weighted_cases_average_to_the_true_risk(scenario, t0, backward):
    cohort = make_cohort(scenario, 50_000, t0=t0 if backward else None, random_state=2)
    is_case = cohort.y["event"] & (cohort.y["time"] <= t0)
    residual = is_case / true_g(cohort, np.minimum(cohort.y["time"], t0)) - cohort.true_risk(t0)
    for column in (1.0, cohort.X["z1"], cohort.X["z2"]):
        assert stats.ttest_1samp(residual * column, 0).pvalue > 1e-4


@pytest.mark.parametrize(
    ("scenario", "t0", "coef"),
    [
        ("1.1", 21, [-2.67, -4.83, -1]),
        ("1.2", 40, [3.5, -5.46, 1.5]),
        ("2", 14, [-2.1, -6.3, 1]),
    ],
)
def test_true_coefficients_are_the_papers_and_give_the_true_risk(scenario, t0, coef):
    cohort = make_cohort(scenario, 300, random_state=0)
    assert_allclose(cohort.true_coef(t0), coef)
    risk = expit(coef[0] + cohort.X.to_numpy() @ coef[1:])
    assert_allclose(cohort.true_risk(t0), risk * (cohort.y["entry"] < t0))


def test_the_backward_algorithm_gives_the_ages_of_inversion_in_whole_months():
    backward = make_cohort("3", 100_000, t0=40, random_state=3).y
    inverted = make_cohort("3", 100_000, random_state=4).y
    ages = backward["time"][backward["event"]]
    assert ages.max() == 40
    assert_allclose(ages * 12, np.round(ages * 12), atol=1e-9)
    others = inverted["time"][inverted["event"] & (inverted["time"] <= 40)]
    # Before 25 the two differ by design: the walk stops where the risk falls below 0.005.
    assert stats.ks_2samp(ages[ages > 25], others[others > 25]).pvalue > 0.001


def test_a_seed_repeats_and_the_cohort_pickles():
    cohort = make_cohort("2", 50, random_state=5)
    copy = pickle.loads(pickle.dumps(make_cohort("2", 50, random_state=5)))
    assert_array_equal(copy.y, cohort.y)
    assert_array_equal(copy.true_risk(30), cohort.true_risk(30))
    assert_array_equal(true_g(copy, copy.y["time"]), true_g(cohort, cohort.y["time"]))
    assert not np.array_equal(make_cohort("2", 50, random_state=6).y, cohort.y)


def test_the_true_g_takes_any_rows_as_a_frame_or_an_array():
    cohort = make_cohort(n_samples=50, random_state=0)
    t, rows = np.linspace(20, 45, 50), [40, 7, 7, 23]
    expected = true_g(cohort, t)[rows]
    for X in (cohort.X.iloc[rows], cohort.X.iloc[rows][["z2"]], cohort.X.to_numpy()[rows]):
        assert_array_equal(true_g(cohort, t, X, rows), expected)
    with pytest.raises(ValueError, match="needs the column 'z2'"):
        true_g(cohort, t, cohort.X[["z1"]])


@pytest.mark.parametrize(("scenario", "t0"), [("2", 16), ("3", 30)])
def test_there_are_no_true_coefficients_without_a_logistic_model(scenario, t0):
    with pytest.raises(ValueError, match=r"No logistic model is true.*true_risk"):
        make_cohort(scenario, 20, random_state=0).true_coef(t0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "4"}, "Choose one of '1.1', '1.2', '2', '3'"),
        ({"n_samples": 0}, "n_samples must be"),
        ({"n_samples": 10.5}, "n_samples must be"),
        ({"t0": np.nan}, "t0 must be"),
        ({"t0": [30, 40]}, "t0 must be"),
        ({"random_state": "seed"}, "random_state must be"),
    ],
)
def test_bad_arguments_say_what_would_work(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_cohort(**arguments)
