"""Ages that differ only by rounding noise are equal."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from agelogit import AgeGrid, AgeSpline, load_model, make_outcome, save_model
from agelogit._data import read_outcome
from agelogit.censoring import GapTime, KaplanMeier
from agelogit.metrics import brier_score, evaluate
from tests.oracles import (
    A,
    a_and_b,
    aalen_johansen,
    blank,
    every_approach,
    ipc_weights,
    no_stray_warning,
    simulate,
    with_km,
)

pytestmark = no_stray_warning
X, WHOLE = simulate(400, ties=True)
TENTHS = make_outcome(WHOLE["time"] / 10, WHOLE["event"])
START = np.random.default_rng(0).uniform(20, 70, 400).round(1)
NOISY = np.arange(0.1, 0.75, 0.1)
KM = KaplanMeier()


@a_and_b
@pytest.mark.parametrize(
    ("unit", "dtype"),
    [(1, "f8"), (1, "f4"), (0.1, "f8"), (0.1, "f4"), (1 / 12, "f4"), (1 / 30.44, "f8")],
)
def test_durations_by_subtraction_give_kaplan_meier(approach, unit, dtype):
    time = (START + WHOLE["time"] * unit).astype(dtype) - START.astype(dtype)
    assert len(set(time)) > len(set(WHOLE["time"]))
    model = with_km(approach, 3 * unit, covariates=[]).fit(X, make_outcome(time, WHOLE["event"]))
    assert_allclose(model.predict(X), aalen_johansen(WHOLE, 3))


@pytest.mark.parametrize(
    ("computed", "typed"),
    [
        (12.3 + 3.4, 15.7),
        (np.float32(12.3) + np.float32(3.4), 15.7),
        (np.float32(15.123456789), 15.123456789),
        (np.pi * (1 + 1e-15), np.pi),
        (0.3 - (0.1 + 0.2), 0),
    ],
)
def test_one_subject_s_ages_are_equal_in_either_order(computed, typed):
    for time, other in [(computed, typed), (typed, computed)]:
        outcome = read_outcome(make_outcome([time] * 2, [0, 1], entry=other, censor_time=other))
        assert len({*outcome.time, *outcome.entry, *outcome.censor_time}) == 1


def test_real_differences_stay():
    time = np.array([1e-9, 2e-9, np.e, 40, 40 + 1 / (365.25 * 86400), 2e9, 2e9 + 1])
    assert_array_equal(read_outcome(make_outcome(time, np.ones(7))).time, time)


def test_a_run_of_close_ages_is_one_age():
    time = np.e + np.array([2e-8, 0, 1e-8, 1e-6])
    assert_array_equal(read_outcome(make_outcome(time, np.ones(4))).time, [np.e] * 3 + [time[3]])


@pytest.mark.parametrize("t0", [0.1 + 0.2, 0.7 - 0.4, np.float32(0.3)])
def test_t0_meets_the_ages_of_the_cohort(t0):
    weights, case = ipc_weights(WHOLE, 3), WHOLE["event"] & (WHOLE["time"] <= 3)
    assert_allclose(with_km(A, t0).fit(X, TENTHS).weights_, weights)
    assert_allclose(brier_score(TENTHS, [0.2] * 400, t0), np.mean(weights * (case - 0.2) ** 2))


@every_approach
def test_an_age_in_a_grid_is_that_age_alone(approach):
    grid, alone = AgeGrid(with_km(approach), NOISY).fit(X, TENTHS), with_km(approach, 0.3)
    assert_allclose(grid.predict(X, ages=[0.3])[:, 0], alone.fit(X, TENTHS).predict(X))
    assert_allclose(grid.estimators_[2].score(X, TENTHS), alone.score(X, TENTHS))


@pytest.mark.parametrize("kind", [AgeGrid, AgeSpline])
@pytest.mark.parametrize("monotone", [False, True])
def test_a_model_answers_at_its_ages_however_they_are_written(kind, monotone, tmp_path):
    ages = [0.1 + 0.2, 0.4, 0.5, 0.6, 0.7, 0.7 + 0.1]  # both ends fall short
    model = kind(with_km(A), ages, monotone=monotone).fit(X, TENTHS)
    clean = kind(with_km(A), np.round(ages, 1), monotone=monotone).fit(X, TENTHS)
    save_model(model, tmp_path / "model.json")
    for copy in (model, load_model(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        for asked in ([0.8, 0.3], np.float32([0.8, 0.3])):
            assert_allclose(copy.predict(X, ages=asked), clean.predict(X)[:, [5, 0]])
            assert_allclose(copy.smooth(1, asked), clean.smooth(1, [0.8, 0.3]))
        for asked in (None, [0.3]):
            found, expected = (
                evaluate(one, X, TENTHS, ages=asked, censoring_model=KM) for one in (copy, clean)
            )
            assert_frame_equal(found, expected)
        for table in (copy.summary(), copy.smooth(1), copy.diagnostics()):
            assert table.index.unique("age").tolist() == ages
    single = evaluate(model.estimators_[0], X, TENTHS, ages=[0.3], censoring_model=KM)
    assert single.index.unique("age").tolist() == [0.3]


def test_a_file_with_all_the_digits_of_single_precision(tmp_path):
    grid, path = AgeGrid(with_km(A), [0.3, 0.7]).fit(X, TENTHS), tmp_path / "model.json"
    save_model(grid, path)
    single = np.float32([0.3, 0.70000005])
    path.write_text(json.dumps(json.loads(path.read_text()) | {"ages": single.tolist()}))
    for asked in ([0.3, 0.7], single, single.tolist()):
        assert_allclose(load_model(path).predict(X, ages=asked), grid.predict(X))


def test_an_age_twice_is_refused():
    with pytest.raises(ValueError, match=r"ages repeats 0\.3"):
        AgeGrid(with_km(A), [0.3, 0.1 + 0.2]).fit(X, TENTHS)


@pytest.mark.parametrize("unit", [1 / 12, 1 / 365.25])
def test_equal_follow_up_stays_tied(unit):
    y = make_outcome(START + WHOLE["time"] * unit, WHOLE["event"], entry=START)
    model = GapTime(KaplanMeier()).fit(blank(y), y)
    expected = KaplanMeier().fit(blank(y), make_outcome(WHOLE["time"] * unit, WHOLE["event"]))
    assert_allclose(model.estimator_.score(blank(y), TENTHS), expected.score(blank(y), TENTHS))


@pytest.mark.parametrize("offset", [0.3, 0.1 + 0.2, np.float32(0.3)])
def test_a_censoring_at_the_offset_is_not_before_it(offset):
    # The first exit is tied to the second, which is a little earlier.
    y = make_outcome([np.e + 0.3, np.e + 0.3 - 1e-8, 9], [0, 1, 0], entry=[np.e, 0, 0])
    model = A(4, censoring_model=GapTime(KaplanMeier(), offset), covariates=[])
    assert_allclose(model.fit(blank(y), y).weights_, [0, 1.5, 1.5])
