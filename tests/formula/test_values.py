"""Single precision, dates and computed labels, in a fitted formula and in one from a file."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agelogit import Formula
from tests.formula.test_terms import loaded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CREAT = pd.DataFrame({"creat": [0.9, 1.1, 1.10001, 1.3, 15.7] * 2})
SINGLE = CREAT.astype("float32")
START = pd.Series(pd.to_datetime(["2001-01-01", "2002-03-04", "2003-05-06", "2004-07-08"]))
GAP = pd.Series(pd.to_timedelta([1, 3, 3, 10], "D"))
DATES = pd.DataFrame({"start": START, "end": START + GAP, "gap": GAP})


@pytest.mark.parametrize("table", [SINGLE, CREAT.astype("Float32"), pl.from_dict(dict(SINGLE))])
@pytest.mark.parametrize("test", ["creat > 1.1", "creat >= 1.3", "creat == 1.10001"])
def test_single_precision_compares_as_in_pandas(table, test):
    expected = eval(test, dict(SINGLE))
    for fitted in (Formula(f"I({test})").fit(table), Formula(f"I({test})").fit(CREAT)):
        for formula in (fitted, loaded(fitted)):
            assert_array_equal(formula.transform(table).iloc[:, 0], expected)


def test_levels_in_single_precision_are_the_numbers_that_they_print_as():
    formula = Formula("C(creat)").fit(SINGLE)
    assert formula.get_feature_names_out()[0] == "creat[1.1]"
    assert_array_equal(formula.transform(CREAT), formula.transform(SINGLE))


@pytest.mark.parametrize("text", ["C(creat)", "bs(creat, df=4)"])
def test_levels_and_knots_that_were_learnt_with_all_their_digits_still_take_those_rows(text):
    fitted = Formula(text).fit(exact := SINGLE.astype(float))  # as version 0.1 read them
    for formula in (fitted, loaded(fitted)):
        assert_allclose(formula.transform(SINGLE), fitted.transform(exact), atol=1e-10)
        with pytest.raises(ValueError, match=r"level\(s\) 20.1,|beyond"):
            formula.transform(pd.DataFrame({"creat": np.float32([20.1])}))


@pytest.mark.parametrize(
    "text",
    ["gap", "I(end - start)", "I(gap / 365.25)", "poly(gap, 2)", "I(end.dt.date - start.dt.date)"],
)
def test_a_difference_of_dates_is_refused(text):
    objects = DATES.assign(gap=pd.Series([datetime.timedelta(d) for d in range(4)], dtype=object))
    for table in (DATES, objects, pl.from_dict({k: v.to_numpy() for k, v in DATES.items()})):
        with pytest.raises(ValueError, match=r"holds differences of dates.*days or years"):
            Formula(text).fit(table)


@pytest.mark.parametrize("text", ["start", "Q('start')", "I(start.dt.date)", "I(start + gap)"])
def test_so_is_a_date_however_it_is_stored(text):
    for table in (DATES, DATES.astype(object)):
        with pytest.raises(ValueError, match=r"holds dates.*Convert them to numbers"):
            Formula(text).fit(table)


def test_durations_in_a_stated_unit_are_numbers_and_in_c_are_levels():
    formula = Formula("I(gap.dt.days) + I((end - start) / np.timedelta64(2, 'D'))").fit(DATES)
    longer = DATES.assign(gap=GAP * 7)  # a duration that the fit did not see
    assert_allclose(formula.transform(longer), [[7, 0.5], [21, 1.5], [21, 1.5], [70, 5]])
    fitted = Formula("C(gap)").fit(DATES)
    for formula in (fitted, loaded(fitted)):
        assert_array_equal(formula.transform(DATES), [[0, 0], [1, 0], [1, 0], [0, 1]])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("C(np.where(x > 3, 'hi', 'lo'))", {"lo": [1, 1, 0, 0]}),
        ("np.where(x > 3, 'hi', 'lo')", {"lo": [1, 1, 0, 0]}),
        ("C(np.where(x > 3, 'hi', 'lo'), contr.treatment('lo'))", {"hi": [0, 0, 1, 1]}),
        ("np.select([x > 5, x > 2], ['c', 'b'], 'a')", {"b": [0, 1, 1, 0], "c": [0, 0, 0, 1]}),
        (
            "C(np.where(x > 5, 'c', np.where(x > 2, 'b', 'a')))",
            {"b": [0, 1, 1, 0], "c": [0, 0, 0, 1]},
        ),
        ("np.where(x > 3, site, 'none')", {"p": [0, 0, 1, 0], "q": [0, 0, 0, 1]}),
    ],
)
def test_labels_from_a_condition_are_a_factor(text, columns):
    X = pd.DataFrame({"x": [1, 3, 4, 6], "site": [*"pqpq"]})
    fitted = Formula(text).fit(X)
    for formula in (fitted, loaded(fitted)):
        terms = formula.transform(X)
        assert terms.to_dict("list") == {f"{text}[{k}]": v for k, v in columns.items()}
        assert_array_equal(formula.transform(X[3:]), terms[3:])


def test_stacked_imputations_are_refused_in_a_model_but_may_give_common_knots():
    stacked = CREAT.assign(**{".imp": [1] * 5 + [2] * 5})
    assert Formula("ns(creat, df=2)").fit_transform(stacked).shape == (10, 2)
    with pytest.raises(ValueError, match=r"'\.imp' numbers 2 stacked copies"):
        Formula("creat").fit(stacked, np.arange(10))
