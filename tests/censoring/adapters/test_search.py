import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lifelines import (
    CoxPHFitter,
    CRCSplineFitter,
    NelsonAalenFitter,
    PiecewiseExponentialFitter,
    PiecewiseExponentialRegressionFitter,
    SplineFitter,
    WeibullAFTFitter,
)
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, RandomizedSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from agelogit import AgeSpecificLogisticA, make_outcome
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._adapters._search import with_params
from agelogit.censoring._base import ModelFailure
from agelogit.exceptions import AgelogitWarning
from agelogit.metrics import censoring_score
from tests.censoring.adapters.foreign_cases import (
    counts,
    frame,
    make_durations,
    read,
    structured,
    survival,
    uneven,
)
from tests.oracles import A, simulate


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


def held_out_score(model, durations):
    """The mean over two folds of the weighted score of a model's G."""
    halves = np.array_split(np.arange(len(durations)), 2)
    y = make_outcome(durations.time, ~durations.observed)
    X, weight = durations.features.as_table(), durations.weight / durations.weight.mean()
    return np.mean(
        [
            adapt(model)
            .fit(X.iloc[train], y[train], weight[train])
            .score(X.iloc[test], y[test], weight[test])
            for train, test in (halves, halves[::-1])
        ]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("scoring", [None, censoring_score])
@pytest.mark.parametrize("in_pipeline", [False, True])
@pytest.mark.parametrize("model", [SurvivalTree(max_depth=1), KaplanMeier(bins={0: [0.0]})])
def test_candidates_are_fitted_and_scored_with_the_weights(model, in_pipeline, scoring, routing):
    durations = make_durations(sample_weight=uneven())
    model = make_pipeline(StandardScaler(), model) if in_pipeline else model
    with config_context(enable_metadata_routing=routing):
        found = adapt(GridSearchCV(model, {}, cv=2, scoring=scoring))._fit(durations)._exposed
    assert_allclose(found.best_score_, held_out_score(model, durations))
    assert type(found.estimator) is type(model)


def test_a_users_score_of_a_pipeline_gets_the_weights():
    def total(model, X, y, sample_weight):
        return sample_weight.sum() + 0 * model[-1].max_depth

    pipeline = make_pipeline(StandardScaler(), SurvivalTree(max_depth=1))
    search = GridSearchCV(pipeline, {}, cv=2, scoring=total)
    found = adapt(search)._fit(make_durations(sample_weight=uneven()))._exposed
    assert_allclose(found.cv_results_["split0_test_score"], uneven()[:40].sum() / uneven().mean())


@pytest.mark.parametrize(
    "settings", [{"scoring": censoring_score}, {"scoring": {"g": censoring_score}, "refit": "g"}]
)
def test_censoring_score_picks_among_another_librarys_models(settings):
    durations = make_durations(200)
    search = GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [1e4, 0.1]}, cv=2, **settings)
    found = adapt(search)._fit(durations)._exposed
    assert_allclose(found.best_score_, held_out_score(CoxPHSurvivalAnalysis(0.1), durations))


def test_censoring_score_serves_a_search_of_our_models_on_its_own():
    durations = make_durations()
    search = GridSearchCV(make_pipeline(StandardScaler(), KaplanMeier()), {}, cv=2)
    search.set_params(scoring=censoring_score)
    search.fit(durations.features.values, make_outcome(durations.time, ~durations.observed))
    assert_allclose(search.best_score_, held_out_score(KaplanMeier(), durations))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("fitter", "name", "values"),
    [
        (SplineFitter, "knot_locations", [[0.2, 9.0], [0.2, 2.0, 9.0]]),
        (PiecewiseExponentialFitter, "breakpoints", [[2.0], [3.0, 1.0]]),
        (PiecewiseExponentialRegressionFitter, "breakpoints", [[2.0], [1.0, 3.0]]),
    ],
)
def test_each_candidate_is_built_by_its_constructor(fitter, name, values):
    durations = make_durations(120, tied=False)
    found = adapt(GridSearchCV(fitter(values[0]), {name: values}, cv=2))._fit(durations)._exposed
    expected = [held_out_score(fitter(value), durations) for value in values]
    assert_allclose(found.cv_results_["mean_test_score"], expected)


def test_a_rebuilt_fitter_keeps_its_other_settings():
    spline = CoxPHFitter("spline", knots=[1.0, 2.0], strata="b")
    assert with_params(spline, {"penalizer": 1.0}).knots == [1.0, 2.0]
    assert with_params(spline, {"n_baseline_knots": 3}).knots is None
    assert with_params(spline, {"knots": [1.0, 2.0, 3.0]}).n_baseline_knots == 3
    assert with_params(CRCSplineFitter(2, penalizer=0.5), {"n_baseline_knots": 3}).penalizer == 0.5
    assert with_params(NelsonAalenFitter(), {"nelson_aalen_smoothing": False}).alpha == 0.05
    for fitter in (CoxPHFitter(), WeibullAFTFitter()):
        fitter.fit(frame(make_durations()), "T", "E", formula="a")
        fitted = adapt(with_params(fitter, {"penalizer": 0.1}))._fit(make_durations(tied=False))
        assert "c" not in fitted._exposed.params_.index.get_level_values("covariate")


def test_a_class_that_hides_an_argument_is_not_rebuilt_with_its_default():
    class Hiding(Constant):
        def __init__(self, level, scale=1):
            self.level = level * scale

    with pytest.raises(ValueError, match=r"Hiding does not keep its argument 'scale'.* grid"):
        with_params(Hiding(0.2, 2), {"level": 0.3})
    assert with_params(Hiding(0.2, 2), {"level": 0.3, "scale": 2}).level == 0.6


@pytest.mark.parametrize(
    "cv", [PredefinedSplit(np.arange(80) % 2), list(KFold(2).split(range(80)))]
)
def test_explicit_folds_with_rows_of_weight_zero(cv):
    durations = make_durations()
    X, y = durations.features.values, make_outcome(durations.time, ~durations.observed)
    model = AgeSpecificLogisticA(4, censoring_model=GridSearchCV(KaplanMeier(), {}, cv=cv))
    found = model.fit(X, y, np.arange(80) >= 10).censoring_model_.best_score_
    splits = cv if isinstance(cv, list) else cv.split()
    kept = [tuple(side[side >= 10] - 10 for side in split) for split in splits]
    assert_allclose(found, GridSearchCV(KaplanMeier(), {}, cv=kept).fit(X[10:], y[10:]).best_score_)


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


def test_a_search_gives_one_warning_for_each_code_and_names_its_best_candidate():
    weibull = pytest.importorskip("lifelines").WeibullAFTFitter()
    table, y = simulate(300, ties=True)
    search = GridSearchCV(weibull, {"penalizer": [0.01, 0.1]}, cv=2)
    with pytest.warns(UserWarning, match="tied") as caught:
        model = A(4, censoring_model=search).fit(table, y)
    ours = [one.message for one in caught if issubclass(one.category, AgelogitWarning)]
    (tied,) = [one for one in ours if one.code == "ties_in_smooth_model"]
    assert str(model.censoring_model_.best_params_) in tied.finding.values["source"]
