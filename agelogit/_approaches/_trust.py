"""Warnings that an analysis by weights cannot be trusted, each with its remedy."""

from collections.abc import Mapping

import numpy as np

from agelogit._approaches._coverage import explained
from agelogit._approaches._weights import AgeWeights
from agelogit._data import Cohort
from agelogit._utils import FloatArray, counts_by_age, listed_ages, warn
from agelogit.exceptions import WeightWarning

_MANY_ENTRANTS, _SHARE_OF_ENTRANTS = 10, 0.05
MEAN_WEIGHT_SLACK, MEAN_WEIGHT_ERRORS = 0.05, 2.5
_WIDE_ENTRY = 0.24  # the entry age's standard deviation, over a mean length of follow-up
FEWEST_WEIGHTS = 30
_FEWEST_ROWS, _MOST_ROWS = 100, 5000


def warn_about_entrants(cohort: Cohort, ages: FloatArray) -> None:
    entry = np.sort(cohort.outcome.entry)
    entered = np.searchsorted(entry, ages, side="right")
    just_entered = entered - np.searchsorted(entry, ages)
    crowded = (just_entered >= _MANY_ENTRANTS) & (just_entered > _SHARE_OF_ENTRANTS * entered)
    crowded &= ages > 0  # without entry ages, everyone enters at 0
    if crowded.any():
        warn(
            f"{counts_by_age(just_entered * crowded, ages, 'subjects enter exactly at')}. They "
            "count as at risk there with no time for an event, which lowers the risk. If ages are "
            "in completed years, add 0.5 to them."
        )


def warn_about_entry_column(cohort: Cohort, ages: FloatArray) -> None:
    """Where the time at risk differs widely between subjects, and X says nothing of it."""
    rows = slice(None, None, -(-len(cohort) // _MOST_ROWS))
    entry, values = cohort.outcome.entry[rows], cohort.features.values[rows]
    if entry.std() <= _WIDE_ENTRY * np.mean(cohort.outcome.time[rows] - entry):
        return
    spans = (age - entry[entry < age] for age in ages)
    if not any(len(one) >= _FEWEST_ROWS and one.std() > _WIDE_ENTRY * one.mean() for one in spans):
        return
    if explained(entry, values)[0] < 0.5:
        warn(
            f"Entry ages run from {cohort.outcome.entry.min():g} to "
            f"{cohort.outcome.entry.max():g}, and no column of X follows them. Each risk is then "
            "from entry to the age, averaged over whoever has entered by then: it can fall with "
            "age, and groups that enter at other ages are not comparable. Add the entry age to X "
            "and name it as entry_column, or use AgeSpecificLogisticLT for the risk from a common "
            "starting age."
        )


def wrong_mean_weight(cohort: Cohort, weights: AgeWeights) -> float | None:
    """The mean of W if it is too far from 1 for chance, since under the true G it is 1.

    Where some at risk are unsupported it must fall short, and the `PositivityWarning` says why.
    """
    at_risk = weights.status.at_risk
    if np.count_nonzero(at_risk) < FEWEST_WEIGHTS or (weights.unsupported & at_risk).any():
        return None
    share = cohort.weight * at_risk
    share /= share.sum()
    mean = float(share @ weights.values)
    if abs(mean - 1) <= MEAN_WEIGHT_SLACK:
        return None
    squares = share**2 / cohort.weight if cohort.is_frequency else share**2
    # The bound keeps one huge weight from excusing itself.
    variance = min(squares @ (weights.values - mean) ** 2, 4 * squares.sum())
    return mean if abs(mean - 1) > MEAN_WEIGHT_ERRORS * np.sqrt(variance) else None


def warn_about_weights(wrong_means: Mapping[float, float], biased: str, remedy: str) -> None:
    """One warning for all the ages that `wrong_mean_weight` found."""
    if wrong_means:
        worst = max(wrong_means.values(), key=lambda mean: abs(mean - 1))
        warn(
            f"The censoring weights should have a mean of 1, but it is as far off as {worst:.2f} "
            f"at age {listed_ages(wrong_means)}. The censoring model is wrong there, or follow-up "
            f"barely reaches that age, so {biased} biased. {remedy}",
            WeightWarning,
        )
