"""Whatever is wrong is said, and said once, with or without the fit's own warnings."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from agelogit import AgeGrid, Formula, make_outcome
from agelogit._findings import Finding
from agelogit._utils import Voice
from agelogit.report import Labels
from agelogit.report._internal import Notes
from tests.oracles import DR, LT, A, B, simulate, with_km
from tests.report.reports import fitted, report, spread_entries

pytestmark = pytest.mark.usefixtures("no_figures", "small_default_forest")
PLAIN, DELAYED = simulate(300), simulate(400, entry=True)


def headings(page):
    return re.findall(r"<li><p><b>(.*?)\.</b>", page.html)


def with_group(data, members):
    return data[0].assign(group=members * 1.0), data[1]


def acute():
    """A third have the event just after they enter."""
    X, y = DELAYED
    early = np.arange(400) % 3 == 0
    time = np.where(early, y["entry"] + np.linspace(0.01, 0.1, 400), y["time"])
    return X, make_outcome(time, y["event"] | early, entry=y["entry"])


FAULTS = {
    "No result": (AgeGrid(with_km(A), [1e-4, 5, 900]), PLAIN),
    "No convergence": (with_km(A, max_iter=1), PLAIN),
    "Separation": (with_km(A), with_group(PLAIN, PLAIN[1]["time"] > 15)),
    "Too little follow-up": (with_km(A, 20), spread_entries()),
    "The entry age is not in the model": (with_km(A, 20), spread_entries()),
    "Weights far from 1": (with_km(A, 9, max_weight=1), PLAIN),
    "Few at risk": (LT(5, start_age=0.05), DELAYED),
    "A group is hardly seen": (LT(6, start_age=1), with_group(DELAYED, np.arange(400) < 9)),
    "The time since entry matters": (LT(6, start_age=1), acute()),
    "Entry at the very age": (with_km(A, 2), simulate(300, entry=True, ties=True)),
    "A column repeats the outcome": (with_km(A), with_group(PLAIN, PLAIN[1]["time"])),
    "Failed bootstrap replicates": (
        with_km(A, variance="bootstrap", n_bootstrap=12),
        with_group(PLAIN, (PLAIN[1]["time"] > 15) | (PLAIN[1]["event"].cumsum() == 1)),
    ),
}


@pytest.mark.parametrize("heading", FAULTS)
def test_what_the_fit_warns_of_is_said_once_with_or_without_its_warnings(tmp_path, heading):
    model, (X, y) = FAULTS[heading]
    model, notes = fitted(model, X, y)
    alone, noted = report(tmp_path, model, X, y), report(tmp_path, model, X, y, notes=notes)
    assert notes
    assert headings(alone).count(heading) == 1
    assert noted.text == alone.text


@pytest.mark.parametrize(
    ("heading", "model"),
    [
        ("Capped weights", with_km(A, max_weight=1.2)),
        ("Few cases", with_km(A, 0.08)),
        ("Few at risk", with_km(A, 20)),
        ("Shrunken estimates", with_km(A, penalty=0.1)),
        ("Late entrants count as non-cases", with_km(A, risk_set=False)),
        ("Weights far from 1", with_km(DR, 9, max_weight=1)),
    ],
)
def test_so_is_what_only_the_diagnostics_and_settings_show(tmp_path, heading, model):
    assert heading in headings(report(tmp_path, fitted(model, *PLAIN)[0], *PLAIN))


@pytest.mark.parametrize(("model", "data"), [(with_km(B), PLAIN), (LT(6, start_age=2), DELAYED)])
def test_a_sound_fit_has_no_warning(tmp_path, model, data):
    text = report(tmp_path, model.fit(*data), *data, exposure="male").text
    assert "The checks found nothing wrong" in text
    assert "Before you use" not in text


def test_each_failed_age_has_its_cause(tmp_path):
    text = report(tmp_path, fitted(FAULTS["No result"][0], *PLAIN)[0], *PLAIN, exposure="male").text
    assert "no result at time 0.0001: there is no case by then" in text
    assert "no result at time 900: nobody is followed that far" in text


def test_doubtful_ages_are_marked_and_kept_out_of_the_headline(tmp_path):
    model, _ = fitted(AgeGrid(with_km(A), [5, 20]), *PLAIN)
    page = report(tmp_path, model, *PLAIN, exposure="male")
    assert page.table("Odds")[0][3:] == ["By time 5", "By time 20\N{DAGGER}"]
    assert "In brief. The standardised risk of the event by time 5 (" in page.text


def test_an_exposure_within_one_cluster_is_pointed_out(tmp_path):
    X, y = PLAIN
    centre = np.where(X["male"], -1, np.arange(300))
    page = report(
        tmp_path, with_km(A).fit(X, y, cluster=centre), X, y, exposure="male", cluster=centre
    )
    assert headings(page) == ["Few clusters", "A group in one cluster"]
    assert page.row("Risks by", "1")[0].endswith("(no interval)")


def test_notes_and_the_warnings_of_the_report_itself_are_shown(tmp_path):
    X, y = PLAIN
    X, centre = X.assign(parous=(1 - X["male"]) * (np.arange(300) % 2)), np.arange(300) % 12
    model, notes = fitted(with_km(A), X, y, cluster=centre)
    notes.append("12 rows were dropped, the first in row 7.")
    text = report(tmp_path, model, X, y, exposure="parous", cluster=centre, notes=notes).text
    assert text.count("fewer than 30 independent groups") == 1
    assert text.count("Some groups never have one of the exposures") == 1
    assert "12 rows were dropped, the first in row 7." in text
    with pytest.raises(ValueError, match="fitted with cluster, so"):
        report(tmp_path, model, X, y)
    text = report(tmp_path, fitted(with_km(A), X, y)[0], X, y, notes="One sentence.").text
    assert "One sentence. Apart from these notes, the checks found nothing wrong." in text


def test_a_note_is_shown_as_it_is_written(tmp_path):
    note = "We checked that no covariates repeat the outcome."
    page = report(tmp_path, with_km(B).fit(*PLAIN), *PLAIN, notes=[note, note])
    assert page.text.count(note) == 1
    assert headings(page) == []


def test_a_message_from_the_table_of_findings_is_not_repeated(tmp_path):
    model, _ = fitted(with_km(A, 20, penalty=0.1), *PLAIN)
    notes = model.findings()["message"]
    assert len(notes) > 1
    assert report(tmp_path, model, *PLAIN, notes=notes).html == report(tmp_path, model, *PLAIN).html


def test_what_the_fit_and_the_report_both_find_is_said_once(tmp_path):
    X, y = PLAIN
    X = X.assign(stage=pd.Categorical(np.arange(300) % 3))
    page = report(tmp_path, fitted(with_km(A), X, y)[0], X, y, exposure="male")
    assert headings(page) == ["A category is used as a number"]
    assert page.text.count("The categories of stage were used as numbers") == 1
    assert page.folded.count("'stage' is used as one numeric column") == 1


def test_a_finding_in_several_crude_curves_names_each_group(tmp_path):
    X, y = PLAIN
    X, centre = X.assign(arm=np.arange(300) % 3), np.arange(300) % 45
    model = with_km(A).fit(X, y, cluster=centre)
    text = report(tmp_path, model, X, y, exposure="arm", cluster=centre).text
    assert text.count("fewer than 30 independent groups") == 1
    assert "This concerns the crude risks for arm = 0." in text
    assert "The same goes for the crude risks for arm = 1 and the crude risks for arm = 2." in text


def test_another_librarys_warning_is_no_mere_note(tmp_path):
    def noisy(X):
        warnings.warn("A unit is unknown.", RuntimeWarning, stacklevel=1)
        return X

    model, _ = fitted(make_pipeline(FunctionTransformer(noisy), with_km(B)), *PLAIN)
    page = report(tmp_path, model, *PLAIN, exposure="male")
    assert headings(page) == ["A warning"]
    assert page.text.count("A unit is unknown.") == 1


def test_the_command_adds_findings_and_has_the_fold_in_its_own_words(tmp_path):
    finding = Finding.of("implausible_age", argument="time", limit=120, count=2, row=77)
    voice = Voice("command", {"time": "--time", "birth_date": "--birth-date"})
    notes = Notes([finding.text(voice), "Read as UTF-8."], [finding], voice, reading=["'a' is 1."])
    page = report(tmp_path, with_km(B).fit(*PLAIN), *PLAIN, notes=notes)
    assert headings(page) == ["Impossible ages"]
    assert "Read as UTF-8." in page.text
    assert "--time is more than 120 years after --birth-date in 2 row(s)." in page.folded
    assert "'a' is 1." in page.folded
    assert "row 77" not in page.html


def test_a_very_wide_interval_is_pointed_out_but_not_in_a_basis(tmp_path):
    X, y = PLAIN
    X = X.assign(tonnes=X["dose"] / 1000)
    for formula, expected in [("tonnes", ["Very wide intervals"]), ("poly(tonnes, 2)", [])]:
        model = make_pipeline(Formula(formula), with_km(B)).fit(X, y)
        assert headings(report(tmp_path, model, X, y)) == expected


def test_a_wide_interval_that_the_page_does_not_show_is_not_pointed_out(tmp_path):
    X, y = PLAIN
    X = X.assign(tonnes=X["dose"] / 1000, year=2000 + X["dose"])
    for formula, labels in [("tonnes", Labels(per={"tonnes": 0.001})), ("male * year", None)]:
        model = make_pipeline(Formula(formula), with_km(B)).fit(X, y)
        assert headings(report(tmp_path, model, X, y, labels=labels)) == []
