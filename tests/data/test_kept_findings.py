"""What `make_outcome` warns of stays with `y`, and errors keep their fields."""

import pickle
import re

import pytest

from agelogit import make_outcome
from agelogit._data import read_outcome
from agelogit._utils import Voice, worded
from agelogit.exceptions import AgelogitWarning

FLAGS = {name: f"--{name}" for name in ("time", "event", "entry", "cause", "censored")}
COMMAND = Voice("command", FLAGS, rows=[12, 13, 17])
DATES = ["2001-01-01", "9999-12-31", "2002-01-01"]


@pytest.mark.parametrize(
    ("code", "time", "event", "settings"),
    [
        ("no_censored_label", [1, 9, 9], [1, 2, 3], {"cause": 1}),
        ("label_may_be_misspelt", [1, 9, 9], ["dead", "daed", 0], {"cause": "dead"}),
        ("implausible_age", DATES, [1, 0, 1], {"birth_date": "2000-01-01", "entry": DATES[0]}),
    ],
)
def test_a_warning_follows_the_rows_without_their_values_and_is_not_repeated(
    code, time, event, settings, recwarn
):
    with pytest.warns(AgelogitWarning) as caught:
        y = make_outcome(time, event, **settings)
    assert [one.message.code for one in caught] == [code]
    (kept,) = read_outcome(pickle.loads(pickle.dumps(y))[[2, 0]]).take([1]).findings
    assert kept.code == code
    assert "daed" not in kept.message
    assert "first in row" not in kept.message
    assert not recwarn.list


@pytest.mark.parametrize(
    ("time", "entry", "codes"),
    [
        ([50, 60, 70], None, ["entry_ages_may_be_lacking"]),
        ([50, 60, 70], 0, []),
        ([1, 6, 7], None, []),
    ],
)
def test_late_exits_without_entry_ages_are_noted(time, entry, codes):
    y = make_outcome(time, [0, 1, 0], entry=entry)
    assert y.dtype.metadata is None
    assert [one.code for one in read_outcome(y).findings] == codes


@pytest.mark.parametrize(
    ("time", "event", "settings", "expected"),
    [
        ([3, 4, 1], [0, 1, 0], {"entry": 2}, "--time is before --entry in 1 row.*row 17"),
        ([3, None, 1], [0, 1, 0], {}, "--time is missing in 1 row.*row 13"),
        ([3, 4, 5], [1, 2, 1], {}, "give --censored 1.*--nobody-censored"),
        ([3, 4, 5], [0, 1, 1], {"cause": "entry"}, "--cause 'entry' never occurs in --event"),
        ([3, 4, 5], [0.5, 1, 1], {}, "Check that --time and --event name the right columns"),
    ],
)
def test_errors_can_be_worded_for_the_command(time, event, settings, expected):
    with pytest.raises(ValueError, match=r"^(time|event|cause)") as caught:
        make_outcome(time, event, **settings)
    assert re.search(expected, worded(caught.value, COMMAND))
