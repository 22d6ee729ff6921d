"""Which clock censoring runs on: age, the time since entry, or for some ties the other one."""

from collections.abc import Callable

import numpy as np

from agelogit._utils import BoolArray, FloatArray
from agelogit.censoring._base import Durations
from agelogit.censoring._forest._clock import Clock, since_entry_of
from agelogit.censoring._forest._plan import spread
from agelogit.censoring._loss import CensoringLoss

_ROWS_FOR_CLOCK = 2500
_HEAVY_TIES = 0.02  # the chance that two censored subjects share their time
# A spike holds this share and number of the censored, and this many times those expected.
_SPIKE_SHARE, _SPIKE_ROWS, _SPIKE_EXCESS = 0.01, 20, 2.5
_ROWS_FOR_SPIKES = 10_000
_FEW_OTHERS = 20  # too few to tell a spike from the hazard on this clock
_INSTANT = 1e-9  # as a share of the oldest age


def runs_since_entry(durations: Durations) -> bool:
    """Whether censoring follows the time since entry more closely than it follows age.

    Visits at fixed times decide it, since only their own clock can place them exactly. Otherwise
    the clock that predicts better without any column does.
    """
    durations = durations.take(spread(len(durations), _ROWS_FOR_CLOCK))
    if np.ptp(durations.entry) == 0 or not durations.observed.any():
        return False
    ties, losses = [], []
    loss = CensoringLoss(durations.time, durations.observed, durations.weight)
    for since_entry in (False, True):
        clock, stays = Clock.of(durations, since_entry)
        rates = np.ones((len(durations), len(clock.widths)))
        losses.append(loss(clock.survival(rates, durations.entry, loss.ages[None])))
        places = stays.cells[:, 1] + 1j * stays.offsets[:, 1]
        counts = np.unique(places[durations.observed], return_counts=True)[1]
        ties.append(counts @ (counts - 1) / counts.sum() ** 2)
    if max(ties) > max(_HEAVY_TIES, 2 * min(ties)):
        return bool(ties[1] > ties[0])
    return losses[1] < losses[0]


def tied_on_other_clock(durations: Durations, since_entry: bool) -> BoolArray:
    """The rows censored in a spike that this clock would smear, as at a birthday among visits."""
    by_age = durations.take(spread(len(durations), _ROWS_FOR_SPIKES))
    apart, slack = np.zeros(len(durations), dtype=bool), _INSTANT * np.abs(by_age.time).max()
    if np.ptp(by_age.entry) == 0:
        return apart
    own, other = by_age, since_entry_of(by_age)[0]
    own, other = (other, own) if since_entry else (own, other)
    times, counts = np.unique(other.time[other.observed], return_counts=True)
    spikes = times[counts >= max(_SPIKE_SHARE * counts.sum(), _SPIKE_ROWS)]
    if not len(spikes):
        return apart

    weight, (entries, group) = own.weight / own.weight.mean(), np.unique(by_age.entry, False, True)
    entered, left = _running(own.entry, weight), _running(own.time, weight)
    censored = _running(own.time, weight * own.observed)
    for spike in spikes:
        # Those of one entry age meet the spike at one time on this clock. Do the others leave then?
        when = spike - entries if since_entry else spike + entries
        reaches = (other.entry <= spike) & (other.time >= spike)
        at_risk, seen = (
            np.bincount(group, weight * rows)
            for rows in (reaches, own.observed & (other.time == spike))
        )
        others = entered(when + slack) - left(when - slack) - at_risk
        leaving = censored(when + slack) - censored(when - slack) - seen
        expected = (at_risk * leaving + _FEW_OTHERS * seen) / (others + _FEW_OTHERS)
        if seen.sum() > _SPIKE_EXCESS * expected[at_risk > 0].sum():
            apart |= np.abs(durations.time - durations.entry * (not since_entry) - spike) < slack
    return apart & durations.observed


def _running(times: FloatArray, weight: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """The weight before given times."""
    order = np.argsort(times)
    ordered, totals = times[order], np.append(0.0, np.cumsum(weight[order]))
    return lambda limits: totals[np.searchsorted(ordered, limits)]
