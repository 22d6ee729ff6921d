"""The comparison of the variances of A and B."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agelogit import compare_efficiency, make_outcome
from agelogit.censoring import KaplanMeier, KnownCensoring
from tests.oracles import (
    A,
    B,
    equation,
    influence,
    ipc_weights,
    no_stray_warning,
    record_calls,
    simulate,
    with_intercept,
)

pytestmark = no_stray_warning


def test_it_is_a_less_b_on_one_fit_of_g(monkeypatch):
    X, y = simulate(100, entry=True)
    fits = record_calls(monkeypatch, KaplanMeier, "_fit")
    table = compare_efficiency(X, y, [6, 4], censoring_model=KaplanMeier())
    assert len(fits) == 1
    assert table.columns.tolist() == ["variance_a", "variance_b", "difference"]
    assert table.index.tolist() == [(age, term) for age in (6, 4) for term in ("intercept", *X)]
    for age in (6, 4):
        a, b = (
            np.sum(
                influence(with_intercept(X), *equation(one, y, age, ipc_weights(y, age))) ** 2, 0
            )
            for one in (A, B)
        )
        assert_allclose(table.loc[age], np.column_stack([a, b, a - b]), rtol=1e-6)


def test_without_censoring_there_is_no_difference():
    X, y = simulate(30)
    table = compare_efficiency(X, make_outcome(y["time"], np.ones(30, bool)), [5])
    assert_allclose(table["difference"], 0, atol=1e-12)


@pytest.mark.parametrize("ages", [[1.5, 5], [5]])
def test_where_b_has_no_root_a_is_still_reported(ages):
    X, y = np.empty((4, 0)), make_outcome([1, 2, 6, 6], [1, 1, 0, 0])
    known = KnownCensoring(lambda t, X, entry: np.where(t < 2, 1, 0.2))
    with pytest.warns(UserWarning, match="no solution"):
        table = compare_efficiency(X, y, ages, censoring_model=known)
    assert table.loc[5].isna().to_numpy().tolist() == [[False, True, True]]
