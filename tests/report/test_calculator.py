"""What the file holds. `test_calculator_in_browser` has what it computes."""

import html
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from agelogit import (
    AgeGrid,
    AgeSpecificClassifier,
    AgeSpecificLogisticLT,
    Formula,
    __version__,
    _formula,
    load_model,
    make_outcome,
)
from agelogit.censoring import KaplanMeier
from agelogit.report import Labels, _calculator, write_calculator
from tests.oracles import A, with_km
from tests.report.reports import fitted, spread_entries
from tests.saving.formula_cases import X, Y, estimator, round_trip

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLAIN = X[["entry", "x", "bmt"]]


@pytest.fixture
def text_of(tmp_path):
    def written(model, **arguments):
        write_calculator(model, tmp_path / "calculator.html", **arguments)
        return " ".join((tmp_path / "calculator.html").read_text("utf-8").split())

    return written


def test_it_says_which_risk_and_which_cohort(text_of):
    page = text_of(AgeGrid(estimator(), [30, 12]).fit(PLAIN, Y), title="Onset in St Elsewhere")
    cases = np.sum(Y["event"] & (Y["time"] <= 30))
    assert "<h1>Onset in St Elsewhere</h1>" in page
    assert "from entry into the cohort to a later age" in page
    assert "only to ages after this person's entry" in page
    assert (
        f"30 rest on the 400 subjects who had entered the cohort by then, of whom {cases}" in page
    )

    page = text_of(AgeSpecificLogisticLT(30, start_age=15).fit(X[["x"]], Y))
    later = Y["time"] > 15
    cases = np.sum(Y["event"] & later & (Y["time"] <= 30))
    assert "between age 15 and a later age, for someone who is free of it at age 15" in page
    assert f"{later.sum()} subjects who were followed beyond age 15, of whom {cases} were" in page

    page = text_of(estimator().fit(PLAIN, make_outcome(Y["time"] - Y["entry"], Y["event"])))
    assert "at time 0, to a later time" in page
    assert "By time" in page


def test_it_says_what_the_model_knows_of_competing_events(text_of):
    ends = np.where(Y["event"], np.resize([1, 1, 2], len(Y)), 0)
    model = estimator().fit(PLAIN, make_outcome(Y["time"], ends, entry=Y["entry"], cause=1))
    page = text_of(model, event="<relapse>", competing="<death>")
    assert "The event:</b> &lt;relapse&gt;" in page
    assert "allows for competing events (&lt;death&gt;)" in page
    assert "not the risk for someone who is sure never to have one" in text_of(model)

    model.fit(PLAIN, make_outcome(Y["time"], Y["event"], entry=Y["entry"]))
    assert "The model has no competing events" in text_of(model)
    with pytest.raises(ValueError, match="fitted without competing events"):
        text_of(model, competing="death")

    old = load_model(Path(__file__).parents[1] / "saving/saved/version_1_spline.json")
    assert "does not record whether it allows for competing events" in text_of(old)


@pytest.mark.parametrize(
    ("event", "can_be_prevented"),
    [("death", False), ("All-cause mortality", False), ("death from stroke", True), (None, True)],
)
def test_nothing_is_said_to_prevent_death(text_of, event, can_be_prevented):
    model = estimator().fit(PLAIN, make_outcome(Y["time"], Y["event"], entry=Y["entry"]))
    for page in (text_of(model, labels=Labels(event=event)), text_of(model, event=event)):
        assert ("no competing events" in page) == ("free of it" in page) == can_be_prevented
        assert "another cause" not in page


def cautions_in(page):
    return re.findall(r'<p class="caution">(?!This calculator)(.*?)</p>', page)


def test_the_models_findings_are_put_plainly_and_quote_nobodys_age(text_of, tmp_path):
    X, y = spread_entries()
    model, messages = fitted(with_km(A, 20), X, y, cluster=np.arange(400) % 12)
    page = text_of(model)
    assert "Each risk is an average over their entry ages" in page
    assert "<b>Few clusters.</b>" in page
    latest = f"{y['entry'].max():g}"
    assert latest in " ".join(messages)
    assert latest not in page
    assert text_of(model, notes=messages) == page
    assert cautions_in(text_of(round_trip(model, tmp_path))) == cautions_in(page)
    assert cautions_in(text_of(pickle.loads(pickle.dumps(model)))) == cautions_in(page)


def test_a_note_is_shown_as_it_is_written(text_of):
    notes = ["We checked that no covariates repeat the outcome.", "<i>Our own."]
    page = text_of(estimator().fit(PLAIN, Y), notes=notes)
    assert cautions_in(page)[-2:] == [notes[0], "&lt;i&gt;Our own."]
    assert "badly biased" not in page


def test_it_records_the_version(text_of):
    assert f"(agelogit {__version__}, estimator A" in text_of(estimator().fit(PLAIN, Y))


def test_a_label_takes_the_place_of_a_columns_name(text_of):
    model = estimator().fit(PLAIN, Y)
    page = text_of(model, labels={"x": "</script>"})
    assert re.findall(r"<label[^>]*>(.*?)</label>", page) == ["entry", "&lt;/script&gt;", "bmt"]
    assert page.count("</script>") == 2
    with pytest.raises(ValueError, match="columns has 'y', but the columns are 'entry'"):
        text_of(model, labels={"y": "Dose"})


def test_the_form_has_only_the_raw_columns_that_the_risk_needs(text_of):
    last = estimator(covariates=["np.log(dose)", "site[bone]"], entry_column="entry")
    page = text_of(make_pipeline(Formula("entry + x + np.log(dose) + site"), last).fit(X, Y))
    assert re.findall(r"<label[^>]*>(.*?)</label>", page) == ["entry", "dose", "site"]
    assert "The age at entry. Range in the study: 0.1 to 15." in page


def test_levels_that_differ_by_a_space_look_different(text_of):
    table = X.assign(site=np.resize(["", "bone", "bone "], len(X)))
    page = text_of(make_pipeline(Formula("site"), estimator()).fit(table, Y))
    options = re.findall(r"<option[^>]*>(.*?)</option>", html.unescape(page))
    assert options[1:] == ['""', "bone", '"bone "']


def test_it_holds_no_extreme_value_and_no_address(text_of):
    table = PLAIN.assign(x=PLAIN["x"].where(X.index > 0, 54.321))
    page = text_of(estimator().fit(table, Y))
    assert "54.3" not in page
    assert not re.search(r"https?:|\bsrc=|url\(|@import", page)


def test_a_file_of_version_1_has_no_ranges(text_of):
    page = text_of(load_model(Path(__file__).parents[1] / "saving/saved/version_1_spline.json"))
    assert page.count("The range in the study is not known") == 2


def test_the_script_has_every_operation_of_the_format():
    script = (Path(_calculator.__file__).parent / "_templates/calculator_risks.js").read_text()
    table = script.partition("const OPERATIONS = {")[2].partition("};")[0]
    names = {*_formula.OF_ONE, *_formula.OF_TWO, *_formula.OF_MANY, "where"}
    assert set(re.findall(r"^  (\w+)", table, re.MULTILINE)) == names


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (make_pipeline(StandardScaler(), estimator()), TypeError, "StandardScaler.*one Formula"),
        (make_pipeline(Formula("np.cosh(x / 9)"), estimator()), ValueError, r"'np.cosh\(x / 9\)'"),
        (
            AgeSpecificClassifier(LogisticRegression(), 30, censoring_model=KaplanMeier()),
            TypeError,
            "needs coefficients",
        ),
    ],
)
def test_what_it_cannot_compute_is_refused(model, error, message, tmp_path):
    with pytest.raises(NotFittedError):
        write_calculator(model, tmp_path / "calculator.html")
    with pytest.raises(error, match=message):
        write_calculator(model.fit(PLAIN, Y), tmp_path / "calculator.html")
    assert not list(tmp_path.iterdir())
