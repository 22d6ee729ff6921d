"""The weights W, and each approach's response and weight, with its working models."""

from agelogit._approaches._a_and_b import FittedA, FittedB
from agelogit._approaches._diagnostics import Diagnostics
from agelogit._approaches._doubly_robust import FittedDR
from agelogit._approaches._follow_up import warn_about_positivity
from agelogit._approaches._interface import (
    AgeEquation,
    AgeReport,
    Approach,
    CensoringInfluence,
    FittedApproach,
)
from agelogit._approaches._trust import warn_about_weights, wrong_mean_weight
from agelogit._approaches._weighted import WeightedApproach
from agelogit._approaches._weights import AgeWeights, AlreadyFitted, CohortWeights

__all__ = [
    "AgeEquation",
    "AgeReport",
    "AgeWeights",
    "AlreadyFitted",
    "Approach",
    "CensoringInfluence",
    "CohortWeights",
    "Diagnostics",
    "FittedA",
    "FittedApproach",
    "FittedB",
    "FittedDR",
    "WeightedApproach",
    "warn_about_positivity",
    "warn_about_weights",
    "wrong_mean_weight",
]
