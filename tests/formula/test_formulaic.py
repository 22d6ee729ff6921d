"""Each undocumented part of formulaic that `_formula/_formulaic.py` relies on."""

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from numpy.testing import assert_allclose, assert_array_equal

from agelogit._formula import _formulaic

X = pd.DataFrame({"x": [1.0, 2.0, 4.0, 9.0], "g": [*"abab"]})


def spec_of(text, **context):
    return formulaic.Formula(text).get_model_matrix(X, context=context).model_spec


def learnt(call):
    return _formulaic.Learnt(spec_of(call).transform_state[call])


def test_formulaics_tokens_keep_code_as_it_was_typed():
    assert _formulaic.code_as_typed("g + I((x>1) & (b)):{x}") == ["I((x>1) & (b))", "x"]


def test_formulaics_tokens_become_the_factors_of_a_parsed_formula():
    assert [f.expr for f in _formulaic.code_factors("(g + I((x>1)))**9")] == ["I(x > 1)"]


def test_formulaics_encoder_keeps_its_levels_in_its_state():
    asked = []

    def spell(values, known):
        asked.append(list(known))
        return values.str.lower()

    context = {"K": lambda data: _formulaic.categorical(data, None, None, True, spell)}
    matrix = spec_of("K(g)", **context).get_model_matrix(X.assign(g="B"), context=context)
    assert asked == [[], ["a", "b"]]
    assert_array_equal(matrix, np.ones((4, 2)))


def test_formulaics_structure_says_which_factors_are_reduced():
    blocks = _formulaic.products(spec_of("2:g + g:x"))
    found = [([(f.expr, is_reduced) for f, is_reduced in block], k) for block, k in blocks]
    assert found == [([("g", True)], 2), ([("g", False), ("x", False)], 1)]


def test_formulaics_state_keys_of_a_scaling():
    assert_allclose(learnt("scale(x)").centre_and_scale, [4, X["x"].std()])


def test_formulaics_state_keys_of_a_polynomial():
    alpha, norms = learnt("poly(x, 1)").recurrence
    assert_allclose([alpha[0], norms[0], norms[1]], [4, 4, 38])


def test_formulaics_state_keys_and_state_argument_of_a_spline():
    spline = learnt("bs(x, df=2, degree=1)")
    assert (spline.bounds, spline.knots.tolist()) == ((1, 9), [1, 3, 9])
    assert_allclose(spline.basis(TRANSFORMS["bs"], {"degree": 1}, np.array([6.0])), [[0.5, 0.5]])
