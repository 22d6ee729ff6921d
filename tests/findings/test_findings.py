"""The record, its three wordings and its way to a warning, on a catalogue of the test's own."""

import json
import pickle
import warnings

import numpy as np
import pytest

from agelogit._findings import CATALOGUE, Finding, announce, collected, merged, warn
from agelogit._findings._catalogue._entry import Entry
from agelogit._utils import Voice, message, worded
from agelogit.exceptions import AgelogitWarning, WeightWarning

COMMAND = Voice("command", {"start_age": "--start-age"}, rows=[2, 5, 9])
READER = Voice("reader", clock="time", ages=[1, 2, 3, 4, 5])


@pytest.fixture(autouse=True)
def catalogue(monkeypatch):
    text = "{count:row(s)} {ages:at}[[, first {row:row}]]. Set {arg.start_age}<< or tol|>>."
    entry = Entry("Odd", text, category=WeightWarning, private=("row",))
    monkeypatch.setitem(CATALOGUE, "odd", entry)
    monkeypatch.setitem(CATALOGUE, "remark", Entry("Remark", "So.", severity="note"))


def test_one_record_is_worded_for_each_audience():
    finding = Finding.of("odd", np.array([3, 1, 2]), count=np.int64(2), row=1)
    assert finding.message == "2 rows age 1, 2, 3, first 1. Set start_age or tol."
    assert finding.text(COMMAND) == "2 rows age 1, 2, 3, first 5. Set --start-age."
    assert finding.text(READER) == "2 rows times 1 to 3. Set start_age or tol."
    assert json.dumps(finding.public().values) == '{"count": 2}'


def test_an_error_keeps_its_fields_and_users_text_is_no_template():
    name = "<<a|b>> [[{x}]] start_age"
    error = ValueError(message("{argument:arg} lacks {name!r}.", argument="start_age", name=name))
    error = pickle.loads(pickle.dumps(error))
    assert str(error) == f"start_age lacks {name!r}."
    assert worded(error, COMMAND) == f"--start-age lacks {name!r}."
    assert worded(ValueError("start_age {x}"), COMMAND) == "start_age {x}"


def test_a_warning_has_its_code_and_points_at_the_caller_and_a_note_is_silent():
    with pytest.warns(WeightWarning) as caught:
        announce([Finding.of("odd", [1], count=1), Finding.of("remark")])
    (one,) = caught
    assert one.filename == __file__
    assert pickle.loads(pickle.dumps(one.message)).code == "odd"
    assert isinstance(one.message, AgelogitWarning)


@pytest.mark.filterwarnings("error")
def test_collected_findings_raise_no_warning_and_merge_by_code():
    with collected() as found:
        warn("odd", [2], count=1)
        warn("remark")
        warn("odd", [1], count=7)
    assert merged(found) == [Finding("odd", (1, 2), {"count": 1}), Finding.of("remark")]


@pytest.mark.parametrize(
    ("outcomes", "always", "expected"),
    [([7, 7, 7], False, 1), ([7, 8, 9], False, 3), ([7] * 3, True, 3)],
)
def test_a_line_that_refits_one_outcome_shows_a_code_once(outcomes, always, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.resetwarnings()
        warnings.filterwarnings("ignore", "numpy.dtype size changed")  # as importing NumPy does
        if always:
            warnings.simplefilter("always")
        for count, outcome in enumerate(outcomes):
            announce([Finding.of("odd", [1], count=count)], outcome=outcome)
    assert len(caught) == expected
