"""What this folder offers the rest of the package. `__init__` cannot, since it is public."""

from agelogit.censoring._adapters import adapt, fit_incidence
from agelogit.censoring._adapters._search import WeightedPipeline
from agelogit.censoring._base import CensoringModel, Durations, Loads, ModelFailure
