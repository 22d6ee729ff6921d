import pickle
from copy import deepcopy
from dataclasses import replace

import lifelines
import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit._data._features import Features
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import ModelFailure
from tests.censoring.adapters.foreign_cases import (
    broken_ties,
    cox_curves,
    frame,
    left_limits,
    make_durations,
    product_limit,
    read,
    survival,
    uneven,
)
from tests.oracles import no_stray_warning

LATER = np.array([6.0, 1.5, 4.0])
direct_fit = pytest.mark.filterwarnings("ignore:(?s).*weights are not integers")


@no_stray_warning
@pytest.mark.parametrize("model", [lifelines.KaplanMeierFitter(), lifelines.AalenJohansenFitter()])
def test_product_limits_with_weights(model):
    durations = make_durations(sample_weight=uneven())
    assert_allclose(survival(model, durations), product_limit(durations), atol=1e-10)


def test_nelson_aalen_with_weights():
    durations = make_durations(sample_weight=uneven())
    model = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False)
    assert_allclose(survival(model, durations), cox_curves(durations, np.zeros(80)))


@pytest.mark.parametrize(
    "model", [lifelines.NelsonAalenFitter(), lifelines.BreslowFlemingHarringtonFitter()]
)
def test_fitters_that_mishandle_weights_work_only_without(model):
    durations = make_durations(tied=False)
    assert_allclose(survival(model, durations), cox_curves(durations, np.zeros(80)))
    with pytest.raises(ValueError, match="cannot take unequal"):
        adapt(model)._fit(make_durations(sample_weight=uneven()))


def test_the_exponential_rate_is_censorings_over_time_at_risk():
    durations = make_durations(tied=False, sample_weight=uneven())
    rate = (durations.weight @ durations.observed) / (durations.weight @ durations.time)
    ages = 1 + np.random.default_rng(0).exponential(5, size=(80, 2))
    found = survival(lifelines.ExponentialFitter(), durations, ages)
    assert_allclose(found, np.exp(-rate * ages), atol=1e-4)


@direct_fit
@pytest.mark.parametrize(
    ("settings", "formula"),
    [({}, None), ({"strata": "b"}, None), ({"strata": ["b"], "penalizer": 0.1}, "a * c")],
)
def test_cox_is_the_left_limit_of_its_own_curves(settings, formula):
    durations = make_durations(tied=False, sample_weight=uneven() / uneven().mean())
    table = frame(durations).assign(W=durations.weight)
    direct = lifelines.CoxPHFitter(**settings).fit(
        table, "T", "E", weights_col="W", formula=formula
    )
    curves = direct.predict_survival_function(table)[table.index]
    model = lifelines.CoxPHFitter(**settings)
    model.formula = formula
    assert_allclose(survival(model, durations), left_limits(curves.index, curves.T), atol=1e-9)


def test_a_fitter_that_was_used_before_is_fitted_afresh_with_its_formula():
    used = lifelines.CoxPHFitter().fit(frame(make_durations(seed=3)), "T", "E", formula="a")
    durations = make_durations()
    one_column = replace(durations, features=Features(durations.features.values[:, :1]))
    assert_allclose(survival(used, durations), survival(lifelines.CoxPHFitter(), one_column))


def test_a_used_parametric_fitter_keeps_nothing_of_its_fit():
    used = lifelines.WeibullAFTFitter().fit(frame(make_durations(seed=3)), "T", "E")
    expected = survival(lifelines.WeibullAFTFitter(), make_durations())
    assert_allclose(survival(used, make_durations()), expected, atol=1e-5)


def test_a_fit_with_a_formula_pickles():
    model, durations = lifelines.CoxPHFitter(), make_durations()
    model.formula = "a + C(b)"
    fitted = adapt(model)._fit(durations)
    assert_allclose(read(pickle.loads(pickle.dumps(fitted)), durations), read(fitted, durations))


def test_an_unseen_stratum_is_named():
    fitted = adapt(lifelines.CoxPHFitter(strata=["b"]))._fit(make_durations())
    other = make_durations(features=Features(np.full((80, 3), 7.0), ("a", "b", "c")))
    with pytest.raises(ModelFailure, match=r"no row with b equal to 7"):
        read(fitted, other)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "regressors"),
    [
        (lifelines.WeibullAFTFitter(), None),
        (lifelines.LogNormalAFTFitter(), None),
        (lifelines.LogLogisticAFTFitter(), None),
        (lifelines.PiecewiseExponentialRegressionFitter([3.0]), None),
        (lifelines.CoxPHFitter("spline", n_baseline_knots=2, strata=["b"]), None),
        (lifelines.CoxPHFitter("piecewise", breakpoints=[3.0]), None),
        (
            lifelines.GeneralizedGammaRegressionFitter(),
            {"mu_": "a", "sigma_": "1", "lambda_": "1"},
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_parametric_regressions_are_read_at_the_ages_themselves(model, regressors):
    durations, model = make_durations(tied=False), deepcopy(model)
    table, options = frame(durations), {"regressors": regressors} if regressors else {}
    direct = deepcopy(model).fit(table, "T", "E", **options)
    vars(model).update(options)
    expected = direct.predict_survival_function(table, times=LATER).loc[LATER, table.index].T
    assert_allclose(survival(model, durations, LATER), expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_the_accelerated_spline_model_gets_every_column():
    durations = make_durations(tied=False)
    regressors = {"beta_": "a + b + c - 1", "gamma0_": "1", "gamma1_": "1"}
    direct = lifelines.CRCSplineFitter(2).fit(frame(durations), "T", "E", regressors=regressors)
    expected = direct.predict_survival_function(frame(durations), times=LATER).T
    assert_allclose(survival(lifelines.CRCSplineFitter(2), durations, LATER), expected, atol=1e-3)


def test_an_additive_model_is_held_at_its_lowest_value_with_a_warning():
    durations = make_durations()
    design, time = np.column_stack([np.ones(80), durations.features.values]), broken_ties(durations)
    times, jumps = np.arange(1.0, 7), []
    for now in times:
        at_risk, observed = time >= now, durations.observed & (time == now)
        jump = design @ np.linalg.lstsq(design[at_risk], observed[at_risk] * 1.0)[0]
        steps = sum(1 / (observed.sum() / jump - gone) for gone in range(observed.sum()))
        jumps.append(np.where(jump > 0, steps, jump))
    lowest = np.minimum.accumulate(np.exp(-np.cumsum(jumps, axis=0))).clip(max=1)
    with pytest.warns(UserWarning, match="AalenAdditiveFitter gives some .* negative hazard"):
        found = survival(lifelines.AalenAdditiveFitter(), durations, LATER)
    assert_allclose(found, left_limits(times, lowest.T, LATER))


@no_stray_warning
def test_an_additive_model_of_groups_is_nelson_aalen_in_each():
    durations = make_durations(tied=False, sample_weight=uneven())
    group = durations.features.values[:, 1]
    durations = replace(durations, features=Features(group[:, None]))
    durations = replace(durations, observed=durations.observed & (durations.time < 3))
    found = survival(lifelines.AalenAdditiveFitter(), durations)
    part = durations.take(group == 1)
    assert_allclose(found[group == 1], cox_curves(part, np.zeros(len(part))))


@pytest.mark.parametrize("model", [lifelines.WeibullAFTFitter(), lifelines.WeibullFitter()])
def test_a_parametric_model_says_that_it_moved_a_time_of_zero(model):
    durations = make_durations()
    durations = replace(durations, time=durations.time - 1)
    with pytest.warns(UserWarning, match="observed at 0, so it sees them at 0.5"):
        found = survival(model, durations, [0.0, 0.1])
    assert np.all(found[:, 0] == 1)
    assert np.all(found[:, 1] < 1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (lifelines.WeibullAFTFitter(), {"formula": "a + I(c ** 2):C(b)"}),
        (lifelines.WeibullAFTFitter(fit_intercept=False), {"formula": "`a` - 1"}),
        (lifelines.WeibullAFTFitter(), {"formula": "a", "ancillary": True}),
        (lifelines.LogNormalAFTFitter(), {"ancillary": "b"}),
        (lifelines.CoxPHFitter("spline", n_baseline_knots=2), {"formula": "a"}),
        (lifelines.CoxPHFitter("piecewise", breakpoints=[3.0]), {"formula": "a"}),
        (lifelines.PiecewiseExponentialRegressionFitter([3.0]), {}),
        (
            lifelines.GeneralizedGammaRegressionFitter(),
            {"regressors": {"mu_": "a", "sigma_": "1", "lambda_": "1"}},
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_used_parametric_fitter_keeps_its_terms(model, terms):
    durations = make_durations(tied=False)
    direct = deepcopy(model).fit(frame(durations), "T", "E", **terms)
    used = deepcopy(model).fit(frame(make_durations(tied=False, seed=3)), "T", "E", **terms)
    expected = direct.predict_survival_function(frame(durations), times=LATER).loc[LATER].T
    assert_allclose(survival(used, durations, LATER), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("constant", [{}, {"one": 1.0}])
def test_the_generalized_gamma_model_has_one_intercept_for_each_parameter(constant):
    durations = make_durations(300, tied=False)
    regressors = dict.fromkeys(["sigma_", "mu_", "lambda_"], "1 + b")
    model = lifelines.GeneralizedGammaRegressionFitter()
    direct = deepcopy(model).fit(frame(durations), "T", "E", regressors=regressors)
    expected = direct.predict_survival_function(frame(durations), times=LATER).loc[LATER].T
    X = frame(durations)[["b"]].assign(**constant)
    durations = replace(durations, features=Features(X.to_numpy(), tuple(X)))
    assert_allclose(survival(model, durations, LATER), expected, atol=1e-3)
    assert not model.fit_intercept
