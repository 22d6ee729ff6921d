"""Labels: their checks, the words for each kind of term, and their way through a saved file."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import AgeGrid, Formula, load_model, make_outcome, save_model
from agelogit._data import check_labels
from agelogit._estimators import Wording
from agelogit.effects import compare_risks, standardized_risks
from agelogit.plotting import plot_coefficients, plot_effects, plot_risk
from agelogit.report import Labels, odds_ratio_table
from tests.oracles import A, with_km

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": RNG.uniform(30, 80, 400),
        "bili": RNG.lognormal(size=400),
        "male": RNG.integers(0, 2, 400),
        "stage": RNG.choice(["I", "II", "III"], 400),
        "smokes": RNG.random(400) < 0.4,
        "body mass": RNG.normal(26, 3, 400),
    }
)
Y = make_outcome(RNG.exponential(600 / X["age"]), RNG.random(400) < 0.8)
LABELS = Labels(
    event="death",
    time_unit="years",
    columns={"age": "Age", "bili": "Bilirubin", "male": "Sex", "stage": "Stage"},
    levels={"male": {1: "Male", 0: "Female"}, "stage": {"III": "Late", "I": "Early"}},
    per={"age": 10},
)


def fit(formula, X=X):
    return make_pipeline(Formula(formula), AgeGrid(with_km(A), [1, 8])).fit(X, Y)


@pytest.fixture(scope="module")
def model():
    return fit("age + np.log2(bili) + male + stage")


def test_the_table_is_in_words_and_in_the_order_of_the_labels(model):
    table, plain = odds_ratio_table(model, labels=LABELS), odds_ratio_table(model)
    same = {
        "Bilirubin, per doubling": "np.log2(bili)",
        "Sex: Male": "male",
        "Sex: Female": "stage[I]",  # both are references
        "Stage: Late": "stage[III]",
        "Stage: Early": "stage[I]",
        "Stage: II": "stage[II]",
        "cases": "cases",
        "at risk": "at risk",
        "caution": "caution",
    }
    assert table.index.tolist() == ["Age, per 10", *same]
    assert table.iloc[1:].to_numpy().tolist() == plain.loc[[*same.values()]].to_numpy().tolist()
    assert table.columns.name == "Time (years)"


def test_per_ten_equals_a_fit_to_a_tenth_of_the_column():
    formula = "center(age) * male + age:smokes"
    scaled = odds_ratio_table(fit(formula), labels=Labels(per={"age": 10}))
    refitted = odds_ratio_table(fit(formula, X.assign(age=X["age"] / 10)))
    assert scaled.to_numpy().tolist() == refitted.to_numpy().tolist()
    assert scaled.index[0] == "age, per 10"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("np.log(bili)", ["Bilirubin, per 2.72-fold increase"]),
        ("np.log10(bili + 1)", ["Bilirubin + 1, per tenfold increase"]),
        ("scale(age) + I((age / 10)**2)", ["Age, per standard deviation", "(Age / 10)²"]),
        ("np.sqrt(`body mass`) + Q('bili')", ["sqrt(body mass)", "Bilirubin"]),
        ("I((stage == 'III') & (bili >= 2))", ["(Stage = Late) and (Bilirubin ≥ 2)"]),
        ("C(age > 60)", ["Age > 60: yes"]),
        ("poly(age, 2)", ["Age, polynomial term 1", "Age, polynomial term 2"]),
        ("C(stage, contr.sum)", ["Stage, contrast 1", "Stage, contrast 2"]),
        ("age:male + C(male)", ["Sex: Male", "Age, per 10 \N{MULTIPLICATION SIGN} Sex: Male"]),
    ],
)
def test_code_is_put_in_words_also_after_loading(tmp_path, formula, expected):
    save_model(model := fit(formula), tmp_path / "model.json", labels=LABELS)
    for words in (Wording.of(model, LABELS), Wording.of(load_model(tmp_path / "model.json"))):
        assert [words.term(term) for term in words.model.terms[1:]] == expected


def test_a_scaled_column_is_not_said_to_be_in_its_own_units():
    steps = StandardScaler(), with_km(A)
    model = make_pipeline(*steps).fit(X[["age", "male"]], Y)
    labels = Labels(columns={"age": "Age"}, levels={"male": {1: "Male"}}, per={"age": 10})
    table = odds_ratio_table(model, labels=labels)
    assert table.index[:2].tolist() == ["Age", "male"]
    assert table.to_numpy().tolist() == odds_ratio_table(model).to_numpy().tolist()


def test_levels_may_be_given_as_text_and_columns_as_a_mapping():
    model = fit("C(male) + smokes")
    levels = {"male": {"0": "Female", "1.0": "Male"}, "smokes": {"true": "Yes", "false": "No"}}
    rows = odds_ratio_table(model, labels=Labels(levels=levels)).index[:4].tolist()
    assert rows == ["male: Female", "male: Male", "smokes: Yes", "smokes: No"]
    assert odds_ratio_table(model, labels={"smokes": "Smoker"}).index[2] == "Smoker"
    array = with_km(A).fit(X[["age"]].to_numpy(), Y)
    assert odds_ratio_table(array, labels={"x0": "Age"}).index[0] == "Age"


@pytest.mark.parametrize(
    ("clock", "unit", "expected"),
    [
        ("time", None, ["time 1", "time 8", "Time"]),
        ("time", "years", ["1 year", "8 years", "Time (years)"]),
        ("age", "years", ["age 1", "age 8", "Age (years)"]),
        ("age", "months", ["age 1 month", "age 8 months", "Age (months)"]),
    ],
)
def test_a_time_has_its_unit(model, clock, unit, expected):
    words = Wording.of(model, Labels(time_unit=unit))
    words = replace(words, origin=replace(words.origin, is_age=clock == "age"))
    assert [words.at(1), words.at(8), words.axis] == expected


@pytest.mark.parametrize(
    ("labels", "fault"),
    [
        ({"columns": {"Bilirubin": "a"}}, "columns has 'Bilirubin', .* Did you mean 'bili'?"),
        ({"per": {"agee": 10}}, "labels.per has 'agee', .* Did you mean 'age'?"),
        ({"levels": {"sex": {0: "a"}}}, "labels.levels has 'sex', but the columns are 'age'"),
        ({"levels": {"stage": {"iii": "a"}}}, "levels of 'stage' are 'I', .* mean 'III'?"),
        ({"levels": {"male": {2: "a"}}}, "has 2, but the levels of 'male' are 0, 1. Correct"),
        ({"levels": {"male": {1: "a", "1": "b"}}}, "the level 1 twice"),
        ({"levels": {"stage": {"I": "II"}}}, "both 'II' and 'I' would be called 'II'"),
        ({"columns": {"age": "bili"}}, "both 'age' and 'bili' would be called 'bili'"),
    ],
)
def test_a_label_for_what_does_not_exist_is_refused(model, tmp_path, labels, fault):
    for use in (
        lambda labels: odds_ratio_table(model, labels=labels),
        lambda labels: save_model(model, tmp_path / "model.json", labels=labels),
        lambda labels: check_labels(labels, X),
    ):
        with pytest.raises(ValueError, match=fault):
            use(Labels(**labels))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("labels", "fault"),
    [
        ({"event": 2}, "labels.event must be some text, not 2"),
        ({"event": "d\udce9c"}, "a character that cannot be shown"),
        ({"event": "Death", "competing": "death"}, "both 'event' and 'competing' would be called"),
        ({"columns": ["age"]}, "labels.columns must be a mapping"),
        ({"columns": {"age": " "}}, r"labels.columns\['age'\] must be some text"),
        ({"levels": {"male": ["F", "M"]}}, r"labels.levels\['male'\] must be a mapping"),
        ({"levels": {"male": {0: "a", 1: "a"}}}, "both 0 and 1 would be called 'a'"),
        *(({"per": {"age": step}}, "a number above 0") for step in (0, "10", True, np.nan)),
        ({"per": {"stage": 2}}, "labels.per has 'stage', whose levels"),
        ({"per": {"male": 2}}, "labels.per has 'male', whose levels"),
        ({"competing": "transplant"}, "fitted without competing events"),
    ],
)
def test_a_label_that_makes_no_sense_is_refused(model, labels, fault):
    with pytest.raises(ValueError, match=fault):
        odds_ratio_table(model, labels=Labels(**labels))


def test_a_loaded_model_has_its_labels_until_it_is_fitted_again(model, tmp_path):
    path, expected = tmp_path / "model.json", odds_ratio_table(model, labels=LABELS)
    save_model(model, path, labels=replace(LABELS, columns={**LABELS.columns, "smokes": "Unused"}))
    assert "Unused" not in path.read_text()
    save_model(pickle.loads(pickle.dumps(load_model(path))), path)
    loaded = load_model(path)
    assert odds_ratio_table(loaded).equals(expected)
    assert odds_ratio_table(loaded, labels={}).equals(odds_ratio_table(model))
    loaded.set_params(agegrid__estimator=with_km(A)).fit(X, Y)
    assert odds_ratio_table(loaded).equals(odds_ratio_table(model))


@pytest.mark.parametrize(
    "change",
    [{"event": 1}, {"per": {"age": 10**400}}, {"levels": {"male": [[[0], "a"]]}}, {"levels": []}],
)
def test_a_file_with_a_damaged_label_is_refused(model, tmp_path, change):
    save_model(model, path := tmp_path / "model.json", labels=LABELS)
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"labels": document["labels"] | change}))
    with pytest.raises(ValueError, match=r"cannot be loaded: .*label"):
        load_model(path)


def test_plots_are_in_words_and_for_the_units_of_per(model, tmp_path):
    labels = replace(LABELS, time_unit="$a^{$")
    save_model(model, tmp_path / "model.json", labels=labels)
    loaded, panels = load_model(tmp_path / "model.json"), Figure().subplots(4)
    plot_coefficients(loaded, terms="age", odds_ratio=True, ax=panels[0])
    assert (panels[0].get_title(), panels[0].get_xlabel()) == ("Age, per 10", "Time ($a^{$)")
    assert panels[0].lines[0].get_ydata() == pytest.approx(np.exp(10 * model[-1].coef_[:, 0]))
    assert plot_risk(loaded, X[:1], ax=panels[1]).get_ylabel().startswith("Risk of death since")
    tables = (effect(model, X, Y, "stage") for effect in (standardized_risks, compare_risks))
    plot_effects(*tables, labels=labels, ax=panels[2:])
    entries = [text.get_text() for text in panels[3].get_legend().get_texts()]
    assert entries[:2] == ["Stage = Late against Early", "Stage = II against Early"]
    panels[0].figure.savefig(tmp_path / "drawn.svg")  # as mathematics, the unit would raise
    with pytest.raises(ValueError, match="different labels of their own"):
        plot_coefficients([model, loaded])
