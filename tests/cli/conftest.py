"""The command, run in this process, and a small synthetic cohort for it."""

import re
import shlex
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from agelogit._cli import _fit, main

OUTCOME = "--time exit --event status --entry entry --censored alive"
FOR_PYTHON = re.compile(
    r"\b(X|y|t0|[Pp]ass|penalty|max_\w+|\w+_model|entry_column|start_age|birth_date|sample_weight"
    r"|make_outcome|Age[GS]\w+|Formula|(covariates|censored|cause|variance)[=`])(?![\w'/])"
)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, small_default_forest):
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            main(shlex.split(command))
            status = 0
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert not FOR_PYTHON.search(err), err
        return SimpleNamespace(status=status, out=out, err=err, notes=" ".join(err.split()))

    return run


@pytest.fixture
def refusal(run):
    """The one message of a command that must fail."""

    def refusal(command):
        result = run(command)
        assert (result.status, result.out) == (2, "")
        assert result.err.count("agelogit: error: ") == 1
        return result.notes

    return refusal


@pytest.fixture
def quick_report(monkeypatch):
    """Drawing takes most of a run. This has the arguments that the report was given."""
    given = {}

    def report_files(model, X, y, **settings):
        given.update(settings, X=X, y=y)
        return {"report.html": b"report"} | {f"figures/{name}.svg": b"figure" for name in X}

    monkeypatch.setattr(_fit, "report_files", report_files)
    return given


@pytest.fixture
def cohort(tmp_path):
    rng, n = np.random.default_rng(0), 300
    entry, dose = rng.uniform(5, 15, n).round(2), rng.gamma(4, 0.5, n).round(2)
    event, censoring = entry + rng.exponential(40 / dose), entry + rng.uniform(8, 40, n)
    frame = pd.DataFrame(
        {
            "entry": entry,
            "exit": (np.minimum(event, censoring) + 0.01).round(2),
            "status": np.where(event < censoring, "dead", "alive"),
            "site": rng.choice(["Basel", "Genève", "Zürich"], n),
            "stage": rng.integers(1, 4, n),
            "dose": dose,
        }
    )
    frame.to_csv(tmp_path / "cohort.csv", index=False)
    return frame


@pytest.fixture
def fit_command():
    def fit_command(extra="", file="cohort.csv", formula="entry + site + C(stage) + dose"):
        model = f"--formula {shlex.quote(formula)} --ages 20,25 --no-validation"
        return f"fit {file} {OUTCOME} {model} {extra}"

    return fit_command
