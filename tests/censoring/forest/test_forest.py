"""The paper's forest against a slow, obvious one, and its choice of leaf size."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agelogit import make_outcome
from agelogit.censoring import CensoringForest
from agelogit.censoring._base import CensoringLoss
from agelogit.censoring._forest import _paper_forest
from agelogit.censoring._forest._paper_forest import Grower
from agelogit.datasets import make_cohort
from tests.censoring.own_cases import durations_of, fitted_g
from tests.oracles import A, blank, is_censored, no_stray_warning, simulate

pytestmark = no_stray_warning
AGES = np.array([9, 0, 1, 2, 3.5, 5, 1000])


def nelson_aalen(time, censored, weight):
    """The censoring ages and the hazard at each. An event leaves before a tied censoring."""
    ages = np.unique(time[censored])
    leaving = (time == ages[:, None]) & censored
    return ages, leaving @ weight / (((time > ages[:, None]) | leaving) @ weight)


def ties_in_turn(time, censored, weight, subject):
    """The hazard at each censoring age, when tied subjects leave one by one with equal weights."""
    hazard = []
    for age in np.unique(time[censored]):
        leaving = (time == age) & censored
        n_tied, at_risk = len(set(subject[leaving])), weight[(time > age) | leaving].sum()
        each = weight[leaving].sum() / n_tied
        hazard.append(sum(each / (at_risk - gone * each) for gone in range(n_tied)))
    return np.array(hazard)


def slow_tree(x, time, censored, weight, min_split, min_leaf):
    """A function from a row and ages to the cumulative hazard. Bootstrap repeats are rows."""
    ages, hazard = nelson_aalen(time, censored, weight)
    own = ((time[:, None] > ages) | ((time[:, None] == ages) & censored[:, None])) @ hazard
    total, best, split = weight @ censored, 1e-9, None
    for feature in range(x.shape[1] if len(x) >= min_split else 0):
        values = np.unique(x[:, feature])
        for cut in (values[:-1] + values[1:]) / 2:
            left = x[:, feature] <= cut
            observed, expected = weight[left] @ censored[left], weight[left] @ own[left]
            if min(left.sum(), (~left).sum()) >= min_leaf and 1e-9 < expected < total - 1e-9:
                statistic = (observed - expected) ** 2 * (1 / expected + 1 / (total - expected))
                if statistic > best * (1 + 1e-9):
                    best, split = statistic, (feature, cut)
    if split is None:
        steps = ties_in_turn(time, censored, weight, x[:, 0])
        return lambda row, at: (ages < at[:, None]) @ steps
    feature, cut = split
    below, above = (
        slow_tree(x[side], time[side], censored[side], weight[side], min_split, min_leaf)
        for side in (x[:, feature] <= cut, x[:, feature] > cut)
    )
    return lambda row, at: (below if row[feature] <= cut else above)(row, at)


@pytest.fixture
def bags(monkeypatch):
    """The rows of each tree that is grown, told apart by the first column."""
    drawn, bag = [], Grower.bag

    def recording(self, rng):
        counts = bag(self, rng)
        drawn.append(np.repeat(self._columns[0], counts))
        return counts

    monkeypatch.setattr(Grower, "bag", recording)
    return drawn


def slow_trees(bags, x, y, weight, min_split, min_leaf):
    known = "censor_time" in y.dtype.names
    time, censored = y["censor_time" if known else "time"], is_censored(y) | known
    for bag in bags:
        rows = np.argmax(bag[:, None] == x[:, 0], axis=1)
        yield (
            rows,
            slow_tree(x[rows], time[rows], censored[rows], weight[rows], min_split, min_leaf),
        )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "kind", [{}, {"ties": True}, {"ties": True, "known": True}, {"ties": True, "competing": True}]
)
@pytest.mark.parametrize(
    ("sizes", "min_split", "min_leaf"),
    [
        ({"min_samples_split": 25}, 25, 3),
        ({"min_samples_leaf": 8}, 2, 8),
        ({"min_samples_split": 12, "min_samples_leaf": 1}, 12, 1),
    ],
)
def test_g_is_that_of_the_slow_forest(bags, weighted, kind, sizes, min_split, min_leaf):
    X, y = simulate(70, entry=True, **kind)
    weight = np.random.default_rng(0).uniform(0.2, 5, 70) if weighted else np.ones(70)
    forest = CensoringForest(3, **sizes).fit(X, y, weight)
    assert [len(bag) for bag in bags] == [70] * 3
    x = np.column_stack([X, y["entry"]])
    trees = [tree for _, tree in slow_trees(bags, x, y, weight, min_split, min_leaf)]
    own = np.column_stack([y["time"], y["time"] + 0.5])
    for ages in (AGES[None], own):
        hazards = [
            np.mean([tree(row, at) for tree in trees], axis=0)
            for row, at in zip(x, np.broadcast_to(ages, (70, ages.shape[1])), strict=True)
        ]
        assert_allclose(fitted_g(forest, X, ages, y["entry"]), np.exp(-np.array(hazards)))


@pytest.mark.parametrize("known", [False, True])
def test_the_leaf_size_has_the_least_loss_on_rows_that_the_trees_never_saw(bags, known):
    X, y = simulate(60, known=known)
    forest, x, seen = (
        CensoringForest(4, calibrate=False).fit(X, y),
        X.to_numpy(),
        durations_of(X, y),
    )
    losses = forest.oob_losses_
    assert len(losses) > 1
    assert forest.min_samples_leaf_ == min(losses, key=losses.get)
    for size, found in losses.items():
        trees = list(slow_trees(bags[:4], x, y, np.ones(60), 2, size))
        judges = [[tree for rows, tree in trees if row not in rows] for row in range(60)]
        judged = np.flatnonzero([len(unseen) for unseen in judges])
        loss = CensoringLoss(seen.time[judged], seen.observed[judged], np.ones(len(judged)))
        hazards = [np.mean([tree(x[at], loss.ages) for tree in judges[at]], 0) for at in judged]
        assert_allclose(found, loss(np.exp(-np.array(hazards))))
    fixed = CensoringForest(4, min_samples_leaf=forest.min_samples_leaf_).fit(X, y)
    assert_array_equal(fitted_g(forest, X, AGES), fitted_g(fixed, X, AGES))


@pytest.mark.heavy
@pytest.mark.parametrize(("scenario", "known"), [("1.1", True), ("1.2", False)])
def test_the_chosen_size_is_nearly_the_best_against_the_true_g(scenario, known):
    cohort = make_cohort(scenario, 7000, random_state=0)
    X, entry, ages = cohort.X, cohort.y["entry"], np.arange(17.0, 41)
    y = cohort.y if known else make_outcome(cohort.y["time"], cohort.y["event"], entry=entry)
    truth = fitted_g(cohort.censoring, X, ages, entry)
    forests = (CensoringForest(min_samples_leaf=size) for size in ("auto", 45, 91, 183, 366, 732))
    chosen, *others = (
        np.linalg.norm(fitted_g(forest.fit(X, y), X, ages, entry) - truth) for forest in forests
    )
    assert chosen < 1.1 * min(others)


def test_the_entry_age_is_a_feature():
    entry = np.tile([0.0, 10], 30)
    y = make_outcome(entry + np.linspace(1, 2, 60), np.zeros(60, bool), entry=entry)
    forest = CensoringForest(3, min_samples_leaf=5).fit(blank(y), y)
    early, late = fitted_g(forest, blank(y)[:2], [5], [0, 10])[:, 0]
    assert early < 0.1
    assert late == 1


def test_a_column_that_holds_the_entry_age_is_not_tried_twice():
    X, y = simulate(60, entry=True)
    X["dose"] = y["entry"] / 21
    with_entry, without = (
        fitted_g(
            CensoringForest(3, max_features=1, calibrate=False).fit(X, outcome), X, AGES, y["entry"]
        )
        for outcome in (y, make_outcome(y["time"], y["event"]))
    )
    assert_array_equal(with_entry, without)


@pytest.mark.parametrize(
    ("share", "count"), [("sqrt", 3), ("log2", 3), (0.5, 4), (None, 9), (99, 9)]
)
def test_max_features_may_be_a_count_or_a_share(share, count):
    X, y = np.random.default_rng(0).normal(size=(40, 9)), simulate(40)[1]
    first, same, other = (
        fitted_g(CensoringForest(2, min_samples_leaf=5, max_features=value).fit(X, y), X, AGES)
        for value in (share, count, 1)
    )
    assert_array_equal(first, same)
    assert not np.allclose(first, other)


def test_the_seed_decides_the_forest():
    X, y = simulate(40)
    first, same, other = (
        fitted_g(CensoringForest(2, random_state=seed).fit(X, y), X, AGES) for seed in (1, 1, 2)
    )
    assert_array_equal(first, same)
    assert not np.allclose(first, other)


def test_neighbouring_floats_are_split_apart():
    X = np.repeat([[1 + 2.0**-52], [1 + 2.0**-51]], 15, axis=0)
    y = make_outcome(np.repeat([1, 9], 15), np.zeros(30, bool))
    forest = CensoringForest(2, min_samples_leaf=1).fit(X, y)
    early, late = fitted_g(forest, X[[0, -1]], [5])[:, 0]
    assert early < np.exp(-2)  # everyone on that side is censored, one after another
    assert late == 1


def test_a_table_of_counts_is_drawn_as_subjects(bags):
    y = make_outcome([1, 2, 3, 4], [0, 1, 0, 0])
    forest = CensoringForest(2, min_samples_leaf=5)
    model = A(2.5, censoring_model=forest, covariates=[], weight_type="frequency")
    model.fit(np.arange(4)[:, None], y, [10, 10, 30, 10])
    assert [len(bag) for bag in bags] == [60, 60]


def test_small_counts_give_the_same_weights_under_either_weight_type():
    X, y = simulate(60)
    sampling, frequency = (
        A(5, censoring_model=CensoringForest(2), weight_type=kind).fit(X, y, np.tile([1, 3], 30))
        for kind in ("sampling", "frequency")
    )
    assert_array_equal(sampling.weights_, frequency.weights_)


def test_a_tree_draws_a_bounded_number_of_rows(bags, monkeypatch):
    monkeypatch.setattr(_paper_forest, "MAX_DRAWS", 25)
    CensoringForest(2, min_samples_leaf=5).fit(*simulate(60))
    assert [len(bag) for bag in bags] == [25, 25]


def test_one_row_is_enough():
    forest = CensoringForest(2, calibrate=False).fit([[0]], make_outcome([1], [0]))
    assert_allclose(fitted_g(forest, [[0]], [1, 2]), [[1, np.exp(-1)]])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("n_estimators", [0, 1.5, None]),
        ("min_samples_split", [1, 0.1]),
        ("min_samples_leaf", [0, "best", np.array([5, 10])]),
        ("max_features", [0, 1.5, "all", True, np.array([1, 2])]),
        ("n_jobs", [0]),
        ("calibrate", ["yes", None, 1.5]),
        ("random_state", ["seed", -1]),
    ],
)
def test_a_bad_argument_is_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} must"):
            CensoringForest(**{name: value}).fit(*simulate(20))
