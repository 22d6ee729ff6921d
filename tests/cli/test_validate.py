"""The validation within `agelogit fit`, and `agelogit validate` against the same in Python."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from agelogit import (
    AgeGrid,
    AgeSpecificLogisticA,
    Formula,
    load_model,
    make_outcome,
    pool,
    recalibrate,
    save_model,
)
from agelogit._cli import _validate
from agelogit._estimators import ModelView
from agelogit._scoring import METRICS
from agelogit.censoring import KaplanMeier
from agelogit.metrics import _validation, evaluate
from agelogit.report import Labels
from tests.cli.conftest import OUTCOME

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COMMAND = f"validate model.json other.csv {OUTCOME}"


def text(path):
    return " ".join(Path(path).read_text("utf-8").split())


def outcome(frame):
    return make_outcome(frame["exit"], frame["status"] == "dead", entry=frame["entry"])


def summaries(path):
    return ModelView.of(load_model(path)).estimates.validations


class TestInTheFit:
    @pytest.fixture
    def command(self, cohort, fit_command):
        return fit_command("--ages 25", formula="dose").replace("--no-validation", "--jobs 3")

    def test_it_is_on_by_default_and_reaches_every_result(self, run, command, monkeypatch):
        monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True)
        result = run(command)
        (summary,) = summaries("results/model.json")
        auc = f"{summary.by_age[0].roc_auc[0]:.2f}"
        assert (result.status, summary.kind, summary.n_subjects) == (0, "folds", 300)
        assert f"the AUC by age 25 is {auc} (" in result.out
        assert f"AUC {auc}," in text("results/calculator.html")
        assert "Scores out of fold" in text("results/report.html")
        assert list(Path("results/figures").glob("calibration*.png"))
        assert ("Validating" in result.err, "/5" in result.err) == (True, True)

    @pytest.mark.parametrize("error", [MemoryError(), ValueError("No luck.")])
    def test_a_failure_costs_no_result(self, run, command, monkeypatch, quick_report, error):
        def fail(*_):
            raise error

        monkeypatch.setattr(_validation, "fit_copy", fail)
        skipped = run(f"{command} --no-validation --output skipped")
        failed = run(command)
        assert (skipped.status, failed.status) == (0, 0)
        assert "validation" not in skipped.out + skipped.notes
        assert "Warning: The out-of-fold validation failed" in failed.notes
        for name in ("model.json", "coefficients.csv", "calculator.html"):
            assert text(f"results/{name}") == text(f"skipped/{name}")
        assert "no validation on record" in text("results/calculator.html")


@pytest.fixture
def files(cohort, run):
    """A model of half of the cohort. The other half has higher risks for its doses."""
    own, other = cohort[:150], cohort[150:].reset_index(drop=True)
    other = other.assign(dose=(other["dose"] * 0.8).round(2))
    estimator = AgeSpecificLogisticA(censoring_model=KaplanMeier())
    model = make_pipeline(Formula("site + dose"), AgeGrid(estimator, [20, 25]))
    labels = Labels(event="death", time_unit="years", columns={"dose": "Dose (Gy)"})
    save_model(model.fit(own, outcome(own)), "model.json", labels=labels)
    other.to_csv("other.csv", index=False)
    return model, other


@pytest.fixture
def quick_page(monkeypatch):
    monkeypatch.setattr(_validate, "validation_page", lambda *_, **__: b"page")


def assert_scores(model, X, y, **sampling):
    found = pd.read_csv("validation/scores.csv").set_index(["age", "metric"])
    expected = evaluate(model, X, y, metrics=list(METRICS), **sampling)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    return found


def test_it_scores_by_subgroup_and_recalibrates(run, files):
    model, frame = files
    Path("a.toml").write_text("by = 'stage'\n[labels]\ncolumns.stage = '<Stage>'")
    result = run(f"{COMMAND} --config a.toml --recalibrate slope")
    assert result.status == 0
    scores = assert_scores(model, frame[["site", "dose"]], outcome(frame))
    assert "{:.2f} (".format(scores.loc[25, "roc_auc"].iloc[0]) in result.out
    page, calculator = text("validation/validation.html"), text("validation/calculator.html")
    for words in ("&lt;Stage&gt;", "Dose (Gy)", "Apparent scores after recalibration", "--by"):
        assert words in page
    assert ("Dose (Gy)" in calculator, "apparent scores" in calculator) == (True, True)
    expected = recalibrate(model, frame, outcome(frame), slope=True)[-1].summary()
    pd.testing.assert_frame_equal(load_model("validation/model.json")[-1].summary(), expected)


@pytest.mark.usefixtures("quick_page")
class TestOtherCohorts:
    def test_weights_and_clusters(self, run, files):
        model, frame = files
        frame = frame.assign(w=1 + frame.index % 3, family=frame.index // 2)
        frame.to_csv("other.csv", index=False)
        assert run(f"{COMMAND} --weights w --cluster family").status == 0
        sampling = {"sample_weight": frame["w"], "cluster": frame["family"]}
        assert_scores(model, frame[["site", "dose"]], outcome(frame), **sampling)
        assert sorted(path.name for path in Path("validation").iterdir()) == [
            "scores.csv",
            "validation.html",
        ]

    def test_an_unseen_level_leaves_the_rest(self, run, files):
        model, frame = files
        frame.assign(site=frame["site"].mask(frame.index < 4, "Bern")).to_csv("other.csv")
        result = run(f"{COMMAND} --recalibrate intercept")
        assert ("'Bern'" in result.notes, "4 row(s), first in row 2" in result.notes) == (
            True,
            True,
        )
        rest = frame[4:]
        rest.to_csv("rest.csv")
        notes = run("predict validation/model.json rest.csv").notes
        assert "the intervals allow for both cohorts" in notes.partition("Warning:")[0]
        assert_scores(model, rest[["site", "dose"]], outcome(rest))
        expected = recalibrate(model, rest, outcome(rest)).predict(rest)
        np.testing.assert_allclose(load_model("validation/model.json").predict(rest), expected)

    def test_imputed_copies_are_pooled(self, run, files):
        model, frame = files
        copies = [frame.assign(dose=frame["dose"].mask(frame.index < 30, at)) for at in (1, 2, 3)]
        pd.concat(copies, keys=[1, 2, 3], names=["copy", "subject"]).to_csv("other.csv")
        assert run(f"{COMMAND} --imputation copy --recalibrate intercept").status == 0
        assert_scores(model, [one[["site", "dose"]] for one in copies], outcome(frame))
        expected = pool(recalibrate(model, one, outcome(frame)) for one in copies).predict(frame)
        np.testing.assert_allclose(load_model("validation/model.json").predict(frame), expected)

    def test_a_model_that_was_fitted_on_an_array(self, run, files, cohort):
        _, frame = files
        model = AgeSpecificLogisticA(25, censoring_model=KaplanMeier())
        save_model(model.fit(cohort[["dose"]].to_numpy(), outcome(cohort)), "model.json")
        frame.rename(columns={"dose": "x0"}).to_csv("other.csv")
        assert run(f"{COMMAND} --by site --recalibrate intercept").status == 0
        X = frame[["dose"]].to_numpy()
        expected = recalibrate(model, X, outcome(frame)).predict(X)
        np.testing.assert_allclose(load_model("validation/model.json").predict(X), expected)

    def test_an_age_beyond_the_follow_up_has_no_scores(self, run, files):
        _, frame = files
        status = frame["status"].where(frame["exit"] <= 23, "alive")
        frame.assign(exit=frame["exit"].clip(upper=23), status=status).to_csv("other.csv")
        assert "Warning: There are no scores at age 25" in run(COMMAND).notes
        auc = pd.read_csv("validation/scores.csv").query("metric == 'roc_auc'")
        assert auc.iloc[:, 2].isna().tolist() == [False, True]

    def test_an_earlier_model_in_the_folder_is_pointed_out(self, run, files):
        Path("validation").mkdir()
        Path("validation/model.json").write_text("earlier")
        assert "validation also has model.json from an earlier run" in run(COMMAND).notes
        assert "earlier run" not in run(f"{COMMAND} --output .").notes


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by centre", "no column 'centre'"),
        ("--by exit", "--by has"),
        ("--recalibrate both", "invalid choice: 'both'"),
        ("--recalibrate slope --output .", "model.json: it is an input"),
        ("--recalibrate slope --output results", "results holds the results of a fit"),
        ("--config results/analysis.toml", "'formula' is not a setting of this command"),
        ("--time dose", "The model uses 'dose', which is the outcome"),
    ],
)
def test_a_mistake_gives_one_message_and_no_results(refusal, files, flags, message):
    Path("results").mkdir()
    Path("results/analysis.toml").write_text("formula = 'dose'\nwritten.files = ['model.json']")
    assert message in refusal(f"{COMMAND} {flags}")
    assert not Path("validation").exists()


def test_a_model_in_days_refuses_a_follow_up_in_years(refusal, files):
    save_model(files[0], "model.json", labels=Labels(time_unit="days"))
    command = COMMAND.replace("--time", "--follow-up")
    assert "The model's times are in days, but" in refusal(command)
