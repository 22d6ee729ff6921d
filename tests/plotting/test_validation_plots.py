"""Calibration, ROC and decision curves, and the classifier in the other figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import binomtest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_curve

from agelogit import AgeSpecificClassifier, cumulative_incidence, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.metrics import net_benefit
from agelogit.plotting import (
    plot_calibration,
    plot_decision_curve,
    plot_risk,
    plot_roc,
    plot_weights,
)
from tests.oracles import ipc_weights, no_stray_warning, simulate

pytestmark = no_stray_warning
KM = KaplanMeier()
X, Y = simulate(competing=True)
RISK = expit(X["dose"].to_numpy() / 2 - 0.7)


def drawn(plot, *arguments, **settings):
    return plot(*arguments, ax=Figure().subplots(), **settings)


def test_the_roc_curve_is_scikit_learns_with_the_weights():
    ax = drawn(plot_roc, {"_a $1 or $2": RISK}, None, Y, ages=5)
    case, weight = Y["event"] & (Y["time"] <= 5), ipc_weights(Y, 5)
    x, y, _ = roc_curve(case, RISK, sample_weight=weight, drop_intermediate=False)
    ours = np.unique(ax.lines[0].get_xydata().round(10), axis=0)
    assert_allclose(ours, np.unique(np.c_[x, y].round(10), axis=0), atol=1e-9)
    (text,) = ax.get_legend().get_texts()
    assert text.get_text().startswith(f"_a $1 or $2: AUC {np.trapezoid(y, x):.3f}")
    assert not text.get_parse_math()


def test_the_decision_curve_counts_a_competing_event_as_a_control():
    cuts = np.array([0.1, 0.3, 0.5])
    ax = drawn(plot_decision_curve, RISK, None, Y, ages=5, thresholds=cuts[::-1])
    observed = cumulative_incidence(Y, [5])["risk"].item()
    assert_allclose(ax.lines[0].get_data(), [cuts, net_benefit(Y, RISK, 5, cuts)])
    assert_allclose(ax.lines[1].get_ydata(), observed - (1 - observed) * cuts / (1 - cuts))
    with pytest.raises(ValueError, match="for one age"):
        plot_decision_curve(np.c_[RISK, RISK], None, Y, ages=[4, 5])


def test_without_censoring_the_bins_have_wilsons_intervals():
    risk, case = np.repeat([0.1, 0.5], 20), np.arange(40) >= 33
    ax = drawn(plot_calibration, risk, None, make_outcome(3 - 2 * case, case), ages=2)
    expected = [binomtest(cases, 20).proportion_ci(method="wilson") for cases in (0, 7)]
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], expected, atol=1e-12)
    assert len(ax.lines) == 2  # the joined points and the diagonal


def test_the_smooth_curve_finds_a_known_miscalibration_above_a_histogram_of_the_risks():
    rng = np.random.default_rng(0)
    risk = expit(rng.normal(-1, 1, 20_000))
    case = rng.random(20_000) < expit(logit(risk) / 2)
    ax = drawn(plot_calibration, risk, None, make_outcome(3 - 2 * case, case), ages=2)
    predicted, observed = ax.lines[1].get_data()
    assert_allclose(observed, expit(logit(predicted) / 2), atol=0.03)
    tops, edges, base = ax.patches[0].get_data()
    counts = np.histogram(risk, edges)[0]
    assert_allclose((tops - base) / (tops - base).max(), counts / counts.max(), atol=1e-12)


@pytest.mark.parametrize("ages", [5, [5, 3]])
def test_every_figure_without_coefficients_takes_the_classifier(ages):
    model = AgeSpecificClassifier(LogisticRegression(), ages, censoring_model=KM).fit(X, Y)
    for plot in (plot_calibration, plot_roc, plot_decision_curve):
        assert drawn(
            plot,
            {"a": model, "b": model.predict(X)} if ages == 5 else model,
            X,
            Y,
            censoring_model=KM,
        ).lines
    risks, weights = drawn(plot_risk, model, X[:1]), drawn(plot_weights, model)
    assert "CI" not in risks.get_xlabel() + risks.get_ylabel()
    if ages == 5:
        assert_allclose(risks.lines[0].get_xdata(), model.predict(X[:1]))
        assert f"{ipc_weights(Y, 5).max():.3g}" in weights.get_title()
    else:
        assert_allclose(risks.lines[0].get_ydata(), model.predict(X[:1])[0, ::-1])
        assert_allclose(weights.lines[0].get_ydata(), [ipc_weights(Y, t).max() for t in (3, 5)])
