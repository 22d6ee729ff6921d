"""The cohort that a report describes, checked against the model that was fitted to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from agelogit._data import (
    Cohort,
    check_columns,
    check_same_index,
    in_pandas,
    outcome_columns,
    read_features,
    warn_about_clusters,
)
from agelogit._estimators import PipelineParts
from agelogit._utils import FloatArray, listed, warn
from agelogit.report._model import ModelParts
from agelogit.report._text import number, only_if

#: A summary of fewer subjects than this comes too close to their own rows.
FEWEST_SHOWN = 10


@dataclass(frozen=True)
class Study:
    model: ModelParts
    cohort: Cohort  # the rows that took part in the fit
    arguments: tuple[Any, Any, Any, Any]  # the caller's X, y, sample_weight and cluster

    @classmethod
    def of(cls, model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any) -> Self:
        """It repeats the fit's checks of the cohort, and so their warnings."""
        parts = ModelParts.of(model)
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        if forgotten := parts.estimates.sampling.forgotten(sample_weight, cluster):
            raise ValueError(
                f"The model was fitted with {forgotten}, so without the same the report would mix "
                "two analyses. Pass those of the fit."
            )
        features = read_features(parts.terms_of(X))
        check_columns(parts.estimator, features, reset=False)
        cohort = parts.estimator._read_cohort(features, y, sample_weight, cluster).cohort
        study = cls(parts, cohort, (X, y, sample_weight, cluster))
        study._refuse_other_subjects()
        study._refuse_other_weights()
        warn_about_clusters(cohort.cluster)
        if repeats := [cohort.features.labels[at] for at in outcome_columns(cohort)]:
            warn(f"The columns {listed(repeats)} repeat the outcome, which can bias every result.")
        parts.estimator._fit_settings().points.approach.check(cohort, study.exact_ages)
        return study

    @cached_property
    def table(self) -> pd.DataFrame:
        """The caller's columns, for the rows of `cohort`."""
        X = self.arguments[0]
        X = X.toarray() if sparse.issparse(X) else in_pandas("X", X)
        table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X).infer_objects()
        return table[self.cohort.kept]

    @cached_property
    def exact_ages(self) -> FloatArray:
        """The model's ages, as they compare with the cohort's."""
        return self.cohort.outcome.own_ages(self.model.final._fitted.ages)

    @property
    def start_age(self) -> float | None:
        return self.model.estimates.origin.start_age

    @cached_property
    def has_entry(self) -> bool:
        return bool(self.cohort.outcome.entry.any())

    @property
    def clock(self) -> str:
        """Without entry ages, an "age" may be any time."""
        return "age" if self.has_entry else "time"

    @cached_property
    def start(self) -> FloatArray:
        """From when each subject's follow-up counts."""
        return np.maximum(self.cohort.outcome.entry, self.start_age or 0.0)

    @cached_property
    def heads(self) -> FloatArray:
        """How many subjects each row is."""
        return self.cohort.weight if self.cohort.is_frequency else np.ones(len(self.cohort))

    @property
    def is_sampled(self) -> bool:
        """Whether sampling weights make the estimates differ from the plain counts."""
        return not self.cohort.is_frequency and bool(np.ptp(self.cohort.weight) > 0)

    def quantiles(self, values: FloatArray, shares: Any, rows: Any = slice(None)) -> FloatArray:
        """NumPy's default quantiles, of the subjects that these rows stand for."""
        if not self.cohort.is_frequency:
            return np.quantile(values[rows], shares)
        order = np.argsort(values[rows])
        ordered, ends = values[rows][order], np.cumsum(self.heads[rows][order])
        position = np.multiply(shares, ends[-1] - 1)
        low, high = (ordered[ends.searchsorted(f(position), "right")] for f in (np.floor, np.ceil))
        return low + (high - low) * (position % 1)

    def _refuse_other_subjects(self) -> None:
        cohort, outcome, estimates = self.cohort, self.cohort.outcome, self.model.estimates
        for age, row in zip(self.exact_ages, estimates.diagnostics, strict=True):
            found = {"cases": outcome.event & (outcome.time <= age)}
            if self.start_age is not None:
                found["subjects"] = np.ones(len(cohort), dtype=bool)
            else:
                rule: Any = "entered" if estimates.origin.entry_column is None else "entered before"
                status = outcome.status(age, rule if self.model.estimator.risk_set else "all")
                found = {
                    "at_risk": status.at_risk,
                    "cases": status.is_case,
                    "censored": status.is_censored,
                }
            for name, rows in found.items():
                if cohort.heads(rows) != getattr(row, name):
                    pooled = " For a pooled model, X is one of the imputed copies."
                    raise ValueError(
                        f"This is not the cohort that the model was fitted to: at {self.clock} "
                        f"{number(age)}, its diagnostics have {name} = {getattr(row, name):,}, but "
                        f"y gives {cohort.heads(rows):,}. Pass the X, y, sample_weight and cluster "
                        f"of the fit.{only_if(estimates.pooling, pooled)}"
                    )

    def _refuse_other_weights(self) -> None:
        """Kish's size in the diagnostics betrays the sample weights, while W is still at hand."""
        estimates, cohort = self.model.estimates, self.cohort
        index = int(np.flatnonzero(estimates.coefficients.fitted)[-1])
        singles = getattr(self.model.final, "estimators_", [self.model.final])
        weights: Any = getattr(PipelineParts.of(singles[index]).last, "weights_", ())
        size = getattr(estimates.diagnostics[index], "effective_n", None)
        if size is None or estimates.pooling or len(weights) != len(cohort.kept):
            return
        combined = cohort.weight * weights[cohort.kept]
        squares = combined @ (weights[cohort.kept] if cohort.is_frequency else combined)
        if not np.isclose(combined.sum() ** 2 / squares, size, rtol=1e-4):
            raise ValueError(
                "The model was fitted with other sample weights than these, so the report would "
                "mix two analyses. Pass the sample_weight of the fit, with the rows in its order."
            )
