"""Who is at risk at which age from a starting age on, and what a lack of them means."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agelogit._data import Cohort, Features
from agelogit._regression import standardised
from agelogit._utils import BoolArray, FloatArray, IntArray
from agelogit.exceptions import FitError

FEW_AT_RISK, _FEW_IN_GROUP = 20, 5
_N_PROBES = 1000
_UNSEEN_SHARE = 0.05  # of the ages from the start to t0
_FIXES = 0.85  # the share of an age's variance that columns must explain to nearly fix it
_FEWEST_ROWS, _MOST_ROWS = 20, 20_000


@dataclass(frozen=True)
class Coverage:
    """The number at risk on each stretch (ages[i], ages[i + 1]], up to infinity."""

    ages: FloatArray
    counts: IntArray

    @classmethod
    def of(cls, cohort: Cohort, start_age: float) -> "Coverage":
        outcome = cohort.outcome
        points = np.concatenate([[start_age], np.maximum(outcome.entry, start_age), outcome.time])
        heads = cohort.weight if cohort.is_frequency else np.ones(len(cohort))
        ages, position = np.unique(points, return_inverse=True)
        changes = np.bincount(position, np.concatenate([[0], heads, -heads]))
        return cls(np.append(ages, np.inf), np.rint(np.cumsum(changes)).astype(int))

    def until(self, age: float) -> IntArray:
        """The counts on the stretches that begin before an age."""
        return self.counts[: np.searchsorted(self.ages, age)]

    def check(self, age: float) -> None:
        counts = self.until(age)
        if counts.all():
            return
        start, stop = self.ages[counts.argmin() :][:2]
        if np.isinf(stop):
            where, remedy = f"after age {start:g}", f"Choose an age up to {start:g}."
        else:
            where, remedy = f"from age {start:g} to {stop:g}", f"Set start_age to {stop:g} or more"
            remedy += f", or choose an age up to {start:g}." if counts.argmin() else "."
        raise FitError(
            f"Nobody is at risk {where}, so the data say nothing about the hazard there. {remedy}"
        )


def suggested_start_age(cohort: Cohort) -> str:
    """A sentence that offers the first round age at which a fair number are at risk."""
    coverage = Coverage.of(cohort, float(cohort.outcome.entry.min()))
    most = int(coverage.counts.max())
    age = coverage.ages[np.argmax(coverage.counts >= min(max(5 * FEW_AT_RISK, most / 10), most))]
    whole = np.ceil(age)
    if 2 * coverage.until(np.nextafter(whole, np.inf))[-1] >= min(10 * FEW_AT_RISK, most):
        age = whole
    count = coverage.until(np.nextafter(age, np.inf))[-1]
    return f"Try start_age={age:.12g}, where {count:,} are at risk; at the peak there are {most:,}."


def age_fixing_columns(cohort: Cohort, start_age: float, last_age: float) -> tuple[list[int], str]:
    """All the columns that say when a subject is seen, and the first age that they give away."""
    outcome, values, found = cohort.outcome, cohort.features.values, ""
    rest = np.arange(values.shape[1])
    for ages, rows, name in (
        (outcome.entry, outcome.entry > start_age, "entry age"),
        (outcome.time, outcome.censored & (outcome.time < last_age), "age at the end of follow-up"),
    ):
        if rows.sum() >= max(_FEWEST_ROWS, 0.05 * len(rows)):
            chosen = np.flatnonzero(rows)[:: -(-rows.sum() // _MOST_ROWS)]
            # The entry age itself can hide a birth year, so look again at what is left.
            while (fit := explained(ages[chosen], values[chosen][:, rest]))[0] >= _FIXES:
                rest, found = rest[fit[1] <= fit[1].max() / 4], found or name
    return np.setdiff1d(np.arange(values.shape[1]), rest).tolist(), found


def explained(ages: FloatArray, values: FloatArray) -> tuple[float, FloatArray]:
    """The adjusted R^2 of ages on the columns and their squares, and each column's part in it."""
    if np.ptp(ages) == 0 or not values.size:
        return 0.0, np.zeros(values.shape[1])
    ones = np.ones(len(ages))
    linear = np.column_stack([standardised(column, ones)[0] for column in values.T])
    terms, target = np.hstack([linear, linear**2]), standardised(ages, ones)[0]
    terms -= terms.mean(axis=0)
    coef, _, rank, _ = np.linalg.lstsq(terms.T @ terms, target @ terms, rcond=1e-12)
    left = np.sum((target - terms @ coef) ** 2) / max(len(ages) - 1 - int(rank), 1)
    sizes = (terms * coef).reshape(len(ages), 2, -1).sum(axis=1).std(axis=0)
    return (1 - float(left) if 2 * rank < len(ages) else 0.0), sizes


class ThinGroup(NamedTuple):
    name: str
    size: int
    share: float  # of the ages from the start to t0, at which few or none of it are at risk
    fewest: int


def thin_groups(cohort: Cohort, start_age: float, ages: FloatArray) -> list[ThinGroup | None]:
    """By age, the group that is hardly seen for the longest, if that is long."""
    outcome, size = cohort.outcome, _N_PROBES + 1
    probes = np.linspace(start_age, outcome.time.max(), size)[1:]
    entered, left = (np.searchsorted(probes, at, "right") for at in (outcome.entry, outcome.time))
    reach = np.maximum(np.searchsorted(probes, ages, "right"), 1)
    found: list[ThinGroup | None] = [None] * len(ages)
    longest = np.full(len(ages), _UNSEEN_SHARE)
    for name, members in _groups(cohort.features):
        heads = members * cohort.weight if cohort.is_frequency else members
        counts = np.cumsum(np.bincount(entered, heads, size) - np.bincount(left, heads, size))
        shares = np.cumsum(counts < _FEW_IN_GROUP)[reach - 1] / reach
        for index in np.flatnonzero(shares > longest):
            longest[index], fewest = shares[index], round(counts[: reach[index]].min())
            found[index] = ThinGroup(name, cohort.heads(members), shares[index], fewest)
    return found


def _groups(features: Features) -> Iterator[tuple[str, BoolArray]]:
    """Both ends of each column, and the reference level of each of a formula's factors."""
    references: dict[str, Any] = {}
    for label, column in zip(features.labels, features.values.T, strict=True):
        low, high = column.min(), column.max()
        if low == high:
            continue
        if ((column == low) | (column == high)).all():
            yield from ((f"{label!r} = {value:g}", column == value) for value in (low, high))
            if label.endswith("]") and ":" not in label:
                factor = label.partition("[")[0]
                references[factor] = references.get(factor, True) & (column == low)
        else:
            low, high = np.quantile(column[:: -(-len(column) // _MOST_ROWS)], [0.25, 0.75])
            yield f"{label!r} up to {low:.3g}", column <= low
            yield f"{label!r} from {high:.3g} up", column >= high
    for factor, members in references.items():
        if members.any():
            yield f"the reference level of {factor!r}", members
