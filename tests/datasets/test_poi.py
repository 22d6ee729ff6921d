import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from agelogit.datasets import make_poi_cohort


@pytest.fixture(scope="module")
def large():
    return {
        flag: make_poi_cohort(100_000, competing=flag, random_state=1) for flag in (False, True)
    }


def true_g(cohort, t):
    return cohort.censoring.survival(t, cohort.X, cohort.y["entry"])


def test_counts_and_ages_at_diagnosis_are_the_papers():
    frame = make_poi_cohort(random_state=0).frame
    races = {"caucasian": 6103, "african_american": 389, "other": 469}
    assert frame["race"].value_counts().to_dict() == races
    assert frame[["bmt", "alkylating", "radiation"]].sum().tolist() == [298, 3516, 1575]
    ages = frame["diagnosis_age"].describe()[["min", "25%", "50%", "75%", "max", "mean", "std"]]
    assert_allclose(ages, [0, 3.27, 7.43, 13.86, 21, 8.59, 5.95], atol=0.02)


def test_event_and_censoring_rates_are_the_papers(large):
    y = large[False].y
    assert y["event"].mean() == pytest.approx(798 / 6961, abs=0.003)
    assert y["time"][y["event"]].max() <= 40
    rates = [100 * np.mean(~y["event"] & (y["time"] < age)) for age in (13, 14, 15, 21, 30, 35, 40)]
    assert_allclose(rates[:3], [0.10, 0.14, 0.22], atol=0.06)
    assert_allclose(rates[3:], [5.57, 31.38, 50.51, 66.46], atol=1)


@pytest.mark.parametrize("competing", [False, True])
def test_the_true_g_is_the_law_of_the_censoring_ages(large, competing):
    cohort = large[competing]
    assert stats.kstest(true_g(cohort, cohort.y["censor_time"]), "uniform").pvalue > 0.001


@pytest.mark.parametrize("t0", [17, 30, 40])
@pytest.mark.parametrize("competing", [False, True])
def test_weighted_cases_average_to_the_true_risk(large, competing, t0):
    cohort = large[competing]
    is_case = cohort.y["event"] & (cohort.y["time"] <= t0)
    residual = is_case / true_g(cohort, np.minimum(cohort.y["time"], t0)) - cohort.true_risk(t0)
    for column in (1.0, cohort.X["age_dx"], cohort.X["bmt"], cohort.X["radiation"]):
        assert stats.ttest_1samp(residual * column, 0).pvalue > 1e-4


@pytest.mark.parametrize("t0", [21, 33.3, 45])
def test_the_true_coefficients_give_the_true_risk(t0):
    cohort = make_poi_cohort(200, random_state=0)
    coef = cohort.true_coef(t0)
    assert_allclose(cohort.true_risk(t0), expit(coef[0] + cohort.X @ coef[1:]))


def test_competing_surgery_only_relabels_the_same_women(large):
    censoring, competing = large[False], large[True]
    assert_array_equal(competing.y["time"], censoring.y["time"])
    assert_array_equal(competing.y["event"], censoring.y["event"])
    assert_array_equal(competing.y["competing"], competing.frame["status"] == "surgical_menopause")
    assert np.all(competing.true_risk(40) < censoring.true_risk(40))
    with pytest.raises(ValueError, match="No logistic model is true"):
        competing.true_coef(40)


@pytest.mark.parametrize("competing", [False, True])
def test_a_seed_repeats_and_the_cohort_pickles(competing):
    cohort = make_poi_cohort(100, competing=competing, random_state=5)
    copy = pickle.loads(pickle.dumps(make_poi_cohort(100, competing=competing, random_state=5)))
    assert_array_equal(copy.y, cohort.y)
    assert_array_equal(copy.true_risk(30), cohort.true_risk(30))
    t, rows = np.linspace(20, 45, 100), [90, 7, 7, 23]
    from_array = copy.censoring.survival(t[rows], copy.X.to_numpy()[rows], copy.y["entry"][rows])
    assert_array_equal(from_array, true_g(cohort, t)[rows])
