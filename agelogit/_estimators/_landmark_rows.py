"""The rows that count from each start age, and the fit of one start age."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from agelogit._data import (
    Visits,
    as_column,
    check_length,
    check_same_index,
    read_cohort,
    read_features,
    read_outcome,
)
from agelogit._estimators._named_risks import from_source
from agelogit._estimators._pipelines import PipelineParts, as_table, fit_copy, take_rows
from agelogit._estimators._view import ModelView
from agelogit._findings import Finding, announce, collected
from agelogit._utils import IntArray, Message, message, renumbered
from agelogit.exceptions import FitError

_FEWEST = 5  # cases, and other subjects; a rule of thumb, below which no interval holds at any age
# Start ages by their ages by terms. It keeps a fit to minutes, and its covariances within memory.
_MOST_COEFFICIENTS = 20_000


@contextmanager
def at_start_age(start_age: float, rows: IntArray | None = None) -> Iterator[None]:
    """Say in the errors and findings raised inside which start age they are about.

    A row that they name is one of `rows`, and gets its position among all the caller's.
    """
    before = message("From the start age {age:g}", age=start_age)
    with from_source(f"the analysis from {start_age:g}", before, is_outer=True):
        try:
            with collected() as found:
                yield
        except ValueError as error:
            if rows is not None and error.args and isinstance(text := error.args[0], Message):
                error.args = (
                    message(text.template, **renumbered(text.template, text.fields, rows)),
                )
            raise
        finally:
            for one in found:
                values = (
                    one.values if rows is None else renumbered(one.entry.message, one.values, rows)
                )
                announce([replace(one, values=values)])


@dataclass(frozen=True)
class LandmarkRows:
    """A caller's cohort, with a row for each subject or for each visit."""

    X: Any
    y: Any
    sample_weight: Any
    cluster: Any
    visits: Visits
    takes_late_entrants: bool  # as LT does

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        visits: Mapping[str, Any],
        sample_weight: Any,
        cluster: Any,
        takes_late_entrants: bool,
    ) -> Self:
        """`visits` has `subject` and `measured_at`. Columns of X that they name are taken out."""
        X, names = as_table("X", X), {k: one for k, one in visits.items() if isinstance(one, str)}
        for key, name in names.items():
            if name not in getattr(X, "columns", ()):
                text = "{key:arg} is {name!r}, but {arg.X} has no such column."
                raise ValueError(message(text, key=key, name=name))
        given = {**visits, **{key: X[name] for key, name in names.items()}}
        others = {"sample_weight": sample_weight, "cluster": cluster}
        check_same_index(X=X, y=y, **given, **others)
        outcome = read_outcome(y)
        check_length("X", X.shape[0], len(outcome))
        if sample_weight is not None or cluster is not None:
            read_cohort(None, y, sample_weight, cluster)  # here its errors count the caller's rows
        checked = Visits.of(outcome, **given, **others)
        if takes_late_entrants and checked.subject is not None:
            text = (
                "LT cannot use visits: it learns from late entrants, who have no measurement at "
                "the start age. Use <<AgeSpecificLogisticDR|--approach DR>>."
            )
            raise ValueError(message(text))
        weight, cluster = (
            v if v is None else as_column(k, v).to_numpy() for k, v in others.items()
        )
        X = X.drop(columns=list(names.values())) if names else X
        return cls(X, outcome.for_subsets(), weight, cluster, checked, takes_late_entrants)

    @property
    def subjects(self) -> pd.Index | None:
        return None if self.visits.subject is None else pd.Index(self.visits.subject).unique()

    def at(self, start_age: float) -> tuple[IntArray, dict[str, float]]:
        """The positions of the rows that count, and any figures on their visits."""
        if self.takes_late_entrants:
            return np.flatnonzero(self.visits.outcome.time > start_age), {}
        return self.visits.at(start_age)

    def findings_at(self, start_age: float, visits: Mapping[str, float]) -> list[Finding]:
        """`visits` has the figures that `at` gives."""
        if not (count := visits.get("without_measurement")):
            return list(self.visits.findings)
        unmeasured = Finding.of("subjects_without_measurement", count=count, start_age=start_age)
        return [*self.visits.findings, unmeasured]

    def take(self, rows: IntArray) -> tuple[Any, Any, Any, Any]:
        """X, y, the weights and the clusters."""
        parts = self.X, self.y, self.sample_weight, self.cluster
        X, y, weight, cluster = (None if one is None else take_rows(one, rows) for one in parts)
        return X, y, weight, cluster

    def too_few(self, start_age: float, model: Any, rows: IntArray) -> Finding | None:
        """Where these rows, from `at`, could not support this start age's model."""
        across = PipelineParts.of(model).last
        outcome, count = self.visits.outcome.take(rows), np.ones(len(rows))
        if self.sample_weight is not None:
            is_frequency = PipelineParts.of(across.estimator).last.weight_type == "frequency"
            count = self.sample_weight[rows].astype(float)
            count = count if is_frequency else count > 0
        is_case = outcome.event & (outcome.time <= max(across.ages))
        cases, others = int(count[is_case].sum()), int(count[~is_case].sum())
        if min(cases, others) >= _FEWEST:
            return None
        counts = {"cases": cases, "others": others, "fewest": _FEWEST}
        return Finding.of("start_age_not_fitted", (), start_age=start_age, **counts)

    def check_size(self, models: Mapping[float, Any]) -> None:
        """By the terms of the start age with the most rows. Nothing but transformers is fitted."""
        rows = max((self.at(start_age)[0] for start_age in models), key=len)
        X, y, _, _ = self.take(rows)
        outer = PipelineParts.of(next(iter(models.values()))).cloned()
        inner = PipelineParts.of(outer.last.estimator)
        try:
            with collected():
                width = len(read_features(inner.fit_transform(outer.fit_transform(X, y), y)).labels)
        except ValueError:  # the fit itself says what is wrong, and at which start age
            return
        n_terms = 1 + (width if inner.last.covariates is None else np.size(inner.last.covariates))
        n_ages = sum(len(PipelineParts.of(model).last.ages) for model in models.values())
        if n_ages * n_terms > _MOST_COEFFICIENTS:
            text = (
                "{count:,} start ages with {n_ages:,} ages in all and {n_terms:,} terms make "
                "{size:,} coefficients, and the limit is {limit:,}. Use fewer of any, or a shorter "
                "{arg.horizon}."
            )
            sizes = {"n_ages": n_ages, "n_terms": n_terms, "size": n_ages * n_terms}
            raise ValueError(message(text, count=len(models), limit=_MOST_COEFFICIENTS, **sizes))

    def warn_about_split_subjects(self, fitted: pd.Index | None) -> None:
        """Scores on the very cohort of the fit are the caller's choice."""
        if fitted is not None and (own := self.subjects) is not None:
            count = int(own.isin(fitted).sum())
            if count and not count == len(own) == len(fitted):
                announce([Finding.of("subjects_split_by_folds", count=count)])


@dataclass(frozen=True)
class Landmark:
    """What became of one start age."""

    model: Any  # None if it could not be fitted
    visits: dict[str, float]  # figures for the diagnostics; empty without visits
    own_findings: tuple[Finding, ...]  # beside its model's
    warnings: tuple[Finding, ...] = ()  # for the caller to raise, since a worker cannot

    @property
    def findings(self) -> tuple[Finding, ...]:
        of_model = () if self.model is None else ModelView.of(self.model).findings
        return *self.own_findings, *of_model

    @classmethod
    def fit(cls, rows: LandmarkRows, task: tuple[float, Any]) -> Self:
        (start_age, unfitted), model = task, None
        chosen, visits = rows.at(start_age)
        own = rows.findings_at(start_age, visits)
        failure = rows.too_few(start_age, unfitted, chosen)
        raises = PipelineParts.of(unfitted).last.on_error == "raise"
        with collected() as found, at_start_age(start_age, chosen):
            try:
                model = None if failure else fit_copy(unfitted, *rows.take(chosen))
            except FitError as error:
                if raises:
                    raise
                values = {"start_age": start_age, "cause": error.args[0]}
                failure = Finding.of("start_age_not_fitted", (), **values)
        if failure is None:
            return cls(model, visits, tuple(own), (*own, *found))
        if raises:
            raise FitError(failure.message)
        return cls(None, visits, (failure,), (failure,))
