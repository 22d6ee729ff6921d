"""Our numbers against R's, which reference/make_reference.R wrote to reference/reference.json."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeSpecificLogisticA, AgeSpecificLogisticB, make_outcome, metrics
from agelogit._regression import loess_operator
from agelogit.censoring import KaplanMeier
from tests.reference.export_data import load

R = json.loads((Path(__file__).parent / "reference" / "reference.json").read_text())
APPROACHES = {"A": AgeSpecificLogisticA, "B": AgeSpecificLogisticB}
METS_FITS = [
    (design, approach, name)
    for design, fits in R["mets"].items()
    for approach, cases in fits.items()
    for name in cases
]
TOO_SMALL = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="mets divides by the number at risk where the exact derivative has one fewer, "
    "which shows among 35 subjects. The jackknife test covers this case.",
)
loaded = cache(load)


def outcome(name, times):
    data = loaded(name)
    return make_outcome(data[times], data["status"], cause=1)


def fit(approach, name, case, censoring_model, *, times="untied", cluster=None, **settings):
    model = APPROACHES[approach](case["t0"], censoring_model=censoring_model, **settings)
    X = loaded(name)[case["covariates"]]
    return model.fit(X, outcome(name, times), cluster=cluster).summary()


def fit_as_mets(design, approach, name, variance):
    case = R["mets"][design][approach][name]
    censoring = KaplanMeier(strata=["group"] if design == "strata" else None)
    cluster = loaded(name)["cluster"] if design == "clusters" else None
    return fit(approach, name, case, censoring, cluster=cluster, variance=variance), case


@pytest.mark.parametrize(("design", "approach", "name"), METS_FITS)
def test_coefficients_and_sandwich_errors_equal_mets(design, approach, name):
    ours, theirs = fit_as_mets(design, approach, name, "sandwich")
    assert_allclose(ours["coef"], theirs["coef"], rtol=0, atol=1e-5)
    assert_allclose(ours["se"], theirs["sandwich"], rtol=1e-4)


@pytest.mark.parametrize(
    ("design", "approach", "name"),
    [pytest.param(*key, marks=TOO_SMALL if key[1:] == ("B", "bmt") else ()) for key in METS_FITS],
)
def test_corrected_errors_equal_mets(design, approach, name):
    ours, theirs = fit_as_mets(design, approach, name, "corrected")
    assert_allclose(ours["se"], theirs["corrected"], rtol=1e-4)


@pytest.mark.parametrize(("name", "case"), R["jackknife"].items())
def test_corrected_errors_equal_the_jackknife_in_small_cohorts(name, case):
    ours = fit("B", name, case, KaplanMeier(), variance="corrected")
    assert_allclose(ours["se"], case["corrected"], rtol=1e-7)


@pytest.mark.parametrize(("name", "case"), R["rttright"].items())
def test_a_on_tied_times_equals_glm_with_rttright_weights(name, case):
    ours = fit("A", name, case, KaplanMeier(), times="tied")
    assert_allclose(ours["coef"], case["coef"], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("name", "case"), R["wglm"].items())
def test_a_with_a_cox_model_equals_wglm(name, case):
    ours = fit("A", name, case, CoxPHSurvivalAnalysis(), variance="corrected")
    assert_allclose(ours["coef"], case["coef"], rtol=0, atol=1e-5)
    assert_allclose(ours["se"], case["corrected"], rtol=1e-3)


@pytest.mark.parametrize("metric", ["brier_score", "roc_auc"])
@pytest.mark.parametrize(
    ("times", "name"), [(times, name) for times, cases in R["score"].items() for name in cases]
)
def test_scores_equal_risk_regression(times, name, metric):
    case = R["score"][times][name]
    ours = getattr(metrics, metric)(outcome(name, times), loaded(name)["risk"], case["t0"])
    assert ours == pytest.approx(case[metric], rel=0, abs=1e-6)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=f"{spacing}-{case['span']}")
        for spacing, cases in R["loess"].items()
        for case in cases
    ],
)
def test_loess_equals_rs_direct_surface(case):
    ages = np.array(case["ages"], dtype=float)
    for targets, expected in ((ages, case["fitted"]), (case["new_ages"], case["predicted"])):
        ours = loess_operator(ages, np.array(targets), case["span"]) @ case["values"]
        assert_allclose(ours, expected, rtol=0, atol=1e-8)
