"""Who is scored with which weight, and the measures that estimators, metrics and plots share."""

from agelogit._scoring._calibration import bin_intervals, calibration_bins
from agelogit._scoring._intervals import limits, standard_errors
from agelogit._scoring._measures import (
    Measure,
    brier,
    measure_auc,
    measure_auc_within,
    measure_brier,
    measure_observed_to_expected,
    measure_precision,
    measure_scaled_brier,
    roc_points,
)
from agelogit._scoring._net_benefit import check_thresholds, measure_net_benefit
from agelogit._scoring._recalibration import measure_intercept, measure_slope, smooth_calibration
from agelogit._scoring._risk_columns import normal_scores, with_risks
from agelogit._scoring._scope import Scope, mean_over_ages, warn_about_lost_weights
from agelogit._scoring._scored_rows import (
    ScoredAge,
    censoring_features,
    read_scored_cohort,
    risks_to_score,
    scored_ages,
)
