import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv import ensemble, svm, tree
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis, IPCRidge
from sksurv.meta import EnsembleSelection, EnsembleSelectionRegressor, Stacking
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.nonparametric import CensoringDistributionEstimator, SurvivalFunctionEstimator

from agelogit._data._features import Features
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import ModelFailure
from tests.censoring.adapters.foreign_cases import (
    counts,
    cox_curves,
    left_limits,
    make_durations,
    product_limit,
    read,
    structured,
    survival,
    uneven,
)

SMALL = {"n_estimators": 5, "random_state": 0}


def own_curves(model, X, y):
    functions = clone(model).fit(X, y).predict_survival_function(X)
    return left_limits(functions[0].x, [function(function.x) for function in functions])


@pytest.mark.parametrize("ties_at_risk", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        CoxPHSurvivalAnalysis(alpha=3.0, ties="efron"),
        CoxnetSurvivalAnalysis(fit_baseline_model=True, n_alphas=5),
        tree.SurvivalTree(random_state=0),
        tree.ExtraSurvivalTree(random_state=0),
        ensemble.RandomSurvivalForest(**SMALL),
        ensemble.ExtraSurvivalTrees(**SMALL),
        ensemble.GradientBoostingSurvivalAnalysis(**SMALL),
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(**SMALL),
        as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis()),
        Stacking(CoxPHSurvivalAnalysis(), [("cox", CoxPHSurvivalAnalysis())], probabilities=False),
    ],
    ids=lambda model: type(model).__name__,
)
def test_g_is_the_left_limit_of_the_models_own_curves(model, ties_at_risk):
    is_tree = hasattr(model, "low_memory")  # the others' own baselines take a tie in one step
    durations = make_durations(tied=is_tree, ties_at_risk=ties_at_risk)
    expected = own_curves(model, durations.features.values, structured(durations))
    assert_allclose(survival(model, durations), expected, atol=1e-9)


def test_coxnet_needs_no_baseline_of_its_own():
    durations = make_durations(tied=False)
    full = CoxnetSurvivalAnalysis(n_alphas=5, fit_baseline_model=True)
    expected = own_curves(full, durations.features.values, structured(durations))
    assert_allclose(survival(CoxnetSurvivalAnalysis(n_alphas=5), durations), expected)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "predicts_time"),
    [
        (svm.FastSurvivalSVM(random_state=0), False),
        (svm.FastSurvivalSVM(rank_ratio=0.5, fit_intercept=True, random_state=0), True),
        (svm.FastKernelSurvivalSVM(alpha=0.01, max_iter=3, random_state=0), False),
        (svm.HingeLossSurvivalSVM(pairs="next"), False),
        (svm.MinlipSurvivalAnalysis(), False),
        (svm.NaiveSurvivalSVM(random_state=0), False),
        (IPCRidge(), True),
        (tree.SurvivalTree(max_depth=2, low_memory=True, random_state=0), False),
        (ensemble.RandomSurvivalForest(low_memory=True, **SMALL), False),
        (ensemble.GradientBoostingSurvivalAnalysis(loss="squared", **SMALL), True),
        (ensemble.GradientBoostingSurvivalAnalysis(loss="ipcwls", **SMALL), True),
        (ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(loss="squared"), True),
        (ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(loss="ipcwls"), True),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_risk_score_gets_a_cox_model_of_its_own(model, predicts_time):
    durations = make_durations(50)  # its earliest rows move to just below time 1
    fitted = adapt(model)._fit(durations)
    score = fitted._exposed.predict(durations.features.as_table())[:, None]
    score = np.log(score) if predicts_time else score
    score = (score - score.mean()) / score.std()
    cox = CoxPHSurvivalAnalysis(ties="efron", tol=1e-13).fit(score, structured(durations))
    expected = cox_curves(durations, cox.predict(score))
    assert_allclose(read(fitted, durations), expected, atol=1e-6)


@pytest.mark.parametrize("ties_at_risk", [False, True])
@pytest.mark.parametrize("model", [SurvivalFunctionEstimator(), CensoringDistributionEstimator()])
def test_the_marginal_estimators_give_the_product_limit(model, ties_at_risk):
    durations = make_durations(ties_at_risk=ties_at_risk)
    assert_allclose(survival(model, durations), product_limit(durations), atol=1e-12)


def test_weights_reach_a_tree():
    durations = make_durations(features=Features(np.zeros((80, 1))), sample_weight=uneven())
    assert_allclose(survival(tree.SurvivalTree(), durations), product_limit(durations), atol=1e-12)


def test_boosting_by_least_squares_takes_weights_as_the_long_data():
    model = ensemble.GradientBoostingSurvivalAnalysis(loss="squared", max_depth=1, **SMALL)
    durations = make_durations(tied=False, sample_weight=counts() * 1.0)
    long = adapt(model)._fit(replace(durations, is_frequency=True))._exposed
    X = durations.features.as_table()
    assert_allclose(adapt(model)._fit(durations)._exposed.predict(X), long.predict(X))


@pytest.mark.parametrize(
    "model",
    [
        svm.NaiveSurvivalSVM(),
        ensemble.GradientBoostingSurvivalAnalysis(),
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(),
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(loss="squared"),
    ],
)
def test_models_that_misuse_weights_are_given_none(model):
    with pytest.raises(ValueError, match=f"{type(model).__name__} cannot take"):
        adapt(model)._fit(make_durations(sample_weight=uneven()))


def test_ranks_within_a_batch_are_refused_and_the_remedy_needs_no_batch():
    members = [(name, IPCRidge(alpha)) for name, alpha in [("weak", 1.0), ("strong", 9.0)]]
    ranks = EnsembleSelection(members, scorer=lambda *_: 1.0)
    for model in (ranks, Stacking(CoxPHSurvivalAnalysis(), [("ranks", ranks)])):
        with pytest.raises(TypeError, match=r"EnsembleSelection, .* EnsembleSelectionRegressor"):
            adapt(model)
    durations = make_durations(tied=False)
    means = EnsembleSelectionRegressor(members, scorer=lambda *_: 1.0, n_estimators=2, cv=2)
    fitted = adapt(means)._fit(durations)
    assert_allclose(read(fitted, durations.take(slice(1))), read(fitted, durations)[:1])


def test_a_subclass_keeps_its_own_curves_and_has_no_jackknife():
    class Halved(CoxPHSurvivalAnalysis):
        def predict_survival_function(self, X):
            return np.full((len(X), len(self.unique_times_)), 0.5)

    durations = make_durations()
    fitted = adapt(Halved())._fit(durations)
    assert_allclose(read(fitted, durations, [1, 2]), [[1, 0.5]] * 80)
    with pytest.raises(ValueError, match=r"Halved.*bootstrap"):
        fitted._linearize(durations)


def test_a_column_far_from_zero_changes_nothing():
    durations = make_durations()
    shifted = replace(
        durations, features=Features(durations.features.values + np.array([200, 0, 0]))
    )
    expected = survival(CoxPHSurvivalAnalysis(), durations)
    assert_allclose(survival(CoxPHSurvivalAnalysis(), shifted), expected, atol=1e-8)


def test_a_singular_fit_quotes_the_original_message():
    durations = make_durations(features=Features(np.zeros((80, 2))))
    with pytest.raises(ModelFailure, match=r"censoring model CoxPH.*LinAlgError.*singular"):
        adapt(CoxPHSurvivalAnalysis())._fit(durations)


@pytest.mark.parametrize("model", [CoxPHSurvivalAnalysis(), tree.SurvivalTree(max_depth=2)])
def test_no_matrix_of_subjects_by_times_is_held(model):
    fitted = adapt(model)._fit(make_durations(500, tied=False))
    many = make_durations(50_000, tied=False)
    tracemalloc.start()
    read(fitted, many, many.time[:, None])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 500 * 8 / 4
