"""Cohorts as registries hold them give the outcome that a person would work out by hand."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from agelogit._cli._cohort import read_cohort_file
from agelogit._cli._console import InputError
from agelogit._cli._flags import parse_flags
from tests.cli.files import write

NAN = np.nan
DAYS = pd.DataFrame({"age": [50, 60, 70], "days": [1461, 0, 365.25], "dead": [1, 0, 0], "x": 1})
EVENTS = pd.DataFrame(
    {
        "age": [50, 50, 50, 50, 50, 50],
        "cancer": [55, NAN, NAN, 58, 57, 52],
        "death": [NAN, 56, NAN, 54, 57, 59],
        "contact": [60, 56, 61, 58, 57, NAN],
        "x": 1,
    }
)
BY_EVENTS = "--entry age --time contact --event-time cancer death"


@pytest.fixture
def read(tmp_path):
    def read(frame, flags, kind="csv", formula="x", **arguments):
        path = frame if isinstance(frame, Path) else write(frame, tmp_path, kind)
        words = ["fit", str(path), "--formula", formula, "--ages", "60", *shlex.split(flags)]
        return read_cohort_file(parse_flags(words), **arguments)

    return read


def codes(cohort):
    return [one.code for one in cohort.findings]


@pytest.mark.parametrize(
    ("unit", "days"), [("days", 1), ("weeks", 7), ("months", 30.4375), ("years", 365.25)]
)
def test_a_duration_becomes_years_and_is_added_to_the_entry_age(read, unit, days):
    frame = DAYS.assign(days=DAYS["days"] / days)
    flags = f"--follow-up days --follow-up-unit {unit} --event dead"
    assert read(frame, flags).y["time"] == pytest.approx([4, 0, 1])
    cohort = read(frame, f"{flags} --entry age", formula="age")
    assert cohort.y["time"] == pytest.approx([54, 60, 71])
    assert (cohort.X["age"].tolist(), cohort.time_unit) == ([50, 60, 70], "years")


@pytest.mark.parametrize("form", ["{}-03-01", "{}.25"])
def test_a_duration_after_a_date_of_entry(read, form):
    frame = DAYS.assign(born=form.format(1950), age=list(map(form.format, [2000, 2010, 2020])))
    flags = "--follow-up days --follow-up-unit days --event dead --entry age --birth-date born"
    assert read(frame, flags).y.tolist() == [(True, 54, 50), (False, 60, 60), (False, 71, 70)]


@pytest.mark.parametrize(("kind", "unit"), [("parquet", ""), ("csv", "--follow-up-unit days")])
def test_a_difference_of_dates_is_a_duration(read, kind, unit):
    frame = DAYS.assign(days=pd.to_timedelta([1461, 0, 1], "D"))
    y = read(frame, f"--follow-up days {unit} --event dead", kind).y
    assert y["time"] == pytest.approx([4, 0, 1 / 365.25])


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({}, "--follow-up days", "past 130 years in 2 row.*first in row 2.*--follow-up-unit"),
        ({"days": [3, -1, 4]}, "--follow-up days", "'-1' in row 3, which is a negative length"),
        ({"days": "2001-01-01"}, "--follow-up days", "holds dates. Give it as --time"),
        ({"days": "3 months"}, "--follow-up days --follow-up-unit days", "without its unit"),
        ({"age": 20_000}, "--follow-up x --entry age", "'age' is too high for an age in years"),
        ({}, "--time days --entry age", "--follow-up in place of --time, with --follow-up-unit"),
    ],
)
def test_a_duration_that_cannot_be_right(read, change, flags, message):
    with pytest.raises(InputError, match=message):
        read(DAYS.assign(**change), f"{flags} --event dead", formula="age")


def as_dates(ages):
    return [None if np.isnan(age) else f"25/03/{1940 + age:.0f}" for age in ages]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta"])
@pytest.mark.parametrize("clock", ["ages", "years", "dates"])
def test_the_earliest_event_counts_and_the_first_column_wins_a_tie(read, kind, clock):
    frame, names = EVENTS.assign(born=0), ["age", "cancer", "death", "contact", "born"]
    if clock != "ages":
        for name in names:
            frame[name] = as_dates(frame[name]) if clock == "dates" else frame[name] + 1940.25
    cohort = read(frame, BY_EVENTS + " --birth-date born" * (clock != "ages"), kind)
    assert cohort.y["time"].tolist() == [55, 56, 61, 54, 57, 52]
    assert cohort.y["event"].tolist() == [1, 0, 0, 0, 1, 1]
    assert cohort.y["competing"].tolist() == [0, 1, 0, 1, 0, 0]
    assert (cohort.event, cohort.participants.counts(), cohort.findings) == ("cancer", {}, [])
    assert "In 1 row(s), 'cancer' falls together with a competing event" in "".join(cohort.notes)


def test_an_event_may_come_later_on_the_day_of_the_last_contact(read):
    frame = pd.DataFrame({"born": "1950-01-01", "seen": "2000-07-01", "x": [1, 2]})
    flags = "--birth-date born --time seen --event-time died"
    assert read(frame.assign(died=["2000-07-01 18:00", None]), flags).y["event"].tolist() == [1, 0]
    with pytest.raises(InputError, match="'died' is after the last contact"):
        read(frame.assign(died=["2000-07-02", None]), flags)


def test_a_code_may_mean_that_nothing_happened(read):
    frame = EVENTS.fillna({"cancer": 0})
    with pytest.raises(InputError, match=r"'cancer' is never empty.* name it with --missing"):
        read(frame, BY_EVENTS)
    assert (read(frame, f"{BY_EVENTS} --missing cancer=0").y == read(EVENTS, BY_EVENTS).y).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"contact": 57},
            "'cancer' is after the last contact, 'contact', in 1 row.*first in row 5",
        ),
        ({"age": 53}, "'cancer' is before the entry, 'age', in 1 row.*first in row 7"),
        ({"cancer": NAN}, "Nobody's first event is that of 'cancer'"),
        ({"contact": [60, 56, NAN, 58, 57, 59]}, r"1 of 6 rows have missing values: 'contact'"),
        ({"death": [NAN, "soon", NAN, 54, 57, 59]}, "'soon' in row 3"),
        ({"death": [NAN, "?", NAN, 54, 57, 59]}, "in row 3, which may be an event at an unknown"),
    ],
)
def test_event_times_that_cannot_be_right(read, change, message):
    with pytest.raises(InputError, match=message):
        read(EVENTS.assign(**change), BY_EVENTS)


@pytest.mark.parametrize("drop", ["", "--drop-missing"])
@pytest.mark.parametrize("died", [[55.5, 57.25], ["2001-03-04", "2005-01-01"]])
def test_a_time_that_is_empty_for_survivors_gets_its_flag(read, died, drop):
    frame = pd.DataFrame({"died": [*died, *[None] * 6], "dead": [1] * 2 + [0] * 6, "x": 1})
    for flags in ("--time died --event dead", "--time seen --event died"):
        with pytest.raises(InputError, match="with --event-time, in place of --event") as raised:
            read(frame.assign(seen=60), f"{flags} {drop}")
        assert "--drop-missing" not in str(raised.value)


@pytest.mark.parametrize("kind", ["csv", "dta"])
def test_a_cause_that_is_empty_for_survivors(read, kind):
    frame = DAYS.assign(dead=[1, NAN, 2])
    with pytest.raises(InputError, match='give --censored ""'):
        read(frame, "--time age --event dead --cause 1 --drop-missing", kind)
    y = read(frame, "--time age --event dead --cause 1 --censored ''", kind).y
    assert y.tolist() == [(True, 50, False), (False, 60, False), (False, 70, True)]


def test_a_label_that_is_spelt_na_is_still_missing_in_other_columns(read):
    frame = DAYS.assign(dead=["yes", "NA", "NA"], x=["a", "b", "NA"])
    cohort = read(frame, "--time age --event dead --censored NA --drop-missing")
    assert cohort.y.tolist() == [(True, 50), (False, 60)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time age --follow-up days --event dead", "--time and --follow-up"),
        ("--time age --event dead --event-time days", "--event and --event-time"),
        ("--follow-up days --event-time age", "--follow-up and --event-time"),
        ("--time age --event-time days --cause 1", "--cause and --event-time"),
        ("--time age --event-time days --censored 1", "--censored and --event-time"),
        ("--event dead", "--time is required.* --follow-up"),
        ("--time age", "--event is required.* --event-time"),
        ("--time days --follow-up-unit days --event dead", "--follow-up-unit is for --follow-up"),
        ("--follow-up days --event dead --birth-date age", "Name their column with --entry"),
        ("--time age --event-time days age", "--time and --event-time both name 'age'"),
        ("--follow-up x --event dead", r"'x', which is the outcome \(--follow-up\)"),
        ("--time age --event dead --imputation x", "--imputation and --formula both name 'x'"),
    ],
)
def test_flags_that_do_not_go_together(read, flags, message):
    with pytest.raises(InputError, match=message):
        read(DAYS, flags)


@pytest.mark.parametrize("kind", ["parquet", "dta"])
def test_a_code_in_single_precision_is_missing_and_computed_ages_still_tie(read, kind):
    exits = np.float32([12.3, 0, 0]) + np.float32([3.4, 15.7, 20])
    frame = DAYS.assign(age=exits, x=np.float32([1.1, 2.5, -99.9]))
    cohort = read(frame, "--time age --event dead --missing -99.9 --drop-missing", kind)
    assert (cohort.X["x"].tolist(), cohort.y["time"].tolist()) == ([1.1, 2.5], [15.7, 15.7])


@pytest.mark.parametrize(
    ("births", "expected"),
    [
        (["01/01/1900", "13/05/1941", "02/03/1950"], ["placeholder_date"]),
        (["1900", "1941.5", "1950.25"], ["placeholder_date"]),
        (["1960-01-01"] * 5 + ["1959-12-30", "1961-02-01"], ["placeholder_date"]),
        (["1900-01-01", "1901-05-06", "1950-01-01"], []),
        (["1940-01-01", "1960-01-01", "1980-01-01"] * 6, []),
    ],
)
def test_a_birth_date_that_stands_for_an_unknown_one_gets_a_note(read, births, expected):
    end = "2005" if births[0] == "1900" else "2005-01-01"
    frame = pd.DataFrame({"born": births, "end": end, "dead": 1, "x": 1})
    flags = "--time end --birth-date born --event dead"
    assert codes(read(frame, flags)) == expected
    if expected:
        assert not read(frame, f"{flags} --missing born={births[0]} --drop-missing").findings


def test_a_stored_date_can_be_named_as_missing(read):
    born = pd.to_datetime(["1900-01-01", "1950-01-01", "1951-01-01"])
    frame = DAYS.assign(born=born, age=pd.Timestamp("2000-01-01"))
    flags = "--time age --birth-date born --event dead --missing 1900-01-01 --drop-missing"
    assert read(frame, flags, "dta").y["time"].tolist() == [50, 49]


@pytest.mark.parametrize("writer", ["dta", "sav", "xport"])
def test_variable_labels_name_the_columns_unless_two_are_alike(read, tmp_path, writer):
    labels = {"x": "Dose (mg)", "a": "Weight", "b": "Weight", "c": "x", "dead": "Vital status"}
    frame, path = DAYS.assign(a=1, b=1, c=1, d=1), tmp_path / "labelled"
    getattr(pyreadstat, f"write_{writer}")(frame, str(path), column_labels=labels)
    cohort = read(path, "--time age --event dead", formula="x + a + b + c + d")
    assert (cohort.variable_labels, cohort.event) == ({"x": "Dose (mg)"}, "Vital status = 1")
    assert cohort.file_columns == list(frame)


def test_every_subject_of_the_file_is_accounted_for(read):
    frame = EVENTS.assign(x=[1.5, NAN, 2.5, 3.5, NAN, 4.5], sex=["f", "m", "f", None, "o", "m"])
    frame.loc[2, "age"] = NAN
    cohort = read(frame, f"{BY_EVENTS} --drop-missing", formula="age + x + sex")
    people = cohort.participants
    assert people.ends.tolist() == ["event", "competing", None, "competing", "event", "event"]
    assert people.exclusions["missing values"].tolist() == [0, 1, 1, 1, 1, 0]
    assert people.missing.sum().to_dict() == {"contact": 0, "age": 1, "x": 2, "sex": 1}
    expected = frame[["age", "x", "sex"]].astype({"sex": "category"})
    pd.testing.assert_frame_equal(people.X, expected)
    assert cohort.X["sex"].cat.categories.tolist() == ["f", "m"]


def test_a_dropped_row_that_cannot_be_read_stops_nothing(read):
    frame = DAYS.assign(x=[1, 2, "high"], z=[1, 2, NAN], age=[50, 60, -1])
    people = read(frame, "--time age --event dead --drop-missing", formula="x + z").participants
    assert people.ends.tolist() == ["event", "censored", None]
    assert people.X["x"].tolist() == pytest.approx([1, 2, NAN], nan_ok=True)


def test_a_saved_models_columns_keep_a_level_that_it_never_saw(read):
    frame = DAYS.assign(site=["a", "B", "c"], sex=["f", "m", "f"])
    columns = {"site": ["a", "b"], "x": None}
    cohort = read(frame, "--time age --event dead", columns=columns, by="sex")
    assert cohort.X.to_dict("list") == {"site": ["a", "b", "c"], "x": [1, 1, 1]}
    assert list(cohort.by) == ["f", "m", "f"]
