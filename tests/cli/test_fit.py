"""`agelogit fit` against the same analysis in Python, and its mistakes."""

import io
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import agelogit
from agelogit import AgeGrid, Formula, make_outcome
from agelogit._cli import _fit
from agelogit._cli._flags import parse_flags
from tests.cli.files import write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMULA = "entry + site + C(stage) + dose"
DR = agelogit.AgeSpecificLogisticDR(entry_column="entry")


def assert_as_in_python(frame, estimator=DR, formula=FORMULA, cause=None, **arguments):
    y = make_outcome(
        frame["exit"], frame["status"], entry=frame["entry"], censored="alive", cause=cause
    )
    grid = AgeGrid(estimator, [20, 25])
    named = {f"agegrid__{name}": value for name, value in arguments.items()}
    make_pipeline(Formula(formula), grid).fit(frame, y, **named)
    found = pd.read_csv("results/coefficients.csv")
    pd.testing.assert_frame_equal(found, grid.summary().reset_index(), check_dtype=False, rtol=1e-9)


def test_it_prints_the_odds_ratios_and_writes_the_results(run, cohort, fit_command):
    hostile = "</script><b>x"
    cohort["site"] = cohort["site"].replace("Genève", hostile)
    cohort.to_csv("cohort.csv", index=False)
    result = run(fit_command(f"--exposure site --title '{hostile}'"))
    assert result.status == 0
    assert_as_in_python(cohort)
    ratio = pd.read_csv("results/coefficients.csv").query("term == 'dose'")["odds_ratio"].iloc[0]
    assert f"{ratio:.2f} (" in result.out
    names = sorted(path.name for path in Path("results").iterdir())
    assert names == sorted([*_fit._RESULTS, "figures"])
    svg, png = (sorted(Path("results/figures").glob(f"*.{kind}")) for kind in ("svg", "png"))
    assert len(svg) > 2
    assert [path.stem for path in svg] == [path.stem for path in png]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in png)
    report = Path("results/report.html").read_text("utf-8")
    assert "agelogit fit cohort.csv --time exit" in report
    assert hostile not in report + Path("results/calculator.html").read_text("utf-8")


@pytest.mark.usefixtures("quick_report")
class TestTheModel:
    @pytest.mark.parametrize(
        ("flags", "formula", "estimator"),
        [
            ("--approach a", "entry * dose", agelogit.AgeSpecificLogisticA(entry_column="entry")),
            ("--approach B", "np.log(entry) + dose", agelogit.AgeSpecificLogisticB()),
            ("", "dose", agelogit.AgeSpecificLogisticDR()),
            ("--start-age 12", "site + dose", agelogit.AgeSpecificLogisticLT(start_age=12)),
        ],
    )
    def test_the_flags_choose_it(self, run, cohort, fit_command, flags, formula, estimator):
        assert run(fit_command(flags, formula=formula)).status == 0
        assert_as_in_python(cohort, estimator, formula)

    @pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "sav", "xpt"])
    def test_any_file_gives_it(self, run, cohort, fit_command, tmp_path, kind):
        assert run(fit_command(file=write(cohort, tmp_path, kind).name)).status == 0
        assert_as_in_python(cohort)

    def test_weights_clusters_and_dropped_rows(self, run, cohort, fit_command, quick_report):
        cohort = cohort.assign(w=1 + cohort.index % 3, family=cohort.index // 2, unused=np.nan)
        cohort.loc[[3, 4], "dose"], cohort.loc[[4, 9], "w"] = np.nan, np.nan
        cohort.to_csv("cohort.csv", index=False)
        command = fit_command("--weights w --cluster family --drop-missing")
        counts = "3 of 300 rows were dropped for missing values: 'w' in 2 (first in row 6), 'dose'"
        assert counts in run(command).notes
        kept = cohort.drop([3, 4, 9])
        jackknife = clone(DR).set_params(variance="jackknife")
        assert_as_in_python(kept, jackknife, sample_weight=kept["w"], cluster=kept["family"])
        assert quick_report["notes"].reading[0].startswith(counts)
        assert shlex.split(quick_report["command"]) == ["agelogit", *shlex.split(command)]
        assert quick_report["sample_weight"].tolist() == kept["w"].tolist()
        assert list(quick_report["X"]) == ["entry", "site", "stage", "dose"]

    @pytest.mark.parametrize(
        ("flags", "variance"),
        [("", "jackknife"), ("--variance sandwich", "sandwich")],
    )
    def test_clusters_get_the_jackknife_unless_told(
        self, run, cohort, fit_command, flags, variance
    ):
        cohort.assign(centre=cohort.index % 9).to_csv("cohort.csv", index=False)
        command = fit_command(f"--start-age 12 --cluster centre {flags}", formula="dose")
        assert ("--variance jackknife" in run(command).notes) == (variance == "sandwich")
        estimator = agelogit.AgeSpecificLogisticLT(start_age=12, variance=variance)
        assert_as_in_python(cohort, estimator, "dose", cluster=cohort.index % 9)

    @pytest.mark.parametrize("flag", ["", "--no-monotone"])
    def test_risks_never_fall_unless_told(self, run, cohort, fit_command, flag):
        assert run(fit_command(f"--ages 20:22:0.5 {flag}")).status == 0
        steps = np.diff(agelogit.load_model("results/model.json").predict(cohort))
        assert (steps < 0).any() == bool(flag)

    def test_smooth_borrows_strength_across_ages(self, run, cohort, fit_command):
        assert run(fit_command("--smooth --ages 18:24:2")).status == 0
        y = make_outcome(cohort["exit"], cohort["status"] == "dead", entry=cohort["entry"])
        curves = agelogit.AgeSpline(DR, [18, 20, 22, 24], df="auto", monotone=True)
        expected = make_pipeline(Formula(FORMULA), curves).fit(cohort, y).predict(cohort, ages=[21])
        risks = pd.read_csv(io.StringIO(run("predict results/model.json cohort.csv --ages 21").out))
        np.testing.assert_allclose(risks["risk"], expected[:, 0])

    @pytest.mark.parametrize("label", ["Dose", "A long " * 20], ids=["short", "long"])
    def test_the_terminal_has_one_table_that_fits(self, run, cohort, fit_command, label):
        Path("a.toml").write_text(f"[labels]\ncolumns.dose = '{label}'\nper.dose = 2")
        out = run(fit_command("--config a.toml --ages 20:30", formula="dose")).out
        (header,) = [line for line in out.splitlines() if "By age" in line]
        shown = list(map(int, re.findall(r"By age (\d+)", header)))
        assert [shown[0], shown[-1]] == [20, 30]
        assert max(map(len, out.splitlines())) <= 100
        assert out.count("long") == label.count("long")
        slopes = pd.read_csv("results/coefficients.csv").query("term == 'dose'").set_index("age")
        expected = [f"{np.exp(2 * slopes['coef'][age]):.2f}" for age in shown]
        assert re.findall(r"(\S+) \(\S+ to", out) == expected

    def test_one_too_large_to_save_is_refused_before_the_fit(
        self, refusal, cohort, fit_command, monkeypatch
    ):
        monkeypatch.setattr(AgeGrid, "fit", lambda *_, **__: pytest.fail("It was fitted."))
        words = refusal(fit_command("--ages 20:69.9:0.1"))
        assert "too large to save: 500 ages by 8 terms" in words
        assert "at most 285 ages in --ages" in words

    def test_several_labels_for_each_end(self, run, cohort, fit_command):
        cohort.loc[:19, "status"] = ["lost"] * 5 + ["stroke"] * 7 + ["other"] * 8
        typed = cohort["status"].mask(cohort.index == 5, "\uff33troke.")
        cohort.assign(status=typed).to_csv("cohort.csv", index=False)
        notes = run(fit_command("--censored Lost --cause dead stroke")).notes
        assert "events ('dead', 'stroke', '\uff33troke.'); 8 competing ('other');" in notes
        assert_as_in_python(cohort.replace("lost", "alive"), cause=["dead", "stroke"])

    @pytest.mark.parametrize("censored", ["--censored alive", "--censored 0", ""])
    def test_a_value_label_or_its_code_names_an_end(self, run, cohort, fit_command, censored):
        coded = cohort.assign(status=1 * (cohort["status"] == "dead"))
        labels = {"status": {0: "alive", 1: "dead"}}
        pyreadstat.write_sav(coded, "cohort.sav", variable_value_labels=labels)
        assert run(fit_command(file="cohort.sav").replace("--censored alive", censored)).status == 0
        assert_as_in_python(cohort)

    def test_dates_and_decimal_years_become_ages(self, run, cohort, fit_command):
        ages = {"entry": cohort["entry"].round(), "exit": cohort["exit"].round() + 1}
        cohort, born = cohort.assign(**ages), 1950 + cohort.index % 30
        for form in ("25/03/{:.0f}", "{:.0f}.25"):
            years = {"born": born, **{name: born + age for name, age in ages.items()}}
            dates = {name: list(map(form.format, year)) for name, year in years.items()}
            cohort.assign(**dates).to_csv("cohort.csv", index=False)
            assert "'entry' stands for the age" in run(fit_command("--birth-date born")).notes
            assert_as_in_python(cohort)

    def test_names_with_spaces_or_that_python_has(self, run, cohort, fit_command):
        names = {"entry": "age at entry", "stage": "type", "dose": "=1+1"}
        cohort.rename(columns=names).to_csv("cohort.csv", index=False)
        formula = "`age at entry` + C(type) + `=1+1`"
        assert run(fit_command("--entry 'age at entry'", formula=formula)).status == 0
        terms = pd.read_csv("results/coefficients.csv")["term"][1:6].tolist()
        assert terms == ["age at entry", "type[2]", "type[3]", "'=1+1", "log_time_at_risk"]

    @pytest.mark.parametrize("formula", ["dose + C(stage)", "dose + I(stage == '3a')"])
    def test_the_formula_says_that_text_among_numbers_is_a_level(
        self, run, cohort, fit_command, formula
    ):
        cohort["stage"] = cohort["stage"].astype(str).replace("3", "3a")
        cohort.to_csv("cohort.csv", index=False)
        assert run(fit_command(formula=formula)).status == 0
        assert_as_in_python(cohort, agelogit.AgeSpecificLogisticDR(), formula)

    def test_the_report_says_which_files_show_a_single_subject(
        self, run, cohort, fit_command, quick_report
    ):
        words = "model.json, like calculator.html, shows a single subject's 'dose'"
        notes = run(fit_command(formula="entry + cr(dose, df=3, constraints='center')")).notes
        given = quick_report["notes"]
        for_report = " ".join(one.text(given.voice) for one in given.findings)
        assert notes.count(words) == for_report.count(words) == 1

    def test_a_warning_is_a_sentence_with_flags(self, run, cohort, fit_command, quick_report):
        cohort["exit"] = cohort["entry"] + (cohort["exit"] - cohort["entry"]) / 3
        cohort.to_csv("cohort.csv", index=False)
        result = run(fit_command("--ages 14,16", formula="dose"))
        assert "Add the --entry column to --formula, or use --start-age for" in result.notes
        assert "AgelogitWarning" not in result.err
        notes, warning = result.err.split("\n\nWarning: ")
        assert "Note: Of 300 subjects" in notes
        assert "Add the --entry column" in " ".join(warning.split())
        given = quick_report["notes"]
        assert any("Add the --entry column" in one.text(given.voice) for one in given.findings)
        assert not any("Add the --entry column" in note for note in [*given.texts, *given.reading])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time exti", "no column 'exti'. The nearest: 'exit'"),
        ("--formula 'sitte + dose'", "no column 'sitte'. The nearest: 'site'"),
        ("--formula 'dose +'", "cannot be read"),
        ("--formula 'exit ~ dose'", "--time and --event give the outcome"),
        ("--formula 1", "uses no column"),
        ("--formula 'dose + status'", "'status', which is the outcome (--event)"),
        ("--formula 'np.log(stage - 1)'", "not finite"),
        ("--formula 'np.sinc(dose)'", "cannot be saved"),
        ('--formula "I((site == 2) | (dose > 2))"', "'site' with 2, but its levels are 'Basel'"),
        ("""--formula 'I(`site`.isin(["Basel", "Bern"]))'""", "compares 'site' with 'Bern'"),
        ("""--formula 'I("1" != stage):dose'""", "Leave out the quotes"),
        ("--formula 'I(stage>1 & dose>2)'", "brackets: (stage>1) & (dose>2)."),
        ("--formula dose + site", "'+ site' belongs to no flag"),
        ("--entry exit", "--time and --entry both name 'exit'"),
        ("--exposure sex", "--exposure is 'sex', but --formula uses only"),
        ("--cause deda", "--cause 'deda' never occurs in --event"),
        ("--censored lsot", "--censored 'lsot' never occurs"),
        ("--censored dead --cause dead", "--cause and --censored both have 'dead'"),
        ("--nobody-censored", "contradict"),
        ("--start-age 12 --approach A", "Leave one out"),
        ("--start-age 12", "of the formula fix the entry age"),
        ("--birth-date dose", "--birth-date is a number, but not a year"),
        ("--weights site", "in row 2"),
        ("--ages 90", "Nobody at risk is followed to age 90"),
        ("--ages 21-40", "'21-40' is not an age"),
        ("--ages nan", "'nan' is not an age"),
        ("--ages 40:21", "does not rise"),
        ("--ages 60:90:7", "miss 90"),
        ("--ages 0:1e300:1e-300", "limit of 500 ages"),
        ("--ages 0:500", "limit of 500 ages"),
        ("--encoding zip", "not an encoding"),
        ("--sheet 1", "--sheet is for workbooks"),
        ("--clusters site", "no flag --clusters; the nearest is --cluster"),
        ("--output cohort.csv", "is not a folder"),
    ],
)
def test_a_mistake_gives_one_message_and_no_results(refusal, cohort, fit_command, flags, message):
    assert message in refusal(fit_command(flags))
    assert [path.name for path in Path().iterdir()] == ["cohort.csv"]


def test_the_librarys_errors_have_the_row_in_the_file(refusal, cohort, fit_command):
    cohort.loc[0, "dose"], cohort.loc[10, "exit"] = np.nan, 1
    Path("cohort.csv").write_text("A title\n\n" + cohort.to_csv(index=False), "utf-8")
    message = refusal(fit_command("--drop-missing"))
    assert "--time is before --entry in 1 row(s), first in row 14." in message


def test_a_missing_file_or_extra_is_named(refusal, cohort, fit_command, monkeypatch):
    assert "Cannot open absent.csv: No such file" in refusal(fit_command(file="absent.csv"))
    monkeypatch.setitem(sys.modules, "jinja2", None)
    assert "agelogit[cli]" in refusal(fit_command())


@pytest.mark.parametrize(
    ("text", "ages"),
    [
        ("30, 25", [25, 30]),
        ("21:24", [21, 22, 23, 24]),
        ("60:70:5,72", [60, 65, 70, 72]),
        ("0.1:0.4:0.1", [0.1, 0.2, 0.3, 0.4]),
        ("1:500", list(range(1, 501))),
    ],
)
def test_a_range_of_ages_has_both_ends(text, ages):
    assert parse_flags(["predict", "a", "b", "--ages", text]).ages == ages


@pytest.mark.parametrize("command", ["fit", "predict", "validate"])
def test_the_manual_has_every_flag_of_the_help(run, command):
    result = run(f"{command} --help")
    flags = {word for word in result.out.split() if word.startswith("--") and word[-1].isalpha()}
    manual = (Path(__file__).parents[2] / "docs" / "command_line.md").read_text("utf-8")
    assert (result.status, "--drop-missing" in flags) == (0, True)
    assert not [flag for flag in flags if f"`{flag}" not in manual]


@pytest.mark.usefixtures("quick_report")
class TestMistakesThatWouldFit:
    @pytest.mark.parametrize("flag", ["", "--drop-missing"])
    def test_a_time_for_the_dead_alone(self, refusal, cohort, fit_command, flag):
        alive = cohort["status"] == "alive"
        cohort.assign(exit=cohort["exit"].mask(alive)).to_csv("cohort.csv", index=False)
        words = f"missing in {alive.sum()} of the {alive.sum()} rows whose 'status' is 'alive'"
        assert words in refusal(fit_command(flag))

    def test_dropped_rows_are_counted_by_outcome(self, run, cohort, fit_command):
        alive, dead = cohort["status"].value_counts().sort_index()
        cohort.loc[cohort.index[cohort["status"] == "dead"][:30], "dose"] = np.nan
        cohort.to_csv("cohort.csv", index=False)
        words = f"the dropped rows are 0 of {alive} 'alive', 30 of {dead} 'dead'"
        assert words in run(fit_command("--drop-missing")).notes

    def test_a_code_in_the_times_and_the_flag_that_its_note_gives(self, run, cohort, fit_command):
        cohort.assign(exit=cohort["exit"].mask(cohort.index == 3, 999)).to_csv("cohort.csv")
        assert "give --missing exit=999." in run(fit_command()).notes
        assert run(fit_command("--missing exit=999 --drop-missing")).status == 0
        assert_as_in_python(cohort.drop(3))

    @pytest.mark.parametrize("term", ["I(stage > 1)", "np.log(stage)", "center(stage)"])
    def test_value_labels_in_arithmetic(self, refusal, cohort, fit_command, term):
        labels = {"stage": {1: "I", 2: "II", 3: "III"}}
        pyreadstat.write_dta(cohort, "cohort.dta", variable_value_labels=labels)
        message = refusal(fit_command(file="cohort.dta", formula=term))
        assert "a factor of 'stage'. For the codes, give --no-labels." in message

    @pytest.mark.parametrize("name", ["M spike", "M-spike"])
    def test_a_name_without_its_back_quotes(self, refusal, cohort, fit_command, name):
        cohort.rename(columns={"dose": name}).to_csv("cohort.csv", index=False)
        assert "back quotes" in refusal(fit_command(formula=f"site + {name}"))

    @pytest.mark.parametrize("term", ["entry", "age", "center(entry)"])
    def test_an_entry_age_that_is_no_plain_term(self, run, cohort, fit_command, term):
        cohort.assign(age=cohort["entry"] // 1).to_csv("cohort.csv", index=False)
        result = run(fit_command(formula=f"{term} + dose"))
        is_noted = "add the --entry column 'entry' to --formula" in result.notes
        has_term = "log_time_at_risk" in Path("results/coefficients.csv").read_text()
        assert is_noted == (not has_term) == (term != "entry")

    def test_those_who_have_left_are_not_called_at_risk(self, run, cohort, fit_command):
        assert "Subjects analysed 300 300" in " ".join(run(fit_command()).out.split())
        seen = [str(np.sum(cohort["exit"] >= age)) for age in (20, 25)]
        result = run(fit_command("--start-age 12", formula="dose"))
        assert f"At risk {' '.join(seen)}" in " ".join(result.out.split())

    def test_a_square_outside_i(self, refusal, cohort, fit_command):
        assert "write I(dose**2)" in refusal(fit_command(formula="dose + dose^2"))

    def test_ages_without_entry(self, run, cohort):
        command = "fit cohort.csv --event status --censored alive --formula dose --ages 15 "
        command += "--no-validation --time"
        cohort.assign(years=cohort["exit"] - cohort["entry"]).to_csv("cohort.csv", index=False)
        assert "nobody leaves until long after" in run(f"{command} exit").notes
        result = run(f"{command} years")
        assert "nobody leaves" not in result.notes
        assert "By time 15" in result.out
