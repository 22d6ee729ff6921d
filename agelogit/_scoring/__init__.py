"""Who is scored with which weight, and the measures that estimators and plots share."""

from agelogit._scoring._brier import brier, brier_losses, mean_over_ages, risks_to_score
from agelogit._scoring._calibration import calibration_bins
from agelogit._scoring._scored_rows import ScoredAge, scored_ages

__all__ = [
    "ScoredAge",
    "brier",
    "brier_losses",
    "calibration_bins",
    "mean_over_ages",
    "risks_to_score",
    "scored_ages",
]
