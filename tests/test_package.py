"""The public names, and what works in an interpreter that has imported nothing else."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import agelogit

NAMES = {
    agelogit: "AgeGrid AgeLandmarks AgeSpecificLogisticA AgeSpecificLogisticB "
    "AgeSpecificLogisticDR AgeSpecificLogisticLT AgeSpline AgeSpecificClassifier "
    "Formula censoring compare_efficiency cumulative_incidence exceptions load_model make_outcome "
    "pool recalibrate save_model",
    agelogit.censoring: "CensoringForest GapTime KaplanMeier KnownCensoring",
    agelogit.exceptions: "AgelogitWarning FitError PositivityWarning SeparationWarning "
    "WeightWarning",
}
LOADED_ON_REQUEST = {"datasets", "effects", "metrics", "plotting", "report"}

# Importing scikit-survival patches Pipeline, which could hide a fault of ours.
FRESH = """
import sys
import agelogit

assert "numpy" not in sys.modules
assert set(agelogit.__all__) <= set(dir(agelogit))
from agelogit import *

loaded = {"numba", "sksurv", "matplotlib", "lifelines", "formulaic", "jinja2"} & set(sys.modules)
assert not loaded, loaded

import numpy as np
import sklearn
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tests.oracles import B, simulate, with_km

agelogit.censoring.CensoringForest.__init__.__defaults__ = (2,)  # a quick `score`
X, y = simulate()
X, family = X.rename(columns={"male": "<b>"}), np.arange(200) // 2
sklearn.set_config(enable_metadata_routing=True, transform_output="pandas")
for last in (with_km(B), agelogit.AgeGrid(with_km(B), [5])):
    search = GridSearchCV(make_pipeline(StandardScaler(), last), {}, cv=2, error_score="raise")
    model = search.fit(X, y, cluster=family).best_estimator_
    expected = with_km(B).fit(X, y, cluster=family).summary()["z"]
    assert np.allclose(model[-1].summary()["z"].iloc[1:], expected.iloc[1:])
    assert permutation_importance(model, X, y, n_repeats=2, random_state=0).importances_mean[0] > 0
    assert (np.diff(partial_dependence(model, X, ["dose"], grid_resolution=3).average) > 0).all()
    html = sklearn.utils.estimator_html_repr(model)
    assert html.count("<b>") == html.count("</b>")
assert "sksurv" not in sys.modules
"""


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_the_public_names_are_the_documented_ones(module):
    visible = {name for name in dir(module) if not name.startswith("_")}
    assert visible - LOADED_ON_REQUEST == set(NAMES[module].split())
    assert set(module.__all__) - LOADED_ON_REQUEST == set(NAMES[module].split())


def test_type_checkers_see_the_names_that_are_imported_on_use():
    tree = ast.parse(Path(agelogit.__file__).read_text())
    (declared,) = [node.body for node in tree.body if isinstance(node, ast.If)]
    homes = {alias.name: node.module for node in declared for alias in node.names}
    assert sorted(homes) == agelogit.__all__
    for name, home in homes.items():
        assert getattr(agelogit, name) is getattr(importlib.import_module(home), name)
    assert not hasattr(agelogit, "AgeGrd")


def test_the_import_is_light_and_scikit_learn_works_without_scikit_survival():
    command, root = [sys.executable, "-c", FRESH], Path(__file__).parents[1]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
