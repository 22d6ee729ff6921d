"""Who was analysed: the flow, the missing values and the baseline table, against counts by hand."""

import numpy as np
import pandas as pd
import pytest

from agelogit import pool
from agelogit.report import Labels, write_calculator
from agelogit.report._internal import Notes, Participants
from agelogit.report._page import NO_VALUE
from tests.oracles import LT, A, simulate, with_km
from tests.report.reports import fitted, numbers, report

LABELS = Labels(event="relapse", columns={"dose": "Dose (Gy)"}, levels={"male": {1: "M", 0: "F"}})
ROW = np.arange(400)


def share(rows, among):
    return f"{(rows & among).sum()} ({100 * rows[among].mean():.1f}%)"


def with_gaps(X, y):
    """Doses are missing more often for men, and some also lack their sex or their outcome."""
    X = X.assign(dose=X["dose"].mask(ROW % np.where(X["male"], 3, 8) == 0))
    X["male"] = X["male"].mask(ROW < 7)
    missing = X.isna().assign(status=ROW >= 395)
    ends = np.where(missing["status"], None, np.where(y["event"], "event", "censored"))
    exclusions = {
        "an unknown outcome": ROW >= 395,
        "missing values": missing.any(axis=1).to_numpy(),
    }
    return Participants(X, missing, ends, exclusions), ~exclusions["missing values"]


def test_every_subject_of_the_file_is_accounted_for_once(tmp_path):
    X, y = simulate(400, entry=True)
    known, kept = with_gaps(X, y)
    X, y, weight = X[kept], y[kept], 1.0 * (ROW[: kept.sum()] > 2)
    model, _ = fitted(LT(6, start_age=2), X, y, sample_weight=weight)
    notes = Notes(participants=known)
    page = report(tmp_path, model, X, y, labels=LABELS, sample_weight=weight, notes=notes)
    n_early, is_in = np.sum(y["time"][3:] <= 2), (y["time"] > 2) & (weight > 0)
    assert page.words_in("Participant flow") == [
        "400 subjects in the data",
        f"{(~kept).sum()} excluded",
        "An unknown outcome: 5",
        f"Missing values: {(~kept).sum() - 5}",
        f"{kept.sum()} remained",
        f"{3 + n_early} excluded",
        "A sampling weight of 0: 3",
        f"No follow-up after age 2: {n_early}",
        f"{is_in.sum()} analysed",
        f"Relapse: {np.sum(y['event'] & is_in)}",
        f"Censored: {np.sum(~y['event'] & is_in)}",
    ]
    excluded = f"Of 400 subjects, {share(is_in.sum() <= ROW, ROW >= 0)} were excluded: 5 for an"
    summary, methods = page.text.split("Methods")[::2]
    assert excluded in summary
    assert excluded in methods
    write_calculator(model, tmp_path / "calculator.html", notes=notes)
    left_out = f"{(~kept).sum()} of 400 subjects were left out for an unknown outcome and missing"
    assert left_out in (tmp_path / "calculator.html").read_text("utf-8")


@pytest.mark.usefixtures("no_figures")
def test_missing_values_are_counted_by_outcome_and_by_exposure(tmp_path):
    X, y = simulate(400)
    known, kept = with_gaps(X, y)
    data, options = (X[kept], y[kept]), {"labels": LABELS, "notes": Notes(participants=known)}
    model, no_dose = with_km(A).fit(*data), known.missing["dose"].to_numpy()
    page = report(tmp_path, model, *data, exposure="male", **options)
    groups = ROW >= 0, y["event"] & (ROW < 395), ~y["event"] & (ROW < 395)
    by_outcome = page.table("Missing values, by outcome")
    assert by_outcome[0] == ["", "All", "Relapse", "Censored"]
    assert by_outcome[2] == ["Dose (Gy)", *(share(no_dose, group) for group in groups)]
    assert by_outcome[-1] == ["Any of these", *(share(~kept, group) for group in groups)]
    sexes = [(known.X["male"] == value).to_numpy() for value in (1, 0)]
    assert page.row("Missing values, by male", "Dose (Gy)") == [share(no_dose, s) for s in sexes]
    assert "Another 5 are in none of these groups" in page.text
    assert "Another 7 are in none of these groups" in page.text

    header, sizes, *_ = report(tmp_path, model, *data, exposure="dose", **options).table(
        "Missing values, by Dose"
    )
    assert int(sizes[1]) == np.sum(known.X["dose"] <= numbers(header[1])[0])
    assert sum(map(int, sizes[1:])) == np.sum(~no_dose)


@pytest.mark.usefixtures("no_figures")
def test_a_small_group_is_not_described_and_a_whole_file_says_so(tmp_path):
    X, y = simulate(400)
    model, ends = with_km(A).fit(X, y), np.where(ROW < 3, "competing", "event")
    page = report(tmp_path, model, X, y, notes=Notes(participants=Participants(X, X.isna(), ends)))
    assert "No subject was excluded, and no value was missing." in page.text
    known = Participants(X, X.isna().assign(centre=ROW < 2), ends)
    page = report(tmp_path, model, X, y, notes=Notes(participants=known))
    assert page.row("Missing values", "centre") == ["2 (0.5%)", "0 (0.0%)", NO_VALUE]


@pytest.mark.usefixtures("no_figures", "lenient")
def test_a_pooled_model_describes_the_subjects_as_they_were_recorded(tmp_path):
    X, y = simulate(400)
    recorded = with_gaps(X, y)[0].X
    copies = [recorded.fillna({"dose": dose, "male": 1}) for dose in (5, 6)]
    model = pool([with_km(A).fit(copy, y) for copy in copies])
    page = report(tmp_path, model, copies[0], y, exposure="male", incomplete=recorded)
    men, gaps = (recorded["male"] == 1).to_numpy(), recorded.isna()
    assert page.row("The subjects", "Subjects")[::2] == ["400", str(men.sum())]
    quartiles = recorded["dose"][men].quantile([0.5, 0.25, 0.75])
    assert numbers(page.row("The subjects", "dose")[2]) == pytest.approx(quartiles, abs=0.005)
    assert page.row("The subjects", "Missing")[2] == share(gaps["dose"], men)
    whose = (
        f"of dose and male, in {share(gaps.any(axis=1), ROW >= 0)} of the subjects, were imputed"
    )
    assert page.text.count(whose) == 2
    assert "before imputation" in page.text
    for wrong, fault in [
        (recorded[1:], "must have the 400 rows of X"),
        (recorded[["dose"]], "and the columns 'dose', 'male'"),
        (pd.DataFrame(recorded[::-1].to_dict("list")), "differ in 'dose' where it is not missing"),
    ]:
        with pytest.raises(ValueError, match=fault):
            report(tmp_path, model, copies[0], y, incomplete=wrong)


@pytest.mark.usefixtures("no_figures", "lenient")
def test_standardised_risks_average_over_all_the_imputed_copies(tmp_path):
    X, y = simulate(400)
    copies = [X.assign(dose=X["dose"].mask(ROW % 2 == 0, dose)) for dose in (-2, 2)]
    model, index = pool([with_km(A).fit(copy, y) for copy in copies]), ROW[::-1]
    each = [[model.predict(copy.assign(male=male)).mean() for male in (0, 1)] for copy in copies]
    assert np.ptp(each, axis=0).min() > 0.02
    frames = [copy.set_axis(index) for copy in copies]
    page = report(tmp_path, model, frames, pd.DataFrame(y, index), exposure="male")
    shown = np.array([numbers(row[2]) for row in page.table("Risks by")[2:]])
    assert shown[:, 0] == pytest.approx(100 * np.mean(each, axis=0), abs=0.05)
    assert "in all the imputed copies" in page.text
    assert "crude risks take their groups from one imputed copy" not in page.text
    twice, once = (report(tmp_path, model, given, y, exposure="dose") for given in ([X, X], X))
    assert twice.table("Risks by") == once.table("Risks by")  # a subject counts once
    assert "crude risks take their groups from one imputed copy" in once.text
    with pytest.raises(ValueError, match="a list of 2 imputed copies, but the model was fitted to"):
        report(tmp_path, with_km(A).fit(X, y), copies, y)
