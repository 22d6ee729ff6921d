"""Each approach's response and weight: IPCW with A and B, DR and LT, and their checks."""

from agelogit._approaches._a_and_b import FittedA, FittedB
from agelogit._approaches._checks import (
    Coverage,
    age_fixing_columns,
    entry_findings,
    findings_from_diagnostics,
    suggested_start_age,
    weight_findings,
)
from agelogit._approaches._doubly_robust import FittedDR
from agelogit._approaches._interface import (
    AgeEquation,
    AgeReport,
    AnyDiagnostics,
    Approach,
    CensoringInfluence,
    Diagnostics,
    FittedApproach,
    TruncationDiagnostics,
)
from agelogit._approaches._ipcw_approach import WeightedApproach
from agelogit._approaches._ipcw_weights import (
    AgeWeights,
    AlreadyFitted,
    CohortWeights,
    check_cases_and_controls,
    diagnose,
    stored_as,
)
from agelogit._approaches._left_truncation import TruncationApproach, after_start, check_after_start
from agelogit._approaches._left_truncation_models import PseudoOutcomes
