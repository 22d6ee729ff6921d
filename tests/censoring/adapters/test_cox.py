from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit.censoring._adapters._cox import Baseline, check_not_saturated, fit_slope
from tests.censoring.adapters.foreign_cases import (
    AGES,
    counts,
    cox_curves,
    make_durations,
    structured,
    survival,
    uneven,
)


def test_g_is_the_cox_models_even_where_the_relative_hazard_overflows():
    durations = make_durations(sample_weight=uneven())
    predictor = durations.features.values[:, 0]
    baseline = Baseline.of(durations, predictor + 5000)
    (found,) = baseline.survival(predictor + 5000, [AGES[None]])
    assert_allclose(found, cox_curves(durations, predictor))
    (extreme,) = baseline.survival(np.array([0.0, 1e4]), [np.array([[1.0, 2.0]])])
    assert_array_equal(extreme, [[1, 1], [1, 0]])


@pytest.mark.parametrize(("first", "message"), [(np.nan, "not finite"), (1e4, "diverge")])
def test_a_wild_predictor_is_refused(first, message):
    with pytest.raises(ValueError, match=message):
        Baseline.of(make_durations(), np.append(first, np.zeros(79)))


def test_the_slope_is_that_of_a_cox_model_on_repeated_rows():
    durations = make_durations(sample_weight=counts() * 1.0, is_frequency=True)
    long = durations.take(np.repeat(np.arange(80), counts()))
    cox = CoxPHSurvivalAnalysis(ties="efron", tol=1e-13)
    cox.fit(long.features.values[:, :1], structured(long))
    score = 1e6 - 1e3 * durations.features.values[:, 0]
    assert_allclose(fit_slope(durations, score), cox.coef_[0] / -1e3)


def test_a_score_without_information_has_no_slope():
    durations = make_durations()
    assert fit_slope(durations, np.full(80, 3.0)) == 0
    at_once = replace(durations, time=np.ones(80), observed=np.ones(80, bool))
    assert fit_slope(at_once, np.arange(80.0)) == 0


def test_a_perfect_or_missing_score_is_refused():
    durations = make_durations(tied=False)
    with pytest.raises(ValueError, match="overfitted"):
        fit_slope(durations, durations.time)
    with pytest.raises(ValueError, match="not finite"):
        fit_slope(durations, np.full(80, np.inf))


def test_a_saturated_fit_is_refused():
    durations = make_durations(10, time=np.arange(1.0, 11))
    with pytest.raises(ValueError, match="diverge"):
        check_not_saturated(durations, -20 * durations.time)


@pytest.mark.filterwarnings("ignore")
def test_a_group_in_which_nobody_is_censored_has_g_of_one():
    durations = make_durations()
    in_group = durations.features.values[:, 1] == 1
    durations = replace(durations, observed=durations.observed & ~in_group)
    assert_allclose(survival(CoxPHSurvivalAnalysis(), durations, [5.0])[in_group], 1, atol=1e-6)
