"""Times in whole years, where many are censored at once."""

from dataclasses import replace

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv import ensemble
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.meta import Stacking
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.tree import SurvivalTree

from agelogit import AgeSpecificLogisticA, AgeSpecificLogisticB, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._adapters._cox import Baseline, one_at_a_time
from tests.censoring.adapters.foreign_cases import (
    AGES,
    counts,
    cox_curves,
    make_durations,
    product_limit,
    survival,
)
from tests.oracles import no_stray_warning

SMALL = {"n_estimators": 2, "random_state": 0}
UNSMOOTHED = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False)


def each(*models):
    return pytest.mark.parametrize("model", models, ids=lambda model: type(model).__name__)


def baseline_survival(durations, predictor, ages=AGES):
    return Baseline.of(durations, predictor).survival(predictor, [np.atleast_2d(ages)])[0]


def test_a_baseline_worked_out_by_hand():
    durations = make_durations(3, time=np.array([1.0, 2, 1]), observed=np.array([1, 0, 1], bool))
    risk = np.array([1.0, 2, 3])
    hazard = 1 / 6 + 1 / (6 - 4 / 2)
    assert_allclose(baseline_survival(durations, np.log(risk), [2.0])[:, 0], np.exp(-risk * hazard))


@pytest.mark.parametrize("tied", [False, True])
def test_bootstrap_repeats_are_weights_and_frequencies_are_subjects(tied):
    durations = make_durations(tied=tied, repeats=counts())
    predictor = durations.features.values[:, 0]
    assert_allclose(baseline_survival(durations, predictor), cox_curves(durations, predictor))
    clusters = replace(durations, sample_weight=counts()[::-1] * 1.0, is_frequency=True)
    expected = cox_curves(clusters, predictor, subjects=counts()[::-1])
    assert_allclose(baseline_survival(clusters, predictor), expected)


def test_huge_frequencies_give_the_product_limit():
    durations = make_durations(sample_weight=counts() * 1e9, is_frequency=True)
    assert_allclose(baseline_survival(durations, np.zeros(80)), product_limit(durations), atol=1e-4)


def test_aalens_jumps_worked_out_by_hand():
    hazard = np.cumsum([[1 / 11, 3 / 10, -0.1, 3.0]], axis=1)
    expected = np.cumsum([[1 / 11, 1 / 10 + 1 / 9 + 1 / 8, -0.1, np.inf]], axis=1)
    assert_allclose(one_at_a_time(hazard, np.array([1.0, 3, 2, 2])), expected)


def test_the_two_nelson_aalen_rules_agree_even_at_time_zero():
    durations = make_durations()
    durations = replace(durations, time=durations.time - 1)
    expected = survival(lifelines.NelsonAalenFitter(), durations)
    assert_allclose(survival(UNSMOOTHED, durations), expected)


@no_stray_warning
@each(
    CoxPHSurvivalAnalysis(),
    CoxnetSurvivalAnalysis(n_alphas=3),
    SurvivalTree(),
    ensemble.RandomSurvivalForest(20, random_state=0),
    ensemble.RandomSurvivalForest(low_memory=True, **SMALL),
    ensemble.GradientBoostingSurvivalAnalysis(**SMALL),
    ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(**SMALL),
    as_concordance_index_ipcw_scorer(CoxPHSurvivalAnalysis()),
    Stacking(CoxPHSurvivalAnalysis(), [("cox", CoxPHSurvivalAnalysis())], probabilities=False),
    lifelines.CoxPHFitter(),
    lifelines.NelsonAalenFitter(),
    UNSMOOTHED,
    lifelines.BreslowFlemingHarringtonFitter(),
    lifelines.AalenAdditiveFitter(),
)
@pytest.mark.parametrize("approach", [AgeSpecificLogisticA, AgeSpecificLogisticB])
def test_columns_without_information_give_kaplan_meiers_risk(model, approach):
    rng = np.random.default_rng(0)
    onset, lost = rng.geometric(0.1, 1500), np.minimum(rng.geometric(0.35, 1500), 6)
    X, y = rng.integers(2, size=(1500, 1)), make_outcome(np.minimum(onset, lost), onset <= lost)
    found, expected = (
        approach(4, censoring_model=one, covariates=[]).fit(X, y).predict(X[:1])
        for one in (model, KaplanMeier())
    )
    assert_allclose(found, expected, atol=0.005)


def yearly(n):
    """The true slopes at age 5 are 0.7 and 0.5."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z1": rng.integers(2, size=n), "z2": rng.normal(size=n)})
    onset = np.ceil(5 * np.exp((rng.logistic(size=n) + 1 - X @ [0.7, 0.5]) / 1.5))
    lost = np.ceil(rng.exponential(6 * np.exp(-X @ [0.7, 0.4])))
    return X, make_outcome(np.minimum(onset, lost), onset <= lost)


@pytest.mark.filterwarnings("ignore::agelogit.exceptions.PositivityWarning")
@each(CoxPHSurvivalAnalysis(), lifelines.CoxPHFitter())
def test_yearly_censoring_that_depends_on_x_gives_the_true_slopes(model):
    a, b = (
        approach(5, censoring_model=model).fit(*yearly(10_000)).coef_
        for approach in (AgeSpecificLogisticA, AgeSpecificLogisticB)
    )
    assert_allclose([a, b], [[0.7, 0.5]] * 2, atol=0.12)
    # The sharper check: a shrunken G pulls the two apart, by 0.17 under Breslow's rule.
    assert_allclose(a, b, atol=0.08)


@pytest.mark.parametrize(("tied", "rule"), [(False, "breslow"), (True, "efron")])
def test_only_the_copy_takes_efrons_rule_and_only_for_ties_between_subjects(tied, rule):
    model = CoxPHSurvivalAnalysis()
    assert adapt(model)._fit(make_durations(tied=tied, repeats=counts()))._exposed.ties == rule
    assert model.ties == "breslow"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (CoxnetSurvivalAnalysis(n_alphas=3), "Coxnet.* Breslow's rule.* tied at time 4.*efron"),
        (ensemble.GradientBoostingSurvivalAnalysis(n_estimators=20), "Breslow's rule"),
        (lifelines.WeibullAFTFitter(), "WeibullAFTFitter has smooth curves.*CoxPHFitter"),
        (lifelines.WeibullFitter(), "smooth curves"),
    ],
)
def test_a_model_that_heavy_ties_mislead_warns(model, message):
    with pytest.warns(UserWarning, match=message):
        adapt(model)._fit(make_durations())
