"""Who is averaged over at each age, and with what weight."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from agelogit._data import (
    Cohort,
    check_length,
    make_outcome,
    read_cohort,
    refuse_rows,
    warn_about_clusters,
)
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    counts_by_age,
    denoised,
    differs,
    warn,
)
from agelogit.effects._subjects import Subjects

_NEARLY_ALL = 0.99


@dataclass(frozen=True)
class Population:
    """The rows that count at some age."""

    cohort: Cohort  # for its weights, its clusters and `kept`
    entry: FloatArray | None  # None where everyone counts at every age
    ages: FloatArray
    needs_time: bool  # whether those who enter at the very age take no part

    def present(self, rows: slice | IntArray) -> BoolArray:
        """Ages by rows of the cohort."""
        if self.entry is None:
            return np.ones((len(self.ages), len(self.cohort.weight[rows])), dtype=bool)
        entry, ages = self.entry[rows], self.ages[:, None]
        return entry < ages if self.needs_time else entry <= ages

    def has_entered(self) -> BoolArray:
        """By age, whether nearly all who will count at the oldest one already do."""
        if self.entry is None:
            return np.ones(len(self.ages), dtype=bool)
        entered = np.array([self.cohort.weight @ (self.entry <= age) for age in self.ages])
        return entered >= _NEARLY_ALL * entered.max()

    def has_any(self, rows: slice | IntArray) -> BoolArray:
        """By age, whether one of these rows counts."""
        first = -np.inf if self.entry is None else self.entry[rows].min()
        return first < self.ages if self.needs_time else first <= self.ages


def read_population(subjects: Subjects, y: Any, sample_weight: Any, cluster: Any) -> Population:
    n_rows, estimates = len(subjects.table), subjects.final._fitted
    if y is None:
        for name, values in {"sample_weight": sample_weight, "cluster": cluster}.items():
            if np.ndim(values) == 1 and len(values) != n_rows:
                raise ValueError(
                    f"{name} has {len(values)} rows but X has {n_rows}. Give one each."
                )
    elif forgotten := estimates.sampling.forgotten(sample_weight, cluster):
        warn(
            f"The model was fitted with {forgotten}, which it does not keep and this call lacks. "
            "Without weights the risks are those of the sample, and without clusters their errors "
            "are too small. Pass the same again."
        )
    # Weights and clusters are read with an outcome, so without y a blank one stands in.
    outcome = make_outcome(np.ones(n_rows), np.ones(n_rows, dtype=bool)) if y is None else y
    cohort = read_cohort(None, outcome, sample_weight, cluster, is_frequency=subjects.is_frequency)
    check_length("X", n_rows, len(cohort.kept))
    warn_about_clusters(cohort.cluster)
    ages, start_age, own = estimates.ages, estimates.origin.start_age, subjects.entry()
    entry = None
    if y is None and own is not None:
        entry = denoised(own[cohort.kept])
        if any(late := [np.sum(entry >= age) for age in ages]):
            counts = counts_by_age(late, ages, "rows have not entered before")
            warn(
                f"By the model's entry_column, {counts}. They have no risk there and are left "
                "out. Pass y, or give X earlier entry ages."
            )
    elif y is not None and start_age is not None:
        followed = cohort.outcome.time > start_age
        if not followed.any():
            raise ValueError(
                f"Nobody in y is followed beyond start_age={start_age:g}. Check its ages."
            )
        cohort = cohort.only(followed)
    elif y is not None:
        entry, ages = cohort.outcome.entry, cohort.outcome.own_ages(ages)
        if own is not None:
            refuse_rows(
                cohort.for_all_rows(differs(own[cohort.kept], entry).astype(float)) > 0,
                "The model's entry_column differs from the entry age in y",
                "Pass the X and y of the same subjects, or y=None.",
            )
        # A model of the first release has no skewness, and does not know if it had entry ages.
        elif estimates.origin.is_age and estimates.skewness is not None and not entry.any():
            warn(
                "The model was fitted with entry ages, but y has none, so every row counts at "
                "every age. Pass entry= to make_outcome, or y=None if that is meant."
            )
    return Population(cohort, entry, ages, own is not None)
