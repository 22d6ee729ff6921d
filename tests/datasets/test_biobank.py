import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from agelogit.datasets import make_cohort


def risk(age, z1, z2):
    """The design's cumulative incidence from age 50."""
    odds = np.exp(-0.5 + 0.7 * z1 + 0.5 * z2) * (np.maximum(age - 50, 0) / 30) ** 1.6
    return odds / (1 + odds)


def death_risk(age, z1, z2, competing):
    dead = stats.weibull_min.cdf(age, 3, loc=50, scale=45 * np.exp(-0.2 * z1))
    return competing * (1 - risk(90, z1, z2)) * dead


@pytest.mark.parametrize("competing", [False, True])
def test_weighted_events_average_to_the_designs_risks_given_entry(competing):
    cohort = make_cohort("biobank", 200_000, competing=competing, random_state=0)
    y, (z1, z2) = cohort.y, cohort.X.to_numpy().T
    entry, end = y["entry"], y["entry"] + 13
    free = 1 - risk(entry, z1, z2) - death_risk(entry, z1, z2, competing)
    g = cohort.censoring.survival(np.minimum(y["time"], end), cohort.X, entry)
    expected = {"event": risk(end, z1, z2) - risk(entry, z1, z2)}
    if competing:
        expected["competing"] = death_risk(end, z1, z2, True) - death_risk(entry, z1, z2, True)
    assert set(y.dtype.names) == {"time", "entry", *expected}
    for field, rise in expected.items():
        residual = (y[field] & (y["time"] <= end)) / g - rise / free
        for column in (1.0, z1, z2, entry - 56):
            assert stats.ttest_1samp(residual * column, 0).pvalue > 1e-4


@pytest.mark.parametrize("competing", [False, True])
def test_those_seen_stand_for_all_who_were_drawn(competing):
    cohort = make_cohort("biobank", 200_000, competing=competing, random_state=1)
    entry, (z1, z2) = cohort.y["entry"], cohort.X.to_numpy().T
    weight = 1 / (1 - risk(entry, z1, z2) - death_risk(entry, z1, z2, competing)) / 200_000
    rank = stats.beta.cdf((entry - 40) / 32, 1.3 * np.exp(0.3 * z1 + 0.15 * z2), 1.2)
    moments = [weight.sum(), *(weight @ values for values in (z1, z2, z2**2, rank, rank**2))]
    assert_allclose(moments, [1, 0.5, 0, 1, 1 / 2, 1 / 3], atol=0.008)


def test_the_truth_is_the_designs_and_pickles():
    cohort = pickle.loads(pickle.dumps(make_cohort("biobank", 100, random_state=2)))
    assert (cohort.start_age, list(cohort.X)) == (50, ["z1", "z2"])
    assert_array_equal(cohort.y, make_cohort("biobank", 100, random_state=2).y)
    assert_allclose(cohort.true_coef(65), [-0.5 - 1.6 * np.log(2), 0.7, 0.5])
    assert_allclose(cohort.true_risk(80), expit(-0.5 + cohort.X @ [0.7, 0.5]))
    assert_allclose(cohort.true_risk(95), risk(95, *cohort.X.to_numpy().T))
    g = cohort.censoring.survival(np.array([60, 72, 76]), [[0, 0], [1, 0], [0, 0]], np.full(3, 60))
    assert_allclose(g, [1, np.exp(-0.3 * np.exp(0.6)) / 2, 0])


@pytest.mark.parametrize("truth", ["true_coef", "true_risk"])
@pytest.mark.parametrize(("t0", "message"), [(50, "run from age 50"), (90.5, "up to age 90")])
def test_there_is_no_truth_outside_the_model(truth, t0, message):
    with pytest.raises(ValueError, match=message):
        make_cohort("biobank", 20, competing=True, random_state=0)[truth](t0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "biobank", "t0": 70}, "Leave t0 out"),
        ({"scenario": "biobank", "competing": "no"}, "competing must be"),
        ({"scenario": "biobank", "n_samples": 0}, "n_samples must be"),
        ({"scenario": "2", "competing": True}, "has no competing events"),
    ],
)
def test_arguments_that_do_not_apply_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_cohort(**arguments)


def test_the_smallest_cohorts_are_made_or_refused_with_a_remedy():
    outcomes = set()
    for seed in range(100):
        try:
            y = make_cohort("biobank", 1, competing=True, random_state=seed).y
            outcomes.add(y.dtype.names[-1])
        except ValueError as error:
            outcomes.add(str(error).rpartition(". ")[2])
    assert outcomes == {"entry", "competing", "Raise n_samples."}
