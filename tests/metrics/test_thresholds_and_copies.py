"""Sensitivity and its kin at a threshold, and scores that are pooled over imputed copies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import KFold

from agelogit import cumulative_incidence, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.metrics import compare, evaluate
from tests.oracles import A, simulate, with_km

FOUR = ["sensitivity", "specificity", "ppv", "npv"]
X, Y = simulate(300)
RNG = np.random.default_rng(0)
COPIES = [X.assign(dose=X["dose"] + RNG.normal(size=300) * (X.index < 90)) for _ in range(3)]
MODEL = with_km(A).fit(*simulate(400))
KM = {"censoring_model": KaplanMeier()}


def at_threshold(risk, y, cut, **settings):
    table = evaluate(risk, None, y, ages=5, metrics=FOUR, thresholds=[cut], **settings).loc[5]
    return table.rename(index=lambda name: name.removesuffix(f"_{cut}")).loc[FOUR]


@pytest.mark.parametrize("missed", [5, 0])
def test_without_censoring_they_are_the_textbook_proportions_with_wilsons_intervals(missed):
    # Cases and then controls, each above and below 0.15. The last ten have a competing event.
    counts = [20, missed, 15, 50, 4, 6]
    risk = np.repeat([0.15, 0.1] * 3, counts)
    y = make_outcome(
        np.repeat([2, 2, 9, 9, 3, 3], counts), np.repeat([1, 1, 0, 0, 2, 2], counts), cause=1
    )
    table = at_threshold(risk, y, 0.05 + 0.1)
    for name, k, n in zip(FOUR, [20, 56, 20, 56], [20 + missed, 75, 39, 56 + missed], strict=True):
        limits = stats.binomtest(k, n).proportion_ci(method="wilson")
        assert_allclose(table.loc[name, ["estimate", "lower", "upper"]], [k / n, *limits])


def test_under_censoring_and_competing_events_they_follow_from_aalen_johansen():
    rng = np.random.default_rng(1)
    high = rng.random(600) < 0.4
    times = rng.exponential([np.where(high, 7, 20), np.where(high, 6, 30), np.full(600, 9)])
    y = make_outcome(times.min(axis=0), (times.argmin(axis=0) + 1) % 3, cause=1)
    up, down = (cumulative_incidence(y[rows], [5])["risk"].item() for rows in (high, ~high))
    p = high.mean()
    cases = p * up + (1 - p) * down
    expected = [p * up / cases, (1 - p) * (1 - down) / (1 - cases), up, 1 - down]
    table = evaluate(
        np.where(high, 0.4, 0.2),
        high[:, None],
        y,
        ages=5,
        metrics=FOUR,
        thresholds=[0.3],
        censoring_model=KaplanMeier(strata=[0]),
    )
    assert_allclose(table["estimate"][:4], expected)


def test_frequencies_count_as_rows_also_where_a_proportion_is_one():
    risk, counts = np.array([0.4, 0.4, 0.1]), [7, 3, 9]
    y = make_outcome([2, 9, 9], [1, 0, 0])
    rows = np.repeat(np.arange(3), counts)
    weighted = at_threshold(risk, y, 0.2, sample_weight=counts, weight_type="frequency")
    assert_allclose(weighted, at_threshold(risk[rows], y[rows], 0.2))


def test_a_threshold_is_needed_and_one_that_nobody_reaches_has_no_ppv():
    with pytest.raises(ValueError, match=r"'ppv' needs.*thresholds"):
        evaluate(MODEL, X, Y, metrics="ppv")
    with pytest.warns(UserWarning, match="at or above 0.9 at age 5, so the ppv is NaN"):
        table = at_threshold(np.full(300, 0.2), Y, 0.9)
    assert table["estimate"].isna().tolist() == [False, False, True, False]


def by_rubin(tables, estimate="estimate", se="se"):
    values, variances = (np.array([one[name] for one in tables]) for name in (estimate, se))
    between = (1 + 1 / 3) * values.var(axis=0, ddof=1)
    total = (variances**2).mean(axis=0) + between
    return values.mean(axis=0), np.sqrt(total), 2 * (total / between) ** 2


@pytest.mark.parametrize("cv", [None, 3], ids=["held out", "in folds"])
def test_copies_are_pooled_by_rubins_rules(cv):
    settings = {"metrics": ["calibration_slope", "roc_auc"], "cv": cv, **KM}
    mean, se, dof = by_rubin([evaluate(MODEL, one, Y, **settings) for one in COPIES])
    table = evaluate(MODEL, COPIES, Y, **settings)
    assert_allclose(table[["estimate", "se"]], np.transpose([mean, se]))
    assert table["upper"].iloc[0] == pytest.approx(mean[0] + stats.t.ppf(0.975, dof[0]) * se[0])


def test_a_subject_has_one_fold_in_every_copy_even_if_the_splitter_shuffles_anew():
    def shuffling():
        return KFold(3, shuffle=True, random_state=np.random.RandomState(0))

    once = evaluate(MODEL, X, Y, cv=shuffling(), **KM)
    assert_allclose(evaluate(MODEL, [X, X, X], Y, cv=shuffling(), **KM), once)


def test_differences_are_pooled_too_and_each_copy_may_have_its_own_risks():
    risks = [MODEL.predict(one) for one in COPIES]
    flat = np.linspace(0.1, 0.4, 300)
    settings = {"ages": 5, "metrics": "brier_score", **KM}
    each = [compare({"flat": flat, "own": risk}, X, Y, **settings).iloc[1:] for risk in risks]
    mean, se, dof = by_rubin(each, "difference", "difference_se")
    row = compare({"flat": flat, "own": risks}, COPIES, Y, **settings).iloc[1]
    assert_allclose(
        row[["difference", "difference_se", "p_value"]],
        np.ravel([mean, se, 2 * stats.t.sf(abs(mean / se), dof)]),
    )


def test_copies_that_do_not_match_and_stacked_ones_are_not_scored_in_silence():
    with pytest.raises(ValueError, match=r"X\[1\]"):
        evaluate(MODEL, [X, X[:200]], Y)
    with pytest.raises(ValueError, match="index"):
        evaluate(MODEL, [X, X[::-1]], Y)
    with pytest.raises(ValueError, match="2 models or arrays of risks for 3 imputed"):
        evaluate([MODEL, MODEL], COPIES, Y)
    with pytest.warns(UserWarning, match="occurs 3 or more times"):
        evaluate(MODEL, pd.concat(COPIES), np.tile(Y, 3), **KM)
