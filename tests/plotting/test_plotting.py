import copy
import sys
import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpline, Formula, plotting
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import calibration_curve, censoring_score
from agelogit.plotting import plot_calibration, plot_coefficients, plot_risk, plot_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

COHORT = make_cohort("1.2", 600, random_state=0)
X, Y = COHORT.X, COHORT.y
AGES = np.arange(24.0, 34.0)
KM = KaplanMeier()


def single(t0=30, **options):
    return AgeSpecificLogisticA(t0, censoring_model=KM, **options)


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def grid():
    return AgeGrid(single(), AGES[::-1]).fit(X, Y)


@pytest.fixture(scope="module")
def troubled():
    """Age 500 fails, and `rare` has no case by 30, so it is separated at 26 and 28."""
    rare = (np.arange(600) % 4 == 0) & ~(Y["event"] & (Y["time"] <= 30))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return AgeGrid(single(), [26, 28, 34, 500]).fit(X.assign(rare=rare), Y)


def legend_of(owner):
    box = owner.legends[0] if isinstance(owner, Figure) else owner.get_legend()
    return [text.get_text() for text in box.get_texts()]


def band_limits(ax, age):
    vertices = ax.collections[0].get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == age, 1]
    return heights.min(), heights.max()


def test_only_the_documented_names_are_public():
    assert [name for name in dir(plotting) if name[0] != "_"] == plotting.__all__


@pytest.mark.parametrize("simultaneous", [False, True])
@pytest.mark.parametrize("odds_ratio", [False, True])
def test_each_term_gets_a_panel_with_its_estimates_and_band(grid, simultaneous, odds_ratio):
    panels = plot_coefficients(grid, level=0.9, simultaneous=simultaneous, odds_ratio=odds_ratio)
    table = grid.summary(0.9, simultaneous=simultaneous).xs("z2", level="term").sort_index()
    scale = np.exp if odds_ratio else np.asarray
    assert [panel.get_title() for panel in panels] == ["z1", "z2"]
    assert_allclose(panels[1].lines[0].get_data(), [AGES, scale(table["coef"])])
    assert_allclose(band_limits(panels[1], 30), scale(table.loc[30, ["lower", "upper"]]))
    assert panels[1].get_yscale() == ("log" if odds_ratio else "linear")
    assert ("90% simultaneous" if simultaneous else "90% CI") in panels[1].get_ylabel()
    assert panels[1].get_xlabel() == "Age"


def test_smooths_are_drawn_for_each_span(grid):
    (panel,) = plot_coefficients(grid, terms="intercept", span=[0.6, 0.9])
    for line, span in zip(panel.lines[1:3], [0.6, 0.9], strict=True):
        smooth = grid.smooth(span, ages=line.get_xdata()).xs("intercept", level="term")
        assert_allclose(line.get_ydata(), smooth["coef"])
    assert legend_of(panel.figure) == ["LOESS, span 0.6", "LOESS, span 0.9"]


def test_overlaid_fits_differ_in_colour_and_line_and_may_lack_a_term(grid):
    spline = AgeSpline(single(covariates=["z1"]), AGES, df=2).fit(X, Y)
    first, second = plot_coefficients([grid, spline, grid.estimators_[0]])
    assert legend_of(first.figure) == [
        "1: AgeGrid",
        "2: AgeSpline",
        "3: AgeSpecificLogisticA at 33",
    ]
    assert len({line.get_color() for line in first.lines[:3]}) == 3
    assert len({line.get_linestyle() for line in first.lines[:3]}) == 3
    assert len(second.lines) == len(first.lines) - 1


def test_the_callers_axes_are_used_and_returned(grid):
    axes = Figure().subplots(2, 2)
    assert plot_coefficients(grid, ax=axes) is axes
    assert [panel.get_title() for panel in axes.ravel()] == ["z1", "z2", "", ""]
    ax = Figure().subplots()
    assert plot_coefficients(grid, ax=ax) is ax
    assert legend_of(ax) == ["z1", "z2"]
    assert plot_calibration(grid, X, Y, censoring_model=KM, ax=ax) is ax
    assert plot_risk(grid, X[:1], ax=ax) is plot_weights(grid, ax=ax) is ax
    assert pyplot.get_fignums() == []


def test_one_age_gives_a_forest_plot():
    model = single().fit(X, Y)
    ax, table = plot_coefficients(model, odds_ratio=True), model.summary().iloc[1:]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z1", "z2"]
    assert_allclose(ax.lines[0].get_data(), [table["odds_ratio"], [0, 1]])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, table[["or_lower", "or_upper"]])
    assert ax.get_title() == "Event by age 30"
    alone = plot_coefficients(single(covariates=[]).fit(X, Y))
    assert [label.get_text() for label in alone.get_yticklabels()] == ["intercept"]


def test_failed_ages_and_separated_terms_are_marked_and_leave_the_scale_alone(troubled):
    assert troubled.coef_[0, 2] < -10
    (panel,) = plot_coefficients(troubled, terms=["rare"])
    assert panel.get_ylim()[0] > -6
    assert_allclose(panel.lines[1].get_xdata(), [26, 28, 500])
    assert legend_of(panel.figure) == ["no estimate"]
    forest = plot_coefficients(troubled.estimators_[:2], terms=["z2", "rare"])
    assert forest.get_xlim()[0] > -6
    assert legend_of(forest)[-1] == "no estimate"


def test_a_term_with_no_estimate_at_all_still_draws(troubled):
    ax = plot_coefficients(troubled.estimators_[0], terms="rare", odds_ratio=True)
    ax.figure.canvas.draw()
    assert 0 < ax.get_xlim()[0] <= 1 <= ax.get_xlim()[1]


def test_users_text_is_never_typeset_or_hidden():
    names = [r"cost $ \per $", "_hidden <b>"]  # not valid as maths, so typesetting would raise
    named = X.set_axis(names, axis=1)
    grid = AgeGrid(single(), [28, 30]).fit(named, Y)
    panels = plot_coefficients(dict.fromkeys(names, grid))
    forest = plot_coefficients(dict.fromkeys(names, grid.estimators_[0]))
    curves = plot_risk(grid, named[:2].set_axis(names))
    rows = plot_risk(grid.estimators_[0], named[:2], labels=names)
    for ax in (panels[0], forest, curves, rows):
        ax.figure.canvas.draw()
    assert legend_of(panels[0].figure) == legend_of(forest) == legend_of(curves) == names
    assert [panel.get_title() for panel in panels] == names
    assert [label.get_text() for label in rows.get_yticklabels()] == names


def test_risk_curves_and_their_bands(grid):
    ax = plot_risk(grid, X[3:5], level=0.8)
    assert_allclose(ax.lines[1].get_data(), [AGES, grid.predict(X[4:5])[0, ::-1]])
    expected = grid.predict_interval(X[3:4], 0.8).loc[(30, 3), ["lower", "upper"]]
    assert_allclose(band_limits(ax, 30), expected)
    assert legend_of(ax) == ["row 3", "row 4"]


def test_many_subjects_are_drawn_without_names(grid):
    ax = plot_risk(grid, X[:40])
    assert (len(ax.lines), ax.get_legend()) == (40, None)
    model = grid.estimators_[0]
    assert_allclose(plot_risk(model, X[:40]).lines[0].get_xdata(), np.sort(model.predict(X[:40])))


def test_calibration_shows_the_metrics_curve_at_four_ages(grid):
    ax = plot_calibration(grid, X, Y, n_bins=4, censoring_model=KM)
    assert legend_of(ax)[:4] == ["by age 24", "by age 27", "by age 30", "by age 33"]
    curve = calibration_curve(Y, grid.predict(X)[:, 0], 33, n_bins=4, strategy="quantile")
    assert_allclose(ax.lines[3].get_data(), curve[::-1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Predicted risk", "Observed risk")


def test_calibration_skips_failed_ages_unless_they_are_asked_for(troubled):
    arguments = troubled, X.assign(rare=False), Y
    assert len(legend_of(plot_calibration(*arguments, censoring_model=KM))) == 4
    with pytest.raises(ValueError, match="Age 500 was not fitted"):
        plot_calibration(*arguments, ages=[26, 500])


def test_weights_as_a_histogram_and_against_age(troubled):
    model = troubled.estimators_[2]
    counts = model.diagnostics()
    bars = plot_weights(model).patches
    assert sum(bar.get_height() for bar in bars) == counts["cases"] + counts["controls"]
    largest = plot_weights(troubled).lines[0]
    assert_allclose(largest.get_ydata(), troubled.diagnostics()["largest_weight"])
    with pytest.raises(ValueError, match="Age 500 was not fitted"):
        plot_weights(troubled.estimators_[3])


@pytest.mark.parametrize(
    "wrapped",
    [
        make_pipeline(Formula("z1 + z2"), AgeGrid(single(), AGES)),
        AgeGrid(make_pipeline(StandardScaler(), single()), AGES),
        GridSearchCV(
            make_pipeline(StandardScaler(), AgeGrid(single(), AGES)),
            {},
            scoring=censoring_score,
            cv=2,
        ),
    ],
)
def test_pipelines_and_searches_plot_like_the_model_inside(grid, wrapped):
    wrapped.fit(X, Y)
    assert len(plot_coefficients(wrapped)) == 2
    for plot in (
        lambda model: plot_risk(model, X[:1]),
        lambda model: plot_calibration(model, X, Y, ages=30, censoring_model=KM),
        plot_weights,
    ):
        expected = plot(grid).lines[0].get_data()
        assert_allclose(plot(wrapped).lines[0].get_data(), expected, rtol=1e-5)


def without_weights(model):
    loaded = copy.copy(model)
    del loaded.weights_
    return loaded


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda grid: plot_coefficients({}), "no model to plot"),
        (lambda grid: plot_coefficients(grid, terms=["z3"]), "'z3'.*'intercept', 'z1', 'z2'"),
        (lambda grid: plot_coefficients(grid.estimators_[0], span=0.5), "across ages"),
        (lambda grid: plot_coefficients(grid, ax=[]), "0 Axes for 2 terms"),
        (lambda grid: plot_coefficients(single()), "not fitted"),
        (lambda grid: plot_risk(grid, X[:2], labels="Ann"), "1 names but X has 2 rows"),
        (lambda grid: plot_weights(grid, ax=Figure().subplots(2)), "one Matplotlib Axes"),
        (lambda grid: plot_weights(without_weights(grid.estimators_[0])), "loaded from a file"),
    ],
)
def test_bad_input_names_the_cause_and_opens_no_figure(grid, plot, message):
    with pytest.raises(ValueError, match=message):
        plot(grid)
    assert pyplot.get_fignums() == []


def test_without_matplotlib_the_error_gives_the_install_command(grid, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_coefficients(grid)
