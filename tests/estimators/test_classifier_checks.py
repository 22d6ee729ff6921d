"""scikit-learn's own checks of `AgeSpecificClassifier`, at one age and at several."""

import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from agelogit import AgeSpecificClassifier
from agelogit.censoring import KaplanMeier
from tests.estimators.test_estimator_checks import EXEMPT, EXEMPT_ACROSS_AGES, TakesNumbers


class Checked(TakesNumbers, AgeSpecificClassifier):
    pass


LOGISTIC = LogisticRegression(solver="newton-cholesky", tol=1e-10)
CLASSIFIERS = [Checked(LOGISTIC, ages, censoring_model=KaplanMeier()) for ages in (2, [1, 2])]


# The classifier inside judges X, in scikit-learn's words.
PASSED = {"check_dtype_object", "check_estimators_empty_data_messages"}


def exemptions(estimator):
    own = {name: reason for name, reason in EXEMPT.items() if name not in PASSED}
    return own if estimator.ages == 2 else own | EXEMPT_ACROSS_AGES


@pytest.mark.usefixtures("small_default_forest")
@parametrize_with_checks(CLASSIFIERS, expected_failed_checks=exemptions)
def test_scikit_learns_check(estimator, check):
    check(estimator)
