import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hazardous import SurvivalBoost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit._data._cohort import Cohort
from agelogit._data._outcome import Outcome
from agelogit.censoring._adapters._adapt import adapt, fit_incidence
from agelogit.censoring._adapters._foreign import Steps
from agelogit.censoring._base import ModelFailure
from tests.censoring.adapters.foreign_cases import (
    counts,
    make_durations,
    product_limit,
    read,
    uneven,
)


def boost(**settings):
    small = {"n_iter": 3, "min_samples_leaf": 10, "n_time_grid_steps": 4, "show_progressbar": False}
    return SurvivalBoost(ipcw_strategy="kaplan-meier", random_state=0, **(small | settings))


def competing_cohort():
    durations = make_durations()
    competing = durations.observed & (np.arange(80) % 3 == 0)
    outcome = Outcome(durations.time, durations.observed & ~competing, durations.entry, competing)
    return Cohort(durations.features, outcome, np.ones(80), np.ones(80, bool))


def test_g_is_read_between_observed_times_and_without_progress_bars(capsys):
    durations = make_durations()
    fitted = pickle.loads(pickle.dumps(adapt(boost(show_progressbar=True))._fit(durations)))
    capsys.readouterr()
    own_ages = np.tile([3.0, 3.2], 40)[:, None]
    queries = [np.array([[1.0, 3.0, 3.2, 50.0]]), own_ages]
    shared, own = fitted._survival(durations.features, durations.entry, queries)
    assert capsys.readouterr().err == ""
    assert fitted._exposed.show_progressbar
    curves = fitted._exposed.predict_survival_function(durations.features.values, [2.5, 3.5, 8])
    assert_allclose(shared, np.column_stack([np.ones(80), curves]))
    assert_allclose(own[:, 0], np.where(own_ages[:, 0] == 3, curves[:, 0], curves[:, 1]))


def test_on_average_g_is_near_the_product_limit():
    durations, ages = make_durations(600), [2.0, 4.0, 6.0]
    model = boost(n_iter=15, learning_rate=0.3, max_depth=3)
    found = read(adapt(model)._fit(durations), durations, ages)
    # G falls by about 0.1 at each of these ages, so reading it after the jump would fail.
    assert abs(found.mean() - product_limit(durations, ages).mean()) < 0.04


def test_many_times_make_a_bounded_number_of_steps():
    durations = make_durations(2000, tied=False)
    starts, times = Steps.of(durations).starts, durations.time[durations.observed]
    assert len(starts) == 256
    assert (starts[0], starts[-1]) == (times.min(), times.max())


def test_incidence_is_right_continuous_and_learnt_from_both_causes():
    cohort, model = replace(competing_cohort(), repeats=counts() - 1), boost()
    fitted = pickle.loads(pickle.dumps(fit_incidence(model, cohort)))
    event_free, incidence = fitted.curves(cohort.features, np.array([0.5, 3.0, 3.9]))
    long = cohort.take(np.repeat(np.arange(80), counts() - 1))
    cause = np.select([long.outcome.event, long.outcome.competing], [1, 2])
    y = pd.DataFrame({"event": cause, "duration": long.outcome.time})
    direct = boost().fit(long.features.values, y)
    expected = direct.predict_cumulative_incidence(cohort.features.values, [3.5, 3.5])
    assert_allclose(event_free, np.column_stack([np.ones(80), expected[:, 0]]))
    assert_allclose(incidence, np.column_stack([np.zeros(80), expected[:, 1]]))
    assert not hasattr(model, "estimator_")


def test_incidence_and_g_through_a_search_and_a_pipeline():
    cohort, durations, ages = competing_cohort(), make_durations(), np.array([2.0, 5.0])
    pipeline = make_pipeline(StandardScaler(), boost())
    search = GridSearchCV(pipeline, {"survivalboost__max_depth": [2]}, cv=2)
    # Trees do not notice the scaling.
    expected = fit_incidence(boost(max_depth=2), cohort).curves(cohort.features, ages)
    assert_allclose(fit_incidence(search, cohort).curves(cohort.features, ages), expected)
    assert_array_equal(
        read(adapt(search)._fit(durations), durations),
        read(adapt(boost(max_depth=2))._fit(durations), durations),
    )


def test_a_model_of_one_event_has_no_incidence():
    assert fit_incidence(CoxPHSurvivalAnalysis(), competing_cohort()) is None


def test_incidence_names_the_outcome_model_in_its_errors():
    cohort = competing_cohort()
    with pytest.raises(ValueError, match="outcome model SurvivalBoost cannot take unequal"):
        fit_incidence(boost(), replace(cohort, sample_weight=uneven()))
    with pytest.raises(ModelFailure, match=r"outcome model SurvivalBoost .* Nobody has the event"):
        fit_incidence(boost(), cohort.take(~cohort.outcome.event))
