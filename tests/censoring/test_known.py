"""A censoring distribution that the user gives as a function."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from agelogit import AgeSpecificLogisticA, make_outcome
from agelogit.censoring import KnownCensoring
from tests.oracles import A, no_stray_warning

pytestmark = no_stray_warning
X = pd.DataFrame({"stay": [0.5, 0.5, 0.8, 0.5]})
Y = make_outcome([1, 1.5, 3, 3], [1, 0, 0, 1], entry=[0, 0, 0, 1])


def weights(survival, t0=2, table=X):
    return A(t0, censoring_model=KnownCensoring(survival), covariates=[]).fit(table, Y).weights_


def test_the_function_gets_each_rows_age_columns_and_entry():
    expected = [2, 0, 1 / 0.64, 2]
    assert_allclose(weights(lambda t, X, entry: X["stay"] ** (t - entry)), expected)
    assert_allclose(weights(lambda t, X, entry: X[:, 0] ** (t - entry), table=X.values), expected)


def test_it_holds_even_where_nobody_happened_to_be_censored():
    assert_allclose(weights(lambda t, X, entry: 0.5 ** (t - entry).clip(0), t0=1), [2, 2, 2, 1])


def test_a_function_that_writes_to_its_arguments_changes_nothing():
    def careless(t, X, entry):
        t -= entry
        entry += 1
        X["stay"] *= 0.5
        return (2 * X["stay"]) ** t

    assert_allclose(weights(careless), [2, 0, 1 / 0.64, 2])


@pytest.mark.parametrize(
    ("survival", "error", "message"),
    [
        (0.5, TypeError, "needs a function"),
        (lambda t, X, entry: 0.5, ValueError, r"shape \(\) for 4 rows"),
        (lambda t, X, entry: t, ValueError, r"4 value\(s\).*first 2 at age 2"),
        (lambda t, X, entry: t * np.nan, ValueError, "NaN or outside"),
    ],
)
def test_a_bad_function_is_explained(survival, error, message):
    with pytest.raises(error, match=message):
        weights(survival)


def test_the_function_is_never_asked_about_ages_before_entry():
    halving = KnownCensoring(lambda t, X, entry: 0.5 ** (t - entry))  # above 1 before entry
    y = make_outcome([1, 3, 9], [1, 0, 0], entry=[0, 1, 8])
    model = AgeSpecificLogisticA(2, censoring_model=halving, covariates=[], risk_set=False)
    assert model.fit(np.zeros((3, 1)), y).weights_.tolist() == [2, 2, 1]
