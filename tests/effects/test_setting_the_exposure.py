"""Which level is the reference, and what keeps a value from meaning what it says."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from agelogit import AgeGrid, AgeSpline, Formula, load_model, make_outcome, save_model
from agelogit.effects import attributable_fraction, compare_risks, joint_test, odds_ratios
from agelogit.effects._internal import exposure_levels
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
        ("C(smoking, contr.treatment('never')) / dose", SMOKING, SMOKING, "smoking", "never"),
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


@pytest.mark.parametrize(
    ("formula", "exposure", "unexposed"),
    [
        (None, "male", 0),
        (None, "code", 0),
        ("male + dose", "male", 0),
        ("flag + dose", "flag", False),
        ("C(code) + dose", "code", 0),
        ("C(smoking, Treatment('never')) + dose", "smoking", "never"),
        ("C(smoking, contr.treatment('never')) / dose", "smoking", "never"),
    ],
)
def test_among_the_exposed_alone_the_reference_is_still_the_models(
    formula, exposure, unexposed, tmp_path
):
    table = SMOKING.assign(flag=X["male"] == 1) if formula else SMOKING.drop(columns="smoking")
    model = make_pipeline(*[Formula(formula)] * bool(formula), with_km(A)).fit(table, Y)
    save_model(model, tmp_path / "model.json")
    rows = (table[exposure] != unexposed).to_numpy()
    exposed = table[rows]
    risks = [
        model.predict(one).mean() for one in (exposed.assign(**{exposure: unexposed}), exposed)
    ]
    for one, y in [(model, Y[rows]), (load_model(tmp_path / "model.json"), None)]:
        for given in ({}, {"reference": unexposed}):
            found = attributable_fraction(one, exposed, y, exposure, **given)
            assert_allclose(found["estimate"], 1 - risks[0] / risks[1])
            assert found["se"].item() > 0
        assert compare_risks(one, exposed, y, exposure).attrs["reference"] == unexposed


def test_the_fraction_among_the_exposed_is_one_less_the_inverse_risk_ratio():
    exposed, case = np.repeat([[0, 0, 1, 1], [1, 0, 1, 0]], [72, 178, 125, 125], axis=1)
    table, y = exposed[:, None], make_outcome(2 - case, case)
    found = attributable_fraction(with_km(A, 1.5).fit(table, y), table[250:], y[250:], 0)
    assert found["estimate"].item() == pytest.approx(0.424)  # 1 - 0.288 / 0.5


def test_a_reference_that_the_model_does_not_know_is_asked_for():
    scaled = make_pipeline(StandardScaler(), with_km(A)).fit(X, Y)
    with pytest.raises(ValueError, match="may lack the unexposed"):
        attributable_fraction(scaled, X[X["male"] == 1], None, "male")
    doses = X.assign(dose=np.resize([0, 50, 100], 600))
    model, treated = with_km(A).fit(doses, Y), doses[doses["dose"] > 0]
    with pytest.raises(ValueError, match="may lack the unexposed"):
        attributable_fraction(model, treated, None, "dose")
    found = attributable_fraction(model, treated, None, "dose", reference=0)["estimate"]
    risks = model.predict(treated.assign(dose=0)).mean(), model.predict(treated).mean()
    assert_allclose(found, 1 - risks[0] / risks[1])


def test_a_grade_from_1_to_8_has_levels_and_a_count_to_11_is_continuous():
    assert exposure_levels(pd.Series(range(8, 0, -1))) == list(range(1, 9))
    assert exposure_levels(pd.Series(range(1, 12))) is None
    assert len(exposure_levels(pd.Series(range(1, 12)), is_factor=True)) == 11


@pytest.mark.parametrize("table", [X, X.to_numpy()], ids=["frame", "array"])
def test_a_step_that_would_undo_the_exposure_is_refused(table):
    centre = FunctionTransformer(lambda values: values - values.mean(axis=0))
    model = make_pipeline(centre, with_km(A)).fit(table, Y)
    with pytest.raises(ValueError, match="one row depends on the other rows"):
        compare_risks(model, table, Y, 1)
    with pytest.raises(ValueError, match="one row depends on the other rows"):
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
