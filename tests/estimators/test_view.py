"""`ModelView` says the same of a model wherever it lies."""

import numpy as np
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpecificClassifier,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    load_model,
    make_outcome,
    save_model,
)
from agelogit._data import read_outcome
from agelogit._estimators import ModelView, fit_copy
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort

COHORT = make_cohort("1.2", 600, random_state=0)
X, y, AGES = COHORT.X, COHORT.y, [25, 30]


def estimator(t0=None, kind=AgeSpecificLogisticA, **settings):
    return kind(t0, censoring_model=KaplanMeier(), **settings)


def reordered():
    return ColumnTransformer([("kept", "passthrough", ["z2"]), ("unit", StandardScaler(), ["z1"])])


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(reordered(), estimator(30)),
        make_pipeline(reordered(), AgeGrid(estimator(), AGES)),
        AgeGrid(make_pipeline(reordered(), estimator()), AGES),
        make_pipeline(reordered(), GridSearchCV(estimator(30), {"penalty": [0.0]}, cv=2)),
    ],
)
def test_terms_carry_the_names_of_a_column_transformer(model):
    view = ModelView.of(model.fit(X, y))
    assert view.estimates.terms == ("intercept", "kept__z2", "unit__z1")
    assert view.cohort(X, y).features.labels == ("kept__z2", "unit__z1")
    plain = estimator(30).fit(X[["z2", "z1"]], y)
    assert view.summary().loc[(30, "kept__z2"), "coef"] == pytest.approx(plain.coef_[0])
    np.testing.assert_allclose(view.risks(X, [30])[:, 0], plain.predict(X[["z2", "z1"]]))


def test_names_pass_through_transformers_around_and_inside_a_grid():
    inside = make_pipeline(PolynomialFeatures(include_bias=False), estimator(covariates=[0, 3]))
    model = make_pipeline(StandardScaler(), AgeGrid(inside, AGES)).fit(X[["z1", "z2"]], y)
    assert ModelView.of(model).estimates.terms == ("intercept", "z1", "z1 z2")
    assert model[-1].summary().loc[25].index.tolist() == ["intercept", "x0", "x0 x1"]


def test_terms_keep_their_positions_where_a_transformer_gives_no_names():
    model = make_pipeline(FunctionTransformer(np.asarray), estimator(30)).fit(X[["z1"]], y)
    assert ModelView.of(model).estimates.terms == ("intercept", "x0")


def test_kind_of_model_is_stated_also_for_a_subclass_and_a_file(tmp_path):
    class Mine(AgeSpecificLogisticB):
        pass

    view = ModelView.of(FrozenEstimator(estimator(30, Mine).fit(X, y)))
    assert (view.approach, view.is_across_ages, view.is_searched) == ("B", False, False)
    assert ModelView.of(view) is view
    spline = AgeSpline(estimator(), [22, 25, 30], df=2, monotone=True)
    model = make_pipeline(Formula("z1 + z2"), spline).fit(X, y)
    save_model(model, tmp_path / "model.json")
    loaded = ModelView.of(load_model(tmp_path / "model.json"))
    assert (loaded.approach, loaded.is_spline, loaded.df) == ("A", True, 2)
    assert loaded.is_monotone
    assert loaded.is_formula_alone
    assert loaded.weights is None
    assert loaded.censoring is None
    assert set(loaded.ranges) == {"z1", "z2"}
    upper = model[-1].predict_interval(model[0].transform(X)).loc[25, "upper"]
    np.testing.assert_allclose(loaded.intervals(X, [30, 25])["upper"][:, 1], upper)


def test_a_classifier_has_risks_but_no_estimates():
    model = AgeSpecificClassifier(LogisticRegression(), AGES, censoring_model=COHORT.censoring)
    view = ModelView.of(model.fit(X, y))
    assert view.was_fitted_on(read_outcome(y))
    assert not view.was_fitted_on(read_outcome(y[::-1]))
    assert np.isnan(view.intervals(X)["lower"]).all()
    np.testing.assert_array_equal(view.weights[1], model.weights_[:, 1])
    with pytest.raises(TypeError, match="needs coefficients"):
        view.rows(X, view.ages)


def test_lt_knows_its_subjects_though_some_left_before_the_starting_age():
    cohort = make_cohort("biobank", 1000, random_state=0)
    view = ModelView.of(AgeSpecificLogisticLT(70, start_age=55).fit(cohort.X, cohort.y))
    assert len(view.cohort(cohort.X, cohort.y)) == (cohort.y["time"] > 55).sum() < 1000
    assert view.was_fitted_on(read_outcome(cohort.y))
    with pytest.raises(ValueError, match="fitted at age 70 alone"):
        view.risks(cohort.X, [65])


def test_terms_state_their_variables_and_follow_the_chosen_covariates():
    table = X.assign(arm=np.resize(["a", "b", "c"], 600), entry=np.resize([0.0, 0.5], 600))
    y = make_outcome(COHORT.y["time"] + 1, COHORT.y["event"], entry=table["entry"])
    chosen = estimator(30, covariates=["z1", "arm[c]"], entry_column="entry")
    view = ModelView.of(make_pipeline(Formula("entry + arm + z1"), chosen).fit(table, y))
    assert [(one.name, one.kind, one.variables, one.reference) for one in view.terms] == [
        ("intercept", "intercept", (), None),
        ("z1", "number", ("z1",), None),
        ("arm[c]", "level", ("arm",), "a"),
        ("log_time_at_risk", "time", ("entry",), None),
    ]


def test_copies_that_are_fitted_in_threads_share_no_frozen_step():
    model = make_pipeline(FrozenEstimator(StandardScaler().fit(X[:50])), estimator(30))
    copy = fit_copy(model, X, y, None, None)
    assert copy[0] is not model[0]
    assert copy[0].estimator is model[0].estimator
