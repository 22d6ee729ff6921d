"""Against mets::binregATE and mice::pool on real cohorts; see tests/reference/make_effects.R."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, Formula, pool
from agelogit.effects import compare_risks, standardized_risks
from tests.reference import effects

R = json.loads(Path(effects.__file__).with_suffix(".json").read_text())


@pytest.mark.parametrize("name", effects.COHORTS)
def test_the_g_formula_of_binregate(name):
    X, y = effects.load(name)
    grid = AgeGrid(effects.estimator(), [one["t0"] for one in R[name]])
    study = make_pipeline(Formula("exposed * score + age"), grid).fit(X, y), X, y, "exposed"
    risks, contrasts = standardized_risks(*study), compare_risks(*study)
    for expected in R[name]:
        found, difference = risks.loc[expected["t0"]], contrasts.loc[(expected["t0"], 1)].iloc[0]
        assert_allclose(found["risk"], expected["risk"], atol=1e-5, rtol=0)
        assert_allclose(found["se"], expected["se"], rtol=0.03)
        assert_allclose(difference["estimate"], expected["difference"], atol=1e-5, rtol=0)
        assert_allclose(difference["se"], expected["difference_se"], rtol=0.03)


def test_the_rules_of_mice():
    with pytest.warns(UserWarning, match="5 imputations are too few.*'score' at age 4"):
        pooled = pool(effects.imputed_fits())
    assert_allclose(pooled.summary()["coef"], R["pool"]["estimate"], rtol=1e-8)
    assert_allclose(pooled.summary()["se"] ** 2, R["pool"]["t"], rtol=1e-8)
    assert_allclose(pooled.missing_information_.loc[4], R["pool"]["fmi"], atol=1e-8)
