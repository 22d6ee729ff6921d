"""What holds for every kind of model."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from lifelines import CoxPHFitter, CoxTimeVaryingFitter, KaplanMeierFitter, WeibullAFTFitter
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree

from agelogit._data._features import Features
from agelogit.censoring import KaplanMeier
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import Durations, ModelFailure
from tests.censoring.adapters.foreign_cases import (
    AGES,
    counts,
    make_durations,
    read,
    survival,
    uneven,
)

WEIGHTED = [
    SurvivalTree(max_depth=2, random_state=0),
    CoxPHFitter(penalizer=0.1, strata=["b"]),
    WeibullAFTFitter(),
    KaplanMeierFitter(),
    make_pipeline(StandardScaler(), CoxPHFitter()),
]
UNWEIGHTED = [CoxPHSurvivalAnalysis(alpha=2.0), FastSurvivalSVM(random_state=0)]


def each(models):
    return pytest.mark.parametrize("model", models, ids=lambda model: type(model).__name__)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("cox", "outcome model, 'cox', is not a survival estimator"),
        (CoxPHSurvivalAnalysis, r"Pass CoxPHSurvivalAnalysis\(\)"),
        (LogisticRegression(), "LogisticRegression, is not a survival estimator"),
        (make_pipeline(StandardScaler(), LinearRegression()), "LinearRegression, is not"),
        (GridSearchCV(LinearRegression(), {}), "LinearRegression, is not"),
        (CoxTimeVaryingFitter(), "outcome model CoxTimeVaryingFitter .* such as CoxPHFitter"),
    ],
)
def test_what_is_no_survival_estimator_is_refused(model, message):
    with pytest.raises(TypeError, match=message):
        adapt(model, "outcome model")


def test_our_own_model_is_cloned():
    model = KaplanMeier(strata=["b"])
    copy = adapt(model)
    assert copy is not model
    assert copy.get_params() == model.get_params()


@each(WEIGHTED + UNWEIGHTED)
def test_a_fit_pickles_and_leaves_the_callers_model_and_data_alone(model):
    durations, before = make_durations(), pickle.dumps(model)
    fitted = adapt(model)._fit(durations)
    assert pickle.dumps(model) == before
    assert_array_equal(durations.time, make_durations().time)
    assert type(fitted._exposed) is type(model)
    assert_array_equal(read(pickle.loads(pickle.dumps(fitted)), durations), read(fitted, durations))


@each(WEIGHTED + UNWEIGHTED)
def test_own_ages_agree_with_shared_ones_across_chunks(model, monkeypatch):
    durations = make_durations()
    fitted = adapt(model)._fit(durations)
    expected = read(fitted, durations)
    monkeypatch.setattr("agelogit.censoring._adapters._foreign._CELLS_PER_CHUNK", 400)
    monkeypatch.setattr("agelogit.censoring._adapters._foreign._CELLS_PER_CALL", 2000)
    picks = np.random.default_rng(0).integers(len(AGES), size=(80, 2))
    queries = [AGES[picks], AGES[None], np.empty((1, 0))]
    own, shared, empty = fitted._survival(durations.features, durations.entry, queries)
    assert_allclose(own, np.take_along_axis(expected, picks, axis=1))
    assert_allclose(shared, expected)
    assert empty.shape == read(fitted, durations, []).shape == (80, 0)


@each(WEIGHTED + UNWEIGHTED)
def test_frequencies_and_their_resamples_equal_repeated_rows(model):
    durations, count = make_durations(), counts()
    long = durations.take(np.repeat(np.arange(80), count - 1))
    expected = read(adapt(model)._fit(long), durations)
    drawn = replace(durations, repeats=count - 1, is_frequency=True)
    assert_allclose(survival(model, drawn), expected)
    counted = replace(durations, sample_weight=count - 1.0, is_frequency=True).take(count > 1)
    assert_allclose(read(adapt(model)._fit(counted), durations), expected)


def test_huge_frequencies_go_as_weights():
    counted = make_durations(sample_weight=counts() * 1e9, is_frequency=True)
    expected = adapt(CoxPHFitter())._fit(make_durations(sample_weight=counts() * 1.0))._exposed
    assert_allclose(adapt(CoxPHFitter())._fit(counted)._exposed.params_, expected.params_)


@each(WEIGHTED)
def test_sampling_weights_matter_but_their_scale_does_not(model):
    weighted = survival(model, make_durations(sample_weight=uneven()))
    scaled = survival(model, make_durations(sample_weight=100 * uneven()))
    assert_allclose(scaled, weighted, atol=1e-6)
    assert np.abs(weighted - survival(model, make_durations())).max() > 0.01


@each(UNWEIGHTED)
def test_a_model_without_weights_takes_only_equal_ones(model):
    equal = make_durations(sample_weight=np.full(80, 0.1), repeats=counts())
    assert_allclose(survival(model, equal), survival(model, make_durations(repeats=counts())))
    with pytest.raises(ValueError, match=f"{type(model).__name__} cannot take .* CoxPHFitter"):
        adapt(model)._fit(make_durations(sample_weight=uneven()))


@each([*WEIGHTED, *UNWEIGHTED, GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [1, 2]})])
def test_with_nobody_censored_g_is_one(model):
    assert_array_equal(survival(model, make_durations(observed=np.zeros(80, bool))), 1.0)


@pytest.mark.parametrize(("ties_at_risk", "first"), [(False, 3 / 4), (True, 4 / 5)])
@pytest.mark.parametrize("start", [0.0, 1.0])
@each([SurvivalTree(), KaplanMeierFitter()])
def test_ties_follow_the_rule_even_at_time_zero(model, start, ties_at_risk, first):
    time, observed = start + np.array([0, 0, 1, 1 + 1e-15, 2]), np.array([1, 0, 0, 1, 0], bool)
    durations = Durations(
        Features(np.zeros((5, 1))),
        np.zeros(5),
        time,
        observed,
        np.ones(5),
        None,
        False,
        ties_at_risk,
    )
    ages = start + np.array([0, 1e-9, 1, 1.5, 9])
    assert_allclose(survival(model, durations, ages)[0], [1, first, first, first / 2, first / 2])


@pytest.mark.filterwarnings("ignore")
@each([CoxPHSurvivalAnalysis(), CoxPHFitter(), make_pipeline(StandardScaler(), CoxPHFitter())])
def test_a_failure_says_whose_it_is_and_what_to_try(model):
    features = Features(np.random.default_rng(0).normal(size=(80, 25)))
    durations = make_durations(
        tied=False, features=features, observed=np.arange(80) < 7, role="outcome model"
    )
    before = pickle.dumps(model)
    message = r"(?s)outcome model CoxPH\w+ .* 7 observed .* 25 column.* fewer columns"
    with pytest.raises(ModelFailure, match=message):
        adapt(model)._fit(durations)
    assert pickle.dumps(model) == before


def test_no_other_survival_library_is_imported():
    code = (
        "import sys, agelogit.censoring._adapters._adapt, agelogit.censoring._adapters._adapt;"
        "print({'sksurv', 'lifelines', 'hazardous'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
