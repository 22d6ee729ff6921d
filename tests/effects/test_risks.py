"""Standardised risks against `predict`, numerical derivatives and hand calculations."""

import copy
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.integrate import cumulative_trapezoid
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    load_model,
    make_outcome,
    save_model,
)
from agelogit.effects import _exposure, attributable_fraction, compare_risks, standardized_risks
from agelogit.exceptions import SeparationWarning
from agelogit.plotting import plot_effects
from tests.oracles import DR, A, B, no_stray_warning, simulate, summed_squares, with_km

pytestmark = pytest.mark.filterwarnings("ignore:Entry ages run")
AGES = [4.0, 2.5, 6.0]
X, Y = simulate(400, entry=True, competing=True)
X = X.assign(entry=Y["entry"])
WEIGHT, FAMILY = 0.5 * (np.arange(400) % 4), np.arange(400) // 3
ESTIMATORS = {
    "A": with_km(A),
    "B": with_km(B),
    "DR": with_km(DR, entry_column="entry"),
    "LT": AgeSpecificLogisticLT(start_age=1.5),
}


@pytest.fixture(scope="module")
def grid():
    return AgeGrid(with_km(A), AGES).fit(X, Y)


def oracle(model, terms, counted):
    """Means of `predict` by value and age, and their covariance by numerical derivatives."""
    results = model._results
    share = WEIGHT[:, None] * counted / (WEIGHT @ counted)

    def risks(shift=0.0):
        moved, fit = copy.copy(model), results.coefficients
        moved._results = replace(results, coefficients=replace(fit, values=fit.values + shift))
        return np.array([np.where(counted, moved.predict(one), 0) for one in terms])

    shape, size = results.coefficients.values.shape, results.coefficients.values.size
    means = np.sum(risks() * share, axis=1)
    steps = 1e-5 * np.eye(size).reshape(size, *shape)
    slope = np.array([np.sum((risks(h) - risks(-h)) * share, axis=1).ravel() for h in steps]) / 2e-5
    own = np.hstack(list((risks() - means[:, None]) * share))
    through = slope.T @ results.coefficients.covariance.reshape(size, size) @ slope
    return means, through + summed_squares(own, FAMILY)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_measure_and_error_matches_the_oracle(name):
    formula = Formula("male * dose" + " + entry" * (name != "LT"))
    across = (
        AgeSpline(ESTIMATORS[name], AGES, df=2) if name == "B" else AgeGrid(ESTIMATORS[name], AGES)
    )
    given = {"sample_weight": WEIGHT, "cluster": FAMILY}
    across.fit(formula.fit_transform(X), Y, **given)
    study = make_pipeline(formula, across), X, Y, "male"
    counted = Y["entry"][:, None] <= AGES
    if name == "LT":
        counted = np.tile(Y["time"][:, None] > 1.5, 3)
    terms = [formula.transform(one) for one in (X.assign(male=0), X.assign(male=1), X)]
    (r0, r1, own), covariance = oracle(across, terms, counted)

    def check(table, estimate, *slopes):
        slope = np.hstack([np.diag(s) if np.ndim(s) == 1 else s for s in slopes])
        assert_allclose(table.iloc[:, 0], estimate, atol=1e-12)
        assert_allclose(table["se"] ** 2, np.diag(slope @ covariance @ slope.T), rtol=1e-6)

    one, none = np.ones(3), np.zeros(3)
    check(standardized_risks(*study, **given).xs(1, level="value"), r1, none, one, none)
    table = compare_risks(*study, **given).droplevel("value").swaplevel()
    check(table.loc["difference"], r1 - r0, -one, one, none)
    check(table.loc["ratio"], r1 / r0, -r1 / r0**2, 1 / r0, none)
    area = np.array([[0.75, 0.75, 0], [0, 0, 0], [1.75, 0.75, 1]])  # in the order of AGES
    if name != "LT":  # not everyone has entered by 2.5
        area = np.array([[0, 0, 0], [np.nan] * 3, [1, 0, 1]])
    check(table.loc["years_lost"], area @ (r1 - r0), -area, area, none)
    assert table.attrs["years_lost_ages"] == sorted(AGES)[name != "LT" :]
    check(attributable_fraction(*study, **given), 1 - r0 / own, -1 / own, none, r0 / own**2)


@no_stray_warning
def test_a_two_by_two_table_gives_the_textbook_intervals():
    exposed, case = np.repeat([[0, 0, 1, 1], [1, 0, 1, 0]], [10, 40, 20, 30], axis=1)
    X, y = exposed[:, None], make_outcome(2 - case, case)
    model = with_km(A, 1.5).fit(X, y)
    risk = standardized_risks(model, X, y, 0, level=0.9).loc[(1.5, 0)]
    odds = 0.25 * np.exp(np.array([-1, 1]) * 1.6448536 * np.sqrt(1 / 10 + 1 / 40))
    assert_allclose(risk, [0.2, np.sqrt(0.16 / 50), *odds / (1 + odds)], rtol=1e-6)
    table = compare_risks(model, X, y, 0).loc[(1.5, 1)]
    assert table.index.tolist() == ["difference", "ratio"]
    assert_allclose(
        table.loc["difference", ["estimate", "se", "p_value"]],
        [0.2, 0.008**0.5, 0.025347],
        rtol=1e-4,
    )
    katz = 2 * np.exp(np.array([-1, 1]) * 1.959964 * np.sqrt(0.8 / 10 + 0.6 / 20))
    assert_allclose(table.loc["ratio", ["lower", "upper"]], katz, rtol=1e-6)
    fraction = attributable_fraction(model, X, y, 0).loc[1.5]
    assert fraction["lower"] < fraction["estimate"] == pytest.approx(1 / 3)


@no_stray_warning
def test_every_form_of_a_model_and_of_x_gives_the_same(grid, tmp_path, monkeypatch):
    expected, before = compare_risks(grid, X, Y, "male"), X.copy()
    inside = make_pipeline(Formula("dose + male + entry"), with_km(A))
    search = GridSearchCV(AgeGrid(inside, AGES), {}, cv=2, scoring=lambda *_: 0.0).fit(X, Y)
    save_model(grid, tmp_path / "model.json")
    for model in (search, FrozenEstimator(search), load_model(tmp_path / "model.json")):
        assert_frame_equal(compare_risks(model, X, Y, "male"), expected)
    assert_frame_equal(compare_risks(grid, pl.DataFrame(X.to_dict("list")), Y, 1), expected)
    for dtype in (bool, "category", "Int8"):
        assert_allclose(compare_risks(search, X.astype({"male": dtype}), Y, "male"), expected)
    alone = compare_risks(with_km(A, 4.0).fit(X.to_numpy(), Y), X.to_numpy(), Y, 1)
    assert_allclose(alone, expected.iloc[:2])
    monkeypatch.setattr(_exposure, "_BLOCK", 64)
    assert_frame_equal(compare_risks(grid, X, Y, "male"), expected)
    assert_frame_equal(X, before)


def test_frequencies_are_repeated_rows_over_many_blocks():
    model = AgeGrid(with_km(A, weight_type="frequency"), np.arange(4, 7, 0.1)).fit(X, Y)
    counts = 30 * (np.arange(400) % 4)
    rows = np.repeat(np.arange(400), counts)
    weighted = compare_risks(model, X, Y, "male", sample_weight=counts)
    assert_allclose(weighted, compare_risks(model, X.iloc[rows], Y[rows], "male"), rtol=1e-6)


def test_without_y_every_row_counts_and_monotone_follows_predict():
    ages = np.arange(2.0, 6.0, 0.25)
    model = AgeGrid(with_km(A), ages, monotone=True).fit(X, Y)
    table = standardized_risks(model, X, None, "dose", values=[-1.0, 0.5])["risk"].unstack()
    assert_allclose(table[0.5], model.predict(X.assign(dose=0.5)).mean(axis=0))
    lost = compare_risks(model, X, None, "dose", values=[0.5], reference=-1.0)
    area = cumulative_trapezoid(table[0.5] - table[-1.0], ages, initial=0)
    assert_allclose(lost.xs("years_lost", level="measure")["estimate"], area)
    assert lost.attrs["years_lost_ages"] == ages.tolist()


def test_the_entry_column_says_who_has_entered():
    model = AgeGrid(with_km(DR, entry_column="entry", covariates=["male"]), AGES).fit(X, Y)
    with pytest.warns(UserWarning, match=f"{np.sum(Y['entry'] >= 2.5)} rows have not entered"):
        table = standardized_risks(model, X, None, "male")
    assert_frame_equal(table, standardized_risks(model, X, Y, "male"))
    with pytest.raises(ValueError, match="entry_column differs from the entry age in y"):
        standardized_risks(model, X.assign(entry=X["entry"] + 1), Y, "male")
    with pytest.warns(UserWarning, match="Nobody has entered by age 2.5, or would have"):
        table = standardized_risks(model, X, Y, "entry", values=[1.0, 2.8])
    assert table.index[table.isna().any(axis=1)].tolist() == [(2.5, 2.8)]
    assert table.loc[(4.0, 2.8), "risk"] == pytest.approx(
        model.predict(X.assign(entry=2.8))[:, 0].mean()
    )


def test_a_band_lies_between_the_pointwise_interval_and_bonferronis(grid):
    point, band, wide = (
        compare_risks(grid, X, None, "male", **settings).query("se > 0")
        for settings in ({}, {"simultaneous": True}, {"level": 1 - 0.05 / 3})
    )
    assert (point["upper"] < band["upper"]).all()
    assert (band["upper"] < wide["upper"]).all()
    assert (band["p_value"] >= point["p_value"]).all()


def test_an_age_that_failed_is_nan_and_no_other(grid):
    with pytest.warns(UserWarning, match="could not be fitted"):
        model = AgeGrid(with_km(A), [*AGES, 500]).fit(X, Y)
    table = compare_risks(model, X, Y, "male", simultaneous=True)
    assert table.loc[500].isna().all(axis=None)
    assert_allclose(table.iloc[:9], compare_risks(grid, X, Y, "male", simultaneous=True))


@no_stray_warning
@pytest.mark.parametrize("variance", ["sandwich", "bootstrap"])
def test_separation_gives_nan_only_where_it_matters(variance):
    rare = X.assign(rare=1.0 * (~(Y["event"] & (Y["time"] <= 4)) & (np.arange(400) % 4 == 0)))
    with pytest.warns(UserWarning, match="Separation|replicates"):
        model = AgeGrid(with_km(A, variance=variance, n_bootstrap=20), [4, 7]).fit(rare, Y)
    assert standardized_risks(model, rare, Y, "male").notna().all(axis=None)
    with pytest.warns(SeparationWarning, match="At age 4 a risk"):
        risks, table = (f(model, rare, Y, "rare") for f in (standardized_risks, compare_risks))
    assert risks["se"].isna().tolist() == [False, True, False, False]
    assert table["se"].isna().tolist() == [True, True, True, False, False, True]
    assert table["estimate"].isna().tolist() == [False, True, False, False, False, False]


@pytest.mark.parametrize(
    ("exposure", "settings", "message"),
    [
        ("sex", {}, "X has the columns 'dose', 'male'"),
        ("dose", {}, "continuous.*Pass values="),
        ("male", {"values": ["yes", "no"]}, "holds numbers"),
        ("male", {"values": [0, np.nan]}, "finite"),
        ("male", {"values": [1, 1]}, "each once"),
        ("male", {"values": [1]}, "nothing to compare"),
        ("male", {"reference": [0, 1]}, "one value"),
        ("male", {"level": 95}, "level must"),
        ("male", {"sample_weight": [1, 2]}, "lengths differ"),
    ],
)
def test_bad_arguments(grid, exposure, settings, message):
    with pytest.raises(ValueError, match=message):
        compare_risks(grid, X, Y, exposure, **settings)


def test_an_unused_exposure_and_an_unseen_level_are_refused():
    text = X.assign(arm=np.where(X["male"], "b", "a"))
    with pytest.raises(ValueError, match="does not use the exposure 'male'"):
        standardized_risks(with_km(A, covariates=["dose"]).fit(X, Y), X, Y, "male")
    lenient = make_column_transformer(
        (OneHotEncoder(drop="first", handle_unknown="ignore"), ["arm"])
    )
    for first in (Formula("arm"), lenient):
        model = make_pipeline(first, with_km(A)).fit(text, Y)
        with pytest.raises(ValueError, match=r"'c', (which is )?not seen"):
            standardized_risks(model, text, Y, "arm", values=["a", "c"])
        with pytest.raises(ValueError, match="does not use the exposure 'male'"):
            attributable_fraction(model, text, Y, "male")


def test_a_bad_row_is_named_by_its_place_in_x(grid):
    with pytest.raises(ValueError, match="first in row 301"):
        compare_risks(
            grid, X.assign(dose=X["dose"].mask(X.index == 301)), Y, "male", sample_weight=WEIGHT
        )


@no_stray_warning
def test_extrapolation_gives_a_warning(grid):
    with pytest.warns(UserWarning, match="dose = 9 lies outside the data"):
        standardized_risks(grid, X, Y, "dose", values=[0, 9])
    sites = X.assign(site=np.where((X["male"] == 0) & (X.index < 100), "convent", "town"))
    model = make_pipeline(Formula("male + site + entry"), with_km(A)).fit(sites, Y)
    with pytest.warns(UserWarning, match=r"male = 1.0 among the \d+ with site = convent"):
        compare_risks(model, sites, Y, "male")
    compare_risks(
        make_pipeline(Formula("male + entry"), with_km(A)).fit(sites, Y), sites, Y, "male"
    )


@no_stray_warning
def test_groups_that_lack_an_exposure_by_chance_give_no_warning():
    site = np.where(X.index < 60, X.index // 4, 99)  # 15 sites of four, of which one has no man
    table = X.assign(site=pd.Categorical(site), male=X["male"] * (site > 0))
    formula, penalised = Formula("male + site + entry"), with_km(A, penalty=1.0)
    compare_risks(make_pipeline(formula, penalised).fit(table, Y), table, Y, "male")
    table["male"] *= site > 9  # each of these ten could be chance, but not all of them
    with pytest.warns(UserWarning, match="male = 1.0 among the 4 with site") as caught:
        compare_risks(make_pipeline(formula, penalised).fit(table, Y), table, Y, "male")
    assert [one.message.code for one in caught] == ["exposure_missing_in_group"]


@no_stray_warning
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_value_that_the_data_have_but_for_rounding_is_inside_them(dtype):
    for doses in ([0.1, 0.3], [0.1, 0.2, 0.3]):
        table = X.assign(dose=np.resize(doses, 400).astype(dtype))
        standardized_risks(with_km(A).fit(table, Y), table, Y, "dose", values=[0.1, 0.1 + 0.2])


def test_a_table_says_whom_it_averages_over(grid):
    assert standardized_risks(grid, X, Y, "male").attrs["population"] == "entered"
    assert compare_risks(grid, X, None, "male").attrs["population"] == "all"
    columns = X[["dose", "male"]]
    model = AgeGrid(ESTIMATORS["LT"], AGES).fit(columns, Y)
    about = attributable_fraction(model, columns, Y, "male", sample_weight=WEIGHT).attrs
    late = np.average(Y["entry"] > 1.5, weights=WEIGHT * (Y["time"] > 1.5))
    assert about["population"] == "beyond_start_age"
    assert about["late_entry_share"] == pytest.approx(late)


def test_the_plot_draws_the_tables_and_keeps_text_as_text():
    plt.switch_backend("Agg")
    text = X.assign(
        arm=pd.Categorical(np.where(X["male"], "$1 or $2", "none"), ["none", "$1 or $2"])
    )
    study = make_pipeline(Formula("arm"), AgeGrid(with_km(A), AGES)).fit(text, Y), text, Y, "arm"
    risks, table = standardized_risks(*study), compare_risks(*study)
    left, right = plot_effects(risks, table)
    assert_allclose(left.lines[0].get_ydata(), risks.xs("none", level=1)["risk"].sort_index())
    assert_allclose(right.lines[1].get_ydata(), table["estimate"].iloc[[3, 0, 6]])
    label = right.get_legend().get_texts()[0]
    assert (label.get_text(), label.get_parse_math()) == ("arm = $1 or $2 against none", False)
    with pytest.raises(ValueError, match="risks must be a table from"):
        plot_effects(table, risks)
    plt.close("all")


@pytest.mark.parametrize("name", ["A", "LT"])
def test_weights_and_clusters_that_the_fit_had_are_missed_also_after_loading(name, tmp_path):
    columns = X[["dose", "male"]]
    model = AgeGrid(ESTIMATORS[name], AGES).fit(columns, Y, WEIGHT, FAMILY)
    save_model(model, tmp_path / "model.json")
    for one in (model, load_model(tmp_path / "model.json")):
        with pytest.warns(UserWarning, match="fitted with sample_weight and cluster, which"):
            standardized_risks(one, columns, Y, "male")
        with pytest.warns(UserWarning, match="fitted with cluster, which"):
            standardized_risks(one, columns, Y, "male", sample_weight=WEIGHT)
        with warnings.catch_warnings(action="error"):  # a target population has neither
            standardized_risks(one, columns, None, "male")
