"""Ages from dates and from decimal years."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agelogit import make_outcome
from tests.oracles import blank, every_approach, no_stray_warning, with_km

pytestmark = no_stray_warning
BIRTHS = pd.Series(pd.date_range("1967-01-01", "1970-12-31"))


def age(birth, day):
    return make_outcome([day], [1], birth_date=birth)["time"].item()


@every_approach
def test_follow_up_to_a_birthday_censors_nobody_before_it(approach):
    event = np.random.default_rng(0).random(len(BIRTHS)) < 0.21
    end = (BIRTHS + pd.DateOffset(years=21)).mask(event, BIRTHS + pd.Timedelta(days=4000))
    y = make_outcome(end, event, birth_date=BIRTHS)
    model = with_km(approach, 21, covariates=[]).fit(blank(y), y)
    assert model.diagnostics()["censored"] == 0
    assert_allclose(model.predict(blank(y)), event.mean())


@pytest.mark.parametrize(
    ("birth", "day", "expected"),
    [
        ("1980-02-29", "2001-02-28", 21),
        ("1980-02-29", "2001-03-01", 21 + 1 / 365),
        ("1980-02-29", "2004-02-28", 23 + 365 / 366),
        ("1896-02-29", "1900-02-28", 4),
        ("1981-03-01", "2004-02-29", 22 + 365 / 366),
        ("1980-07-01", "2001-01-01", 20 + 184 / 365),
        ("1960-07-01T14:30", "1981-07-01", 21),
        ("1980-07-01", "2001-07-01T23:59", 21),
        ("1980-07-01", "2001-06-30T12:00", 21 - 0.5 / 365),
        ("1980-07-01T06:00", "1980-07-01T18:00", 0.5 / 365),
        ("1980-07-01T06:00", "1980-07-01", 0),
        ("1975-07-01T00:00+01:00", "1996-07-01T00:00+02:00", 21),
        ("1975-07-01T00:00+09:00", "1996-06-30T15:00Z", 21),
    ],
)
def test_ages_by_hand(birth, day, expected):
    assert age(birth, day) == pytest.approx(expected, rel=0, abs=1e-12 * (expected % 1 > 0))


@pytest.mark.parametrize("birth", ["1980-02-29T14:30", "1979-12-31", "1960-01-01T23:00"])
def test_age_never_falls(birth):
    moments = pd.date_range(birth, periods=9000, freq="5h")
    ages = make_outcome(moments, np.ones(9000), birth_date=birth)["time"]
    assert (np.diff(ages) >= 0).all()
    assert np.diff(ages).max() < 1.3 / 365


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_decimal_years(dtype):
    birth, entry, end = np.array([[1950.1, 1987], [2000.3, 1987], [2015.1, 2003.27]], dtype)
    y = make_outcome(end, [1, 0], entry=entry, birth_date=birth)
    assert_array_equal(y.tolist(), [(1, 65, 50.2), (0, 16.27, 0)])


@pytest.mark.parametrize(
    ("birth", "day", "message"),
    [
        (1950.5, "2001-01-01", "decimal years, but time does not"),
        ("1950-01-01", 2001.5, "time is not a date"),
        (1950.5, 51.0, "not a calendar year.*leave birth_date out"),
        (19500101, 20010101, "not a year from 1000 to 2500"),
        (1950.5, 1949, "time is before birth_date"),
        (np.nan, 2001, "birth_date is missing"),
        ("1980-07-01T06:00", "1980-07-01T05:00", "time is before birth_date"),
    ],
)
def test_what_is_no_age_is_refused(birth, day, message):
    with pytest.raises(ValueError, match=message):
        age(birth, day)
