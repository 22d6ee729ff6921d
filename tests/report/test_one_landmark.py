"""A, B or DR with a `start_age`, beside the same fit to those under observation, from time 0."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import AgeGrid, load_model, make_outcome, recalibrate, save_model
from agelogit.censoring import KaplanMeier
from agelogit.effects import standardized_risks
from agelogit.exceptions import AgelogitWarning
from agelogit.metrics._internal import validate_in_cohort, validate_in_folds
from agelogit.report import write_calculator
from tests.oracles import B, no_stray_warning, simulate, with_km
from tests.report.reports import numbers, report

pytestmark = no_stray_warning
X, Y = simulate(600, entry=True, competing=True)
X = X.assign(group=(np.arange(600) % 2).astype(float), entry=Y["entry"])
ROWS = (Y["entry"] <= 2) & (Y["time"] > 2)
SINCE = make_outcome(Y["time"][ROWS] - 2, (Y["event"] + 2 * Y["competing"])[ROWS], cause=1)


@pytest.fixture(scope="module")
def models():
    landmark = AgeGrid(with_km(B, start_age=2), [4, 6]).fit(X, Y)
    return landmark, AgeGrid(with_km(B), [2, 4]).fit(X[ROWS], SINCE)


def test_risks_are_standardised_over_those_under_observation(models):
    table = standardized_risks(models[0], X, Y, "group")
    assert_allclose(table, standardized_risks(models[1], X[ROWS], SINCE, "group"), rtol=1e-6)
    assert table.attrs["population"] == "at_start_age"


def test_recalibration_uses_those_under_observation(models):
    half, km = np.arange(600) < 400, KaplanMeier()
    found = recalibrate(models[0], X[half], Y[half], censoring_model=km)
    expected = recalibrate(models[1], X[ROWS & half], SINCE[half[ROWS]], censoring_model=km)
    assert_allclose(found.summary(), expected.summary(), rtol=1e-6)


def test_validation_scores_those_under_observation(models, tmp_path):
    save_model(models[0], tmp_path / "model.json")
    loaded, km = load_model(tmp_path / "model.json"), KaplanMeier()
    with pytest.warns(AgelogitWarning):
        found = validate_in_cohort(loaded, X, Y, censoring_model=km)
    with pytest.warns(AgelogitWarning):
        expected = validate_in_cohort(models[1], X[ROWS], SINCE, censoring_model=km)
    assert found.kind == "apparent"
    assert_allclose(found.scores, expected.scores, rtol=1e-6, atol=1e-9)
    assert validate_in_folds(models[0], X, Y).summary.n_subjects == ROWS.sum()


@pytest.mark.usefixtures("no_figures")
def test_the_pages_have_the_landmarks_numbers_and_words(models, tmp_path):
    page = report(tmp_path, models[0], X, Y, exposure="group")
    other = report(tmp_path, models[1], X[ROWS], SINCE, exposure="group")
    for caption in ("Risks by group", "What each estimate rests on"):
        found, expected = ([row[1:] for row in one.table(caption)] for one in (page, other))
        assert found == expected
    entry = numbers(page.row("The subjects analysed", "Age at entry (entry)")[0])
    assert_allclose(entry, np.quantile(Y["entry"][ROWS], [0.5, 0.25, 0.75]), atol=0.01)
    assert f"{(~ROWS).sum()} ({(~ROWS).mean():.1%}) were excluded for not being under" in page.text
    assert "average over all who were under observation at age 2" in page.text
    for words in ("followed beyond", "delayed entry", "At risk just then", "everyone observed"):
        assert words not in page.text
    write_calculator(models[0], tmp_path / "calculator.html")
    text = (tmp_path / "calculator.html").read_text("utf-8")
    assert f"the {ROWS.sum()} subjects who were under observation at age 2" in text
