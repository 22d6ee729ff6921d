"""The numbers in a report, against counts by hand."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpline,
    Formula,
    __version__,
    load_model,
    make_outcome,
    pool,
    save_model,
)
from agelogit.censoring import KaplanMeier
from agelogit.effects import standardized_risks
from agelogit.report import Labels, write_calculator
from tests.oracles import DR, LT, A, B, aalen_johansen, simulate, with_km
from tests.report.reports import fitted, numbers, report

pytestmark = pytest.mark.usefixtures("no_figures", "small_default_forest")


def risks_in(page, column):
    """The estimates of one column, in per cent, from the top down."""
    return [numbers(row[column])[0] for row in page.table("Risks by")[1:] if row[column]]


def test_the_cohort_and_its_follow_up_are_counted(tmp_path):
    X, y = simulate(300, entry=True, ties=True, competing=True)
    page = report(tmp_path, fitted(with_km(A), X, y)[0], X, y, exposure="male")
    men = X["male"] == 1
    assert page.row("The subjects", "Subjects") == ["300", str(sum(~men)), str(sum(men))]
    quartiles = X["dose"][men].quantile([0.5, 0.25, 0.75])
    assert numbers(page.row("The subjects", "dose")[2]) == pytest.approx(quartiles, abs=0.005)
    deaths = y["competing"].sum()
    assert page.row("The subjects", "Competing event")[0] == f"{deaths} ({deaths / 3:.1f}%)"
    header, *bands = page.table("Follow-up")
    sums = {name: sum(numbers(row[at])[0] for row in bands) for at, name in enumerate(header)}
    assert (sums["Started"], sums["Event"]) == (300, y["event"].sum())
    assert sums["Person-time"] == pytest.approx(np.sum(y["time"] - y["entry"]))
    low, high = numbers(bands[1][0])
    assert int(bands[1][3]) == np.sum(y["event"] & (y["time"] > low) & (y["time"] <= high))
    assert "competing event first never becomes a case" in page.text


def test_without_entry_ages_it_speaks_of_time_and_the_crude_risk_is_aalen_johansen(tmp_path):
    X, y = simulate(300, competing=True)
    model = with_km(B).fit(X, y)
    page = report(tmp_path, model, X, y, exposure="male")
    assert "between the start of follow-up (time 0) and time 5" in page.text
    assert "By age" not in page.text
    crude = [100 * aalen_johansen(y[X["male"] == value], 5) for value in (0, 1)]
    standardised = [100 * model.predict(X.assign(male=value)).mean() for value in (0, 1)]
    assert risks_in(page, 1) == pytest.approx(crude, abs=0.05)
    assert risks_in(page, 2) == pytest.approx(standardised, abs=0.05)
    assert risks_in(page, 3) == pytest.approx([0, np.diff(standardised)[0]], abs=0.05)
    assert risks_in(page, 4) == pytest.approx([1, standardised[1] / standardised[0]], abs=0.005)


@pytest.mark.parametrize("entry_column", [None, "entry"])
def test_the_crude_risk_from_entry_is_the_share_of_cases_among_those_entered(
    tmp_path, entry_column
):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"entry": rng.integers(0, 8, 400), "male": rng.integers(2, size=400)})
    onset = X["entry"] + rng.exponential(8, 400)
    y = make_outcome(np.minimum(onset, 20), onset < 20, entry=X["entry"])
    grid = AgeGrid(with_km(A, entry_column=entry_column), [4, 9])
    page = report(tmp_path, fitted(grid, X, y)[0], X, y, exposure="male")
    entered = X["entry"].lt if entry_column else X["entry"].le
    shares = [(onset <= t)[entered(t) & (X["male"] == m)].mean() for t in (4, 9) for m in (0, 1)]
    assert risks_in(page, 1) == pytest.approx(100 * np.array(shares), abs=0.05)
    assert "own entry into the cohort" in page.text


def test_the_crude_risk_from_entry_allows_for_censoring(tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"entry": rng.uniform(0, 8, 4000), "male": rng.integers(2, size=4000)})
    onset, lost = X["entry"] + rng.exponential(10, 4000), X["entry"] + rng.uniform(0, 20, 4000)
    y = make_outcome(np.minimum(onset, lost), onset < lost, entry=X["entry"])
    page = report(tmp_path, fitted(with_km(A, 10), X, y)[0], X, y, exposure="male")
    # The curve from the first entry age would give 63%, and ignoring censoring 37%.
    assert risks_in(page, 1) == pytest.approx(
        100 * (onset <= 10).groupby(X["male"]).mean(), abs=1.5
    )


def test_from_a_starting_age_both_risks_start_there(tmp_path):
    X, y = simulate(500, entry=True)
    page = report(tmp_path, fitted(LT(6, start_age=2), X, y)[0], X, y, exposure="male")
    crude = []
    for own in (y[X["male"] == 0], y[X["male"] == 1]):
        ages = own["time"][own["event"] & (own["time"] > 2) & (own["time"] <= 6)]
        at_risk = np.array([np.sum((own["entry"] < t) & (own["time"] >= t)) for t in ages])
        crude.append(100 * (1 - np.prod(1 - 1 / at_risk)))
    assert risks_in(page, 1) == pytest.approx(crude, abs=0.05)
    assert "between age 2 and age 6, for someone alive and free of it at age 2" in page.text
    assert "average over all who were followed beyond age 2" in page.text
    assert f"{np.mean(y['entry'][y['time'] > 2] > 2):.0%} entered after that age" in page.text
    assert f"500 subjects, {np.sum(y['time'] <= 2)} (" in page.text
    assert "were excluded for no follow-up after age 2" in page.text


def test_a_continuous_exposure_is_cut_into_thirds_and_set_to_their_medians(tmp_path):
    X, y = simulate(300)
    X["dose"] = X["dose"].rank()
    model = with_km(A).fit(X, y)
    page = report(tmp_path, model, X, y, exposure="dose")
    labels = [row[0] for row in page.table("Risks by")[2:]]
    assert labels == [
        "51 (crude: up to 101)",
        "151 (crude: over 101, up to 200)",
        "250 (crude: over 200)",
    ]
    assert risks_in(page, 1)[0] == pytest.approx(
        100 * aalen_johansen(y[X["dose"] <= 101], 5), abs=0.05
    )
    assert risks_in(page, 2)[0] == pytest.approx(
        100 * model.predict(X.assign(dose=51)).mean(), abs=0.05
    )


@pytest.mark.parametrize(
    ("dose", "labels"),
    [
        (np.r_[[0.1234] * 150, 1:51], ["0.1234 (crude: up to 1)", "26 (crude: over 1)"]),
        (
            np.r_[np.linspace(0, 0.999, 50), [1] * 150],
            ["0.49 (crude: up to 0.99)", "1 (crude: over 0.99)"],
        ),
        (
            np.repeat([0, 10, 20, 95], [140, 30, 29, 1]),
            ["0 (crude: up to 0)", "10 (crude: over 0)"],
        ),
    ],
)
def test_an_exposure_with_many_ties_is_cut_in_two(tmp_path, dose, labels):
    X, y = simulate()
    X["dose"] = dose
    page = report(tmp_path, with_km(A).fit(X, y), X, y, exposure="dose")
    assert [row[0] for row in page.table("Risks by")[2:]] == labels
    assert "outside the data" not in page.text


def test_frequency_weights_give_the_report_of_the_repeated_rows(tmp_path):
    X, y = simulate()
    counts = np.arange(200) % 3
    rows = np.repeat(np.arange(200), counts)
    model = with_km(A, weight_type="frequency").fit(X, y, counts)
    weighted = report(tmp_path, model, X, y, exposure="dose", sample_weight=counts)
    X, y = X.iloc[rows], y[rows]
    assert weighted.tables == report(tmp_path, with_km(A).fit(X, y), X, y, exposure="dose").tables


def test_sampling_weights_and_clusters_reach_both_risks(tmp_path):
    X, y = simulate()
    weight, twice = 1 + 2 * ~y["event"], np.tile(np.arange(200), 2)
    model = with_km(A).fit(X, y, weight)
    once = report(tmp_path, model, X, y, exposure="male", sample_weight=weight)
    women = np.repeat(np.flatnonzero(X["male"] == 0), weight[X["male"] == 0])
    assert risks_in(once, 1)[0] == pytest.approx(100 * aalen_johansen(y[women], 5), abs=0.05)
    assert "without their sampling weights" in once.text
    X, y, options = X.iloc[twice], y[twice], {"sample_weight": weight[twice], "cluster": twice}
    doubled = report(tmp_path, with_km(A).fit(X, y, **options), X, y, exposure="male", **options)
    for column in (1, 2):  # a copy of each subject in their own cluster adds nothing
        cells = [numbers(page.table("Risks by")[2][column]) for page in (once, doubled)]
        assert cells[1] == pytest.approx(cells[0], abs=0.11)
    assert "within 200 clusters" in doubled.text


def test_the_methods_name_the_jackknife(tmp_path):
    (X, y), centre = simulate(), np.arange(200) % 8
    model = with_km(A, variance="jackknife").fit(X, y, cluster=centre)
    text = report(tmp_path, model, X, y, cluster=centre).text
    assert "jackknife standard errors" in text
    assert "t distribution with 7 degrees" in text
    assert "Few clusters" not in text


def test_every_form_of_one_model_gives_the_same_tables(tmp_path):
    X, y = simulate(300)
    X["arm"] = np.tile(["a", "b", "c"], 100)
    formula, grid = Formula("dose + arm"), AgeGrid(with_km(DR), [6, 3])
    around = make_pipeline(formula, grid).fit(X, y)
    save_model(around, tmp_path / "model.json")
    forms = [
        AgeGrid(make_pipeline(formula, with_km(DR)), [3, 6]).fit(X, y),
        make_pipeline(clone(formula), AgeSpline(with_km(DR), [3, 6], df=2)).fit(X, y),
        GridSearchCV(around, {}, cv=2).fit(X, y),
        load_model(tmp_path / "model.json"),
    ]
    expected = report(tmp_path, around, X, y, exposure="arm")
    assert "Unadjusted" in expected.text
    assert "male" not in expected.text
    for model in forms:
        page = report(tmp_path, model, X, y, exposure="arm")
        assert page.tables.keys() == expected.tables.keys()
        for caption, rows in expected.tables.items():
            if model is forms[-1] and caption.startswith("Odds"):  # a file cannot be refitted
                assert "There is no unadjusted odds ratio" in page.text
                assert page.tables[caption][-4:] == rows[-4:]
            else:
                assert page.tables[caption] == rows
        assert "censoring_model=KaplanMeier(" in page.folded
        assert ("cross-validation" in page.text) == isinstance(model, GridSearchCV)


def test_a_pooled_model_says_so(tmp_path, lenient):
    X, y = simulate()
    noise = np.random.default_rng(1).normal(size=(2, 200))
    copies = [X.assign(dose=X["dose"] + one) for one in noise]
    model = pool([with_km(A).fit(copy, y) for copy in copies])
    text = report(tmp_path, model, copies[0], y, exposure="male").text
    assert "2 imputed copies were pooled by Rubin's rules" in text
    assert "Too few imputations" in text
    with pytest.raises(ValueError, match="X is one of the imputed copies"):
        report(tmp_path, model, pd.concat(copies), np.tile(y, 2))


def test_an_array_behind_a_scaler_has_odds_ratios_in_its_own_units(tmp_path):
    X, y = simulate()
    model = make_pipeline(StandardScaler(), with_km(A)).fit(X.to_numpy(), y)
    page, plain = report(tmp_path, model, X.to_numpy(), y, exposure=-1), with_km(A).fit(X, y)
    cell = page.row("Odds", "x0, per unit")[-1]
    assert numbers(cell)[0] == pytest.approx(np.exp(plain.coef_[0]), abs=0.005)
    assert "Risks by x1" in page.text


def test_a_column_transformer_names_the_terms_on_the_page(tmp_path):
    X, y = simulate(300)
    X["rare"] = 1.0 * (y["time"] > 15)
    steps = make_column_transformer(("passthrough", ["male", "rare"]), (StandardScaler(), ["dose"]))
    model, _ = fitted(make_pipeline(steps, AgeGrid(with_km(A), [3, 5])), X, y)
    page = report(tmp_path, model, X, y)
    names = ["passthrough__male", "passthrough__rare", "standardscaler__dose"]
    assert [row[0] for row in page.table("Coefficients")[2:]] == names
    assert "Odds ratio of dose, per unit, by time" in page.figures
    assert "There is no estimate for passthrough__rare" in page.text
    assert not re.search(r"\bx[012]\b", page.text + page.folded)


@pytest.mark.parametrize(
    ("formula", "is_explained"), [("`Smoker:` + dose", False), ("`Smoker:` * dose", True)]
)
def test_interactions_are_explained_only_where_there_is_one(tmp_path, formula, is_explained):
    X, y = simulate()
    X = X.rename(columns={"male": "Smoker:"})
    page = report(tmp_path, make_pipeline(Formula(formula), with_km(A)).fit(X, y), X, y)
    assert ("Interaction with dose" in page.text) == is_explained


def test_a_grade_has_the_levels_that_it_has_in_the_effects(tmp_path):
    X, y = simulate(400)
    X["grade"] = 1 + np.arange(400) % 8
    model = with_km(A).fit(X, y)
    page = report(tmp_path, model, X, y, exposure="grade")
    assert [row[0] for row in page.table("Risks by")[2:]] == list("12345678")
    assert standardized_risks(model, X, y, "grade").index.unique("value").tolist() == [*range(1, 9)]
    expected = [100 * model.predict(X.assign(grade=grade)).mean() for grade in range(1, 9)]
    assert risks_in(page, 2) == pytest.approx(expected, abs=0.05)


def test_the_methods_name_the_weights_the_paper_and_the_version(tmp_path):
    X, y = simulate()
    text = report(tmp_path, with_km(A).fit(X, y), X, y).text
    for words in ("(IPCW)", "arXiv:2603.23767", f"by agelogit {__version__}, with Python"):
        assert words in text


@pytest.mark.parametrize(
    ("model", "phrases"),
    [
        (DR(5), ["100 trees on the model's terms and the age at entry", "spline in age with up"]),
        (with_km(DR, covariates=["male"]), ["function of the model's terms, dose and the age at"]),
        (LT(6, start_age=2), ["spline in the cohort's cumulative hazard", "a Poisson regression"]),
    ],
)
def test_the_methods_name_the_working_models_and_what_they_saw(tmp_path, model, phrases):
    X, y = simulate(300, entry=True)
    text = report(tmp_path, fitted(model, X, y)[0], X, y).text
    assert all(phrase in text for phrase in ["piecewise-exponential hazard", *phrases])


@pytest.mark.parametrize("formula", ["C(grade)", "grade"])
def test_single_precision_levels_are_shown_and_grouped_as_typed(tmp_path, formula):
    X, y = simulate()
    X["grade"] = np.resize(np.float32([0.1, 0.7]), 200)
    model, labels = (
        make_pipeline(Formula(formula), with_km(A)),
        Labels(levels={"grade": {0.7: "b"}}),
    )
    page = report(tmp_path, model.fit(X, y), X, y, exposure="grade", labels=labels)
    assert page.table("The subjects")[:2] == [
        ["", "All", "b", "0.1"],
        ["Subjects", "200", "100", "100"],
    ]
    assert report(tmp_path, model, X, y).row("The subjects", "0.1") == ["100 (50.0%)"]


def test_a_long_grid_shows_round_ages_and_folds_the_rest(tmp_path):
    X, y = simulate()
    page = report(tmp_path, AgeGrid(with_km(A), np.arange(2, 8.1, 0.5)).fit(X, y), X, y)
    assert page.table("Odds")[0][3:] == [f"By time {age}" for age in (2, 4, 6, 8)]
    assert "By time 7.5" in page.folded


def test_other_subjects_or_weights_are_refused_and_the_old_report_stays(tmp_path):
    X, y = simulate()
    weight = 1 + np.arange(200) % 4
    model = A(5, censoring_model=KaplanMeier()).fit(X, y, weight)
    before = report(tmp_path, model, X, y, sample_weight=weight / 7).html
    with pytest.raises(ValueError, match="at_risk = 200, but y gives 150"):
        report(tmp_path, model, X[:150], y[:150], sample_weight=weight[:150])
    with pytest.raises(ValueError, match="other sample weights"):
        report(tmp_path, model, X, y, sample_weight=weight[::-1])
    with pytest.raises(ValueError, match="fitted with sample_weight, so"):
        report(tmp_path, model, X, y)
    with pytest.raises(ValueError, match="X has the columns 'dose', 'male'"):
        report(tmp_path, model, X, y, sample_weight=weight, exposure="sex")
    assert (tmp_path / "report.html").read_text("utf-8") == before


def test_the_report_and_the_calculator_count_late_entrants_alike(tmp_path):
    X, y = simulate(300, entry=True)
    age = round(np.quantile(y["entry"], 0.9), 1)
    model = fitted(with_km(A).set_params(t0=age), X, y)[0]
    entered, cases = np.sum(y["entry"] <= age), np.sum(y["event"] & (y["time"] <= age))
    words = f"the {entered} subjects who had entered the cohort by then, of whom {cases} were seen"
    write_calculator(model, tmp_path / "calculator.html")
    text = report(tmp_path, model, X, y).text
    assert entered < 300
    assert "in a cohort of 300 subjects" in text
    assert words in text
    assert words in (tmp_path / "calculator.html").read_text("utf-8")


@pytest.mark.parametrize("levels", [[0.5, 1.5, 2.5], ["former", "never", "now"]])
def test_risks_are_compared_with_the_level_that_the_odds_ratios_are(tmp_path, levels):
    X, y = simulate(300)
    X["smoking"] = np.resize(levels, 300)
    model = make_pipeline(Formula(f"C(smoking, Treatment({levels[1]!r}))"), with_km(A)).fit(X, y)
    page = report(tmp_path, model, X, y, exposure="smoking")
    order = [levels[at] for at in (1, 0, 2)]
    assert page.table("Risks by")[2][::4] == [str(levels[1]), "1 (reference)"]
    crude = [100 * aalen_johansen(y[X["smoking"] == level], 5) for level in order]
    standardised = [100 * model.predict(X.assign(smoking=level)).mean() for level in order]
    assert risks_in(page, 1) == pytest.approx(crude, abs=0.06)
    assert risks_in(page, 2) == pytest.approx(standardised, abs=0.06)
