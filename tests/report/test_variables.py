"""The table by variable and the dose-response figure, against `effects` and hand calculations."""

import numpy as np
import pandas as pd
import pytest
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticB,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    make_outcome,
    pool,
)
from agelogit.censoring import KaplanMeier
from agelogit.effects import joint_test, odds_ratios
from agelogit.plotting import plot_dose_response
from agelogit.report import Labels, variable_table
from agelogit.report._cohort import Study
from agelogit.report._internal import terminal_table
from agelogit.report._page import ratio
from agelogit.report._variables import VariableTable
from tests.report.reports import Page
from tests.saving.formula_cases import round_trip

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
N, AGES = 900, [4, 7, 10]
_rng = np.random.default_rng(1)
X = pd.DataFrame(
    {
        "arm": _rng.choice(["a", "b", "c"], N),
        "male": _rng.integers(2, size=N),
        "dose": _rng.lognormal(1, 0.6, N).round(2),
        "age": _rng.integers(30, 70, N),
        "entry": _rng.uniform(0, 6, N).round(1),
    }
)
TIME = _rng.exponential(14 / np.exp(0.6 * (X["arm"] == "b") * X["male"] + 0.05 * X["dose"]))
Y = make_outcome(np.minimum(TIME, 12), TIME <= 12)  # nobody is censored before the last age
LATE = make_outcome(X["entry"] + np.minimum(TIME, 12), TIME <= 12, entry=X["entry"])
ONE = X.iloc[[0]].reset_index(drop=True)


def b(t0=7, **settings):
    return AgeSpecificLogisticB(t0, censoring_model=KaplanMeier(), **settings)


def fit(text, last=None, y=Y, **weights):
    model = make_pipeline(Formula(text), AgeGrid(b(), AGES) if last is None else last)
    return model.fit(X, y, **{f"{model.steps[-1][0]}__{k}": v for k, v in weights.items()})


def blocks(model, table=X, y=Y, exposure=None, labels=None, sample_weight=None, cluster=None):
    study = Study.of(model, table, y, sample_weight, cluster, labels)
    return {one.name: one for one in VariableTable.of(study, study.words, exposure).blocks}


def p_values(block):
    return {test.label: test.p_value for test in block.tests}


def from_effects(model, row, **change):
    return odds_ratios(model, row.assign(**change), row).to_numpy()[:, :3]


def assert_lines_are_the_effects(model, found, base=ONE):
    for name, block in found.items():
        lines = [one for one in block.lines if one.estimates is not None and not one.is_unadjusted]
        assert lines
        for line, one in zip(lines, block.effect.comparisons, strict=True):
            row = base.assign(**one.stratum.values, **{name: block.effect.reference})
            step = (
                {"per unit": row[name] + 1, "per doubling": row[name] * 2}
                if one.value is None
                else {}
            )
            expected = from_effects(model, row, **{name: step.get(line.label, one.value)})
            assert_allclose(line.estimates, expected, rtol=1e-7)


TEXT = "arm * male + ns(dose, knots=[2, 4]) + age"
MODELS = {
    "one age": lambda: fit(TEXT, b()),
    "grid": lambda: fit(TEXT),
    "spline": lambda: fit(TEXT, AgeSpline(b(), [4, 6, 8, 10])),
    "formula inside": lambda: AgeGrid(make_pipeline(Formula(TEXT), b()), AGES).fit(X, Y),
    "loaded": lambda: fit(TEXT),
    "pooled": lambda: pool(
        make_pipeline(Formula(TEXT), AgeGrid(b(), AGES)).fit(X.assign(age=X["age"] + noise), Y)
        for noise in np.random.default_rng(0).integers(3, size=(2, N))
    ),
    "LT with the jackknife": lambda: fit(
        TEXT, AgeSpecificLogisticLT(7, start_age=0, variance="jackknife")
    ),
    "scaled": lambda: make_pipeline(Formula(TEXT), StandardScaler(), b()).fit(X, Y),
}


@pytest.mark.parametrize("kind", MODELS)
def test_each_odds_ratio_and_joint_test_is_that_of_the_effects(kind, tmp_path):
    model = MODELS[kind]()
    found = blocks(model := round_trip(model, tmp_path) if kind == "loaded" else model)
    assert {name: one.kind for name, one in found.items()} == {
        "arm": "factor",
        "male": "factor",
        "dose": "curve",
        "age": "line",
    }
    assert_lines_are_the_effects(model, found)
    is_across = len(found["age"].lines[0].estimates) > 1
    for name, label, terms in [
        ("arm", "Any effect", "arm"),
        ("dose", "Any effect", "dose"),
        ("arm", "Interaction with male", "arm:male"),
        ("male", "Interaction with arm", "arm:male"),
    ]:
        expected = joint_test(model, terms, simultaneous=is_across)["p_value"].min()
        assert p_values(found[name])[label] == pytest.approx(expected)
    assert ("Change with time" in p_values(found["age"])) == is_across


def test_stratum_odds_ratios_and_counts_are_those_of_the_two_by_two_tables():
    labels = Labels(columns={"male": "Sex"}, levels={"male": {1: "Male", 0: "Female"}})
    model = fit("C(arm, contr.sum) * male")
    table = variable_table(model, X, Y, ages=[4, 7], labels=labels, exposure="arm").loc["arm"]
    strata = {"Unadjusted": X["male"] >= 0}
    strata |= {"Adjusted, Sex: Male": X["male"] == 1, "Adjusted, Sex: Female": X["male"] == 0}
    assert table.index.unique("stratum").tolist() == [*strata, ""]
    for stratum, rows in strata.items():
        counts = pd.crosstab(X["arm"][rows], TIME[rows] <= 7).loc[["a", "b"]].to_numpy()
        log = np.log(counts[1, 1] * counts[0, 0] / counts[1, 0] / counts[0, 1])
        woolf = np.exp(log + np.array([0, -1, 1]) * norm.ppf(0.975) * np.sqrt(np.sum(1 / counts)))
        expected = [f"{counts[1].sum()}", f"{counts[1, 1]}", ratio(*woolf)]
        assert table.loc[(stratum, "b"), ["subjects", "cases", 7]].tolist() == expected
        assert table.loc[(stratum, "a"), 7] == "1 (reference)"


def test_a_single_term_has_the_tests_of_test_effects_whatever_its_step():
    model = fit("male + age + np.log(dose)")
    found = blocks(model, labels=Labels(per={"age": 10}))
    for block, expected in zip(
        found.values(), model[-1].test_effects()[1:].to_numpy(), strict=True
    ):
        assert_allclose(list(p_values(block).values()), expected, rtol=1e-6)
    assert found["age"].lines[0].label == "per 10"
    assert_allclose(found["age"].lines[0].estimates, from_effects(model, ONE, age=ONE["age"] + 10))
    assert found["dose"].lines[0].label == "per doubling"
    assert_lines_are_the_effects(model, {"dose": found["dose"]})


def test_the_change_of_several_odds_ratios_is_simes_test_of_the_first_age_against_the_last():
    ends = fit("arm", AgeGrid(b(), [4, 10]))[-1].test_effects()["p_constant"].iloc[1:]
    found = p_values(blocks(fit("arm"))["arm"])["Change with time"]
    assert found == pytest.approx(min(2 * ends.min(), ends.max()))


def test_a_change_with_age_is_found_in_one_stratum_however_the_modifier_is_centred():
    fades = np.where((X["male"] == 1) & (TIME < 9), TIME / 3, TIME)
    y = make_outcome(np.minimum(fades, 12), fades <= 12)
    found = [blocks(fit(f"male * {age}", y=y), y=y)["male"] for age in ("age", "I(age + 2000)")]
    first, second = (p_values(block)["Change with time"] for block in found)
    assert first < 0.001
    assert first == pytest.approx(second, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "label", "same", "bends"),
    [
        ("poly(dose, 3)", "Nonlinearity", "dose + I(dose**2) + I(dose**3)", slice(2, None)),
        ("dose + I(dose**2)", "Nonlinearity", "dose + I(dose**2)", slice(2, None)),
        (
            "bs(dose, knots=[3], degree=1)",
            "Nonlinearity",
            "dose + np.maximum(dose, 3)",
            slice(2, None),
        ),
        (
            "poly(np.log(dose), 2)",
            "Nonlinearity on the log scale",
            "np.log(dose) + I(np.log(dose)**2)",
            slice(2, None),
        ),
        (
            "male * poly(dose, 2)",
            "Nonlinearity",
            "male * (dose + I(dose**2))",
            slice(3, None, 2),
        ),
    ],
)
def test_nonlinearity_is_the_joint_test_of_the_bends_in_another_basis(text, label, same, bends):
    other = fit(same, b())
    expected = joint_test(other, other[-1].summary().index[bends].tolist())["p_value"].item()
    assert p_values(blocks(fit(text, b()))["dose"])[label] == pytest.approx(expected, rel=1e-5)


def test_a_natural_splines_nonlinearity_is_that_of_harrells_basis():
    low, high = X["dose"].min(), X["dose"].max()

    def cube(knot):
        return np.maximum(X["dose"] - knot, 0) ** 3

    bend = cube(low) - cube(3) * (high - low) / (high - 3)
    z = b().fit(np.column_stack([X["dose"], bend]), Y).summary()["z"].iloc[-1]
    found = blocks(fit("ns(dose, knots=[3])", b()))["dose"]
    assert p_values(found)["Nonlinearity"] == pytest.approx(chi2.sf(z**2, 1))


@pytest.mark.parametrize("text", ["I(dose**2)", "np.sqrt(dose)"])
def test_a_curve_that_cannot_be_straight_has_percentiles_and_no_such_test(text):
    block = blocks(fit(text, b()))["dose"]
    assert list(p_values(block)) == ["Any effect"]
    values = [one.value for one in block.effect.comparisons]
    assert_allclose(values, X["dose"].quantile([0.1, 0.25, 0.5, 0.75, 0.9]), rtol=0.1)
    assert block.lines[2].label == f"{values[2]:g} (median)"


def test_a_dose_that_most_lack_is_read_among_those_who_have_it():
    table = X.assign(dose=X["dose"] * (np.arange(N) % 20 == 0))
    model = make_pipeline(Formula("np.sqrt(dose)"), b()).fit(table, Y)
    first, *others = (one.value for one in blocks(model, table)["dose"].effect.comparisons)
    assert first == 0
    assert_allclose(others, X["dose"][::20].quantile([0.25, 0.5, 0.75]), rtol=0.15)


@pytest.mark.parametrize(
    ("text", "name", "strata"),
    [
        ("male * age", "male", ["age: 39", "age: 49", "age: 59"]),
        ("arm / age", "age", ["arm: a", "arm: b", "arm: c"]),
        ("male * I(dose > 3)", "male", ["dose > 3: no", "dose > 3: yes"]),
        (
            "dose * male * I(arm == 'b')",
            "dose",
            [f"male: {m}; arm: {a}" for m in "01" for a in "abc"],
        ),
        (
            "male * (arm + age + dose)",
            "male",
            [f"arm: {a}; age: 49; dose: 2.7" for a in "abc"]
            + [f"arm: a; age: {age}; dose: 2.7" for age in (39, 59)]
            + [f"arm: a; age: 49; dose: {dose}" for dose in (1.8, 4.2)],
        ),
    ],
)
def test_every_row_of_an_interaction_names_the_value_of_every_modifier(text, name, strata):
    found = blocks(model := fit(text, b()))
    lines = [line for line in found[name].lines if line.estimates is not None]
    assert list(dict.fromkeys(line.stratum for line in lines)) == strata
    assert_lines_are_the_effects(model, found)


def test_nested_slopes_are_tested_for_a_difference_and_not_for_zero():
    expected = joint_test(fit("arm * age", b()), "arm:age")["p_value"].item()
    found = blocks(fit("arm / age", b()), exposure="age")["age"]
    assert p_values(found)["Interaction with arm"] == pytest.approx(expected)
    assert not any(line.is_unadjusted for line in found.lines)


def test_cuts_and_computed_terms_are_shown_as_the_formula_has_them():
    model = fit("I(dose > 3) + I(age / (entry + 1))", b())
    table, summary = variable_table(model, X, Y), model[-1].summary()
    cut, quotient = (
        ratio(*row) for row in summary[["odds_ratio", "or_lower", "or_upper"]].to_numpy()[1:]
    )
    assert table.loc[("dose", "", "dose > 3: yes"), ["subjects", 7]].tolist() == [
        f"{(X['dose'] > 3).sum()}",
        cut,
    ]
    assert table.loc[("age / (entry + 1)", "", "per unit"), 7] == quotient


def test_a_column_that_cannot_be_varied_alone_keeps_its_test_and_says_so():
    table = X.assign(top=X["dose"] + X["entry"] + 1)
    model = make_pipeline(Formula("dose + np.log(top - dose)"), b()).fit(table, Y)
    shown = variable_table(model, table, Y)
    assert shown.index.unique("row").tolist() == ["Any effect"]
    assert "For dose and top, which cannot be varied alone" in shown.attrs["notes"][-1]


@pytest.mark.parametrize("is_array", [False, True])
def test_plain_columns_that_are_products_of_others_are_interactions_and_curves(is_array):
    text = "male + age + dose + I(dose**2) + male:age"
    terms = Formula(text).fit_transform(X)
    terms = terms.to_numpy() if is_array else terms
    plain, stated = (
        variable_table(b().fit(terms, Y), terms, Y),
        variable_table(fit(text, b()), X, Y),
    )
    assert plain.to_numpy().tolist() == stated.to_numpy().tolist()


def test_other_transformers_give_the_table_of_the_same_formula():
    table = X[["arm", "age", "dose"]].assign(arm=X["arm"].map({"a": 5, "b": 15, "c": 45}))
    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["arm"]),
        (make_pipeline(StandardScaler(), PolynomialFeatures(include_bias=False)), ["age", "dose"]),
    )
    model = make_pipeline(columns, b()).fit(table, Y)
    same = make_pipeline(Formula("C(arm) + age * dose + I(age**2) + I(dose**2)"), b()).fit(table, Y)
    pd.testing.assert_frame_equal(
        variable_table(model, table, Y, exposure="arm"),
        variable_table(same, table, Y, exposure="arm"),
    )


def test_the_entry_age_has_its_time_at_risk_and_nobody_is_compared_before_entry():
    model = fit("entry + male", AgeGrid(b(entry_column="entry"), AGES), LATE)
    found = blocks(model, y=LATE, exposure="male")
    assert_lines_are_the_effects(model, found, ONE.assign(entry=0.0))
    assert found["entry"].lines[-1].cells[4] == "not entered"
    assert list(p_values(found["entry"])) == ["Any effect"]
    unadjusted, adjusted = (line.estimates for line in found["male"].lines if not line.is_reference)
    assert_allclose(unadjusted, adjusted)  # the entry age and the time at risk stay
    curved = variable_table(fit("poly(entry, 2)", y=LATE), X, LATE)
    assert curved[4].iloc[4] == "not entered" != curved[7].iloc[4]


def test_the_unadjusted_fit_has_the_weights_clusters_and_curves_of_the_model():
    given = {"sample_weight": 1 + X["male"].to_numpy(), "cluster": np.arange(N) // 3}
    spline = AgeSpline(b(), AGES, df=2, constant=["age", "arm[c]"])
    lines = blocks(fit("age + arm + male", spline, **given), exposure="arm", **given)["arm"].lines
    alone = fit("arm", AgeSpline(b(), AGES, df=2, constant=["arm[c]"]), **given)
    for line in lines[:3]:
        assert line.is_unadjusted
        assert_allclose(line.estimates, from_effects(alone, ONE.assign(arm="a"), arm=line.label))


def test_a_loaded_model_is_refitted_only_if_it_needs_no_censoring_model_of_the_users(tmp_path):
    model = fit("male + age", AgeSpecificLogisticLT(7, start_age=0))
    own, loaded = (
        variable_table(one, X, Y, exposure=1) for one in (model, round_trip(model, tmp_path))
    )
    assert own.index[0] == ("male", "Unadjusted", "0")
    pd.testing.assert_frame_equal(own, loaded)
    table = variable_table(round_trip(fit("male + age", b()), tmp_path), X, Y, exposure=1)
    assert "lacks its censoring model" in table.attrs["notes"][-1]
    with pytest.raises(ValueError, match="does not use the exposure 'dose'"):
        variable_table(model, X, Y, exposure="dose")


def test_frequency_weights_give_the_table_of_repeated_rows():
    counts = 1 + 3 * (X["dose"].to_numpy() > 4)
    rows, text = np.repeat(np.arange(N), counts), "arm + np.log(dose)"
    model = fit(text, b(weight_type="frequency"), sample_weight=counts)
    repeated = X.iloc[rows].reset_index(drop=True), Y[rows]
    expected = variable_table(make_pipeline(Formula(text), b()).fit(*repeated), *repeated)
    pd.testing.assert_frame_equal(variable_table(model, X, Y, sample_weight=counts), expected)


def test_separation_failed_ages_and_ages_between_a_splines_own():
    table = X.assign(arm=X["arm"].mask((TIME > 5) & (np.arange(N) < 60), "d"))
    model = make_pipeline(Formula("arm"), AgeGrid(b(), [1e-9, 4, 10])).fit(table, Y)
    shown = variable_table(model, table, Y).droplevel([0, 1])
    assert shown.loc["d", [1e-9, 4]].tolist() == ["not fitted", "not estimable"]
    assert "(" in shown.loc["b", 4]
    spline = fit("age", AgeSpline(b(), AGES, df=2))
    between = spline[-1].summary(ages=[5.5]).iloc[1][["odds_ratio", "or_lower", "or_upper"]]
    row = variable_table(spline, X, Y, ages=5.5).iloc[0]
    assert row[["cases", 5.5]].tolist() == [f"{np.sum(TIME <= 5.5)}", ratio(*between)]


def test_the_terminal_has_the_same_cells_in_fewer_rows():
    model = fit("male * age + dose")
    full, short = variable_table(model, X, Y, ages=7), terminal_table(model, X, Y, ages=7)
    assert short.columns.tolist() == ["By time 7", "p", "p, change"]
    cell, *tests = full.loc["dose"].itertuples(index=False)
    assert short.loc["dose, per unit"].tolist() == [cell[2], *(test.p for test in tests)]
    assert short.index[0] == "male: 1 against 0"
    assert short.loc["  male: 1", "By time 7"] == full.loc[("age", "male: 1", "per unit"), 7]


def test_the_page_has_each_block_with_its_tests_and_shows_labels_as_text():
    labels = Labels(columns={"male": "<b>Sex</b>"}, levels={"male": {0: "F & co", 1: "M"}})
    study = Study.of(fit("male * dose"), X, Y, None, None, labels)
    table = VariableTable.of(study, study.words)
    environment = Environment(
        loader=PackageLoader("agelogit.report", "_templates"), autoescape=True
    )
    macro = environment.get_template("variables.html").module.variable_table
    page = Page(str(macro(table.for_page(table.ages, [10]), 1)))
    expected = table.as_frame().loc[("dose", "<b>Sex</b>: F & co", "per unit")].tolist()[:-1]
    assert [cell.strip() for cell in page.row("Odds", "<b>Sex</b>: F & co")] == expected
    assert "Interaction with <b>Sex</b>: p" in page.text
    assert "By time 10\N{DAGGER}" in page.text


def panels(count):
    return np.ravel(Figure().subplots(1, count))


def test_the_dose_response_has_a_named_panel_for_each_stratum_with_the_effects_curves():
    model = fit("male * ns(dose, df=2) + age")
    labels = Labels(
        time_unit="years", columns={"dose": "$Dose$"}, levels={"male": {1: "M", 0: "F"}}
    )
    drawn = plot_dose_response(model, X, "dose", reference=2, labels=labels, ax=panels(2))
    for ax, male, title in zip(drawn, (1, 0), ("male: M", "male: F"), strict=True):
        assert (ax.get_title(), ax.get_xlabel()) == (title, "$Dose$")
        assert [one.get_text() for one in ax.get_legend().texts] == [f"By {t} years" for t in AGES]
        doses, base = ax.lines[0].get_xdata(), ONE.assign(male=male, dose=2)
        rows = base.loc[[0] * len(doses)].reset_index(drop=True).assign(dose=doses)
        expected = odds_ratios(model, rows, rows.assign(dose=2)).loc[7]
        assert_allclose(ax.lines[1].get_ydata(), expected["odds_ratio"])
        edge = ax.collections[1].get_paths()[0].vertices[:, 1]
        assert_allclose(
            [edge.min(), edge.max()], [expected["lower"].min(), expected["upper"].max()]
        )
        own = X["dose"][X["male"] == male]
        assert min((own < doses[0]).sum(), (own > doses[-1]).sum()) >= 5
    men = plot_dose_response(model, X[X["male"] == 1], "dose", ax=panels(1)[0])
    assert men.get_title() == "male: 1"


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("male", {}, "compares the levels of 'male'"),
        ("age", {}, "does not use 'age'"),
        ("dos", {}, "column is 'dos', but X has"),
        ("dose", {"reference": 99}, "would be an extrapolation"),
        ("dose", {"reference": "low"}, "must be one value"),
        ("dose", {"ages": 5}, "fitted at age 7 alone"),
        ("dose", {}, "2 strata. Pass one for each"),
    ],
)
def test_what_has_no_dose_response_is_refused(column, options, message):
    with pytest.raises(ValueError, match=message):
        plot_dose_response(fit("male * dose", b()), X, column, ax=panels(1), **options)
