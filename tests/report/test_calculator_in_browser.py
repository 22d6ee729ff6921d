"""The calculator in Chromium, used through its form. Skipped where there is no browser."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from agelogit import (
    AgeGrid,
    AgeLandmarks,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    AgeSpline,
    Formula,
    load_model,
    make_outcome,
    save_model,
)
from agelogit.report import Labels, write_calculator
from tests.saving import formula_cases as cases
from tests.saving.formula_cases import X, Y, cohort, estimator, random_formula, round_trip

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [
    pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on PATH"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
NEW = cohort(6, 1)[0]
TERMS = "site * ns(np.log(dose), df=2) + bs(x, df=4, extrapolation='extend')"
TERMS += " + C(stage) + male:bmt"

SHOWN = {"True": "Yes", "False": "No"}

# Quicker than typing, which `test_it_works_by_keyboard` does.
ENTER = """person => {
  for (const label of document.querySelectorAll("label")) {
    const text = person[label.textContent], control = label.control;
    control.value = control.options
      ? [...control.options].find((option) => option.textContent === text).value : text;
    control.dispatchEvent(new Event("input", { bubbles: true }));
  }
  return [...document.querySelectorAll("#risks tbody tr")].map((row) => ({ ...row.dataset }));
}"""


@pytest.fixture(scope="module")
def tab():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield browser.new_context(offline=True).new_page()
        browser.close()


@pytest.fixture
def opened(tab, tmp_path):
    """Opens a model's calculator, which must raise no error and ask for no other file."""
    path, faults = tmp_path / "calculator.html", []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda message: faults.append(message.text),
        "request": lambda request: request.url == path.as_uri() or faults.append(request.url),
    }

    def open_page(model, **arguments):
        write_calculator(model, path, **arguments)
        tab.goto(path.as_uri())
        return tab

    for event, listener in listeners.items():
        tab.on(event, listener)
    yield open_page
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not faults


def enter(page, **person):
    rows = page.evaluate(
        ENTER, {name: SHOWN.get(str(one), str(one)) for name, one in person.items()}
    )
    return pd.DataFrame(rows, columns=["age", "risk", "lower", "upper"]).astype(float)


def assert_as_python(page, model, people):
    final, rows = (
        (model[-1], model[0].transform(people)) if hasattr(model, "steps") else (model, people)
    )
    expected = final.predict_interval(rows)[["risk", "lower", "upper"]].sort_index()
    shown = [enter(page, **person).set_index("age") for person in people.to_dict("records")]
    found = pd.concat(shown, keys=people.index).swaplevel().sort_index()
    assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_dr_with_an_entry_column(opened, tmp_path):
    grid = AgeGrid(AgeSpecificLogisticDR(entry_column="entry"), range(18, 41, 2))
    model = make_pipeline(Formula(f"entry + {TERMS}"), grid).fit(X, Y)
    people = NEW.assign(entry=[*NEW["entry"][:4], 20, 25], dose=[*NEW["dose"][:5], 500])
    for fit in (model, round_trip(model, tmp_path)):
        assert_as_python(page := opened(fit), model, people)
    assert page.locator("tbody tr").first.inner_text().split()[-2:] == ["before", "entry"]
    assert enter(page, **people.iloc[0].to_dict() | {"entry": 41}).empty
    assert "entry is after every age" in page.inner_text("#headline")


def test_each_age_now_has_its_own_model_levels_and_ranges(opened, tmp_path):
    # Those at the first site, whose level comes first, have all left by 25.
    gone = min(X["site"])
    kept = ((X["site"] != gone) | (Y["time"] < 25)).to_numpy()
    inner = make_pipeline(Formula("site + ns(np.log(dose), df=2) + bmt"), estimator())
    grid = AgeGrid(inner, [24, 30, 35, 40], monotone=True)
    model = AgeLandmarks(grid, [25, 20, 39.99], horizon=15).fit(X[kept], Y[kept])
    people = NEW.loc[NEW["site"] != gone, ["site", "dose", "bmt"]]
    labels = Labels(levels={"site": {gone: gone}})
    for fit in (model, round_trip(model, tmp_path)):
        page = opened(fit, labels=labels)
        assert page.inner_text("#headline").startswith("To see the risk, fill in Age now, site")
        assert page.locator("#start option").all_inner_texts() == ["Choose…", "20", "25"]
        for age in (20, 25):
            expected = model.predict_interval(people, age).dropna()[["risk", "lower", "upper"]]
            for row, person in people.assign(**{"Age now": age}).iterrows():
                shown = enter(page, **person).set_index("age")
                assert_allclose(shown, expected.xs(row, level="row"), rtol=0, atol=1e-6)
            assert f"from age {age} to age" in page.inner_text("#headline")
            assert page.inner_text("#cohort").count("under observation at") == 1
            assert f"under observation at age {age}" in page.inner_text("#cohort")
    assert enter(page, **dict(person) | {"site": gone}).empty
    assert "Nobody in the study had this at age 25." in page.inner_text("#form")
    assert len(enter(page, **dict(person) | {"site": gone, "Age now": 20})) == 3
    page.click("#clear")
    page.click("#example")
    assert "from age 20 to" in page.inner_text("#headline")


def test_lt_with_the_jackknifes_t_intervals(opened):
    inner = make_pipeline(Formula(TERMS), AgeSpecificLogisticLT(start_age=15, variance="jackknife"))
    model = AgeGrid(inner, range(25, 46, 5)).fit(X, Y, cluster=np.arange(len(Y)) % 7)
    assert_as_python(opened(model), model, NEW)


def everything_in_the_list():
    numbers = [*cases.ARITHMETIC, *cases.COMPARISONS]
    code = [pattern.format("(x - 5)", "packs") for pattern in numbers]
    code += [pattern.format("x > 5", "bmt == 1") for pattern in cases.LOGIC]
    factors = [f"I({one})" for one in [*code, *cases.TESTS, *cases.COLUMNS]]
    return " + ".join([*factors, *cases.FACTORS, *(one.format("x") for one in cases.BASES)])


@pytest.mark.parametrize(
    "text",
    [everything_in_the_list(), *(random_formula(np.random.default_rng(at)) for at in range(3))],
    ids=range(4),
)
def test_any_formula_from_the_list(opened, text):
    formula = Formula(text)
    terms = formula.fit_transform(X)
    last = estimator(covariates=terms.columns[terms.nunique() > 1].tolist(), penalty=5.0)
    model = make_pipeline(formula, last).fit(X, Y)
    people = NEW.assign(x=[7.5, 2.5, 5, 6, -3.3, 14.1])  # ties to round, and beyond the knots
    assert_as_python(opened(model), model, people)


@pytest.mark.parametrize("across", [AgeGrid, AgeSpline])
def test_monotone_curves_with_a_failed_age_and_a_separated_term(opened, across):
    table = X[["entry", "x"]].assign(rare=1 * ((Y["time"] > 33) & (X.index < 90)))
    ages = [36, 0.001, *np.arange(14, 36, 0.5)]
    model = across(estimator(entry_column="entry"), ages, monotone=True).fit(table, Y)
    people = pd.DataFrame({"entry": [2, 14, 15.2, 3], "x": [9, -4, 30, 5], "rare": [0, 0, 0, 1]})
    assert_as_python(page := opened(model), model, people)
    assert "could not be fitted" in page.locator("tbody tr").first.inner_text()
    is_separated = model.predict_interval(people[3:])["se"].isna().sum() > 1
    assert is_separated or across is AgeSpline
    assert ("Do not trust the risk" in page.inner_text("#caution")) == is_separated
    mended = model.predict(people)
    assert not np.allclose(model.set_params(monotone=False).predict(people), mended, equal_nan=True)


def test_models_without_a_formula_a_name_or_a_range(opened):
    old = load_model(Path(__file__).parents[1] / "saving/saved/version_1_grid.json")
    assert_as_python(opened(old), old, pd.DataFrame({"z1": [0.5, 70], "z2": [1, -1]}))
    unnamed = estimator().fit(X[["x", "bmt"]].to_numpy(), Y)
    assert_allclose(enter(opened(unnamed), x0=3, x1=1)["risk"], unnamed.predict([[3, 1]]))
    constant = estimator(covariates=[]).fit(X[["x"]], Y)
    assert_allclose(enter(opened(constant))["risk"], constant.predict(X[["x"]][:1]))


@pytest.fixture(scope="module")
def small():
    return make_pipeline(Formula("np.log(dose) + site"), AgeGrid(estimator(), [25, 30])).fit(X, Y)


def test_it_works_by_keyboard(opened, small):
    page = opened(small)
    assert page.inner_text("#headline") == "To see the risk, fill in dose, site."
    for key in ["Tab", "2", ",", "5", "Enter", "Tab", "ArrowDown", "ArrowDown"]:
        page.keyboard.press(key)
    terms = small[0].transform(pd.DataFrame({"dose": [2.5], "site": ["bone"]}))
    risk, _, lower, upper = small[-1].predict_interval(terms).loc[30, 0]
    interval = f"{lower:.1%} to {upper:.1%}"
    assert (
        page.inner_text("#headline") == f"{risk:.1%} by age 30 (95% confidence interval {interval})"
    )
    assert page.locator("tbody tr").last.inner_text() == f"30\t{risk:.1%}\t{interval}"
    for key in ["Tab", "Tab", "Enter"]:  # Clear
        page.keyboard.press(key)
    assert page.locator("#result").is_hidden()
    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Space")  # Show an example
    assert page.locator("#chart circle").count() == 2


@pytest.mark.parametrize(
    ("dose", "flag", "n_rows"),
    [
        ("1", "", 2),
        (" 0,500 ", "", 2),
        ("400", "Outside the range in the study.", 2),
        ("", "", 0),
        ("0", "cannot be computed", 0),
        ("1,500", "", 2),
        ("5 mg", "Write a number", 0),
        ("0x10", "Write a number", 0),
        ("1e999", "Write a number", 0),
    ],
)
def test_a_doubtful_value_is_flagged_and_a_bad_one_gives_no_risk(opened, small, dose, flag, n_rows):
    enter(page := opened(small), dose=2, site="bone")
    assert len(enter(page, dose=dose, site="bone")) == n_rows
    shown = page.text_content("#field-0-flag")
    assert flag in shown if flag else not shown
    assert ("extrapolated" in page.text_content("#caution")) == flag.startswith("Outside")
    assert page.locator("#chart").is_visible() == bool(n_rows)


@pytest.mark.parametrize(
    ("low", "high", "is_queried"),
    [
        (0.5, 5, False),
        (0, 100, False),
        (2, 8, False),  # just outside the range, but 1200 is out of the question
        (500, 5000, True),
        (0, 5000, True),
        (0, 1000, True),  # 1200 would be a little outside the range
        (100, 400, True),
    ],
)
def test_a_mark_that_may_group_thousands_is_queried_by_the_range(opened, low, high, is_queried):
    model = estimator().fit(pd.DataFrame({"dose": np.linspace(low, high, len(X))}), Y)
    page, (as_decimal, as_thousands) = (
        opened(model),
        model.predict(pd.DataFrame({"dose": [1.2, 1200]})),
    )
    for text in ("1.200", "1,200"):
        risks = enter(page, dose=text)["risk"].tolist()
        assert ("Write 1200 or 1.2:" in page.text_content("#field-0-flag")) == is_queried
        assert risks == ([] if is_queried else [pytest.approx(as_decimal)])
    for text, risk in [("1.2", as_decimal), ("1,2000", as_decimal), ("1200", as_thousands)]:
        assert enter(page, dose=text)["risk"].tolist() == [pytest.approx(risk)]


def test_a_query_advises_numbers_that_are_read_and_needs_no_range(opened):
    page = opened(load_model(Path(__file__).parents[1] / "saving/saved/version_1_grid.json"))
    assert enter(page, z1="-1.234", z2="0.125").empty
    assert (
        page.text_content("#field-0-flag") == "Write -1234 or -1.2340: the point could mean either."
    )
    assert not enter(page, z1="-1.2340", z2="0.125").empty
    balance = np.minimum(np.linspace(-5000, 1000, len(X)), 2)
    page = opened(estimator().fit(pd.DataFrame({"balance": balance}), Y))
    assert enter(page, balance="-1,200").empty
    assert not enter(page, balance="1,200").empty


def test_the_example_is_typical_and_labels_reorder_the_choices(opened, tmp_path):
    rank = np.random.default_rng(0).permutation(len(X))
    table = pd.DataFrame(
        {
            "dose": np.exp(rank / 100),  # its median is 7.35, and its middle 27
            "site": np.resize(["a", "c", "c", "b", "c"], len(X)),
            "grade": np.resize([1, 3, 2, 3, 3, 4, 3], len(X)),
            "male": np.resize([1, 1, 0], len(X)),
        }
    )
    levels = {"site": {"c": "</script>", "b": "Bone"}, "male": {1: "Man", 0: "Woman"}}
    levels["grade"] = {"4": "IV", "3": "III", "2": "II", "1": "I"}
    labels = Labels(
        event="<b>", time_unit="</script>", columns={"dose": "Dose (Gy)"}, levels=levels
    )
    model = make_pipeline(Formula("np.log(dose) + site + grade + male"), estimator())
    model.fit(table, make_outcome(Y["time"], Y["event"]))
    save_model(model, tmp_path / "model.json", labels=labels)
    page = opened(load_model(tmp_path / "model.json"))
    assert page.locator("#field-1 option").all_inner_texts()[1:] == ["</script>", "Bone", "a"]
    page.click("#example")
    assert page.input_value("#field-0") == "7"
    assert page.locator("option:checked").all_inner_texts() == ["</script>", "III", "Man"]
    (risk,) = model.predict(pd.DataFrame({"dose": [7], "site": "c", "grade": 3, "male": 1}))
    assert float(page.get_attribute("#risks tbody tr", "data-risk")) == pytest.approx(risk)
    assert f"by {model[-1].t0:g} </script> (" in page.inner_text("#headline")
    assert (
        page.inner_text("#frequency") == f"That is about {100 * risk:.0f} in 100 people like this."
    )
    assert page.inner_text("h1") == "Risk of <b>"
    assert page.is_visible("#about-example")
    page.fill("#field-0", "8")
    assert not page.is_visible("#about-example")


def test_a_curve_is_said_to_fall_only_where_it_does(opened):
    grid = AgeGrid(estimator(), [25, 30]).fit(X[["x"]], Y)
    page = opened(grid)
    rise, steeper = np.diff(grid.intercept_)[0], np.diff(grid.coef_[:, 0])[0]
    for change, does_fall in [(-0.1, True), (0.1, False)]:  # of the log-odds, from 25 to 30
        enter(page, x=round((change - rise) / steeper, 4))
        assert ("cannot fall" in page.inner_text("#caution")) == does_fall


def test_text_stays_text_and_fits_a_phone(opened):
    markup = "</script><script>console.log(1)</script><!--<img src=a>"
    levels = [markup, "=1+1", "a  \"b\" & 'c' \\", "{{ 7 * 7 }}", "é\u2028" + "w" * 80]
    table = pd.DataFrame(
        {markup: np.resize(levels, len(X)), "__proto__": X["x"], "form": X["dose"]}
    )
    model = make_pipeline(Formula(f"`{markup}` + __proto__ + form"), estimator()).fit(table, Y)
    page = opened(model, title=markup)
    assert page.title() == page.text_content("h1") == markup
    assert page.locator("label").all_text_contents() == list(table)
    assert page.locator("option").all_text_contents()[1:] == sorted(levels)
    page.set_viewport_size({"width": 320, "height": 640})
    page.get_by_label(markup).select_option(label="=1+1")
    page.get_by_label("__proto__").fill("4")
    page.get_by_label("form", exact=True).fill("2")
    person = pd.DataFrame([["=1+1", 4, 2]], columns=table.columns)
    assert_allclose(float(page.get_attribute("tbody tr", "data-risk")), model.predict(person)[0])
    assert page.evaluate("document.documentElement.scrollWidth") == 320
