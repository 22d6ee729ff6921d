"""Comparisons beside & and |, which Python binds otherwise than R."""

import re

import pandas as pd
import pytest

from agelogit import Formula

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = pd.DataFrame(
    {
        "n": [0, 2, 5, 7, 1],
        "n é": [0, 2, 5, 7, 1],
        "a": [1, 0, 1, 0, 1],
        "b": [1, 1, 0, 1, 0],
        "g": ["x&", "y", "x&", "y", "y"],
    }
)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("I(n>3 & b)", "(n>3) & b."),
        ("I(b & n > 3)", "b & (n > 3)."),
        ("I(a==1 & b==1)", "(a==1) & (b==1)."),
        ("I((a==1) & n>3)", "(a==1) & (n>3)."),
        ("I((n)>(3) & (b))", "((n)>(3)) & (b)."),
        ("a:{n < 1 | n > 5 & b}", "(n < 1) | (n > 5) & b."),
        ("C(np.where(g == 'x&' & b, 1, 2))", "(g == 'x&') & b."),
        ("I(`n é`>3 &\n `b`)", "(`n é` >3) & `b`."),
        ("I(n == 1 | 2)", "as in (x == 1) | (x == 2)."),
    ],
)
def test_it_is_refused_with_the_bracketed_form(text, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        Formula(text).fit(X)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((n > 3) & b)", [0, 0, 0, 1, 0]),
        ("I(n > (3 & b))", [0, 1, 1, 1, 1]),
        ("I((n & b) == 1)", [0, 0, 0, 1, 0]),
        ("I(n & 4 > 0)", [0, 0, 1, 1, 0]),
        ("I(g == 'x&')", [1, 0, 1, 0, 0]),
    ],
)
def test_what_is_deliberate_is_computed(text, expected):
    assert Formula(text).fit_transform(X).iloc[:, 0].tolist() == expected


def test_where_both_readings_agree_it_runs_with_a_warning():
    with pytest.warns(UserWarning, match=re.escape("a & (b == 1)")) as caught:
        assert Formula("I(a & b == 1)").fit_transform(X).iloc[:, 0].tolist() == [1, 0, 0, 0, 0]
    assert [one.message.code for one in caught] == ["comparison_without_brackets"]
