"""Events that are found at visits, or dated in whole years, in the working hazard model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from agelogit import AgeGrid, cumulative_incidence, make_outcome
from agelogit._approaches._left_truncation_models import PseudoOutcomes
from agelogit._data._cohort import read_cohort
from agelogit._data._features import read_features
from agelogit._findings import collected
from agelogit.censoring import KaplanMeier
from tests.oracles import DR, LT, blank, no_stray_warning

pytestmark = no_stray_warning


def visits(n, chances, share, deaths=0.0):
    """The chance of the event at each visit depends on a group."""
    rng = np.random.default_rng(0)
    group, entry = rng.random(n) < share, rng.choice([0, 0, 1, 2], n)
    onset = rng.geometric(np.where(group, *chances))
    death = rng.geometric(deaths, n) if deaths else np.inf
    time = np.minimum(np.minimum(onset, death), entry + rng.geometric(0.2, n))
    seen, code = time > entry, np.select([time == onset, time == death], [1, 2])
    y = make_outcome(time[seen], code[seen], entry=entry[seen], cause=1)
    return pd.DataFrame({"group": group[seen] * 1}), y


@pytest.mark.parametrize(
    "design", [((0.71, 0.27), 0.5), ((0.8, 0.2), 0.1), ((0.5, 0.1), 0.3, 0.25)]
)
def test_under_heavy_ties_each_group_gets_its_product_limit(design):
    X, y = visits(20_000, *design)
    with collected() as findings:
        grid = AgeGrid(LT(start_age=0), [1, 2]).fit(X, y)
    # So few of one group may survive to enter late that this fixed trait follows the entry age.
    warned = {one.code for one in findings if one.entry.severity == "warning"}
    assert warned <= {"column_follows_entry_age"}
    found = grid.predict_interval(pd.DataFrame({"group": [0, 1]})).swaplevel().sort_index()
    crude = cumulative_incidence(y, [1, 2], by=X["group"], start_age=0)
    assert (np.abs(found["risk"].values - crude["risk"]) < crude["se"] / 5).all()
    assert_allclose(found["se"], crude["se"], rtol=0.03)


def test_in_instants_the_response_is_the_influence_function_of_discrete_time():
    X, y = visits(3000, (0.5, 0.2), 0.3, deaths=0.25)
    models = PseudoOutcomes(read_cohort(read_features(X), y), 0.0, np.array([2.0]), None)
    sums = models.sums(slice(0, 60))
    steps = [(1, "event"), (1, "competing"), (2, "event"), (2, "competing")]
    chances = -np.expm1(-(sum(sums.rates) * sums.stops.widths[:, None])[:4])
    later = [0.0]  # the risk by 2 of someone who has outlasted a step
    for (_, kind), chance in zip(steps[::-1], chances[::-1], strict=True):
        later.insert(0, chance * (kind == "event") + (1 - chance) * later[0])
    expected, rows = later[0], y[:60]
    for at, (age, kind) in enumerate(steps):
        gone = (rows["time"] == age) & rows["event"] & (kind == "competing")
        at_risk = (rows["entry"] < age) & (rows["time"] >= age) & ~gone
        residual = (rows[kind] & (rows["time"] == age)) - chances[at] * at_risk
        expected = expected + residual * ((kind == "event") - later[at + 1]) / sums.chance[at]
    assert_allclose(sums.response()[0], expected, rtol=1e-5, atol=1e-6)


def test_whole_year_events_among_exact_deaths_and_entries_give_aalen_johansen_and_no_warning():
    rng, n = np.random.default_rng(0), 40_000
    onset, death = 50 + np.ceil(rng.exponential(25, n)), 50 + rng.exponential(15, n)
    entry = rng.uniform(45, 68, n)
    time = np.minimum(np.minimum(onset, death), entry + rng.uniform(5, 15, n))
    seen, code = time > entry, np.select([time == onset, time == death], [1, 2])
    y = make_outcome(time[seen], code[seen], entry=entry[seen], cause=1)
    found = AgeGrid(LT(start_age=50, covariates=[]), [60, 70]).fit(blank(y), y).predict([[0]])
    assert_allclose(found[0], cumulative_incidence(y, [60, 70], start_age=50)["risk"], atol=2e-4)


def test_dr_with_a_wrong_g_is_saved_by_a_working_model_that_allows_for_ties():
    rng, n = np.random.default_rng(0), 100_000
    frail = rng.random(n) < 0.5
    onset = rng.geometric(np.where(frail, 0.3, 0.06))
    lost = np.minimum(rng.geometric(np.where(frail, 0.4, 0.05)), 10)
    y = make_outcome(np.minimum(onset, lost), onset <= lost)
    model = DR(4, covariates=[], censoring_model=KaplanMeier()).fit(frail[:, None], y)
    coef, se = model.summary().iloc[0][["coef", "se"]]
    assert coef == pytest.approx(logit(1 - (0.7**4 + 0.94**4) / 2), abs=2.5 * se)


def test_an_effect_that_turns_between_visits_gives_each_group_its_share_of_cases():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=6000)
    hits = rng.random((6000, 3)) < np.array([[0.05, 0.6, 0.05], [0.6, 0.05, 0.6]])[group]
    y = make_outcome(np.where(hits.any(axis=1), hits.argmax(axis=1) + 1, 3), hits.any(axis=1))
    found = AgeGrid(LT(start_age=0), [2, 3]).fit(group[:, None], y).predict([[0], [1]])
    shares = [[hits[group == one, :age].any(axis=1).mean() for age in (2, 3)] for one in (0, 1)]
    assert_allclose(found, shares, atol=0.004)
