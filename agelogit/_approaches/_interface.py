"""What the fit asks of an approach, and the diagnostics that it gets. Nothing here supposes a G."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from agelogit._data import Cohort
from agelogit._findings import Finding
from agelogit._regression import Design, SolvedEquation
from agelogit._utils import FloatArray, IntArray

#: For some rows, what they add to u through a fitted model: (ages, terms, rows).
WorkingInfluence: TypeAlias = Callable[[slice | IntArray], FloatArray]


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


@dataclass(frozen=True)
class AgeEquation:
    """The sum of  s w x (r - p)  at one age, which is formula 1 of docs/computation.md.

    It carries its own design, so that a term may differ by age.
    """

    index: int  # of the age, among all that are fitted
    design: Design
    response: FloatArray
    weight: FloatArray  # 0 for those who take no part; it leaves out s


@dataclass(frozen=True)
class AgeReport:
    """What an approach has to say about a solved age."""

    diagnostics: AnyDiagnostics
    weights: FloatArray  # `weights_`, for all of the caller's rows
    details: Mapping[str, Any] = field(default_factory=dict)  # for its own `findings`


Formed = TypeVar("Formed", bound=AgeEquation)

#: From an equation and its fitted risks, what each row adds to u through G: (terms, rows).
CensoringInfluence: TypeAlias = Callable[[Formed, FloatArray], FloatArray | None]


class Approach(Protocol):
    """An approach's checked settings. It holds no data, so a bootstrap can use it again."""

    def check(self, cohort: Cohort, ages: FloatArray) -> None:
        """Before any fit, refuse what cannot work, and warn of what is seldom meant."""

    def fit(
        self, cohort: Cohort, design: Design, ages: FloatArray, n_jobs: int | None
    ) -> "FittedApproach[Any]":
        """Fit the nuisance models, once for all the ages."""


class FittedApproach(Protocol[Formed]):
    """An approach with its nuisance models fitted to one cohort."""

    @property
    def attributes(self) -> dict[str, Any]:
        """Further fitted attributes for the estimator."""

    def equation(self, index: int) -> Formed:
        """The equation at one age, or a `failure` whose finding says why there is none."""

    def report(self, equation: Formed, solved: SolvedEquation) -> AgeReport:
        """On an age that was solved."""

    def count(self, index: int) -> AnyDiagnostics:
        """The row of `diagnostics()` for an age that failed."""

    def findings(self, reports: Mapping[float, AgeReport]) -> list[Finding]:
        """After the fit, from the reports by age: where its results cannot be trusted."""

    def for_replicates(self) -> Approach:
        """The approach with whatever this fit tuned held fixed."""

    def through_censoring(self) -> CensoringInfluence[Formed] | None:
        """The influence through the estimate of G, if there is one."""

    def through_working_model(self, indexes: list[int]) -> WorkingInfluence | None:
        """The influence through any other model that the equations were built on."""


def details_by_age(reports: Mapping[float, AgeReport], kind: str) -> dict[float, Any]:
    return {age: one.details[kind] for age, one in reports.items() if kind in one.details}
