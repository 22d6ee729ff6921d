"""Formulas that the first release pickled, rebuilt with whichever formulaic is installed."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from agelogit._formula import ranges_of, terms_of

X = pd.DataFrame(
    {
        "x": [1, 2, 6] * 2,
        "x 2": [2, 4, 12] * 2,
        "n": [0, 1, 1] * 2,
        "g": [*"aba"] * 2,
        "a": [True, False, True] * 2,
        "b": [True, True, False] * 2,
    }
)


def released(text, needed):
    """An object with the attributes that the release stored and no others, through a pickle."""
    levels = {"g": pd.CategoricalDtype(["a", "b"])} if "g" in needed else {}
    table = X.assign(x_2=X["x"])[needed].astype(levels)
    spec = formulaic.Formula(text).get_model_matrix(table, context={}, na_action="raise").model_spec
    formula = pickle.loads(b"cagelogit._formula\nFormula\n.")(text)
    vars(formula).update(
        feature_names_in_=X.columns.to_numpy(),
        n_features_in_=X.shape[1],
        _spec=spec,
        _names=list(spec.column_names[1:]),
        _needed=needed,
        _levels=levels,
        _numeric=[name for name in needed if name != "g"],
    )
    return pickle.loads(pickle.dumps(formula))


def test_it_transforms_as_before():
    text = "g + center(`x 2`) + I(x**2 + 1) + I(~a) + I(a + b > 0) + np.max([x, 2 * b], axis=0)"
    formula = released(text, ["g", "x 2", "x", "a", "b"])
    expected = np.array([[0, -4, 2, 0, 1, 2], [1, -2, 5, 1, 1, 2], [0, 6, 37, 0, 1, 6]] * 2)
    assert_allclose(formula.transform(X), expected)
    assert_allclose(formula.transform(X.iloc[[1]]), expected[[1]])


def test_it_knows_0_and_1_for_booleans_and_the_listed_levels():
    formula = released("C(a) + C(a & b) + C(g, levels=['a', 'b', 'rare'])", ["a", "b", "g"])
    new = pd.DataFrame({"a": [1, 0], "b": [1, 1], "g": ["rare", "b"]})
    assert_allclose(formula.transform(new), [[1, 1, 0, 1], [0, 0, 1, 0]])


@pytest.mark.parametrize(
    ("text", "needed", "message"),
    [
        ("I(x - x.min())", ["x"], "depends on the other rows"),
        ("I(center(x) * center(x))", ["x"], "depends on the other rows"),
        ("center(`x 2`) + x_2", ["x 2", "x_2"], "depends on the other rows"),
        ("I(a + b)", ["a", "b"], "0/1 in 'a', 'b'. Fit it again"),
        ("I(x > 1 & n)", ["x", "n"], "Put each comparison in brackets"),
        ("I(~n)", ["n"], "0/1 in 'n'. Fit it again"),
    ],
)
def test_what_was_wrong_is_refused(text, needed, message):
    with pytest.raises(ValueError, match=message):
        released(text, needed).transform(X.assign(x_2=X["x"]))


def test_a_formula_that_the_second_release_loaded_from_a_file_and_pickled():
    def pickled(module, name, **state):
        kind = pickle.loads(f"cagelogit._formula.{module}\n{name}\n.".encode())
        vars(made := kind.__new__(kind)).update(state)
        return made

    columns = {"g": pickled("_recipe", "Column", type="factor", levels=["a", "b"])}
    seen = pickled("_seen", "Seen", ranges={"g": None}, lone_extremes=(), lone_levels={})
    terms = [("g[b]", ["by_level", "g", [0.0, 1.0]])]
    recipe = pickled("_recipe", "Recipe", text="g", columns=columns, terms=terms, seen=seen)
    state = {"formula": "g", "_recipe": recipe, "_needed": ["g"], "_names": ["g[b]"]}
    old = pickled("_transformer", "Formula", n_features_in_=1, **state)
    formula = pickle.loads(pickle.dumps(old))
    assert formula.transform(X).to_dict("list") == {"g[b]": [0, 1, 0] * 2}
    assert (terms_of(formula)[0].reference, ranges_of(formula)) == ("a", {"g": None})
