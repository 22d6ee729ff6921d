"""Accuracy of predicted risks, weighted for censoring, on the risk set at an age."""

from agelogit.metrics._evaluate import compare, evaluate
from agelogit.metrics._predictions import (
    average_precision,
    brier_score,
    calibration_curve,
    net_benefit,
    roc_auc,
)
from agelogit.metrics._scorers import censoring_score, scorer

__all__ = [
    "average_precision",
    "brier_score",
    "calibration_curve",
    "censoring_score",
    "compare",
    "evaluate",
    "net_benefit",
    "roc_auc",
    "scorer",
]
