import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.special import expit

from agelogit import cumulative_incidence, make_outcome
from agelogit._data import NumberAtRisk, TimeOrigin, read_cohort
from agelogit.exceptions import FitError

pytestmark = pytest.mark.filterwarnings("error")

# At age 2, five are at risk, since the sixth only enters: a case, a death and a censoring.
# At age 4, three are: a case. So the risks are 1/5 and 1/5 + 3/5 * 1/3.
TIED = make_outcome([2, 2, 2, 4, 5, 5], [1, 2, 0, 1, 0, 0], entry=[0, 0, 1, 1, 1, 2], cause=1)
GAP = make_outcome([52, 53, 60, 61], [1, 0, 1, 0], entry=[50, 50, 55, 55])


def test_a_tied_example_worked_by_hand():
    table = cumulative_incidence(TIED, [4, 1, 2, 5], level=0.9)
    assert (table.index.name, table.index.tolist()) == ("age", [4, 1, 2, 5])
    assert table["at_risk"].tolist() == [3, 2, 5, 2]
    assert table["cases"].tolist() == [2, 0, 1, 2]
    assert_allclose(table["risk"], [0.4, 0, 0.2, 0.4])
    # By age 4 the derivatives by the six weights are 9, -6, -1, 9, -6 and -5, over 75.
    assert_allclose(table["se"] ** 2, [260 / 75**2, 0, 0.2 * 0.8 / 5, 260 / 75**2])
    limits = expit(np.log(1 / 4) + np.array([-1, 1]) * 1.6448536 / np.sqrt(5 * 0.2 * 0.8))
    assert_allclose(table.loc[2, ["lower", "upper"]], limits)
    assert table.loc[1, ["lower", "upper"]].isna().all()
    outcome = read_cohort(None, TIED).outcome
    at_risk = NumberAtRisk.of(TimeOrigin(1).at_risk_after(outcome), outcome.time)
    assert at_risk.count(np.arange(7.0)).tolist() == [0, 0, 5, 3, 3, 2, 0]


def slow_risk(entry, time, status, weight, age):
    risk, free = 0.0, 1.0
    for now in np.unique(time[time <= age]):
        share = weight * ((entry < now) & (now <= time))
        share = share / share.sum() * (time == now)
        risk, free = risk + free * share[status == 1].sum(), free * (1 - share[status > 0].sum())
    return risk


@pytest.mark.parametrize("age", [3, 6, 9])
def test_errors_are_the_numerical_derivatives_by_each_clusters_weight(age):
    rng = np.random.default_rng(0)
    entry, status, cluster = rng.integers(0, [[4], [3], [40]], (3, 120))
    time, weight = entry + rng.integers(1, 7, 120), rng.uniform(0.2, 5, 120)
    status[time == 9] = 1  # the last risk set is emptied
    y = make_outcome(time, status, entry=entry, cause=1)
    risk = slow_risk(entry, time, status, weight, age)
    nudged = [
        slow_risk(entry, time, status, weight * (1 + 1e-7 * (cluster == one)), age)
        for one in range(40)
    ]
    row = cumulative_incidence(y, age, sample_weight=weight, cluster=cluster).loc[age]
    assert_allclose(row["risk"], risk, rtol=1e-12)
    assert_allclose(row["se"], np.linalg.norm(np.array(nudged) - risk) / 1e-7, rtol=1e-5)


def test_an_event_at_time_0_counts_but_not_one_at_the_starting_age():
    y = make_outcome([0, 0, 1, 2, 3], [1, 0, 1, 1, 0])
    assert_allclose(cumulative_incidence(y, [0, 1])["risk"], [1 / 5, 1 - 4 / 5 * 2 / 3])
    assert cumulative_incidence(y, 2, start_age=1).loc[2, ["cases", "risk"]].tolist() == [1, 0.5]
    with pytest.warns(UserWarning, match="2 row.*no time at risk"):
        assert_allclose(cumulative_incidence(y, 1, start_age=0)["risk"], 1 / 3)


def test_rounding_noise_moves_no_event_across_an_age():
    y = make_outcome([1 / 7, 3 / 7, 1], [1, 1, 0])
    table = cumulative_incidence(y, 3 / 7 - 1e-12, start_age=1 / 7 - 1e-12)
    assert table["risk"].to_dict() == {3 / 7 - 1e-12: 0.5}


def test_rows_of_weight_0_are_dropped_and_no_argument_changes():
    y, weight = TIED.copy(), np.array([0.0, 3, 3, 3, 3, 3])
    table = cumulative_incidence(y, 4, sample_weight=weight, by=list("abbbbb"))
    assert_frame_equal(table, cumulative_incidence(TIED[1:], 4, by=list("bbbbb")))
    assert_array_equal(y, TIED)
    assert weight.tolist() == [0, 3, 3, 3, 3, 3]


@pytest.mark.parametrize(
    ("column", "order"),
    [
        (list, ["high", "low"]),
        (lambda by: pd.Categorical(by, ["low", "unused", "high"]), ["low", "high"]),
        (lambda by: pd.Series(pd.Categorical(by, ["low", "high"])), ["low", "high"]),
        (lambda by: pl.Series(by, dtype=pl.Enum(["low", "high"])), ["low", "high"]),
        (lambda by: pl.Series(by, dtype=pl.Categorical), ["high", "low"]),
    ],
)
def test_groups_are_sorted_or_keep_their_categories_order(column, order):
    y = make_outcome([1, 1, 3, 3, 3], [1, 0, 0, 0, 0])
    table = cumulative_incidence(y, [2], by=column(["low", "high", "low", "high", "high"]))
    assert table.index.names == ["group", "age"]
    assert table.index.tolist() == [(label, 2) for label in order]
    assert table["risk"].to_dict() == {("low", 2): 0.5, ("high", 2): 0}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ages": [53, 54]}, FitError, "between ages 53 and 55.*age 54.*up to 53.*start_age=55"),
        ({"ages": 52, "start_age": 40}, FitError, "between ages 40 and 50.*start_age=50"),
        ({"ages": 62, "start_age": 55}, FitError, "after age 61.*ages up to 61"),
        ({"ages": 70, "start_age": 61}, FitError, "Nobody has any time at risk"),
        ({"ages": [55, 60], "start_age": 55}, ValueError, "no risk by age 55"),
        ({"ages": 50}, ValueError, "starts at age 50"),
        ({"start_age": "50"}, ValueError, "start_age must be"),
        ({"level": 95}, ValueError, "level must"),
        ({"by": ["a", None, "a", "b"]}, ValueError, "by is missing in 1 row.*row 1"),
        ({"by": "sex"}, ValueError, "by must hold one value per subject"),
        ({"by": [0, 1]}, ValueError, "by has 2 rows"),
        ({"by": pd.Series(0, [3, 2, 1, 0]), "cluster": pd.Series(range(4))}, ValueError, "orders"),
        ({"sample_weight": [1, 1, 1e18, 1e18]}, ValueError, "rounding loses them"),
    ],
)
def test_what_the_data_cannot_answer_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        cumulative_incidence(GAP, **{"ages": 52, **options})


def test_a_cohort_without_censoring_has_a_risk_past_its_last_exit():
    table = cumulative_incidence(
        make_outcome([1, 2, 3, 4], [1, 2, 2, 2], censored=None, cause=1), 9
    )
    assert_allclose(table.loc[9, ["at_risk", "risk", "se"]], [0, 1 / 4, np.sqrt(3 / 64)])


def test_a_group_is_nan_after_a_stretch_with_nobody_at_risk():
    y = make_outcome(
        [52, 53, 60, 61, 70, 70, 49], [1, 0, 1, 0, 0, 0, 1], entry=[50, 50, 55, 55, 50, 51, 45]
    )
    by = ["gap"] * 4 + ["full", "late", "left"]
    message = r"5 risk.*3 group.*'gap' that is between ages 53 and 55.*start_age=55"
    with pytest.warns(UserWarning, match=message):
        table = cumulative_incidence(y, [53, 60], by=by, start_age=50)
    assert_array_equal(table["risk"], [0, 0, 0.5, *[np.nan] * 5])
    assert table["se"].isna().equals(table["risk"].isna())
    assert table["at_risk"].tolist() == [1, 1, 1, 2, 1, 1, 0, 0]


@pytest.mark.parametrize(("first", "risk"), [(1, 1.0), (2, 0.5)])
def test_an_event_among_the_first_few_warns_with_a_start_that_works(first, risk):
    entry = [50] * first + [51] + [52] * 20
    y = make_outcome([51] + [60] * (first + 20), [1] + [0] * (first + 20), entry=entry)
    with pytest.warns(UserWarning, match=rf"Only {first} subject.*age 51.*start_age=52"):
        assert cumulative_incidence(y, 60)["risk"].item() == risk
    assert cumulative_incidence(y, 60, start_age=52)["risk"].item() == 0
    assert cumulative_incidence(y, 50.5)["risk"].item() == 0


def test_rows_with_no_time_at_risk_are_counted_in_a_warning():
    y = make_outcome([3, 2, 1, 4], [1, 1, 0, 0], entry=[1, 2, 1, 1])
    with pytest.warns(UserWarning, match=r"2 row\(s\), first row 1,.*their 1 case"):
        assert cumulative_incidence(y, 3).loc[3, ["cases", "risk"]].tolist() == [1, 0.5]


def test_a_group_that_is_one_cluster_has_no_error():
    y = make_outcome([1, 3, 1, 3], [1, 0, 1, 0])
    with (
        pytest.warns(UserWarning, match="only 2 clusters"),
        pytest.warns(UserWarning, match="'a', belong to one cluster"),
    ):
        table = cumulative_incidence(y, 2, by=list("aabb"), cluster=[0, 0, 1, 2])
    assert_allclose(table["se"], [np.nan, np.sqrt(1 / 8)])
