import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    load_model,
    pool,
    save_model,
)
from agelogit._fit import Pooling
from agelogit.effects import compare_risks, joint_test
from agelogit.exceptions import SeparationWarning
from agelogit.plotting import plot_coefficients, plot_weights
from tests.oracles import DR, A, B, simulate, with_km

pytestmark = pytest.mark.filterwarnings("ignore:.*imputations are too few")
X, Y = simulate(300, entry=True)
X = X.assign(entry=Y["entry"])
COPIES = [X.assign(dose=X["dose"].mask(X.index % 4 == 0, np.roll(X["dose"], k))) for k in (1, 2, 3)]
AGES = [4, 5, 6]
SPLINE = "cr(dose, df=2, constraints='center') + male"


def fits(model, copies=COPIES):
    return [clone(model).fit(copy, Y) for copy in copies]


@pytest.mark.parametrize(
    "model",
    [
        with_km(B),
        AgeGrid(with_km(DR, entry_column="entry"), AGES),
        AgeSpline(with_km(A), AGES, df=2, constant=["male"]),
        AgeGrid(AgeSpecificLogisticLT(start_age=1.5), AGES),
    ],
    ids=["single", "grid", "spline", "LT"],
)
def test_rubins_rules_hold_across_ages_and_survive_a_file(model, tmp_path):
    columns = ["dose", "male"] if "LT" in repr(model) else list(X)
    models = fits(model, [copy[columns] for copy in COPIES])
    pooled, parts = pool(models), [one._results.coefficients for one in models]
    values = np.array([part.values.ravel() for part in parts])
    between = np.cov(values.T)
    within = np.mean([part.covariance for part in parts], axis=0).reshape(between.shape)
    assert_allclose(pooled.summary()["coef"], values.mean(axis=0))
    assert_allclose(
        pooled._results.coefficients.covariance.ravel(), (within + between * 4 / 3).ravel()
    )
    assert type(pooled) is type(model)
    save_model(pooled, tmp_path / "model.json")
    for other in (load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(pooled))):
        assert other.n_imputations_ == 3
        assert other.diagnostics().equals(pooled.diagnostics())
        assert_frame_equal(other.missing_information_, pooled.missing_information_)
        assert_frame_equal(*(compare_risks(m, X[columns], Y, "male") for m in (other, pooled)))
    assert not hasattr(models[0], "n_imputations_")
    assert not hasattr(pooled.fit(X[columns], Y), "missing_information_")


@pytest.mark.usefixtures("small_default_forest")
def test_a_pooled_model_does_what_a_fitted_one_does(tmp_path):
    models = fits(AgeSpline(with_km(A), AGES, df=2))
    pooled = pool(iter(models))
    between = np.mean([one.decision_function(X, ages=[4.5]) for one in models], axis=0)
    assert_allclose(pooled.decision_function(X, ages=[4.5]), between)
    assert pooled.test_effects().notna().all(axis=None)
    assert -0.3 < pooled.score(X, Y) < 0
    assert pooled.estimators_[1].missing_information_.equals(pooled.missing_information_.loc[[5]])
    plt.switch_backend("Agg")
    plot_weights(pooled), plot_coefficients(pooled)
    plt.close("all")
    save_model(models[0], tmp_path / "model.json")
    assert (
        pool([load_model(tmp_path / "model.json"), *models[1:]]).summary().equals(pooled.summary())
    )


def test_pipelines_and_searches_keep_their_transformers():
    frozen, grid = FrozenEstimator(Formula(SPLINE).fit(COPIES[0])), AgeGrid(with_km(A), AGES)
    expected = pool(fits(grid, [frozen.transform(copy) for copy in COPIES]))
    around = make_pipeline(frozen, grid)
    search = GridSearchCV(around, {}, cv=2, scoring=lambda *_: 0.0)
    for model in (around, search, AgeGrid(make_pipeline(frozen, with_km(A)), AGES)):
        pooled = pool(fits(model))
        assert_allclose(pooled.predict(X), expected.predict(frozen.transform(X)))
        assert_frame_equal(joint_test(pooled, "dose"), joint_test(expected, "dose"))


def test_transformers_that_learn_nothing_from_the_imputed_column_need_no_freezing():
    formula = Formula("dose * C(male) + center(entry) + I(dose ** 2)")
    models = [
        make_pipeline(FunctionTransformer(lambda x: x), clone(formula), with_km(A)).fit(copy, Y)
        for copy in COPIES
    ]
    before = models[0].predict(X)
    pool(models).fit(X[:200], Y[:200])
    assert_allclose(models[0].predict(X), before)


@pytest.mark.parametrize("first", [Formula(SPLINE), Formula("center(dose)"), StandardScaler()])
def test_different_knots_or_centres_are_refused(first):
    for model in (make_pipeline(first, with_km(A)), AgeGrid(make_pipeline(first, with_km(A)), [5])):
        with pytest.raises(ValueError, match=r"different spline knots.*FrozenEstimator"):
            pool(fits(model, COPIES[:2]))


def test_fits_that_differ_are_refused():
    first, later = with_km(A).fit(X, Y), Y.copy()
    later["time"][later["time"].argmax()] += 1  # no count changes
    others = {
        "ages": with_km(A, 6).fit(X, Y),
        "terms": with_km(A).fit(X[["dose"]], Y),
        "classes": with_km(B).fit(X, Y),
        r"subjects \(at_risk\)": with_km(A).fit(X[1:], Y[1:]),
        "subjects: the y of": with_km(A).fit(X, later),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=f"different {cause}"):
            pool([first, other])
    with pytest.raises(ValueError, match="different spline knots in age"):
        pool([AgeSpline(with_km(A), AGES, df=df).fit(X, Y) for df in (1, 2)])
    with pytest.raises(ValueError, match="2 or more"):
        pool([first])
    with pytest.raises(TypeError, match="list of fitted models"):
        pool(first)
    with pytest.raises(ValueError, match="pooled already"):
        pool([first, pool(fits(with_km(A)))])
    with pytest.warns(UserWarning, match="All the fits are identical"):
        pool([first, first])


def test_separation_in_one_copy_takes_that_terms_error_away():
    rare = [X.assign(rare=1.0 * (X.index % 5 == 0) * keep) for keep in (1, ~Y["event"])]
    with pytest.warns(SeparationWarning):
        models = fits(with_km(A), rare)
    with pytest.warns(SeparationWarning, match="Only some imputed copies.*'rare'"):
        pooled = pool(models)
    assert pooled.summary()["se"].isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize(
    "change",
    [{"n_imputations": 1}, {"missing_information": [[2] * 4]}, {"missing_information": []}],
)
def test_a_damaged_pooling_field_is_refused(change, tmp_path):
    save_model(pool(fits(with_km(A))), path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["pooling"].update(change)
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"cannot be loaded.*{next(iter(change))}"):
        load_model(path)


@pytest.mark.filterwarnings("ignore:The outer knots")
def test_a_loaded_formula_pools_with_a_fitted_one_unless_their_knots_differ(tmp_path):
    def with_first_loaded(models):
        save_model(models[0], tmp_path / "first.json")
        return [load_model(tmp_path / "first.json"), *models[1:]]

    models = fits(make_pipeline(Formula("dose + male"), with_km(B)))
    assert_frame_equal(pool(with_first_loaded(models))[-1].summary(), pool(models)[-1].summary())
    with pytest.raises(ValueError, match="learnt different spline knots"):
        pool(with_first_loaded(fits(make_pipeline(Formula(SPLINE), with_km(B)))))


@pytest.mark.filterwarnings("error:The pipelines share")
def test_a_step_that_each_pipeline_fitted_anew_is_pointed_out():
    def sharing(step):
        return [make_pipeline(step, with_km(A)).fit(copy, Y) for copy in COPIES]

    for step in (Formula(SPLINE), StandardScaler()):
        with pytest.warns(UserWarning, match="share one object as the step"):
            pool(sharing(step))
        pool(sharing(FrozenEstimator(step)))
    pool(sharing(Formula("np.exp(dose) + male")))


def test_imputed_fits_and_their_pooling_give_one_warning_and_one_finding_for_each_code():
    rng, cluster = np.random.default_rng(0), np.arange(300) % 6
    copies = [X.assign(dose=rng.normal(size=300), rare=X.index % 9 == 0) for _ in range(30)]
    for copy in copies:
        copy["rare"] &= ~Y["event"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        pooled = pool([with_km(A).fit(copy, Y, cluster=cluster) for copy in copies])
    codes = [one.message.code for one in caught]
    assert {"separation", "too_few_imputations"} < set(codes)
    assert len(set(codes)) == len(codes)
    found = pooled.findings()
    assert found["code"].is_unique
    assert found.query("severity == 'warning'")["code"].tolist() == codes


def test_a_finding_of_one_copy_is_kept_with_the_ages_of_all():
    last = [
        X.assign(rare=(X.index % 3 == 0) & ~(Y["event"] & (Y["time"] <= age))) for age in (0, 4, 5)
    ]
    with pytest.warns(SeparationWarning):
        models = fits(AgeGrid(with_km(A), AGES), last)
    with pytest.warns(SeparationWarning):
        found = pool(models).findings().set_index("code")["ages"]
    assert found["separation"] == found["separation_in_some_imputations"] == (4, 5)


@pytest.mark.parametrize(
    ("count", "fraction", "warns"),
    [(20, 0.3, False), (20, 0.32, True), (19, 0.2, True), (10, 0.09, False), (51, 0.6, True)],
)
def test_many_imputations_are_enough_once_they_give_200_degrees_of_freedom(count, fraction, warns):
    found = Pooling(count, np.array([[fraction]])).findings(np.array([5.0]), ["dose"])
    assert bool(list(found)) == warns
