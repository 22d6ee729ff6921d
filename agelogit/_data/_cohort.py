"""Everything that a fit is given, checked once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data._columns import refuse_rows
from agelogit._data._features import Features
from agelogit._data._frames import in_pandas
from agelogit._data._outcome import Outcome
from agelogit._data._outcome_reading import read_outcome
from agelogit._data._start_stop import continuing_rows
from agelogit._utils import BoolArray, FloatArray, IntArray, Rows, warn

_FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Cohort:
    """The rows with a positive sample weight. A row of weight 0 is exactly a dropped row."""

    features: Features
    outcome: Outcome
    sample_weight: FloatArray
    kept: BoolArray  # which of the caller's rows these are
    cluster: IntArray | None = None  # codes from 0, without gaps
    is_frequency: bool = False
    repeats: IntArray | None = None  # how often a bootstrap replicate drew each row
    n_left_out: int = 0  # by `only`

    def __len__(self) -> int:
        return len(self.outcome)

    @cached_property
    def weight(self) -> FloatArray:
        return self.sample_weight if self.repeats is None else self.sample_weight * self.repeats

    @property
    def copies(self) -> FloatArray:
        """How many rows each would be, with frequencies and bootstrap repeats written out."""
        return self.weight if self.is_frequency else np.round(self.weight / self.sample_weight)

    def heads(self, rows: BoolArray | None = None) -> int:
        """How many rows these are, or subjects where weights are frequencies."""
        rows = np.ones(len(self), dtype=bool) if rows is None else rows
        return round(self.weight[rows].sum()) if self.is_frequency else int(np.count_nonzero(rows))

    def only(self, rows: BoolArray) -> "Cohort":
        """As if the other rows had the weight 0, but counted."""
        if rows.all():
            return self
        kept = self.kept.copy()
        kept[kept] = rows
        cluster = None if self.cluster is None else _read_cluster(self.cluster, rows)
        return replace(self.take(rows), kept=kept, cluster=cluster, n_left_out=self.heads(~rows))

    def for_all_rows(self, values: FloatArray) -> FloatArray:
        """One value for each of the caller's rows: 0 for those of weight 0."""
        if len(values) == len(self.kept):
            return values
        spread = np.zeros(len(self.kept))
        spread[self.kept] = values
        return spread

    def take(self, rows: Rows) -> "Cohort":
        """Some rows as a cohort of their own, without the clusters."""
        weight = self.sample_weight[rows]
        return Cohort(
            self.features.take(rows),
            self.outcome.take(rows),
            weight,
            np.ones(len(weight), dtype=bool),
            is_frequency=self.is_frequency,
            repeats=None if self.repeats is None else self.repeats[rows],
        )


def read_cohort(
    features: Features | None,
    y: Any,
    sample_weight: Any = None,
    cluster: Any = None,
    *,
    is_frequency: bool = False,
) -> Cohort:
    """Check that the arguments describe the same subjects. No features means no columns."""
    outcome = read_outcome(y)
    if features is None:
        features = Features(np.empty((len(outcome), 0)))
    check_length("X", len(features), len(outcome))
    weight = _read_weights(sample_weight, len(outcome), is_frequency)
    kept = weight > 0
    codes = None if cluster is None else _read_cluster(cluster, kept)
    if not kept.all():
        features, outcome, weight = features.take(kept), outcome.take(kept), weight[kept]
    if codes is not None:
        _refuse_start_stop(outcome, codes, kept)
    return Cohort(features, outcome, weight, kept, codes, is_frequency)


def check_length(name: str, length: int, expected: int) -> None:
    if length != expected:
        raise ValueError(
            f"The lengths differ: {name} has {length} rows but y has {expected}. "
            "Pass one row per subject, in the same order."
        )


def check_same_index(**arguments: Any) -> None:
    """Rows are matched by position, so pandas objects in different orders are a mistake."""
    indexes = [
        (name, value.index)
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    for name, index in indexes[1:]:
        first_name, first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            raise ValueError(
                f"{first_name} and {name} have the same index labels in different orders, but rows "
                f"are matched by position. Align them first, as in {name}.loc[{first_name}.index]."
            )


def _one_per_subject(name: str, values: Any, n_subjects: int) -> pd.Series:
    values = in_pandas(name, values)
    array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must hold one value per subject, but has shape {array.shape}. "
            "Pass the column itself, not its name."
        )
    check_length(name, len(array), n_subjects)
    return pd.Series(values if np.ma.is_masked(values) else array)  # masked is missing


def _read_weights(sample_weight: Any, n_subjects: int, is_frequency: bool) -> FloatArray:
    if sample_weight is None:
        return np.ones(n_subjects)
    values = _one_per_subject("sample_weight", sample_weight, n_subjects)
    weight = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    bad = ~np.isfinite(weight) | (weight < 0)
    if bad.any():
        raise ValueError(
            f"sample_weight is negative, missing, infinite or not a number in {bad.sum()} row(s), "
            f"first in row {bad.argmax()}. Give each row a weight of 0 or more."
        )
    if not weight.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    fractional = weight != np.round(weight)
    if is_frequency and fractional.any():
        raise ValueError(
            f"sample_weight is not a whole number in {fractional.sum()} row(s), first in row "
            f'{fractional.argmax()}, so it cannot count rows. Use weight_type="sampling".'
        )
    return weight


def _read_cluster(cluster: Any, kept: BoolArray) -> IntArray:
    labels = _one_per_subject("cluster", cluster, len(kept))
    missing = labels.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"cluster is missing in {missing.sum()} row(s), first in row {missing.argmax()}. "
            "Give a subject who belongs to no cluster a label of their own."
        )
    codes, distinct = pd.factorize(labels[kept])
    if len(distinct) < 2:
        raise ValueError(
            "cluster holds only one cluster, so no variance can be estimated. Label the "
            "independent groups (families, centres), or leave cluster out."
        )
    return codes


def _refuse_start_stop(outcome: Outcome, cluster: IntArray, kept: BoolArray) -> None:
    continuing = np.zeros(len(kept), dtype=bool)
    continuing[kept] = continuing_rows(outcome, cluster)
    refuse_rows(
        continuing,
        "These look like start-stop rows: entry is the exit age of another row of the same cluster",
        "Each row would count as a new subject, which biases the risks. Pass one row per subject, "
        "from the first entry to the first event or the last exit, with the covariates at entry.",
    )


def warn_about_clusters(cluster: IntArray | None) -> None:
    if cluster is not None and cluster.max() + 1 < _FEW_CLUSTERS:
        warn(
            f"There are only {cluster.max() + 1} clusters. With fewer than {_FEW_CLUSTERS}, "
            "cluster-robust errors tend to be too small. Treat the intervals as optimistic, or "
            "enter the clusters as covariates."
        )
