"""Small cohorts, and slow, obvious versions of the method that share no code with the package."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from agelogit import (
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
    make_outcome,
)
from agelogit.censoring import KaplanMeier

A, B, DR = AgeSpecificLogisticA, AgeSpecificLogisticB, AgeSpecificLogisticDR
LT = AgeSpecificLogisticLT
every_approach = pytest.mark.parametrize("approach", [A, B, DR], ids=["A", "B", "DR"])
a_and_b = pytest.mark.parametrize("approach", [A, B], ids=["A", "B"])
# lifelines makes deprecated calls of its own with a new Python or pandas.
no_stray_warning = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:lifelines")


def with_km(approach, t0=5.0, **settings):
    return approach(t0, **{"censoring_model": KaplanMeier(), **settings})


def blank(y):
    return np.zeros((len(y), 1))


def simulate(n=200, seed=0, *, ties=False, entry=False, known=False, competing=False):
    """About a third are cases by age 5, and a quarter are censored before it."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"dose": rng.normal(size=n), "male": rng.integers(2, size=n) * 1.0})
    start = rng.uniform(0, 3, n) * entry
    event = start + rng.exponential(9 * np.exp(-0.5 * X["dose"] + 0.4 * X["male"]))
    censor = start + 0.5 + rng.exponential(10 * np.exp(-0.4 * X["male"]))
    other = start + rng.exponential(20, n) if competing else np.full(n, np.inf)
    if ties:
        start, event, censor, other = np.floor(start), *np.ceil([event, censor, other])
    ages = np.array([event, other, censor])
    y = make_outcome(
        ages.min(axis=0),
        np.array([1, 2, 0])[ages.argmin(axis=0)],
        entry=start if entry else None,
        censor_time=censor if known else None,
        cause=1 if competing else None,
    )
    return X, y


def field(y, name):
    return y[name] if name in y.dtype.names else np.zeros(len(y))


def is_censored(y):
    return ~y["event"] & (field(y, "competing") == 0)


def product_limit(y, age, entry=0.0, weight=None):
    """P(C >= age) for someone who enters at `entry`. Events leave before tied censorings."""
    weight = np.ones(len(y)) if weight is None else weight
    known = "censor_time" in y.dtype.names
    time = y["censor_time"] if known else y["time"]
    censored = np.ones(len(y), bool) if known else is_censored(y)
    survival = 1.0
    for t in np.unique(time[censored & (time >= entry) & (time < age)]):
        leaving = censored & (time == t)
        at_risk = (field(y, "entry") <= t) & ((time > t) | leaving)
        survival *= 1 - weight[leaving].sum() / weight[at_risk].sum()
    return survival


def ipc_weights(y, t0, weight=None):
    result = np.zeros(len(y))
    for i, (time, entry) in enumerate(zip(y["time"], field(y, "entry"), strict=True)):
        if entry <= t0 and not (is_censored(y)[i] and time < t0):
            result[i] = 1 / product_limit(y, min(time, t0), entry, weight)
    return result


def aalen_johansen(y, t0):
    """The cumulative incidence; without competing events, 1 - Kaplan-Meier."""
    event_free, incidence = 1.0, 0.0
    for t in np.unique(y["time"][y["time"] <= t0]):
        now, at_risk = y["time"] == t, np.sum(y["time"] >= t)
        incidence += event_free * np.sum(now & y["event"]) / at_risk
        event_free *= 1 - np.sum(now & ~is_censored(y)) / at_risk
    return incidence


def equation(approach, y, t0, weights):
    """The response and the weight of approach A or B."""
    case = 1.0 * (y["event"] & (y["time"] <= t0))
    return (case, weights) if approach is A else (case * weights, 1.0 * (field(y, "entry") <= t0))


def with_intercept(X):
    return np.column_stack([np.ones(len(X)), X])


def root(x, response, weight):
    coef = np.zeros(x.shape[1])
    for _ in range(30):
        p = expit(x @ coef)
        coef += np.linalg.solve((x.T * weight * p * (1 - p)) @ x, x.T @ (weight * (response - p)))
    return coef


def influence(x, response, weight, sample_weight=1.0):
    """H^-1 u for each row, at the root."""
    p = expit(x @ root(x, response, weight * sample_weight))
    information = (x.T * sample_weight * weight * p * (1 - p)) @ x
    return (x * (weight * (response - p))[:, None]) @ np.linalg.inv(information)


def summed_squares(terms, cluster=None):
    if cluster is not None:
        terms = np.array([terms[cluster == label].sum(axis=0) for label in np.unique(cluster)])
    return terms.T @ terms


def coefficients(model):
    """The intercept first; by age where there are several."""
    return np.concatenate([np.asarray(model.intercept_)[..., None], model.coef_], axis=-1)


def record_calls(monkeypatch, owner, name):
    """A list that gains the positional arguments of each call."""
    calls, function = [], getattr(owner, name)

    def recording(*arguments, **named):
        calls.append(arguments)
        return function(*arguments, **named)

    monkeypatch.setattr(owner, name, recording)
    return calls
