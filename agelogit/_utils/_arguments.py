"""Checks on the arguments that users give."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from agelogit._utils._messages import listed, message
from agelogit._utils._rounding import denoised, matched, noise, widened
from agelogit._utils._typing import FloatArray

MEMORY_LIMIT = 8 * 2**30  # half of a common laptop's memory


def _must_be(argument: str, allowed: str, value: Any) -> str:
    template = "{argument:arg} must be {allowed}, not {given}."
    return message(template, argument=argument, allowed=allowed, given=repr(value))


def check_count(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(_must_be(name, f"a whole number, {minimum} or more", value))
    return int(value)


def check_number(name: str, value: Any, minimum: float, *, above: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not np.isfinite(number) or number < minimum or (above and number == minimum):
        bound = f"above {minimum:g}" if above else f"{minimum:g} or more"
        raise ValueError(_must_be(name, f"a finite number, {bound}", value))
    return number


def check_choice(name: str, value: Any, choices: Sequence[object]) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(_must_be(name, f"one of {listed(choices)}", value))


def check_n_jobs(value: Any) -> None:
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise ValueError(_must_be("n_jobs", "None, a number of workers or -1 for all", value))


def check_seed(value: Any) -> np.random.RandomState:
    try:
        return check_random_state(value)
    except ValueError:
        allowed = "a whole number from 0 to 2**32 - 1, a RandomState or None"
        raise ValueError(_must_be("random_state", allowed, value)) from None


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_age(name: str, value: Any) -> float:
    """One age, such as t0, without rounding noise, like the ages of a cohort."""
    if isinstance(value, float | np.floating):
        age = denoised(widened(np.array([value]))).item()
        value = age if age >= 0 else value
    return check_number(name, value, 0)


def check_ages(ages: Any, name: str = "ages") -> FloatArray:
    """One age or several, in the order given, without rounding noise."""
    return denoised(ages_as_given(ages, name))


def ages_as_given(ages: Any, name: str = "ages") -> FloatArray:
    """The same with their noise, to label tables in which users look up their own numbers."""
    try:
        values = np.array(list(ages) if np.iterable(ages) and not isinstance(ages, str) else [ages])
    except ValueError:
        values = np.array([])
    usable = values.ndim == 1 and len(values) > 0 and values.dtype.kind in "iuf"
    if not usable or not (np.isfinite(values) & (denoised(widened(values)) >= 0)).all():
        raise ValueError(
            f"{name} must be finite numbers, 0 or more, such as range(17, 41), not {ages!r}."
        )
    values = widened(values)
    ordered = np.sort(denoised(values))
    repeated = np.unique(ordered[:-1][np.diff(ordered) <= noise(ordered[:-1])])
    if len(repeated):
        template = "{name:arg} repeats {ages:list}. Give each age once."
        raise ValueError(message(template, name=name, ages=repeated.tolist()))
    return values


def as_fitted(ages: FloatArray, fitted: FloatArray) -> FloatArray:
    """Each age, or the model's own number for it."""
    ages = matched(ages, fitted)
    # A stored model may hold a float32 with all its digits, such as 0.30000001 for 0.3.
    single = fitted.astype(np.float32)
    stands_for = (ages[:, None] == widened(single)) & (single == fitted)
    other = stands_for.any(axis=1) & ~np.isin(ages, fitted)
    return np.where(other, fitted[stands_for.argmax(axis=1)], ages)


def check_in_range(ages: FloatArray, fitted: FloatArray) -> FloatArray:
    """The ages as `as_fitted` gives them, if all lie within the fitted ones."""
    ages = as_fitted(ages, fitted)
    outside = ages[(ages < fitted.min()) | (ages > fitted.max())]
    if len(outside):
        raise ValueError(
            f"Age {listed(outside.tolist())} lies outside the fitted range, {fitted.min():g} to "
            f"{fitted.max():g}. Ask for ages within it, or fit again with a wider range."
        )
    return ages


def check_memory(n_floats: int, what: str, way_out: str) -> None:
    """Refuse at once what would otherwise end in swapping or a killed process."""
    if 8 * n_floats > MEMORY_LIMIT:
        template = (
            "{what} would need {need:,.1f} GiB of memory, and the limit is {limit:g} GiB. {way}"
        )
        need, limit = 8 * n_floats / 2**30, MEMORY_LIMIT / 2**30
        raise ValueError(message(template, what=what, need=need, limit=limit, way=way_out))
