import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from agelogit import make_outcome
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import ModelFailure
from tests.censoring.adapters.foreign_cases import (
    counts,
    make_durations,
    read,
    structured,
    survival,
    uneven,
)


class Constant:
    """No `get_params` and no `score`."""

    level = 0.5

    def fit(self, X, y):
        self.rows_ = set(X["a"])

    def predict_survival_function(self, X):
        return pd.DataFrame(np.full((1, len(X)), self.level), index=[1.0])

    def predict_overlap(self, X):
        return len(self.rows_ & set(X["a"]))


@pytest.mark.parametrize("refit", [True, False, "score"])
def test_the_search_is_the_one_that_the_user_would_run(refit):
    durations = make_durations()
    search = GridSearchCV(SurvivalTree(random_state=0), {"max_depth": [1, 4]}, cv=2, refit=refit)
    direct = clone(search).fit(durations.features.values, structured(durations))
    fitted = adapt(search)._fit(durations)
    found = fitted._exposed
    assert_allclose(found.cv_results_["mean_test_score"], direct.cv_results_["mean_test_score"])
    assert found.refit == refit
    assert found.best_estimator_.tree_.max_depth == direct.best_params_["max_depth"]
    winner = SurvivalTree(random_state=0, **direct.best_params_)
    assert_allclose(read(fitted, durations), survival(winner, durations))
    assert not hasattr(search, "best_params_")


def test_our_models_are_searched_with_the_outcome_and_its_entry_ages():
    durations = make_durations(entry=np.linspace(0, 0.9, 80))
    search = GridSearchCV(GapTime(KaplanMeier()), {"estimator__strata": [None, ["b"]]}, cv=2)
    y = make_outcome(durations.time, ~durations.observed, entry=durations.entry)
    direct = clone(search).fit(durations.features.as_table(), y)
    found = adapt(search)._fit(durations)._exposed
    assert_allclose(found.cv_results_["mean_test_score"], direct.cv_results_["mean_test_score"])


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_candidates_in_a_pipeline(routing):
    durations = make_durations(sample_weight=uneven() / uneven().mean())
    pipeline = Pipeline([("scale", StandardScaler()), ("tree", SurvivalTree(random_state=0))])
    search = GridSearchCV(pipeline, {"tree__max_depth": [1, 4]}, cv=2)
    X, y = durations.features.values, structured(durations)
    direct = clone(search).fit(X, y, tree__sample_weight=durations.weight)
    with config_context(enable_metadata_routing=routing):
        found = adapt(search)._fit(durations)._exposed
    assert_allclose(found.cv_results_["mean_test_score"], direct.cv_results_["mean_test_score"])


def test_lifelines_is_searched_by_the_loss_of_its_g():
    durations = make_durations(200, sample_weight=uneven(200))
    pipeline = make_pipeline(StandardScaler(), CoxPHFitter())
    grid = {"coxphfitter__penalizer": [100.0, 0.01]}
    fitted = adapt(RandomizedSearchCV(pipeline, grid, n_iter=2, cv=2))._fit(durations)
    fitted = pickle.loads(pickle.dumps(fitted))
    assert fitted._exposed.best_params_ == {"coxphfitter__penalizer": 0.01}
    assert isinstance(fitted._exposed.estimator, Pipeline)
    assert_allclose(read(fitted, durations), survival(CoxPHFitter(penalizer=0.01), durations))


def test_models_of_different_libraries_compete_on_one_loss():
    grid = [{"last": [KaplanMeier()]}, {"last": [CoxPHSurvivalAnalysis()], "last__alpha": [0.1]}]
    search = GridSearchCV(Pipeline([("last", KaplanMeier())]), grid, cv=2, error_score="raise")
    durations = make_durations(200)
    assert_allclose(survival(search, durations), survival(CoxPHSurvivalAnalysis(0.1), durations))


def test_copies_of_a_subject_never_straddle_a_split():
    def overlap(model, X, y):
        return model.predict_overlap(X)

    cv = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(Constant(), {"level": [0.3]}, cv=cv, scoring=overlap)
    durations = make_durations(repeats=counts())
    fitted = adapt(search)._fit(durations)
    assert fitted._exposed.best_score_ == 0
    assert isinstance(fitted._exposed.cv, KFold)
    assert_allclose(read(fitted, durations, [2.0]), 0.3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("grid", "settings", "message"),
    [
        ({"typo": [1]}, {}, "Constant has no parameter 'typo'"),
        ({"level": [2.0]}, {}, "Every candidate failed"),
        ({"level": [0.5]}, {"scoring": {"one": lambda *_: 1.0}}, "set refit"),
    ],
)
def test_a_search_without_a_winner_is_a_failure(grid, settings, message):
    with pytest.raises(ModelFailure, match=f"censoring model GridSearchCV .*{message}"):
        adapt(GridSearchCV(Constant(), grid, cv=2, **settings))._fit(make_durations())


def test_the_model_that_cannot_take_weights_is_named():
    search = GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [1.0]})
    with pytest.raises(ValueError, match="CoxPHSurvivalAnalysis cannot take"):
        adapt(search)._fit(replace(make_durations(), sample_weight=uneven()))
