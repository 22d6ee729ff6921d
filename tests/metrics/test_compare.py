"""Paired differences, on given rows and out of fold."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import AgeGrid, AgeSpecificClassifier, AgeSpecificLogisticLT, make_outcome
from agelogit._data import read_cohort
from agelogit.censoring import KaplanMeier
from agelogit.metrics import compare, evaluate
from agelogit.metrics._folds import read_folds
from tests.oracles import A, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
KM = KaplanMeier()
X, Y = simulate(competing=True)
ONE, OTHER = np.random.default_rng(0).uniform(0.1, 0.6, (2, 200))
FAMILY = np.arange(200) // 4


def run(models, X=X, y=Y, **settings):
    return compare(models, X, y, **{"censoring_model": KM, **settings})


def test_without_censoring_the_brier_difference_is_a_paired_z_test():
    case = Y["event"]
    y = make_outcome(np.where(case, 1, 3), case)
    table = run({"a": ONE, "b": OTHER}, y=y, ages=2, reference="b", level=0.9).loc[2, "brier_score"]
    gaps = (case - ONE) ** 2 - (case - OTHER) ** 2
    mean, se = gaps.mean(), gaps.std() / np.sqrt(200)
    expected = [mean, se, *norm.interval(0.9, mean, se), 2 * norm.sf(abs(mean / se))]
    assert_allclose(table.loc["a", "difference":], expected)
    assert_allclose(table.loc["b", "difference":], [0, *[np.nan] * 4])


def test_copies_in_a_cluster_add_nothing_and_frequencies_are_copies():
    rows = np.repeat(np.arange(200), 2)
    once, twice = {"a": ONE, "b": OTHER}, {"a": ONE[rows], "b": OTHER[rows]}
    settings = {"X": None, "ages": 5, "metrics": "all", "thresholds": 0.3}
    assert_allclose(run(twice, y=Y[rows], cluster=rows, **settings), run(once, **settings))
    counted = run(once, sample_weight=np.full(200, 2), weight_type="frequency", **settings)
    with pytest.warns(UserWarning, match="occurs 2 or more times"):
        assert_allclose(run(twice, y=Y[rows], **settings), counted)


def test_models_and_their_risks_in_any_order_of_ages_score_alike():
    grids = [
        AgeGrid(with_km(A), ages).fit(*simulate(seed=1, competing=True))
        for ages in ([6, 4], [4, 6])
    ]
    frame = pd.DataFrame(grids[1].predict(X), columns=[4, 6])
    table = run({"z": grids[0], "a": grids[1], "array": grids[0].predict(X), "frame": frame})
    assert_allclose(table["difference"], 0, atol=1e-12)
    assert_allclose(
        table.xs("z", level="model").iloc[:, :4], evaluate(grids[0], X, Y, censoring_model=KM)
    )


def test_out_of_fold_scores_are_those_of_weighted_fits_by_hand():
    weight, folds = np.arange(200) % 3 * 1.5, KFold(3, shuffle=True, random_state=0)
    by_hand = np.empty(200)
    for train, test in folds.split(X):
        by_hand[test] = with_km(A).fit(X.iloc[train], Y[train], weight[train]).predict(X.iloc[test])
    plain = LogisticRegression(C=1e15, solver="newton-cholesky", tol=1e-12)
    models = {
        "by hand": by_hand,
        "pipeline": make_pipeline(StandardScaler(), with_km(A)),
        "grid": AgeGrid(make_pipeline(StandardScaler(), with_km(A)), [5]),
        "classifier": AgeSpecificClassifier(plain, 5, censoring_model=KM),
    }
    table = run(models, cv=folds, sample_weight=weight, n_jobs=2)
    assert_allclose(table["difference"], 0, atol=1e-7)
    assert not hasattr(models["grid"], "ages_")


def test_a_frozen_model_is_not_refitted_and_late_entrants_need_no_risk():
    X, y = simulate(300, entry=True)
    X["entry"] = y["entry"]
    model = with_km(A, 2.8, entry_column="entry")
    risk = cross_val_predict(model, X, y, cv=KFold(2))
    assert np.isnan(risk).any()
    assert_allclose(run({"a": model, "b": risk}, X, y, cv=KFold(2))["difference"], 0)
    frozen = {"a": FrozenEstimator(model.fit(X, y)), "b": model.predict(X)}
    with pytest.warns(UserWarning, match="'a' was fitted on these very subjects"):
        assert_allclose(run(frozen, X, y, cv=2)["difference"], 0)


def test_a_pipeline_that_ends_in_a_frozen_model_keeps_its_transformers_too():
    scaler, model = make_pipeline(StandardScaler(), with_km(A)).fit(X[:100], Y[:100])
    frozen = make_pipeline(scaler, FrozenEstimator(model))
    risk = model.predict(scaler.transform(X))
    table = run({"a": frozen, "b": risk}, cv=2, sample_weight=1 + FAMILY % 2)
    assert_allclose(table["difference"], 0)


def test_clusters_reach_a_search_inside_a_refitted_classifier():
    plain = LogisticRegression()
    search = GridSearchCV(plain, {}, scoring="neg_log_loss", cv=GroupKFold(2))
    models = {
        name: AgeSpecificClassifier(one, 5, censoring_model=KM)
        for name, one in {"plain": plain, "searched": search}.items()
    }
    assert_allclose(run(models, cv=2, cluster=FAMILY)["difference"], 0)


def test_folds_keep_clusters_whole_and_share_out_the_cases():
    for cv in (5, GroupKFold(5)):
        splits = read_folds(cv, read_cohort(None, Y, None, FAMILY), 0)
        assert sorted(np.concatenate([test for _, test in splits])) == list(range(200))
        assert not any(set(FAMILY[train]) & set(FAMILY[test]) for train, test in splits)
    splits = read_folds(5, read_cohort(None, Y), 0)
    for age in (2, 5):
        is_case = Y["event"] & (Y["time"] <= age)
        assert np.ptp([is_case[test].sum() for _, test in splits]) <= 1


def test_a_fold_with_few_cases_is_reported_and_one_that_cannot_be_fitted_is_an_error():
    cases = np.flatnonzero(Y["event"] & (Y["time"] <= 5))
    others = np.setdiff1d(np.arange(200), cases)

    def holding_out(*tests):
        return [(np.setdiff1d(np.arange(200), test), test) for test in tests]

    even = np.r_[cases[::2], others[20::2]], np.r_[cases[1::2], others[21::2]]
    with pytest.warns(UserWarning, match=r"Fold 1 of 3 holds fewer than 5 cases by age 5 \(0,"):
        run({"a": with_km(A)}, cv=holding_out(others[:20], *even))
    lopsided = holding_out(np.r_[cases, others[:50]], others[50:])
    with pytest.raises(ValueError, match="Model 'a': fold 1 of 2: There is no case"):
        run({"a": with_km(A)}, cv=lopsided)
    with (
        pytest.warns(UserWarning, match="could not be fitted"),
        pytest.raises(ValueError, match="Model 'a': fold 1 of 2: age 500 could not be fitted"),
    ):
        run({"a": AgeGrid(with_km(A), [5, 500])}, cv=2)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_fault_that_models_and_folds_share_gives_one_warning_that_names_them(n_jobs):
    models = {"a": with_km(A), "b": with_km(A, covariates=[])}
    with pytest.warns(UserWarning, match="clusters") as caught:
        run(models, cv=3, cluster=np.arange(200) % 12, n_jobs=n_jobs)
    assert [one.message.code for one in caught] == ["few_clusters"]
    flat = {"a": ONE, "b": np.full(200, 0.3), "c": np.full(200, 0.4)}
    with pytest.warns(UndefinedMetricWarning, match=r"In model 'b' \(also model 'c'\)") as caught:
        run(flat, ages=5, metrics="calibration_slope")
    assert len(caught) == 1
    with pytest.warns(
        UserWarning, match="In model 'a', fold 1 of 3 .also model 'a', fold 2"
    ) as caught:
        run({"a": with_km(A, max_iter=1)}, cv=3, n_jobs=n_jobs)
    assert len(caught) == 1


def test_an_undefined_score_names_its_model():
    with pytest.warns(UndefinedMetricWarning, match="model 'flat': The calibration slope"):
        run({"a": ONE, "flat": np.full(200, 0.3)}, ages=5, metrics="calibration_slope")


@pytest.mark.parametrize(
    ("bad", "settings", "message"),
    [
        (100 * ONE, {}, r"Model 'bad': risk is outside \[0, 1\]"),
        (ONE[:50], {}, r"Model 'bad': The risks have shape \(50,\)"),
        (np.c_[1 - ONE, ONE], {}, r"Model 'bad': The risks have shape \(200, 2\)"),
        (np.r_[np.nan, ONE[1:]], {}, "Model 'bad': risk is missing"),
        (pd.Series(ONE)[::-1], {}, "Model 'bad': .*different orders"),
        (pd.DataFrame({4: ONE}), {}, "Model 'bad': .*labelled 4, but the ages are 5"),
        (pd.DataFrame({"4.0": ONE}), {}, "Model 'bad': .*labelled 4, but the ages are 5"),
        (ONE, {"X": None}, "Model 'good': X is None"),
        (ONE, {"cv": GroupKFold(2)}, "whose groups are `cluster`"),
        (with_km(A), {}, "Model 'bad': .*not fitted"),
        (with_km(A, 4).fit(X, Y), {}, "ages differ.*Model 'bad': 4"),
        (AgeSpecificLogisticLT(5, start_age=1), {"cv": 2}, "Model 'bad': from age 1"),
        (LogisticRegression(), {"cv": 2}, "'bad' is a plain classifier"),
        (ONE, {"start_age": 1}, "do not run from the same age"),
        (ONE, {"reference": "c"}, "reference must be one of the names 'good', 'bad'"),
        (ONE, {"cv": 1}, "cv must be a whole number, 2 or more"),
        (ONE, {"cv": 2.5}, "cv must be a number of folds"),
        (ONE, {"cv": ShuffleSplit(3, random_state=0)}, "exactly once"),
        (ONE, {"cv": list(KFold(3).split(X)), "cluster": FAMILY}, "Fold 1 has 1 subject"),
    ],
)
def test_bad_input(bad, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run({"good": with_km(A).fit(X, Y), "bad": bad}, **settings)


@pytest.mark.parametrize(
    "model",
    [
        with_km(A),
        AgeSpecificClassifier(LogisticRegression(), 5, censoring_model=KM),
        AgeSpecificLogisticLT(5, start_age=1),
    ],
    ids=["A", "classifier", "LT"],
)
def test_a_model_that_was_fitted_on_these_subjects_is_pointed_out(model):
    weight, models = 1 + np.arange(200) % 3, {"own": model}
    settings = {"censoring_model": None} if hasattr(model, "start_age") else {}
    model.fit(X, Y, weight)
    with pytest.warns(UserWarning, match="'own' was fitted on these very subjects"):
        run(models, sample_weight=weight, **settings)
    with pytest.warns(UserWarning, match="'own' was fitted on these subjects with sample_weight"):
        run(models, cv=2, **settings)
    run(models, cv=2, sample_weight=weight, **settings)
    run(models, *simulate(competing=True, seed=1), **settings)


def test_out_of_fold_the_auc_takes_the_pairs_within_a_fold():
    case, weight = Y["event"], 0.5 * (np.arange(200) % 3)
    y, risk, folds = make_outcome(np.where(case, 1, 3), case), ONE.round(1), GroupKFold(3)
    fold = np.empty(200)
    for number, (_, test) in enumerate(folds.split(X, groups=FAMILY)):
        fold[test] = number
    pairs = np.outer(case, ~case) * (fold[:, None] == fold)
    wins = pairs * (np.sign(risk[:, None] - risk) + 1) / 2

    def auc(weight):
        return weight @ wins @ weight / (weight @ pairs @ weight)

    slopes = np.array([auc(weight + h) - auc(weight - h) for h in 1e-5 * np.eye(200)]) / 2e-5
    se = np.linalg.norm(np.bincount(FAMILY, weight * slopes))
    settings = {"cv": folds, "sample_weight": weight, "cluster": FAMILY, "metrics": "roc_auc"}
    row = run({"a": risk}, y=y, ages=2, **settings).iloc[0]
    assert_allclose(row[["estimate", "se"]], [auc(weight), se], rtol=1e-6)


def test_out_of_fold_one_risk_for_everyone_is_no_worse_than_chance():
    table = run({"null": with_km(A, covariates=[])}, cv=KFold(4), metrics="roc_auc")
    assert table["estimate"].item() == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="No fold holds|fewer than 5 cases") as caught:
        table = run({"a": ONE}, ages=5, cv=200, metrics="roc_auc")
    assert "No fold holds both a case and a control" in str(caught[-1].message)
    assert table["estimate"].isna().all()


def test_evaluate_too_misses_the_weights_of_the_fit():
    model = with_km(A).fit(X, Y, sample_weight=np.where(Y["event"], 1, 5))
    with pytest.warns(UserWarning, match="The model was fitted on these subjects with sample_w"):
        evaluate(model, X, Y, censoring_model=KM)
