"""`compare` against riskRegression's Score on two real cohorts; see reference/make_scores.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from agelogit import make_outcome
from agelogit.metrics import compare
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
