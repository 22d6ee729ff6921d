"""The default forest where rows share their censoring: as twins, or in spikes on both clocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agelogit import make_outcome
from agelogit.censoring import CensoringForest
from agelogit.censoring._forest._binned_forest import drawing_units
from agelogit.censoring._forest._clock import tied_on_other_clock
from agelogit.metrics import evaluate
from tests.censoring.own_cases import durations_of, fitted_g
from tests.oracles import B, blank, no_stray_warning

pytestmark = no_stray_warning


def test_copies_and_small_clusters_are_drawn_together():
    dose = np.array([1.0, 2, 1, 3, 4, 5, 6, 7, *[9] * 11])
    alone = np.arange(19)
    assert_array_equal(drawing_units(dose[None], None, 30), np.where(alone == 2, 0, alone))
    cluster = np.array([0, 1, 2, 1, 3, 3, 4, 4, *[5] * 11])
    found = drawing_units(alone[None] * 1.0, cluster, 30)
    assert_array_equal(found, [0, 1, 2, 1, 4, 4, 6, 6, *alone[8:]])


@pytest.mark.heavy
def test_centres_given_as_clusters_are_still_adjusted_for():
    rng = np.random.default_rng(0)
    centre = rng.integers(60, size=6000)
    is_frail = rng.permutation(60)[centre] < 30
    onset, lost = rng.uniform(0, np.where(is_frail, 20, 80)), rng.exponential(50 - 43 * is_frail)
    y = make_outcome(np.minimum(onset, lost), onset <= lost)
    model = B(10, covariates=[]).fit(centre[:, None], y, cluster=centre)
    assert model.predict([[0]])[0] == pytest.approx(np.mean(onset <= 10), abs=0.02)


def families(size, own_column):
    """Each leaves at once. Half of their members are cases by 10."""
    rng, family = np.random.default_rng(0), np.arange(3000) // size
    X = rng.normal(size=(3000, 3))[family] + own_column * rng.normal(size=(3000, 1)) * [0, 0, 1]
    lost, onset = rng.exponential(14, 3000)[family], rng.uniform(0, 20, 3000)
    return X, make_outcome(np.minimum(onset, lost), onset <= lost), family


@pytest.mark.heavy
@pytest.mark.parametrize("is_named", [False, True])
def test_families_who_leave_together_do_not_make_the_forest_overfit(is_named):
    X, y, family = families(6, own_column=is_named)
    model = B(10, covariates=[]).fit(X, y, cluster=family if is_named else None)
    assert model.weights_.mean() == pytest.approx(1, abs=0.03)
    assert model.predict(X[:1])[0] == pytest.approx(0.5, abs=0.03)


@pytest.mark.heavy
def test_the_bootstrap_and_the_scores_draw_families_whole_too(monkeypatch):
    X, y, family = families(6, own_column=True)
    fit, sizes = CensoringForest._fit, []

    def counted(forest, durations):
        sizes.append(set(np.bincount(durations.cluster)))
        return fit(forest, durations)

    monkeypatch.setattr(CensoringForest, "_fit", counted)
    model = B(10, variance="bootstrap", n_bootstrap=2).fit(X, y, cluster=family)
    evaluate(model, X, y, cluster=family)
    assert sizes == [{6}] * 4


def two_spikes(whole_years, at_21=0.3):
    """Two in five leave a year after entry, some of the rest at 21, and the others at 40."""
    rng = np.random.default_rng(0)
    entry = rng.integers(15, size=4000) if whole_years else rng.uniform(0, 15, 4000)
    end = np.where(rng.random(4000) < 0.4, entry + 1, np.where(rng.random(4000) < at_21, 21, 40))
    return make_outcome(end, np.zeros(4000, bool), entry=entry)


@pytest.mark.heavy
@pytest.mark.parametrize("whole_years", [False, True])
def test_spikes_on_both_clocks_stay_in_their_places(whole_years):
    y, entry = two_spikes(whole_years), np.array([2.0, 7, 12])
    ages = np.column_stack([entry + 1, entry + 1.001, np.tile([21, 21.001], (3, 1))])
    found = fitted_g(CensoringForest(25).fit(blank(y), y), blank(y)[:3], ages, entry)
    assert_allclose(found, np.tile([1, 0.6, 0.6, 0.6 * 0.7], (3, 1)), atol=0.04)


@pytest.mark.parametrize("share_at_10", [0, 0.7])
def test_a_spike_is_found_among_whole_years_also_where_most_enter_at_one_age(share_at_10):
    rng = np.random.default_rng(0)
    entry = np.where(rng.random(8000) < share_at_10, 10, rng.integers(8, 14, 8000))
    end = entry + rng.geometric(0.1, 8000)
    end = np.where(rng.random(8000) < 0.6, np.minimum(end, 18), end)
    y = make_outcome(end, np.zeros(8000, bool), entry=entry)
    assert_array_equal(tied_on_other_clock(durations_of(blank(y), y), True), end == 18)


@pytest.mark.parametrize("since_entry", [False, True])
def test_whole_years_alone_are_no_spike(since_entry):
    rng = np.random.default_rng(0)
    entry = rng.integers(15, size=4000)
    y = make_outcome(entry + rng.geometric(0.15, 4000), np.zeros(4000, bool), entry=entry)
    assert not tied_on_other_clock(durations_of(blank(y), y), since_entry).any()
