"""Thin scikit-learn classes around the fit, and ways to find them in pipelines and searches."""

from agelogit._estimators._across_ages import AcrossAges
from agelogit._estimators._base import row_labels
from agelogit._estimators._by_approach import (
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
)
from agelogit._estimators._efficiency import compare_efficiency
from agelogit._estimators._from_start_age import AgeSpecificLogisticLT
from agelogit._estimators._grid import AgeGrid
from agelogit._estimators._pipelines import PipelineParts
from agelogit._estimators._spline import AgeSpline
from agelogit._estimators._unwrap import _layers as layers_of
from agelogit._estimators._unwrap import (
    ages_of,
    final_model,
    is_across_ages,
    model_and_input,
    risks_by_age,
)

__all__ = [
    "AcrossAges",
    "AgeGrid",
    "AgeSpecificLogisticA",
    "AgeSpecificLogisticB",
    "AgeSpecificLogisticDR",
    "AgeSpecificLogisticLT",
    "AgeSpline",
    "PipelineParts",
    "ages_of",
    "compare_efficiency",
    "final_model",
    "is_across_ages",
    "layers_of",
    "model_and_input",
    "risks_by_age",
    "row_labels",
]
