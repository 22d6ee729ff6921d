"""At which ages the data support a crude curve, and what to say where they do not."""

from typing import Any

import numpy as np

from agelogit._crude._aalen_johansen import AalenJohansen
from agelogit._crude._at_risk import TOO_FEW, RiskSets
from agelogit._data import Cohort, Outcome, warn_about_clusters
from agelogit._utils import FloatArray, exact_age, listed, listed_ages, warn
from agelogit.exceptions import FitError

_GROWTH = 5  # a small risk set is worth a warning if a later one is this many times as large

Curves = list[tuple[Any, AalenJohansen]]  # each with its group's label, or None


def reach(outcome: Outcome, risk_sets: RiskSets, start: float) -> float:
    """The last age with a known risk. If all are followed to an event, there is no last one."""
    empty_from, empty_to = risk_sets.first_gap(start)
    complete = len(outcome) > 0 and empty_to == np.inf and not outcome.censored.any()
    return np.inf if complete else empty_from


def check_ages_reached(outcome: Outcome, start: float, ages: FloatArray) -> None:
    if (ages <= start).any():
        raise ValueError(
            f"The curve starts at age {exact_age(start)}, which is start_age or else the first "
            f"entry, so it has no risk by age {listed_ages(ages[ages <= start])}. Ask for later "
            "ages."
        )
    risk_sets = RiskSets.of(outcome.entry, outcome.time)
    unknown = ages[ages > reach(outcome, risk_sets, start)]
    if len(unknown):
        empty_from, empty_to = risk_sets.first_gap(start)
        remedies = [f"ages up to {exact_age(empty_from)}"] if empty_from > start else []
        if empty_to < np.inf:
            remedies.append(_later_start(risk_sets.filled_from(empty_to)))
        raise FitError(
            f"Nobody is at risk {_stretch(empty_from, empty_to)}, so the data do not give the risk "
            f"by age {listed_ages(unknown)}. Use {', or '.join(remedies)}."
        )


def warn_about_no_time_at_risk(cohort: Cohort, entry: FloatArray) -> None:
    """Those who left before the starting age are left out by request, and these are not."""
    outcome = cohort.outcome
    lost = (outcome.time == outcome.entry) & (outcome.time == entry)
    if lost.any():
        warn(
            f"{lost.sum()} row(s), first row {np.flatnonzero(cohort.kept)[lost.argmax()]}, end at "
            "their entry age. They have no time at risk and are left out, with their "
            f"{outcome.event[lost].sum()} case(s). If they were followed for less than one unit "
            "of time, give them a slightly later exit."
        )


def warn_about_unreached(curves: Curves, start: float, ages: FloatArray) -> None:
    short = [
        (label, curve.risk_sets, count)
        for label, curve in curves
        if (count := np.sum(ages > reach(curve.outcome, curve.risk_sets, start)))
    ]
    if not short:
        return
    labels, risk_sets, counts = zip(*short, strict=True)
    gaps = [one.first_gap(start) for one in risk_sets]
    starts = [
        one.filled_from(to) for one, (_, to) in zip(risk_sets, gaps, strict=True) if to < np.inf
    ]
    warn(
        f"{sum(counts)} risk(s) are NaN, in {len(labels)} group(s) with nobody at risk for a "
        f"stretch: {listed(labels)}. In {labels[0]!r} that is {_stretch(*gaps[0])}. Merge groups, "
        f"or use {_later_start(max(starts)) if starts else 'earlier ages'}."
    )


def warn_about_thin_starts(curves: Curves, start: float, ages: FloatArray) -> None:
    """An event among the few who enter first moves the whole curve, however many follow."""
    found, starts = [], []
    for label, curve in curves:
        sets, counts = curve.risk_sets, curve.n_at_risk
        shown = ages[ages <= reach(curve.outcome, sets, start)]
        # The largest risk set that begins with each entry or a later one; 0 after the last.
        sizes = np.append(sets.count(np.nextafter(sets.entries, np.inf)), 0)
        later = np.maximum.accumulate(sizes[::-1])[::-1][
            sets.entries.searchsorted(curve.event_ages)
        ]
        thin = (counts < TOO_FEW) & (later >= _GROWTH * counts)
        thin |= curve.is_emptied & (later > 0)
        steps = np.flatnonzero(thin & (curve.event_ages <= shown.max(initial=-np.inf)))
        if len(steps):
            worst = steps[counts[steps].argmin()]
            where = "" if label is None else f" in group {label!r}"
            found.append(
                f"{counts[worst]} subject(s) are at risk{where} at age {curve.event_ages[worst]:g}"
            )
            starts.append(sets.filled_from(curve.event_ages[steps[-1]]))
    if found:
        others = f" (and few in {len(found) - 1} more group(s))" if len(found) > 1 else ""
        warn(
            f"Only {found[0]}{others}, when an event occurs, and others enter later. Every later "
            "risk rests on those few: if all of them have an event, the curve ends there, at 1 "
            f"unless events compete, and its error means nothing. Use {_later_start(max(starts))}."
        )


def is_one_cluster(curve: AalenJohansen) -> bool:
    """The influences of a whole group sum to 0, so its error would seem to be 0."""
    return curve.cluster is not None and len(curve.cluster) > 0 and not curve.cluster.any()


def warn_about_few_clusters(curves: Curves) -> None:
    alone = [label for label, curve in curves if is_one_cluster(curve)]
    if alone:
        where = "" if alone == [None] else f" in {len(alone)} group(s), {listed(alone)},"
        warn(
            f"All at risk{where} belong to one cluster, so their errors and intervals are NaN. "
            "Label smaller independent groups, or leave cluster out."
        )
    several = [one.cluster for _, one in curves if one.cluster is not None and one.cluster.any()]
    warn_about_clusters(min(several, key=np.max, default=None))


def _stretch(empty_from: float, empty_to: float) -> str:
    if empty_to == np.inf:
        return f"after age {exact_age(empty_from)}"
    return f"between ages {exact_age(empty_from)} and {exact_age(empty_to)}"


def _later_start(age: float) -> str:
    return f"a later start, such as start_age={exact_age(age)}"
