"""Data as people hold it, and the columns that cannot be used."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from agelogit import make_outcome
from agelogit._data._features import read_features
from tests.oracles import A, every_approach, no_stray_warning, simulate, with_km

pytestmark = no_stray_warning
X, Y = simulate(120, ties=True, entry=True)
X["dose"] = np.round(X["dose"] * 8) / 8  # exact in single precision


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


TABLES = {
    "nullable": X.astype({"dose": "Float64", "male": "Int64"}),
    "boolean": X.astype({"male": "boolean"}),
    "categorical": X.astype({"male": "category"}),
    "object": X.astype(object),
    "decimal": X.map(Decimal),
    "text-index": X.set_axis([f"id{-row}" for row in range(120)]),
    "repeated-index": X.set_axis([7] * 120),
    "multi-index": X.set_axis(pd.MultiIndex.from_product([range(60), ["left", "right"]])),
    "numbered-columns": X.set_axis([1, 0], axis=1),
    "polars": pl.DataFrame({"dose": X["dose"].to_numpy(), "male": X["male"].to_numpy() == 1}),
    "lists": X.to_numpy().tolist(),
    "float32": X.to_numpy(np.float32),
    "read-only": read_only(X),
    "big-endian": X.to_numpy().astype(">f8"),
    "sparse": sparse.csr_array(X.to_numpy()),
}
OUTCOMES = {
    "pandas": pd.DataFrame(Y)[["entry", "time", "event"]].convert_dtypes(),
    "polars": pl.DataFrame({name: Y[name].copy() for name in Y.dtype.names}),
    "read-only": read_only(Y),
    "float32": make_outcome(Y["time"].astype("f4"), Y["event"], entry=Y["entry"].astype("f4")),
}


@every_approach
@pytest.mark.parametrize("form", TABLES)
def test_every_form_of_x_gives_the_same_fit(approach, form):
    expected = with_km(approach).fit(X, Y).predict_interval(X)
    assert_allclose(with_km(approach).fit(TABLES[form], Y).predict_interval(TABLES[form]), expected)


@pytest.mark.parametrize("form", OUTCOMES)
def test_every_form_of_y_gives_the_same_fit(form):
    assert_array_equal(with_km(A).fit(X, OUTCOMES[form]).summary(), with_km(A).fit(X, Y).summary())


@every_approach
def test_dates_give_the_same_fit_as_ages(approach):
    birth = pd.Series(pd.date_range("1950-01-01", periods=120, freq="37D"))
    entry, end = (
        [day + pd.DateOffset(years=int(age)) for day, age in zip(birth, Y[name], strict=True)]
        for name in ("entry", "time")
    )
    y = make_outcome(end, Y["event"], entry=entry, birth_date=birth)
    assert_allclose(with_km(approach).fit(X, y).summary(), with_km(approach).fit(X, Y).summary())


@pytest.mark.parametrize(
    "convert", [list, pl.Series, read_only, lambda values: pd.Series(values).convert_dtypes()]
)
def test_every_form_of_weights_and_clusters_gives_the_same_fit(convert):
    weight, family = np.arange(120) % 3, np.arange(120) // 2
    found = with_km(A).fit(X, Y, convert(weight), convert([f"family {at}" for at in family]))
    assert_allclose(found.summary(), with_km(A).fit(X, Y, weight, family).summary())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (X.assign(bmi=[1, np.nan, np.inf] * 40), r"'bmi' \(80, first in row 1\).*SimpleImputer"),
        (X.assign(bmi=pd.array([1, None] * 60)), r"'bmi' \(60, first in row 1\)"),
        (X.assign(bmi=pd.Categorical([1, None] * 60)), r"'bmi' \(60, first in row 1\)"),
        (X.assign(bmi=[1.5, pd.NA] * 60), r"'bmi' \(60, first in row 1\)"),
        (pl.DataFrame({"bmi": [True, None] * 60}), r"'bmi' \(60, first in row 1\)"),
        (np.ma.masked_equal([[1], [-99]] * 60, -99), r"'x0' \(60, first in row 1\)"),
        (X.assign(race="a", site=pd.Categorical(["b"] * 120)), "'race', 'site'.*OneHotEncoder"),
        (X.assign(seen=pd.Timestamp("2020")), "non-numbers: 'seen'"),
        ([[1.0, "a"]] * 120, "non-numbers: 'x1'"),
        (X.assign(z=1j), "Complex data"),
        (X.set_axis(["a", "a"], axis=1), "several columns named 'a'"),
        (X["dose"], "Reshape your data"),
        (X[:0], "no rows"),
    ],
)
def test_unusable_columns_are_named(table, message):
    with pytest.raises(ValueError, match=message):
        with_km(A).fit(table, Y)


def test_a_factor_with_numeric_levels_is_not_silently_taken_for_a_trend():
    with pytest.warns(UserWarning, match="'stage' is used as one numeric column"):
        with_km(A).fit(X.assign(stage=pd.Categorical([1, 2, 3] * 40)), Y)


@every_approach
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (X[["male", "dose"]], "same order"),
        (X[["dose"]], "seen at fit time, yet now missing"),
        (X.rename(columns={"male": "sex"}), "unseen at fit time"),
        (X.assign(dose=np.nan), "missing"),
    ],
)
def test_other_columns_at_prediction_are_refused(approach, table, message):
    with pytest.raises(ValueError, match=message):
        with_km(approach).fit(X, Y).predict(table)


def test_columns_with_names_of_mixed_types_are_not_silently_matched_by_position():
    with pytest.raises(TypeError, match=r"column names.*astype\(str\)"):
        with_km(A).fit(X.set_axis(["dose", 0], axis=1), Y)


def test_odd_names_stay_as_they_are_and_apart_from_the_intercept():
    table = X.assign(a=np.arange(120) % 5).set_axis(["cost $ per $", "<b>", "intercept"], axis=1)
    model = with_km(A).fit(table, Y)
    summary = model.summary()
    assert summary.index.tolist() == ["intercept", "cost $ per $", "<b>", "intercept (column)"]
    assert_array_equal(summary["coef"], [model.intercept_, *model.coef_])
    assert "<b>" not in summary.to_html()


def test_for_scoring_text_gets_codes_and_missing_values_sort_first():
    table = pd.DataFrame({"site": ["b", "a", "b"], "bmi": [-3, np.nan, 2]})
    assert_array_equal(read_features(table, encode=True).values, [[1, -3], [0, -4], [1, 2]])
