"""Scores from a starting age, of risks that X's columns and their squares do not carry."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import average_precision_score
from sklearn.pipeline import make_pipeline

from agelogit import Formula, make_outcome
from agelogit.metrics import average_precision, compare, evaluate, scorer
from agelogit.plotting import plot_calibration
from tests.oracles import LT, no_stray_warning

pytestmark = no_stray_warning
WHEN = {"ages": 70, "start_age": 40}


def cohort(n=12_000):
    """Entry and censoring are random, and z acts in opposite ways in the two groups."""
    rng = np.random.default_rng(0)
    z, group = rng.normal(size=n), rng.choice([-1.0, 1.0], n)
    hazard = 0.012 * np.exp(1.2 * z * group)
    event, entry = 40 + rng.exponential(1 / hazard), rng.uniform(38, 70, n)
    end, seen = entry + rng.uniform(5, 12, n), event > entry
    y = make_outcome(np.minimum(event, end)[seen], (event <= end)[seen], entry=entry[seen])
    return pd.DataFrame({"z": z, "group": group})[seen], y, -np.expm1(-30 * hazard[seen])


X, Y, RISK = cohort()


@pytest.mark.parametrize("columns", [["z", "group"], ["group"]], ids=["interaction", "absent"])
def test_true_risks_are_calibrated_whatever_x_holds(columns):
    names = ["observed_to_expected", "calibration_slope"]
    table = evaluate(RISK, X[columns], Y, metrics=names, **WHEN)
    assert_allclose(table["estimate"], 1, atol=0.1)
    assert_allclose(
        compare({"a": RISK}, X[columns], Y, metrics=names, **WHEN).iloc[:, :4], table, rtol=1e-9
    )
    labels, weight = np.repeat([1, 0], len(Y)), np.append(RISK, 1 - RISK)
    truth = average_precision_score(labels, np.tile(RISK, 2), sample_weight=weight)
    found = average_precision(Y, RISK, 70, X=X[columns], start_age=40)
    assert found == pytest.approx(truth, abs=0.04)
    ax = plot_calibration(RISK, X[columns], Y, smooth=False, **WHEN)
    assert_allclose(*ax.lines[0].get_data(), atol=0.06)
    plt.close("all")


def test_a_score_for_searches_says_when_it_cannot_see_the_risks():
    model = make_pipeline(Formula("z * group"), LT(70, start_age=40)).fit(X, Y)
    with pytest.warns(UserWarning, match="rest on more than X's columns and their squares"):
        scorer("roc_auc")(model, X, Y)
