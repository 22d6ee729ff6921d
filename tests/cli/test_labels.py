"""Labels from the settings, and from the variable labels of the cohort's file."""

import tomllib
from pathlib import Path

import numpy as np
import pyreadstat
import pytest

from agelogit import AgeGrid, load_model
from agelogit._cli._flags import parse_flags
from agelogit.report import Labels, odds_ratio_table

HOSTILE = '=1+1 </script><b>"$x$'
LABELS = f"""
[labels]
event = "death"
time_unit = "years"
columns = {{ dose = '{HOSTILE}', stage = "Stage", exit = "Age at exit", site = "Unused" }}
levels.stage = {{ 3 = "III", 1 = "I", 2 = "II" }}
per.dose = 2
"""


@pytest.fixture
def fit(run, fit_command, cohort):
    def fit(labels, flags="", run=run, **command):
        Path("a.toml").write_text(labels, "utf-8")
        command = {"formula": "entry + C(stage) + dose"} | command
        return run(fit_command(f"--config a.toml {flags}", **command))

    return fit


def test_they_reach_every_result_but_the_coefficients(fit, cohort):
    cohort.loc[:2, "exit"] = np.nan
    cohort.to_csv("cohort.csv", index=False)
    assert fit(LABELS, "--drop-missing").status == 0
    files = {path.name: path.read_text("utf-8") for path in Path("results").glob("*.*")}
    for page in (files["report.html"], files["calculator.html"]):
        assert "of death" in page
        assert "=1+1 &lt;/script&gt;" in page
        assert HOSTILE not in page
    assert "Age at exit" in files["report.html"]  # among the missing values
    assert "status = dead" not in files["calculator.html"]
    assert tomllib.loads(files["analysis.toml"])["labels"] == tomllib.loads(LABELS)["labels"]
    assert ",dose," in files["coefficients.csv"]
    rows = odds_ratio_table(load_model("results/model.json")).index
    assert list(rows[1:5]) == ["Stage: III", "Stage: I", "Stage: II", f"{HOSTILE}, per 2"]


def test_a_files_own_labels_yield_to_the_settings(fit, cohort, quick_report):
    titles = {"entry": "Age at entry", "stage": "Stage", "dose": "Dose"}
    pyreadstat.write_dta(cohort, "cohort.dta", column_labels=titles)
    assert fit("", file="cohort.dta").status == 0
    assert quick_report["labels"] == Labels(columns=titles)
    assert fit("labels.columns.dose = 'Stage'", file="cohort.dta").status == 0
    assert quick_report["labels"].columns == {"entry": "Age at entry", "dose": "Stage"}


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("columns.dosis = 'Dose'", "In a.toml: labels.columns has 'dosis', but"),
        ("per.dosis = 2", "Did you mean 'dose'?"),
        ("levels.stage.4 = 'IV'", "has '4', but the levels of 'stage' are 1, 2, 3"),
        ("columns = 'Dose'", "labels.columns must be a mapping"),
        ("event = 1", "labels.event must be some text"),
        ("per.dose = 0", "must be a number above 0"),
    ],
)
def test_a_mistake_in_them_costs_no_fit(fit, refusal, monkeypatch, labels, message):
    monkeypatch.setattr(AgeGrid, "fit", lambda *_, **__: pytest.fail("It was fitted."))
    assert message in fit(f"[labels]\n{labels}", run=refusal)


def test_a_follow_up_in_days_gives_results_in_years(run, refusal, cohort, quick_report):
    cohort.assign(days=(cohort["exit"] - cohort["entry"]) * 365.25).to_csv("cohort.csv")
    command = "fit cohort.csv --follow-up days --follow-up-unit days --event status --cause dead "
    command += "--censored alive --formula dose --ages 5 --no-validation"
    assert run(command).status == 0
    assert quick_report["labels"].time_unit == "years"
    Path("a.toml").write_text("labels.time_unit = 'Days'")
    assert "are turned into years" in refusal(f"{command} --config a.toml")


@pytest.mark.parametrize("name", ["nafld1", "DMlate", "pbc"])
def test_the_manuals_examples_are_valid_settings(name):
    path = Path(__file__).parents[2] / "docs" / "examples" / f"{name}.toml"
    flags = parse_flags(["fit", f"{name}.csv", "--config", str(path)])
    labels = Labels(**flags.labels)
    assert labels.event
    assert all(column in flags.formula for column in [*labels.levels, *labels.per])
