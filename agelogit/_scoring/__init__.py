"""Who is scored with which weight, and the measures that estimators, metrics and plots share."""

from agelogit._scoring._intervals import Measure, Score, with_interval
from agelogit._scoring._measures import (
    AT_THRESHOLD,
    METRICS,
    Metric,
    bin_intervals,
    brier,
    calibration_bins,
    check_thresholds,
    measure_at_threshold,
    measure_auc_within,
    measure_net_benefit,
    reaches,
    roc_points,
    smooth_calibration,
)
from agelogit._scoring._scored_rows import (
    ScoredAge,
    censoring_features,
    is_followed_to,
    mean_score,
    read_scored_cohort,
    risks_to_score,
    scored_ages,
    with_risks,
)
