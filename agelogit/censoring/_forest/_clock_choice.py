"""Which clock censoring runs on: age, the time since entry, or for some ties the other one."""

import numpy as np

from agelogit._utils import BoolArray
from agelogit.censoring._base import Durations
from agelogit.censoring._forest._clock import Clock, since_entry_of
from agelogit.censoring._forest._plan import spread
from agelogit.censoring._loss import CensoringLoss

_ROWS_FOR_CLOCK = 2500
_HEAVY_TIES = 0.02  # the chance that two censored subjects share their time
# A spike holds this share and number of the censored, and this many times those expected.
_SPIKE_SHARE, _SPIKE_ROWS, _SPIKE_EXCESS = 0.01, 20, 3.0
_ROWS_FOR_SPIKES = 10_000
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
    some = durations.take(spread(len(durations), _ROWS_FOR_SPIKES))
    origin = some.entry * (not since_entry)
    times, counts = np.unique(
        (some if since_entry else since_entry_of(some)[0]).time[some.observed], return_counts=True
    )
    is_many = counts >= max(_SPIKE_SHARE * counts.sum(), _SPIKE_ROWS)
    apart, slack = np.zeros(len(durations), dtype=bool), _INSTANT * np.abs(some.time).max()
    if np.ptp(some.entry) == 0 or not is_many.any():
        return apart
    clock, ages = Clock.of(some, since_entry)[0], origin[:, None] + times[is_many]
    rates = np.ones((len(some), len(clock.widths)))
    before, after = (clock.survival(rates, some.entry, ages + step) for step in (-slack, slack))
    weight = some.weight[:, None] * (some.time[:, None] > ages - slack)
    seen = weight * (some.observed[:, None] & (some.time[:, None] < ages + slack))
    expected = weight * (1 - after / np.maximum(before, 1e-300))
    for spike in times[is_many][seen.sum(axis=0) > _SPIKE_EXCESS * expected.sum(axis=0)]:
        apart |= np.abs(durations.time - durations.entry * (not since_entry) - spike) < slack
    return apart & durations.observed
