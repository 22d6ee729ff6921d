"""Thin scikit-learn classes around the fit, and ways to find them in pipelines and searches."""

from agelogit._estimators._across_ages import AcrossAges, AgeGrid, AgeSpline
from agelogit._estimators._base import row_labels
from agelogit._estimators._by_approach import (
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
)
from agelogit._estimators._classifier import AgeSpecificClassifier
from agelogit._estimators._efficiency import compare_efficiency
from agelogit._estimators._landmark_rows import Landmark, LandmarkRows, at_start_age
from agelogit._estimators._landmarks import AgeLandmarks, landmarks_in
from agelogit._estimators._landmarks_view import LandmarksView
from agelogit._estimators._named_risks import (
    UNNAMED,
    NamedRisks,
    check_models,
    is_model,
    naming,
    one_warning_per_code,
    shared_ages,
    views_of,
    warn_about_lost_weights,
)
from agelogit._estimators._pipelines import PipelineParts, as_table, fit_copy, take_rows
from agelogit._estimators._recalibration import recalibrate, refit, warn_about_ranges
from agelogit._estimators._view import ModelView
from agelogit._estimators._wording import CohortWording, Wording
