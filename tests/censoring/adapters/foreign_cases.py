"""Small cohorts, and slow ways to G, for the tests of the adapters."""

import numpy as np
import pandas as pd

from agelogit._data._features import Features
from agelogit.censoring._adapters._adapt import adapt
from agelogit.censoring._base import Durations

AGES = np.array([-1.0, 0.0, 1.0, 2.0, 2.5, 3.0, 5.0, 7.25, 100.0])


def make_durations(n=80, *, tied=True, seed=0, **fields):
    """Times in whole years from 1 to 8 if `tied`, so that both kinds of row share them."""
    rng = np.random.default_rng(seed)
    values = np.column_stack([rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=n)])
    time = 0.1 + rng.exponential(4 * np.exp(-0.6 * values[:, 0] + 0.4 * values[:, 1]))
    defaults = {
        "features": Features(values, ("a", "b", "c")),
        "entry": np.zeros(n),
        "time": np.minimum(np.ceil(time), 8) if tied else time,
        "observed": rng.random(n) < 0.65,
        "sample_weight": np.ones(n),
    }
    return Durations(**(defaults | fields))


def uneven(n=80):
    return np.random.default_rng(5).uniform(0.5, 3, n)


def counts(n=80):
    return np.random.default_rng(6).integers(1, 4, n)


def broken_ties(durations, step=1e-6):
    """The times with the unobserved rows leaving first."""
    tied = ~durations.observed & np.isin(durations.time, durations.time[durations.observed])
    return durations.time - step * (tied & (not durations.ties_at_risk))


def structured(durations):
    rows = list(zip(durations.observed, broken_ties(durations), strict=True))
    return np.array(rows, dtype=[("event", bool), ("time", float)])


def frame(durations):
    table = pd.DataFrame(durations.features.values, columns=durations.features.labels)
    return table.assign(T=broken_ties(durations), E=durations.observed)


def read(fitted, durations, ages=AGES):
    """G of a fitted adapter, at shared ages or at a row of ages per subject."""
    return fitted._survival(durations.features, durations.entry, [np.atleast_2d(ages)])[0]


def survival(model, durations, ages=AGES):
    return read(adapt(model)._fit(durations), durations, ages)


def left_limits(times, curves, ages=AGES):
    """Rows by ages, from step functions given as rows by times."""
    times, curves = np.asarray(times), np.atleast_2d(curves)
    columns = [
        curves[:, times < age][:, -1] if np.any(times < age) else np.ones(len(curves))
        for age in ages
    ]
    return np.column_stack(columns)


def product_limit(durations, ages=AGES):
    time, weight, curve = broken_ties(durations), durations.weight, []
    times = np.unique(time[durations.observed])
    for now in times:
        curve.append(
            1 - weight[durations.observed & (time == now)].sum() / weight[time >= now].sum()
        )
    return np.repeat(left_limits(times, np.cumprod(curve), ages), len(durations), axis=0)


def cox_curves(durations, predictor, ages=AGES, subjects=None):
    """G from a baseline that takes the subjects tied at a time one by one."""
    time, weight, risk = broken_ties(durations), durations.weight, np.exp(predictor)
    subjects = np.ones(len(time), int) if subjects is None else subjects
    hazard = np.zeros(np.broadcast_shapes((len(time), 1), np.shape(ages)))
    for now in np.unique(time[durations.observed]):
        tied = durations.observed & (time == now)
        size = subjects[tied].sum()
        for gone in range(size):
            at_risk = (weight * risk) @ ((time >= now) - tied * gone / size)
            hazard += (now < ages) * weight[tied].sum() / size / at_risk
    return np.exp(-risk[:, None] * hazard)
