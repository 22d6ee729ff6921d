"""`AgeLandmarks`, and `start_age` for A, B and DR. Only pbcseq and flchain are not synthetic."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sksurv.datasets import load_flchain

from agelogit import AgeGrid, AgeLandmarks, AgeSpline, Formula, load_model, make_outcome, save_model
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import AgelogitWarning, FitError
from agelogit.metrics import brier_score, compare, evaluate, scorer
from tests.oracles import DR, LT, A, B, every_approach, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
REFERENCE = Path(__file__).parent.parent / "reference"
IN_R = json.loads((REFERENCE / "landmarks.json").read_text())
PBC = pd.read_csv(REFERENCE.parent.parent / "docs" / "data" / "pbcseq.csv")
PBC["years"] = PBC["day"] / 365.25
VISITS = PBC[["id", "years", "age", "bili", "albumin"]]
DEATH = make_outcome(PBC["futime"] / 365.25, PBC["status"], cause=2)
BY_NAME = {"subject": "id", "measured_at": "years"}
X, Y = simulate(400, entry=True, competing=True)


def liver(formula="age + np.log(bili) + albumin", start_ages=(1, 3, 5), **settings):
    pipeline = make_pipeline(Formula(formula), with_km(B, **settings))
    return AgeLandmarks(AgeGrid(pipeline, [4, 6, 8]), start_ages, horizon=5)


def rows_at(start_age):
    known = PBC[(PBC["years"] <= start_age) & (DEATH["time"] > start_age)]
    return known.groupby("id").tail(1).index


@pytest.fixture(scope="module")
def fitted():
    return liver(variance="corrected").fit(VISITS, DEATH, **BY_NAME)


def test_b_equals_binreg_on_the_rows_that_r_builds(fitted):
    summary, counts = fitted.summary(), fitted.diagnostics()["at_risk"]
    assert len(counts) == len(IN_R["binreg"])
    for fit in IN_R["binreg"]:
        at = fit["start_age"], fit["age"]
        assert counts[at] == fit["n"]
        assert_allclose(summary.loc[at, "coef"], fit["coef"], atol=1e-6, rtol=0)
        assert_allclose(summary.loc[at, "se"], fit["se"], rtol=0.01)


def test_survivors_to_a_start_age_are_not_taken_for_ages_without_their_entry(fitted):
    assert "entry_ages_may_be_lacking" not in set(fitted.findings()["code"])
    ages = make_outcome(Y["time"] + 60, Y["event"])
    model = AgeLandmarks(AgeGrid(with_km(B), [66]), [62]).fit(X, ages)
    assert model.findings()["code"].tolist().count("entry_ages_may_be_lacking") == 1


def test_lt_is_within_a_third_of_a_standard_error_of_survfit():
    data, follow_up = load_flchain()
    entry, seen = data["age"].to_numpy() + 0.5, follow_up["futime"] > 0
    y = make_outcome(entry + follow_up["futime"] / 365.25, follow_up["death"], entry=entry)[seen]
    grid, blank = AgeGrid(LT(), range(65, 91, 5)), np.zeros((len(y), 0))
    with pytest.warns(AgelogitWarning, match="from 60 .also .* depends on the time since entry"):
        model = AgeLandmarks(grid, [60, 70, 80], horizon=10).fit(blank, y)
    for curve in IN_R["survfit"]:
        (risks,) = model.predict(blank[:1], curve["start_age"])
        assert_allclose((risks[np.isfinite(risks)] - curve["risk"]) / curve["se"], 0, atol=1 / 3)


@pytest.mark.parametrize("seed", range(3))
def test_no_later_measurement_changes_a_start_ages_model(seed):
    rng, forest = np.random.default_rng(seed), CensoringForest(5)
    pipeline = make_pipeline(Formula("scale(age) + ns(albumin, df=2)"), DR(censoring_model=forest))
    model, start_age = AgeLandmarks(AgeSpline(pipeline, [6, 8]), [seed + 1]), seed + 1
    changed, later = VISITS.copy(), VISITS["years"] > start_age
    changed.loc[later, ["years", "age", "albumin"]] += rng.exponential(3, (later.sum(), 3))
    changed.loc[later & (rng.random(len(later)) < 0.1), "albumin"] = np.nan
    kept = (~later | (rng.random(len(later)) < 0.8)).to_numpy()
    expected = clone(model).fit(VISITS, DEATH, **BY_NAME).summary()
    found = model.fit(changed[kept], DEATH[kept], **BY_NAME).summary()
    assert_frame_equal(found, expected, check_exact=True)


def test_each_row_gets_the_risks_from_its_own_current_age(fitted):
    people = VISITS.iloc[[0, 10, 20]]
    risks, table = fitted.predict(people, [5, 1, 3]), fitted.predict_interval(people, [5, 1, 3])
    assert np.isnan(risks).tolist() == [[True, False, False], [False, False, True], [False] * 3]
    assert_allclose(risks[0, 1:], fitted.models_[5].predict(people)[0])
    assert_allclose(table.loc[(6, 10)], fitted.models_[1].predict_interval(people).loc[(6, 10)])
    assert_array_equal(fitted.predict_proba(people, [5, 1, 3])[:, 1], risks)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(people, 3)[2], risks[2])
    with pytest.raises(ValueError, match=r"is 2.5 in row 1, .* start ages are 1, 3, 5\."):
        fitted.predict(people, [1, 2.5, 3])
    with pytest.raises(ValueError, match="2 values but X has 3 rows"):
        fitted.predict(people, [1, 3])


def test_rows_in_any_order_as_arrays_and_on_two_workers_give_the_same(fitted):
    order = np.random.default_rng(0).permutation(len(VISITS))
    table, model = VISITS.iloc[order], liver(variance="corrected").set_params(n_jobs=2)
    model.fit(table, DEATH[order], subject=list(map(str, table.id)), measured_at=table["years"])
    assert_frame_equal(model.summary(), fitted.summary(), rtol=1e-7)
    with pytest.raises(ValueError, match="fitted on visits, so a score needs subject"):
        model.score(VISITS, DEATH)


def test_diagnostics_count_the_unmeasured_and_say_how_old_measurements_are():
    kept = ((PBC["id"] > 20) | (PBC["years"] > 1)).to_numpy()
    lacking = PBC[kept & (PBC["id"] <= 20)]["id"].nunique()
    with pytest.warns(AgelogitWarning, match=f"{lacking} subjects under observation"):
        model = liver(start_ages=[1]).fit(VISITS[kept], DEATH[kept], **BY_NAME)
    lags, row = 1 - PBC.loc[rows_at(1)].query("id > 20")["years"], model.diagnostics().loc[(1, 4)]
    assert row["without_measurement"] == lacking
    assert row["median_time_since_measurement"] == lags.median()
    assert row["longest_time_since_measurement"] == lags.max()


@pytest.mark.parametrize(("entry", "unit"), [(0, 365.25), (PBC["age"], 1)])
def test_visits_on_another_clock_are_noticed(entry, unit):
    y = make_outcome(entry + DEATH["time"], DEATH["event"], entry=np.zeros(len(PBC)) + entry)
    start_age = 50 if unit == 1 else 3
    model = AgeLandmarks(AgeGrid(with_km(B), [start_age + 3]), [start_age])
    with pytest.warns(AgelogitWarning) as caught:
        model.fit(PBC[["bili"]], y, subject=PBC["id"], measured_at=PBC["years"] * unit)
    assert "Check that measured_at is on the outcome's clock" in str(caught[0].message)


def test_a_start_age_with_too_few_cases_gives_nan_and_one_finding():
    model = AgeLandmarks(AgeGrid(with_km(A), [4, 8]), [2, 7.9])
    with pytest.warns(AgelogitWarning, match="start age 7.9 gives NaN. Only") as caught:
        model.fit(X, Y)
    assert len(caught) == 1
    assert model.findings().loc[[7.9], "code"].tolist() == ["start_age_not_fitted"]
    assert np.isnan(model.predict(X[:2], [2, 7.9])).tolist() == [[False, False], [True, True]]
    assert evaluate(model, X, Y).index.unique("start_age").tolist() == [2]
    with pytest.raises(FitError, match="No start age could be fitted"):
        model.set_params(start_ages=[7.9]).fit(X, Y)
    with pytest.raises(FitError, match=r"start age 7\.9"):
        model.set_params(start_ages=[2, 7.9], model__on_error="raise").fit(X, Y)


def changed(column, row, value):
    return PBC.assign(**{column: PBC[column].mask(PBC.index == row, value)})


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (changed("futime", 3, 5000), {}, "Rows 2 and 3 of the subject 2 disagree on the outcome"),
        (changed("status", 3, 1), {}, "subject 2 disagree on the outcome"),
        (changed("years", 3, 0.0), {}, "Rows 2 and 3 of the subject 2 are measured at the same"),
        (changed("years", 3, np.nan), {}, "measured_at is missing .* first in row 3"),
        (changed("id", 3, np.nan), {}, "subject is missing .* first in row 3"),
        (changed("bili", 4, np.nan), {}, r"From the start age 1: .*bili.* row 4\b"),
        (PBC, {"sample_weight": PBC["bili"]}, "subject 1 disagree on sample_weight"),
        (PBC, {"cluster": PBC["bili"]}, "subject 1 disagree on cluster"),
        (PBC, {"measured_at": None}, "give both subject and measured_at"),
        (PBC, {"subject": "ID"}, "subject is 'ID', but X has no such column"),
        (PBC, {"measured_at": pd.to_datetime(PBC["day"], unit="D")}, "not a number"),
    ],
)
def test_faulty_visits_are_named(table, arguments, message):
    y = make_outcome(table["futime"] / 365.25, table["status"], cause=2)
    with pytest.raises(ValueError, match=message):
        liver().fit(table[VISITS.columns], y, **BY_NAME | arguments)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (AgeLandmarks(AgeGrid(LT(), [4]), [1]), ValueError, "LT cannot use visits"),
        (AgeLandmarks(B(4), [1]), TypeError, "must be an AgeGrid or AgeSpline"),
        (liver(start_ages=[1, 8]), ValueError, "No age lies after the start age 8"),
        (liver(start_ages=[1, 1]), ValueError, "start_ages repeats 1"),
        (liver().set_params(horizon=0), ValueError, "horizon"),
        (
            AgeLandmarks(AgeGrid(B(), np.linspace(5, 9, 101)), np.linspace(0, 4, 50)),
            ValueError,
            "make 20,200 coefficients, and the limit is 20,000",
        ),
    ],
)
def test_bad_settings_are_explained(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(VISITS, DEATH, **BY_NAME)


def test_scores_are_those_of_each_start_ages_own_rows(fitted):
    table = evaluate(fitted, VISITS, DEATH, metrics="brier_score", censoring_model=KaplanMeier())
    rows = rows_at(3)
    since = make_outcome(DEATH["time"][rows] - 3, PBC["status"][rows], cause=2)
    by_hand = brier_score(since, fitted.predict(VISITS.loc[rows], 3)[:, 1], 3)
    assert table.loc[(3, 6, "brier_score"), "estimate"] == pytest.approx(by_hand)
    mean = table["estimate"].groupby("start_age").mean().mean()
    assert scorer("brier_score", KaplanMeier())(fitted, VISITS, DEATH) == pytest.approx(-mean)


def test_compare_refits_each_start_age_in_folds_of_subjects():
    models = {"age": liver("age", [3]), "full": liver(start_ages=[3])}
    settings = {"cv": 3, "ages": [6], "metrics": "roc_auc", "censoring_model": KaplanMeier()}
    table, rows = compare(models, VISITS, DEATH, **settings, **BY_NAME), rows_at(3)
    singles = {name: clone(one.model).set_params(ages=[4, 6, 8]) for name, one in models.items()}
    expected = compare(singles, VISITS.loc[rows], DEATH[rows], **settings)
    assert_allclose(table.loc[3], expected, rtol=1e-6)
    assert table.loc[(3, 6, "roc_auc", "full"), "difference_lower"] > 0
    with pytest.raises(ValueError, match="Either all the models are an AgeLandmarks"):
        compare({**models, "single": singles["age"]}, VISITS, DEATH, **settings)


@pytest.mark.parametrize("routed", [False, True])
def test_a_search_finds_the_better_formula(routed):
    formulas = {"model__estimator__formula__formula": ["age", "age + np.log(bili)"]}
    search = GridSearchCV(liver(start_ages=[1]), formulas, cv=GroupKFold(2), error_score="raise")
    visits = {"subject": PBC["id"], "measured_at": PBC["years"]} if routed else BY_NAME
    with config_context(enable_metadata_routing=routed):
        search.fit(VISITS.iloc[:, 2:] if routed else VISITS, DEATH, groups=PBC["id"], **visits)
    assert search.best_index_ == 1


def test_folds_that_split_a_subject_are_noticed():
    test, train = np.flatnonzero(PBC["day"] == 0), np.flatnonzero(PBC["id"] < 200)
    model = liver(start_ages=[3]).fit(VISITS.iloc[train], DEATH[train], **BY_NAME)
    with pytest.warns(AgelogitWarning, match="visits in the fit and others in these scored rows"):
        model.score(VISITS.iloc[test], DEATH[test])


@every_approach
def test_a_start_age_takes_those_under_observation_and_adds_no_time_term(approach, tmp_path):
    table, rows = X.assign(entry=Y["entry"]), (Y["entry"] <= 2) & (Y["time"] > 2)
    model = with_km(approach, 6, start_age=2, entry_column="entry").fit(table, Y)
    status = Y["event"] + 2 * Y["competing"]
    since = make_outcome(Y["time"][rows] - 2, status[rows], cause=1)
    assert_allclose(model.summary(), with_km(approach, 4).fit(table[rows], since).summary(), 1e-6)
    assert not model.weights_[~rows].any()
    scores = evaluate(model, table, Y, censoring_model=KaplanMeier())
    expected = evaluate(model.predict(table[rows]), None, since, ages=[4])
    assert_allclose(scores, expected, rtol=1e-6)
    save_model(model, tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert_frame_equal(evaluate(loaded, table, Y, censoring_model=KaplanMeier()), scores)
    with pytest.raises(ValueError, match="Age 2 is not after start_age=2"):
        model.set_params(t0=2).fit(table, Y)


def test_g_runs_on_each_subjects_own_entry_age_and_starts_at_the_landmark():
    # At age 10, two have been followed for 0 years and three for 2. One leaves 3 years after entry,
    # when all five are at risk on that clock, and one at 1, when only the first two are.
    y = make_outcome([11, 20, 11, 20, 11.5, 9], [0, 0, 0, 0, 1, 0], entry=[10, 10, 8, 8, 8, 8])
    blank, settings = np.zeros((6, 1)), {"start_age": 10, "covariates": []}
    model = A(12, censoring_model=GapTime(KaplanMeier()), **settings).fit(blank, y)
    assert_allclose(model.weights_, [0, 2, 0, 4 / 3, 4 / 3, 0])
    known = KnownCensoring(lambda t, X, entry: 1 - (t - entry) / 20)
    model = A(12, censoring_model=known, **settings).fit(blank, y)
    assert_allclose(model.weights_, [0, 20 / 18, 0, 18 / 16, 18 / 16.5, 0], rtol=1e-7)
    with pytest.raises(ValueError, match="GapTime takes only KaplanMeier"):
        A(12, censoring_model=GapTime(CensoringForest()), **settings).fit(blank, y)


def test_the_forest_learns_censoring_from_the_own_entry_age():
    rng = np.random.default_rng(0)
    entry = rng.choice([0.0, 8.0], 1000)
    censor, event = entry + rng.uniform(10, 14, 1000), 10 + rng.exponential(10, 1000)
    y = make_outcome(np.minimum(event, censor), event <= censor, entry=entry)
    model = A(12, start_age=10, covariates=[]).fit(np.zeros((1000, 1)), y)
    weights = pd.Series(model.weights_)[y["time"] > 12].groupby(entry[y["time"] > 12]).mean()
    assert_allclose(weights, [2, 1], rtol=0.1)
