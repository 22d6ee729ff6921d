"""Inputs that would give a wrong number without a word: narrow floats, copies and other units."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

from agelogit import AgeGrid, make_outcome
from agelogit._data import (
    in_decimal,
    read_cohort,
    read_features,
    read_outcome,
    refuse_stacked_imputations,
    warn_about_repeated_rows,
)
from agelogit._findings import collected
from agelogit._utils import Voice, worded
from agelogit.exceptions import AgelogitWarning
from tests.oracles import A, simulate, with_km

X, Y = simulate(200)
THRICE = np.tile(np.arange(200), 3)


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_a_narrow_float_becomes_the_number_that_it_prints_as(kind):
    rng = np.random.default_rng(0)
    typed = [round(x, digits) for x in rng.normal(0, 50, 1000).tolist() for digits in (1, 3, 5)]
    most = 12 if kind is np.float32 else 4
    computed = rng.uniform(1, 6, 3000) * 10.0 ** rng.integers(-most, most + 1, 3000)
    narrow = np.array([*typed, *computed, 1.1, -99.9, 1.10001, 0, np.nan, np.inf], dtype=kind)
    assert_array_equal(in_decimal(narrow), [float(str(value)) for value in narrow])
    limits = np.finfo(kind)
    extremes = np.array([limits.max, limits.min, limits.smallest_subnormal])
    assert_array_equal(in_decimal(extremes).astype(kind), extremes)


@pytest.mark.parametrize(
    "dtype", ["float32", "Float32", "float[pyarrow]", "Sparse[float32]", "category"]
)
def test_a_widened_frame_compares_as_pandas_does_and_leaves_the_callers_alone(dtype):
    narrow = pd.Series([1.1, 1.10001, -99.9, 1.0999999], index=[3, 3, 1, 0], dtype="float32")
    table = pd.DataFrame({"creat": narrow.astype(dtype), "arm": list("abab")})
    before, wide = table.dtypes, in_decimal(table)
    assert_array_equal(wide["creat"].astype(float) > 1.1, narrow > 1.1)
    assert wide["creat"].tolist()[2] == -99.9
    assert table.dtypes.equals(before)
    assert wide["arm"].equals(table["arm"])
    assert read_features(table[["creat"]][:2]).values.ravel().tolist() == [1.1, 1.10001]


@pytest.mark.parametrize("dtype", ["timedelta64[s]", object])
def test_a_difference_of_dates_is_refused_as_a_column(dtype):
    wait = pd.Series([datetime.timedelta(days=at % 4) for at in range(200)], dtype=dtype)
    with pytest.raises(ValueError, match="'wait' holds differences of dates"):
        with_km(A).fit(X.assign(wait=wait), Y)


@pytest.mark.parametrize("name", [".imp", "Imputation_", "_Imputation_", "_mi_m"])
def test_stacked_imputations_are_refused_by_their_column(name):
    stacked = X.iloc[THRICE].assign(**{name: np.repeat([1, 2, 3], 200)})
    dropping = make_pipeline(make_column_transformer(("passthrough", ["dose"])), with_km(A))
    for model in (with_km(A, covariates=["dose"]), AgeGrid(dropping, [5])):
        for cluster in (None, THRICE):
            with pytest.raises(ValueError, match=f"'{name}' numbers 3 stacked copies.*pool"):
                model.fit(stacked, Y[THRICE], cluster=cluster)
        assert model.fit(stacked[:200], Y).predict(stacked).shape[0] == 600
    with pytest.raises(ValueError, match="3 stacked copies"):
        refuse_stacked_imputations(pl.DataFrame({name: ["a", "b", "c"]}))


def copies(X, y, *arguments, **settings):
    with collected() as found:
        warn_about_repeated_rows(read_cohort(read_features(X), y, *arguments, **settings))
    return [one.values["copies"] for one in found]


def test_a_fit_warns_of_rows_that_are_all_repeated():
    with pytest.warns(AgelogitWarning, match="occurs 3 or more times") as caught:
        with_km(A).fit(X.iloc[THRICE], Y[THRICE])
    assert [one.message.code for one in caught] == ["repeated_rows"]


def test_so_do_uneven_copies_imputed_copies_and_copies_of_coarse_rows():
    rng = np.random.default_rng(0)
    uneven = np.repeat(np.arange(200), rng.integers(2, 5, 200))
    assert copies(X.iloc[uneven], Y[uneven]) == [2]
    assert copies(X.iloc[THRICE[5:]], Y[THRICE[5:]]) == [3]
    assert copies(rng.normal(size=(600, 1)), Y[THRICE]) == [3]
    yearly = make_outcome(np.ceil(Y["time"]), Y["event"])
    assert copies(X[["male"]].iloc[THRICE], yearly[THRICE]) == [3]


def test_clusters_and_frequencies_explain_repeated_rows():
    table, y = X.iloc[THRICE], Y[THRICE]
    assert copies(table, y, None, THRICE) == copies(table, y, None, THRICE % 7) == []
    assert copies(table, y, None, np.arange(600)) == [3]
    assert copies(table, y, np.full(600, 2), is_frequency=True) == []
    assert copies(X, Y, np.full(200, 3), is_frequency=True) == []


@pytest.mark.parametrize("n_times", [1, 3, 10, 100, 1000])
def test_honest_cohorts_with_few_distinct_rows_are_quiet(n_times):
    rng = np.random.default_rng(n_times)
    for n in np.geomspace(10, 10_000, 40).astype(int):
        y = make_outcome(rng.integers(1, n_times + 1, n) + 2, rng.random(n) < 0.5)
        assert copies(rng.integers(2, size=(n, 1)), y) == []


def test_follow_up_in_days_beside_an_entry_age_gets_its_likely_cause():
    entry, days = np.linspace(40, 70, 100), np.linspace(10, 7145, 100)
    with pytest.raises(ValueError, match=r"in 1 row.*7,145.*follow-up in days") as caught:
        make_outcome(days, days < 900, entry=entry)
    assert "drop" not in str(caught.value)
    assert "--follow-up-unit days" in worded(caught.value, Voice("command"))
    later = make_outcome(days[1:], days[1:] < 900, entry=entry[1:])
    assert [one.code for one in read_outcome(later).findings] == ["time_may_be_in_days"]
    assert not read_outcome(make_outcome(days, days < 900, entry=entry - 40)).findings
    with pytest.raises(ValueError, match="Correct or drop"):
        make_outcome(np.append(39, entry[1:] + 5), days < 900, entry=entry)


def test_times_that_are_rounded_up_to_years_do_not_look_like_ages_without_an_entry():
    years = np.tile([1, 2, 3, 3, 4], 20)
    assert not read_outcome(make_outcome(years, years < 3)).findings
    assert read_outcome(make_outcome(years + 40, years < 3)).findings
