"""Every library's frames and series give what pandas gives."""

import datetime
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from agelogit import AgeGrid, make_outcome
from agelogit.metrics import brier_score
from tests.oracles import A, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
X, Y = simulate(120, ties=True, entry=True)
EXTRA = pd.DataFrame(
    {"weight": np.arange(120) % 3, "family": [f"f{row // 2}" for row in range(120)], "risk": 0.3}
)
LIBRARIES = {
    "polars": pl.DataFrame,
    "pyarrow": pa.table,
    "record-batch": pa.record_batch,
    "narwhals": lambda columns: nw.from_native(pa.table(columns)),
}


@pytest.fixture(params=LIBRARIES)
def convert(request):
    return lambda table: LIBRARIES[request.param](pd.DataFrame(table).to_dict("list"))


def test_every_argument_may_come_from_another_library(convert):
    y, extra = convert(Y), convert(EXTRA)
    assert make_outcome(y["time"], y["event"], entry=y["entry"]).tolist() == Y.tolist()
    found = with_km(A).fit(convert(X), y, extra["weight"], extra["family"])
    expected = with_km(A).fit(X, Y, EXTRA["weight"], EXTRA["family"])
    assert_frame_equal(found.summary(), expected.summary())
    assert brier_score(y, extra["risk"], 5) == brier_score(Y, EXTRA["risk"], 5)


@pytest.mark.parametrize("model", [with_km(A), AgeGrid(with_km(A), [4, 5])])
def test_reordered_columns_are_refused(convert, model):
    with pytest.raises(ValueError, match="same order"):
        model.fit(convert(X), Y).predict(convert(X[["male", "dose"]]))


@pytest.mark.parametrize("values", [[1, None], [True, None], [Decimal(1), None]])
def test_nulls_are_missing(convert, values):
    table = convert({"bmi": pd.Series(values * 60, dtype=object)})
    with pytest.raises(ValueError, match=r"'bmi' \(60, first in row 1\)"):
        with_km(A).fit(table, Y)
    with pytest.raises(ValueError, match="cluster is missing in 60 row"):
        with_km(A).fit(X, Y, cluster=table["bmi"])
    with pytest.raises(ValueError, match="event is missing in 60 row"):
        make_outcome(Y["time"], table["bmi"])


@pytest.mark.parametrize("series", [pl.Series, pa.array])
@pytest.mark.parametrize(
    "day",
    [
        datetime.date(2001, 1, 1),
        datetime.datetime(2001, 1, 1),
        datetime.datetime(2001, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo")),
    ],
)
def test_dates_keep_their_calendar(series, day):
    assert make_outcome(series([day]), [1], birth_date="1981-01-01")["time"] == 20


def test_arrow_dictionaries_are_read_by_their_values():
    event = pa.array(["dead", "alive"]).dictionary_encode()
    y = make_outcome(pa.array([7, 5]).dictionary_encode(), event, censored="alive")
    assert_allclose(y.tolist(), [(1, 7), (0, 5)])


@pytest.mark.parametrize("name", ["X", "y", "sample_weight", "cluster"])
def test_a_lazy_frame_is_named(name):
    with pytest.raises(TypeError, match=rf"{name} is a lazy frame.*collect\(\)"):
        with_km(A).fit(**{"X": X, "y": Y, name: pl.LazyFrame({"a": [1]})})


WITHOUT_PYARROW = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from agelogit import make_outcome
from tests.oracles import A, with_km

data = pl.DataFrame({"day": ["2001-01-01", "2003-01-01"] * 40, "end": ["dead", "alive"] * 40})
day, end = data["day"].str.to_datetime(time_zone="UTC"), data["end"].cast(pl.Categorical)
y = make_outcome(day, end, censored="alive", birth_date="2000-01-01")
X = pl.DataFrame({"male": [True] * 40 + [False] * 40})
model = with_km(A, 2).fit(X, y, cluster=pl.Series(range(80)).cast(pl.String))
assert abs(model.predict(X) - 0.5).max() < 1e-9
"""


def test_polars_needs_no_pyarrow():
    command, root = [sys.executable, "-c", WITHOUT_PYARROW], Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
