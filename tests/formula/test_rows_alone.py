"""No row's terms depend on the rows that are predicted with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from agelogit import Formula
from agelogit._formula import _checks
from tests.oracles import record_calls

# Both halves have the same minimum, median and mean, as whole numbers often do.
X = pd.DataFrame({"x": [1, 2, 3, 6] * 2, "z": [4.0, 0.5, 2.0, 1.0] * 2, "g": [*"abca"] * 2})
x, z = X["x"].to_numpy(), X["z"].to_numpy()
NEW = pd.DataFrame({"x": [5, 2, 2, 4], "z": [1.0, 3.0, 3.0, 0.7], "g": [*"cbba"]})


@pytest.mark.parametrize(
    "text",
    [
        "I(x - x.min())",
        "I(x > x.median())",
        "I(x > x.max())",
        "I(x / max(x))",
        "I(x - np.mean(Q('x')))",
        "scale(x - x.min())",
        "I(center(x) / center(x).max())",
        "z:C(x > x.median())",
        "x.clip(upper=x.quantile(0.99))",
        "x.rank(method='dense')",
        "x.cummax()",
        "x.duplicated()",
        "x.apply('cumsum')",
        "I(lag(x).fillna(0))",
        "I(z.groupby(x > 2).transform('mean'))",
        "I(x.astype('category').cat.codes)",
        "g.map(g.value_counts(normalize=True))",
        "np.digitize(x, [x.median()])",
        "np.arange(len(x))",
        "np.gradient(z)",
        "I(x - np.max([x, z], keepdims=0))",
        "I(x + np.random.rand())",
        "I(1e-12 * (x - x.cummin()))",
        "C(g, levels=sorted(set(g)))",
    ],
)
def test_a_term_that_looks_at_other_rows_is_refused(text):
    with pytest.raises(ValueError, match="depends on the other rows"):
        Formula(text).fit(X)


def test_one_that_the_training_data_hide_is_refused_when_it_shows():
    formula = Formula("x.cummax()").fit(X.assign(x=1))
    with pytest.raises(ValueError, match=r"'x.cummax\(\)' depends on the other rows"):
        formula.transform(NEW)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("np.max([x, z], axis=0)", np.maximum(x, z)),
        ("I(np.column_stack([x, z]).mean(axis=1))", (x + z) / 2),
        ("I(np.column_stack([x, z]) @ [0.1, 0.3])", 0.1 * x + 0.3 * z),
        ("np.array([max(u, v) + 1 for u, v in zip(x, z)])", np.maximum(x, z) + 1),
        ("x.map(lambda v: min(v, 2) - 1)", [0, 1, 1, 1] * 2),
        ("np.select([x < 2, x < 4], [5, z], 0)", [5, 0.5, 2, 0] * 2),
        ("I(x * np.ones(len(x)) * np.pi)", x * np.pi),
        ("g.str.startswith('a')", [1, 0, 0, 1] * 2),
        ("I(g.cat.codes)", [0, 1, 2, 0] * 2),
        ("scale(x, center=x.median(), scale=x.max())", (x - 2.5) / 6),
        ("I(center(x) * center(x))", (x - 3) ** 2),
        ("I(np.c_[center(x), z].max(axis=1))", np.maximum(x - 3, z)),
    ],
)
def test_unusual_code_that_works_row_by_row_is_accepted(text, expected):
    formula = Formula(text).fit(X)
    assert_allclose(formula.transform(X).iloc[:, 0], expected)
    assert_allclose(formula.transform(X.iloc[[2]]).iloc[0, 0], expected[2])


def test_usual_code_is_not_computed_row_by_row(monkeypatch):
    calls = record_calls(monkeypatch, _checks, "_same_alone")
    Formula(
        "np.log(x + 1) + I(z**2) + C(g, contr.treatment('b')) + np.where(x > 2, z, 0) + "
        "x.isin([1, 2]) + bs(z, knots=np.quantile(z, [0.5])) + cr(x, df=2, constraints='center')"
        " + np.max([x, z], axis=0) + np.select([x < 2], [z], 0) + sum([x, z])"
    ).fit_transform(X)
    assert not calls


ONE = [
    *("np.abs({})", "({})**2", "-({})", "center({})", "({} > 2)", "np.clip({}, 1, 3)"),
    *("np.sinc({})", "np.mean({})", "np.min({})", "np.median({})", "np.cumsum({})", "np.sort({})"),
    *("np.maximum.accumulate({})", "np.roll({}, 4)"),
]
TWO = ["({} + {})", "({} - {})", "({} * {})", "({} >= {})", "np.max([{}, {}], axis=0)"]
CODE = st.recursive(
    st.sampled_from(["x", "z", "`x +`", "`x -`", "(g == 'a')"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(ONE), inner)
        | st.builds(str.format, st.sampled_from(TWO), inner, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(CODE, st.sampled_from(["I({})", "center({})", "g:I({})", "C({})"]))
def test_a_formula_is_refused_or_gives_each_row_what_it_gives_alone(code, term):
    training, new = (t.assign(**{"x +": t["x"] % 2, "x -": t["z"] > 1}) for t in (X, NEW))
    formula = Formula(term.format(code))
    try:
        formula.fit(training)
    except ValueError:
        event("refused by the fit")
        return
    for table in (training.iloc[:4], new):
        try:
            together = formula.transform(table)
        except ValueError:
            event("refused")
            continue
        event("accepted")
        alone = pd.concat([formula.transform(table.iloc[[row]]) for row in range(len(table))])
        assert_allclose(alone, together, atol=1e-9)
