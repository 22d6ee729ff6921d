"""Reading G off the package's own censoring models."""

import numpy as np

from agelogit._data._cohort import read_cohort
from agelogit._data._features import read_features
from agelogit.censoring._base import Durations


def fitted_g(model, X, ages, entry=None):
    """Rows by ages. The ages are one list for all rows, or one list for each."""
    entry = np.zeros(len(X)) if entry is None else np.asarray(entry, dtype=float)
    return model._survival(read_features(X), entry, [np.atleast_2d(ages).astype(float)])[0]


def durations_of(X, y):
    return Durations.of_censoring(read_cohort(read_features(X), y))
