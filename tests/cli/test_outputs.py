"""Earlier results stay whole, inputs are never overwritten, and long work shows."""

import os
import signal
import time
from pathlib import Path

import pytest

from agelogit._cli import _console, _fit

pytestmark = pytest.mark.usefixtures("quick_report", "cohort")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def fill_the_disk():
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("has_earlier", [True, False])
@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (fill_the_disk, 2),
        (lambda: signal.raise_signal(signal.SIGINT), 130),
        (lambda: signal.raise_signal(signal.SIGTERM), 130),
    ],
)
def test_a_run_that_stops_while_writing_changes_nothing(
    run, fit_command, monkeypatch, fault, status, has_earlier
):
    Path("results").mkdir()
    for name in _fit._RESULTS * has_earlier:
        Path("results", name).write_text("earlier")
    before, replace, faults = contents(), Path.replace, [fault]

    def failing(source, target):
        if target.name == "model.json" and faults:
            faults.pop()()
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    result = run(fit_command(formula="dose"))
    assert (result.status, contents()) == (status, before)
    assert ("interrupted" if status == 130 else "No space left") in result.err


def test_the_last_runs_figures_go_and_other_files_stay(run, fit_command):
    assert run(fit_command(formula="dose + stage")).status == 0
    Path("results/figures/mine.svg").write_text("mine")
    settings = Path("results/analysis.toml")
    settings.write_text(settings.read_text().replace("files = [", 'files = ["../cohort.csv", '))
    assert run(fit_command(formula="dose")).status == 0
    assert sorted(os.listdir("results/figures")) == ["dose.svg", "mine.svg"]
    assert Path("cohort.csv").exists()


def test_a_file_in_the_way_of_the_figures_is_found_at_once(refusal, fit_command):
    Path("figures").touch()
    assert "figures is not a folder" in refusal(fit_command("--output .", file="absent.csv"))


@pytest.mark.parametrize("link", [os.link, os.symlink, os.rename])
def test_the_cohort_is_never_overwritten(refusal, fit_command, link):
    Path("results").mkdir()
    link(Path("cohort.csv").absolute(), "results/coefficients.csv")
    before = contents()
    file = "cohort.csv" if Path("cohort.csv").exists() else "results/coefficients.csv"
    assert "it is an input" in refusal(fit_command(file=file))
    assert contents() == before


def test_only_long_work_shows_its_progress(monkeypatch, capsys):
    with _console.progress("Quick"):
        pass
    monkeypatch.setattr(_console, "_QUIET_SECONDS", 0)
    with _console.progress("Slow"):
        deadline, shown = time.monotonic() + 30, ""
        while not shown and time.monotonic() < deadline:
            shown = capsys.readouterr().err
    assert shown.startswith("Slow... ")
