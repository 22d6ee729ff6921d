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
from agelogit.report import Labels
from agelogit.report._figures import _picture, figure_files
from agelogit.report._page import NO_VALUE
from tests.oracles import LT, A, simulate, with_km
from tests.report.reports import fitted, numbers, report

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
    comparison = f"{levels[1]} against {levels[0]}"
    panel = page.words_in(f"Odds ratio of {name}, {comparison}, by time")
    assert {name, comparison, "Time"} <= set(panel)
    links = re.findall(r'(?:src|href)="([^"]*)', page.html)
    assert all(link.startswith(("#", "data:")) for link in links)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """A report with a logarithm, a spline and an interaction, and its folder of figures."""
    X, y = simulate(400, competing=True)
    rng, folder = np.random.default_rng(1), tmp_path_factory.mktemp("labelled")
    X = X.assign(bili=rng.lognormal(size=400), arm=rng.choice(["p", "q"], 400))
    terms = Formula("arm * male + np.log2(bili) + ns(dose, knots=[0.25])")
    model = make_pipeline(terms, AgeGrid(with_km(A), [4, 8])).fit(X, y)
    labels = Labels(
        event="relapse",
        competing="transplant",
        time_unit="years",
        columns={"arm": "../Régime $a^{$", "male": "Sex", "bili": "Bilirubin", "dose": "Gray"},
        levels={"arm": {"q": "<Drug>", "p": "Placebo"}, "male": {0: "Women", 1: "Men"}},
    )
    options = {"labels": labels, "exposure": "arm", "figures": folder / "new" / "figures"}
    return report(folder, model, X, y, **options), model, options["figures"]


def test_with_labels_a_reader_sees_no_name_and_no_code(labelled):
    page, *_ = labelled
    seen = " ".join([page.text, *(word for one in page.figures for word in page.words_in(one))])
    assert not re.findall(r"\b(?:arm|male|bili|dose|np|ns)\b|[Bb]y time \d|\[", seen)
    for words in (
        "Risk of relapse over time",
        "By 8 years",
        "Person-years",
        "the logarithm of Bilirubin",
        "Gray, natural cubic spline with 2 degrees of freedom and inner knot at 0.25",
        "a competing event (transplant)",
        "adjusted for Sex, Bilirubin and Gray",
    ):
        assert words in page.text
    risks = page.table("Risks by")
    assert [row[::4] for row in risks[2:4]] == [
        ["<Drug>", risks[2][4]],
        ["Placebo", "1 (reference)"],
    ]
    assert page.table("The subjects")[0] == ["", "All", "<Drug>", "Placebo"]


def test_a_panel_names_its_strata_and_a_basis_is_only_in_the_equation(labelled):
    page, model, _ = labelled
    panel = "Odds ratio of ../Régime $a^{$, <Drug> against Placebo, by time"
    assert {"Sex: Women", "Sex: Men"} <= set(page.words_in(panel))
    assert {"Odds ratio by Gray", "Odds ratio of Bilirubin, per doubling, by time"} < {
        *page.figures
    }
    assert "spline term" not in page.text
    _, *rows = page.table("Coefficients")
    coefficients = model[-1].summary().loc[8, "coef"]
    assert {row[0]: numbers(row[2])[0] for row in rows} == pytest.approx(dict(coefficients), 1e-4)


def test_each_figure_is_also_a_file(labelled):
    page, _, folder = labelled
    names = {path.stem for path in folder.iterdir()}
    assert {"crude_risk_by_regime_a", "odds_ratio_by_gray", "subjects_at_risk_by_time"} < names
    assert {(folder / f"{name}.svg").read_text("utf-8") for name in names} == {
        *page.figures.values()
    }
    assert all(plt.imread(folder / f"{name}.png").shape[1] > 900 for name in names)


def test_figures_whose_names_have_no_latin_letter_keep_their_own_files():
    pictures = [_picture(f"Risk by {name}", (1, 1), lambda ax: None) for name in "性別"]
    assert [*figure_files(pictures)] == [
        "risk_by.svg",
        "risk_by.png",
        "risk_by_2.svg",
        "risk_by_2.png",
    ]


def test_a_forest_plot_has_each_stratum_at_one_age(tmp_path):
    X, y = simulate(300)
    page = report(tmp_path, make_pipeline(Formula("dose * male"), with_km(A)).fit(X, y), X, y)
    assert {"dose, per unit (male: 0)", "dose, per unit (male: 1)"} < {
        *page.words_in("Odds ratios")
    }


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
