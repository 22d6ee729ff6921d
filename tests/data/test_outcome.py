import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sksurv.datasets import load_flchain, load_gbsg2
from sksurv.util import Surv

from agelogit._data import make_outcome, read_outcome

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = [1.5, 2.0, 3.0, 4.25]
EVENT = [1, 0, 1, 0]
RECORDS = [(True, 1.5), (False, 2.0), (True, 3.0), (False, 4.25)]


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "event",
    [
        EVENT,
        tuple(EVENT),
        np.array(EVENT, dtype=bool),
        np.array(EVENT, dtype=np.float32),
        read_only(EVENT),
        pd.Series(EVENT, dtype="Int64"),
        pd.Series(EVENT, dtype="boolean"),
        pd.Series(EVENT, index=list("dcba")),
        pd.Categorical(EVENT, categories=[2, 1, 0]),
        pl.Series(EVENT),
        pl.Series([True, False, True, False]),
        pl.Series(["yes", "no", "yes", "no"], dtype=pl.Categorical),
        ["TRUE", "FALSE", "True", " false"],
        pd.Series(["Yes", "no", "yes", "NO"], dtype="string"),
        np.array([b"1", b"0", b"1.0", b"0"]),
        [True, 0, "yes", 0.0],
    ],
)
def test_every_coding_of_the_event_gives_the_same_outcome(event):
    assert make_outcome(TIME, event).tolist() == RECORDS


@pytest.mark.parametrize(
    "time",
    [
        np.array(TIME, dtype=np.float32),
        read_only(TIME),
        pd.Series(TIME, dtype="Float64", index=[7, 7, 3, 1]),
        pd.Series(TIME, dtype="category"),
        pd.Series(TIME, dtype=object),
        pl.Series(TIME),
        ["1.5", "2", "3", "4.25"],
    ],
)
def test_every_container_of_times_gives_the_same_outcome(time):
    assert make_outcome(time, EVENT).tolist() == RECORDS


def test_fields_come_in_the_documented_order():
    y = make_outcome([5, 6, 7], [1, 2, 0], entry=[1, 2, 3], censor_time=[9, 8, 7], cause=1)
    assert y.dtype.names == ("event", "time", "entry", "censor_time", "competing")
    assert y.tolist() == [(True, 5, 1, 9, False), (False, 6, 2, 8, True), (False, 7, 3, 7, False)]


def test_one_value_stands_for_everyone():
    y = make_outcome([5, 9], [1, 0], entry=2, censor_time=9)
    assert y.tolist() == [(True, 5, 2, 9), (False, 9, 2, 9)]


@pytest.mark.parametrize(
    ("event", "arguments", "is_event", "competing"),
    [
        ([2, 1, 2, 1], {"censored": 1}, [1, 0, 1, 0], [0, 0, 0, 0]),
        ([2, 1, 2, 1], {"censored": None, "cause": 1}, [0, 1, 0, 1], [1, 0, 1, 0]),
        ([2, 1, 0, 0], {"cause": 1}, [0, 1, 0, 0], [1, 0, 0, 0]),
        (["Dead", "ALIVE", "dead ", "alive"], {"censored": "alive"}, [1, 0, 1, 0], [0, 0, 0, 0]),
        (["no", "yes", "no", "no"], {"censored": True}, [1, 0, 1, 1], [0, 0, 0, 0]),
        (["", "poi", "dead", ""], {"censored": "", "cause": "POI"}, [0, 1, 0, 0], [0, 0, 1, 0]),
        (["cause 1", "cause 2", 0, 0], {"cause": "cause 1"}, [1, 0, 0, 0], [0, 1, 0, 0]),
        ([2, 1, 3, 0], {"cause": [1, 3]}, [0, 1, 1, 0], [1, 0, 0, 0]),
        ([2, 1, 3, 0], {"cause": pl.Series([1, 2, 3])}, [1, 1, 1, 0], [0, 0, 0, 0]),
        ([2, 1, 2, 1], {"cause": np.array([1, 2])}, [1, 1, 1, 1], [0, 0, 0, 0]),
        (["MI", "stroke", "dead", 0], {"cause": {"mi", "Stroke"}}, [1, 1, 0, 0], [0, 0, 1, 0]),
        ([1, 1, 1, 1], {}, [1, 1, 1, 1], [0, 0, 0, 0]),
        ([0, 0, 0, 0], {}, [0, 0, 0, 0], [0, 0, 0, 0]),
        (["dead"] * 4, {"censored": "alive", "cause": "dead"}, [1, 1, 1, 1], [0, 0, 0, 0]),
        (["dead"] * 4, {"censored": None}, [1, 1, 1, 1], [0, 0, 0, 0]),
    ],
)
def test_labels_are_read_as_told(event, arguments, is_event, competing):
    outcome = read_outcome(make_outcome(TIME, event, **arguments))
    assert_array_equal(outcome.event, is_event)
    assert_array_equal(outcome.competing, competing)


@pytest.mark.parametrize(
    ("event", "arguments", "message"),
    [
        ([1, 2, 1, 2], {}, "censored=1.*cause="),
        ([0, 1, 2, 0], {}, "1, 2.*cause="),
        ([0, 1, 2, 0], {"cause": 3}, "cause=3 never occurs.*0, 1, 2"),
        ([0, 1, 2, 0], {"cause": 0}, "both 0"),
        ([0, 1, 2, 0], {"cause": []}, "cause must be one label or a list"),
        ([0, 1, 2, 0], {"cause": [[1, 2]]}, "cause must be one label or a list"),
        ([0, 1, 2, 0], {"cause": [1, 3]}, "cause=3 never occurs"),
        ([0, 1, 2, 0], {"cause": [1, 0]}, "both 0"),
        ([0, 1, 2, 0], {"censored": [0, 2]}, "censored must be one label"),
        ([0, 1, 2, 0], {"cause": 1, "censored": 9}, "censored=9 never occurs"),
        (["dead", "alive", "dead", "alive"], {}, "censored=0 never occurs.*'alive', 'dead'"),
        (["alive"] * 4, {}, "censored=0 never occurs"),
        (["dead", "alive", "poi", "alive"], {"cause": "poi"}, "censored=0 never occurs"),
        (["dead", "alive", "dead", "alvie"], {"censored": "alive"}, "'alvie', 'dead'.*misspelt"),
        (["dead", "alive", "dead", "alive"], {"censored": "living"}, "'living' never occurs"),
        ([1, None, 0, np.nan], {}, r"event is missing in 2 row\(s\), first in row 1"),
        (pd.array([True, False, None, True]), {}, "event is missing in 1 row.*row 2"),
        (pl.Series([1, 0, 0, None]), {}, "event is missing in 1 row.*row 3"),
        (["1", "2", "NA", " "], {"cause": 1}, "event is missing in 2 row.*row 2"),
        (np.ma.array(EVENT, mask=[0, 1, 0, 0]), {}, "event is missing in 1 row.*row 1"),
    ],
)
def test_unclear_labels_are_refused(event, arguments, message):
    with pytest.raises(ValueError, match=message):
        make_outcome(TIME, event, **arguments)


def test_a_cause_with_no_censored_label_warns_of_what_competes():
    with pytest.warns(UserWarning, match="Reading 1 as competing.*censored=None"):
        y = make_outcome(TIME, [2, 1, 2, 1], cause=2)
    assert_array_equal(y["competing"], [0, 1, 0, 1])


def test_a_misspelt_label_does_not_compete_unseen():
    with pytest.warns(UserWarning, match="'alvie' .1 row.*row 3.*'alive' misspelt"):
        make_outcome(TIME, ["poi", "alive", "dead", "alvie"], censored="alive", cause="poi")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [5, 60], "entry": [50, 50]}, "1 row.*row 0.*one clock.*duration"),
        ({"time": [1, -2]}, r"time is negative in 1 row\(s\), first in row 1"),
        ({"time": [None, np.nan]}, r"time is missing in 2 row\(s\), first in row 0"),
        ({"time": pd.array([1, None])}, "time is missing in 1 row.*row 1"),
        ({"time": [1, np.inf]}, "time is infinite in 1 row.*row 1"),
        ({"entry": [-1, 0]}, "entry is negative in 1 row.*row 0"),
        ({"entry": [0, None]}, "entry is missing in 1 row.*row 1"),
        ({"censor_time": [None, 6]}, "censor_time is missing.*leave censor_time out"),
        ({"censor_time": [4, 6]}, "censor_time is before the event in 1 row.*row 0"),
        ({"censor_time": [9, 9]}, "censor_time differs from time.*1 row.*row 1"),
        ({"time": pd.to_datetime(["2001-01-01"] * 2)}, "time holds dates.*birth_date"),
        ({"entry": [datetime.date(2001, 1, 1)] * 2}, "entry holds dates.*birth_date"),
        ({"time": ["2001-01-01"] * 2}, "time is not a number.*birth_date"),
        ({"time": pd.to_timedelta([5, 6], unit="D")}, "time differences.*365.25"),
        ({"time": pl.Series([datetime.timedelta(5)] * 2)}, "time differences"),
        ({"time": [True, False], "event": [5, 6]}, "swapped"),
        ({"time": [1, 0], "event": [5, 6]}, "swapped"),
        ({"time": [1, 2], "event": [0.5, 1.5]}, "swapped"),
        ({"time": ["dead", "alive"], "event": [5, 6]}, "swapped"),
        ({"event": pd.to_datetime(["2001-01-01"] * 2)}, "swapped"),
        ({"time": [1, 2, 1, 2], "event": [50, 60, 70, 80]}, "swapped"),
        ({"time": pd.Series([5, 6]), "event": pd.Series([1, 0], [1, 0])}, "different indexes"),
        ({"time": [5, 6, 7]}, "time has 3, event has 2"),
        ({"time": pd.DataFrame({"age": [5, 6]})}, r"time must hold one value.*\(2, 1\)"),
        ({"time": "exit_age"}, "time must hold one value per subject"),
        ({"time": [], "event": []}, "no rows"),
    ],
)
def test_bad_ages_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_outcome(**{"time": [5, 6], "event": [1, 0], **arguments})


def test_one_early_exit_is_named_without_a_guess():
    time = np.where(np.arange(462) == 433, 79.5, 90)
    with pytest.raises(ValueError, match=r"1 row.*row 433\. .*79\.5 and entry 80") as caught:
        make_outcome(time, np.ones(462), entry=80)
    assert "duration" not in str(caught.value)


def test_exit_on_the_day_of_entry_is_accepted():
    X, y = load_flchain()
    y = make_outcome(X["age"] + y["futime"] / 365.25, y["death"], entry=X["age"])
    assert (y["time"] == y["entry"]).sum() == 3


BIRTHS = ["1980-01-01", "1960-02-29"]
EXITS = ["2000-01-01", "2000-02-29"]  # 7,305 and 14,610 days later


@pytest.mark.parametrize(
    "dates",
    [
        list,
        pd.to_datetime,
        lambda text: pd.Series(pd.to_datetime(text)).dt.as_unit("s"),
        lambda text: pd.to_datetime(text).tz_localize("Asia/Tokyo"),
        lambda text: np.array(text, dtype="datetime64[D]"),
        lambda text: np.array([np.datetime64(text[0]), text[1]], dtype=object),
        lambda text: [datetime.date.fromisoformat(day) for day in text],
        lambda text: [f"{day}T12:00:00+02:00" for day in text],
        lambda text: pl.Series(text).str.to_date(),
        lambda text: pl.Series(text).str.to_datetime(time_zone="UTC"),
        pd.Categorical,
    ],
)
def test_dates_become_ages_in_years(dates):
    y = make_outcome(
        dates(EXITS),
        [1, 0],
        entry=dates(BIRTHS),
        censor_time=dates(EXITS),
        birth_date=dates(BIRTHS),
    )
    assert y.tolist() == [(True, 20, 0, 20), (False, 40, 0, 40)]


def test_time_zones_count_only_if_every_date_has_one():
    tokyo = datetime.datetime(2000, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))
    assert make_outcome([tokyo], [1], birth_date="1980-01-01")["time"] == 20
    y = make_outcome([tokyo], [1], birth_date="1980-01-03T00:00Z")
    assert_allclose(y["time"], 20 - (2 + 9 / 24) / 365, rtol=1e-12)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (["2000-01-01", "01/02/2003"], "'01/02/2003'.*1 row.*row 1.*two ways"),
        ([20.0, 40.0], "leave birth_date out"),
        (pd.to_datetime(["2000-01-01", None]), "time is missing in 1 row.*row 1"),
        (["1979-01-01", "2000-01-01"], "time is before birth_date in 1 row.*row 0"),
    ],
)
def test_bad_dates_are_refused(time, message):
    with pytest.raises(ValueError, match=message):
        make_outcome(time, [1, 0], birth_date=BIRTHS)


def test_a_placeholder_date_warns():
    with pytest.warns(UserWarning, match="130 years after birth_date in 1 row"):
        make_outcome(["2000-01-01", "9999-12-31"], [1, 0], birth_date=BIRTHS)


@pytest.mark.parametrize(
    "y",
    [
        make_outcome(TIME, EVENT),
        Surv.from_arrays(EVENT, TIME, name_event="Status", name_time="days"),
        np.rec.fromarrays([TIME, np.array(EVENT, dtype=bool)], names="futime,death"),
        np.rec.fromarrays([TIME, EVENT], names="time,event"),
        pd.DataFrame({"time": TIME, "event": EVENT}, index=list("abcd")),
        pd.DataFrame({"time": TIME, "event": ["yes", "no"] * 2}).convert_dtypes(),
        pl.DataFrame({"time": TIME, "event": EVENT}),
    ],
)
def test_every_form_of_y_is_read_alike(y):
    outcome = read_outcome(y)
    assert list(zip(outcome.event, outcome.time, strict=True)) == RECORDS
    assert_array_equal(outcome.entry, 0)
    assert_array_equal(outcome.competing, False)
    assert outcome.censor_time is None


def test_a_data_set_of_scikit_survival_is_read_as_it_is():
    assert read_outcome(load_gbsg2()[1]).event.sum() == 299


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame])
def test_the_fields_are_contiguous_copies(form):
    y = form(make_outcome([5, 6, 7], [1, 2, 0], entry=1, censor_time=7, cause=1))
    outcome = read_outcome(y)
    for name in ("time", "event", "entry", "competing", "censor_time"):
        field = getattr(outcome, name)
        assert_array_equal(field, y[name])
        assert field.flags.c_contiguous
        assert field.flags.writeable
        assert not np.shares_memory(field, np.asarray(y[name]))


def frame(**fields):
    return pd.DataFrame({"time": TIME, "event": EVENT, **fields})


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.array(TIME), r'make_outcome.*cross_val_predict\(method="predict"\)'),
        (np.column_stack([EVENT, TIME]), "plain ndarray"),
        (pd.Series(TIME), "plain Series"),
        (None, "y is None"),
        (frame(Entry=0), "'Entry' meant to be 'entry'"),
        (frame(id=0), "unknown field.*'id'"),
        (frame()[["time"]], "lacks.*'event'"),
        (frame()[["time", "event", "time"]], "twice"),
        (frame(event=[0, 1, 2, 0]), "holds 0, 1, 2.*cause="),
        (frame(event=[1, 2, 1, 2]), "holds 1, 2.*censored="),
        (frame(event=[1, None, 0, 0]), "event is missing"),
        (frame(competing=[1, 1, 0, 0]), "both true in 1 row.*row 0"),
        (frame(entry=2.5), "time is before entry in 2 row"),
        (frame(time=pd.to_timedelta(TIME, unit="D")), "time differences"),
        (frame().iloc[:0], "no rows"),
        (np.rec.fromarrays([TIME, TIME], names="time,entry"), "boolean event indicator"),
        (np.rec.fromarrays([EVENT, TIME], names="status,days"), "boolean event indicator"),
        (Surv.from_arrays(EVENT, TIME, name_time="entry"), "boolean event indicator"),
        (Surv.from_arrays(EVENT, TIME, name_event="competing"), "boolean event indicator"),
        (np.array([(True, -1.0)], dtype="?,f8"), "time is negative"),
        (make_outcome(TIME, EVENT)[:, None], r"shape \(4, 1\)"),
    ],
)
def test_a_y_that_could_be_misread_is_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_outcome(y)


def test_a_field_named_censored_warns_that_true_is_an_event():
    with pytest.warns(UserWarning, match="'censored' of y is read as an event"):
        read_outcome(Surv.from_arrays(EVENT, TIME, name_event="censored"))
