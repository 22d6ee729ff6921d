"""The cohort that a report describes, in summaries from which no subject can be identified."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types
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
from agelogit._utils import BoolArray, FloatArray, listed, warn
from agelogit.report._model import ModelParts
from agelogit.report._page import NO_VALUE, Row, Table, decimals_for, label, number, only_if, share
from agelogit.report._terms import factor_columns, factors_with_reference, formula_columns

#: A summary of fewer subjects than this comes too close to their own rows: a rule of thumb.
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
        parts.estimator._fit_settings().approach.check(cohort, study.exact_ages)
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


_MOST_LEVELS = 30
_MOST_BANDS = 10
_UNWEIGHTED = "These are the subjects in the data, without their sampling weights."


def cohort_table(study: Study, groups: Mapping[str, BoolArray], without: str | None) -> Table:
    """The baseline table, of everyone and each group. The column `without` is left out."""
    columns = [np.ones(len(study.cohort), dtype=bool), *groups.values()]
    summary, outcome = _Summary(study, columns), study.cohort.outcome
    rows = [Row("Subjects", [f"{study.cohort.heads(members):,}" for members in columns])]
    used, factors = formula_columns(study.model), factor_columns(study.model)
    has_entry_row = False
    for name, column in study.table.items():
        if (used is None or name in used) and column_name(name) != without:
            is_entry = study.has_entry and _is_entry_age(study, column)
            # Its name may be that of the dates which the ages came from.
            named = f"Age at entry ({column_name(name)})" if is_entry else column_name(name)
            rows += summary.of_column(named, column, name in factors)
            has_entry_row |= is_entry
    if study.has_entry and not has_entry_row:
        rows.append(summary.of_numbers("Age at entry", outcome.entry))
    since = "" if study.start_age is None else f" after {study.clock} {number(study.start_age)}"
    rows += [summary.of_numbers(f"Follow-up{since}", outcome.time - study.start)]
    rows += [Row("End of follow-up"), *(summary.of_flag(*end) for end in _ends(study).items())]
    notes = ["Numbers are n (%), or the median (lower quartile to upper quartile)."]
    if any(NO_VALUE in row.cells for row in rows):
        notes.append(f"{NO_VALUE} Fewer than {FEWEST_SHOWN} subjects, who are not described.")
    if n_left_out := study.cohort.n_left_out:
        notes.append(f"Another {n_left_out:,} had no follow-up{since}, and are left out.")
    if study.model.estimates.pooling is not None:
        notes.append("The covariates are those of one imputed copy of the cohort.")
    if study.is_sampled:
        notes.append(_UNWEIGHTED)
    return Table("The subjects and their follow-up", ["", "All", *groups], rows, notes)


def column_name(name: Any) -> str:
    return name if isinstance(name, str) else f"x{name}"


def _is_entry_age(study: Study, column: pd.Series) -> bool:
    values = column.to_numpy(float, na_value=np.nan) if types.is_numeric_dtype(column) else np.nan
    return bool(np.allclose(values, study.cohort.outcome.entry))


def _ends(study: Study) -> dict[str, BoolArray]:
    outcome = study.cohort.outcome
    competing = {"Competing event": outcome.competing} if outcome.competing.any() else {}
    return {"Event": outcome.event, **competing, "Censored": outcome.censored}


class _Summary:
    """Rows with a cell for each group of subjects."""

    def __init__(self, study: Study, groups: list[BoolArray]) -> None:
        self._study, self._groups, self._heads = study, groups, study.cohort.heads

    def of_column(self, name: str, column: pd.Series, is_factor: bool) -> Iterator[Row]:
        is_missing = column.isna().to_numpy()
        if types.is_numeric_dtype(column) and not is_factor and column.nunique() > 2:
            yield self.of_numbers(name, column.to_numpy(float, na_value=np.nan))
        else:
            yield Row(name)
            yield from self._of_levels(column)
        if is_missing.any():
            yield self.of_flag("missing", is_missing)

    def _of_levels(self, column: pd.Series) -> Iterator[Row]:
        codes, levels = pd.factorize(column, sort=True)
        counts = np.bincount(codes + 1, self._study.heads)[1:]
        # A rare label may be somebody's name or number, unless the model's terms show it anyway.
        is_known = column.name in factors_with_reference(self._study.model) or {*levels} <= {0, 1}
        shown = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        shown = np.sort(shown[is_known | (counts[shown] >= FEWEST_SHOWN)])
        for code in shown:
            yield self.of_flag(label(levels[code]), codes == code)
        if len(shown) < len(levels):
            rest = (codes >= 0) & ~np.isin(codes, shown)
            yield self.of_flag(f"{len(levels) - len(shown):,} other value(s)", rest)

    def of_flag(self, name: str, flag: BoolArray) -> Row:
        sizes = [(self._heads(flag & group), self._heads(group)) for group in self._groups]
        cells = [share(count, size) if size >= FEWEST_SHOWN else NO_VALUE for count, size in sizes]
        return Row(name, cells, is_indented=True)

    def of_numbers(self, name: str, values: FloatArray) -> Row:
        quartiles = [
            self._study.quantiles(values, [0.5, 0.25, 0.75], rows)
            if self._heads(rows) >= FEWEST_SHOWN
            else None
            for rows in (group & np.isfinite(values) for group in self._groups)
        ]
        spread = 0.0 if quartiles[0] is None else np.ptp(quartiles[0]) or abs(quartiles[0][0])
        form = "{0:z.{n}f} ({1:z.{n}f} to {2:z.{n}f})"
        n_decimals = decimals_for(spread / 2)
        return Row(
            name, [NO_VALUE if q is None else form.format(*q, n=n_decimals) for q in quartiles]
        )


def round_ages(study: Study, most: int) -> FloatArray:
    """Evenly spaced ages that stop short of the cohort's earliest entries and latest exits."""
    total = study.cohort.heads()
    if total < 2 * FEWEST_SHOWN:
        return np.empty(0)
    first = study.quantiles(study.start, (FEWEST_SHOWN - 1) / (total - 1))
    last = study.quantiles(study.cohort.outcome.time, (total - FEWEST_SHOWN) / (total - 1))
    if last <= first:
        return np.empty(0)
    steps = 10 ** np.floor(np.log10((last - first) / most)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(steps * most >= last - first)]
    return (step * np.arange(np.ceil(first / step), np.floor(last / step) + 1)).round(10)


def follow_up_table(study: Study) -> Table | None:
    """Follow-up by age band. The first and last bands are open, to hide the extreme ages."""
    start, end, heads = study.start, study.cohort.outcome.time, study.heads
    edges = [age for age in round_ages(study, _MOST_BANDS) if age > start.min()]
    while edges and study.cohort.heads(start < edges[0]) < FEWEST_SHOWN:
        del edges[0]
    if not edges:
        return None
    ends, rows = _ends(study), []
    for low, high in pairwise([-np.inf, *edges, np.inf]):
        seen, leaves = (start < high) & (end > low), (end > low) & (end <= high)
        time = heads @ ((np.minimum(end, high) - np.maximum(start, low)) * seen)
        counts = [seen, (start >= low) & (start < high)] if study.has_entry else [seen]
        counts += [leaves & flag for flag in ends.values()]
        name = f"{number(low)} to {number(high)}" if high < np.inf else f"after {number(low)}"
        cells = [f"{study.cohort.heads(flag):,}" for flag in counts]
        cells.append(f"{time:,.{decimals_for(time / 10)}f}")
        rows.append(Row(name if low > -np.inf else f"up to {number(high)}", cells))
    header = (
        ["Age", "Observed", "Started", *ends] if study.has_entry else ["Time", "Observed", *ends]
    )
    notes = [
        "Observed: followed for some of the band. An exit on a boundary belongs to the band that "
        f"ends there. Person-time is in the unit of the {study.clock}s."
    ]
    if study.is_sampled:
        notes.append(_UNWEIGHTED)
    return Table(f"Follow-up by {study.clock}", [*header, "Person-time"], rows, notes)
