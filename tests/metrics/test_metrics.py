import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import calibration
from sklearn import metrics as plain
from sklearn.exceptions import NotFittedError, UndefinedMetricWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpline, Formula, make_outcome, metrics
from agelogit.censoring import CensoringForest, KaplanMeier, KnownCensoring
from agelogit.metrics import (
    average_precision,
    brier_score,
    calibration_curve,
    censoring_score,
    evaluate,
    roc_auc,
    scorer,
)

SCORES = [brier_score, roc_auc, average_precision]
METRICS = [*SCORES, calibration_curve]
KM = KaplanMeier()


def true_survival(t, X, entry):
    return np.exp(-np.maximum(t - entry, 0) / 10)


KNOWN = KnownCensoring(true_survival)


def simulate(n, seed):
    """Covariates, the censored outcome, and who truly is a case by age 6."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    entry = rng.uniform(0, 3, n)
    event_age = entry + rng.exponential(25 * np.exp(-X.to_numpy() @ [1, 0.5]))
    censor_age = entry + rng.exponential(10, n)
    y = make_outcome(np.minimum(event_age, censor_age), event_age <= censor_age, entry=entry)
    return X, y, event_age <= 6


X, Y, _ = simulate(200, 0)
RISK = 1 / (1 + np.exp(1.5 - X["a"].to_numpy()))
COUNTS = np.resize([2, 1, 0, 1, 3], len(Y))


def single(t0=6, censoring_model=KM):
    return AgeSpecificLogisticA(t0, censoring_model=censoring_model)


@pytest.fixture(scope="module")
def model():
    return single().fit(X, Y)


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def test_only_the_documented_names_are_public():
    assert [name for name in dir(metrics) if name[0] != "_"] == metrics.__all__


def test_a_tied_and_censored_cohort_worked_by_hand():
    y, risk = make_outcome([1, 1, 2, 3], [1, 0, 1, 0]), [0.9, 0.5, 0.1, 0.3]  # W: 1, 0, 1.5, 1.5
    assert_allclose(brier_score(y, risk, 2.5), (0.01 + 1.5 * 0.81 + 1.5 * 0.09) / 4)
    assert_allclose(roc_auc(y, risk, 2.5), 1 / 2.5)
    assert_allclose(average_precision(y, risk, 2.5), (1 + 1.5 * 2.5 / 4) / 2.5)
    assert_allclose(calibration_curve(y, risk, 2.5, n_bins=2), [[0.5, 1], [0.3, 0.9]])


@pytest.mark.parametrize("decimals", [1, 10])
@pytest.mark.parametrize("weight", [None, COUNTS * 0.7])
def test_without_censoring_the_scores_are_scikit_learns(decimals, weight):
    y, risk, is_case = make_outcome(Y["time"], np.ones(200)), RISK.round(decimals), Y["time"] <= 6
    references = plain.brier_score_loss, plain.roc_auc_score, plain.average_precision_score
    for ours, theirs in zip(SCORES, references, strict=True):
        expected = theirs(is_case, risk, sample_weight=weight)
        assert_allclose(ours(y, risk, 6, sample_weight=weight), expected, rtol=1e-12)


@pytest.mark.parametrize("decimals", [1, 10])
@pytest.mark.parametrize("n_bins", [1, 5, 10, 198])  # 199 puts each edge on a risk
@pytest.mark.parametrize("strategy", ["uniform", "quantile"])
def test_without_censoring_the_calibration_curve_is_scikit_learns(decimals, n_bins, strategy):
    y, risk = make_outcome(Y["time"], np.ones(200)), RISK.round(decimals)
    bins = {"n_bins": n_bins, "strategy": strategy}
    expected = calibration.calibration_curve(Y["time"] <= 6, risk, **bins)
    found = calibration_curve(y, risk, 6, **bins)
    if (decimals, strategy) == (1, "quantile") and n_bins in (5, 10):
        # There ties empty the second bin, and scikit-learn pools them with the lower risks.
        pooled = risk <= np.quantile(risk, 1 / n_bins)
        tied = risk == risk[pooled].max()
        parts = [[np.mean(Y["time"][at] <= 6), risk[at].mean()] for at in (pooled & ~tied, tied)]
        expected = np.column_stack([*parts, np.array(expected)[:, 1:]])
    assert_allclose(found, expected)


@pytest.mark.parametrize("metric", METRICS)
def test_a_competing_event_is_a_control_and_a_late_entrant_takes_no_part(metric):
    y = make_outcome([1, 2, 3, 4, 9], [2, 1, 0, 0, 1], entry=[0, 0, 0, 0, 5], cause=1)
    same = make_outcome([8, 2, 8, 8], [0, 1, 0, 0])
    risk = [0.7, 0.5, 0.1, 0.5, 0.9]
    assert_allclose(metric(y, risk, 2.5), metric(same, risk[:4], 2.5))


@pytest.mark.parametrize(
    "metric", [*METRICS, lambda *args, **kw: calibration_curve(*args, strategy="quantile", **kw)]
)
def test_sample_weights_are_repeated_rows_on_any_scale(metric):
    expected = metric(np.repeat(Y, COUNTS), np.repeat(RISK, COUNTS), 6)
    assert_allclose(metric(Y, RISK, 6, sample_weight=COUNTS), expected)
    assert_allclose(metric(Y, RISK, 6, sample_weight=100 * COUNTS), expected)


def test_with_covariates_the_default_censoring_model_is_the_forest():
    arguments = Y[:60], RISK[:60], 6
    forest = brier_score(*arguments, X=X[:60], censoring_model=CensoringForest())
    assert brier_score(*arguments, X=X[:60]) == forest != brier_score(*arguments)


@pytest.mark.parametrize("metric", [roc_auc, average_precision])
def test_ranking_metrics_take_any_score(metric):
    assert metric(Y, 10 * X["a"], 6) == metric(Y, RISK, 6)


@pytest.mark.parametrize(
    ("metric", "change", "message"),
    [
        (brier_score, {"risk": [0.1, 1.2, -1]}, r"outside \[0, 1\] in 2 row.*row 1"),
        (calibration_curve, {"risk": [10, 20, 30]}, r"outside \[0, 1\] in 3 row"),
        (roc_auc, {"risk": [0.1, None, "high"]}, "not a number in 2 row.*row 1"),
        (roc_auc, {"risk": [0.1, 0.2]}, "risk has 2 rows but y has 3"),
        (brier_score, {"risk": np.ones((3, 2)) / 2}, r"shape \(3, 2\).*predict"),
        (brier_score, {"X": np.ones((4, 1))}, "X has 4 rows but y has 3"),
        (brier_score, {"t0": [1, 2]}, "t0 must be"),
        (brier_score, {"t0": 9}, "Nobody at risk is followed to age 9"),
        (calibration_curve, {"n_bins": 0}, "n_bins must be"),
        (calibration_curve, {"strategy": "equal"}, "strategy must be"),
    ],
)
def test_bad_input_names_the_cause(metric, change, message):
    arguments = {"y": make_outcome([1, 2, 3], [1, 0, 0]), "risk": [0.1, 0.2, 0.3], "t0": 1.5}
    with pytest.raises(ValueError, match=message):
        metric(**arguments | change)


def test_risks_in_another_order_than_the_outcome_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        roc_auc(pd.DataFrame(Y), pd.Series(RISK).sort_values(), 6)


def test_a_bin_of_censored_subjects_is_nan():
    with pytest.warns(UserWarning, match="1 bin.*everyone is censored"):
        observed, _ = calibration_curve(make_outcome([1, 2, 3], [1, 0, 0]), [0.9, 0.5, 0.1], 3)
    assert_allclose(observed, [0, np.nan, 1])


def test_without_a_control_the_auc_is_nan():
    with pytest.warns(UndefinedMetricWarning, match="no control at age 3"):
        assert np.isnan(roc_auc(make_outcome([1, 2], [1, 1]), [0.1, 0.2], 3))


class TestEvaluate:
    def test_errors_are_the_infinitesimal_jackknife_with_g_fixed(self, model):
        X_few, y = X[:60].round(), Y[:60]  # rounded, so that risks are tied
        risk, weight = model.predict(X_few), 1.0 + COUNTS[:60]
        table = evaluate(model, X_few, y, censoring_model=KNOWN, sample_weight=weight).loc[6]
        for metric in SCORES:
            values = np.array(
                [
                    metric(y, risk, 6, censoring_model=KNOWN, sample_weight=weight * (1 + step))
                    for step in 1e-6 * np.eye(61, 60)
                ]
            )
            expected = [values[-1], np.linalg.norm(values - values[-1]) / 1e-6]
            assert_allclose(table.loc[metric.__name__, ["estimate", "se"]], expected, rtol=1e-4)

    def test_intervals_cover_the_scores_of_the_uncensored_population(self, model):
        population, _, is_case = simulate(200_000, 1)
        risk = model.predict(population)
        references = plain.brier_score_loss, plain.roc_auc_score, plain.average_precision_score
        truth = [metric(is_case, risk) for metric in references]
        covered = []
        for seed in range(2, 602):
            table = evaluate(model, *simulate(1000, seed)[:2], censoring_model=KM)
            covered.append((table["lower"] < truth) & (table["upper"] > truth))
        assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.036)  # four standard errors

    def test_frequencies_are_repeated_rows_and_copies_in_a_cluster_add_nothing(self, model):
        rows = np.repeat(np.arange(200), COUNTS)
        weighted = {"censoring_model": KM, "sample_weight": COUNTS}
        repeated = model, X.iloc[rows], Y[rows]
        assert_allclose(
            evaluate(model, X, Y, weight_type="frequency", **weighted),
            evaluate(*repeated, censoring_model=KM),
        )
        assert_allclose(
            evaluate(model, X, Y, **weighted), evaluate(*repeated, censoring_model=KM, cluster=rows)
        )

    def test_a_failed_age_is_nan_and_the_rest_share_one_censoring_fit(self, model, monkeypatch):
        with pytest.warns(UserWarning, match="could not be fitted"):
            grid = AgeGrid(single(), [500, 6, 4]).fit(X, Y)
        fits, fit = [], KaplanMeier._fit
        monkeypatch.setattr(KaplanMeier, "_fit", lambda *args: fits.append(1) or fit(*args))
        table = evaluate(grid, X, Y, censoring_model=KM)
        assert len(fits) == 1
        assert table.index.names == ["age", "metric"]
        assert list(table) == ["estimate", "se", "lower", "upper"]
        assert table.loc[500].isna().all(axis=None)
        assert_allclose(table.loc[6], evaluate(model, X, Y, censoring_model=KM))
        assert evaluate(grid, X, Y, ages=[500]).isna().all(axis=None)
        with pytest.warns(UserWarning, match="age 500 was not fitted"):
            assert np.isnan(scorer("brier_score", KM)(grid, X, Y))

    def test_a_spline_is_scored_between_its_ages(self):
        spline = AgeSpline(single(), [4, 6, 8], df=2).fit(X, Y)
        table = evaluate(spline, X, Y, ages=5, censoring_model=KM)
        expected = roc_auc(Y, spline.predict(X, ages=[5])[:, 0], 5)
        assert_allclose(table.loc[(5, "roc_auc"), "estimate"], expected)

    def test_a_perfect_ranking_claims_no_certainty(self, model):
        risk = model.predict(X)
        y = make_outcome(np.where(risk > 0.3, 1, 9), np.ones(200))
        assert_allclose(evaluate(model, X, y, censoring_model=KM).iloc[1], [1, *[np.nan] * 3])

    def test_few_clusters_warn(self, model):
        with pytest.warns(UserWarning, match="only 5 clusters"):
            evaluate(model, X, Y, censoring_model=KM, cluster=np.arange(200) % 5)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"level": 95}, "level must"),
            ({"ages": [4]}, "fitted at age 6 alone"),
            ({"cluster": np.zeros(200)}, "only one cluster"),
            ({"cluster": [None, *range(199)]}, "cluster is missing"),
            ({"weight_type": "survey"}, "weight_type must"),
        ],
    )
    def test_bad_input_names_the_cause(self, model, arguments, message):
        with pytest.raises(ValueError, match=message):
            evaluate(model, X, Y, censoring_model=KM, **arguments)

    def test_only_our_fitted_models_are_taken(self):
        for unfitted in (single(), make_pipeline(single()), GridSearchCV(single(), {})):
            with pytest.raises(NotFittedError):
                evaluate(unfitted, X, Y)
        with pytest.raises(TypeError, match="not LinearRegression"):
            evaluate(LinearRegression(), X, Y)


def searched(estimator):
    return GridSearchCV(estimator, {}, scoring=scorer("brier_score", KM), cv=2)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "wrap",
    [
        lambda one: make_pipeline(StandardScaler(), one),
        lambda one: AgeGrid(make_pipeline(StandardScaler(), one), [6]),
        lambda one: make_pipeline(Formula("b + a"), AgeGrid(one, [6])),
        lambda one: AgeSpline(one, [6], df=1),
        lambda one: searched(make_pipeline(StandardScaler(), one)),
        lambda one: make_pipeline(StandardScaler(), searched(AgeGrid(one, [6]))),
    ],
)
def test_wrappers_change_no_score(wrap):
    bare = single(censoring_model=CoxPHSurvivalAnalysis())
    wrapped = wrap(sklearn.clone(bare)).fit(X, Y)
    bare.fit(X, Y)
    for score in (censoring_score, scorer("roc_auc", KM)):
        assert_allclose(score(wrapped, X, Y), score(bare, X, Y), rtol=1e-5)
    expected = evaluate(bare, X, Y, censoring_model=KM)
    assert_allclose(evaluate(wrapped, X, Y, censoring_model=KM), expected, rtol=1e-5)


class TestScorers:
    @pytest.mark.parametrize(
        ("name", "metric", "sign"),
        [
            ("brier_score", brier_score, -1),
            ("neg_brier_score", brier_score, -1),
            ("roc_auc", roc_auc, 1),
            ("average_precision", average_precision, 1),
        ],
    )
    def test_higher_is_better_and_ages_are_averaged_after_pickling(self, name, metric, sign):
        grid = AgeGrid(single(censoring_model=KNOWN), [4, 6]).fit(X, Y)
        values = [metric(Y, grid.predict(X)[:, at], age) for at, age in enumerate([4, 6])]
        score = pickle.loads(pickle.dumps(scorer(name, KM)))
        assert_allclose(score(grid, X, Y), sign * np.mean(values))

    def test_an_unknown_name_lists_the_known(self):
        with pytest.raises(ValueError, match="'brier_score', 'roc_auc', 'average_precision'"):
            scorer("auc")

    def test_the_default_is_the_estimators_own_score(self, model):
        assert scorer("brier_score")(model, X[:60], Y[:60]) == model.score(X[:60], Y[:60])

    def test_raw_columns_may_hold_text_and_gaps(self):
        raw = X.assign(arm=["x", "y"] * 100, b=X["b"].where(X["b"] < 1))
        imputer = SimpleImputer(strategy="most_frequent").set_output(transform="pandas")
        pipeline = make_pipeline(imputer, Formula("a + b + arm"), single()).fit(raw, Y)
        by_arm = KaplanMeier(strata=["arm"])
        expected = roc_auc(Y, pipeline.predict(raw), 6, X=raw[["arm"]], censoring_model=by_arm)
        assert scorer("roc_auc", by_arm)(pipeline, raw, Y) == expected

    def test_a_fold_with_later_times_than_the_training_fold_scores_normally(self, routing):
        late = (Y["time"] > 15) | (np.arange(200) < 50)
        folds = [(np.flatnonzero(~late), np.flatnonzero(late))]
        scoring = {name: scorer(name, KM) for name in ("brier_score", "roc_auc")}
        scoring["censoring"] = censoring_score
        result = cross_validate(single(), X, Y, cv=folds, scoring=scoring, error_score="raise")
        risk = single().fit(X[~late], Y[~late]).predict(X[late])
        assert_allclose(result["test_roc_auc"], roc_auc(Y[late], risk, 6))
        assert_allclose(result["test_brier_score"], -brier_score(Y[late], risk, 6))
        assert np.isfinite(result["test_censoring"]).all()

    def test_a_fold_with_no_case_has_a_brier_score_but_no_auc(self, routing):
        folds = [(np.arange(200), np.flatnonzero(~Y["event"]))]
        assert -1 < cross_val_score(single(), X, Y, cv=folds, scoring=scorer("brier_score", KM)) < 0
        for name in ("roc_auc", "average_precision"):
            with pytest.warns(UndefinedMetricWarning, match="no case at age 6"):
                scores = cross_val_score(single(), X, Y, cv=folds, scoring=scorer(name, KM))
            assert np.isnan(scores).all()

    def test_scikit_learn_still_asks_scorers_for_its_private_accept_sample_weight(self):
        """Once it does not, `_scorers.py` can drop the attribute."""
        search = GridSearchCV(single(), {}, scoring={"own": lambda *_, **__: 0.0}, refit=False)
        with pytest.raises(AttributeError, match="_accept_sample_weight"):
            search.fit(X, Y, sample_weight=np.ones(200))

    @pytest.mark.parametrize("score", [scorer("roc_auc", KM), censoring_score])
    @pytest.mark.parametrize("several", [False, True])
    def test_a_search_hands_the_sample_weights_on(self, score, several, routing):
        estimator = single().set_fit_request(sample_weight=True) if routing else single()
        scoring = {"score": score} if several else score
        search = GridSearchCV(estimator, {}, scoring=scoring, cv=KFold(2), refit=False)
        search.fit(X, Y, sample_weight=COUNTS)
        fitted = single().fit(X[100:], Y[100:], COUNTS[100:])
        rows = np.repeat(np.arange(100), COUNTS[:100])
        expected = score(fitted, X.iloc[rows], Y[rows])
        assert_allclose(search.cv_results_["split0_test_score"], expected)

    def test_a_scorer_can_decline_the_sample_weights(self, model):
        score, everyone = scorer("roc_auc", KM), np.arange(200)
        with sklearn.config_context(enable_metadata_routing=True):
            scores = cross_val_score(
                single().set_fit_request(sample_weight=True),
                X,
                Y,
                cv=[(everyone, everyone)],
                scoring=score.set_score_request(sample_weight=False),
                params={"sample_weight": COUNTS},
            )
        assert_allclose(scores, roc_auc(Y, single().fit(X, Y, COUNTS).predict(X), 6))

    def test_a_search_with_censoring_score_finds_the_true_censoring_model(self, routing):
        wrong = KnownCensoring(lambda t, X, entry: true_survival(t, X, entry) ** 0.3)
        candidates = {"censoring_model": [wrong, KNOWN]}
        search = GridSearchCV(single(), candidates, scoring=censoring_score, cv=2).fit(X, Y)
        assert search.best_index_ == 1

    def test_censoring_score_checks_the_columns(self, model):
        with pytest.raises(ValueError, match="feature names"):
            censoring_score(model, X[["b", "a"]], Y)

    def test_censoring_score_needs_a_censoring_model(self):
        y = make_outcome(Y["time"], np.ones(200))
        model = single().fit(X, y)
        del model._censoring  # as after loading from a file
        with pytest.raises(ValueError, match="no censoring model to score"):
            censoring_score(model, X, y)
