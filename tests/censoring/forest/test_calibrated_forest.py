"""The calibrated forest: its trees against slow, obvious ones, and its G against the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.base import clone

from agelogit import make_outcome
from agelogit.censoring import CensoringForest
from agelogit.censoring._forest._binned_forest import BinnedGrower, bin_cuts, binned, draw
from agelogit.censoring._forest._calibrated import Calibration, CalibrationRows, _prior
from agelogit.censoring._forest._clock import Clock
from agelogit.censoring._forest._plan import ForestPlan
from agelogit.metrics import brier_score
from tests.censoring.own_cases import durations_of, fitted_g
from tests.oracles import DR, A, B, aalen_johansen, blank, no_stray_warning, simulate

pytestmark = [pytest.mark.heavy, no_stray_warning]
KINDS = [{}, {"entry": True}, {"ties": True, "entry": True}, {"ties": True, "known": True}]


def slow_clock(durations, ages):
    """The sum of d / (n - d / 2) over the censoring times before each age."""
    total = np.zeros(np.shape(ages))
    for now in np.unique(durations.time[durations.observed]):
        leaving = durations.observed & (durations.time == now)
        at_risk = (durations.entry <= now) & ((durations.time > now) | leaving)
        total += (ages > now) * leaving.sum() / (at_risk.sum() - leaving.sum() / 2)
    return total


def exposures(durations, clock, share_of_jump):
    """Rows by cells: the time at risk on the clock, and who is censored where."""
    edges = np.append(0, np.cumsum(clock.widths))
    before, after = (slow_clock(durations, durations.time + step) for step in (0, 1e-9))
    end = before + durations.observed * share_of_jump * (after - before)
    start = slow_clock(durations, durations.entry)
    inside = np.minimum(end[:, None], edges[1:]) - np.maximum(start[:, None], edges[:-1])
    cell = np.searchsorted(edges, (before + after) / 2) - 1
    censored = durations.observed[:, None] & (cell[:, None] == np.arange(len(clock.widths)))
    return np.maximum(inside, 0), censored, after - before


def slow_rates(row, bins, exposure, censored, parent, min_leaf, enough):
    rates = (censored.sum(axis=0) + parent / 2) / (exposure.sum(axis=0) + 1 / 2)
    expected, seen = exposure @ rates, censored.sum(axis=1)
    best, chosen = 1e-9, None
    for column in range(bins.shape[1]):
        for cut in np.unique(bins[:, column]):
            left = bins[:, column] <= cut
            share = expected[left].sum() / expected.sum()
            spread = share * (1 - share) * seen.sum()
            if min(left.sum(), (~left).sum()) >= min(len(bins) / 4, enough) and spread > 1e-9:
                statistic = (seen[left].sum() - share * seen.sum()) ** 2 / spread
                if statistic > best * (1 + 1e-9):
                    best, chosen = statistic, left == (row[column] <= cut)
    if chosen is None or chosen.sum() < min_leaf:
        return rates
    return slow_rates(
        row, bins[chosen], exposure[chosen], censored[chosen], rates, min_leaf, enough
    )


@pytest.mark.parametrize("kind", KINDS)
def test_pruned_trees_are_the_slow_ones_in_and_out_of_bag(kind):
    X, y = simulate(240, **kind)
    durations, columns = durations_of(X, y), X.to_numpy().T
    clock, stays = Clock.of(durations, since_entry=False)
    bins = binned(columns, bin_cuts(columns))
    grower = BinnedGrower(
        bins, columns, durations, clock, stays, ForestPlan([3, 4], 2, None, 2, None)
    )
    grower.grow(6, 1)
    exposure, censored, _ = exposures(durations, clock, 0.5)
    by_tree, unseen = [], []
    for seed in (3, 4):
        rows = np.empty(240, np.uint32)
        rows = rows[: draw(seed, 0.5, np.arange(240), rows)]
        assert 95 < len(rows) < 145
        tree = bins[rows], exposure[rows], censored[rows], 1.0, 20, 120 ** (2 / 3) / 4
        rates = np.array([slow_rates(row, *tree) for row in bins[:25]])
        share = np.minimum(rates * clock.widths, 1.99)
        exact = -np.log(1 - share / (1 + share / 2)) / clock.widths
        by_tree.append(np.where(clock.is_instant, exact, rates))
        unseen.append(~np.isin(np.arange(25), rows)[:, None])
    trees, n_unseen = grower.pruned(20, 2), np.sum(unseen, axis=0)
    assert_allclose(trees.mean_rates(bins[:25]), np.mean(by_tree, axis=0), rtol=1e-5)
    out_of_bag = np.sum(np.multiply(by_tree, unseen), axis=0) / np.maximum(n_unseen, 1)
    found = trees.mean_rates(bins[:25], np.arange(25), 0.5)
    assert_allclose(found, np.where(n_unseen, out_of_bag, 1), rtol=1e-5)


def test_rows_reach_their_leaves_in_trees_of_more_nodes_than_a_byte_can_number():
    X, y = simulate(4000)
    X = X.assign(noise=np.random.default_rng(1).normal(size=4000))
    forest = CensoringForest(3, min_samples_leaf=2, calibrate=True).fit(X, y)._forest
    trees, columns = forest.parts[0], X.to_numpy().T[:, :200]
    assert np.diff(trees.trees[:, 0]).min() > 600
    bins = np.array([np.searchsorted(*pair) for pair in zip(forest.cuts, columns, strict=True)]).T
    assert_array_equal(binned(columns, forest.cuts), bins)

    def leaf(node, row):
        column, cut, child = trees.nodes[node]
        return leaf(child + (row[column] > cut), row) if child else node

    leaves = [[leaf(root, row) for root in trees.trees[:, 0]] for row in bins]
    expected = trees.rates[leaves].mean(axis=1)[:, : trees.n_cells]
    assert_allclose(trees.mean_rates(binned(columns, forest.cuts)), expected, rtol=1e-5)


def test_the_prior_is_the_inverse_of_a_shared_variance_plus_each_period_s_own():
    shared, own = np.diag([0, 1 / 10, 1 / 10, 1 / 2]), np.diag([1, 1 / 8, 1 / 8, 1 / 10])
    covariance = np.kron(np.ones((3, 3)), shared) + np.kron(np.eye(3), own)
    assert_allclose(_prior(3, 4) @ covariance, np.eye(12), atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_g_gathers_each_cell_s_rate_along_the_clock_from_entry(kind):
    durations = durations_of(*simulate(200, **kind))
    clock, _ = Clock.of(durations, since_entry=False)
    rates = np.random.default_rng(0).uniform(0, 2, (200, len(clock.widths)))
    ages = np.column_stack([durations.time, durations.time + 0.5, np.full((200, 2), [0, 999])])
    edges = np.append(0, np.cumsum(clock.widths))
    start, end = slow_clock(durations, durations.entry), slow_clock(durations, ages)
    inside = np.minimum(end[:, :, None], edges[1:]) - np.maximum(start[:, None, None], edges[:-1])
    expected = np.exp(-np.einsum("nak,nk->na", np.maximum(inside, 0), rates))
    assert_allclose(clock.survival(rates, durations.entry, ages), expected)


def test_a_thinned_clock_stays_close_and_keeps_a_heavy_tie_exact():
    time = np.random.default_rng(0).exponential(5, 3000)
    time[::5] = 4.0
    y = make_outcome(time, np.zeros(3000, bool))
    durations = durations_of(blank(y), y)
    clock, ages = Clock.of(durations, False)[0], np.append(np.linspace(0, 20, 200), [4, 4 + 1e-9])
    found = -np.log(clock.survival(np.ones((1, len(clock.widths))), np.zeros(1), ages[None]))[0]
    assert len(clock.knots) < 600
    assert_allclose(found, slow_clock(durations, ages), atol=0.02)
    assert_allclose(found[-2:], slow_clock(durations, ages[-2:]), rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS[1:3])
def test_the_calibration_maximises_its_likelihood(kind):
    X, y = simulate(150, **kind)
    durations, columns = durations_of(X, y), X.to_numpy().T
    clock, stays = Clock.of(durations, since_entry=False)
    rates = np.random.default_rng(0).uniform(0.5, 2, (150, len(clock.widths)))
    neutral = Calibration.neutral(columns, np.ones(150), clock, stays)
    exposure, censored, jump = exposures(durations, clock, 0.0)
    x, period = ((X - X.mean()) / X.std(ddof=0)).to_numpy(), neutral.shares.argmax(axis=1)
    z = np.log((rates @ neutral.shares + 0.05) / 1.05)[:, period]

    def loss(params):
        coef = params.reshape(neutral.coef.shape)[period]
        hazard = rates * np.exp(coef[:, 0] + x @ coef[:, 1:-1].T + coef[:, -1] * z)
        leaving = -np.expm1(-(hazard * jump[:, None])[censored])
        penalty = params @ _prior(*neutral.coef.shape) @ params / 2
        return np.sum(hazard * exposure) - np.log(leaving).sum() + penalty

    bounds = [*[(None, None)] * 3, (-1, None)] * len(neutral.coef)
    expected = minimize(loss, neutral.coef.ravel(), bounds=bounds, tol=1e-12).x
    rows = CalibrationRows(columns, rates, stays, np.ones(150))
    found = neutral.fitted(rows, clock, balance=False, n_jobs=None)
    assert_allclose(found.coef.ravel(), expected, atol=2e-3)


@pytest.mark.heavy
@pytest.mark.parametrize("forest", [None, CensoringForest(20, min_samples_leaf=500)])
def test_with_whole_years_and_a_useless_column_it_gives_kaplan_meier_s_risk(forest):
    rng = np.random.default_rng(0)
    event, censor = rng.geometric(0.1, 20_000), rng.geometric(0.35, 20_000)
    X, y = rng.normal(size=(20_000, 1)), make_outcome(np.minimum(event, censor), event <= censor)
    risk = aalen_johansen(y, 4)
    for approach in (A, B, DR):
        fit = approach(4, censoring_model=forest, covariates=[]).fit(X, y)
        assert fit.predict(X[:1])[0] == pytest.approx(risk, abs=0.005)
    found = brier_score(y, np.full(20_000, risk), 4, X=X, censoring_model=forest)
    assert found == pytest.approx(risk * (1 - risk), abs=0.004)


@pytest.mark.heavy
def test_it_removes_the_shrinkage_of_many_small_effects_also_on_new_rows():
    rng, slopes = np.random.default_rng(0), np.array([0.4, -0.4, 0.4, 0.3, 0.3, 0])
    X, new = rng.normal(size=(2, 3000, 6))
    y = make_outcome(rng.exponential(9 * np.exp(-X @ slopes)), np.zeros(3000, bool))
    found = [
        np.polyfit(new @ slopes, np.log(-np.log(fitted_g(forest.fit(X, y), new, [5])[:, 0])), 1)[0]
        for forest in (CensoringForest(), CensoringForest(20, calibrate=False))
    ]
    assert found[0] == pytest.approx(1, abs=0.07)
    assert found[1] < 0.9


@pytest.mark.parametrize("since_entry", [False, True])
@pytest.mark.parametrize("visits", [False, True])
def test_it_finds_the_clock_on_which_follow_up_ends(since_entry, visits):
    rng = np.random.default_rng(0)
    entry, length = rng.uniform(40, 60, 1500), rng.uniform(0, 8, 1500)
    end = (entry if since_entry else 60) + (np.ceil(length) if visits else length)
    y = make_outcome(end, np.zeros(1500, bool), entry=entry)
    forest = CensoringForest(10).fit(blank(y), y)
    ages = (entry[:50, None] if since_entry else 60) + np.array([[2.0, 6.0]])
    expected = np.tile([7 / 8, 3 / 8] if visits else [6 / 8, 2 / 8], (50, 1))
    assert_allclose(fitted_g(forest, blank(y)[:50], ages, entry[:50]), expected, atol=0.07)


@pytest.mark.parametrize(
    ("settings", "is_calibrated"),
    [
        ({}, True),
        ({"min_samples_leaf": "auto"}, True),
        ({"min_samples_split": 30}, False),
        ({"min_samples_leaf": 10}, False),
        ({"min_samples_leaf": 10, "calibrate": True}, True),
        ({"calibrate": False}, False),
    ],
)
def test_a_size_gives_the_paper_s_forest_unless_calibration_is_forced(settings, is_calibrated):
    X, y = simulate(80)
    forest = CensoringForest(3, **settings).fit(X, y)
    forced = clone(forest).set_params(calibrate=is_calibrated).fit(X, y)
    other = clone(forest).set_params(calibrate=not is_calibrated).fit(X, y)
    assert_array_equal(fitted_g(forest, X, [2, 5]), fitted_g(forced, X, [2, 5]))
    assert not np.allclose(fitted_g(forest, X, [2, 5]), fitted_g(other, X, [2, 5]))


def test_g_is_the_same_in_any_row_order_unit_and_scale_of_weights_and_for_a_row_alone():
    (X, y), weight = simulate(300, entry=True), np.random.default_rng(0).uniform(1, 5, 300)
    expected = fitted_g(CensoringForest(5).fit(X, y, weight), X, [3, 6], y["entry"])
    days = make_outcome(y["time"] * 365, y["event"], entry=y["entry"] * 365)
    other = CensoringForest(5).fit(X[::-1] * 100 + 7, days[::-1], weight[::-1] / 1000)
    ages = np.array([3, 6]) * 365
    assert_allclose(fitted_g(other, X * 100 + 7, ages, days["entry"]), expected, rtol=1e-5)
    assert_allclose(fitted_g(other, X[:1] * 100 + 7, ages, days["entry"][:1]), expected[:1], 1e-5)


@pytest.mark.parametrize("events", [[0], [1], [1, 1], [0, 1, 0]])
def test_tiny_cohorts_give_probabilities(events):
    y = make_outcome(np.arange(1.0, len(events) + 1), events)
    before, after = fitted_g(CensoringForest(3).fit(blank(y), y), [[0]], [1, 9])[0]
    assert before == 1
    assert after == 1 if all(events) else 0 <= after < 0.5
