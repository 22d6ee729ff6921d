"""A risk that equals a threshold or a bin's edge but for rounding counts as equal to it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import make_outcome
from agelogit.metrics import calibration_curve, evaluate, net_benefit

# Two groups of 100, with 19 and 41 cases by time 2.
CASE = np.r_[np.arange(100) < 19, np.arange(100) < 41]
Y, RISK = make_outcome(np.where(CASE, 1, 3), CASE), np.repeat([0.15, 0.35], 100)


@pytest.mark.parametrize("of_thresholds", [float, np.float32])
@pytest.mark.parametrize("of_risks", [float, np.float32])
def test_a_group_whose_risk_is_the_threshold_is_treated(of_risks, of_thresholds):
    cuts = np.arange(0.05, 0.65, 0.05).astype(of_thresholds)
    odds = cuts / (1 - cuts)
    expected = np.r_[60 - 140 * odds[:3], 41 - 59 * odds[3:7], np.zeros(5)] / 200
    risk = RISK.astype(of_risks)
    assert_allclose(net_benefit(Y, risk, 2, cuts), expected, rtol=1e-5)
    table = evaluate(risk, None, Y, ages=2, metrics=[], thresholds=cuts)
    assert_allclose(table["estimate"], expected, rtol=1e-5)


def test_a_risk_just_below_the_threshold_is_not_treated():
    assert net_benefit(Y, RISK - 1e-6, 2, [0.35]) == 0


@pytest.mark.parametrize("strategy", ["uniform", "quantile"])
def test_rounding_does_not_split_a_group_between_bins(strategy):
    risk = np.r_[np.resize([0.2, np.float32(0.2), 0.3 - 0.1], 100), np.resize([0.6, 0.2 * 3], 100)]
    observed, predicted = calibration_curve(Y, risk, 2, n_bins=5, strategy=strategy)
    assert_allclose([observed, predicted], [[0.19, 0.41], [0.2, 0.6]])
