"""`--config`, and the analysis.toml that repeats a run."""

import shlex
import shutil
import tomllib
from dataclasses import fields
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agelogit._cli import _limits, _settings
from agelogit._cli._flags import parse_flags
from agelogit.report import Labels

SETTINGS = """\
cohort = "cohort.csv"
time = "exit"
event = "status"
entry = "entry"
censored = "alive"
formula = "entry + dose"
ages = "20,25"
"""


@pytest.fixture
def flags_with(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def flags_with(lines="", flags="", encoding="utf-8"):
        Path("a.toml").write_text(SETTINGS + lines, encoding)
        return parse_flags(shlex.split(f"fit --config a.toml {flags}"))

    return flags_with


@pytest.mark.parametrize(
    ("line", "flag"),
    [
        ("start_age = 0", "--start-age 0"),
        ("approach = 'a'", "--approach A"),
        ("cause = [1, 'two words']", "--cause 1 'two words'"),
        ("cause = true", "--cause true"),
        ("missing = [-99, '-x', 1900-01-01]", "--missing=-99 --missing=-x --missing 1900-01-01"),
        ("missing = []", ""),
        ("drop_missing = true", "--drop-missing"),
        ("drop_missing = false", ""),
        ("title = '--help'", "--title=--help"),
        ("jobs = 1", "--jobs 1"),
    ],
)
def test_a_setting_means_what_its_flag_does(flags_with, line, flag):
    from_file = flags_with(line)
    assert from_file.given == flags_with("", flag).given
    # So the command that the report shows needs no file.
    typed = [word for word in shlex.split(from_file.typed) if word not in ("--config", "a.toml")]
    assert parse_flags(typed[1:]).given == from_file.given


def test_flags_overrule_the_file_even_where_they_are_the_default(flags_with):
    flags = flags_with(
        "jobs = 1\noutput = 'there'\nstart_age = 5\nmissing = -9",
        "other.csv --jobs -1 --output results --start-age 0 --censored lost --ages 30",
    )
    assert (flags.cohort, flags.output) == (Path("other.csv"), Path("results"))
    assert (flags.jobs, flags.start_age, flags.ages) == (-1, 0, [30])
    assert (flags.censored, flags.missing, flags.time) == (["lost"], ["-9"], "exit")


@pytest.mark.parametrize("ages", ["[20, 21, 22.0]", "'20:22'", "[20, '21:22']"])
def test_ages_are_a_list_or_text(tmp_path, ages):
    (tmp_path / "a.toml").write_text(f"ages = {ages}\noutput = 'risks.csv'")
    flags = parse_flags(["predict", "a", "b", "--config", str(tmp_path / "a.toml")])
    assert (flags.ages, flags.output) == ([20, 21, 22], tmp_path / "risks.csv")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_is_read_as_windows_saves_it(flags_with, encoding):
    assert flags_with("title = 'Zürich'\r\n", encoding=encoding).title == "Zürich"


@pytest.mark.parametrize(
    ("lines", "flags", "message"),
    [
        (
            "clusters = 'site'",
            "",
            "'clusters' is not a setting of this command. The nearest is 'cl",
        ),
        ("start-age = 5", "", "The nearest is 'start_age'"),
        ("config = 'b.toml'", "", "'config' is not a setting"),
        ("[label]\nevent = 'death'", "", "The nearest is 'labels'"),
        ("[labels]\ncolums = {}", "", "not a setting of [labels]. The nearest is 'columns'"),
        ("[labels]\ncluster = 'site'", "", "'cluster' belongs above the line [labels]"),
        ("time_unit = 'years'", "", "'time_unit' belongs below the line [labels]"),
        ("labels = 'yes'", "", "labels must be a table"),
        ("[labels.columns]\nalk.phos = 'ALP'", "", "Put quotes around a name that has a dot"),
        ("drop_missing = 'false'", "", "'drop_missing' must be true or false"),
        ("cluster = ['site', 'stage']", "", "'cluster' takes one text or number"),
        ("cluster = true", "", "'cluster' takes one text or number"),
        ("cause = {a = 1}", "", "'cause' cannot hold a table"),
        ("approach = 'C'", "", "In a.toml, 'approach': invalid choice: 'C'"),
        ("start_age = -1", "--start-age 5", "In a.toml, 'start_age': '-1' is not an age"),
        ('output = "a\\u0000"', "", "has the character NUL"),
        ("approach = 'A'", "--start-age 12", "each other: 'approach' in a.toml and --start-age."),
        ("nobody_censored = true", "", "'censored' in a.toml and 'nobody_censored' in a.toml"),
        ("title = My study", "", "not a settings file in TOML: Invalid value (at line 8"),
        ("time = 'again'", "", "not a settings file in TOML"),
        pytest.param("title = " + "[" * 5000, "", "not a settings file in TOML", id="nested"),
        pytest.param("#" * _limits.SETTINGS_BYTES, "", "more than 1,048,576 bytes", id="long"),
        ("", "--config absent.toml", "Cannot open absent.toml"),
        ("", "--config .", "Cannot open .: Is a directory"),
    ],
)
def test_a_mistake_gives_one_message(refusal, lines, flags, message):
    Path("a.toml").write_text(SETTINGS + lines)
    assert message in refusal(f"fit --config a.toml {flags}")


def test_what_is_required_may_come_from_either(refusal):
    Path("a.toml").write_text("time = 'exit'\nevent = 'status'")
    words = "required by a flag or in a.toml: the cohort's file, --formula. See"
    assert words in refusal("fit --config a.toml --ages 20")


def test_the_keys_of_the_labels_are_their_fields():
    assert list(_settings._LABEL_DEPTHS) == [field.name for field in fields(Labels)]


@pytest.mark.usefixtures("quick_report", "cohort")
def test_analysis_toml_repeats_the_run_from_anywhere(run, fit_command, monkeypatch, tmp_path):
    def results(folder):
        names = ("model.json", "coefficients.csv", "calculator.html", "analysis.toml")
        return [Path(folder, name).read_bytes() for name in names]

    title = shlex.quote('A "b"\n[labels] \\ é')
    extra = f"--start-age 12 --missing -99 --title {title} --output out/first"
    assert run(fit_command(extra, formula="site + dose")).status == 0
    first = results("out/first")
    (tmp_path / "moved").mkdir()
    for name in ("out", "cohort.csv"):
        shutil.move(name, "moved")
    Path("moved/out/first/model.json").unlink()
    assert run("fit --config moved/out/first/analysis.toml").status == 0
    assert results("moved/out/first") == first


def test_a_persons_own_settings_are_never_overwritten(refusal):
    Path("analysis.toml").write_text(SETTINGS)
    assert "analysis.toml: it is an input" in refusal("fit --config analysis.toml --output .")


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.text(), st.text(), st.floats(allow_nan=False, allow_infinity=False))
def test_any_text_stays_text(key, text, number):
    written = {"cause": [text, key], "start_age": number, "labels": {"levels": {key: {text: key}}}}
    read = tomllib.loads(_settings.as_toml(written, Path(), []).decode())
    assert {name: read[name] for name in written} == written
