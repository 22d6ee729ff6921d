"""What the estimators of the risk from entry share: their arguments, and G."""

from abc import ABC
from collections.abc import Sequence
from typing import Any

import numpy as np

from agelogit._approaches import WeightedApproach
from agelogit._data import Cohort, RiskSet, TimeOrigin, positions, refuse_rows
from agelogit._estimators._single_age import AgeSpecificLogistic
from agelogit._regression import TIME_TERM
from agelogit._utils import check_choice, check_number, differs
from agelogit.censoring import CensoringForest


class RiskFromEntry(AgeSpecificLogistic, ABC):
    """logit P(T <= t0 | Z, T > V, V <= t0) = intercept + coef' Z."""

    entry_column: str | int | None = None  # for pickles from before it was an argument

    def __init__(
        self,
        t0: float | None = None,
        *,
        censoring_model: Any = None,
        covariates: Sequence[str | int] | None = None,
        entry_column: str | int | None = None,
        risk_set: bool = True,
        variance: str = "sandwich",
        n_bootstrap: int = 500,
        weight_type: str = "sampling",
        max_weight: float | None = None,
        penalty: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.censoring_model = censoring_model
        self.covariates = covariates
        self.entry_column = entry_column
        self.risk_set = risk_set
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.weight_type = weight_type
        self.max_weight = max_weight
        self.penalty = penalty
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _weighted(self, build: Any) -> WeightedApproach:
        check_choice("risk_set", self.risk_set, (True, False))
        risk_set: RiskSet = "entered" if self.risk_set else "all"
        if self.entry_column is not None:
            if not self.risk_set:
                raise ValueError(
                    "risk_set=False keeps those who enter after t0, who have no time at risk for "
                    "entry_column's term. Leave one of the two arguments out."
                )
            risk_set = "entered before"
        model, cap = self.censoring_model, self.max_weight
        return WeightedApproach(
            build,
            CensoringForest(random_state=self.random_state) if model is None else model,
            risk_set,
            None if cap is None else check_number("max_weight", cap, 1),
        )

    def _with_origin(self, cohort: Cohort) -> tuple[Cohort, TimeOrigin]:
        if self.entry_column is None:
            return cohort, TimeOrigin()
        labels, entry = cohort.features.labels, cohort.outcome.entry
        (position,) = positions([self.entry_column], labels, "entry_column")
        if TIME_TERM in labels:
            raise ValueError(f"entry_column adds the term {TIME_TERM!r}. Rename that column of X.")
        if np.ptp(entry) == 0:
            raise ValueError(
                f"entry_column needs entry ages that differ, but in y all are {entry[0]:g}. Pass "
                "entry= to make_outcome, or leave entry_column out."
            )
        column = cohort.features.values[:, position]
        refuse_rows(
            cohort.for_all_rows(differs(column, entry) * 1.0) > 0,
            f"The entry_column {labels[position]!r} differs from the entry age in y",
            "It must be that very age: not rounded, and in a pipeline neither centred nor scaled.",
        )
        return cohort, TimeOrigin(entry_column=position)
