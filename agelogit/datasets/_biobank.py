"""A synthetic adult cohort that enters over decades and is followed for at most 15 years."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import append_fields
from scipy.special import expit
from sklearn.utils import Bunch

from agelogit._data import make_outcome
from agelogit._utils import FloatArray
from agelogit.censoring import KnownCensoring
from agelogit.datasets._common import check_t0, column

_COLUMNS = ("z1", "z2")
_START_AGE = 50.0
# The log-odds are _INTERCEPT + _SHAPE log((t - _START_AGE) / _SCALE) + _SLOPES'Z.
_INTERCEPT, _SHAPE, _SCALE = -0.5, 1.6, 30.0
_SLOPES = (0.7, 0.5)
_LAST_EVENT_AGE = 90.0  # with competing deaths
_SHORTEST_STUDY, _LONGEST_STUDY = 9.0, 15.0


def make_biobank(n_drawn: int, competing: bool, rng: np.random.Generator) -> Bunch:
    """Those of `n_drawn` people who are alive and free of the event at their entry age."""
    z1 = (rng.random(n_drawn) < 0.5).astype(float)
    z2 = rng.standard_normal(n_drawn)
    X = np.column_stack([z1, z2])
    log_time = (rng.logistic(size=n_drawn) - _INTERCEPT - X @ _SLOPES) / _SHAPE
    end_age = _START_AGE + _SCALE * np.exp(log_time)
    entry = 40 + 32 * rng.beta(1.3 * np.exp(0.3 * z1 + 0.15 * z2), 1.2)
    study = rng.uniform(_SHORTEST_STUDY, _LONGEST_STUDY, n_drawn)
    censor_age = entry + np.minimum(study, rng.exponential(_mean_stay(z1)))
    death_age = _START_AGE + 45 * np.exp(-0.2 * z1) * rng.weibull(3, n_drawn)
    dies = (end_age > _LAST_EVENT_AGE) & competing
    end_age = np.where(dies, death_age, end_age)
    seen = end_age > entry
    if not seen.any():
        raise ValueError(
            f"None of the {n_drawn} drawn is alive and free of the event at entry. Raise n_samples."
        )
    status = np.where(end_age <= censor_age, 1 + dies, 0)[seen]
    # A small cohort may hold deaths but no case, and make_outcome would refuse that `cause`.
    y = make_outcome(np.minimum(end_age, censor_age)[seen], status == 1, entry=entry[seen])
    if (status == 2).any():
        y = append_fields(y, "competing", status == 2, usemask=False)
    return Bunch(
        X=pd.DataFrame(X[seen], columns=list(_COLUMNS)),
        y=y,
        start_age=_START_AGE,
        censoring=KnownCensoring(_censoring_survival),
        true_coef=partial(_true_coef, competing),
        true_risk=partial(_true_risk, competing, X[seen]),
    )


def _mean_stay(z1: FloatArray) -> FloatArray:
    """The mean time to dropping out."""
    return 40 * np.exp(-0.6 * z1)


def _censoring_survival(t: FloatArray, X: Any, entry: FloatArray) -> FloatArray:
    gap = np.maximum(np.subtract(t, entry), 0.0)
    still_open = np.interp(gap, [_SHORTEST_STUDY, _LONGEST_STUDY], [1.0, 0.0])
    return still_open * np.exp(-gap / _mean_stay(column(X, "z1", _COLUMNS)))


def _true_coef(competing: bool, t0: float) -> FloatArray:
    t0 = check_t0(t0)
    if t0 <= _START_AGE:
        raise ValueError(
            f"No logistic model is true at t0={t0:g}: this cohort's risks run from age "
            f"{_START_AGE:g}. Use a later age."
        )
    if competing and t0 > _LAST_EVENT_AGE:
        raise ValueError(
            f"With competing deaths this cohort's model holds up to age {_LAST_EVENT_AGE:g}, not "
            f"at t0={t0:g}. Use an earlier age, or competing=False."
        )
    return np.array([_INTERCEPT + _SHAPE * np.log((t0 - _START_AGE) / _SCALE), *_SLOPES])


def _true_risk(competing: bool, X: FloatArray, t0: float) -> FloatArray:
    coef = _true_coef(competing, t0)
    return expit(coef[0] + X @ coef[1:])
