"""The risk from a common starting age, against the crude curve, DR, a slow Y* and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from agelogit import (
    AgeGrid,
    AgeSpline,
    Formula,
    cumulative_incidence,
    load_model,
    make_outcome,
    save_model,
)
from agelogit._approaches._left_truncation_models import PseudoOutcomes
from agelogit._data._cohort import read_cohort
from agelogit._data._features import read_features
from agelogit.datasets import make_cohort
from agelogit.exceptions import FitError, PositivityWarning, SeparationWarning
from agelogit.metrics import brier_score, calibration_curve, evaluate, roc_auc, scorer
from tests.oracles import DR, LT, blank, coefficients, no_stray_warning, simulate, with_km
from tests.reference.delayed_entry import load

pytestmark = no_stray_warning
BIOBANK = make_cohort("biobank", 3000, competing=True, random_state=0)
X, Y, AGES = BIOBANK.X, BIOBANK.y, [60, 68, 75]


def lt(t0=None, **settings):
    return LT(t0, **{"start_age": 50, **settings})


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(
    ("name", "start_age", "ages"),
    [
        ("flchain", 60, [65, 70, 80, 90]),
        ("whas500", 70, [75, 80, 85]),
        ("whas500_years", 70, [75, 80, 85]),
        ("rossi", 19 * 52, [20 * 52, 21 * 52 + 26, 23 * 52]),
    ],
)
def test_with_a_two_valued_column_it_gives_the_crude_curves(name, start_age, ages):
    cohort = load(name)
    grid = AgeGrid(LT(start_age=start_age), ages).fit(cohort.frame[["group"]], cohort.y)
    found = grid.predict_interval(pd.DataFrame({"group": [0, 1]})).swaplevel().sort_index()
    crude = cumulative_incidence(cohort.y, ages, by=cohort.frame["group"], start_age=start_age)
    assert (np.abs(found["risk"].values - crude["risk"]) < crude["se"] / 3).all()
    assert_allclose(found["se"], crude["se"], rtol=0.15)


@pytest.mark.usefixtures("lenient")
def test_without_columns_it_gives_the_product_limit_worked_by_hand():
    # At 2, one of four at risk has the event; at 3, two of five, since two more have entered.
    y = make_outcome([2, 3, 3, 4, 4, 5, 0.5], [1, 1, 1, 0, 0, 0, 1], entry=[0, 0, 2, 0, 2, 1, 0])
    grid = AgeGrid(LT(start_age=1, covariates=[]), [2, 2.5, 3]).fit(blank(y), y)
    assert_allclose(grid.predict([[0]])[0], [1 / 4, 1 / 4, 1 - 3 / 4 * 3 / 5], atol=1e-6)
    counts = grid.diagnostics().loc[
        3, ["subjects", "left_out", "at_risk", "fewest_at_risk", "cases"]
    ]
    assert counts.tolist() == [6, 1, 5, 4, 3]
    assert grid.estimators_[0].weights_[-1] == 0


def slow_responses(models, outcome, end, row):
    """Y* and v for one subject by the formulas of the manual, from that subject's fitted rates."""
    rows, edges = slice(row, row + 1), models.clock.edges
    terms, chance = models.hazard.exposure.terms(rows), models._observation.chance(rows)[:, 0]
    rates = np.array([cause.rate(terms)[:, 0] for cause in models.hazard.causes])
    free, risk, cells = 1.0, 0.0, []
    for cell, start in enumerate(edges[edges < end]):
        stop, total = min(edges[cell + 1], end), rates[:, cell].sum()
        drop = free * -np.expm1(-total * (stop - start))
        time = max(min(stop, outcome.time[row]) - max(start, outcome.entry[row]), 0)
        events = np.array([outcome.event[row], outcome.competing[row]])
        moved = events * (start < outcome.time[row] < stop) - rates[:, cell] * time
        gained = drop * rates[0, cell] / total
        seen = drop / (total * (stop - start)) * chance[cell]
        cells.append(
            (free - drop / 2, risk + gained / 2, moved, rates[:, cell] * (stop - start), seen)
        )
        free, risk = free - drop, risk + gained
    response, variance = risk, 0.0
    for middle_free, middle_risk, moved, hazards, seen in cells:
        effect = np.array([middle_free, 0]) - (risk - middle_risk)
        response, variance = response + effect @ moved / seen, variance + effect**2 @ hazards / seen
    return response, risk * (1 - risk) / variance


def test_the_sums_are_the_slow_ones():
    cohort = read_cohort(read_features(X), Y)
    cohort = cohort.only(Y["time"] > 50)
    models = PseudoOutcomes(cohort, 50.0, np.array(AGES, float), None)
    outcome, sums = models.clock.outcome(cohort.outcome), models.sums(slice(0, 40))
    found = np.array([sums.response(), np.exp(sums.log_raw_precision())])
    for at, end in enumerate(models.clock.after(np.array(AGES))):
        expected = np.transpose([slow_responses(models, outcome, end, row) for row in range(40)])
        assert_allclose(found[:, at], np.minimum(expected, [[np.inf], [1]]), rtol=1e-6, atol=1e-9)


@pytest.mark.heavy
@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.parametrize("efficient", [False, True])
def test_it_finds_the_true_coefficients(competing, efficient):
    cohort = make_cohort("biobank", 30_000, competing=competing, random_state=1)
    table = AgeGrid(lt(efficient=efficient), [60, 70, 80]).fit(cohort.X, cohort.y).summary()
    truth = np.concatenate([cohort.true_coef(age) for age in (60, 70, 80)])
    assert (np.abs(table["coef"] - truth) < 3 * table["se"]).all()
    assert table["se"].max() < 0.08


@pytest.mark.parametrize("kind", [{}, {"competing": True}, {"ties": True}])
def test_if_all_enter_at_the_start_it_is_dr(kind):
    table, y = simulate(2000, **kind)
    found, expected = (AgeGrid(model, [3, 7]).fit(table, y) for model in (LT(start_age=0), DR()))
    assert found.diagnostics()["p_time_since_entry"].isna().all()
    found, expected = found.summary(), expected.summary()
    assert (np.abs(found["coef"] - expected["coef"]) < expected["se"] / 4).all()
    assert_allclose(found["se"], expected["se"], rtol=0.05)


@pytest.mark.heavy
def test_all_of_flchain_can_be_analysed():
    from sksurv.datasets import load_flchain

    data, follow_up = load_flchain()
    entry = data["age"] + 0.5
    y = make_outcome(entry + follow_up["futime"] / 365.25, follow_up["death"], entry=entry)
    table = pd.DataFrame(
        {"male": data["sex"] == "M", "flc": np.log2(data["kappa"] + data["lambda"])}
    )
    with pytest.warns(UserWarning, match="entry") as caught:
        grid = AgeGrid(LT(start_age=60), range(65, 96)).fit(table, y)
    # Free light chains do rise with age.
    assert [one.message.code for one in caught] == ["time_since_entry", "column_follows_entry_age"]
    errors = grid.summary().xs("flc", level="term")["se"]
    assert errors.notna().all()
    assert errors.loc[70:90].max() < 0.2
    born = data["sample.yr"].astype(float) - entry
    with pytest.raises(ValueError, match="columns 'born' of X fix the entry age"):
        LT(80, start_age=60).fit(table.assign(born=born), y)


def test_an_age_in_a_grid_is_that_age_alone_on_any_number_of_threads():
    grid = AgeGrid(lt(), AGES, n_jobs=2).fit(X, Y)
    assert_allclose(grid.summary().loc[68], lt(68).fit(X, Y).summary(), rtol=1e-6)
    assert_allclose(AgeSpline(lt(), AGES, df=3).fit(X, Y).summary(), grid.summary(), rtol=1e-5)


def test_counts_are_repeated_rows_and_copies_in_a_cluster_add_nothing():
    counts = np.random.default_rng(0).integers(1, 3, len(Y))
    rows, plain = np.repeat(np.arange(len(Y)), counts), lt(70).fit(X, Y, counts * 7.0)
    long = lt(70).fit(X.iloc[rows], Y[rows])
    short = lt(70, weight_type="frequency").fit(X, Y, counts)
    assert_allclose(short.summary(), long.summary(), rtol=1e-4)
    assert_allclose(short.diagnostics().astype(float), long.diagnostics().astype(float), rtol=1e-2)
    assert_allclose(
        lt(70).fit(X.iloc[rows], Y[rows], cluster=rows).summary(), plain.summary(), 1e-4
    )


@pytest.mark.heavy
def test_the_bootstrap_agrees_with_the_sandwich():
    sandwich, booted = lt(70), lt(70, variance="bootstrap", n_bootstrap=60)
    assert_allclose(booted.fit(X, Y).summary()["se"], sandwich.fit(X, Y).summary()["se"], rtol=0.25)


def test_it_works_in_a_pipeline_a_search_a_pickle_and_a_file(tmp_path):
    pipeline = make_pipeline(Formula("z1 + z2"), lt(70))
    choices = {"formula__formula": ["z1", "z1 + z2"]}
    search = GridSearchCV(pipeline, choices, cv=2, scoring=scorer("roc_auc")).fit(X, Y)
    assert search.best_params_ == {"formula__formula": "z1 + z2"}
    for model in (search.best_estimator_[-1], AgeSpline(lt(), AGES, df=3).fit(X, Y)):
        save_model(model, tmp_path / "model.json")
        for copy in (load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
            assert copy.summary().equals(model.summary())
            assert copy.diagnostics().equals(model.diagnostics())
            assert copy.score(X, Y) == model.score(X, Y)


def test_the_largest_influence_is_that_of_leaving_a_subject_out():
    y = make_outcome([1] * 4 + [9] * 96, [1] * 4 + [0] * 96)
    # One of d cases in n holds the share (n - d) / (n d) of the variance.
    found = LT(5, start_age=0, covariates=[]).fit(blank(y), y).diagnostics()["largest_influence"]
    assert found == pytest.approx(np.sqrt(96 / 400), abs=0.005)


@pytest.mark.parametrize(("code", "kind"), [(1, "cases"), (2, "competing events")])
def test_a_hazard_that_is_high_just_after_entry_is_found(code, kind):
    rng = np.random.default_rng(0)
    soon = Y["entry"] + np.where(rng.random(len(Y)) < 0.04, rng.uniform(0, 0.5, len(Y)), np.inf)
    codes = np.where(soon < Y["time"], code, Y["event"] + 2 * Y["competing"])
    y = make_outcome(np.minimum(Y["time"], soon), codes, entry=Y["entry"], cause=1)
    with pytest.warns(UserWarning, match=rf"time since entry \(p = \S+ for the {kind}; .* as many"):
        assert lt(70).fit(X, y).diagnostics()["p_time_since_entry"] < 1e-4
    assert lt(70).fit(X, Y).diagnostics()["p_time_since_entry"] > 0.01


def test_a_group_without_a_case_is_separated():
    safe = ~Y["event"] & (np.arange(len(Y)) % 5 == 0)
    with pytest.warns(SeparationWarning, match="'safe'"):
        errors = lt(70).fit(X.assign(safe=safe), Y).summary()["se"]
    assert errors.isna().tolist() == [False, False, False, True]


class TestBadInput:
    def test_a_missing_start_age_gets_a_suggestion_that_works(self):
        with pytest.raises(ValueError, match=r"start_age is None.*Try start_age=(\d+),") as caught:
            LT(70).fit(X, Y)
        offered = float(str(caught.value).split("=")[1].split(",")[0])
        assert LT(70, start_age=offered).fit(X, Y).diagnostics()["fewest_at_risk"] >= 50

    @pytest.mark.parametrize("model", [lt(50), lt(45), AgeGrid(lt(), [50, 60])])
    def test_an_age_must_come_after_the_start(self, model):
        with pytest.raises(ValueError, match="is not after start_age=50"):
            model.fit(X, Y)

    @pytest.mark.parametrize(
        "column", [Y["entry"], 2005 - Y["entry"] + np.arange(len(Y)) % 4, Y["entry"] // 5]
    )
    def test_a_column_that_fixes_the_entry_age_is_refused(self, column):
        with pytest.raises(ValueError, match=r"columns 'extra' of X fix the entry age.*out of X"):
            lt(70, covariates=["z1"]).fit(X.assign(extra=column), Y)

    def test_the_entry_age_is_a_trait_of_those_who_all_enter_before_the_start(self):
        early = Y["entry"] < 55
        model = LT(60, start_age=55).fit(X.assign(entry=Y["entry"])[early], Y[early])
        assert np.isfinite(coefficients(model)).all()

    def test_a_stretch_with_nobody_at_risk_is_named(self):
        apart = (Y["time"] < 60) | (Y["entry"] > 62)
        with pytest.raises(
            FitError, match=r"Nobody is at risk from age 59\.9\d* to 62\.0.*start_age"
        ):
            lt(70).fit(X[apart], Y[apart])
        with pytest.raises(FitError, match=r"from age 30 to 40\..*Set start_age to 40\."):
            lt(70, start_age=30).fit(X, Y)
        with pytest.warns(UserWarning, match="Age 95: Nobody is at risk after age 8"):
            assert np.isnan(AgeGrid(lt(), [70, 95]).fit(X, Y).intercept_).tolist() == [False, True]

    def test_few_at_risk_are_counted(self):
        kept = (Y["entry"] > 52) | (np.cumsum(Y["entry"] <= 52) <= 12)
        with pytest.warns(PositivityWarning, match=r"Only \d+ subject\(s\) are at risk just after"):
            lt(70).fit(X[kept], Y[kept])

    def test_a_group_that_is_not_seen_over_a_part_of_the_range_is_counted(self):
        late = (Y["entry"] > 60) & (np.arange(len(Y)) % 4 == 0)
        with pytest.warns(
            PositivityWarning, match=f"The {late.sum()} subjects with 'late' = 1 are"
        ):
            assert lt(70).fit(X.assign(late=late), Y).diagnostics()["unsupported"] == late.sum()

    def test_there_is_no_g_to_correct_for(self):
        with pytest.raises(ValueError, match="variance must be one of 'sandwich', 'jackknife'"):
            lt(70, variance="corrected").fit(X, Y)


class TestScores:
    def test_they_are_those_of_the_whole_population_followed_throughout(self):
        cohort = make_cohort("biobank", 30_000, random_state=2)
        risk = cohort.true_risk(75)
        seen = risk[cohort.y["time"] > 50]
        ordered = np.sort(seen)
        auc = ordered @ np.cumsum(1 - ordered) / (seen.sum() * (1 - seen).sum())
        for table in (cohort.X, None):
            scored = {"y": cohort.y, "risk": risk, "t0": 75, "X": table, "start_age": 50}
            assert brier_score(**scored) == pytest.approx(np.mean(seen * (1 - seen)), abs=0.005)
            assert roc_auc(**scored) == pytest.approx(auc, abs=0.015)
            assert_allclose(*calibration_curve(**scored, strategy="quantile"), atol=0.03)

    def test_evaluate_and_score_read_the_start_age_from_the_model(self):
        model = lt(70).fit(X, Y)
        expected = brier_score(Y, model.predict(X), 70, X=X, start_age=50)
        assert model.score(X, Y) == pytest.approx(-expected)
        assert evaluate(model, X, Y).loc[(70, "brier_score"), "estimate"] == pytest.approx(expected)
        with pytest.raises(ValueError, match="no censoring_model"):
            evaluate(model, X, Y, censoring_model=with_km(DR).censoring_model)

    def test_the_entry_age_and_birth_year_are_kept_from_the_working_models(self):
        model = make_pipeline(Formula("z1 + z2"), lt(70)).fit(X, Y)
        whole = X.assign(entry=Y["entry"], born=2005 - Y["entry"] + np.arange(len(Y)) % 4)
        with pytest.warns(
            UserWarning, match="'entry', 'born' of X fix the entry age, and are kept"
        ):
            found = evaluate(model, whole, Y)
        assert_allclose(found, evaluate(model, X, Y))
