"""The report and the validation of an `AgeLandmarks`, on the visits of pbcseq."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import AgeGrid, AgeLandmarks, load_model, save_model
from agelogit.censoring import KaplanMeier
from agelogit.exceptions import AgelogitWarning
from agelogit.metrics import evaluate
from agelogit.report import Labels, write_report, write_validation
from tests.estimators.test_landmarks import BY_NAME, DEATH, PBC, VISITS, X, Y, liver, rows_at
from tests.oracles import LT, aalen_johansen, no_stray_warning
from tests.report.reports import Page, numbers, report

pytestmark = [no_stray_warning, pytest.mark.usefixtures("no_figures")]
LABELS = Labels(event="death", time_unit="years", columns={"age": "<Age>"}, per={"age": 10})
KM, ROWS = {"censoring_model": KaplanMeier()}, rows_at(3)


@pytest.fixture(scope="module")
def model():
    return liver(start_ages=[3, 1]).fit(VISITS, DEATH, **BY_NAME)


def test_the_report_has_each_start_ages_own_numbers(model, tmp_path):
    tested = write_report(
        model, VISITS, DEATH, tmp_path / "r.html", labels=LABELS, exposure="bili", validate=True
    )
    page, y = Page((tmp_path / "r.html").read_text("utf-8")), DEATH[ROWS]
    assert [row[0] for row in page.table("Who counted")[1:]] == ["1 to 6", "3 to 8"]
    *counts, lags = page.row("Who counted", "3 to 8")
    ends = PBC.loc[ROWS, "status"][y["time"] <= 8].value_counts()
    assert list(map(int, counts)) == [len(ROWS), ends[2], ends[1], ends[0], 0]
    assert_allclose(numbers(lags), (3 - PBC["years"][ROWS]).quantile([0.5, 0.1, 0.9]), atol=0.05)
    albumin = numbers(page.row("The covariates", "albumin")[1])
    assert_allclose(albumin, PBC["albumin"][ROWS].quantile([0.5, 0.25, 0.75]), atol=0.006)

    crude, own = map(numbers, page.row("The risk of death", "3 to 8"))
    assert crude[0] == pytest.approx(100 * aalen_johansen(y, 8), abs=0.05)
    risks = 100 * model.predict(VISITS.loc[ROWS], 3)[:, 2]
    assert_allclose(own, np.quantile(risks, [0.5, 0.1, 0.9]), atol=0.05)
    header, _, last = page.table("Standardised risks")
    mean = model.predict(VISITS.loc[ROWS].assign(bili=float(header[3])), 3)[:, 2].mean()
    assert numbers(last[3])[0] == pytest.approx(100 * mean, abs=0.05)
    ratio = np.exp(10 * model.summary().loc[(3, 8, "age"), ["coef", "lower", "upper"]])
    assert_allclose(numbers(page.row("Odds ratios", "<Age>, per 10")[1]), ratio, atol=0.005)

    scores = evaluate(model, VISITS, DEATH, cv=5, ages=[8], **KM)
    auc = scores.loc[(3, 8, "roc_auc"), "estimate"]
    assert numbers(page.row("Scores out of fold", "3 to 8")[1])[0] == pytest.approx(auc, abs=0.005)
    save_model(tested, tmp_path / "tested.json")
    save_model(model, tmp_path / "model.json")
    assert (tmp_path / "tested.json").read_text().count('"kind": "folds"') == 2
    assert '"folds"' not in (tmp_path / "model.json").read_text()


def test_a_saved_model_is_scored_in_another_cohort_and_its_subgroups(model, tmp_path):
    save_model(model, tmp_path / "model.json")
    loaded, kept = load_model(tmp_path / "model.json"), (PBC["id"] > 60).to_numpy()
    visits, y, by = VISITS[kept], DEATH[kept], (PBC["id"] % 2)[kept].rename("half")
    with pytest.warns(AgelogitWarning, match="no scores in the subgroup"):
        write_validation(loaded, visits, y, tmp_path / "v.html", by=by, **KM)
    page = Page((tmp_path / "v.html").read_text("utf-8"))
    odd = (by == 1).to_numpy()
    for rows, caption, label, at in (
        (slice(None), "Scores in this cohort", "1 to 6", 1),
        (odd, "Scores from time 1 to time 6", "1", 2),
    ):
        scores = evaluate(model, visits[rows], y[rows], ages=[6], metrics="roc_auc", **KM)
        expected = scores.loc[(1, 6, "roc_auc"), ["estimate", "lower", "upper"]]
        assert_allclose(numbers(page.row(caption, label)[at]), expected, atol=0.005)
    with (
        pytest.warns(AgelogitWarning),
        pytest.raises(ValueError, match="No start age can be scored"),
    ):
        write_validation(loaded, visits[:30], y[:30], tmp_path / "v.html")


def test_a_finding_that_start_ages_share_is_told_once(tmp_path):
    kept = ((PBC["id"] > 20) | (PBC["years"] > 3)).to_numpy()
    with pytest.warns(AgelogitWarning, match="had no measurement"):
        model = liver(start_ages=[1, 2, 3]).fit(VISITS[kept], DEATH[kept], **BY_NAME)
    page = report(tmp_path, model, VISITS[kept], DEATH[kept])
    assert page.text.count("had no measurement") == 1
    assert "from time 1, and likewise any that starts at times 2 and 3" in page.text
    unmeasured = PBC["id"][kept & (PBC["id"] <= 20)].nunique()
    assert page.row("Who counted", "3 to 8")[-2] == str(unmeasured)


def test_lt_on_arrays_with_weights_and_a_start_age_that_failed(tmp_path):
    weight, values = 1.0 + np.arange(len(Y)) % 2, X.to_numpy()
    with pytest.warns(AgelogitWarning, match="7.9 gives NaN"):
        model = AgeLandmarks(AgeGrid(LT(), [4, 8]), [2, 7.9]).fit(values, Y, sample_weight=weight)
    page = report(tmp_path, model, values, Y, sample_weight=weight, exposure=0)
    assert page.table("Who counted")[1][1] == str((Y["time"] > 2).sum())
    assert "There is no result from age 7.9" in page.text
    assert "followed beyond age 2" in page.text
    assert "measurement" not in page.table("Who counted")[0][-1]


@pytest.mark.parametrize(
    ("visits", "arguments", "message"),
    [
        (VISITS.assign(years=VISITS["years"] + 2), {}, "start age 1: "),
        ([VISITS, VISITS], {}, "one X, not imputed copies"),
        (VISITS, {"incomplete": VISITS}, "incomplete is for a pooled model"),
        (VISITS, {"labels": {"sex": "Sex"}}, "'sex'"),
    ],
)
def test_what_does_not_belong_to_the_fit_is_refused(model, tmp_path, visits, arguments, message):
    with pytest.raises(ValueError, match=message):
        write_report(model, visits, DEATH, tmp_path / "report.html", **arguments)


def test_another_model_takes_no_visits(model, tmp_path):
    with pytest.raises(ValueError, match="subject and measured_at are for an AgeLandmarks"):
        write_report(model.models_[3], VISITS, DEATH, tmp_path / "report.html", **BY_NAME)
