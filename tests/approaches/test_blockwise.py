"""A large cohort averages the derivative through the working model over a subsample."""

import gc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from agelogit import AgeGrid, AgeSpecificLogisticDR, AgeSpecificLogisticLT
from agelogit._approaches import _blockwise
from agelogit._data import Cohort
from agelogit._utils import subsample
from agelogit.datasets import make_cohort

pytestmark = pytest.mark.filterwarnings("ignore::agelogit.exceptions.AgelogitWarning")


def test_a_subsample_keeps_heavy_rows_and_stands_for_the_others():
    rows, stands_for = subsample(np.array([1.0, 1, 1, 1, 8, 1, 1, 1, 1]), 4)  # at 2, 6, 10 and 14
    assert rows.tolist() == [1, 4, 6]
    assert stands_for.tolist() == [4, 1, 4]


both_approaches = pytest.mark.parametrize(
    ("scenario", "model"),
    [
        ("1.1", AgeGrid(AgeSpecificLogisticDR(), [35, 40])),
        ("biobank", AgeGrid(AgeSpecificLogisticLT(start_age=50), [65, 80])),
    ],
)


@both_approaches
def test_a_fit_s_copy_of_the_cohort_is_freed_without_the_garbage_collector(scenario, model):
    cohort = make_cohort(scenario, 1000, random_state=0)
    gc.collect()
    gc.disable()
    try:
        before = sum(type(one) is Cohort for one in gc.get_objects())
        model.fit(cohort.X, cohort.y)
        assert sum(type(one) is Cohort for one in gc.get_objects()) == before
    finally:
        gc.enable()


@both_approaches
def test_a_subsample_gives_the_whole_cohort_s_standard_errors(scenario, model, monkeypatch):
    cohort = make_cohort(scenario, 12_000, random_state=0)
    X = cohort.X.assign(usual=np.arange(len(cohort.y)) % 40 > 0)  # a rare reference level
    whole = model.fit(X, cohort.y).summary()
    monkeypatch.setattr(_blockwise, "_ENOUGH_ROWS", 8000)
    one, two = (model.set_params(n_jobs=jobs).fit(X, cohort.y).summary() for jobs in (1, 2))
    assert_array_equal(one, two)
    assert_array_equal(one["coef"], whole["coef"])
    assert not np.array_equal(one["se"], whole["se"])
    assert_allclose(one["se"], whole["se"], rtol=0.02)
