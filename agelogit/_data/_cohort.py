"""Everything that a fit is given, checked once, and the likely mistakes that its rows show."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc
from scipy.stats import rankdata

from agelogit._data._columns import (
    check_length,
    imputation_columns,
    in_pandas,
    refuse_rows,
    refuse_stacked_imputations,
)
from agelogit._data._features import Features, fingerprints
from agelogit._data._outcome import Outcome, read_outcome
from agelogit._findings import warn
from agelogit._utils import BoolArray, FloatArray, IntArray, Rows, message

_FEW_CLUSTERS = 30  # the usual rule of thumb for cluster-robust standard errors
# Rules of thumb for start-stop rows: a probability that counts as none, and the shares of linked
# rows that count where clusters are subjects, and where they hold several.
_BY_CHANCE, _MOST, _SOME = 1e-3, 2 / 3, 0.1
# Rules of thumb for columns that repeat the outcome, among the censored and among the others.
_ROWS_PER_GROUP = 200
_FEWEST_PER_GROUP = 10  # with fewer, a covariate can match the outcome by chance
_MOST_LABELS = 5
_SAME_ORDER = 0.999  # Spearman's correlation
# Rules of thumb for repeated rows. By chance, 20 counts are all even once in a million cohorts.
_FEWEST_DISTINCT, _FEW = 20, 0.1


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

    @property
    def subjects_per_row(self) -> FloatArray:
        """1, unless the weights are frequencies."""
        return self.weight if self.is_frequency else np.ones(len(self))

    def n_subjects(self, rows: BoolArray | None = None) -> int:
        """The number of these rows, or the sum of their weights where those are frequencies."""
        rows = np.ones(len(self), dtype=bool) if rows is None else rows
        return round(self.weight[rows].sum()) if self.is_frequency else int(np.count_nonzero(rows))

    def only(self, rows: BoolArray) -> "Cohort":
        """As if the other rows had the weight 0, but counted."""
        if rows.all():
            return self
        kept = self.kept.copy()
        kept[kept] = rows
        cluster = None if self.cluster is None else _read_cluster(self.cluster, rows)
        return replace(
            self.take(rows), kept=kept, cluster=cluster, n_left_out=self.n_subjects(~rows)
        )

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
    if codes is None:  # effects can be averaged over stacked copies, with the subjects as clusters
        _refuse_stacked(features)
    else:
        _refuse_start_stop(outcome, codes, kept)
    return Cohort(features, outcome, weight, kept, codes, is_frequency)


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
    fault = "is negative, missing, infinite or not a number"
    refuse_rows(bad, fault, "Give each row a weight of 0 or more.", "sample_weight")
    if not weight.any():
        text = "{arg.sample_weight} is zero in every row. Give some rows a positive weight."
        raise ValueError(message(text))
    if is_frequency:
        remedy = 'So it cannot count rows. Use weight_type="sampling".'
        refuse_rows(weight != np.round(weight), "is not a whole number", remedy, "sample_weight")
    return weight


def _read_cluster(cluster: Any, kept: BoolArray) -> IntArray:
    labels = _one_per_subject("cluster", cluster, len(kept))
    remedy = "Give a subject who belongs to no cluster a label of their own."
    refuse_rows(labels.isna().to_numpy(), "is missing", remedy, "cluster")
    codes, distinct = pd.factorize(labels[kept])
    if len(distinct) < 2:
        text = (
            "{arg.cluster} holds only one cluster, so no variance can be estimated. Label the "
            "independent groups (families, centres), or leave {arg.cluster} out."
        )
        raise ValueError(message(text))
    return codes


def _refuse_stacked(features: Features) -> None:
    if imputation_columns(features.labels):
        refuse_stacked_imputations(features.as_table())


def _refuse_start_stop(outcome: Outcome, cluster: IntArray, kept: BoolArray) -> None:
    continuing = np.zeros(len(kept), dtype=bool)
    continuing[kept] = _continuing_rows(outcome, cluster)
    refuse_rows(
        continuing,
        "These look like start-stop rows: entry is the exit age of another row of the same cluster",
        "Each row would count as a new subject, which biases the risks. Give one row per subject, "
        "from the first entry to the first event or the last exit, with the covariates at entry.",
    )


def _continuing_rows(outcome: Outcome, cluster: IntArray) -> BoolArray:
    """The start-stop rows that carry on another row of their cluster.

    Among different subjects too, one row may begin at the age at which another ends, often so in
    whole years. So one such link proves nothing: none is returned if chance explains their share.
    """
    found = np.zeros(len(outcome), dtype=bool)
    rows = np.flatnonzero(outcome.entry < outcome.time)
    if not len(rows) or outcome.entry[rows].max() < outcome.time[rows].min():
        return found
    rows = rows[np.lexsort((outcome.entry[rows], cluster[rows]))]
    group, later = cluster[rows], np.append(False, np.diff(cluster[rows]) == 0)
    codes, ages = pd.factorize(np.append(outcome.entry[rows], outcome.time[rows]))
    start, stop = codes.reshape(2, -1)
    # The chance that a subject drawn from the whole cohort exits at this row's entry age.
    chance = np.bincount(stop, minlength=len(ages))[start] / len(rows)

    # Clusters that are subjects: their rows follow each other without overlap.
    links = later & (start == np.roll(stop, 1))
    if not _beyond_chance(links[later], chance[later], _MOST):
        # Clusters of several split subjects show only where ages are too fine to meet by chance.
        chance = np.minimum(chance * (np.bincount(group)[group] - 1), 1)
        if not later.any() or chance[later].mean() > 10 * _BY_CHANCE:
            return found
        ends = (group * len(ages) + stop)[outcome.censored[rows]]
        links = pd.Index(group * len(ages) + start).isin(ends)
        if not _beyond_chance(links[later], chance[later], _SOME):
            return found
    found[rows[links]] = True
    return found


def _beyond_chance(links: BoolArray, chance: FloatArray, share: float) -> bool:
    n_links = int(links.sum())
    if n_links <= share * len(links):
        return False
    return bool(bdtrc(n_links - 1, len(links), chance.mean()) < _BY_CHANCE)


def warn_about_clusters(cluster: IntArray | None) -> None:
    if cluster is not None and cluster.max() + 1 < _FEW_CLUSTERS:
        warn("few_clusters", count=cluster.max() + 1, enough=_FEW_CLUSTERS)


def warn_about_repeated_rows(cohort: Cohort) -> None:
    """Whole rows, or only their outcomes, as in imputed copies that have lost their numbers."""
    if cohort.is_frequency and cohort.sample_weight.max() > 1:
        return  # the rows are counts, not subjects
    outcome = cohort.outcome
    fields = outcome.time, outcome.entry, outcome.event, outcome.competing, cohort.sample_weight
    keys = fingerprints(np.array(fields))
    counts = _counts(keys, cohort.cluster)
    if np.sum(counts == 1) > _FEW * len(cohort):
        return
    rows = keys + np.exp(1) * fingerprints(cohort.features.values.T)
    if (copies := _copies(_counts(rows, cohort.cluster)) or _copies(counts)) is not None:
        warn("repeated_rows", copies=copies)


def _counts(keys: FloatArray, cluster: IntArray | None) -> IntArray:
    """How often each key occurs. Within one cluster it counts once, as the variance allows."""
    if cluster is not None:
        codes = pd.factorize(keys)[0]
        keys = np.unique(codes * (cluster.max() + 1) + cluster) // (cluster.max() + 1)
    return np.unique(keys, return_counts=True)[1]


def _copies(counts: IntArray) -> int | None:
    """The number of copies, where these counts of equal rows cannot have come about by chance.

    Either they have a common divisor, or there is a cliff below some count m. If f(m) rows occur
    m times among independent subjects, Cauchy-Schwarz puts the mean of f(m - 1) at
    m f(m)^2 / ((m + 1) f(m + 1)) or more, whatever their distribution.
    """
    if len(counts) >= _FEWEST_DISTINCT and (divisor := int(np.gcd.reduce(counts))) > 1:
        return divisor
    m = int(np.quantile(counts, _FEW, method="lower"))
    below, at, above = (np.sum(counts == m + step) for step in (-1, 0, 1))
    expected = min(at, m * at**2 / ((m + 1) * max(above, 1)))
    return m if m > 1 and expected >= _FEWEST_DISTINCT and below < _FEW * expected else None


def check_for_fit(cohort: Cohort) -> None:
    """Refuse stacked imputations, and warn of what is more often a mistake than meant."""
    _refuse_stacked(cohort.features)
    warn_about_repeated_rows(cohort)
    # A censoring model that sees the outcome gives weights of 1, which drops the censored.
    if repeats := outcome_columns(cohort):
        warn("outcome_in_covariates", columns=[cohort.features.labels[at] for at in repeats])


def outcome_columns(cohort: Cohort) -> list[int]:
    """The columns that rank subjects as the exit age or follow-up does, or say who is censored."""
    censored = cohort.outcome.censored
    groups = [np.flatnonzero(mask) for mask in (censored, ~censored)]
    if min(map(len, groups)) < _FEWEST_PER_GROUP:
        return []
    rows = np.concatenate([group[:: -(-len(group) // _ROWS_PER_GROUP)] for group in groups])
    outcome, values = cohort.outcome.take(rows), cohort.features.values[rows]
    ends = [outcome.time] if outcome.censor_time is None else [outcome.time, outcome.censor_time]
    times = [outcome.entry, *ends, *(np.round(end - outcome.entry, 9) for end in ends)]
    ranks = rankdata(np.column_stack([*times, values]), axis=0) - (len(rows) + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)
    with_entry, *with_ends = ranks[:, : len(times)].T @ ranks[:, len(times) :]
    # Where follow-up is short, the entry age orders subjects as the exit age does.
    timing = np.max(with_ends, axis=0) > np.maximum(_SAME_ORDER, with_entry + 1e-9)
    return [
        at for at, column in enumerate(values.T) if timing[at] or _tells(column, outcome.censored)
    ]


def _tells(column: FloatArray, censored: BoolArray) -> bool:
    yes, no = set(column[censored].tolist()), set(column[~censored].tolist())
    return len(yes) + len(no) <= _MOST_LABELS and yes.isdisjoint(no)
