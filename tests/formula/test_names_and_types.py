"""A term's value does not depend on how its columns are named or stored."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from agelogit import Formula
from tests.oracles import A, simulate, with_km

pytestmark = pytest.mark.filterwarnings("error")
FLAGS = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
TYPES = [bool, int, float, "boolean"]


@pytest.mark.parametrize("names", [("CD4+", "CD4-"), ("a b", "a_b"), ("class", "it's")])
def test_columns_with_like_names_are_scaled_each_by_itself(names):
    X = pd.DataFrame(zip([1, 2, 3], [10, 50, 30], strict=True), columns=names)
    terms = [f"scale(`{name}`)" for name in names]
    formula = Formula(" + ".join(terms)).fit(X)
    assert_allclose(formula.transform(X), [[-1, -1], [0, 1], [1, 0]])
    assert_allclose(formula.transform(X.iloc[[1]]), [[0, 1]])
    assert formula.get_feature_names_out().tolist() == terms


def test_quoted_names_may_recur_and_begin_alike():
    X = pd.DataFrame({"d 1": [1, 2, 3], "d 10": [5, 7, 0], "g": ["`d 1`", "b", "b"]})
    names = ["I(`d 10` + `d 1`)", "I(`d 1` * center(`d 1`))", "I(g == '`d 1`')", "d 1:d 10"]
    terms = Formula(" + ".join(names[:3]) + " + `d 1`:`d 10`").fit(X).transform(X.iloc[[0, 2]])
    assert_array_equal(terms, [[6, -1, 1, 5], [3, 3, 0, 0]])
    assert terms.columns.tolist() == names


@pytest.mark.parametrize("fitted", TYPES)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("C(a)", [0, 0, 1, 1]),
        ("C(a, levels=[1, 0])", [1, 1, 0, 0]),
        ("C(a, levels=[False, True])", [0, 0, 1, 1]),
        ("C(a > 0, levels=[0, 1])", [0, 0, 1, 1]),
        ("C(a * b)", [0, 0, 0, 1]),
        ("I(a + b)", [0, 1, 1, 2]),
        ("I((a > 0) + (b > 0))", [0, 1, 1, 2]),
        ("I(a * b + a)", [0, 0, 1, 2]),
        ("np.add(a, b)", [0, 1, 1, 2]),
        ("a.add(b)", [0, 1, 1, 2]),
        ("I(a - b)", [0, -1, 1, 0]),
        ("I(-a)", [0, 0, -1, -1]),
        ("I(~a)", [1, 1, 0, 0]),
        ("np.where(~a, 3, 4)", [3, 3, 4, 4]),
        ("np.exp(a)", [1, 1, np.e, np.e]),
    ],
)
def test_booleans_are_0_and_1(text, expected, fitted):
    formula = Formula(text).fit(FLAGS.astype(fitted))
    for predicted in TYPES:
        assert_allclose(formula.transform(FLAGS.astype(predicted)).iloc[:, 0], expected)


@pytest.mark.parametrize(("fitted", "predicted"), [(bool, int), (int, bool)])
def test_categories_and_hashes_of_booleans_are_those_of_0_and_1(fitted, predicted):
    formula = Formula("a").fit(FLAGS.astype(fitted).astype("category"))
    assert_array_equal(formula.transform(FLAGS.astype(predicted)), FLAGS[["a"]])
    formula = Formula("hashed(a, levels=7)")
    terms = formula.fit_transform(FLAGS.astype(fitted))
    assert_array_equal(formula.transform(FLAGS.astype(predicted)), terms)
    with pytest.raises(ValueError, match="'a' holds float64, which it did not in fit"):
        formula.transform(FLAGS + 0.5)


def test_a_flag_may_be_set_to_its_mean_but_not_negated_then():
    assert Formula("a").fit(FLAGS > 0).transform(FLAGS / 2)["a"].tolist() == [0, 0, 0.5, 0.5]
    with pytest.raises(ValueError, match=r"I\(~a\).*other than 0 and 1 in 2 row.*row 2"):
        Formula("I(~a)").fit(FLAGS > 0).transform(FLAGS / 2)


def test_powers_are_those_of_real_numbers():
    terms = Formula("I(year**6) + exp10(k)").fit_transform(
        pd.DataFrame({"year": [2000, 10], "k": [2, -1]})
    )
    assert_allclose(terms, [[6.4e19, 100], [1e6, 0.1]])


@pytest.mark.parametrize("column", ["g", "Q('g')", "g.astype(str)"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_listed_level_need_not_occur_in_fit(column, dtype):
    X = pd.DataFrame({"g": [*"abab"]}, dtype=dtype)
    formula = Formula(f"C({column}, levels=['a', 'b', 'rare'])").fit(X)
    assert_array_equal(formula.transform(pd.DataFrame({"g": ["rare", "b"]})), [[0, 1], [1, 0]])
    with pytest.raises(ValueError, match=r"'typo', not seen in fit.*'a', 'b', 'rare'"):
        formula.transform(pd.DataFrame({"g": ["typo"]}))


def test_a_level_listed_for_one_factor_is_unknown_to_another():
    X = pd.DataFrame({"g": [*"abab"], "x": [1, 2, 3, 4]})
    formula = Formula("C(g, levels=['a', 'b', 'rare']) + g:x").fit(X)
    with pytest.raises(ValueError, match="'rare', not seen in fit"):
        formula.transform(X.assign(g="rare"))


def test_a_penalty_gives_a_level_without_subjects_the_risk_of_the_reference():
    X, y = simulate()
    model = make_pipeline(Formula("C(g, levels=['a', 'b', 'rare'])"), with_km(A, penalty=0.01))
    model.fit(pd.DataFrame({"g": np.where(X["male"], "b", "a")}), y)
    rare, a, b = model.predict(pd.DataFrame({"g": ["rare", "a", "b"]}))
    assert rare == pytest.approx(a)
    assert rare != pytest.approx(b)


def test_arrow_tables_are_read_with_their_order_of_levels():
    pa = pytest.importorskip("pyarrow")
    X = pd.DataFrame(
        {
            "g": pd.Categorical(["low", "high", "mid"], ["none", "low", "mid", "high"]),
            "arm": ["b", "a", "b"],
            "flag": [True, False, False],
            "day": [datetime.date(year, 1, 1) for year in (2001, 2002, 2003)],
        }
    )
    arrow = pa.Table.from_pandas(X)
    chunks = pa.concat_tables([arrow.slice(0, 1), arrow.slice(1)])
    for table in (arrow, chunks, arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        formula = Formula("g + arm + flag + I(day.dt.year)").fit(table)
        terms = formula.transform(table)
        assert list(terms)[:3] == ["g[mid]", "g[high]", "arm[b]"]
        assert_array_equal(terms, [[0, 0, 1, 1, 2001], [0, 1, 0, 0, 2002], [1, 0, 1, 0, 2003]])
        assert_array_equal(formula.transform(arrow.select([3, 2, 1, 0])), terms)
    for values in ([1, None], [True, None], pa.array(["a", None]).dictionary_encode()):
        with pytest.raises(ValueError, match=r"missing values in 'x' \(1, first in row 1\)"):
            Formula("x").fit(pa.table({"x": values}))


def test_a_lazy_table_is_refused_and_unused_columns_may_share_a_name():
    with pytest.raises(ValueError, match=r"lazy table.*collect"):
        Formula("a").fit(pl.LazyFrame({"a": [1, 2]}))
    assert_array_equal(Formula("a").fit(FLAGS).transform(FLAGS[["b", "a", "b"]]), FLAGS[["a"]])


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("I(job.isin(['clerk', 'Bank']))", "compares 'job' with 'Bank', but its levels are 'bank'"),
        ("I((`job` == 'Bank') | (grade > 2))", "compares 'job' with 'Bank'"),
        ("I((grade != '2') & (job == 'bank'))", "'grade' with the text '2', but it holds numbers"),
    ],
)
def test_a_comparison_that_no_row_can_pass_is_pointed_out(formula, words):
    X = pd.DataFrame({"job": ["bank", "clerk", "farmer"], "grade": [1, 2, 3]})
    with pytest.warns(UserWarning, match=words):
        Formula(formula).fit(X)


@pytest.mark.parametrize(
    ("formula", "raised"),
    [
        ("x + x^2", "x"),
        ("z + x ** 2", "x"),
        ("x + x:x", "x"),
        ("z + x * x", "x"),
        ("np.log(x)**2", "np.log(x)"),
        ("`a b`**2", "`a b`"),
        ("(x + z)**2 + I(x**2) + {z**2} + np.log((x * x)**2)", None),
        ("x:x.abs() + np.log(x):np.log(z) + z:zz", None),
    ],
)
def test_a_power_that_the_grammar_drops_is_pointed_out(formula, raised, recwarn):
    Formula(formula).fit(pd.DataFrame(dict.fromkeys(["x", "z", "zz", "a b"], (1.0, 2.0, 4.0))))
    advice = [str(one.message).partition("write ")[2] for one in recwarn]
    assert advice == ([f"I({raised}**2)."] if raised else [])
