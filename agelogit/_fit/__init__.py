"""The whole fit: nuisance models once, then the ages, then the covariance and the checks."""

from agelogit._fit._checks import cluster_findings, findings_of_older_model
from agelogit._fit._estimates import (
    AgeScores,
    Estimates,
    FitOutput,
    Pooling,
    Recalibration,
    Sampling,
    ValidationKind,
    ValidationSummary,
    coefficient_table,
    model_terms,
)
from agelogit._fit._layouts import AgeLayout, ShrunkenAges, SplineAges
from agelogit._fit._other_cohort import findings_of_other_cohort
from agelogit._fit._recalibration import recalibrate_ages
from agelogit._fit._steps import FitInput, FitSettings, Variance, fit_ages
from agelogit._fit._variance import BootstrapVariance, JackknifeVariance, SandwichVariance
