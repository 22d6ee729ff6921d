"""Risk sets against a table of every row at every time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agelogit._data import NumberAtRisk, RiskSets


@pytest.mark.parametrize("leavers", [True, False])
@pytest.mark.parametrize("entrants", [True, False])
def test_sums_over_risk_sets_with_ties_of_every_kind(leavers, entrants):
    rng = np.random.default_rng(0)
    entry = rng.integers(6, size=60).astype(float)
    time, observed, values = entry + rng.integers(1, 5, 60), rng.random(60) < 0.6, rng.random(60)
    sets = RiskSets.of(time, observed, entry, leavers_at_risk=leavers, entrants_at_risk=entrants)
    t = np.unique(time[observed])[:, None]
    entered = (entry < t) | ((entry == t) & entrants)
    at_risk = entered & ((time > t) | ((time == t) & (observed | leavers)))
    ends = observed & (time == t)
    assert_allclose(sets.at_risk_sum(values), at_risk @ values)
    assert_allclose(sets.observed_sum(values), ends @ values)
    assert_allclose(sets.staying_sum(values), (at_risk & ~ends) @ values)
    assert_array_equal(sets.is_emptied, ~(at_risk & ~ends).any(axis=1))


def test_the_number_at_risk_by_hand():
    entry, time = np.array([1.0, 2, 6, 7, 7, 5]), np.array([3.0, 4, 9, 8, 9, 5])
    at_risk = NumberAtRisk.of(entry, time)
    assert at_risk.count(np.arange(11.0)).tolist() == [0, 0, 1, 2, 1, 0, 0, 1, 3, 2, 0]
    assert [at_risk.first_gap(age) for age in (0, 1, 5, 6)] == [(0, 1), (4, 6), (5, 6), (9, np.inf)]
    assert at_risk.fewest(2, 4) == (1, 3)
    assert [at_risk.filled_from(6, enough) for enough in (1, 2, 10)] == [6, 7, 7]
    assert NumberAtRisk.of(entry, time, np.full(6, 2.0)).count(np.array([8.0])) == [6]
