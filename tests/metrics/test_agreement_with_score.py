"""`compare` against riskRegression's Score on two real cohorts; see reference/make_scores.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from agelogit import load_model, make_outcome, save_model
from agelogit.censoring import KaplanMeier
from agelogit.metrics import compare
from agelogit.metrics._internal import validate_in_cohort
from tests.reference import external
from tests.reference.scores import AGES, MODELS, load

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "scores.json").read_text())


@pytest.mark.parametrize("name", AGES)
def test_scaled_brier_scores_and_paired_differences(name):
    frame = load(name)
    risks = {model: np.column_stack([frame[model]] * 2) for model in MODELS}
    y = make_outcome(frame["time"], frame["status"], cause=1)
    table = compare(risks, None, y, ages=AGES[name], metrics=list(REFERENCE[name]))
    for metric, columns in REFERENCE[name].items():
        theirs = pd.DataFrame(columns).set_index(["age", "model"])
        ours = table.xs(metric, level="metric").loc[theirs.index]
        if metric == "scaled_brier_score":
            assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-9)
        else:
            assert_allclose(ours["difference"], theirs["difference"], atol=1e-9)
            assert_allclose(ours["difference_se"], theirs["se"], rtol=0.01)


def test_a_saved_model_in_another_cohort_and_its_subgroups(tmp_path):
    """See reference/make_external.R."""
    theirs = json.loads((Path(__file__).parents[1] / "reference" / "external.json").read_text())
    save_model(external.model(), tmp_path / "model.json")
    X, time, event, group = external.german()
    found = validate_in_cohort(
        load_model(tmp_path / "model.json"),
        X,
        make_outcome(time, event),
        by=group,
        censoring_model=KaplanMeier(),
    )
    for name, scores in {"all": found.overall, **found.groups}.items():
        for metric, values in theirs[name].items():
            ours = scores.table.xs(metric, level="metric")["estimate"]
            assert_allclose(ours, values, rtol=0, atol=1e-8)
    assert list(found.groups) == ["no", "yes"]
