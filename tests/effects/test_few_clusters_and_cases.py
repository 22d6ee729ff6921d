"""The jackknife's t intervals, and simultaneous bands that leave out ages with few cases."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from agelogit import AgeGrid
from agelogit.effects import compare_risks, joint_test, odds_ratios, standardized_risks
from agelogit.plotting import plot_coefficients, plot_effects, plot_risk
from tests.oracles import A, no_stray_warning, simulate, with_km

X, Y = simulate(400, entry=True)
X = X.assign(entry=Y["entry"])
CENTRE = np.sqrt(np.arange(400) / 400 * 64).astype(int)  # eight, of unequal sizes
WEIGHT = 1.0 + np.arange(400) % 3
AGES = [2.5, 6.0]


def jackknifed(cluster, **settings):
    model = AgeGrid(with_km(A, variance="jackknife", **settings), AGES)
    return model.fit(X, Y, WEIGHT, cluster)


@pytest.fixture(scope="module")
def model():
    return jackknifed(CENTRE)


@pytest.mark.parametrize(
    ("cluster", "weight_type"), [(CENTRE, "sampling"), (None, "sampling"), (None, "frequency")]
)
def test_the_populations_part_leaves_out_one_cluster_at_a_time(cluster, weight_type):
    model = jackknifed(cluster, weight_type=weight_type)
    table = compare_risks(model, X, Y, "male", sample_weight=WEIGHT, cluster=cluster)
    counts = WEIGHT.astype(int) if weight_type == "frequency" else 1
    rows = np.repeat(np.arange(400), counts)
    units = np.arange(len(rows)) if cluster is None else cluster
    for at, (age, single) in enumerate(zip(AGES, model.estimators_, strict=True)):
        weight = (WEIGHT / counts * (Y["entry"] <= age))[rows]
        gap, gradient = 0, 0
        for sign, male in [(1, 1.0), (-1, 0.0)]:
            one = X.assign(male=male).iloc[rows]
            risk, terms = model.predict(one)[:, at], np.column_stack([np.ones(len(one)), one])
            gap = gap + sign * risk
            gradient = gradient + sign * (weight * risk * (1 - risk)) @ terms / weight.sum()
        without = [np.average(gap, weights=weight * (units != unit)) for unit in np.unique(units)]
        own = np.sum((without - np.average(gap, weights=weight)) ** 2)
        found = table.loc[(age, 1, "difference")]
        assert_allclose(found["se"] ** 2 - gradient @ single.covariance_ @ gradient, own, rtol=1e-6)
        t = stats.t(units.max())
        assert_allclose(found["upper"] - found["estimate"], t.ppf(0.975) * found["se"])
        assert_allclose(found["p_value"], 2 * t.sf(abs(found["estimate"] / found["se"])))


@pytest.mark.parametrize("band", [False, True])
def test_odds_ratios_and_a_test_of_one_term_agree_with_the_summary(model, band):
    expected = model.summary(simultaneous=band).xs("male", level="term")
    found = odds_ratios(model, X[:1].assign(male=1), X[:1].assign(male=0), simultaneous=band)
    assert_allclose(found, expected[["odds_ratio", "or_lower", "or_upper", "p_value"]], rtol=1e-4)
    test = joint_test(model, "male", simultaneous=band)
    assert_allclose(test["p_value"], expected["p_value"], rtol=1e-3)


def test_a_joint_test_uses_f_and_needs_more_clusters_than_terms(model):
    table = joint_test(model, ["male", "dose"])
    assert_allclose(table["p_value"], stats.f(2, 7).sf(table["statistic"] / 2))
    assert table.attrs["critical_value"] == pytest.approx(2 * stats.f(2, 7).ppf(0.95))
    with pytest.warns(UserWarning, match="singular"):
        table = joint_test(jackknifed(np.arange(400) % 3), ["male", "dose", "entry"])
    assert table["p_value"].isna().all()


@no_stray_warning
def test_a_band_with_t_lies_between_the_interval_and_bonferronis_and_few_clusters_are_fine(model):
    given = {"sample_weight": WEIGHT, "cluster": CENTRE}
    point, band, wide = (
        standardized_risks(model, X, Y, "male", **given, **settings)["upper"]
        for settings in ({}, {"simultaneous": True}, {"level": 1 - 0.05 / 2})
    )
    assert ((point < band) & (band <= wide + 1e-12)).all()


def test_plots_draw_the_t_intervals(model):
    plt.switch_backend("Agg")
    single = with_km(A, variance="jackknife").fit(X, Y, cluster=CENTRE)
    (bar,) = plot_coefficients(single, terms="male").collections[0].get_segments()
    assert_allclose(np.ptp(bar[:, 0]), 2 * stats.t(7).ppf(0.975) * single.summary()["se"]["male"])
    (bar,) = plot_risk(single, X[:1]).collections[0].get_segments()
    assert_allclose(bar[:, 0], single.predict_interval(X[:1])[["lower", "upper"]].iloc[0])
    plt.close("all")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bands_leave_out_an_age_with_six_cases():
    table, y = simulate(400)
    early, later = np.sort(y["time"][y["event"]])[5], [4.0, 6.0]
    whole, rest = (AgeGrid(with_km(A), ages).fit(table, y) for ages in ([early, *later], later))
    rows = table[:1].assign(dose=1), table[:1].assign(dose=0)
    study = table, y, "dose"
    band = {"simultaneous": True}
    for result, kept, blank in [
        (lambda one: standardized_risks(one, *study, values=[0, 1], **band), "risk", "upper"),
        (lambda one: odds_ratios(one, *rows, **band), "odds_ratio", "upper"),
        (lambda one: joint_test(one, "dose", **band), "statistic", "p_value"),
    ]:
        found = result(whole)
        assert_allclose(found.loc[later], result(rest), rtol=1e-5)
        assert found.loc[[early], kept].notna().all()
        assert found.loc[[early], blank].isna().all()
    plt.switch_backend("Agg")
    risks, gaps = (
        f(whole, *study, values=[0, 1], **band) for f in (standardized_risks, compare_risks)
    )
    assert gaps.attrs["band_ages"] == later
    for panel in (*plot_effects(risks, gaps), *plot_coefficients(whole, terms="dose", **band)):
        assert panel.collections[0].get_paths()[0].vertices[:, 0].min() == 4
        (line, *_) = (one for one in panel.lines if len(one.get_xdata()) == 3)
        assert np.isfinite(line.get_ydata()).all()
    plt.close("all")
