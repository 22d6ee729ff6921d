"""What the fit asks of a way to estimate the covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from agelogit._approaches import AgeEquation
from agelogit._fit._estimates import Estimates
from agelogit._fit._point_estimates import PreparedFit, SolvedAges
from agelogit._regression import AtRoot, Coefficients


@dataclass(frozen=True)
class VarianceResult:
    coefficients: Coefficients  # with their covariance
    failures: dict[int, str] = field(default_factory=dict)  # ages that can have no errors, and why
    failed_replicates: dict[int, int] = field(default_factory=dict)


class Variance(Protocol):
    """The sandwich, plain or corrected, or the bootstrap."""

    def n_floats(self, n_subjects: int, n_ages: int, n_terms: int, penalty: float) -> int:
        """The memory that it needs, beyond that of the point estimates."""

    def keeper(self, prepared: PreparedFit) -> Callable[[AgeEquation, AtRoot], Any]:
        """From a solved equation and its root, what `estimate` will need of that age."""

    def estimate(
        self,
        prepared: PreparedFit,
        groups: Sequence[SolvedAges],
        kept: Sequence[Any],
        n_jobs: int | None,
        verbose: bool,
    ) -> VarianceResult:
        """The joint covariance of all the solved ages, given what was kept of each."""

    def warn_about(self, estimates: Estimates) -> None:
        """Where the errors cannot be trusted."""
