"""Whether follow-up reaches an age, and what to say where it does not."""

from collections.abc import Sequence

import numpy as np

from agelogit._data import Cohort, Outcome, Status
from agelogit._utils import BoolArray, FloatArray, counts_by_age, exact_age, warn
from agelogit.exceptions import FitError, PositivityWarning

POSITIVITY_THRESHOLD = 0.01
_TOLERATED_SHARE = 0.1
_ROWS_FOR_SPREAD = 10_000


def is_only_a_tail(cohort: Cohort, unsupported: BoolArray, at_risk: BoolArray) -> bool:
    """Whether these rows hold little of the risk set, and little of any column's spread in it."""
    weight = cohort.weight * at_risk
    weight /= weight.sum()
    rows, values = np.flatnonzero(unsupported), cohort.features.values
    if weight[rows].sum() > _TOLERATED_SHARE:
        return False
    some = slice(None, None, -(-len(values) // _ROWS_FOR_SPREAD))
    sample, share = np.array(values[some]), weight[some] / max(weight[some].sum(), 1e-300)
    centre = share @ sample
    squares, spread = (values[rows] - centre) ** 2, share @ (sample - centre) ** 2
    return bool((weight[rows] @ squares <= _TOLERATED_SHARE * spread + 1e-20 * centre**2).all())


def check_follow_up(outcome: Outcome, status: Status) -> None:
    if not status.at_risk.any():
        raise FitError(f"Nobody has entered by age {status.age:g}. {fittable_ages(outcome)}")
    if status.is_censored.any() and not (status.at_risk & (outcome.time >= status.age)).any():
        raise FitError(
            f"Nobody at risk is followed to age {status.age:g}, and "
            f"{status.is_censored.sum()} subject(s) are censored before it, so the data say "
            f"nothing about the risk by then. {fittable_ages(outcome)}"
        )


def fittable_ages(outcome: Outcome) -> str:
    """A sentence that tells which ages would work."""
    if not outcome.event.any():
        return "No age can be fitted, because y holds no event of interest. Check its coding."
    ages = np.unique(outcome.time)
    ages = ages[ages >= outcome.time[outcome.event].min()]
    # Whoever leaves without the event at t is a control at t, but a case at t is not.
    until = np.where(outcome.event, np.nextafter(outcome.time, -np.inf), outcome.time)
    order = np.argsort(outcome.entry)
    latest = np.maximum.accumulate(until[order])
    followed = latest[np.searchsorted(outcome.entry[order], ages, side="right") - 1] >= ages
    if not followed.any():
        return "No age can be fitted, because nobody outlasts a case. Check the ages in y."
    first, last = ages[followed][[0, -1]]
    return f"Ages from {exact_age(first)} to {exact_age(last)} can be fitted."


def warn_about_positivity(ages: FloatArray, counts: Sequence[int], consequence: str) -> None:
    """One warning for all the ages at which some subjects are unsupported."""
    if any(counts):
        who = counts_by_age(
            counts, ages, "subject(s) at risk have almost no chance of being followed to"
        )
        warn(
            f"{who}: G is below {POSITIVITY_THRESHOLD}, or they would need a longer follow-up "
            f"than anyone had. {consequence}",
            PositivityWarning,
        )
