"""Age-specific logistic regression for censored cohort data."""

from agelogit import censoring, exceptions
from agelogit._approaches import AgeSpecificLogisticA, AgeSpecificLogisticB, AgeSpecificLogisticDR
from agelogit._efficiency import compare_efficiency
from agelogit._formula import Formula
from agelogit._grid import AgeGrid
from agelogit._outcome import make_outcome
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
    "exceptions",
    "make_outcome",
]
