"""Synthetic cohorts with a fault that the data can show, and sound ones that look like them.

Unless stated there are 2,000 subjects and no entry ages, x is 0 or 1, z is standard normal,
logit P(T <= t) = -1.2 + 1.5 log(t / 5) + 0.7 x + 0.5 z, and censoring is uniform from 4 to 20.
Each design gives X, y, the `model` to fit, and the `truth` of the mean risk of some `rows`, if
that is of interest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticDR, AgeSpecificLogisticLT, make_outcome
from agelogit.datasets import make_cohort

Rng = np.random.Generator


def _draw(rng: Rng, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns, and their part of the log-odds."""
    X = pd.DataFrame({"x": rng.integers(2, size=n), "z": rng.standard_normal(n)})
    return X, (0.7 * X["x"] + 0.5 * X["z"]).to_numpy()


def _times(rng: Rng, log_odds: np.ndarray, scale: float = 5.0) -> np.ndarray:
    """With these log-odds at the time `scale`."""
    return scale * np.exp((rng.logistic(size=len(log_odds)) - log_odds) / 1.5)


def _cohort(X: pd.DataFrame, event: Any, end: Any, model: Any, entry: Any = None) -> Bunch:
    y = make_outcome(np.minimum(event, end), event <= end, entry=entry)
    return Bunch(X=X, y=y, model=model, rows=X, truth=np.nan)


def plain(rng: Rng, n: int = 2000) -> Bunch:
    """Sound, at the ages 1 to 10."""
    X, effect = _draw(rng, n)
    model = AgeGrid(AgeSpecificLogisticDR(), range(1, 11))
    return _cohort(X, _times(rng, effect - 1.2), rng.uniform(4, 20, n), model)


def repeated_rows(rng: Rng) -> Bunch:
    """Every row of `plain` three times."""
    cohort, rows = plain(rng, 700), np.tile(np.arange(700), 3)
    cohort.X, cohort.y, cohort.model = cohort.X.iloc[rows], cohort.y[rows], AgeSpecificLogisticDR(5)
    return cohort


def omitted_bend(rng: Rng, n: int = 2000) -> Bunch:
    """0.5 (z^2 - 1) raises both the log-odds and the log hazard of censoring, whose mean is 10."""
    X, effect = _draw(rng, n)
    square = (X["z"].to_numpy() ** 2 - 1) * 0.5
    log_odds = effect - 1.2 + square
    end = rng.exponential(10 * np.exp(-square))
    cohort = _cohort(X, _times(rng, log_odds), end, AgeSpecificLogisticDR(5))
    cohort.truth = expit(log_odds).mean()
    return cohort


def included_bend(rng: Rng) -> Bunch:
    """The remedy for `omitted_bend`: the square of z is a term."""
    cohort = omitted_bend(rng)
    cohort.X = cohort.rows = cohort.X.assign(square=cohort.X["z"] ** 2)
    return cohort


def rising_marker(rng: Rng, n: int = 3000) -> Bunch:
    """LT from 50 to 65, with entry at 42 to 72. z is measured at entry, and rises 0.4 a decade."""
    X, effect = _draw(rng, n)
    entry, log_odds = rng.uniform(42, 72, n), effect - 2.2
    event, end = 50 + _times(rng, log_odds, 15), entry + rng.uniform(9, 15, n)
    measured = X.assign(z=X["z"] + 0.4 * (entry - 50) / 10)
    seen, model = event > entry, AgeSpecificLogisticLT(65, start_age=50)
    cohort = _cohort(measured[seen], event[seen], end[seen], model, entry[seen])
    cohort.rows, cohort.truth = X, expit(log_odds).mean()  # everyone, as they were at 50
    return cohort


def detrended_marker(rng: Rng, n: int = 3000) -> Bunch:
    """The remedy for `rising_marker`: z less its linear trend in the entry age, taken at 50."""
    cohort = rising_marker(rng, n)
    since, z = cohort.y["entry"] - 50, cohort.X["z"]
    cohort.X = cohort.X.assign(z=z - np.polyfit(since, z, 1)[0] * since)
    return cohort


def healthy_volunteers(rng: Rng, n: int = 8000, delay: float = 0.0) -> Bunch:
    """LT from 50 to 70. The hazard at entry is 0.4 of the population's 0.01, and then recovers.

    The shortfall decays as exp(-t / 4). `delay` moves everyone's entry.
    """
    X, entry = _draw(rng, n)[0], rng.uniform(42, 72, n)
    since = np.linspace(0, 20, 401)
    gathered = 0.01 * (since - 0.6 * 4 * (1 - np.exp(-since / 4)))
    event = entry + np.interp(rng.exponential(size=n), gathered, since)
    end, seen = entry + rng.uniform(9, 15, n), event > entry + delay
    model = AgeSpecificLogisticLT(70, start_age=50)
    cohort = _cohort(X[seen], event[seen], end[seen], model, entry[seen] + delay)
    cohort.truth = 1 - np.exp(-0.2)
    return cohort


def birth_cohorts(rng: Rng, n: int = 8000) -> Bunch:
    """LT from 50 to 70, with entry on one day at 42 to 72. The truth is for those who are 50 then.

    Their hazard is 0.01, and it is 3% higher for each year by which someone was born earlier.
    """
    X, entry = _draw(rng, n)[0], rng.uniform(42, 72, n)
    event = entry + rng.exponential(100 / 1.03 ** (entry - 50))
    model = AgeSpecificLogisticLT(70, start_age=50)
    cohort = _cohort(X, event, entry + rng.uniform(9, 15, n), model, entry)
    cohort.truth = 1 - np.exp(-0.2)
    return cohort


def biobank(rng: Rng, n: int = 4000, competing: bool = False) -> Bunch:
    """Sound, though both covariates shift the entry age: LT from 50 to 60, 70 and 80."""
    cohort = make_cohort("biobank", n, competing=competing, random_state=rng)
    model = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70, 80])
    return Bunch(X=cohort.X, y=cohort.y, model=model, rows=cohort.X, truth=np.nan)


def cases_at_entry(rng: Rng, n: int = 2000, share: float = 0.15) -> Bunch:
    """Entry at 5 to 18 with the time term, at age 18. 15% are cases at their entry age.

    The truth is for x = z = 0 and entry at 17.9.
    """
    (X, effect), entry = _draw(rng, n), rng.uniform(5, 18, n)
    event = entry + _times(rng, effect - 2.2) * (rng.random(n) >= share)
    model = AgeSpecificLogisticDR(18, entry_column="entry")
    cohort = _cohort(X.assign(entry=entry), event, entry + rng.uniform(4, 20, n), model, entry)
    cohort.rows = pd.DataFrame({"x": [0], "z": 0.0, "entry": 17.9})
    cohort.truth = share + (1 - share) * expit(-2.2 + 1.5 * np.log(0.1 / 5))
    return cohort


def entry_age_matters(rng: Rng, n: int = 2000, is_term: bool = True) -> Bunch:
    """Entry at 60 to 70 with the time term, at age 70. Each year of entry age adds 0.1 to the
    log-odds, which run on the time since entry. The truth is for x = z = 0 and entry at 61.
    """
    (X, effect), entry = _draw(rng, n), rng.uniform(60, 70, n)
    event = entry + _times(rng, effect - 2.2 + 0.1 * (entry - 65))
    covariates = None if is_term else ["x", "z"]
    model = AgeSpecificLogisticDR(70, entry_column="entry", covariates=covariates)
    cohort = _cohort(X.assign(entry=entry), event, entry + rng.uniform(4, 20, n), model, entry)
    cohort.rows = pd.DataFrame({"x": [0], "z": 0.0, "entry": 61.0})
    cohort.truth = expit(-2.2 - 0.4 + 1.5 * np.log(9 / 5))
    return cohort


def rounded(rng: Rng, n: int = 2000, rounding: Callable[[Any], Any] = np.floor) -> Bunch:
    """Times in completed years, at age 5."""
    X, effect = _draw(rng, n)
    event, end = rounding(_times(rng, effect - 1.2)), rounding(rng.uniform(4, 20, n))
    cohort = _cohort(X, event, end, AgeSpecificLogisticDR(5))
    cohort.truth = expit(effect - 1.2).mean()
    return cohort


def visits(rng: Rng, n: int = 2000) -> Bunch:
    """Cases are found at visits every two years, and age 5 lies between two of them."""
    return rounded(rng, n, lambda time: 2 * np.ceil(time / 2))


def visits_after_entry(rng: Rng, n: int = 2000) -> Bunch:
    """Entry at 30 to 35, visits every two years after it, and the risk by age 38."""
    (X, effect), entry = _draw(rng, n), rng.uniform(30, 35, n)
    event, end = (
        2 * np.ceil(one / 2) for one in (_times(rng, effect - 1.2), rng.uniform(4, 20, n))
    )
    model = AgeSpecificLogisticDR(38, entry_column="entry")
    cohort = _cohort(X.assign(entry=entry), entry + event, entry + end, model, entry)
    cohort.truth = expit(effect - 1.2 + 1.5 * np.log((38 - entry) / 5)).mean()
    return cohort
