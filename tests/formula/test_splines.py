"""Natural splines against R, and knots in any order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from sklearn.pipeline import make_pipeline

from agelogit import Formula
from agelogit._formula import learns, terms_of
from tests.formula.test_terms import loaded
from tests.saving import formula_cases as cases

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = pd.DataFrame({"x": [1.5, 2, 2, 3.25, 4, 5.5, 7, 8, 11, 15.5]})
NEW = pd.DataFrame({"x": [-2, 3, 6, 20]})
# R 4.5.3: predict(splines::ns(x, ...), c(-2, 3, 6, 20)), with the bounds as Boundary.knots.
FROM_R = {
    "ns(x, df=3)": [
        [0.4683367020, -1.1432925373, 0.6749558353],
        [-0.1547015202, 0.4387963500, -0.2590484476],
        [0.1622771538, 0.5699158791, -0.3146384786],
        [-0.8418533410, 0.4668772736, 1.3749760674],
    ],
    "ns(x, knots=[6, 3])": [
        [0.5967426444, -1.3819303344, 0.7851876900],
        [-0.1838501641, 0.5084650416, -0.2889005918],
        [0.2145938749, 0.5487600491, -0.2790682097],
        [-0.8001368925, 0.4318959617, 1.3682409309],
    ],
    "ns(x, knots=[4, 4])": [
        [0.7668115805, -1.5336231610, 0.7668115805],
        [-0.2429703589, 0.5630835749, -0.2815417875],
        [0.2356132758, 0.5171553715, -0.2158391306],
        [-0.7536231884, 0.3333333333, 1.4202898551],
    ],
    "ns(x, 2, lower_bound=2, upper_bound=10)": [
        [-0.9597649843, 0.5484371339],
        [0.2326358135, -0.1284704649],
        [0.5701419154, -0.0877001421],
        [-0.8240820797, 3.6137611884],
    ],
    "ns(x)": [[-0.2004459314], [0.0859053992], [0.2577161976], [1.0594999233]],
}


@pytest.mark.parametrize("text", FROM_R)
def test_ns_is_rs_basis_also_beyond_the_knots_and_from_a_file(text):
    fitted = Formula(text).fit(X)
    for formula in (fitted, loaded(fitted)):
        assert_allclose(formula.transform(NEW), FROM_R[text], atol=1e-9)
        assert_allclose(formula.transform(NEW[1:2]), FROM_R[text][1:2], atol=1e-9)
        assert {(term.kind, term.group) for term in terms_of(formula)} == {("basis", text)}
        assert learns(formula)
    assert fitted.get_feature_names_out()[0] == f"{text}[1]"


def test_ns_fits_beside_the_intercept_and_the_refusal_of_cr_names_it():
    def risks(text):
        model = make_pipeline(Formula(text), cases.estimator())
        return model.fit(cases.X, cases.Y).predict(cases.X)

    same_space = risks("cr(x, knots=[4, 6], constraints='center')")
    assert_allclose(risks("ns(x, knots=[4, 6])"), same_space, atol=1e-8)
    with pytest.raises(ValueError, match=r"linearly dependent.*ns\("):
        risks("cr(x, df=3)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ns(x, df=3, knots=[4])", "not both"),
        ("ns(x, df=0)", "whole number from 1"),
        ("ns(x, df=2.5)", "whole number from 1"),
        ("ns(x, knots=[4, 20])", "4, 20, must lie strictly between its bounds, 1.5 and 15.5"),
        ("ns(np.maximum(x, 7), df=3)", "tied there: lower df"),
        ("ns(0 * x, df=2)", "two different bounds"),
        ("ns(np.log(x - 1.5), df=2)", "not finite"),
    ],
)
def test_a_natural_spline_without_usable_knots_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text).fit(X)


@pytest.mark.parametrize(
    ("given", "inner"),
    [("knots=[6, 3]", [3, 6]), ("None, (9, 3, 9)", [3, 9, 9]), ("knots={8, 3}", [3, 8])],
)
def test_b_splines_take_their_knots_in_any_order(given, inner):
    grid = pd.DataFrame({"x": np.linspace(1.5, 15.5, 57)})
    expected = BSpline.design_matrix(grid["x"], [1.5] * 4 + inner + [15.5] * 4, 3).toarray()[:, 1:]
    fitted = Formula(f"bs(x, {given})").fit(X)
    for formula in (fitted, loaded(fitted)):
        assert_allclose(formula.transform(grid), expected, atol=1e-10)


@pytest.mark.parametrize("function", ["cr", "cs", "cc"])
def test_cubic_regression_splines_take_each_knot_once_and_in_order(function):
    terms = [Formula(f"{function}(x, knots={k})").fit_transform(X) for k in ([6, 3, 6], [3, 6])]
    assert_allclose(*terms)


def test_interpolation_takes_its_points_in_any_order():
    terms = Formula("np.interp(x, [7, 2, 4], [0, 10, 20])").fit(X).transform(NEW)
    assert terms.columns.tolist() == ["np.interp(x, [7, 2, 4], [0, 10, 20])"]
    assert_allclose(terms.iloc[:, 0], [10, 15, 20 / 3, 0])
