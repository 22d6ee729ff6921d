"""Who was analysed: the flow from the file's subjects to the model's, and the missing values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from agelogit._data import column_name
from agelogit._estimators import Wording
from agelogit._utils import BoolArray, FloatArray, capitalised, joined, listed
from agelogit.report._cohort import FEWEST_SHOWN, Study, as_frame, ends_of
from agelogit.report._page import NO_VALUE, Row, Table, only_if, share

_GROUPS_IN_A_TABLE = 4  # what a printed page has room for


@dataclass(frozen=True, eq=False)
class Participants:
    """A row for each subject in a file, before any is excluded and any value is imputed."""

    X: pd.DataFrame  # the model's columns, with NaN where a value is missing
    missing: pd.DataFrame  # of bool, for every column in use, also those of the outcome
    ends: Any  # "event", "competing" or "censored", or None where that is not known
    exclusions: Mapping[str, BoolArray] = field(default_factory=dict)  # by reason, in order
    are_visits: bool = False  # then a subject has several rows, and no table counts them

    @classmethod
    def before_imputation(cls, study: Study, incomplete: Any) -> Self:
        """From `write_report`'s argument, which must be X but for its gaps."""
        X, table = as_frame("X", study.arguments[0]), as_frame("incomplete", incomplete)
        if len(table) != len(X) or not set(study.columns) <= set(table.columns):
            raise ValueError(
                f"incomplete must have the {len(X):,} rows of X, and the columns "
                f"{listed(study.columns, 30)}. Pass X as it was before the imputation."
            )
        table = table[study.columns]
        for name, column in table.items():
            known = column.notna().to_numpy()
            before, after = (one[name].to_numpy(object)[known] for one in (table, X))
            if not _are_alike(before, after):
                raise ValueError(
                    f"incomplete and X differ in {name!r} where it is not missing. Pass X as it "
                    "was before the imputation, with its rows in the same order."
                )
        outcome, ends = study.cohort.outcome, np.full(len(X), None)
        kinds = np.select([outcome.event, outcome.competing], ["event", "competing"], "censored")
        ends[study.cohort.kept] = kinds
        return cls(table, table.isna(), ends)

    @property
    def is_passed_on(self) -> BoolArray:
        """The rows of the fit's X."""
        excluded = np.zeros(len(self.X), dtype=bool)
        for rows in self.exclusions.values():
            excluded |= rows
        return ~excluded

    def counts(self) -> dict[str, int]:
        """Each excluded subject counts for the first reason that applies."""
        counts, left = {}, np.ones(len(self.X), dtype=bool)
        for reason, rows in self.exclusions.items():
            counts[reason], left = int((rows & left).sum()), left & ~rows
        return {reason: count for reason, count in counts.items() if count}

    def incomplete(self, study: Study) -> pd.DataFrame | None:
        """`study.table` as it was recorded, if some of it has been imputed."""
        table = self.X[self.is_passed_on][study.cohort.kept]
        return table if table.isna().any(axis=None) else None

    def caution(self) -> str | None:
        if not (counts := self.counts()):
            return None
        if self.are_visits:
            return (
                f"{sum(counts.values()):,} of {len(self.X):,} visits were left out for "
                f"{joined(counts)}, so the subject's visit before stood in, if there was one. If "
                "that says something about the risk, the risks are biased."
            )
        return (
            f"{sum(counts.values()):,} of {len(self.X):,} subjects were left out for "
            f"{joined(counts)}. If their risk differs from that of the rest, the risks are biased."
        )


def _are_alike(first: Any, second: Any) -> bool:
    """An imputer may return numbers in another type, and rounded."""
    try:
        return bool(np.allclose(first.astype(float), second.astype(float), rtol=1e-6, atol=0))
    except (TypeError, ValueError):
        return bool((first == second).all())


class Stage(NamedTuple):
    """A box of the flow, and who was left out on the way to it."""

    lines: list[str]
    left_out: list[str]


@dataclass(frozen=True, eq=False)
class Flow:
    """From all the subjects that the report knows of to those in the model."""

    study: Study
    participants: Participants | None

    @property
    def _before_fit(self) -> dict[str, int]:
        return {} if self.participants is None else self.participants.counts()

    @property
    def _in_fit(self) -> dict[str, int]:
        cohort, origin = self.study.cohort, self.study.origin
        # A frequency of 0 stands for nobody.
        n_weightless = 0 if cohort.is_frequency else int((~cohort.kept).sum()) - cohort.n_left_out
        why = "not being under observation at" if origin.is_landmark else "no follow-up after"
        counts = {
            "a sampling weight of 0": n_weightless,
            f"{why} {self.study.words.since}": cohort.n_left_out,
        }
        return {reason: count for reason, count in counts.items() if count}

    @property
    def n_excluded(self) -> int:
        return sum(self._before_fit.values()) + sum(self._in_fit.values())

    @property
    def total(self) -> int:
        return self.study.cohort.n_subjects() + self.n_excluded

    @property
    def stages(self) -> list[Stage]:
        cohort, remaining = self.study.cohort, self.total
        stages = [Stage([f"{remaining:,} subjects in the data"], [])]
        for counts in filter(None, (self._before_fit, self._in_fit)):
            lines = [f"{capitalised(reason)}: {count:,}" for reason, count in counts.items()]
            remaining -= (n_excluded := sum(counts.values()))
            stages.append(Stage([f"{remaining:,} remained"], [f"{n_excluded:,} excluded", *lines]))
        ends = [f"{end}: {cohort.n_subjects(rows):,}" for end, rows in ends_of(self.study).items()]
        return [*stages[:-1], Stage([f"{remaining:,} analysed", *ends], stages[-1].left_out)]

    @property
    def summary(self) -> str:
        """Who was excluded and what was imputed, or nothing if neither happened."""
        return " ".join(self._sentences())

    def _sentences(self) -> Iterator[str]:
        study, counts = self.study, self._before_fit | self._in_fit
        if counts:
            shown = [f"{count:,} for {reason}" for reason, count in counts.items()]
            why = f": {joined(shown)}" if len(counts) > 1 else f" for {joined(counts)}"
            yield (
                f"Of {self.total:,} subjects, {share(self.n_excluded, self.total)} were "
                f"excluded{why}. That left {study.cohort.n_subjects():,}."
            )
        if (pooling := study.model.estimates.pooling) is not None:
            if not counts:
                yield f"All {self.total:,} subjects were analysed."
            known, whose = self.participants, ""
            table = None if known is None else known.incomplete(study)
            if table is not None:
                gaps, everyone = table.isna(), study.cohort.n_subjects()
                names = [study.words.column(column_name(name)) for name in gaps.loc[:, gaps.any()]]
                count = study.cohort.n_subjects(gaps.any(axis=1).to_numpy())
                whose = f" of {joined(names)}, in {share(count, everyone)} of the subjects,"
            yield f"Missing values{whose} were imputed {pooling.n_imputations} times."

    @property
    def assumptions(self) -> list[str]:
        """For the methods: what the handling of missing values takes for granted."""
        known, sentences = self.participants, []
        if known is not None and known.missing[~known.is_passed_on].any(axis=None):
            sentences.append(
                "Leaving out incomplete subjects (a complete-case analysis) assumes that, given "
                "the covariates, being incomplete says nothing about the outcome."
            )
        if self.study.model.estimates.pooling is not None:
            sentences.append("The imputations were made beforehand, by a model not described here.")
        return sentences

    def missing_tables(self, exposure: str | None, groups: Mapping[str, BoolArray]) -> list[Table]:
        """By outcome, and by the exposure's `groups` among all the participants."""
        known, words = self.participants, self.study.words
        if known is None or known.are_visits or not known.missing.any(axis=None):
            return []
        ends = pd.Series(known.ends, dtype=object)
        by_outcome = {name: ends.isin([kind]).to_numpy() for kind, name in words.ends.items()}
        by_outcome = {name: rows for name, rows in by_outcome.items() if rows.any()}
        everyone = {"All": np.ones(len(ends), dtype=bool)}
        tables = [self._missing_table("outcome", everyone | by_outcome, by_outcome)]
        for first in range(0, len(groups), _GROUPS_IN_A_TABLE):
            some = dict(list(groups.items())[first : first + _GROUPS_IN_A_TABLE])
            table = self._missing_table(str(exposure), some, groups)
            tables.append(replace(table, spanner=(str(exposure), len(some))))
        return tables

    def _missing_table(
        self, by: str, shown: Mapping[str, BoolArray], every: Mapping[str, BoolArray]
    ) -> Table:
        assert self.participants is not None
        weight = self._subjects_per_row(self.participants)
        sizes = [weight[rows].sum() for rows in shown.values()]
        rows = [Row("Subjects in the data", [f"{size:,.0f}" for size in sizes])]
        for name, gaps in _gaps(self.participants, self.study.words).items():
            cells = [
                share(weight[gaps & members].sum(), size) if size >= FEWEST_SHOWN else NO_VALUE
                for members, size in zip(shown.values(), sizes, strict=True)
            ]
            rows.append(Row(name, cells))
        notes = [
            "Numbers are n (%) with a missing value."
            + only_if(not self.participants.missing.any().all(), " Other variables are complete.")
        ]
        if n_unknown := weight @ ~np.any(list(every.values()), axis=0):
            notes.append(f"Another {n_unknown:,.0f} are in none of these groups.")
        if any(NO_VALUE in row.cells for row in rows):
            notes.append(f"{NO_VALUE} Fewer than {FEWEST_SHOWN} subjects, who are not described.")
        return Table(f"Missing values, by {by}", ["", *shown], rows, notes)

    def _subjects_per_row(self, participants: Participants) -> FloatArray:
        counts, cohort = np.ones(len(participants.X)), self.study.cohort
        if cohort.is_frequency and (given := self.study.arguments[2]) is not None:
            counts[participants.is_passed_on] = np.asarray(given, dtype=float)
        return counts


def _gaps(participants: Participants, words: Wording) -> dict[str, BoolArray]:
    """For each variable that has any, and for them together."""
    missing = participants.missing.loc[:, participants.missing.any()]
    gaps = {words.column(column_name(name)): one.to_numpy() for name, one in missing.items()}
    return gaps | ({"Any of these": missing.any(axis=1).to_numpy()} if len(gaps) > 1 else {})
