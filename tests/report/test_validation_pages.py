"""The report's validation section, the page for another cohort, and the calculator's statement."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, Formula, load_model, make_outcome, pool, recalibrate, save_model
from agelogit._findings import collected
from agelogit.censoring import KaplanMeier
from agelogit.metrics import evaluate
from agelogit.metrics._internal import validate_in_cohort
from agelogit.report import _validation, write_calculator, write_report, write_validation
from agelogit.report._internal import validation_page
from tests.oracles import LT, A, simulate, with_km
from tests.report.reports import Page, numbers, report

KM = {"censoring_model": KaplanMeier()}
(X, Y), (X2, Y2) = simulate(900), simulate(400, seed=2)
SHOWN = ["roc_auc", "scaled_brier_score", "calibration_slope", "observed_to_expected"]
MODEL = with_km(A).fit(X, Y)


def read(path):
    return Page(path.read_text("utf-8"))


def calculator(model, folder):
    write_calculator(model, folder / "calculator.html")
    return " ".join((folder / "calculator.html").read_text("utf-8").split())


def assert_row_is(cells, scores):
    expected = scores.loc[SHOWN, ["estimate", "lower", "upper"]]
    assert_allclose([numbers(cell) for cell in cells], expected, atol=0.0051)


def test_the_report_has_the_scores_out_of_fold_and_the_calculator_states_them(tmp_path, no_figures):
    tested = write_report(MODEL, X, Y, tmp_path / "report.html", validate=True)
    page, scores = read(tmp_path / "report.html"), evaluate(MODEL, X, Y, cv=5, metrics=SHOWN, **KM)
    assert_row_is(page.row("Scores out of fold", "5")[1:], scores.loc[5])
    assert "The model shows little overfitting at time 5" in page.text
    assert "5-fold cross-validation" in page.text
    assert {"Calibration by time 5, out of fold", "Decision curve by time 5, out of fold"} < {
        *page.figures
    }
    save_model(tested, tmp_path / "model.json")
    words = calculator(load_model(tmp_path / "model.json"), tmp_path)
    assert f"higher risk {scores.loc[(5, 'roc_auc'), 'estimate']:.0%} of the time" in words
    assert "900 subjects of its own study" in words
    assert "No test in another cohort" in words
    assert "no validation on record" in calculator(MODEL, tmp_path)
    assert "Validation" not in report(tmp_path, MODEL, X, Y).text


def test_overfitting_and_noise_are_said_in_words(tmp_path, no_figures):
    wide = X.join(pd.DataFrame(np.random.default_rng(0).normal(size=(900, 20))).add_prefix("n"))
    with collected():
        model, small = with_km(A).fit(wide[:300], Y[:300]), with_km(A).fit(X[:60], Y[:60])
    tested = write_report(model, wide[:300], Y[:300], tmp_path / "report.html", validate=True)
    assert "overfitted at time 5" in (text := read(tmp_path / "report.html").text)
    assert "fewer terms, a penalty or more cases would help" in text
    assert "it is overfitted" in calculator(tested, tmp_path)
    page = report(tmp_path, small, X[:60], Y[:60], validate=True)
    assert "At time 5 the scores are too noisy to judge" in page.text


def test_the_methods_say_whether_all_the_imputed_copies_were_scored(tmp_path, no_figures):
    copies = [X.assign(dose=X["dose"] + np.sin(at * X.index) / 9) for at in (1, 2)]
    with collected():
        pooled = pool([with_km(A).fit(one, Y) for one in copies])
    assert "Each of the 2 imputed" in report(tmp_path, pooled, copies, Y, validate=True).text
    assert "Only one imputed copy" in report(tmp_path, pooled, copies[0], Y, validate=True).text


@pytest.mark.parametrize("step", ["the folds", "the figures"])
def test_a_validation_that_fails_leaves_the_rest_of_the_report(
    step, tmp_path, monkeypatch, no_figures
):
    def crash(*_):
        raise RuntimeError("broken")

    if step == "the folds":
        monkeypatch.setattr("agelogit.metrics._validation.read_folds", crash)
    else:
        monkeypatch.setattr(_validation, "shown_scores", crash)
    with collected():
        write_report(MODEL, X, Y, tmp_path / "report.html", validate=True)
    page = read(tmp_path / "report.html")
    assert "The validation failed" in page.text
    assert "could not be tested" in page.text
    assert page.tables.keys() == report(tmp_path, MODEL, X, Y).tables.keys()


def test_the_page_for_another_cohort(tmp_path):
    site = np.array(["a", "b"])[np.arange(900) % 2]
    model = make_pipeline(Formula("dose + site"), AgeGrid(with_km(A), [5, 9]))
    model.fit(X.assign(site=site), Y)
    other = X2.assign(site=np.where(X2.index < 12, "<b>new", site[:400]))
    other.loc[20:23, "dose"] = 50.0
    y = make_outcome(np.minimum(Y2["time"], 6), Y2["event"] & (Y2["time"] < 6))
    by = pd.Series(np.where(X2.index % 40, "$x^$ <i>", "tiny"), name="centre")
    with pytest.warns(UserWarning, match="scores"):
        tested = write_validation(model, other, y, tmp_path / "v.html", by=by, **KM)
    page = read(tmp_path / "v.html")
    scores = evaluate(model, other[12:], y[12:], ages=5, metrics=SHOWN, **KM)
    assert_row_is(page.row("Scores in this cohort", "5")[1:], scores.loc[5])
    assert "No scores at time 9: fewer than 5 subjects are followed" in page.text
    seen, _, above = page.row("The subjects against", "dose")
    assert numbers(above)[0] == (other["dose"] > numbers(seen)[1]).sum() >= 4
    assert page.row("The subjects against", "site: <b>new, in 12 (3.0%)")[0] == "never seen"
    assert "No scores for tiny" in page.text
    assert "$x^$ <i>" in page.words_in("AUC by centre")
    assert "i" not in page.tags
    assert "in another cohort, of 388 subjects" in calculator(tested, tmp_path)


def test_risks_that_are_too_low_and_apparent_scores_are_said_to_be_so(tmp_path, no_figures):
    sooner = make_outcome(Y2["time"] / 1.8, Y2["event"])
    with collected():
        local = recalibrate(MODEL, X2, sooner, **KM)
        before, after = (validate_in_cohort(one, X2, sooner, **KM) for one in (MODEL, local))
    page = Page(validation_page(before, after).decode())
    assert "risks by then were too low" in page.text
    with collected():
        scores = evaluate(local, X2, sooner, metrics=SHOWN, **KM).loc[5]
    assert_row_is(page.row("Apparent scores after", "5")[1:], scores)
    assert "to whom it was recalibrated. These are apparent" in calculator(after.model, tmp_path)


def test_a_cohort_in_another_unit_gets_a_page_that_says_so(tmp_path, no_figures):
    days = make_outcome(Y2["time"] * 365, Y2["event"])
    model = with_km(A).fit(X.to_numpy(), Y)
    with pytest.warns(UserWarning, match="shorter unit|no scores"):
        assert write_validation(model, X2.to_numpy(), days, tmp_path / "v.html") is model
    page = read(tmp_path / "v.html")
    assert "could not be scored" in page.text
    assert "shorter unit" in page.text
    assert page.row("The subjects against", "x0")


def test_so_does_one_that_ends_before_the_starting_age(tmp_path, no_figures):
    with collected():
        model = LT(5, start_age=1).fit(X, Y)
        write_validation(
            model, X2, make_outcome(Y2["time"] / 365, Y2["event"]), tmp_path / "v.html"
        )
    assert "longer unit" in read(tmp_path / "v.html").text
