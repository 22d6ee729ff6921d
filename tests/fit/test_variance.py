"""The sandwich against its formula, and the corrected errors against the jackknife."""

from types import SimpleNamespace

import numpy as np
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from sklearn.base import clone

from agelogit import AgeGrid, AgeSpline
from agelogit._regression import meat
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from tests.oracles import (
    DR,
    A,
    B,
    a_and_b,
    blank,
    coefficients,
    equation,
    every_approach,
    influence,
    ipc_weights,
    no_stray_warning,
    simulate,
    summed_squares,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning
N = 60
FAMILY = np.random.default_rng(0).permutation(N) % 31
WEIGHT = np.random.default_rng(1).uniform(0.5, 2, N)
COUNTS = np.random.default_rng(2).integers(1, 4, N)


@a_and_b
@pytest.mark.parametrize(
    ("weight_type", "s", "factor", "cluster"),
    [
        ("sampling", np.ones(N), np.ones(N), None),
        ("sampling", WEIGHT, WEIGHT, None),
        ("sampling", WEIGHT, WEIGHT, FAMILY),
        ("frequency", COUNTS, np.sqrt(COUNTS), None),
        ("frequency", COUNTS, COUNTS, FAMILY),
    ],
)
def test_the_sandwich_is_its_formula(approach, weight_type, s, factor, cluster):
    X, y = simulate(N, ties=True, entry=True, competing=True)
    terms = influence(with_intercept(X), *equation(approach, y, 5, ipc_weights(y, 5, s)), s)
    model = with_km(approach, weight_type=weight_type).fit(X, y, s, cluster)
    assert_allclose(model.covariance_, summed_squares(terms * factor[:, None], cluster), rtol=1e-6)


@pytest.mark.parametrize(
    "cluster",
    [
        None,
        np.arange(3500),
        np.arange(3500) // 2,
        np.arange(3500) % 7,
        np.digitize(np.arange(3500), [10, 3400]),
    ],
    ids=["none", "singles", "ending-with-a-block", "scattered", "spanning-three-blocks"],
)
def test_clusters_are_summed_across_blocks_of_rows(cluster, monkeypatch):
    monkeypatch.setattr("agelogit._regression._influence._BLOCK_CELLS", 1)
    rng, calls = np.random.default_rng(0), []
    u, s = rng.normal(size=(3, 3500)), rng.uniform(0.5, 2, 3500)

    def block(rows):
        calls.append(rows)
        return u[:, rows].copy()

    found = meat(block, 3, SimpleNamespace(sample_weight=s, cluster=cluster, is_frequency=False))
    assert len(calls) > 2
    assert_allclose(found, summed_squares((u * s).T, cluster))


@every_approach
@pytest.mark.parametrize("variance", ["sandwich", "corrected"])
def test_a_twin_in_the_same_cluster_adds_no_information(approach, variance):
    X, y = simulate(N)
    rows, model = np.tile(np.arange(N), 2), with_km(approach, variance=variance)
    twins = clone(model).fit(X.iloc[rows], y[rows], cluster=rows)
    assert_allclose(twins.covariance_, model.fit(X, y).covariance_)


def test_few_clusters_warn_and_those_of_weight_zero_do_not_count():
    X, y = simulate(N)
    with pytest.warns(UserWarning, match="are 29 clusters"):
        with_km(A).fit(X, y, FAMILY > 1, FAMILY)


def jackknife(model, X, y, s, cluster=None, step=1e-6):
    """The sum over subjects, or clusters, of the squared derivative in their log weight."""
    plain = clone(model)
    getattr(plain, "estimator", plain).set_params(variance="sandwich")
    unit = np.arange(len(y)) if cluster is None else cluster
    start = coefficients(plain.fit(X, y, s))
    moved = [coefficients(plain.fit(X, y, s * (1 + step * (unit == at)))) for at in np.unique(unit)]
    return summed_squares((np.array(moved) - start).reshape(len(moved), -1) / step)


def gap(model, X, y, s, cluster=None, **options):
    """The largest difference from the jackknife, as a share of the product of the two errors."""
    expected = jackknife(model, X, y, s, cluster, **options)
    se = np.sqrt(expected.diagonal())
    return np.abs((model.fit(X, y, s, cluster).covariance_ - expected) / np.outer(se, se)).max()


SETTINGS = {
    "plain": ({}, {}),
    "ties": ({"ties": True}, {}),
    "entry": ({"ties": True, "entry": True}, {}),
    "known": ({"ties": True, "entry": True, "known": True}, {}),
    "competing": ({"ties": True, "competing": True}, {}),
    "strata": ({"entry": True}, {"censoring_model": KaplanMeier(["male"])}),
    "gap-time": ({"entry": True}, {"censoring_model": GapTime(KaplanMeier(), 0.5)}),
    "tied-gaps": ({"entry": True, "ties": True}, {"censoring_model": GapTime(KaplanMeier(), 1)}),
    "max-weight": ({"entry": True}, {"max_weight": 1.2}),
    "no-risk-set": ({"entry": True}, {"t0": 2.8, "risk_set": False, "covariates": ["dose"]}),
}


@a_and_b
@pytest.mark.parametrize("name", SETTINGS)
def test_corrected_errors_equal_the_jackknife(approach, name):
    kind, settings = SETTINGS[name]
    cluster = None if name in ("plain", "entry") else FAMILY
    model = with_km(approach, variance="corrected", **settings)
    assert gap(model, *simulate(N, **kind), WEIGHT, cluster) < 1e-5


@pytest.mark.parametrize("name", SETTINGS)
def test_corrected_errors_of_dr_equal_the_jackknife_given_its_working_model(name):
    kind, settings = SETTINGS[name]
    fixed = KnownCensoring(lambda t, X, entry: np.exp(-t / 9 * np.exp(X["male"].to_numpy())))
    model = with_km(DR, variance="corrected", efficient=False, outcome_model=fixed, **settings)
    assert gap(model, *simulate(N, **{**kind, "competing": False}), WEIGHT, FAMILY) < 1e-5


@pytest.mark.parametrize("name", ["plain", "known", "competing", "gap-time"])
def test_corrected_errors_of_dr_are_close_to_the_jackknife(name):
    kind, settings = SETTINGS[name]
    model = with_km(DR, variance="corrected", efficient=False, **settings)
    assert gap(model, *simulate(N, **kind), WEIGHT, FAMILY) < 0.005


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:(?s).*weights are not integers")
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("approach", "on_gaps"), [(A, False), (B, True)])
def test_corrected_errors_with_a_cox_model_equal_the_jackknife(approach, on_gaps, ties):
    censoring = GapTime(CoxPHFitter()) if on_gaps else CoxPHFitter()
    model = approach(5, censoring_model=censoring, variance="corrected")
    assert gap(model, *simulate(N, ties=ties, entry=on_gaps), WEIGHT, FAMILY, step=1e-4) < 1e-3


def test_corrected_errors_of_a_spline_equal_the_jackknife():
    X, y = simulate(N, entry=True)
    model = AgeSpline(with_km(B, variance="corrected"), [3, 4, 5, 6], df=2, constant=["male"])
    expected = np.sqrt(jackknife(model, X, y, WEIGHT, FAMILY).diagonal())
    assert_allclose(model.fit(X, y, WEIGHT, FAMILY).summary()["se"], expected, rtol=1e-5)


@a_and_b
def test_the_corrected_error_of_the_intercept_alone_is_greenwoods(approach):
    y = simulate(ties=True)[1]
    at_risk = np.array([np.sum(y["time"] >= age) for age in range(1, 6)])
    events = np.array([np.sum(y["event"] & (y["time"] == age)) for age in range(1, 6)])
    se = np.prod(1 - events / at_risk) * np.sqrt(np.sum(events / at_risk / (at_risk - events)))
    model = with_km(approach, covariates=[], variance="corrected").fit(blank(y), y)
    assert_allclose(model.predict_interval([[0]])["se"], se)


@every_approach
def test_before_the_first_censoring_there_is_nothing_to_correct(approach):
    X, y = simulate()
    corrected = AgeGrid(with_km(approach, variance="corrected"), [0.5, 5]).fit(X, y)
    assert_allclose(corrected.summary().loc[0.5], with_km(approach, 0.5).fit(X, y).summary())


@every_approach
@pytest.mark.parametrize("censoring", [CensoringForest(2), GapTime(CensoringForest(2))])
def test_other_censoring_models_are_sent_to_the_bootstrap(approach, censoring):
    with pytest.raises(ValueError, match=r'is CensoringForest. Use variance="bootstrap"'):
        approach(5, censoring_model=censoring, variance="corrected").fit(*simulate(N))
