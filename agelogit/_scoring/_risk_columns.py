"""The risks themselves as columns for the working models behind scores from a starting age.

Late entrants are survivors, the more selected the higher their risk. So Y* is right given the
risk only if the working models see it, and they see only X's columns and their squares.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from agelogit._data import Features, check_length, read_features
from agelogit._utils import FloatArray, one_blas_thread, warn

_MOST_LEVELS = 10
_MOST_ROWS = 20_000
# Shares of the risks' variance. Adding a smaller one would only fit the noise between folds.
_WORTH_A_COLUMN, _WORTH_A_WARNING = 0.02, 0.1


def normal_scores(risk: FloatArray) -> FloatArray:
    """A stand-in for X. Y* must be right given the risk, and these suit a log-linear hazard."""
    return ndtri(pd.Series(risk).rank(na_option="top").to_numpy() / (len(risk) + 1))


def with_indicators(values: FloatArray) -> FloatArray:
    """A column of few values may hold the codes of a factor, so each gets an effect of its own."""
    columns = [np.empty((len(values), 0))]
    for column in values.T:
        levels = np.unique(column)
        is_factor = 2 < len(levels) <= _MOST_LEVELS
        columns.append(column[:, None] == levels[1:] if is_factor else column[:, None])
    return np.hstack(columns, dtype=float)


def with_risks(
    X: Any, risks: Iterable[FloatArray], ages: FloatArray, start_age: float | None
) -> Any:
    """X for `scored_ages`, with those of the risks (subjects by ages) that it does not carry."""
    if start_age is None or X is None:
        return X
    features = read_features(X, encode=True)
    for number, by_age in enumerate(risks, start=1):
        check_length("X", len(features), len(by_age))
        risk = by_age[:, np.argmax(ages)]
        if _unexplained(features, risk) > _WORTH_A_COLUMN:
            values = np.column_stack([features.values, normal_scores(risk)])
            features = Features(values, (*features.labels, f"(risks {number})"))
    return features


def warn_about_unseen_risks(X: Any, risk: FloatArray) -> None:
    """For a search, whose candidates must share one Y* and so cannot add their own risks."""
    if _unexplained(read_features(X, encode=True), risk) > _WORTH_A_WARNING:
        warn(
            "The model's risks rest on more than X's columns and their squares, as with an "
            "interaction. A scorer's working models see only those, so that all candidates are "
            "scored alike, and this score can be biased. Use metrics.compare or metrics.evaluate."
        )


def _unexplained(features: Features, risk: FloatArray) -> float:
    """The share of the risks' variance that the working models' terms miss, on the kinder scale."""
    rows = np.flatnonzero(np.isfinite(risk))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    risk, scores = risk[rows], normal_scores(risk)[rows]
    if not len(rows) or not np.ptp(risk):
        return 0.0
    linear = with_indicators(features.values[rows])
    linear -= linear.mean(axis=0)
    linear /= np.where(linear.any(axis=0), np.abs(linear).max(axis=0), 1.0)
    terms = np.column_stack([np.ones(len(rows)), linear, linear**2])
    is_inside = risk.min() > 0 and risk.max() < 1
    targets = np.column_stack([scores, logit(risk) if is_inside else risk])
    with one_blas_thread():
        left = targets - terms @ np.linalg.lstsq(terms, targets)[0]
    return float(np.min(left.var(axis=0) / targets.var(axis=0)))
