"""`recalibrate` against the textbook's logistic recalibration, and on every form of a model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpecificClassifier,
    AgeSpline,
    Formula,
    load_model,
    make_outcome,
    pool,
    recalibrate,
    save_model,
)
from agelogit._findings import collected
from agelogit.censoring import KaplanMeier
from agelogit.effects import standardized_risks
from agelogit.exceptions import FitError
from agelogit.metrics import compare, evaluate
from agelogit.report import write_calculator
from tests.oracles import (
    DR,
    LT,
    A,
    B,
    aalen_johansen,
    coefficients,
    equation,
    every_approach,
    ipc_weights,
    no_stray_warning,
    root,
    simulate,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning
both_kinds = pytest.mark.parametrize("slope", [False, True], ids=["intercept", "slope"])
AGES = [3.0, 4.0, 5.0, 6.0, 7.0]
KM = {"censoring_model": KaplanMeier()}
X1, Y1 = simulate(400, seed=1)
# The second cohort has other effects, since its dose is measured on another scale.
X2, Y2 = simulate(300, seed=2)
X2 = X2.assign(dose=1.6 * X2["dose"] + 0.7)
UNCENSORED = make_outcome(Y2["time"], np.ones(300, bool))


@pytest.fixture(scope="module")
def grid():
    return AgeGrid(with_km(A), AGES).fit(X1, Y1)


def textbook(log_odds, case, slope, weight=1.0):
    """The intercept and the slope."""
    if slope:
        return root(with_intercept(log_odds), case, weight * np.ones(len(case)))
    return brentq(lambda a: np.sum(weight * (case - expit(a + log_odds))), -9, 9, xtol=1e-14), 1.0


def recalibrated(*arguments, **named):
    """The model, and the codes that would have been raised."""
    with collected() as found:
        model = recalibrate(*arguments, **named)
    return model, [one.code for one in found if one.entry.severity == "warning"]


@every_approach
@both_kinds
def test_without_censoring_it_is_the_textbooks(approach, slope):
    model = AgeGrid(with_km(approach), [6, 3]).fit(X1, Y1)
    before, local = (
        model.decision_function(X2),
        recalibrate(model, X2, UNCENSORED, slope=slope, **KM),
    )
    for at, age in enumerate([6, 3]):
        a, b = textbook(before[:, at], Y2["time"] <= age, slope)
        assert_allclose(local.recalibration_.loc[age], [a, b], atol=1e-8)
        assert_allclose(local.decision_function(X2)[:, at], a + b * before[:, at], atol=1e-8)
    assert_array_equal(model.decision_function(X2), before)
    assert not hasattr(model, "recalibration_")
    assert slope or (local.coef_ == model.coef_).all()


@pytest.mark.parametrize("approach", [A, B])
@both_kinds
def test_the_covariance_is_the_delta_method_over_both_cohorts(approach, slope):
    """The model's part by numerical derivatives, and the second cohort's by its sandwich."""
    model, weight = with_km(approach).fit(X1, Y1), 1.0 + np.arange(300) % 2
    local = recalibrate(model, X2, Y2, slope=slope, sample_weight=weight, **KM)
    x, beta = with_intercept(X2), coefficients(model)
    response, ipcw = equation(approach, Y2, 5, ipc_weights(Y2, 5, weight))

    def new(coef):
        a, b = textbook(x @ coef, response, slope, ipcw * weight)
        return b * coef + [a, 0, 0]

    J = np.transpose([(new(beta + step) - new(beta - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    M, p = np.column_stack([[1, 0, 0], beta])[:, : 1 + slope], expit(x @ new(beta))
    z, w = x @ M, ipcw * weight
    moves = (z * (w * (response - p))[:, None]) @ np.linalg.inv((z.T * w * p * (1 - p)) @ z) @ M.T
    assert_allclose(coefficients(local), new(beta), atol=1e-8)
    assert_allclose(local.covariance_, J @ model.covariance_ @ J.T + moves.T @ moves, atol=1e-8)


def test_the_covariance_is_joint_across_ages():
    """With intercepts alone nothing of the first cohort is left, not even its uncertainty."""
    estimator = with_km(DR, covariates=[], efficient=False)
    local = recalibrate(AgeGrid(estimator, AGES).fit(X1, Y1), X2, Y2, **KM)
    own = AgeGrid(estimator, AGES).fit(X2, Y2)
    assert_allclose(local.smooth(1.0), own.smooth(1.0), rtol=1e-6)


def test_an_age_alone_has_its_result_in_the_grid_and_slopes_keep_their_band(grid):
    local = recalibrate(grid, X2, Y2, slope=True, **KM)
    alone = recalibrate(with_km(A, 6.0).fit(X1, Y1), X2, Y2, slope=True, **KM)
    assert_allclose(alone.summary(), local.summary().loc[6], rtol=1e-6)
    assert_allclose(alone.recalibration_, local.estimators_[3].recalibration_)
    bands = (one.summary(simultaneous=True) for one in (grid, recalibrate(grid, X2, Y2, **KM)))
    assert_allclose(*(band.drop("intercept", level="term") for band in bands), rtol=1e-4)


def test_with_competing_events_the_mean_risk_is_aalen_johansens():
    model = with_km(B).fit(*simulate(300, seed=1, competing=True))
    X, y = simulate(300, seed=3, competing=True)
    assert recalibrate(model, X, y, **KM).predict(X).mean() == pytest.approx(aalen_johansen(y, 5))


@both_kinds
def test_with_an_entry_column_only_those_who_have_entered_count(slope):
    (X, y), (other, later) = (simulate(300, seed, entry=True) for seed in (1, 2))
    model = with_km(A, 2.5, entry_column="entry").fit(X.assign(entry=y["entry"]), y)
    other, entered = other.assign(entry=later["entry"]), later["entry"] < 2.5
    local = recalibrate(model, other, later, slope=slope, **KM)
    case, weight = (one[entered] for one in equation(A, later, 2.5, ipc_weights(later, 2.5)))
    expected = textbook(model.decision_function(other)[entered], case, slope, weight)
    assert_allclose(local.recalibration_.iloc[0], expected, atol=1e-8)
    assert np.isnan(local.predict(other)[~entered]).all()


@pytest.mark.parametrize("estimator", [with_km(DR), LT(5, start_age=1)], ids=["DR", "LT"])
def test_the_mean_risk_is_the_cohorts_even_where_a_fit_would_be_separated(estimator):
    """Here the man of the highest dose is the only one, and the column `none` is constant."""
    (X, y), (other, later) = (simulate(300, seed, entry=True) for seed in (1, 2))
    other = other.assign(male=1.0 * (other["dose"] == other["dose"].max()), none=0.0)
    X, given = X.assign(none=np.arange(300) % 2), {} if isinstance(estimator, LT) else KM
    other, later = other[later["time"] > 1], later[later["time"] > 1]
    with collected():
        local = recalibrate(estimator.fit(X, y), other, later, **given)
        overall = estimator.set_params(covariates=[], efficient=False).fit(other, later)
    assert local.predict(other).mean() == pytest.approx(expit(overall.intercept_))
    assert local.summary()["se"].gt(0).all()


def test_every_form_of_one_model_gives_the_same_risks(grid, tmp_path):
    expected = recalibrate(grid, X2, Y2, slope=True, **KM).predict_interval(X2[:3])
    formula, plain = Formula("dose + male"), AgeGrid(with_km(A), AGES)
    save_model(make_pipeline(formula, plain).fit(X1, Y1), tmp_path / "model.json")
    search = GridSearchCV(plain, {"monotone": [False]}, cv=2, scoring=lambda *_: 0.0)
    for model in (
        load_model(tmp_path / "model.json"),
        AgeGrid(make_pipeline(StandardScaler(), with_km(A)), AGES).fit(X1, Y1),
        search.fit(X1, Y1),
        recalibrate(grid, *simulate(200, seed=5), **KM),  # its intercepts are replaced again
    ):
        local = recalibrate(model, X2, Y2, slope=True, **KM)
        final, rows = (
            (local[-1], local[0].transform(X2)) if hasattr(local, "steps") else (local, X2)
        )
        assert_allclose(final.predict_interval(rows[:3]), expected, rtol=1e-6)


def test_the_default_censoring_model_is_new_so_that_a_file_gives_the_same(
    grid, tmp_path, small_default_forest
):
    save_model(grid, tmp_path / "model.json")
    local, loaded = (
        recalibrate(one, X2, Y2) for one in (grid, load_model(tmp_path / "model.json"))
    )
    assert type(local.censoring_model_).__name__ == "CensoringForest"
    assert_frame_equal(local.summary(), loaded.summary())


@pytest.mark.parametrize("df", [2, "auto"])
def test_a_splines_curves_go_through_the_new_risks(df, tmp_path):
    with collected():
        model = AgeSpline(with_km(B), AGES, df=df, monotone=True).fit(X1, Y1)
    local = recalibrate(model, X2, UNCENSORED, slope=True, **KM)
    assert local.monotone
    save_model(local.set_params(monotone=False), tmp_path / "model.json")
    for one in (local, load_model(tmp_path / "model.json")):
        early, between, late = one.predict(X2, ages=[4, 4.5, 5]).mean(axis=0)
        assert [early, late] == pytest.approx([np.mean(Y2["time"] <= age) for age in (4, 5)])
        assert early < between < late


def test_pooling_before_and_after(grid):
    nudged = [X2.assign(dose=X2["dose"] + 0.01 * (X2.index == at)) for at in range(2)]
    pooled = pool([AgeGrid(with_km(A), AGES).fit(X, Y2) for X in nudged])
    assert_frame_equal(
        recalibrate(pooled, X1, Y1, **KM).diagnostics().iloc[:, :8], grid.diagnostics().iloc[:, :8]
    )
    each = [recalibrate(grid, X, Y2, **KM) for X in nudged]
    assert_allclose(
        pool(each).recalibration_, np.mean([one.recalibration_ for one in each], axis=0)
    )
    with pytest.raises(ValueError, match="different recalibrations"):
        pool([each[0], AgeGrid(with_km(A), AGES).fit(X2, Y2)])


def test_clusters_bring_the_jackknife_and_other_variances_agree():
    model = with_km(A).fit(X1, Y1)
    table = recalibrate(model, X2, Y2, cluster=np.arange(300) % 6, **KM).summary()
    assert_allclose(table["upper"] - table["coef"], stats.t.ppf(0.975, 5) * table["se"])
    model.set_params(n_bootstrap=100)
    sandwich, *others = (
        recalibrate(model, X2, Y2, slope=True, variance=name, **KM).summary()["se"]
        for name in ("sandwich", "jackknife", "corrected", "bootstrap")
    )
    assert_allclose(others, [sandwich] * 3, rtol=0.15)


def test_it_survives_a_file_and_a_pickle_and_says_what_it_is(grid, tmp_path):
    local = recalibrate(grid, X2, Y2, **KM)
    save_model(local, tmp_path / "model.json")
    cases = np.sum(Y2["event"] & (Y2["time"] <= 7))
    order = np.arange(300)[::-1]
    for one in (load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(local))):
        assert_frame_equal(one.predict_interval(X2), local.predict_interval(X2))
        assert_frame_equal(one.recalibration_, local.recalibration_)
        assert one.findings().set_index("code").loc["recalibrated", "severity"] == "note"
        write_calculator(one, tmp_path / "page.html")
        page = " ".join((tmp_path / "page.html").read_text("utf-8").split())
        assert f"another cohort, of 300 subjects with {cases} cases" in page
        with pytest.warns(UserWarning, match="apparent"):
            evaluate(one, X2.iloc[order], Y2[order], metrics="brier_score", **KM)
    evaluate(local, *simulate(300, seed=3), metrics="brier_score", **KM)
    assert not hasattr(local.fit(X2, Y2), "recalibration_")


def test_cross_validation_repeats_only_the_recalibration(small_default_forest):
    model, folds = with_km(A).fit(X1, Y1), KFold(2)
    log_odds, risk = model.decision_function(X2), np.empty(300)
    for train, test in folds.split(X2):
        risk[test] = expit(
            textbook(log_odds[train], Y2["time"][train] <= 5, False)[0] + log_odds[test]
        )
    local = recalibrate(model, X2, UNCENSORED, **KM)
    found = compare({"local": local}, X2, UNCENSORED, metrics="brier_score", cv=folds, **KM)[
        "estimate"
    ]
    assert found.item() == pytest.approx(np.mean((risk - (Y2["time"] <= 5)) ** 2))


def test_effects_average_the_new_risks(grid):
    local = recalibrate(grid, X2, Y2, **KM)
    table = standardized_risks(local, X2, Y2, "male", values=[1])
    assert_allclose(table["risk"], local.predict(X2.assign(male=1.0)).mean(axis=0))


def test_ages_that_either_cohort_cannot_support_cost_only_themselves():
    short = make_outcome(np.minimum(Y2["time"], 5.5), Y2["event"] & (Y2["time"] <= 5.5))
    with collected():
        model = AgeGrid(with_km(A), [1e-6, 5, 7]).fit(X1, Y1)
    local, codes = recalibrated(model, X2, short, **KM)
    assert codes == ["ages_not_fitted"]
    assert local.recalibration_["intercept"].notna().tolist() == [False, True, False]
    assert np.isnan(local.predict(X2)).all(axis=0).tolist() == [True, False, True]
    assert local.findings()["message"].str.startswith("In the fit before recalibration").any()
    with pytest.raises(FitError, match="Nobody at risk is followed to age 7"):
        recalibrate(with_km(A, 7).fit(X1, Y1), X2, short, **KM)
    with collected():
        model = AgeGrid(with_km(A), [4, 7]).fit(X2, short)
    assert "not_fitted_before_recalibration" in set(
        recalibrated(model, X1, Y1, **KM)[0].findings()["code"]
    )


def test_a_separated_term_is_refused_only_where_the_second_cohort_has_its_group():
    with collected():
        model = with_km(A).fit(X1.assign(rare=1.0 * (Y1["time"] > 20)), Y1)
    local = recalibrate(model, X2.assign(rare=0.0), Y2, slope=True, **KM)
    assert local.summary()["se"].isna().tolist() == [False, False, False, True]
    with pytest.raises(FitError, match=r"separated at age 5.* for 2 of these"):
        recalibrate(model, X2.assign(rare=1.0 * (X2.index < 2)), UNCENSORED, **KM)


def test_cohorts_that_are_not_alike_are_pointed_out(grid):
    entry, competing = simulate(300, seed=2, entry=True), simulate(300, seed=2, competing=True)
    months = make_outcome(Y2["time"] * 12, Y2["event"])
    model = with_km(A).fit(X1, Y1)
    for (X, y), slope, code in [
        (entry, False, "entry_in_one_cohort"),
        (competing, False, "competing_in_one_cohort"),
        ((X2, months), False, "recalibration_far"),
        ((-X2, Y2), True, "recalibration_slope_not_positive"),
        ((X1, Y1), False, "recalibrated_on_training_rows"),
    ]:
        assert code in recalibrated(model, X, y, slope=slope, **KM)[1]
    few = recalibrate(grid, X2[:20], UNCENSORED[:20], **KM).findings()
    assert "few_cases_to_recalibrate" in set(few["code"])


@pytest.mark.parametrize("step", [Formula("dose + male"), StandardScaler(), "passthrough"])
def test_a_column_in_another_unit_is_named(step):
    model = make_pipeline(step, with_km(A)).fit(X1, Y1)
    with pytest.warns(UserWarning, match="outside the range of 'dose' that"):
        recalibrate(model, X2 * [10, 1], Y2, sample_weight=X2.index > 0, **KM)


def test_what_cannot_be_recalibrated_is_refused(grid):
    with pytest.raises(FitError, match="risks are all the same"):
        recalibrate(with_km(A, covariates=[]).fit(X1, Y1), X2, Y2, slope=True, **KM)
    with pytest.raises(FitError, match="separate the cases"):
        recalibrate(
            grid.estimators_[0],
            X2.assign(dose=-Y2["time"] / 99, male=0),
            UNCENSORED,
            slope=True,
            **KM,
        )
    with pytest.raises(ValueError, match="slope"):
        recalibrate(grid, X2, Y2, slope="yes")
    with pytest.raises(ValueError, match="feature names"):
        recalibrate(grid, X2[["dose"]], Y2)
    with pytest.raises(ValueError, match="no censoring_model"):
        recalibrate(LT(5, start_age=1).fit(X1, Y1), X2, Y2, **KM)
    with pytest.raises(TypeError, match="needs coefficients"):
        recalibrate(AgeSpecificClassifier(LogisticRegression(), 5, **KM).fit(X1, Y1), X2, Y2)
