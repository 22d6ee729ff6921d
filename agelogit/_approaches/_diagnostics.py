"""What went into the fit at one age."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from agelogit._approaches._weights import AgeWeights
from agelogit._data import Cohort, Status


@dataclass(frozen=True)
class Diagnostics:
    """The fields are the columns of `diagnostics()`. Only counts are known for a failed age."""

    at_risk: int
    cases: int
    controls: int
    censored: int
    smallest_g: float = np.nan
    mean_weight: float = np.nan
    largest_weight: float = np.nan
    effective_n: float = np.nan
    capped: int = 0
    unsupported: int = 0
    converged: bool = False
    n_iter: int = 0
    failed_replicates: int = 0


@dataclass(frozen=True)
class TruncationDiagnostics:
    """The same for a fit from a common starting age."""

    subjects: int
    left_out: int
    at_risk: int
    fewest_at_risk: int
    cases: int
    unsupported: int = 0
    largest_influence: float = np.nan
    p_time_since_entry: float = np.nan
    converged: bool = False
    n_iter: int = 0
    failed_replicates: int = 0


AnyDiagnostics: TypeAlias = Diagnostics | TruncationDiagnostics


def head_counts(cohort: Cohort, status: Status) -> tuple[int, int, int, int]:
    """At risk, cases, controls and censored."""
    at_risk, cases, known = map(cohort.heads, (status.at_risk, status.is_case, status.is_known))
    return at_risk, cases, known - cases, at_risk - known


def diagnose(cohort: Cohort, weights: AgeWeights) -> Diagnostics:
    at_risk, combined = weights.status.at_risk, cohort.weight * weights.values
    total = combined.sum()
    squares = combined @ (weights.values if cohort.is_frequency else combined)
    return Diagnostics(
        *head_counts(cohort, weights.status),
        smallest_g=float((weights.survival + ~at_risk).min()),
        mean_weight=float(total / (cohort.weight @ at_risk)),
        largest_weight=float(weights.values.max()),
        effective_n=float(total**2 / squares),
        capped=weights.n_capped,
        unsupported=weights.n_unsupported,
    )
