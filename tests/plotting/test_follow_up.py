import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from agelogit import AgeSpecificLogisticA, make_outcome
from agelogit.datasets import make_cohort
from agelogit.plotting import plot_follow_up, plot_weights
from agelogit.report import Labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

Y = make_outcome([52, 54, 58, 70], [1, 0, 0, 1], entry=[50, 50, 50, 60])


def test_the_panels_show_the_counts_and_each_entry_ages_reach():
    counts, reach = plot_follow_up(Y, ax=Figure().subplots(2))
    assert counts.lines[0].get_drawstyle() == "steps-pre"
    assert_array_equal(counts.lines[0].get_data(), [[50, 52, 54, 58, 60, 70], [0, 3, 2, 1, 0, 1]])
    last, _, half = (
        [(bar.get_center()[1], *bar.get_bbox().intervalx) for bar in bars]
        for bars in reach.containers
    )
    assert_allclose(last, [(50, 50, 58), (60, 60, 70)])
    assert_allclose(half, [(50, 50, 54), (60, 60, 70)])
    assert (reach.get_xlabel(), reach.get_xlim()) == ("Age", counts.get_xlim())


def test_without_entry_ages_there_is_one_panel_of_time():
    (panel,) = plot_follow_up(make_outcome([0, 1, 2], [1, 0, 1]))
    pyplot.close(panel.figure)
    assert (panel.get_xlabel(), len(panel.figure.axes)) == ("Time", 1)
    assert_array_equal(panel.lines[0].get_data(), [[0, 1, 2], [3, 2, 1]])


def test_a_large_cohort_stays_light():
    y = make_cohort("biobank", 50_000, random_state=0).y
    counts, reach = plot_follow_up(y, ax=Figure().subplots(2))
    ages, drawn = counts.lines[0].get_data()
    assert (len(ages), len(reach.patches)) == (2000, 180)
    assert drawn[900] == np.sum((y["entry"] < ages[900]) & (ages[900] <= y["time"]))
    assert_allclose(max(bar.get_bbox().x1 for bar in reach.patches), y["time"].max())


def test_the_wrong_number_of_axes_is_refused():
    with pytest.raises(ValueError, match="must be two Matplotlib Axes"):
        plot_follow_up(Y, ax=Figure().subplots())


def test_the_axes_of_follow_up_and_of_the_weights_have_the_unit_of_time():
    labels, cohort = Labels(time_unit="$months$"), make_cohort("1.2", 300, random_state=0)
    _, reach = plot_follow_up(Y, labels=labels, ax=Figure().subplots(2))
    assert (reach.get_xlabel(), reach.get_ylabel()) == ("Age ($months$)", "Age at entry ($months$)")
    assert not reach.yaxis.label.get_parse_math()
    model = AgeSpecificLogisticA(30, censoring_model=cohort.censoring).fit(cohort.X, cohort.y)
    title = plot_weights(model, labels=labels, ax=Figure().subplots()).get_title()
    assert title.startswith("Age 30 $months$: largest weight")
