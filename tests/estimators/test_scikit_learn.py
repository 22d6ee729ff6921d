"""The estimators inside scikit-learn's own machinery."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.compose import ColumnTransformer
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr
from sksurv.ensemble import RandomSurvivalForest

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier
from tests.oracles import DR, A, B, no_stray_warning, simulate, with_km

pytestmark = [no_stray_warning, pytest.mark.usefixtures("small_default_forest")]
X, Y = simulate(150)
WEIGHT, FAMILY = np.linspace(1, 3, 150), np.arange(150) // 2
MODELS = {
    "A": with_km(A),
    "B": B(5, censoring_model=GapTime(CensoringForest(2)), covariates=["dose"]),
    "DR": with_km(DR, outcome_model=KaplanMeier(), efficient=False),
    "grid": AgeGrid(with_km(B), [4, 5]),
    "spline": AgeSpline(with_km(DR), [3, 4, 5], df=2, constant=["male"]),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


@every_model
def test_clones_and_pickles_give_the_same_results(model):
    fitted = clone(model).fit(X, Y)
    assert is_regressor(fitted)
    assert fitted.feature_names_in_.tolist() == ["dose", "male"]
    assert not hasattr(clone(fitted), "coef_")
    for copy in (clone(fitted).fit(X, Y), pickle.loads(pickle.dumps(fitted))):
        assert_array_equal(copy.predict_interval(X), fitted.predict_interval(X))


def encoded(last):
    steps = [("scale", StandardScaler(), ["dose"])]
    steps += [("levels", OneHotEncoder(drop="first", sparse_output=False), ["sex"])]
    columns = ColumnTransformer(steps, verbose_feature_names_out=False)
    return Pipeline([("columns", columns), ("model", last)]).set_output(transform="pandas")


def test_a_pipeline_encodes_text_and_hands_on_the_names():
    table = X.assign(sex=np.where(X["male"], "male", "female")).drop(columns="male")
    pipeline = encoded(with_km(B)).fit(table, Y)
    assert pipeline[-1].summary().index.tolist() == ["intercept", "dose", "sex_male"]
    assert_allclose(pipeline.predict_proba(table), with_km(B).fit(X, Y).predict_proba(X))
    grid = AgeGrid(encoded(with_km(B)), [5]).fit(table, Y)
    assert_allclose(grid.score(table, Y), pipeline.score(table, Y))


@every_model
@pytest.mark.parametrize("routing", [False, True])
def test_cross_validation_scores_each_fold(model, routing):
    folds = KFold(2).split(X)
    expected = [clone(model).fit(X.iloc[a], Y[a]).score(X.iloc[b], Y[b]) for a, b in folds]
    with config_context(enable_metadata_routing=routing):
        assert_allclose(cross_val_score(model, X, Y, cv=2, error_score="raise"), expected)
    assert -0.35 < np.min(expected) < -0.1


def test_cross_val_predict_gives_risks_and_refuses_to_turn_y_into_ranks():
    expected = with_km(A).fit(X[75:], Y[75:]).predict(X[:75])
    assert_allclose(cross_val_predict(with_km(A), X, Y, cv=2)[:75], expected)
    with pytest.raises(ValueError, match=r'cross_val_predict\(method="predict"\)'):
        cross_val_predict(with_km(A), X, Y, cv=2, method="predict_proba")


def test_folds_with_later_times_or_without_a_case_are_scored():
    late = Y["time"] > 12
    model = with_km(A).fit(X[~late], Y[~late])
    assert_allclose(model.score(X[late], Y[late]), -np.mean(model.predict(X[late]) ** 2))


@pytest.mark.parametrize("in_grid", [False, True])
@pytest.mark.parametrize("forest", [CensoringForest(2), RandomSurvivalForest(2, random_state=0)])
def test_a_search_over_the_node_size_has_an_effect(forest, in_grid):
    model, name = A(5, censoring_model=forest), "censoring_model__min_samples_split"
    if in_grid:
        model, name = AgeGrid(model, [4, 5]), f"estimator__{name}"
    search = GridSearchCV(model, {name: [60, 500]}, cv=5, error_score="raise").fit(X, Y)
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0
    assert search.best_estimator_.censoring_model_.min_samples_split == search.best_params_[name]
    assert_allclose(
        search.predict(X), clone(model).set_params(**search.best_params_).fit(X, Y).predict(X)
    )


@pytest.mark.parametrize("name", ["A", "spline"])
@pytest.mark.parametrize("routing", [False, True])
def test_weights_and_clusters_pass_through_a_search_around_a_pipeline(name, routing):
    scaler = StandardScaler(with_mean=False, with_std=False).set_output(transform="pandas")
    model, data = clone(MODELS[name]), {"sample_weight": WEIGHT, "cluster": FAMILY}
    with config_context(enable_metadata_routing=routing):
        pipeline = Pipeline([("scale", scaler), ("model", model)])
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
            scaler.set_fit_request(sample_weight=False)
            if hasattr(pipeline, "set_score_request"):  # scikit-learn 1.6 asks the pipeline too
                pipeline.set_score_request(sample_weight=True)
        search = GridSearchCV(pipeline, {}, cv=2)
        search.fit(X, Y, **(data if routing else {f"model__{key}": data[key] for key in data}))
    assert_allclose(search.best_estimator_[-1].summary(), model.fit(X, Y, **data).summary())
    model.fit(X[75:], Y[75:], WEIGHT[75:])
    expected = model.score(X[:75], Y[:75], WEIGHT[:75] if routing else None)
    assert_allclose(search.cv_results_["split0_test_score"], expected)


def test_a_grid_hands_weights_to_a_routed_pipeline_inside_it():
    with config_context(enable_metadata_routing=True):
        grid = AgeGrid(Pipeline([("scale", StandardScaler()), ("model", with_km(B))]), [5])
        found = grid.fit(X, Y, WEIGHT, FAMILY).predict_interval(X)
    assert_allclose(found, with_km(B).fit(X, Y, WEIGHT, FAMILY).predict_interval(X))


@pytest.mark.parametrize("name", ["A", "grid"])
def test_partial_dependence_is_the_mean_risk(name):
    model = clone(MODELS[name]).fit(X, Y)
    expected = [np.atleast_1d(model.predict(X.assign(male=at)).mean(axis=0)) for at in (0, 1)]
    assert_allclose(partial_dependence(model, X, ["male"])["average"], np.transpose(expected))


@pytest.mark.parametrize("across", [lambda model: model, lambda model: AgeGrid(model, [4, 5])])
def test_permutation_importance_finds_the_column_that_is_used(across):
    y = make_outcome(Y["time"], np.ones(150, bool))
    model = across(with_km(B, covariates=["dose"])).fit(X, y)
    dose, male = permutation_importance(model, X, y, n_repeats=3, random_state=0).importances_mean
    assert dose > 0
    assert male == 0


@pytest.mark.parametrize("across", [lambda model: model, lambda model: AgeGrid(model, [4, 5])])
def test_the_html_display_shows_names_as_text(across):
    model = across(B(5, censoring_model=KaplanMeier(["<b>"]), covariates=["<b>"]))
    for shown in (clone(model), model.fit(X.rename(columns={"male": "<b>"}), Y)):
        html = estimator_html_repr(shown)
        assert "&lt;b&gt;" in html
        assert html.count("<b>") == html.count("</b>")  # scikit-learn has bold text of its own


def test_classes_label_the_columns_of_predict_proba_and_nothing_stratifies():
    x, y = simulate(200)
    model = with_km(A)
    assert not hasattr(model, "classes_")
    pipeline = make_pipeline(StandardScaler(), model)
    search = GridSearchCV(AgeGrid(model, [4, 5]), {"monotone": [True]}, cv=2)
    for fitted in (pipeline.fit(x, y), search.fit(x, y)):
        assert fitted.classes_.tolist() == [0, 1]
        assert not is_classifier(fitted)
        assert_allclose(fitted.predict_proba(x)[:, fitted.classes_[1]], fitted.predict(x))
