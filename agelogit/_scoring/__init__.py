"""Who is scored with which weight, and the measures that estimators and plots share."""

from agelogit._scoring._calibration import calibration_bins
from agelogit._scoring._scored_rows import brier, mean_over_ages, scoring_weights

__all__ = ["brier", "calibration_bins", "mean_over_ages", "scoring_weights"]
