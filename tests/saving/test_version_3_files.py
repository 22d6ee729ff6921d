"""Files of format 3 as it was first written, from synthetic cohorts. They are never rewritten."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from agelogit import load_model, save_model

SAVED = Path(__file__).parent / "saved"
PERSON = pd.DataFrame({"dose": [0.5], "male": [1.0]})


@pytest.mark.parametrize("name", ["validated_spline", "recalibrated", "landmarks"])
def test_it_opens_whole_and_gives_the_risks_of_its_coefficients(name, tmp_path):
    path = SAVED / f"version_3_{name}.json"
    model, document = load_model(path), json.loads(path.read_text())
    if name == "landmarks":
        risks, coef = model.predict(PERSON, 4)[0, 1:], document["landmarks"][1]["model"]["coef"]
    else:
        risks, coef = model.predict(PERSON)[0], document["coef"]
    np.testing.assert_allclose(risks, expit(np.array(coef) @ [1, 0.5, 1]))
    save_model(model, again := tmp_path / "again.json")
    assert without_versions(again) == without_versions(path)


def without_versions(path):
    def kept(fields):
        return {name: value for name, value in fields if name != "agelogit_version"}

    return json.loads(path.read_text(), object_pairs_hook=kept)
