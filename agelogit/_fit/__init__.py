"""The whole fit: nuisance models once, then the ages, then the covariance and the warnings."""

from agelogit._fit._estimates import (
    Estimates,
    FitOutput,
    Pooling,
    Sampling,
    coefficient_table,
    model_terms,
)
from agelogit._fit._layouts import AgeLayout, SeparateAges, SplineAges, too_few_ages
from agelogit._fit._point_estimates import PointSettings
from agelogit._fit._smoothing import smoothed
from agelogit._fit._steps import FitInput, FitSettings, fit_ages
from agelogit._fit._variance import Variance
from agelogit._fit._variance_bootstrap import BootstrapVariance
from agelogit._fit._variance_sandwich import SandwichVariance
