"""Pickles that earlier releases wrote still open, and give what they gave."""

import json
import pickle
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from packaging.version import Version
from sklearn.base import clone

from agelogit.metrics import censoring_score

FOLDER = Path(__file__).parent / "released"
SECOND = FOLDER / "second"
NAMES = {line for one in (FOLDER, SECOND) for line in (one / "names.txt").read_text().splitlines()}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", ["forest_grid", "gap_spline", "known_single"])
def test_a_released_pickle_gives_its_results_and_can_be_fitted_again(name):
    stored = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    model, X, y = stored["model"], pd.DataFrame(stored["X"], columns=["z1", "z2"]), stored["y"]
    found = model.predict(X), model.summary().to_numpy(), censoring_score(model, X, y)
    for now, then in zip(found, stored["expected"], strict=True):
        assert_allclose(now, then, rtol=1e-9)
    assert np.isfinite(clone(model).fit(X, y).predict(X)).all()
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), found[0])


@pytest.mark.parametrize(
    ("name", "libraries"),
    [
        ("timed_grid", []),
        ("truncated_spline", []),
        ("pooled", ["pandas"]),
        ("classifier", ["scikit-learn"]),
        ("formula_grid", ["formulaic", "pandas", "scikit-learn"]),
    ],
)
def test_so_does_a_pickle_of_the_second_release(name, libraries):
    written_with = json.loads((SECOND / "libraries.json").read_text())
    if older := [one for one in libraries if Version(version(one)) < Version(written_with[one])]:
        pytest.skip(f"It holds objects of later versions of {older}.")
    stored = pickle.loads((SECOND / f"{name}.pickle").read_bytes())
    model, X, y = stored["model"], pd.DataFrame(stored["X"]), stored["y"]
    risks, diagnostics = stored["expected"]
    last = model[-1] if hasattr(model, "steps") else model
    assert_allclose(model.predict(X), risks, rtol=1e-9)
    assert_allclose(last.diagnostics().to_numpy(float)[:, : diagnostics.shape[1]], diagnostics)
    assert clone(model).fit(X, y).predict(X).shape == risks.shape
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), risks, rtol=1e-9)


@pytest.mark.parametrize("line", sorted(NAMES))
def test_every_name_that_a_released_pickle_can_hold_is_found(line):
    module, name = line.split()
    assert callable(pickle.loads(f"c{module}\n{name}\n.".encode()))


def test_a_pickle_opens_in_a_fresh_interpreter_and_no_old_module_is_loaded_before():
    code = (
        "import pickle, sys, agelogit; assert 'agelogit._grid' not in sys.modules;"
        "print(pickle.load(open(sys.argv[1], 'rb'))['model'].coef_.shape)"
    )
    command = [sys.executable, "-c", code, FOLDER / "gap_spline.pickle"]
    assert subprocess.check_output(command, cwd=FOLDER.parents[2], text=True).strip() == "(4, 2)"
