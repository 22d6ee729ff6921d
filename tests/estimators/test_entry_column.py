"""The term for the time at risk, against a column of it that is made by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpline,
    Formula,
    cumulative_incidence,
    load_model,
    make_outcome,
    save_model,
)
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import brier_score, evaluate
from agelogit.plotting import plot_coefficients, plot_risk
from tests.oracles import DR, LT, A, B, a_and_b, every_approach, no_stray_warning, simulate

pytestmark = no_stray_warning
X, Y = simulate(600, entry=True)
X["entry"] = Y["entry"]
GAP = {"censoring_model": GapTime(KaplanMeier()), "covariates": ["dose", "male"]}
AGES = [2, 3, 4, 6]


def timed(approach, t0=None, **settings):
    return approach(t0, **{**GAP, "entry_column": "entry", **settings})


@a_and_b
@pytest.mark.parametrize("variance", ["sandwich", "corrected"])
def test_it_is_the_fit_with_that_column_at_each_age(approach, variance):
    grid = AgeGrid(timed(approach, variance=variance), AGES).fit(X, Y)
    for age in AGES:
        table = X[["dose", "male"]].assign(log_time_at_risk=np.log(np.abs(age - X["entry"])))
        by_hand = approach(age, censoring_model=GAP["censoring_model"], variance=variance)
        pd.testing.assert_frame_equal(grid.summary().loc[age], by_hand.fit(table, Y).summary())
        entered = X["entry"] < age
        found = grid.predict_interval(X).loc[age]
        assert_allclose(found[entered], by_hand.predict_interval(table)[entered], rtol=1e-5)
        assert found[~entered].isna().all(axis=None)


@every_approach
def test_the_risk_is_0_at_entry_and_nan_before_also_in_a_file(approach, tmp_path):
    subject = pd.DataFrame({"dose": 0.0, "male": 1.0, "entry": [0.1 + 2.9, 2.99]})
    for model in (AgeGrid(timed(approach), AGES, monotone=True), AgeSpline(timed(approach), AGES)):
        save_model(model.fit(X, Y), tmp_path / "model.json")
        for one in (model, load_model(tmp_path / "model.json")):
            at_entry, just_before = one.predict(subject)
            assert_array_equal(at_entry[:2], [np.nan, 0])
            assert 0 < just_before[1] < 0.01 < at_entry[2] < at_entry[3]
            assert (one.predict_interval(subject).loc[(3, 0)] == 0).all()


def test_a_spline_may_hold_the_term_constant_and_gives_ages_between():
    spline = AgeSpline(timed(DR), AGES, df=2, constant=["log_time_at_risk"]).fit(X, Y)
    assert np.ptp(spline.coef_[:, -1]) < 1e-12
    coef = spline.summary(ages=[5])["coef"].to_numpy()
    found = spline.decision_function(X[:1], ages=[5])[0, 0]
    assert found == pytest.approx(coef @ [1, *X.iloc[0, :2], np.log(5 - X["entry"][0])])


@every_approach
def test_those_who_enter_at_the_age_take_no_part(approach):
    y = make_outcome(
        np.append(Y["time"], [9.0] * 50),
        np.append(Y["event"], [False] * 50),
        entry=np.append(Y["entry"], [4.0] * 50),
    )
    table = pd.concat([X, X[:50].assign(entry=4.0)])
    model = timed(approach, 4).fit(table, y)
    assert model.diagnostics()["at_risk"] == 600
    assert not model.weights_[600:].any()


def test_the_bootstrap_and_the_scores_follow_it():
    sandwich, booted = timed(B, 2.5), timed(B, 2.5, variance="bootstrap", n_bootstrap=60)
    assert_allclose(booted.fit(X, Y).summary()["se"], sandwich.fit(X, Y).summary()["se"], rtol=0.3)
    gap, risk = {"censoring_model": GAP["censoring_model"]}, sandwich.predict(X)
    assert np.isnan(risk).any()
    expected = brier_score(Y, np.nan_to_num(risk, nan=0.5), 2.5, **gap)
    assert brier_score(Y, risk, 2.5, **gap) == expected
    assert evaluate(sandwich, X, Y, **gap).iloc[0, 0] == pytest.approx(expected)


def test_it_must_reach_the_last_step_unchanged():
    through = make_pipeline(Formula("dose + male + entry"), timed(A, 4)).fit(X, Y)
    assert_allclose(through.predict(X), timed(A, 4, entry_column=-1).fit(X, Y).predict(X))
    scaled = make_pipeline(StandardScaler().set_output(transform="pandas"), timed(A, 4))
    with pytest.raises(ValueError, match=r"'entry' differs from the entry age in y in 600 row"):
        scaled.fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"entry_column": "age"}, Y, "entry_column lists 'age'"),
        ({"risk_set": False}, Y, "risk_set=False keeps"),
        ({}, make_outcome(Y["time"], Y["event"]), "needs entry ages that differ"),
    ],
)
def test_what_cannot_work_is_refused(settings, y, message):
    with pytest.raises(ValueError, match=message):
        timed(A, 4, **settings).fit(X, y)


class TestPlots:
    @pytest.fixture(autouse=True)
    def _headless(self):
        plt.switch_backend("Agg")
        yield
        plt.close("all")

    def test_a_curve_starts_at_its_subject_s_entry(self):
        ax = plot_risk(AgeGrid(timed(A), AGES).fit(X, Y), X[:1].assign(entry=2.5))
        assert ax.lines[0].get_xdata().tolist() == [2.5, 3, 4, 6]
        assert ax.lines[0].get_ydata()[0] == 0

    def test_crude_curves_lie_behind_those_from_a_starting_age(self):
        cohort = make_cohort("biobank", 2000, random_state=0)
        grid = AgeGrid(LT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
        crude = cumulative_incidence(cohort.y, [55, 70], by=cohort.X["z1"], start_age=50)
        ax = plot_risk(grid, cohort.X[:1], crude=crude)
        assert ax.get_ylabel().startswith("Risk since age 50")
        assert ax.lines[0].get_xdata().tolist() == [50, 60, 70]
        assert_allclose([line.get_ydata() for line in ax.lines[1:]], crude["risk"].unstack())
        with pytest.raises(ValueError, match="table from cumulative_incidence"):
            plot_risk(grid, cohort.X[:1], crude=cohort.X)

    def test_without_entry_ages_it_says_time(self):
        table, y = simulate()
        grid = AgeGrid(A(censoring_model=KaplanMeier()), [3, 5]).fit(table, y)
        assert plot_risk(grid, table[:1]).get_xlabel() == "Time"
        assert plot_coefficients(grid)[0].get_xlabel() == "Time"

    @pytest.mark.usefixtures("lenient")
    def test_unsupported_ages_are_marked(self):
        cohort = make_cohort("1.1", 2000, random_state=0)
        grid = AgeGrid(DR(censoring_model=cohort.censoring), [25, 30, 40]).fit(cohort.X, cohort.y)
        for ax in (plot_risk(grid, cohort.X[:1]), plot_coefficients(grid)[0]):
            (shade,) = ax.patches
            assert (shade.get_x(), shade.get_width()) == (35, 5)


def test_a_risk_that_does_not_fall_as_entry_nears_the_age_is_warned_of():
    # Those who enter after 2 are far likelier to be cases by 3, and hardly any others are.
    soon = (Y["entry"] > 2) & (np.arange(600) % 2 == 0)
    time = np.where(soon, (Y["entry"] + 3) / 2, np.where(np.arange(600) % 25, 50.0, Y["entry"] + 1))
    y = make_outcome(time, time < 50, entry=Y["entry"])
    with pytest.warns(
        UserWarning, match="At age 3 the risk does not fall to 0.*Keep the entry age"
    ):
        slopes = AgeGrid(timed(A), [3, 30]).fit(X, y).coef_[:, -1]
    assert (slopes < 0).all()
