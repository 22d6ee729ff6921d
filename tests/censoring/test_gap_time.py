"""A censoring model on the time since entry."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import make_outcome
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from tests.censoring.own_cases import fitted_g
from tests.oracles import A, blank, no_stray_warning, simulate

pytestmark = no_stray_warning


def weights(y, t0, model):
    return A(t0, censoring_model=model, covariates=[]).fit(blank(y), y).weights_


@pytest.mark.parametrize("offset", [0, 0.5, 1])
def test_weights_by_hand(offset):
    # The gaps are 1, 2, 4 and 3, so G is 3/4 after 1 and 3/8 after 3.
    y = make_outcome([11, 13, 14, 15], [0, 1, 0, 0], entry=[10, 11, 10, 12])
    assert_allclose(weights(y, 14, GapTime(KaplanMeier(), offset)), [0, 4 / 3, 8 / 3, 4 / 3])


def test_an_event_before_the_offset_was_never_at_risk_of_censoring():
    y = make_outcome([11, 12, 13, 16, 17], [1, 1, 0, 0, 0], entry=[10] * 5)
    assert_allclose(weights(y, 15, GapTime(KaplanMeier(), 2)), [1, 1, 0, 1.5, 1.5])


def test_gaps_that_differ_only_by_rounding_are_ties():
    entry = np.array([0.1, 0.7, 0.0, 0.0])
    y = make_outcome([0.4, 1.0, 2, 3], [1, 0, 1, 0], entry=entry)
    assert y["time"][0] - entry[0] != 0.3
    assert_allclose(weights(y, 2.5, GapTime(KaplanMeier())), [1, 0, 1.5, 1.5])


@pytest.mark.parametrize("inner", [KaplanMeier(["male"]), CensoringForest(2, min_samples_leaf=9)])
def test_it_is_the_inner_model_fitted_to_the_gaps(inner):
    X, y = simulate(60, ties=True, entry=True, known=True)
    start, ages = y["entry"], np.array([[2.0, 4, 7]])
    gaps = make_outcome(y["time"] - start, y["event"], censor_time=y["censor_time"] - start)
    model = GapTime(inner).fit(X, y)
    assert model.estimator_ is not inner
    expected = fitted_g(type(inner)(**inner.get_params()).fit(X, gaps), X, ages - start[:, None])
    assert_allclose(fitted_g(model, X, ages, start), expected)


def test_a_censoring_before_the_offset_is_refused_and_the_offset_offered_works():
    y = make_outcome([12, 10 + 2 / 3, 14, 15], [1, 0, 0, 0], entry=[10] * 4)
    with pytest.raises(ValueError, match=r"1 row\(s\) are, first row 1. Lower offset") as caught:
        weights(y, 13, GapTime(KaplanMeier(), 2))
    offered = float(str(caught.value).split()[-3])
    assert offered == pytest.approx(2 / 3, abs=1e-5)
    assert_allclose(weights(y, 13, GapTime(KaplanMeier(), offered)), [4 / 3, 0, 4 / 3, 4 / 3])


@pytest.mark.parametrize("inner", [KaplanMeier(), KaplanMeier(bins={0: 2}), CensoringForest(2)])
def test_g_is_one_if_everyone_has_the_event_before_the_offset(inner):
    y = make_outcome([1, 2, 3], [1, 1, 1])
    assert_allclose(weights(y, 2, GapTime(inner, 5)), 1)


def test_a_stratum_in_which_everyone_has_the_event_at_entry_has_weight_one():
    y = make_outcome([10, 11, 12, 15], [1, 0, 1, 0], entry=[10] * 4)
    model = A(13, censoring_model=GapTime(KaplanMeier([0])), covariates=[], variance="corrected")
    assert_allclose(model.fit([[1], [0], [0], [0]], y).weights_, [1, 0, 1.5, 1.5])


@pytest.mark.parametrize("offset", [-1, np.nan, np.inf, "5", None])
def test_a_bad_offset_is_named(offset):
    with pytest.raises(ValueError, match="offset must be a finite number"):
        GapTime(KaplanMeier(), offset).fit(*simulate(20))
