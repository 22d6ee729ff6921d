"""AgeSpecificClassifier: its weights, shapes, refusals and place in scikit-learn."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    ExtraTreesClassifier,
    HistGradientBoostingClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.frozen import FrozenEstimator
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier

from agelogit import AgeGrid, AgeSpecificClassifier, make_outcome, save_model
from agelogit.censoring import KaplanMeier
from agelogit.exceptions import FitError, PositivityWarning, WeightWarning
from agelogit.metrics import censoring_score, scorer
from agelogit.plotting import plot_coefficients
from tests.oracles import A, ipc_weights, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
KM = KaplanMeier()
X, Y = simulate(entry=True, competing=True)
X["entry"] = Y["entry"]
WEIGHT = np.arange(200) % 4 * 0.7
PLAIN = LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12)
SCALED = make_pipeline(StandardScaler(), PLAIN)


def model(classifier=PLAIN, ages=5, **settings):
    return AgeSpecificClassifier(classifier, ages, **{"censoring_model": KM, **settings})


def searched(estimator, **settings):
    return GridSearchCV(estimator, {}, scoring="neg_log_loss", **{"cv": KFold(2), **settings})


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "classifier",
    [
        PLAIN,
        make_pipeline(StandardScaler(), SCALED),
        searched(SCALED),
        make_pipeline(StandardScaler(), searched(PLAIN)),
        VotingClassifier([("one", SCALED)], voting="soft"),
    ],
)
def test_unpenalised_logistic_regression_is_approach_a(classifier, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        found = model(classifier).fit(X, Y, WEIGHT).predict(X)
    assert_allclose(found, with_km(A).fit(X, Y, WEIGHT).predict(X), atol=1e-8)


@pytest.mark.usefixtures("small_default_forest")
@pytest.mark.filterwarnings("ignore::agelogit.exceptions.WeightWarning")
def test_with_the_default_forest_it_is_a_grid_of_a():
    ours, grid = AgeSpecificClassifier(PLAIN, [6, 4], n_jobs=2), AgeGrid(A(), [6, 4]).fit(X, Y)
    ours = pickle.loads(pickle.dumps(ours.fit(X, Y)))
    for method in ("predict", "predict_proba", "decision_function"):
        assert_allclose(getattr(ours, method)(X), getattr(grid, method)(X), atol=1e-7)
    assert_allclose(ours.predict(X, ages=4), grid.predict(X, ages=4), atol=1e-8)
    assert ours.diagnostics().equals(grid.diagnostics()[ours.diagnostics().columns])
    assert ours.score(X, Y) == pytest.approx(grid.score(X, Y))
    assert censoring_score(ours, X, Y) == censoring_score(grid, X, Y)


def test_a_search_ranks_its_candidates_with_the_weights_and_splits_on_clusters():
    weight, family = ipc_weights(Y, 5), np.arange(200) // 4
    fitted = model(searched(SCALED, cv=GroupKFold(2))).fit(X, Y, cluster=family)
    known = weight > 0
    rows, case, w = X[known].to_numpy(), (Y["event"] & (Y["time"] <= 5))[known], weight[known]
    losses = []
    for train, test in GroupKFold(2).split(rows, groups=family[known]):
        risk = clone(PLAIN).fit(rows[train], case[train], w[train]).predict_proba(rows[test])
        losses.append(log_loss(case[test], risk, sample_weight=w[test]))
    assert fitted.classifiers_[0].best_score_ == pytest.approx(-np.mean(losses))
    assert_allclose(fitted.weights_, weight)
    assert type(fitted.classifier.estimator) is type(SCALED)


def test_g_is_fitted_once_and_monotone_mends_whole_curves(monkeypatch):
    fits, fit = [], KaplanMeier._fit
    monkeypatch.setattr(KaplanMeier, "_fit", lambda *args: fits.append(1) or fit(*args))
    trees = model(DecisionTreeClassifier(max_depth=3, random_state=0), [6, 4, 5]).fit(X, Y)
    assert len(fits) == 1
    raw = trees.predict(X, ages=[4, 5, 6])
    assert (np.diff(raw) < 0).any()
    expected = np.array([isotonic_regression(row) for row in raw])
    assert_allclose(trees.set_params(monotone=True).predict(X, ages=[6, 4]), expected[:, [2, 0]])


def test_text_reaches_a_pipeline_inside_a_search_with_our_scorer():
    text = X.assign(male=X["male"].map({0: "no", 1: "yes"}))
    encoder = make_column_transformer(
        (OneHotEncoder(drop="first"), ["male"]), remainder="passthrough"
    )
    grid = {"classifier__logisticregression__C": [1e-6, 1e15]}
    inner = model(make_pipeline(encoder, PLAIN))
    settings = {"scoring": scorer("brier_score", KM), "cv": 2}
    found = GridSearchCV(inner, grid, **settings).fit(text, Y).cv_results_["mean_test_score"]
    # A huge penalty leaves only the intercept.
    alike = with_km(A, covariates=[]), with_km(A)
    expected = [cross_val_score(one, X, Y, **settings).mean() for one in alike]
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("classifier", "message"),
    [
        (KNeighborsClassifier(), "KNeighborsClassifier takes no sample_weight"),
        (
            searched(make_pipeline(StandardScaler(), KNeighborsClassifier())),
            "KNeighborsClassifier takes no sample_weight",
        ),
        (FrozenEstimator(clone(PLAIN).fit(X, Y["event"])), "FrozenEstimator takes no sample_w"),
        (LinearSVC(), "with predict_proba.*not LinearSVC"),
        (LinearRegression(), "not LinearRegression"),
        (LogisticRegression, "must be a scikit-learn classifier"),
    ],
)
def test_an_unfit_classifier_is_refused_by_name(classifier, message):
    with pytest.raises(TypeError, match=message):
        model(classifier).fit(X, Y)


@pytest.mark.usefixtures("lenient")  # scikit-learn warns that the frozen model takes no weights
def test_a_frozen_model_can_be_recalibrated_and_is_left_as_it_was():
    published = make_pipeline(StandardScaler(), KNeighborsClassifier(50)).fit(X, Y["event"])
    frozen = FrozenEstimator(published)
    risk = model(CalibratedClassifierCV(frozen)).fit(X, Y).predict(X)
    assert frozen.estimator is published
    # A logistic recalibration reproduces the weighted share of cases, but for Platt's prior.
    weight, case = ipc_weights(Y, 5), Y["event"] & (Y["time"] <= 5)
    assert weight @ risk == pytest.approx(weight @ case, abs=1)


def test_a_stack_has_its_probabilities_only_once_fitted():
    weight, case = ipc_weights(Y, 5), Y["event"] & (Y["time"] <= 5)
    stack, known = StackingClassifier([("one", PLAIN)], cv=2), weight > 0
    by_hand = clone(stack).fit(X[known], case[known], sample_weight=weight[known])
    assert_allclose(model(stack).fit(X, Y).predict(X), by_hand.predict_proba(X)[:, 1], atol=1e-8)


def test_other_refusals(tmp_path):
    with pytest.raises(FitError, match=r"There is no case by age 0\.1"):
        model(ages=[0.1, 5]).fit(X, Y)
    fitted = model().fit(X, Y)
    with pytest.raises(ValueError, match="Age 4 is not among"):
        fitted.predict(X, ages=4)
    with pytest.raises(ValueError, match="feature names"):
        fitted.predict(X.iloc[:, ::-1])
    with pytest.raises(TypeError, match=r"needs coefficients.*AgeSpecificClassifier"):
        plot_coefficients(fitted)
    with pytest.raises(TypeError, match="not AgeSpecificClassifier"):
        save_model(fitted, tmp_path / "model.json")


def test_it_warns_of_what_would_bias_its_risks():
    with pytest.warns(UserWarning, match="class_weight='balanced'|are not risks at") as caught:
        model(LogisticRegression(class_weight="balanced")).fit(X, Y)
    assert len(caught) == 2
    with pytest.warns(UserWarning, match="class_weight='balanced'"):
        model(GridSearchCV(PLAIN, {"class_weight": [None, "balanced"]}, cv=2)).fit(X, Y)
    with pytest.warns(WeightWarning):
        model(max_weight=1).fit(X, Y)
    with pytest.warns(UserWarning, match="'exit' of X repeat the outcome"):
        model(LogisticRegression(max_iter=500)).fit(X.assign(exit=Y["time"]), Y)
    late = 20.0 * (np.arange(200) % 2)
    y = make_outcome(late + np.minimum(Y["time"], 10), Y["event"], entry=late)
    with pytest.warns(PositivityWarning, match="100 subject"):
        model(ages=25).fit(X.assign(entry=late), y)


class Rebalanced(LogisticRegression):
    """As XGBoost's scale_pos_weight, which no setting's name gives away."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, sample_weight * np.where(y, 4, 1))


def test_predictions_that_miss_the_share_of_cases_are_pointed_out():
    weight = model().fit(X, Y).weights_
    share = np.average(Y["event"] & (Y["time"] <= 5), weights=weight)
    with pytest.warns(UserWarning, match=f"not risks at age 5.* share of cases of {share:.3g}"):
        model(Rebalanced()).fit(X, Y)


@pytest.mark.skipif("probability" not in SVC().get_params(), reason="scikit-learn has dropped it")
def test_an_svms_own_probabilities_are_pointed_out():
    with pytest.warns((UserWarning, FutureWarning)) as caught:
        model(SVC(probability=True, random_state=0)).fit(X, Y)
    assert "svm_ignores_weights" in [getattr(one.message, "code", None) for one in caught]
    model(CalibratedClassifierCV(SVC())).fit(X, Y)


def test_it_keeps_its_findings():
    with pytest.warns(UserWarning, match="class_weight|are not risks at") as caught:
        fitted = model(LogisticRegression(class_weight="balanced"), [5, 4]).fit(X, Y)
    found = pickle.loads(pickle.dumps(fitted)).findings()
    assert found["code"].tolist() == ["classes_rebalanced", "classifier_miscalibrated"]
    assert found["code"].tolist() == [one.message.code for one in caught]
    assert found["ages"].tolist() == [(), (4, 5)]
    assert fitted.set_params(classifier=PLAIN).fit(X, Y).findings().empty


def heavily_censored(n=2000):
    """G(5) is 0.2. Also the true risks by 5, whose mean is about 0.2."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 8))
    log_odds = -1.5 + 0.6 * z[:, 0]
    event = 5 * np.exp((rng.logistic(size=n) - log_odds) / 1.5)
    censor = rng.exponential(5 / np.log(5), n)
    return z, make_outcome(np.minimum(event, censor), event <= censor), expit(log_odds)


@pytest.mark.parametrize(
    "trees", [ExtraTreesClassifier(20, random_state=0), HistGradientBoostingClassifier()]
)
def test_trees_that_ignore_the_weights_are_pointed_out_and_the_remedy_works(trees):
    z, y, truth = heavily_censored(1000)  # boosting learns fewer rows by heart, and errs more
    new = np.random.default_rng(1).normal(size=z.shape)
    with pytest.warns(UserWarning, match=r"too high at age 5.*CalibratedClassifierCV") as caught:
        assert model(trees).fit(z, y).predict(new).mean() > truth.mean() + 0.025
    assert [one.message.code for one in caught] == ["classifier_ignores_weights"]
    mended = model(CalibratedClassifierCV(trees, cv=2)).fit(z, y)
    assert mended.predict(new).mean() == pytest.approx(truth.mean(), abs=0.025)


def test_censored_subjects_whose_risk_is_truly_higher_raise_no_warning():
    rng = np.random.default_rng(0)
    frail = rng.random(4000) < 0.3
    event = rng.exponential(np.where(frail, 8, 80))
    censor = rng.exponential(np.where(frail, 4, 100))
    y = make_outcome(np.minimum(event, censor), event <= censor)
    fitted = model(censoring_model=KaplanMeier(strata=[0])).fit(frail[:, None], y)
    risk = fitted.predict(frail[:, None])
    assert risk[fitted.weights_ == 0].mean() > 1.5 * risk.mean()


def test_nor_does_a_model_that_is_too_smooth_where_the_censored_are_at_low_risk():
    rng = np.random.default_rng(0)
    leaves_early = rng.random(4000) < 0.3
    event = rng.exponential(np.where(leaves_early, 80, 8))
    censor = rng.exponential(np.where(leaves_early, 4, 100))
    y = make_outcome(np.minimum(event, censor), event <= censor)
    flat = model(LogisticRegression(C=1e-4), censoring_model=KaplanMeier(strata=[0]))
    assert flat.fit(leaves_early[:, None], y).findings().empty


@pytest.mark.parametrize(
    "around",
    [
        lambda one: one,
        lambda one: make_pipeline(FunctionTransformer(), one),
        lambda one: VotingClassifier([("one", one)], voting="soft"),
    ],
    ids=["alone", "pipeline", "voting"],
)
def test_a_calibration_splits_on_the_clusters(around):
    weight, family = ipc_weights(Y, 5), np.arange(200) % 7
    known, calibrated = weight > 0, CalibratedClassifierCV(PLAIN, cv=GroupKFold(3))
    fitted = model(around(calibrated)).fit(X, Y, cluster=family)
    rows, case = X[known], (Y["event"] & (Y["time"] <= 5))[known]
    by_hand = CalibratedClassifierCV(PLAIN, cv=list(GroupKFold(3).split(rows, case, family[known])))
    by_hand.fit(rows, case, sample_weight=weight[known])
    assert_allclose(fitted.predict(X), by_hand.predict_proba(X)[:, 1], atol=1e-6)
    assert isinstance(calibrated.cv, GroupKFold)


def test_a_splitter_that_cannot_get_its_groups_is_refused():
    calibrated = CalibratedClassifierCV(PLAIN, cv=GroupKFold(2))
    with pytest.raises(ValueError, match=r"cv is a GroupKFold.*as cluster"):
        model(calibrated).fit(X, Y)
    with pytest.raises(ValueError, match=r"estimator__cv is a GroupKFold.*outermost"):
        model(searched(calibrated)).fit(X, Y, cluster=np.arange(200) % 7)


def test_a_calibrated_model_is_not_judged_by_the_rows_that_it_has_learnt():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3000, 2))
    is_case = rng.random(3000) < expit(-4 + 2 * z[:, 0])
    calibrated = CalibratedClassifierCV(ExtraTreesClassifier(10, random_state=0), cv=3)
    fitted = model(calibrated).fit(z, make_outcome(np.where(is_case, 1, 9), is_case))
    assert fitted.findings().empty
    assert fitted.predict(z).mean() > is_case.mean() + 0.01
    assert fitted.predict(-z).mean() == pytest.approx(is_case.mean(), abs=0.005)
