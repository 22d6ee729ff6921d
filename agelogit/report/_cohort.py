"""The cohort that a report describes, in summaries from which no subject can be identified."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from agelogit._data import (
    Cohort,
    TimeOrigin,
    check_same_index,
    column_name,
    in_decimal,
    in_pandas,
)
from agelogit._estimators import ModelView, Wording, take_rows
from agelogit._utils import BoolArray, FloatArray
from agelogit.metrics._internal import read_copies
from agelogit.report._page import (
    NO_VALUE,
    Row,
    Table,
    decimals_for,
    number,
    only_if,
    share,
    with_limits,
)

#: A summary of fewer subjects than this comes too close to their own rows: a rule of thumb.
FEWEST_SHOWN = 10


def as_frame(name: str, X: Any) -> pd.DataFrame:
    X = X.toarray() if sparse.issparse(X) else in_pandas(name, X)
    return X if isinstance(X, pd.DataFrame) else pd.DataFrame(X).infer_objects()


@dataclass(frozen=True)
class Study:
    """A model with the cohort that it was fitted to."""

    model: ModelView
    cohort: Cohort  # the rows that took part in the fit
    arguments: tuple[Any, Any, Any, Any]  # the caller's X, y, sample_weight and cluster
    labels: Any = None  # the caller's argument
    copies: Sequence[Any] = ()  # all the imputed copies, if given; `arguments` has the first

    @classmethod
    def of(
        cls, model: Any, X: Any, y: Any, sample_weight: Any, cluster: Any, labels: Any = None
    ) -> Self:
        view = ModelView.of(model)
        if view.recalibration is not None:
            raise ValueError(
                "A report describes one fit and its cohort, but this model was recalibrated to "
                "another. Use write_calculator, or report on the model as it was first fitted."
            )
        X, *others = copies = read_copies(X, y)
        if others and view.estimates.pooling is None:
            raise ValueError(
                f"X is a list of {len(copies)} imputed copies, but the model was fitted to one. "
                "Fit each copy and pool the fits, or pass the X of this fit."
            )
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        if forgotten := view.estimates.sampling.forgotten(sample_weight, cluster):
            raise ValueError(
                f"The model was fitted with {forgotten}, so without the same the report would mix "
                "two analyses. Pass those of the fit."
            )
        arguments = X, y, sample_weight, cluster
        study = cls(view, view.cohort(*arguments), arguments, labels, copies if others else ())
        study._refuse_other_subjects()
        study._refuse_other_weights()
        return study

    @cached_property
    def table(self) -> pd.DataFrame:
        """The caller's columns, for the rows of `cohort`."""
        return as_frame("X", self.arguments[0])[self.cohort.kept]

    @cached_property
    def words(self) -> Wording:
        words = Wording.of(self.model, self.labels, as_frame("X", self.arguments[0]))
        return replace(words, origin=self.origin)

    @property
    def is_averaged_over_copies(self) -> bool:
        """Repeated rows are marked as a cluster, which frequency weights cannot be."""
        return bool(self.copies) and not self.cohort.is_frequency

    def population(self) -> tuple[Any, Any, Any, Any]:
        """`arguments` with any imputed copies stacked, and each subject's rows in one cluster."""
        if not self.is_averaged_over_copies:
            return self.arguments
        _, y, weight, cluster = self.arguments
        tables = [as_frame("X", copy) for copy in self.copies]
        X, rows = pd.concat(tables, ignore_index=True), np.tile(np.arange(len(y)), len(tables))
        return (
            X if hasattr(self.copies[0], "columns") else X.to_numpy(),
            y.iloc[rows].reset_index(drop=True)
            if isinstance(y, pd.DataFrame)
            else take_rows(y, rows),
            None if weight is None else np.asarray(weight)[rows],
            rows if cluster is None else np.asarray(cluster)[rows],
        )

    @property
    def columns(self) -> list[Any]:
        """Those of `table` that the model reads."""
        formula = self.model.formula
        return [name for name in self.table if formula is None or name in formula.columns_]

    @cached_property
    def exact_ages(self) -> FloatArray:
        """The model's ages, as they compare with the cohort's."""
        return self.cohort.outcome.own_ages(self.model.ages)

    @cached_property
    def origin(self) -> TimeOrigin:
        """A model of the first release does not know whether it had entry ages, but y does."""
        return replace(self.model.origin, is_age=bool(self.cohort.outcome.own_entry.any()))

    @property
    def clock(self) -> str:
        return self.origin.clock

    @cached_property
    def start(self) -> FloatArray:
        """The age from which each subject's follow-up counts."""
        return np.maximum(self.origin.at_risk_after(self.cohort.outcome), 0.0)

    def is_factor(self, column: Any) -> bool:
        """Whether the formula takes this column's values as levels, even if they are numbers."""
        return self.model.formula is not None and column in self.model.formula.levels_

    @cached_property
    def subjects_per_row(self) -> FloatArray:
        return self.cohort.subjects_per_row

    @property
    def is_sampled(self) -> bool:
        """Whether sampling weights make the estimates differ from the plain counts."""
        return not self.cohort.is_frequency and bool(np.ptp(self.cohort.weight) > 0)

    def quantiles(self, values: FloatArray, shares: Any, rows: Any = slice(None)) -> FloatArray:
        """NumPy's default quantiles, of the subjects that these rows stand for."""
        if not self.cohort.is_frequency:
            return np.quantile(values[rows], shares)
        order = np.argsort(values[rows])
        ordered, ends = values[rows][order], np.cumsum(self.subjects_per_row[rows][order])
        position = np.multiply(shares, ends[-1] - 1)
        low, high = (ordered[ends.searchsorted(f(position), "right")] for f in (np.floor, np.ceil))
        return low + (high - low) * (position % 1)

    def _refuse_other_subjects(self) -> None:
        cohort, outcome, estimates = self.cohort, self.cohort.outcome, self.model.estimates
        for age, row in zip(self.exact_ages, estimates.diagnostics, strict=True):
            if not self.origin.uses_ipcw:
                everyone = np.ones(len(cohort), dtype=bool)
                found = {"cases": self.origin.cases(outcome, age), "subjects": everyone}
            else:
                rule: Any = "entered before" if self.origin.has_time_term else "entered"
                status = outcome.status(age, rule if self.model.estimator.risk_set else "all")
                found = {
                    "at_risk": status.at_risk,
                    "cases": status.is_case,
                    "censored": status.is_censored,
                }
            for name, rows in found.items():
                if cohort.n_subjects(rows) != getattr(row, name):
                    pooled = " For a pooled model, X is one of the imputed copies."
                    raise ValueError(
                        f"This is not the cohort that the model was fitted to: at {self.clock} "
                        f"{number(age)}, its diagnostics have {name} = {getattr(row, name):,}, but "
                        f"y gives {cohort.n_subjects(rows):,}. Pass the X, y, sample_weight and "
                        f"cluster of the fit.{only_if(estimates.pooling, pooled)}"
                    )

    def _refuse_other_weights(self) -> None:
        """Other sample weights give another effective sample size than the diagnostics have."""
        estimates, cohort = self.model.estimates, self.cohort
        index = int(np.flatnonzero(self.model.fitted)[-1])
        by_age = self.model.weights  # a model from a file has none
        weights: Any = () if by_age is None else by_age[index]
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
UNWEIGHTED = "These are the subjects in the data, without their sampling weights."


def cohort_table(
    study: Study,
    groups: Mapping[str, BoolArray],
    without: Any,
    incomplete: pd.DataFrame | None,
    *,
    is_own: bool = True,
) -> Table:
    """The baseline table, of everyone and each group. The column `without` is left out.

    `incomplete` is `study.table` as it was before any imputation. `is_own` is whether the
    model was fitted to this cohort: that it was pooled says nothing of any other.
    """
    words, table = study.words, study.table if incomplete is None else incomplete
    columns = [np.ones(len(study.cohort), dtype=bool), *groups.values()]
    summary, outcome = Summary(study, columns), study.cohort.outcome
    rows = [Row("Subjects", [f"{study.cohort.n_subjects(members):,}" for members in columns])]
    has_entry_row = False
    for name in (name for name in study.columns if name != without):
        is_entry = study.origin.is_age and is_entry_age(study, study.table[name])
        named = words.column(column_name(name))
        if is_entry and name not in words.labels.columns:
            named = f"Age at entry ({named})"  # its name may be that of the dates of entry
        rows += summary.of_column(named, in_decimal(table[name]), study.is_factor(name))
        has_entry_row |= is_entry
    if study.origin.is_age and not has_entry_row:
        rows.append(summary.of_numbers(words.in_units("Age at entry"), outcome.own_entry))
    since = only_if(not study.origin.is_from_entry, f" after {words.since}")
    rows += [summary.of_numbers(words.in_units(f"Follow-up{since}"), outcome.time - study.start)]
    rows += [Row("End of follow-up"), *(summary.of_flag(*end) for end in ends_of(study).items())]
    notes = ["Numbers are n (%), or the median (lower quartile to upper quartile)."]
    if any(NO_VALUE in row.cells for row in rows):
        notes.append(f"{NO_VALUE} Fewer than {FEWEST_SHOWN} subjects, who are not described.")
    if incomplete is not None:
        notes.append("The covariates are as they were recorded, before imputation.")
        if groups and not np.any(list(groups.values()), axis=0).all():
            notes.append("Those whose group is missing count only under All.")
    elif is_own and study.model.estimates.pooling is not None:
        notes.append("The covariates are those of one imputed copy of the cohort.")
    if study.is_sampled:
        notes.append(UNWEIGHTED)
    return Table("The subjects analysed, and their follow-up", ["", "All", *groups], rows, notes)


def is_entry_age(study: Study, column: pd.Series) -> bool:
    values = column.to_numpy(float, na_value=np.nan) if types.is_numeric_dtype(column) else np.nan
    return bool(np.allclose(values, study.cohort.outcome.own_entry))


def ends_of(study: Study) -> dict[str, BoolArray]:
    """Under its heading, each way in which follow-up ends."""
    outcome, names = study.cohort.outcome, study.words.ends
    competing = {names["competing"]: outcome.competing} if outcome.competing.any() else {}
    return {names["event"]: outcome.event, **competing, names["censored"]: outcome.censored}


class Summary:
    """Rows with a cell for each group of subjects."""

    def __init__(self, study: Study, groups: list[BoolArray]) -> None:
        self._study, self._groups, self._count = study, groups, study.cohort.n_subjects

    def of_column(self, name: str, column: pd.Series, is_factor: bool) -> Iterator[Row]:
        is_missing = column.isna().to_numpy()
        labelled = self._study.words.labels.levels.get(column_name(column.name), ())
        is_factor = is_factor or column.nunique() <= max(2, len(labelled))
        if types.is_numeric_dtype(column) and not is_factor:
            yield self.of_numbers(name, column.to_numpy(float, na_value=np.nan))
        else:
            yield Row(name)
            yield from self._of_levels(column)
        if is_missing.any():
            yield self.of_flag("Missing", is_missing)

    def _of_levels(self, column: pd.Series) -> Iterator[Row]:
        codes, levels = pd.factorize(column, sort=True)
        counts = np.bincount(codes + 1, self._study.subjects_per_row)[1:]
        # A rare label may be somebody's name or number, unless the model's terms show it anyway.
        named = {term.group for term in self._study.model.terms if term.kind == "level"}
        words, name = self._study.words, column_name(column.name)
        is_known = column.name in named or {*levels} <= {0, 1, *words.labels.levels.get(name, ())}
        shown = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        shown = np.sort(shown[is_known | (counts[shown] >= FEWEST_SHOWN)])
        by_level = dict(zip(levels[shown].tolist(), shown, strict=True))
        for level in words.ordered(name, by_level):
            yield self.of_flag(words.level(name, level), codes == by_level[level])
        if len(shown) < len(levels):
            rest = (codes >= 0) & ~np.isin(codes, shown)
            yield self.of_flag(f"{len(levels) - len(shown):,} other value(s)", rest)

    def of_flag(self, name: str, flag: BoolArray) -> Row:
        sizes = [(self._count(flag & group), self._count(group)) for group in self._groups]
        cells = [share(count, size) if size >= FEWEST_SHOWN else NO_VALUE for count, size in sizes]
        return Row(name, cells, is_indented=True)

    def of_numbers(self, name: str, values: FloatArray) -> Row:
        quartiles = [
            self._study.quantiles(values, [0.5, 0.25, 0.75], rows)
            if self._count(rows) >= FEWEST_SHOWN
            else None
            for rows in (group & np.isfinite(values) for group in self._groups)
        ]
        spread = 0.0 if quartiles[0] is None else np.ptp(quartiles[0]) or abs(quartiles[0][0])
        decimals = decimals_for(spread / 2)
        return Row(
            name, [NO_VALUE if q is None else with_limits(*q, decimals=decimals) for q in quartiles]
        )


def round_ages(study: Study, most: int) -> FloatArray:
    """Evenly spaced ages that stop short of the cohort's earliest entries and latest exits."""
    total = study.cohort.n_subjects()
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
    start, end, copies = study.start, study.cohort.outcome.time, study.subjects_per_row
    edges = [age for age in round_ages(study, _MOST_BANDS) if age > start.min()]
    while edges and study.cohort.n_subjects(start < edges[0]) < FEWEST_SHOWN:
        del edges[0]
    if not edges:
        return None
    ends, rows = ends_of(study), []
    has_starts = study.origin.is_age and not study.origin.is_landmark
    n_decimals = decimals_for(copies @ (end - start) / (10 * len(edges)))
    for low, high in pairwise([-np.inf, *edges, np.inf]):
        seen, leaves = (start < high) & (end > low), (end > low) & (end <= high)
        time = copies @ ((np.minimum(end, high) - np.maximum(start, low)) * seen)
        counts = [seen, (start >= low) & (start < high)] if has_starts else [seen]
        counts += [leaves & flag for flag in ends.values()]
        name = f"{number(low)} to {number(high)}" if high < np.inf else f"after {number(low)}"
        cells = [f"{study.cohort.n_subjects(flag):,}" for flag in counts]
        cells.append(f"{time:,.{n_decimals}f}")
        rows.append(Row(name if low > -np.inf else f"up to {number(high)}", cells))
    header = [study.words.axis, "Observed", *["Started"] * has_starts, *ends]
    unit = study.words.labels.time_unit
    notes = [
        "Observed: followed for some of the band. An exit on a boundary belongs to the band that "
        "ends there." + only_if(not unit, f" Person-time is in the unit of the {study.clock}s.")
    ]
    if study.is_sampled:
        notes.append(UNWEIGHTED)
    return Table(f"Follow-up by {study.clock}", [*header, f"Person-{unit or 'time'}"], rows, notes)
