"""The loss by which censoring models are compared."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import make_outcome
from agelogit.censoring import KnownCensoring
from agelogit.censoring._base import CensoringLoss
from tests.oracles import blank, no_stray_warning, simulate

pytestmark = no_stray_warning


def exponential(rate, slope):
    return KnownCensoring(lambda t, X, entry: np.exp(-rate * np.exp(slope * X[:, 0]) * t))


@pytest.mark.parametrize("known", [False, True])
def test_the_true_g_scores_best(known):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (20_000, 1))
    censor, event = rng.exponential(np.exp([-X[:, 0], X[:, 0]]))
    y = make_outcome(
        np.minimum(censor, event), event < censor, censor_time=censor if known else None
    )
    wrong = [(0.9, 1), (1.1, 1), (1, 0.8), (1, 1.2), (1, 0), (0, 0), (1e9, 0)]
    scores = [exponential(*parameters).score(X, y) for parameters in wrong]
    assert np.isfinite(scores).all()
    assert exponential(1, 1).score(X, y) > max(scores)


def test_with_every_censoring_age_seen_it_is_the_brier_score():
    # At ages 1 and 2, G is 1/2 and 1/4; the first row stays to 1 and the second to both.
    y = make_outcome([0.5, 2], [1, 0], censor_time=[1, 2])
    by_row = np.array([0.5**2 + 0.25**2, 0.5**2 + 0.75**2]) / 2
    assert_allclose(exponential(np.log(2), 0).score(blank(y), y, [3, 1]), -by_row @ [0.75, 0.25])


def test_with_hidden_censoring_ages_it_is_the_likelihood_of_the_hazard():
    # One bin, from 1 to 3: one row is censored, one stays, and one stays for half of it.
    loss = CensoringLoss(np.array([1.0, 3, 2]), np.array([True, True, False]), np.ones(3))
    assert loss.ages.tolist() == [1, 3]
    expected = -(np.log(0.4) + 1.5 * np.log(0.6)) / 3
    assert_allclose(loss(np.tile([1, 0.6], (3, 1))), expected, rtol=1e-5)


@pytest.mark.parametrize("known", [False, True])
def test_weights_equal_repeated_rows(known):
    X, y = simulate(40, ties=True, known=known)
    counts, model = np.tile([2, 1, 0, 1], 10), exponential(0.1, 0.3)
    rows = np.repeat(np.arange(40), counts)
    assert_allclose(model.score(X.values, y, counts), model.score(X.values[rows], y[rows]))


def test_without_any_censoring_a_g_of_one_scores_best():
    y = make_outcome([1, 2, 3], [1, 1, 1])
    assert exponential(0, 0).score(blank(y), y) > exponential(0.1, 0).score(blank(y), y)
