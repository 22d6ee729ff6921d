"""Figures of cohorts and fitted models. They need Matplotlib, which is imported on first use."""

from agelogit.plotting._coefficients import plot_coefficients
from agelogit.plotting._dose_response import plot_dose_response
from agelogit.plotting._follow_up import plot_follow_up, plot_weights
from agelogit.plotting._risk import plot_effects, plot_risk
from agelogit.plotting._validation import plot_calibration, plot_decision_curve, plot_roc

__all__ = [
    "plot_calibration",
    "plot_coefficients",
    "plot_decision_curve",
    "plot_dose_response",
    "plot_effects",
    "plot_follow_up",
    "plot_risk",
    "plot_roc",
    "plot_weights",
]
