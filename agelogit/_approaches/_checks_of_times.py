"""What the recorded times of the cases show: cases at entry, and times too coarse for the ages."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from agelogit._approaches._working_hazard import FEWEST_TIED
from agelogit._data import Cohort
from agelogit._findings import Finding
from agelogit._utils import BoolArray, FloatArray

# Rules of thumb: about the relative error of a risk that is worth a word.
_AT_ENTRY, _SHARE_IN_STEP = 0.02, 0.05  # shares of the cases by an age
_SHARE_AT_VISITS = 0.8  # of the cases; the others may be found between visits
_INSTANT = 1e-4  # of the mean follow-up: about what analysts add to a follow-up of 0
_DECIMALS = 6  # subtracting entry ages leaves rounding noise


def cases_at_entry(cohort: Cohort, among: BoolArray, *, nearly: bool = False) -> dict[str, int]:
    """The `count` with no time at risk, or `nearly` none, among these rows' `cases`, if not few."""
    is_case, times = cohort.outcome.event & among, cohort.outcome.time - cohort.outcome.entry
    count = cohort.n_subjects(is_case & (times <= nearly * _INSTANT * times.mean()))
    cases = cohort.n_subjects(is_case)
    return {"count": count, "cases": cases} if count >= max(FEWEST_TIED, _AT_ENTRY * cases) else {}


def coarse_time_findings(cohort: Cohort, ages: FloatArray) -> Iterator[Finding]:
    """Where cases are recorded only at some times, the risk by an age is that by another."""
    outcome, copies = cohort.outcome, cohort.copies[cohort.outcome.event]
    times, counts = _tally(outcome.time[outcome.event], copies)
    is_heap, found = counts >= FEWEST_TIED, defaultdict[str, dict[float, Any]](dict)
    if counts[is_heap].sum() < _SHARE_AT_VISITS * counts.sum():
        yield from _visits_after_entry(cohort, ages)
        return
    heaps, shares = times[is_heap], (counts / np.cumsum(counts))[is_heap]
    for age in np.sort(ages) if len(heaps) > 1 else ():
        at = np.searchsorted(heaps, np.round(age, _DECIMALS), side="right") - 1
        if at < 0 or shares[at] < _SHARE_IN_STEP:
            continue
        if heaps[at] == np.round(age, _DECIMALS):
            step = np.diff(heaps)[max(at - 1, 0) : at + 1].min()
            if not _is_rounded_up(cohort, step):
                found["rounded_times"][age] = {"step": step, "next_time": age + step}
        elif at + 1 < len(heaps) and not _are_midpoints(heaps[at], heaps[at + 1], age):
            found["age_between_visits"][age] = {"before": heaps[at], "after": heaps[at + 1]}
    for code, by_age in found.items():
        yield Finding.of(code, by_age, first=min(by_age), **by_age[min(by_age)])


def _tally(times: FloatArray, copies: FloatArray) -> tuple[FloatArray, FloatArray]:
    distinct, position = np.unique(times.round(_DECIMALS), return_inverse=True)
    return distinct, np.bincount(position, copies, len(distinct)).astype(float)


def _are_midpoints(before: float, after: float, age: float) -> bool:
    """Whether the times are those of the remedy for rounding: half a step past whole steps."""
    steps = age / (after - before)
    is_centred = np.allclose([(before + after) / 2, steps], [age, round(steps)])
    return is_centred and before % 1 != 0  # whole years, such as 51 and 53, are rather visits


def _is_rounded_up(cohort: Cohort, step: float) -> bool:
    """Many leave one step after entry, and hardly any at it, as they would if rounded down."""
    steps = (cohort.outcome.time - cohort.outcome.entry) / step
    at_entry, after_one = (cohort.copies @ np.isclose(steps, count) for count in (0, 1))
    at_entry += cohort.n_left_out  # LT has already left out those with no time at risk
    return bool(after_one >= 2 * FEWEST_TIED and at_entry < _SHARE_IN_STEP * after_one)


def _visits_after_entry(cohort: Cohort, ages: FloatArray) -> Iterator[Finding]:
    """Visits on the time since entry fall at other ages for each subject."""
    outcome = cohort.outcome
    followed = outcome.event & (outcome.time > outcome.entry)
    exits, gaps = outcome.time[followed], (outcome.time - outcome.entry)[followed]
    times, counts = _tally(gaps, cohort.copies[followed])
    heaps = times[counts >= FEWEST_TIED]
    if len(heaps) > 1 and counts[counts >= FEWEST_TIED].sum() >= _SHARE_AT_VISITS * counts.sum():
        # A case is found half a step late on average, and so may miss an age.
        step = float(np.median(np.diff(heaps)))
        seen, with_late = (np.searchsorted(np.sort(exits), ages + lag) for lag in (0, step / 2))
        if (coarse := with_late - seen > _SHARE_IN_STEP * with_late).any():
            yield Finding.of("visits_after_entry", ages[coarse], step=step)
