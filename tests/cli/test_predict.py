"""`agelogit predict` against the model in memory."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpline, Formula, make_outcome, save_model
from agelogit import AgeSpecificLogisticLT as LT
from agelogit._cli import _limits, _predict
from agelogit._estimators import ModelView
from agelogit.censoring import KaplanMeier
from tests.cli.files import write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AGES, COMMAND = [18, 20, 22, 25], "predict model.json patients.csv"
PATIENTS = pd.DataFrame(
    {"entry": [6.5, 12.0], "site": ["Zürich", "Basel"], "stage": [3, 1], "dose": [2.0, 1.25]}
)
FORMULA = Formula("entry + site + C(stage) + np.log(dose)")


def single(age=None, **settings):
    return AgeSpecificLogisticA(age, censoring_model=KaplanMeier(), **settings)


@pytest.fixture
def save(cohort, tmp_path):
    y = make_outcome(cohort["exit"], cohort["status"] == "dead", entry=cohort["entry"])
    PATIENTS.to_csv(tmp_path / "patients.csv", index=False)

    def save(model, X=cohort):
        save_model(model.fit(X, y), tmp_path / "model.json")
        return model

    return save


@pytest.fixture
def model(save):
    return save(AgeGrid(make_pipeline(FORMULA, single(entry_column="entry")), AGES))


def risks(result):
    assert result.status == 0, result.err
    return pd.read_csv(io.StringIO(result.out), dtype={"id": str})


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "dta", "sav", "xpt"])
def test_it_gives_the_models_risks_by_subject_and_age(run, model, tmp_path, kind):
    found = risks(run(f"predict model.json {write(PATIENTS, tmp_path, kind).name}"))
    assert list(found) == ["row", "age", "risk", "lower", "upper"]
    assert found[["row", "age"]].values.tolist() == [[row, age] for row in (1, 2) for age in AGES]
    expected = model.predict_interval(PATIENTS).swaplevel().sort_index()
    np.testing.assert_allclose(found.iloc[:, 2:], expected[["risk", "lower", "upper"]], rtol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_pipeline(FORMULA, AgeGrid(single(), AGES)),
        lambda: make_pipeline(FORMULA, single(20)),
        lambda: make_pipeline(FORMULA, AgeSpline(single(), AGES, df=3)),
    ],
)
def test_every_shape_of_model(run, save, make):
    expected = save(make()).predict(PATIENTS).ravel()
    np.testing.assert_allclose(risks(run(COMMAND))["risk"], expected, rtol=1e-12)


def test_a_model_without_a_formula_takes_its_columns_by_name(run, save, cohort):
    expected = save(single(20), cohort[["dose", "entry"]]).predict(PATIENTS[["dose", "entry"]])
    np.testing.assert_allclose(risks(run(COMMAND))["risk"], expected)
    PATIENTS.assign(dose=2000).to_csv("patients.csv")
    assert "'dose' lies outside" in run(COMMAND).notes
    save(single(20), cohort[["dose", "entry"]].to_numpy())
    PATIENTS.rename(columns={"dose": "x0", "entry": "x1"}).to_csv("patients.csv")
    np.testing.assert_allclose(risks(run(COMMAND))["risk"], expected)


@pytest.mark.parametrize("in_fit", [int, float, str])
@pytest.mark.parametrize("in_file", [[3, 1], [3.0, 1.0], ["3", "1.0"]])
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_level_is_read_as_it_was_at_the_fit(run, save, cohort, tmp_path, in_fit, in_file, kind):
    X = cohort.astype({"stage": in_fit})
    model = save(make_pipeline(Formula("C(stage)"), single(20)), X)
    path = write(pd.DataFrame({"stage": in_file}), tmp_path, kind)
    expected = model.predict(PATIENTS.astype({"stage": in_fit}))
    np.testing.assert_allclose(risks(run(f"predict model.json {path.name}"))["risk"], expected)


def test_rows_keep_their_numbers_and_identifiers_stay_text(run, model):
    patients = PATIENTS.iloc[[0, 0, 1]].assign(dose=[2, None, 1.25], name=["=1+1", "b", "007"])
    Path("patients.csv").write_text("A title\n" + patients.to_csv(index=False), "utf-8")
    result = run(f"{COMMAND} --drop-missing --id name --ages 25")
    assert risks(result)[["row", "id"]].values.tolist() == [[1, "'=1+1"], [3, "007"]]
    np.testing.assert_allclose(risks(result)["risk"], model.predict(PATIENTS)[:, -1])
    assert "1 of 3 rows were dropped" in result.notes


def test_a_note_names_its_subject_as_the_output_does(run, model):
    patients = PATIENTS.iloc[[0, 0, 1]].assign(dose=[None, 2, 2000], name=["a", "b", "in row 2"])
    Path("patients.csv").write_text("A title\n" + patients.to_csv(index=False), "utf-8")
    result = run(f"{COMMAND} --drop-missing --id name --ages 25")
    assert risks(result)[["row", "id"]].values.tolist() == [[2, "b"], [3, "in row 2"]]
    assert "first in the file's row 5 (the output's row 3, id 'in row 2')." in result.notes
    assert "'dose' in 1 (first in the file's row 3)" in result.notes


def test_an_entry_date_becomes_an_age(run, refusal, model):
    dated = PATIENTS.assign(born="1990-05-17", entry=["1996-05-17", "2002-05-17"])
    dated.to_csv("patients.csv")
    assert "give --entry entry --birth-date COLUMN" in refusal(COMMAND)
    found = risks(run(f"{COMMAND} --entry entry --birth-date born"))["risk"]
    np.testing.assert_allclose(found, model.predict(PATIENTS.assign(entry=[6, 12])).ravel())


def test_it_says_which_risks_are_empty_or_extrapolated(run, model):
    PATIENTS.assign(entry=[6.5, 21], dose=[2000, 2]).to_csv("patients.csv")
    result = run(COMMAND)
    assert risks(result)["risk"].isna().tolist() == [False] * 4 + [True, True, False, False]
    assert "2 risk(s) are empty, at age 18, 20" in result.notes
    assert "'dose' lies outside" in result.notes


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({"site": ["Basel", "Bern"]}, "", "'Bern' in row 3, which is not a level of the model"),
        ({"stage": [1, 2.5]}, "", "'2.5' in row 3, which is not a level"),
        ({"dose": [1, "high"]}, "", "'high' in row 3, which is not a number"),
        ({"dose": [1, 0]}, "", "first in row 3"),
        ({"dose": [1, None]}, "", "--drop-missing"),
        ({}, "--ages 21", "Age 21 is not among"),
        ({}, "--birth-date born", "--entry and --birth-date go together"),
        ({}, "--output patients.csv", "it is an input"),
        ({}, "--output new/../model.json", "it is an input"),
        ({}, "--output .", "it is a folder"),
    ],
)
def test_a_mistake_gives_one_message(refusal, model, change, flags, message):
    PATIENTS.assign(**change).to_csv("patients.csv")
    assert message in refusal(f"{COMMAND} {flags}")


def test_the_model_comes_first_and_the_risks_have_a_limit(refusal, model, monkeypatch):
    assert "The model comes first" in refusal("predict patients.csv model.json")
    monkeypatch.setattr(_limits, "RISKS", 7)
    assert "2 subjects at 4 ages make more risks than the limit of 7" in refusal(COMMAND)


def test_blocks_change_neither_the_risks_nor_the_notes(run, refusal, model, cohort, monkeypatch):
    patients = cohort.head(7).assign(entry=[6, 21, 7, 8, 19, 9, 10], name=list("abc=efg"))
    patients.to_csv("patients.csv")
    whole = run(f"{COMMAND} --id name")
    monkeypatch.setattr(_predict, "_RISKS_IN_A_BLOCK", 8)
    in_blocks = run(f"{COMMAND} --id name")
    pd.testing.assert_frame_equal(risks(in_blocks), risks(whole), rtol=1e-12)
    assert "3 risk(s) are empty, at age 18, 20" in in_blocks.notes
    assert in_blocks.notes.split("Note:")[1:] == whole.notes.split("Note:")[1:]
    assert run(f"{COMMAND} --id name --output risks.csv").status == 0
    assert Path("risks.csv").read_text("utf-8") == in_blocks.out
    # A mistake in the last block is found before the first is written.
    patients.assign(dose=[1] * 6 + [0]).to_csv("patients.csv")
    assert "first in row 8" in refusal(COMMAND)


def test_a_block_allows_for_the_ages_that_are_not_asked_for(run, model, cohort, monkeypatch):
    sizes, intervals = [], ModelView.intervals

    def counted(view, X, ages):
        sizes.append(len(X))
        return intervals(view, X, ages)

    cohort.head(8).to_csv("patients.csv")
    monkeypatch.setattr(ModelView, "intervals", counted)
    monkeypatch.setattr(_predict, "_RISKS_IN_A_BLOCK", 2 * len(AGES))
    assert len(risks(run(f"{COMMAND} --ages 25"))) == 8
    assert set(sizes) == {2}


def test_it_repeats_the_cautions_about_the_model(run, save, cohort):
    X = cohort[["entry", "dose"]]
    save(AgeGrid(single(entry_column="entry"), AGES), X)
    assert not run(COMMAND).notes
    save(AgeGrid(single(), [20, 47]), X)
    assert "Warning: Too little follow-up. At age 47, some subjects" in run(COMMAND).notes


def test_it_says_when_the_model_cannot_tell_the_entry(run, save, cohort):
    save(make_pipeline(Formula("center(entry) + dose"), single(20)))
    assert "a risk at an age before the entry" in run(COMMAND).notes
    save(LT(20, start_age=12), cohort[["dose"]])
    assert "before the entry" not in run(COMMAND).notes
    y = make_outcome(cohort["exit"] - cohort["entry"], cohort["status"] == "dead")
    save_model(single(10).fit(cohort[["dose"]], y), "model.json")
    assert "before the entry" not in run(COMMAND).notes


def test_identifiers_in_a_guessed_encoding_get_a_note(run, model):
    PATIENTS.assign(name=["René", "Eva"]).to_csv("patients.csv", encoding="cp1252")
    assert "in which 'name' has 'René'" in run(f"{COMMAND} --id name").notes
