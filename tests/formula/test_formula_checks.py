"""scikit-learn's own checks, through an adapter that gives names to the columns of their arrays."""

import pandas as pd
import pytest
from sklearn.utils import estimator_checks as checks
from sklearn.utils.validation import check_array

from agelogit import Formula


def named(X):
    """The first column is called x0, whatever the check has called it."""
    if not hasattr(X, "columns"):
        X = pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False))
    X = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X.to_numpy())
    return X.set_axis([f"x{at}" for at in range(X.shape[1])], axis=1)


class TakesArrays(Formula):
    def fit(self, X, y=None):
        return super().fit(named(X), y)

    def transform(self, X):
        return super().transform(named(X))


CHECKED = TakesArrays("x0 + I(center(x0)**2)")
ONLY_ITS_COLUMNS = "Wants fewer columns refused; a formula needs only those that it uses."
EXEMPT = {
    "check_n_features_in_after_fitting": ONLY_ITS_COLUMNS,
    "check_transformer_general": ONLY_ITS_COLUMNS,
    "check_transformer_preserve_dtypes": "Wants an array; the terms come as a data frame.",
    "check_dtype_object": "Wants NumPy's TypeError for a dict in X; ours names the column.",
}


@checks.parametrize_with_checks([CHECKED], expected_failed_checks=lambda _: EXEMPT)
def test_scikit_learns_check(estimator, check):
    check(estimator)


def test_the_general_check_passes_where_the_column_that_it_drops_is_used():
    checks.check_transformer_general("Formula", TakesArrays("x0 * center(x2)"))


@pytest.mark.parametrize(
    "check",
    [
        checks.check_get_feature_names_out_error,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
        checks.check_set_output_transform_polars,
    ],
)
def test_scikit_learns_check_of_names_and_containers(check):
    check("Formula", CHECKED)
