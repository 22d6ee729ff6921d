import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import AgeGrid, AgeSpline, Formula, load_model, make_outcome, save_model
from agelogit.report import odds_ratio_table
from agelogit.report._page import percentage, ratio
from tests.oracles import A, simulate, with_km
from tests.report.reports import fitted

# Nobody is censored. Cases by age 5: 20 of 100 on a, 40 of 100 on b, and 10 of 100 on c.
ARM = np.repeat(["a", "b", "c"], 100)
IS_CASE = np.tile(np.arange(100), 3) < np.repeat([20, 40, 10], 100)
X, Y = pd.DataFrame({"arm": ARM}), make_outcome(np.where(IS_CASE, 3, 9), IS_CASE)
# (40 / 60) / (20 / 80), with Woolf's error: the root of 1/40 + 1/60 + 1/20 + 1/80.
EXPECTED = {
    "arm[a]": "1 (reference)",
    "arm[b]": "2.67 (1.42 to 5.02)",
    "arm[c]": "0.44 (0.20 to 1.01)",
    "cases": "70",
    "at risk": "300",
}


def at_five(formula, X=X, **settings):
    model = make_pipeline(Formula(formula), with_km(A, **settings))
    return odds_ratio_table(model.fit(X, Y))[5]


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(Formula("arm"), with_km(A)),
        make_pipeline(Formula("arm"), AgeGrid(with_km(A), [6, 5])),
        make_pipeline(FrozenEstimator(Formula("arm").fit(X)), "passthrough", with_km(A)),
        AgeGrid(make_pipeline(Formula("arm"), with_km(A)), [5]),
        GridSearchCV(make_pipeline(Formula("arm"), with_km(A)), {}, cv=[(np.r_[:300],) * 2]),
    ],
)
def test_the_cells_are_those_of_the_two_by_two_tables(model):
    assert list(odds_ratio_table(model.fit(X, Y))[5].items()) == list(EXPECTED.items())


def test_a_loaded_model_keeps_its_reference_levels(tmp_path):
    save_model(AgeGrid(make_pipeline(Formula("arm"), with_km(A)), [5]).fit(X, Y), tmp_path / "m")
    assert odds_ratio_table(load_model(tmp_path / "m"))[5].to_dict() == EXPECTED


def test_the_level_sets_the_intervals():
    model = make_pipeline(Formula("arm"), with_km(A)).fit(X, Y)
    assert odds_ratio_table(model, level=0.9).loc["arm[b]", 5] == "2.67 (1.57 to 4.53)"


def test_the_reference_is_the_chosen_one_or_every_level_left_out():
    chosen = at_five("C(arm, contr.treatment('b'))")
    assert chosen.index[0] == "arm[b]"
    assert chosen["arm[c]"].startswith("0.17 (")  # (10 / 90) / (40 / 60)
    merged = at_five("arm", covariates=["arm[b]"])
    assert merged[merged == "1 (reference)"].index.tolist() == ["arm[a]", "arm[c]"]
    assert at_five("C(arm == 'b')").index[0] == "C(arm == 'b')[False]"


@pytest.mark.parametrize(
    "formula",
    [
        "C(stage, contr.sum)",
        "C(stage, contr.poly)",
        "C(stage, contr.helmert)",
        "C(stage, [[1, 0], [0, 1], [-1, -1]])",
        "C(stage, {'1': [1, 0, -1], '2': [0, 1, -1]})",
        "C(stage, contr.custom([[1, 0], [0, 1], [-1, -1]]))",
    ],
)
def test_other_contrasts_have_no_reference(formula):
    stages = pd.DataFrame({"stage": np.repeat([1, 2, 3], 100)})
    assert "1 (reference)" not in at_five(formula, stages).tolist()


@pytest.mark.parametrize("formula", ["C(customer)", "C(customer) + I(x >= np.pi / 4)"])
def test_no_word_in_a_formula_costs_a_factor_its_reference_row(formula):
    table = at_five(formula, pd.DataFrame({"customer": ARM, "x": np.arange(300) % 2}))
    assert table.index[0] == "customer[a]"
    assert table.iloc[:2].tolist() == [EXPECTED["arm[a]"], EXPECTED["arm[b]"]]


def test_a_column_transformer_names_the_rows():
    table = pd.DataFrame({"c": 1 * (ARM == "c"), "b": 1 * (ARM == "b")})
    steps = make_column_transformer(("passthrough", ["b", "c"]))
    rows = odds_ratio_table(make_pipeline(steps, with_km(A)).fit(table, Y))[5]
    assert list(rows.items())[:2] == [
        (f"passthrough__{arm}", EXPECTED[f"arm[{arm}]"]) for arm in "bc"
    ]


def test_a_level_that_nobody_has_gets_no_odds_ratio():
    table = at_five("C(arm, levels=['a', 'b', 'c', 'd'])", penalty=1e-3)
    assert table["arm[d]"] == "not estimable"


def test_scaled_dummies_have_no_reference():
    model = make_pipeline(
        Formula("arm"), StandardScaler().set_output(transform="pandas"), with_km(A)
    )
    assert "arm[a]" not in odds_ratio_table(model.fit(X, Y)).index


def test_separated_and_failed_ages_show_no_number():
    y = make_outcome(np.where(IS_CASE, np.where(ARM == "c", 4.5, 3), 9), IS_CASE)
    model, _ = fitted(make_pipeline(Formula("arm"), AgeGrid(with_km(A), [2, 4, 5])), X, y)
    table = odds_ratio_table(model)
    assert table[2].tolist() == ["not fitted"] * 3 + ["0", "300"]
    assert table.loc[["arm[b]", "arm[c]"], 4].tolist() == [EXPECTED["arm[b]"], "not estimable"]


def test_a_doubtful_age_has_a_caution_and_so_have_its_neighbours_on_a_spline():
    X, y = simulate(300)
    first = np.sort(y["time"][y["event"]])[5]
    model = AgeGrid(with_km(A), [first, 5]).fit(X, y)
    assert odds_ratio_table(model).loc["caution"].tolist() == ["few cases", ""]
    assert "caution" not in odds_ratio_table(model, ages=5).index
    spline, _ = fitted(AgeSpline(with_km(A), [2, 5, 16], df=2), X, y)
    table = odds_ratio_table(spline, ages=[3.5, 5, 10])
    assert table.loc["cases"].tolist() == ["", str(np.sum(y["event"] & (y["time"] <= 5))), ""]
    assert table.loc["caution"].astype(bool).tolist() == [False, False, True]


def test_a_column_named_like_a_count_keeps_its_row():
    table = odds_ratio_table(with_km(A).fit(pd.DataFrame({"cases": ARM == "b"}), Y))[5]
    assert table["cases"].startswith("3.78 (")  # (40 / 60) / (30 / 170)
    assert table["(cases)"] == "70"


def test_ages_that_the_model_lacks_are_refused():
    X, y = simulate()
    with pytest.raises(ValueError, match="fitted at age 5 alone"):
        odds_ratio_table(with_km(A).fit(X, y), ages=[4])
    with pytest.raises(ValueError, match="not among the grid's ages"):
        odds_ratio_table(AgeGrid(with_km(A), [3, 5]).fit(X, y), ages=[4])


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((2.061, 0.889, 4.781), "2.06 (0.89 to 4.78)"),
        ((1.00031, 1.00012, 1.00051), "1.0003 (1.0001 to 1.0005)"),
        ((0.021, 0.00042, 1.1), "0.02 (0.0004 to 1.10)"),
        ((250.4, 3e-9, 2.1e13), "250 (3.0e-09 to 2.1e+13)"),
    ],
)
def test_a_ratio_never_rounds_to_nothing(values, text):
    assert ratio(*values) == text


def test_a_rare_risk_never_rounds_to_nothing():
    assert percentage(0.1234, 0.1, 0.15) == "12.3 (10.0 to 15.0)"
    assert percentage(0.00031, 0.00012, 0.00079) == "0.03 (0.01 to 0.08)"
    assert percentage(1e-12, np.nan, np.nan) == "0.0 (no interval)"
