"""The jackknife against refits, its t intervals, and the findings that advise it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from agelogit import AgeGrid, AgeSpline, load_model, make_outcome, pool, save_model
from agelogit._findings import collected
from agelogit._regression import over_all_ages
from agelogit.datasets import make_cohort
from agelogit.exceptions import AgelogitWarning, SeparationWarning
from tests.oracles import (
    DR,
    LT,
    A,
    B,
    a_and_b,
    blank,
    equation,
    no_stray_warning,
    root,
    simulate,
    with_intercept,
    with_km,
)

pytestmark = no_stray_warning
N = 240
X, Y = simulate(N, entry=True)
RNG = np.random.default_rng(0)
WEIGHT = RNG.lognormal(0, 0.6, N)
CENTRE = RNG.choice(8, N, p=np.arange(1, 9) / 36)
UNITS = {"subjects": None, "families": RNG.permutation(N) // 2, "centres": CENTRE}
every_unit = pytest.mark.parametrize("cluster", UNITS.values(), ids=UNITS)


def jackknifed(approach=A, t0=5.0, **settings):
    return with_km(approach, t0, variance="jackknife", **settings)


def refits(x, response, weight, cluster):
    """The covariance from leaving out each cluster: by one Newton step, and by a whole refit."""
    coef, steps, moves = root(x, response, weight), [], []
    p = expit(x @ coef)
    for label in np.unique(cluster):
        w = weight * (cluster != label)
        steps.append(np.linalg.solve((x.T * w * p * (1 - p)) @ x, x.T @ (w * (response - p))))
        moves.append(root(x, response, w) - coef)
    return [np.transpose(one) @ one for one in (steps, moves)]


@a_and_b
@every_unit
def test_it_equals_leave_one_out_refits_to_first_order(approach, cluster):
    model = jackknifed(approach).fit(X, Y, WEIGHT, cluster)
    response, weight = equation(approach, Y, 5, model.weights_)
    units = np.arange(N) if cluster is None else cluster
    one_step, whole = refits(with_intercept(X), response, weight * WEIGHT, units)
    assert_allclose(model.covariance_, one_step, rtol=1e-5)
    with collected():
        sandwich = with_km(approach).fit(X, Y, WEIGHT, cluster).covariance_
    assert np.linalg.norm(model.covariance_ - whole) < np.linalg.norm(sandwich - whole) / 2


def test_large_and_small_clusters_in_several_blocks(monkeypatch):
    x, y = simulate(4000)
    cluster = np.random.default_rng(1).permutation(np.maximum(np.arange(4000) // 100, 14))
    monkeypatch.setattr("agelogit._regression._influence._BLOCK_CELLS", 1)
    model = jackknifed(n_jobs=2).fit(x, y, cluster=cluster)
    expected = refits(with_intercept(x), *equation(A, y, 5, model.weights_), cluster)[0]
    assert_allclose(model.covariance_, expected, rtol=1e-5)


@every_unit
def test_a_spline_leaves_a_cluster_out_of_all_ages_at_once(cluster):
    ages = np.array([4.0, 5, 7])
    model = AgeSpline(jackknifed(), ages, df=2).fit(X, Y, WEIGHT, cluster)
    x = np.vstack([np.kron([1, age - 4], with_intercept(X)) for age in ages])
    parts = [equation(A, Y, one.t0, one.weights_) for one in model.estimators_]
    response, weight = np.concatenate(parts, axis=1)
    units = np.tile(np.arange(N) if cluster is None else cluster, 3)
    covariance = refits(x, response, weight * np.tile(WEIGHT, 3), units)[0]
    at = np.kron([1, 2.5], np.eye(3))
    se = np.sqrt(np.diag(at @ covariance @ at.T))
    table = model.summary(ages=[6.5])
    assert_allclose(table["se"], se, rtol=1e-5)
    assert_allclose(table["upper"] - table["coef"], stats.t.ppf(0.975, units.max()) * se, rtol=1e-5)


@pytest.mark.parametrize("approach", [A, B, DR])
@pytest.mark.parametrize("cluster", [None, CENTRE])
def test_frequencies_equal_repeated_rows(approach, cluster):
    counts = np.arange(N) % 3 + 1
    rows = np.repeat(np.arange(N), counts)
    counted = jackknifed(approach, weight_type="frequency").fit(X, Y, counts, cluster)
    whole = None if cluster is None else cluster[rows]
    with collected():  # repeated rows are meant
        repeated = jackknifed(approach).fit(X.iloc[rows], Y[rows], cluster=whole)
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-5)


@pytest.mark.parametrize("approach", [DR, LT])
def test_it_keeps_the_influence_through_the_working_model(approach):
    """With an intercept alone and equal clusters, each term grows by G / (G - 1)."""
    cohort = make_cohort("biobank", 800, random_state=0)
    x, y = (cohort.X, cohort.y) if approach is LT else simulate(800)
    model = LT(70, start_age=50) if approach is LT else with_km(DR)
    model.set_params(covariates=[], efficient=False)
    taking_part = model.fit(x, y).weights_ > 0 if approach is LT else np.ones(800, bool)
    rows = np.flatnonzero(taking_part)[:600]
    data = x.iloc[rows], y[rows], None, np.arange(600) % 30
    sandwich = model.fit(*data).covariance_
    jackknife = model.set_params(variance="jackknife").fit(*data).covariance_
    assert_allclose(jackknife, sandwich * (30 / 29) ** 2, rtol=1e-6)


@every_unit
def test_an_age_in_a_grid_has_the_results_of_that_age_alone(cluster):
    x, model = X.assign(entry=Y["entry"]), jackknifed(DR, entry_column="entry", penalty=0.01)
    with collected():
        grid = AgeGrid(model, [7, 0.0001, 5]).fit(x, Y, WEIGHT, cluster)
        alone = model.fit(x, Y, WEIGHT, cluster)
    assert_allclose(grid.summary().loc[5], alone.summary(), rtol=1e-5)
    assert_allclose(grid.estimators_[2].summary(), alone.summary(), rtol=1e-5)


def test_intervals_and_tests_use_t_on_one_less_than_the_clusters():
    grid = AgeGrid(jackknifed(), [4, 5, 6, 7, 8]).fit(X, Y, cluster=CENTRE)
    t = stats.t(7)
    for table in (grid.summary(0.9), grid.smooth(1.5, level=0.9), grid.estimators_[0].summary(0.9)):
        assert_allclose(table["upper"] - table["coef"], t.ppf(0.95) * table["se"])
        assert_allclose(table["p_value"], 2 * t.sf(table["z"].abs()))
    risks = grid.predict_interval(X[:3])
    se = risks["se"] / (risks["risk"] * (1 - risks["risk"]))
    assert_allclose(logit(risks["upper"]) - logit(risks["risk"]), t.ppf(0.975) * se)
    band = grid.summary(simultaneous=True)
    assert ((band["upper"] - band["coef"]) / band["se"]).between(t.ppf(0.975), t.ppf(0.995)).all()
    one = AgeGrid(jackknifed(), [8]).fit(X, Y, cluster=CENTRE)
    assert_allclose(one.test_effects()["p_no_effect"], one.summary()["p_value"])


@pytest.mark.parametrize("across", [AgeGrid, AgeSpline])
def test_saved_and_pooled_models_keep_the_t_distribution(across, tmp_path):
    copies = [X.assign(dose=X["dose"] + 0.01 * (np.arange(N) == at)) for at in range(2)]
    fits = [across(jackknifed(), [4, 5, 6, 7]).fit(x, Y, cluster=CENTRE) for x in copies]
    save_model(pooled := pool(fits), tmp_path / "model.json")
    for model in (pooled, load_model(tmp_path / "model.json")):
        table = model.summary()
        assert_allclose(table["upper"] - table["coef"], stats.t.ppf(0.975, 7) * table["se"])
    with collected():
        fits[1].set_params(estimator__variance="sandwich").fit(X, Y, cluster=CENTRE)
    with pytest.raises(ValueError, match="different degrees of freedom"):
        pool(fits)


@pytest.mark.parametrize("df", [1, 2])
def test_a_band_has_the_quantile_of_the_largest_t(df):
    """Four independent statistics that share one estimate of the variance."""
    critical, p_values = over_all_ages(np.full(4, 3.0), np.eye(4 * df), 0.95, df, dof=7)

    def below(z):
        return stats.chi2(7).expect(lambda scale: stats.chi2.cdf(z**2 * scale / 7, df) ** 4)

    assert below(critical) == pytest.approx(0.95, abs=0.003)
    assert_allclose(p_values, 1 - below(3.0), atol=0.005)


def test_separation_costs_only_its_own_term():
    group = (np.arange(N) % 9 == 0) & ~Y["event"]
    with pytest.warns(SeparationWarning):
        model = jackknifed().fit(X.assign(group=group), Y, cluster=CENTRE)
    response, weight = equation(A, Y, 5, model.weights_)
    expected = refits(with_intercept(X), response, weight * ~group, CENTRE)[0]
    assert_allclose(model.covariance_[:3, :3], expected, rtol=1e-4)
    assert np.isnan(model.covariance_[3]).all()


def test_a_term_that_marks_one_cluster_is_named_and_spares_the_others():
    x = X.assign(last=CENTRE == 7)
    with pytest.warns(AgelogitWarning) as caught:
        model = jackknifed().fit(x, Y, cluster=CENTRE)
    assert [one.message.finding.values for one in caught] == [{"terms": ["last"]}]
    design, (response, weight) = with_intercept(x * 1.0), equation(A, Y, 5, model.weights_)
    p, moves = expit(design @ root(design, response, weight)), []
    for label in range(8):
        w = weight * (label != CENTRE)
        information = (design.T * w * p * (1 - p)) @ design
        moves.append(np.linalg.pinv(information) @ (design.T @ (w * (response - p))))
    assert_allclose(model.covariance_[:3, :3], (np.transpose(moves) @ moves)[:3, :3], rtol=1e-5)


def test_few_effective_clusters_name_the_jackknife():
    sizes = [60, 60, *[3] * 40]  # 240^2 / (2 * 60^2 + 40 * 3^2) = 7.6
    cluster = np.repeat(np.arange(42), sizes)
    with pytest.warns(AgelogitWarning, match='variance="jackknife"') as caught:
        with_km(A).fit(X, Y, cluster=cluster)
    (finding,) = [one.message.finding for one in caught]
    assert (finding.code, finding.values["effective"]) == ("few_effective_clusters", 8)
    jackknifed().fit(X, Y, cluster=cluster)
    with_km(A).fit(X, Y, cluster=np.arange(N) % 30)


def test_few_effective_cases_name_the_jackknife_at_their_ages():
    time = np.repeat([1.0, 2, 9], [40, 200, 400])
    y, weight = make_outcome(time, time < 9), np.where(np.arange(640) < 4, 11.0, 1.0)
    with pytest.warns(AgelogitWarning, match='variance="jackknife"') as caught:
        AgeGrid(with_km(B, covariates=[]), [1, 2]).fit(blank(y), y, weight)
    (finding,) = [one.message.finding for one in caught]
    assert (finding.code, finding.ages) == ("few_effective_cases", (1,))
    assert finding.values == {"age": 1, "count": 40, "effective": 12}  # 80^2 / (4 * 121 + 36)
    notes = jackknifed(B, 1, covariates=[]).fit(blank(y), y, weight).findings()
    assert notes["message"].str.contains("the 40 by age 1 are worth 12. Even the jackknife").any()
    with_km(B, 1, covariates=[], weight_type="frequency").fit(blank(y), y, weight)
    with_km(B, 1, covariates=[]).fit(blank(y), y, np.where(y["event"], 1, 10))  # case-cohort
