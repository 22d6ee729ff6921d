import contextlib
import io
import re
import runpy
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest

import agelogit
from agelogit import AgeGrid, AgeSpecificLogisticB, AgeSpecificLogisticDR
from agelogit._cli import _demonstration
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.exceptions import PositivityWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCRIPT = str(Path(agelogit.__file__).with_name("__main__.py"))


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["agelogit", *arguments])
        runpy.run_path(SCRIPT, run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="module")
def analyses():
    """By the name of each analysis of the demonstration: what it prints, and what it returns."""
    done, quick = {}, partial(AgeSpecificLogisticDR, censoring_model=GapTime(KaplanMeier()))
    for name in ("_from_entry", "_from_start_age"):
        with (
            mock.patch.object(_demonstration, "AgeSpecificLogisticDR", quick),
            contextlib.redirect_stdout(io.StringIO()) as stream,
        ):
            results = getattr(_demonstration, name)()
        done[name] = stream.getvalue(), results
    return done


@pytest.fixture
def _quickly(analyses, monkeypatch):
    """For the tests of saving: the analyses are run once, and the figure has no curves."""

    def replay(text, results):
        print(text, end="")
        return results

    for name, done in analyses.items():
        monkeypatch.setattr(_demonstration, name, partial(replay, *done))
    for name in ("plot_risk", "plot_coefficients"):
        monkeypatch.setattr(_demonstration, name, lambda *_, **__: None)


@pytest.mark.heavy
def test_it_prints_the_analysis_and_saves_a_figure(run, tmp_path):
    output = run()
    assert "1,623 people" in output
    assert "Dispenzieri" in output
    assert max(map(len, output.splitlines())) <= 100
    rows = re.findall(r"^ +(\d\d) +(.*)", output, flags=re.MULTILINE)
    assert [int(age) for age, _ in rows] == [*range(75, 83)] * 3 + [*range(65, 96, 5)] * 2
    # The study found that high light chains go with death; here wherever there are enough deaths.
    assert all(
        float(re.findall(r"\((\S+) to", cells)[-1]) > 1 for _, cells in rows[8:16] + rows[24:31]
    )
    assert "7,874 people" in output
    assert (tmp_path / "flchain.png").read_bytes().startswith(b"\x89PNG")
    # The pages come from a second fit, with a formula. It must be the model that was printed.
    report = (tmp_path / "flchain_report.html").read_text("utf-8")
    male, _, flc, _ = re.findall(r"\S+ \(\S+ to \S+\)", rows[13][1])
    words = " ".join(re.sub("<[^>]*>", " ", report).split())
    assert (male in words, flc in words) == (True, True)
    assert "Dispenzieri" in report
    assert "flchain" in (tmp_path / "flchain_calculator.html").read_text("utf-8")


@pytest.mark.usefixtures("_quickly")
def test_the_figure_goes_where_it_is_told(run, tmp_path, monkeypatch):
    monkeypatch.setattr(_demonstration, "write_report", lambda *given, **_: given[-1].touch())
    assert "Saved the figure to odds.png" in run("--figure", "odds")
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["odds.png", "odds_calculator.html", "odds_report.html"]


@pytest.mark.usefixtures("_quickly")
@pytest.mark.parametrize("path", ["absent/figure.png", "figure.docx", "."])
def test_a_path_that_cannot_be_written_is_an_error(run, capsys, path):
    with pytest.raises(SystemExit, match="2"):
        run("--figure", path)
    assert "cannot save the figure" in capsys.readouterr().err


@pytest.mark.usefixtures("_quickly")
def test_without_matplotlib_it_prints_everything_and_the_install_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    output = " ".join(run().split())
    for part in ("Odds ratios", "Risk of death", "Diagnostics", "pip install matplotlib"):
        assert part in output


@pytest.mark.usefixtures("_quickly")
@pytest.mark.parametrize("absent", ["jinja2", "formulaic"])
def test_without_the_pages_extras_it_says_so_and_saves_the_figure(
    run, monkeypatch, tmp_path, absent
):
    monkeypatch.setitem(sys.modules, absent, None)
    assert f"No report or calculator was saved. This needs {absent}" in run("--fig", "odds.svg")
    assert [path.name for path in tmp_path.iterdir()] == ["odds.svg"]


@pytest.mark.parametrize("model", [KaplanMeier(), pytest.param(None, marks=pytest.mark.heavy)])
def test_age_86_needs_a_longer_follow_up_than_anyone_had(model):
    X, y = _demonstration._load_cohort()
    with pytest.warns(PositivityWarning, match="followed to age 86:.*use AgeSpecificLogisticLT"):
        grid = AgeGrid(AgeSpecificLogisticB(censoring_model=model), [82, 86]).fit(X, y)
    assert grid.diagnostics().loc[86, "unsupported"] >= (y["entry"] < 86 - 14.2).sum() > 0
