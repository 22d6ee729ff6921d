"""The weights W, and each approach's response and weight, with its working models."""

from agelogit._approaches._a_and_b import FittedA, FittedB
from agelogit._approaches._coverage import (
    FEW_AT_RISK,
    Coverage,
    age_fixing_columns,
    suggested_start_age,
)
from agelogit._approaches._diagnostics import (
    AnyDiagnostics,
    Diagnostics,
    TruncationDiagnostics,
    diagnose,
)
from agelogit._approaches._doubly_robust import FittedDR
from agelogit._approaches._follow_up import fittable_ages, warn_about_positivity
from agelogit._approaches._interface import (
    AgeEquation,
    AgeReport,
    Approach,
    CensoringInfluence,
    FittedApproach,
)
from agelogit._approaches._left_truncation import (
    ENTRY_LEVEL,
    TruncationApproach,
    after_start,
    check_after_start,
    warn_about_few,
)
from agelogit._approaches._pseudo_outcomes import PseudoOutcomes
from agelogit._approaches._trust import (
    FEWEST_WEIGHTS,
    MEAN_WEIGHT_ERRORS,
    MEAN_WEIGHT_SLACK,
    warn_about_entrants,
    warn_about_entry_column,
    warn_about_weights,
    wrong_mean_weight,
)
from agelogit._approaches._weighted import WeightedApproach
from agelogit._approaches._weights import AgeWeights, AlreadyFitted, CohortWeights, stored_as
