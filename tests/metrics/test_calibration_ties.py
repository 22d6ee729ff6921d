"""Quantile bins on predictions with few distinct values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import make_outcome
from agelogit.metrics import calibration_curve


@pytest.mark.parametrize("n_bins", [2, 3, 5, 10])
@pytest.mark.parametrize("n_low", [4, 30, 50, 70, 96])
@pytest.mark.parametrize("weighted", [False, True])
def test_two_risks_give_two_points(n_bins, n_low, weighted):
    low = np.arange(100) < n_low
    event, weight = np.arange(100) % 3 == 0, 1 + weighted * (np.arange(100) % 2)
    y, risk = make_outcome(np.where(event, 1, 3), event), np.where(low, 0.1, 0.6)
    observed, predicted = calibration_curve(
        y, risk, 2, sample_weight=weight, n_bins=n_bins, strategy="quantile"
    )
    assert_allclose(predicted, [0.1, 0.6])
    assert_allclose(observed, [np.average(event[at], weights=weight[at]) for at in (low, ~low)])


def test_a_common_risk_does_not_swamp_those_on_either_side():
    risk, y = np.repeat([0.1, 0.3, 0.6], [10, 80, 10]), make_outcome([3] * 100, [0] * 100)
    assert_allclose(calibration_curve(y, risk, 2, strategy="quantile")[1], [0.1, 0.3, 0.6])
