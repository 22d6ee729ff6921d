"""Who is scored with which weight, and the measures that estimators, metrics and plots share."""

from agelogit._scoring._calibration import (
    bin_intervals,
    calibration_bins,
    measure_intercept,
    measure_slope,
    smooth_calibration,
)
from agelogit._scoring._measures import (
    Measure,
    brier,
    check_thresholds,
    limits,
    measure_auc,
    measure_auc_within,
    measure_brier,
    measure_net_benefit,
    measure_observed_to_expected,
    measure_precision,
    measure_scaled_brier,
    roc_points,
    standard_errors,
)
from agelogit._scoring._scored_rows import (
    ScoredAge,
    censoring_features,
    mean_score,
    read_scored_cohort,
    risks_to_score,
    scored_ages,
    with_risks,
)
