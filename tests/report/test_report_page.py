"""The page as a file: users' text stays text, and nobody's own values are in it."""

import re

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, Formula, make_outcome
from agelogit.report._page import NO_VALUE
from tests.oracles import LT, A, simulate, with_km
from tests.report.reports import fitted, report

pytestmark = pytest.mark.usefixtures("small_default_forest")


def test_names_levels_and_titles_stay_text_also_in_figures(tmp_path):
    X, y = simulate(300)
    name, levels = "=1+1 </script>", ["$a^{$", "<b>&amp;", "_低 {{ 7*7 }}"]
    X[name] = np.tile(levels, 100)
    model = make_pipeline(Formula(f"`{name}`"), AgeGrid(with_km(A), [3, 5])).fit(X, y)
    words = {"title": "</title><script>1</script>", "command": "fit '</pre><script>' \udcff"}
    figures = plt.get_fignums()
    with mpl.rc_context({"text.usetex": True}):
        page = report(tmp_path, model, X, y, exposure=name, notes=["<script>2"], **words)
        assert mpl.rcParams["text.usetex"]
    assert plt.get_fignums() == figures
    assert "script" not in page.tags
    for text in [name, *levels, words["title"], "<script>2"]:
        assert text in page.text
    assert "fit '</pre><script>'" in page.folded
    assert "settings" not in page.folded
    for kind in ("Crude", "Standardised"):
        assert {name, *levels} <= set(page.words_in(f"{kind} risk by {name}"))
    term = f"{name}: {levels[1]}"
    assert {f"{name}[{levels[1]}]", "Time"} <= set(page.words_in(f"Odds ratio of {term} by time"))
    links = re.findall(r'(?:src|href)="([^"]*)', page.html)
    assert all(link.startswith(("#", "data:")) for link in links)


def test_moving_the_most_extreme_subject_changes_nothing_in_the_description(tmp_path):
    X, y = simulate(300, entry=True)
    pages, last = [], y["time"].argmax()
    for shift in (0.0, 40.0):
        time, dose = y["time"].copy(), X["dose"].to_numpy(copy=True)
        time[last] += shift
        dose[dose.argmax()] += shift
        data = X.assign(dose=dose), make_outcome(time, y["event"], entry=y["entry"])
        pages.append(report(tmp_path, fitted(with_km(A), *data)[0], *data))
    figure = "Subjects at risk by age"
    assert pages[0].figures[figure] == pages[1].figures[figure]
    assert pages[0].table("The subjects") == pages[1].table("The subjects")
    counts = [[row[:-1] for row in page.table("Follow-up")] for page in pages]
    assert counts[0] == counts[1]


@pytest.mark.usefixtures("no_figures")
def test_warnings_lose_the_ages_of_single_subjects(tmp_path):
    X, y = simulate(400, entry=True)
    y = make_outcome(y["time"] + 50, y["event"], entry=y["entry"] + 50)
    for estimator in (with_km(A), LT(start_age=50.05)):
        model, notes = fitted(AgeGrid(estimator, [50.06, 55, 900]), X, y)
        page = report(tmp_path, model, X, y, exposure="male", notes=notes)
        assert re.search(r"\d\d\.\d{3}", " ".join(notes))
        assert not re.search(r"\b\d\d\.\d{3}", page.text + page.folded)
        assert "age 50.06" in page.folded


@pytest.mark.usefixtures("no_figures")
def test_identifiers_and_small_groups_are_not_described(tmp_path):
    X, y = simulate()
    X = X.assign(patient=[f"Name {at}" for at in range(200)], rare=np.arange(200) < 3)
    chosen = make_column_transformer(("passthrough", ["dose", "rare"]))
    model, _ = fitted(make_pipeline(chosen, with_km(A)), X, y)
    page = report(tmp_path, model, X, y, exposure="rare")
    assert "Name " not in page.html
    assert [page.row("The subjects", row)[2] for row in ("dose", "Event")] == [NO_VALUE] * 2
    assert page.row("Risks by", "True")[0] == NO_VALUE


def test_a_tiny_cohort_with_only_an_intercept_still_has_a_report(tmp_path):
    X, y = pd.DataFrame({"dose": [71.5, 2, 3, 4]}), make_outcome([1, 2, 6, 7], [1, 0, 1, 0])
    page = report(tmp_path, with_km(A, covariates=[]).fit(X, y), X, y)
    assert page.row("The subjects", "dose") == [NO_VALUE]
    assert not page.figures
    assert "only an intercept" in page.text
