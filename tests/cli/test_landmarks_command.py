"""The risk from the current age, from a file with the visits of pbcseq."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, AgeLandmarks, Formula, load_model, save_model
from agelogit.report import _figures
from tests.estimators.test_landmarks import BY_NAME, DEATH, PBC, VISITS, liver
from tests.oracles import B

OUTCOME = "--follow-up futime --follow-up-unit days --event status --cause 2"
EACH = "--id id --measured-at day"
MODEL = "--formula 'np.log(bili)' --approach B --ages 4,6,8 --no-validation --jobs 1"
FIT = f"fit pbc.csv {OUTCOME} {MODEL} --landmarks 1,3 --horizon 5 {EACH}"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(_figures, "_picture", lambda name, *_: _figures.Picture("", name))
    monkeypatch.setattr(_figures, "figure_files", lambda _: {})
    PBC.to_csv(tmp_path / "pbc.csv", index=False)
    people = pd.DataFrame({"age": 50, "bili": [1.0, 4], "albumin": 3.5, "now": [3, 1]})
    people.to_csv(tmp_path / "people.csv", index=False)
    return people


@pytest.fixture
def saved(tmp_path):
    model = liver(start_ages=[1, 3]).fit(VISITS, DEATH, **BY_NAME)
    save_model(model, tmp_path / "model.json")
    save_model(model.models_[1], tmp_path / "single.json")
    return model


def test_fit_equals_python_and_its_settings_repeat_it(run):
    result = run(FIT.replace("--no-validation", ""))
    assert result.status == 0
    assert "Of 312 subjects, by 'status': 140 events" in result.notes
    assert "1,945 visits. 'day' was read as days since entry" in result.notes
    assert "1 to 6" in result.out
    assert "the AUC is" in result.out
    grid = AgeGrid(B(), [4, 6, 8], monotone=True)
    model = AgeLandmarks(make_pipeline(Formula("np.log(bili)"), grid), [1, 3], horizon=5)
    expected = model.fit(VISITS, DEATH, **BY_NAME).summary()
    table = pd.read_csv("results/coefficients.csv", index_col=[0, 1, 2])
    assert table.index.names == ["start_age", "age", "term"]
    assert_allclose(table["coef"], expected["coef"], rtol=1e-9)
    assert "held out of the fit" in Path("results/calculator.html").read_text("utf-8")
    assert "Who counted from each start" in Path("results/report.html").read_text("utf-8")
    assert run("fit --config results/analysis.toml --no-validation --output again").status == 0
    assert_allclose(load_model("again/model.json").summary(), expected, rtol=1e-9)


def test_visits_as_dates_equal_visits_as_ages_and_a_dropped_visit_is_said(run):
    born = pd.Timestamp("1950-01-01")
    days = {"entry": 0 * PBC["day"], "exit": PBC["futime"], "visit": PBC["day"]}
    dates = {name: born + pd.to_timedelta(own + 7305, "D") for name, own in days.items()}
    table = PBC.assign(**dates, born=born, bili=PBC["bili"].mask(PBC.index == 4))
    table.to_csv("dates.csv", index=False)
    flags = "--time exit --entry entry --birth-date born --id id --measured-at visit --drop-missing"
    ages = "--landmarks 21.5 --ages 26 --event status --cause 2"
    assert run(f"fit dates.csv {MODEL} {flags} {ages}").status == 0
    row = load_model("results/model.json").diagnostics().iloc[0]
    known = table[(table["years"] <= 1.5) & (DEATH["time"] > 1.5)].dropna().groupby("id")["years"]
    assert row["at_risk"] == known.ngroups
    assert row["median_time_since_measurement"] == pytest.approx(
        1.5 - known.max().median(), abs=0.01
    )
    for name in ("report", "calculator"):
        assert "1 of 1,945 visits were left out" in Path(f"results/{name}.html").read_text("utf-8")


@pytest.mark.parametrize("flags", ["--approach LT --smooth", "--cluster family --exposure stage"])
def test_a_row_for_each_subject_with_entry_ages(run, cohort, fit_command, flags):
    cohort.assign(family=cohort.index // 2).to_csv("cohort.csv", index=False)
    result = run(fit_command(f"--landmarks 12,15 {flags}", formula="C(stage) + dose"))
    assert result.status == 0
    entered = (cohort["entry"] <= 12) | ("LT" in flags)
    count = (entered & (cohort["exit"] > 12)).sum()
    assert result.out.partition("Subjects analysed")[2].split()[0] == str(count)
    assert "Age now" in Path("results/calculator.html").read_text("utf-8")


def test_predict_gives_the_ages_after_each_subjects_own(run, saved, files):
    result = run("predict model.json people.csv --current-age now")
    table, risks = pd.read_csv(io.StringIO(result.out)), saved.predict(files, files["now"])
    keys = [[1, 3, 4], [1, 3, 6], [1, 3, 8], [2, 1, 4], [2, 1, 6]]
    assert table[["row", "current_age", "age"]].to_numpy().tolist() == keys
    assert_allclose(table["risk"], risks[np.isfinite(risks)])
    assert "empty" not in result.notes
    result = run("predict model.json people.csv --current-age now --ages 8")
    assert len(pd.read_csv(io.StringIO(result.out))) == 1
    assert "1 subject(s), first in the file's row 3" in result.notes


def test_validate_scores_each_start_age(run, saved):
    PBC[PBC["id"] > 60].to_csv("other.csv", index=False)
    result = run(f"validate model.json other.csv {OUTCOME} {EACH}")
    assert result.status == 0
    scores = pd.read_csv("validation/scores.csv", index_col=["start_age", "age", "metric"])
    assert f"{scores.loc[(3, 8, 'roc_auc'), 'estimate']:.2f} (" in result.out
    assert scores.index.unique("start_age").tolist() == [1, 3]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --imputation age", "--landmarks and --imputation"),
        (FIT.replace("--approach B", "--start-age 1"), "Both say where the risks start"),
        (FIT.replace("--landmarks 1,3", ""), "--horizon is for the risk from the current age"),
        (FIT.replace("--id id", ""), "give both --id and --measured-at"),
        (f"{FIT} --measured-at futime", "which another flag names too"),
        (f"{FIT} --approach LT", "LT cannot use visits"),
        (f"{FIT} --landmarks 1,8", "Drop it from --landmarks"),
        (f"{FIT} --id status", "Rows 2 and "),
        (f"{FIT} --landmarks 0:3:0.02 --ages 3.1:5:0.01", "too large to save"),
    ],
)
def test_a_fit_that_cannot_be_is_refused(refusal, command, message):
    assert message in refusal(command)


def test_a_saved_model_refuses_the_wrong_flags(refusal, saved):
    validate = f"validate model.json pbc.csv {OUTCOME}"
    for command, message in {
        "predict model.json people.csv": "Name that column with --current-age",
        "predict single.json people.csv --current-age now": "single.json is none",
        "predict model.json people.csv --current-age bili": "is 4.0 in row 3, which was not fitted",
        "predict model.json people.csv --current-age now --ages 5": "the model's are 4, 6, 8",
        validate: "Name their columns with --id and --measured-at",
        f"{validate} {EACH} --recalibrate slope": "--recalibrate cannot be used",
        f"{validate} {EACH}".replace("model.json", "single.json"): "single.json is none",
    }.items():
        assert message in refusal(command)
