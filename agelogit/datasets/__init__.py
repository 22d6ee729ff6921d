"""Synthetic cohorts whose true coefficients, risks and censoring distribution are known."""

from agelogit.datasets._poi import make_poi_cohort
from agelogit.datasets._scenarios import make_cohort

__all__ = ["make_cohort", "make_poi_cohort"]
