"""The short cuts and the arithmetic of the paper's studies. CI runs the studies with --quick."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.utils import Bunch
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpecificLogisticB
from agelogit.datasets import make_cohort
from benchmarks.paper._cox import QuickCox
from benchmarks.paper._fits import censoring_model, fit_approaches
from benchmarks.paper._summaries import agrees, beside_published, summarize_coefficients

pytestmark = pytest.mark.filterwarnings("ignore::agelogit.exceptions.PositivityWarning")
CELL = {"scenario": "1.1", "age": 30, "approach": "A", "censoring": "forest_200", "term": "z1"}


@pytest.fixture(scope="module")
def cohort():
    return make_cohort("2", 500, random_state=0)


@pytest.mark.parametrize("decimals", [0, 8])
def test_the_quick_cox_model_gives_scikit_survivals_coefficients(cohort, decimals):
    y = cohort.y[["event", "time"]].copy()
    y["time"] = y["time"].round(decimals)
    expected = CoxPHSurvivalAnalysis(tol=1e-14).fit(cohort.X, y).coef_
    assert_allclose(QuickCox().fit(cohort.X, y).coef_, expected, atol=1e-8)


def test_the_quick_cox_model_gives_scikit_survivals_weights(cohort):
    quick, slow = (
        AgeSpecificLogisticA(25, censoring_model=cox).fit(cohort.X, cohort.y).weights_
        for cox in (QuickCox(), CoxPHSurvivalAnalysis(tol=1e-14))
    )
    assert_allclose(quick, slow, rtol=1e-7)


@pytest.mark.parametrize("name", ["forest_100", "cox", "gap_cox", "ecdf", "true"])
def test_reusing_g_equals_fitting_it_for_each_approach(cohort, name):
    ages, model = [15, 25, 30], censoring_model(name, cohort, seed=0)
    grids = fit_approaches(cohort, ages, model, ["A", "B", "Im"])
    for approach, estimator in {"A": AgeSpecificLogisticA, "B": AgeSpecificLogisticB}.items():
        alone = AgeGrid(estimator(censoring_model=model), ages).fit(cohort.X, cohort.y)
        pd.testing.assert_frame_equal(grids[approach].summary(), alone.summary(), rtol=1e-8)


def test_reusing_g_finds_a_row_whose_entry_age_the_package_moves(cohort):
    y, model = cohort.y.copy(), censoring_model("cox", cohort, seed=0)
    y["entry"] = np.floor(y["entry"] * 1e4) / 1e4 - 1e-9
    reused = fit_approaches(Bunch(X=cohort.X, y=y), [30], model)["B"]
    alone = AgeSpecificLogisticB(30, censoring_model=model).fit(cohort.X, y)
    assert_allclose(reused.coef_[0], alone.coef_, rtol=1e-8)


def test_summary_measures_leave_out_and_count_failed_fits():
    fits = {"true": 2.0, "coef": [1, 5, np.nan, 90], "se": [1, 0.5, np.nan, np.nan]}
    (row,) = summarize_coefficients(pd.DataFrame(CELL | fits)).to_dict("records")
    measures = {"smean": 3, "ssd": 8**0.5, "smese": 0.75, "rsmse": 5**0.5, "coverage": 0.5}
    assert row == pytest.approx(
        CELL | measures | {"true": 2, "median": 3, "fitted": 2, "failed": 2}
    )


def test_the_gap_to_the_paper_counts_both_monte_carlo_errors_and_its_rounding():
    ours = {"smean": 1.2505, "ssd": 0.4, "smese": 0.33, "rsmse": 0.5, "fitted": 100}
    theirs = {"censoring": "forest", "smean": 1, "ssd": 0.9**0.5, "smese": 0.3, "rsmse": 0.4}
    table = beside_published(pd.DataFrame([CELL | ours]), pd.DataFrame([CELL | theirs]))
    assert table["gap_in_mc_errors"].item() == pytest.approx(0.25 / 0.05)
    assert agrees(table).iloc[0].tolist() == [False, False, True, False]
