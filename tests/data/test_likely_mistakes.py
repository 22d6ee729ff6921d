import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline
from sksurv.linear_model import CoxPHSurvivalAnalysis

from agelogit import AgeGrid, AgeSpecificLogisticA, Formula, make_outcome
from agelogit.censoring import CensoringForest, KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import evaluate

COHORT = make_cohort("1.1", 400, random_state=0)
X, Y = COHORT.X, COHORT.y
OUTCOME_COLUMNS = {
    "exit_age": Y["time"].round(2),
    "log_days": np.log((Y["time"] - Y["entry"]) * 365.25),
    "censor_age": Y["censor_time"],
    "alive": ~Y["event"],
}


def model(t0=30, **arguments):
    return AgeSpecificLogisticA(t0, censoring_model=KaplanMeier(), **arguments)


@pytest.mark.parametrize("name", OUTCOME_COLUMNS)
def test_a_fit_names_a_column_that_repeats_the_outcome(name):
    with pytest.warns(UserWarning, match=f"columns '{name}' of X repeat the outcome"):
        model(covariates=["z1"]).fit(X.assign(**{name: OUTCOME_COLUMNS[name]}), Y)


def test_the_entry_age_is_not_taken_for_the_exit_age_when_follow_up_is_short():
    rng = np.random.default_rng(0)
    entry = np.append(rng.uniform(0, 1000, 200), [499.9, 500])
    y = make_outcome(entry + rng.uniform(0.5, 1, 202), rng.random(202) < 0.5, entry=entry)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(500.2, covariates=[]).fit(entry[:, None], y)
    assert not [one for one in caught if "repeat the outcome" in str(one.message)]


@pytest.mark.filterwarnings("ignore::agelogit.exceptions.PositivityWarning")
def test_scores_on_a_whole_data_frame_equal_those_on_its_covariates():
    whole = X.assign(**OUTCOME_COLUMNS, status=np.where(Y["event"], "dead", "lost"))
    grid = AgeGrid(make_pipeline(Formula("z1 + z2"), model()), [30]).fit(whole, Y)
    forest = CensoringForest(3, min_samples_leaf=40)
    with pytest.warns(UserWarning, match="'exit_age', .*'status' of X repeat the outcome"):
        scores = evaluate(grid, whole, Y, censoring_model=forest)
    assert_frame_equal(scores, evaluate(grid, X, Y, censoring_model=forest))
    with pytest.raises(ValueError, match=r"before any pipeline.*'status'"):
        evaluate(grid, whole, Y, censoring_model=CoxPHSurvivalAnalysis())


def test_entry_ages_in_whole_years_get_a_warning():
    y = make_outcome(Y["time"], Y["event"], entry=np.floor(Y["entry"] / 6) * 6)
    with pytest.warns(
        UserWarning, match=rf"{(y['entry'] == 18).sum()} subjects enter exactly at age 18"
    ):
        model(18, covariates=[]).fit(X, y)


def test_a_caret_is_not_taken_for_xor():
    table = pd.DataFrame({"age": [70, 71, 75], "dose": [1, 3, 2]})
    with pytest.raises(ValueError, match=r"I\(age\*\*2\)"):
        Formula("age + I(age^2)").fit(table)
    assert Formula("(age + dose)^2").fit_transform(table)["age:dose"].tolist() == [70, 213, 150]


def test_one_stray_text_does_not_make_a_factor_of_numbers():
    table = pd.DataFrame({"age": ["61", "62", "63", ".", "65", "66", "67"]})
    with pytest.raises(ValueError, match=r"'age' holds numbers, except for '\.'.*row 3"):
        Formula("age").fit(table)
    assert Formula("age").fit_transform(table.astype("category")).shape == (7, 6)
