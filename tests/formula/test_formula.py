import datetime
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from agelogit import Formula
from agelogit._utils import Voice, worded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = {
    "age": [1.0, 2.0, 4.0, 8.0, 16.0, 32.0],
    "race": ["white", "black", "other", "white", "black", "white"],
    "stage": [1, 2, 3, 1, 2, 3],
    "bmt": [True, False, True, False, False, True],
}


@pytest.fixture
def X():
    return pd.DataFrame(DATA)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(DATA),
        pd.DataFrame(DATA, index=[5, 5, 3, 3, 1, 0]),
        pd.DataFrame(DATA).convert_dtypes(),
        pd.DataFrame(DATA).astype(object),
        pd.DataFrame(DATA).astype({"race": "category", "stage": "category", "age": "float32"}),
        pd.DataFrame({**DATA, "unused": None, "C": 1}),
        pl.DataFrame(DATA),
        pl.DataFrame(DATA, schema_overrides={"race": pl.Categorical}),
    ],
)
def test_factors_and_interactions_are_coded_against_a_reference(table, X):
    formula = Formula("age * bmt + race + C(stage)")
    expected = pd.DataFrame(
        {
            "age": [1, 2, 4, 8, 16, 32],
            "bmt": [1, 0, 1, 0, 0, 1],
            "race[other]": [0, 0, 1, 0, 0, 0],
            "race[white]": [1, 0, 0, 1, 0, 1],
            "stage[2]": [0, 1, 0, 0, 1, 0],
            "stage[3]": [0, 0, 1, 0, 0, 1],
            "age:bmt": [1, 0, 4, 0, 0, 32],
        },
        index=getattr(table, "index", None),
        dtype=float,
    )
    assert_frame_equal(formula.fit_transform(table), expected)
    assert_array_equal(formula.get_feature_names_out(), expected.columns)
    assert_array_equal(formula.transform(X), expected)
    assert_array_equal(formula.fit(X).transform(table), expected)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("C(race, contr.treatment('white'))", ["race[black]", "race[other]"]),
        ("~ age + age:C(bmt)", ["age", "age:bmt[True]"]),
        ("np.log2(age) + I(abs(age) > 2)", ["np.log2(age)", "I(abs(age) > 2)"]),
        ("C(age > 4)", ["C(age > 4)[True]"]),
        ("I(age.astype(int).map(lambda v: v + 1))", ["I(age.astype(int).map(lambda v: v + 1))"]),
        ("C(`cost $`) + Q('cost $')", ["cost $[1]", "Q('cost $')"]),
        ("scale + I(scale * max)", ["scale", "I(scale * max)"]),
        ("C(bmt) + C(bmt, contr.treatment(False))", None),
    ],
)
def test_terms_have_readable_and_distinct_names(X, text, names):
    X = X.assign(**{"cost $": [0, 1] * 3, "scale": 2, "max": 3})
    found = list(Formula(text).fit_transform(X).columns)
    assert found == (names or ["C(bmt)[T.True]", "C(bmt, contr.treatment(False))[T.True]"])


def test_the_first_category_in_use_is_the_reference(X):
    order = ["asian", "white", "other", "black"]
    for table in (
        X.astype({"race": pd.CategoricalDtype(order)}),
        pl.DataFrame(DATA, schema_overrides={"race": pl.Enum(order)}),
    ):
        assert list(Formula("race").fit_transform(table)) == ["race[other]", "race[black]"]


def test_one_new_row_is_built_with_the_training_levels_and_knots(X):
    formula = Formula("race + center(age) + cr(age, df=3, constraints='center')").fit(X)
    row = formula.transform(pd.DataFrame({"race": ["other"], "age": [4]}))
    assert_allclose(row.iloc[0, :3], [1, 0, 4 - 10.5])
    assert_allclose(row.iloc[0], formula.transform(X).iloc[2])


def test_small_integers_do_not_overflow():
    X = pd.DataFrame({"a": [100, 1], "b": [100, 2]}, dtype="int8")
    assert_array_equal(Formula("I(a * b)").fit_transform(X), [[10_000], [2]])


@pytest.mark.parametrize(
    ("text", "change", "message"),
    [
        ("race", {"race": ["white"] * 5 + ["asian"]}, "'race'.*'asian'.*1 row.*row 5.*'black'"),
        ("C(stage)", {"stage": 4}, "'stage' has the level.s. 4, not seen"),
        ("C(stage // 2)", {"stage": 8}, "'stage' has a level"),
        ("age", {"age": "old"}, "'age' held numbers in fit"),
        ("age + race", {"race": None}, r"missing values in 'race' \(6, first in row 0\)"),
        ("bs(age, df=4)", {"age": 99}, "extrapolation='extend'"),
    ],
)
def test_new_data_that_the_model_cannot_code_are_refused(X, text, change, message):
    formula = Formula(text).fit(X)
    with pytest.raises(ValueError, match=message):
        formula.transform(X.assign(**change))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ age", "left-hand side.*make_outcome"),
        ("age | race", "several parts"),
        ("0 + race", "removes the intercept"),
        ("1", r"covariates=\[\]"),
        ("age +* (", "cannot be read"),
        ("I(age +)", "cannot be read"),
        (["age"], "must be text"),
        ("age + np.log(dose)", "uses 'dose'.*'age', 'race'"),
        ("gap + label", r"'gap' \(2, first in row 1\), 'label' \(1, first in row 5\)"),
        ("np.log(age - 1)", r"'np.log\(age - 1\)' is not finite in 1 row"),
        ("np.sqrt(age - 3)", r"np.sqrt\(age - 3\)"),
        ("C(race, levels=['white', 'black'])", "'race'.*other"),
        ("age + site", "'site' has only the level 'a'"),
        ("Intercept", "Rename that column"),
        ("I(age - age.mean())", "depends on the other rows.*center"),
        ("day", "'day'.*Convert them to numbers"),
        ("bag", "'bag' holds a list.* in 1 row.*row 5"),
    ],
)
def test_a_formula_that_cannot_be_built_says_why(X, text, message):
    X = X.assign(gap=[1, np.nan, np.nan, 1, 2, 3], label=[*"aabbb", None], site="a", Intercept=1)
    with pytest.raises(ValueError, match=message):
        Formula(text).fit(X.assign(day=datetime.date(2001, 1, 1), bag=[*range(5), [1]]))


def refusal(text, X):
    with pytest.raises(ValueError, match="formula") as caught:
        Formula(text).fit(X)
    return caught.value.args[0]


@pytest.mark.parametrize(
    ("term", "name"), [("np.lg(age)", "np.lg"), ("I(1 + lg(age))", "lg"), ("factor(age)", "factor")]
)
def test_an_unknown_name_is_named_without_other_advice(X, term, name):
    text = refusal(f"race + {term} + bs(age, df=4)", X)
    assert (text.fields["term"], text.fields["name"]) == (term, name)
    assert f"unknown name {name!r}" in text
    assert "knots" not in text
    assert ("C()" in text) == (name == "factor")


def test_a_term_that_fails_is_named_with_its_columns(X):
    text = refusal("stage + I(race > 1)", X)
    assert (text.fields["term"], text.fields["columns"]) == ("I(race > 1)", ["race"])
    assert "knots" not in text


def test_the_command_gets_its_own_rows_and_advice(X):
    voice = Voice("command", rows=range(10, 16))
    assert "first in row 11." in worded(refusal("I(~stage)", X), voice)
    assert '--formula "age * treatment' in worded(refusal("y ~ age", X), voice)


def test_formulaics_colours_and_advice_on_its_own_arguments_are_left_out(X):
    assert "formulaic says" in (text := refusal("age + * race", X))
    assert "\x1b" not in text
    assert "formulaic says" not in refusal(". + age", X)


def test_tables_without_usable_columns_are_refused(X):
    for table, message in [
        (X.to_numpy(), "data frame with named columns"),
        (X[["age", "age"]], "several columns named 'age'"),
        (X.iloc[:0], "no rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            Formula("age").fit(table)


def test_the_callers_variables_are_out_of_reach(X):
    def double(values):
        return 2 * values

    with pytest.raises(ValueError, match="'DATA'"):
        Formula("I(age * len(DATA))").fit(X)
    with pytest.raises(ValueError, match="double"):
        Formula("double(age)").fit(X)


def test_it_survives_cloning_and_pickling_and_leaves_the_data_alone(X):
    formula = Formula("race + np.log(age) + bs(age, df=4)").fit(X)
    assert_frame_equal(pickle.loads(pickle.dumps(formula)).transform(X), formula.transform(X))
    assert_frame_equal(X, pd.DataFrame(DATA))
    with pytest.raises(NotFittedError):
        clone(formula).transform(X)


def test_without_formulaic_the_error_gives_the_install_command(X, monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match="pip install formulaic"):
        Formula("age").fit(X)
