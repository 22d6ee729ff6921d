from dataclasses import replace

import numpy as np
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from agelogit._data._features import Features
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import ModelFailure
from tests.censoring.adapters.foreign_cases import make_durations, read, survival, uneven


@pytest.mark.parametrize(
    "last",
    [
        CoxPHSurvivalAnalysis(),
        SurvivalTree(max_depth=2),
        CoxPHFitter(),
        KaplanMeier(strata=[0]),
        GapTime(CoxPHSurvivalAnalysis()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_nested_pipeline_equals_its_last_step_on_the_transformed_columns(last, monkeypatch):
    monkeypatch.delattr(Pipeline, "predict_survival_function")  # scikit-survival's patch
    durations = make_durations(entry=np.linspace(0, 0.9, 80))
    dummy = make_column_transformer((OneHotEncoder(drop="first"), ["b"]), sparse_threshold=1)
    first = make_pipeline(dummy, "passthrough")
    model = make_pipeline(first, make_pipeline(FunctionTransformer(lambda X: 2 * X), None, last))
    by_hand = replace(durations, features=Features(2 * durations.features.values[:, 1:2]))
    assert_allclose(survival(model, durations), survival(last, by_hand))


def test_the_fitted_pipeline_is_exposed_and_its_transformers_see_the_weights():
    durations = make_durations(sample_weight=uneven())
    model = make_pipeline(StandardScaler(), CoxPHFitter(strata=["b"]))
    fitted = adapt(model.set_output(transform="pandas"))._fit(durations)._exposed
    assert_allclose(fitted[0].mean_, np.average(durations.features.values, 0, uneven()))
    assert list(fitted[-1].params_.index) == ["a", "c"]


def test_a_forest_keeps_the_leaf_size_that_it_chose():
    model, durations = make_pipeline(StandardScaler(), CensoringForest(5)), make_durations()
    fitted = adapt(model)._fit(durations)
    again = adapt(model).set_params(**fitted._settled())
    assert again.model[-1].min_samples_leaf == fitted._exposed[-1].min_samples_leaf_
    assert model[-1].min_samples_leaf is None


def test_a_known_g_stays_known():
    known = KnownCensoring(lambda t, X, entry: np.exp(-t))
    assert not adapt(make_pipeline(StandardScaler(), known))._is_estimated


def test_a_transformers_failure_is_the_censoring_models():
    with pytest.raises(ModelFailure, match=r"censoring model Pipeline .* n_components=9"):
        adapt(make_pipeline(PCA(9), CoxPHFitter()))._fit(make_durations())
    encoder = make_column_transformer((OneHotEncoder(drop="first"), ["b"]))
    fitted = adapt(make_pipeline(encoder, CoxPHFitter()))._fit(make_durations())
    other = make_durations(features=Features(np.full((80, 3), 7.0), ("a", "b", "c")))
    with pytest.raises(ModelFailure, match=r"could not predict.*unknown categories"):
        read(fitted, other)
