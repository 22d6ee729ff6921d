"""Which level is the reference, and what keeps a value from meaning what it says."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from agelogit import AgeGrid, AgeSpline, Formula, load_model, save_model
from agelogit.effects import attributable_fraction, compare_risks, joint_test, odds_ratios
from tests.oracles import A, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
X, Y = simulate(600)
LEVELS = ["never", "former", "current"]
SMOKING = X.assign(smoking=np.resize(LEVELS, 600), code=np.resize([2, 1, 0], 600))
ENUM = pl.DataFrame(SMOKING.to_dict("list"), schema_overrides={"smoking": pl.Enum(LEVELS)})


@pytest.mark.parametrize(
    ("term", "fitted_on", "given", "exposure", "reference"),
    [
        ("smoking", ENUM, ENUM, "smoking", "never"),
        ("smoking", ENUM, SMOKING, "smoking", "never"),
        ("C(smoking, Treatment('never'))", SMOKING, SMOKING, "smoking", "never"),
        (f"C(smoking, levels={LEVELS})", SMOKING, SMOKING, "smoking", "never"),
        ("C(code, Treatment(2)) * dose", SMOKING, SMOKING, "code", 2),
        ("C(smoking, contr.sum)", SMOKING, SMOKING, "smoking", "current"),
    ],
)
def test_the_default_reference_is_the_formulas(
    term, fitted_on, given, exposure, reference, tmp_path
):
    model = make_pipeline(Formula(f"{term} + male"), with_km(A)).fit(fitted_on, Y)
    save_model(model, tmp_path / "model.json")
    unexposed = model.predict(SMOKING.assign(**{exposure: reference})).mean()
    for one in (model, load_model(tmp_path / "model.json")):
        found = attributable_fraction(one, given, Y, exposure)["estimate"]
        assert_allclose(found, 1 - unexposed / model.predict(SMOKING).mean())
        assert compare_risks(one, given, Y, exposure).attrs["reference"] == reference


@pytest.mark.parametrize("table", [X, X.to_numpy()], ids=["frame", "array"])
def test_a_step_that_would_undo_the_exposure_is_refused(table):
    centre = FunctionTransformer(lambda values: values - values.mean(axis=0))
    model = make_pipeline(centre, with_km(A)).fit(table, Y)
    with pytest.raises(ValueError, match="other terms in other company"):
        compare_risks(model, table, Y, 1)
    with pytest.raises(ValueError, match="other terms in other company"):
        odds_ratios(model, table[:1], table[1:2])


def test_tables_whose_types_do_not_join_still_give_odds_ratios():
    table = X.astype({"male": bool})
    model = make_pipeline(FunctionTransformer(), with_km(A)).fit(table, Y)
    found = odds_ratios(model, table.assign(male=True), table.assign(male=0))
    assert_allclose(found["odds_ratio"], np.exp(model[-1].coef_.ravel()[1]))


@pytest.mark.filterwarnings("ignore:Entry ages")
def test_a_level_that_nobody_has_entered_with_is_pointed_out():
    table, y = simulate(600, entry=True)
    table["male"] *= y["entry"] > 2
    model = AgeSpline(with_km(A), [1.5, 4, 5, 6], df=2).fit(table, y)
    with pytest.warns(UserWarning, match=r"Nobody with male = 1.0 has entered by age 1.5\."):
        compare_risks(model, table, y, "male")


def test_a_joint_test_says_which_products_it_cannot_assign():
    products = make_pipeline(PolynomialFeatures(interaction_only=True, include_bias=False))
    model = AgeGrid(make_pipeline(products, with_km(A)), [5]).fit(X, Y)
    with pytest.warns(UserWarning, match="The test of 'male' leaves out 'dose male'"):
        joint_test(model, "male")
    assert joint_test(model, ["male", "dose male"])["df"].item() == 2
