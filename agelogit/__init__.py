"""Age-specific logistic regression for censored cohort data."""

from agelogit import censoring, datasets, exceptions, metrics, plotting
from agelogit._efficiency import compare_efficiency
from agelogit._estimators import AgeSpecificLogisticA, AgeSpecificLogisticB, AgeSpecificLogisticDR
from agelogit._formula import Formula
from agelogit._grid import AgeGrid
from agelogit._outcome import make_outcome
from agelogit._saving._files import load_model, save_model
from agelogit._spline import AgeSpline

__all__ = [
    "AgeGrid",
    "AgeSpecificLogisticA",
    "AgeSpecificLogisticB",
    "AgeSpecificLogisticDR",
    "AgeSpline",
    "Formula",
    "censoring",
    "compare_efficiency",
    "datasets",
    "exceptions",
    "load_model",
    "make_outcome",
    "metrics",
    "plotting",
    "save_model",
]
