"""The warnings that an answer cannot be trusted fire where they should, and only there."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import permutation_importance

from agelogit import AgeGrid, make_outcome
from agelogit.censoring import GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import PositivityWarning, WeightWarning
from agelogit.metrics import brier_score, calibration_curve, evaluate
from tests.oracles import DR, A, B, a_and_b, every_approach, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
X, Y = simulate(1000)
TOO_HIGH = KnownCensoring(lambda t, X, entry: np.exp(-0.03 * t))  # the true rate is about 0.11


@a_and_b
def test_a_mean_weight_far_from_1_gives_one_warning_for_all_ages(approach):
    with pytest.warns(WeightWarning, match=r"0\.6\d at age 3, 4, 5 and 3 more from 6 to 8") as got:
        AgeGrid(approach(censoring_model=TOO_HIGH), range(3, 9)).fit(X, Y)
    assert len(got) == 1
    with_km(approach).fit(X, Y)


def test_dr_needs_no_right_weights_but_a_score_does():
    model = DR(5, censoring_model=TOO_HIGH).fit(X, Y)
    with pytest.warns(WeightWarning, match="scores are biased"):
        brier_score(Y, model.predict(X), 5, X=X, censoring_model=TOO_HIGH)


@pytest.mark.parametrize(("g", "means"), [(0.5, []), (1.0, [0.5])])
def test_the_weights_of_those_scored_are_checked_where_others_are_left_out(g, means):
    """Half of the first 400 leave at 1, so their true G is 0.5. The last 200 all leave at 2."""
    time, status = (
        np.repeat([1, 3, 9, 2], [200, 50, 150, 200]),
        np.repeat([0, 1, 0], [200, 50, 350]),
    )
    table = pd.DataFrame({"late": np.arange(600) >= 400})
    known = KnownCensoring(lambda t, X, entry: np.where(X["late"] > 0, t <= 2, g ** (t > 1)))
    with pytest.warns((PositivityWarning, WeightWarning)) as caught:
        brier_score(
            make_outcome(time, status), np.full(600, 0.2), 5, X=table, censoring_model=known
        )
    assert [one.message.code for one in caught[:1]] == ["scores_positivity"]
    assert [one.message.finding.values["mean"] for one in caught[1:]] == means


@pytest.mark.parametrize(("n_cases", "warns"), [(19, True), (10, False)])
def test_b_names_the_term_whose_weighted_cases_nearly_outnumber_its_subjects(n_cases, warns):
    """Of 40 treated, each case has the weight 2, so 20 cases would leave no solution."""
    status = np.repeat([1, 0, 1, 0], [n_cases, 40 - n_cases, 100, 300])
    time = np.repeat([3, 1, 9, 3, 9], [n_cases, 19, 21 - n_cases, 100, 300])
    table = pd.DataFrame({"treated": np.arange(440) < 40, "other": np.arange(440) % 2})
    halved = KnownCensoring(lambda t, X, entry: np.where((t > 1) & (X["treated"] > 0), 0.5, 1))
    model, y = B(5, censoring_model=halved), make_outcome(time, status)
    if warns:
        with pytest.warns(UserWarning, match="no solution at age 5.*of 'treated' can"):
            model.fit(table, y)
    else:
        model.fit(table, y)


def adults(n=2000):
    rng = np.random.default_rng(0)
    entry, male = rng.uniform(40, 70, n), rng.integers(2, size=n)
    event, end = entry + rng.exponential(30, n), entry + rng.uniform(5, 45, n)
    y = make_outcome(np.minimum(event, end), event <= end, entry=entry)
    return pd.DataFrame({"male": male, "entry": entry}), y


@every_approach
def test_wide_entry_ages_that_no_column_follows_give_a_warning_with_both_remedies(approach):
    (table, y), model = adults(), approach(65, censoring_model=GapTime(KaplanMeier()))
    with pytest.warns(UserWarning, match="no column of X follows.*entry_column.*LogisticLT"):
        model.fit(table[["male"]], y)
    model.fit(table.assign(entry=np.log(table["entry"])), y)
    model.set_params(covariates=["male"]).fit(table, y)


def test_only_those_who_could_be_followed_are_scored():
    table, y = adults()
    end = np.minimum(y["time"], y["entry"] + 15)
    y = make_outcome(end, y["event"] & (y["time"] == end), entry=y["entry"])
    late, risk = y["entry"] >= 60, -np.expm1((y["entry"] - 75) / 30)
    known = KnownCensoring(lambda t, X, entry: np.clip((45 - t + entry) / 40, 0.1, 1))
    for metric in (brier_score, calibration_curve):
        with pytest.warns(PositivityWarning, match=f"^{np.sum(~late)} subject.*left out"):
            found = metric(y, risk, 75, X=table, censoring_model=known)
        assert_allclose(
            found, metric(y[late], risk[late], 75, X=table[late], censoring_model=known)
        )


@pytest.mark.heavy
def test_a_sound_model_beats_one_that_calls_everyone_a_case_on_all_of_flchain():
    from sksurv.datasets import load_flchain

    data, follow_up = load_flchain()
    entry = data["age"].to_numpy() + 0.5
    y = make_outcome(entry + follow_up["futime"] / 365.25, follow_up["death"], entry=entry)
    table = pd.DataFrame({"entry": entry, "male": data["sex"] == "M"})
    with pytest.warns(PositivityWarning):
        scores = [
            evaluate(model.fit(table, y), table, y).loc[(90, "brier_score"), "estimate"]
            for model in (DR(90), A(90))
        ]
    with pytest.warns(PositivityWarning, match="left out"):
        everyone = brier_score(y, np.full(len(y), 0.99), 90, X=table)
    assert 0.1 < scores[0] < everyone


@pytest.mark.heavy
def test_the_tails_of_a_sound_cohort_are_quiet_but_a_group_that_leaves_is_not():
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.normal(size=3000), np.arange(3000) < 120])
    event, censor = rng.exponential(12, 3000), rng.exponential(8 * np.exp(-0.8 * table[:, 0]))
    model = DR(5, covariates=[0])
    model.fit(table, make_outcome(np.minimum(event, censor), event <= censor))
    assert model.diagnostics()["smallest_g"] < 0.01
    censor[:120] = rng.uniform(0, 2, 120)
    with pytest.warns(PositivityWarning):
        model.fit(table, make_outcome(np.minimum(event, censor), event <= censor))


def test_weights_from_the_unshuffled_columns_give_no_importance_to_a_cause_of_censoring():
    model, strata = with_km(B, covariates=["dose"]).fit(X, Y), KaplanMeier(["male"])

    def scoring(model, shuffled, y):
        return -brier_score(y, model.predict(shuffled), 5, X=X, censoring_model=strata)

    found = permutation_importance(model, X, Y, scoring=scoring, n_repeats=2, random_state=0)
    assert found.importances_mean[0] > 0
    assert found.importances_mean[1] == 0
