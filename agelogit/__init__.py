"""Age-specific logistic regression for censored cohort data."""

from agelogit import (
    _old_names,  # noqa: F401
    censoring,
    datasets,
    effects,
    exceptions,
    metrics,
    plotting,
    report,
)
from agelogit._crude import cumulative_incidence
from agelogit._data import make_outcome
from agelogit._estimators import (
    AgeGrid,
    AgeSpecificClassifier,
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    AgeSpline,
    compare_efficiency,
)
from agelogit._formula import Formula
from agelogit._pooling import pool
from agelogit._saving import load_model, save_model
from agelogit._version import __version__ as __version__

__all__ = [
    "AgeGrid",
    "AgeSpecificClassifier",
    "AgeSpecificLogisticA",
    "AgeSpecificLogisticB",
    "AgeSpecificLogisticDR",
    "AgeSpecificLogisticLT",
    "AgeSpline",
    "Formula",
    "censoring",
    "compare_efficiency",
    "cumulative_incidence",
    "datasets",
    "effects",
    "exceptions",
    "load_model",
    "make_outcome",
    "metrics",
    "plotting",
    "pool",
    "report",
    "save_model",
]
