"""scikit-learn's own checks, through an adapter that turns their `y` into an outcome."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_array, column_or_1d

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit.censoring import KaplanMeier
from tests.oracles import DR, LT, A, B


def as_outcome(y):
    """Those above the mean are cases at age 1; the others are followed to 3."""
    y = column_or_1d(check_array(y, ensure_2d=False, input_name="y"), warn=True)
    is_case = y > y.mean()
    return make_outcome(np.where(is_case, 1, 3), is_case)


class TakesNumbers:
    def fit(self, X, y, sample_weight=None):
        if y is None:
            raise ValueError("requires y to be passed, but the target y is None")
        return super().fit(X, as_outcome(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_outcome(y), sample_weight)


class CheckedA(TakesNumbers, A):
    pass


class CheckedB(TakesNumbers, B):
    pass


class CheckedDR(TakesNumbers, DR):
    pass


class CheckedLT(TakesNumbers, LT):
    pass


class CheckedGrid(TakesNumbers, AgeGrid):
    pass


class CheckedSpline(TakesNumbers, AgeSpline):
    pass


# The checks' data are often separated, or have more columns than rows.
SETTINGS = {"censoring_model": KaplanMeier(), "penalty": 0.01}
ESTIMATORS = [
    *(checked(2, **SETTINGS) for checked in (CheckedA, CheckedB, CheckedDR)),
    # The checks take weights for repeated rows, which the working model must be told.
    CheckedLT(2, start_age=0, penalty=0.01, weight_type="frequency"),
    CheckedGrid(B(**SETTINGS), [1, 2]),
    CheckedSpline(B(**SETTINGS), [1, 2], df=2),
]
NOT_A_CLASSIFIER = "Takes whatever has predict_proba for a classifier, and reads its tags."
EXEMPT = {
    "check_estimator_sparse_array": NOT_A_CLASSIFIER,
    "check_estimator_sparse_matrix": NOT_A_CLASSIFIER,
    "check_regressors_no_decision_function": "A risk model has probabilities and log-odds.",
    "check_estimators_empty_data_messages": "A table without columns is the intercept-only model.",
    "check_dtype_object": "Wants NumPy's TypeError for a dict in X; ours names the column.",
    "check_fit2d_1sample": "Wants its own wording; ours says that there is no case or control.",
}
EXEMPT_ACROSS_AGES = {
    "check_regressors_train": "Wants predictions shaped like y; ours have a column per age.",
    "check_regressor_multioutput": "Wants a y with many columns; our outputs are ages.",
}


def exemptions(estimator):
    return EXEMPT | EXEMPT_ACROSS_AGES if hasattr(estimator, "ages") else EXEMPT


@pytest.mark.usefixtures("small_default_forest")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=exemptions)
def test_scikit_learns_check(estimator, check):
    check(estimator)
