"""Checks on the arguments that users give."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from agelogit._utils._messages import listed
from agelogit._utils._rounding import denoised, matched, noise, widened
from agelogit._utils._typing import FloatArray

MEMORY_LIMIT = 8 * 2**30


def check_count(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, minimum: float, *, above: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not np.isfinite(number) or number < minimum or (above and number == minimum):
        bound = f"above {minimum:g}" if above else f"{minimum:g} or more"
        raise ValueError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def check_choice(name: str, value: Any, choices: Sequence[object]) -> None:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices)}, not {value!r}.")


def check_n_jobs(value: Any) -> None:
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise ValueError(f"n_jobs must be None, a number of workers or -1 for all, not {value!r}.")


def check_seed(value: Any) -> np.random.RandomState:
    try:
        return check_random_state(value)
    except ValueError:
        raise ValueError(
            "random_state must be a whole number from 0 to 2**32 - 1, a RandomState or None, "
            f"not {value!r}."
        ) from None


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


def check_ages(ages: Any) -> FloatArray:
    """One age or several, in the order given, without rounding noise."""
    return denoised(ages_as_given(ages))


def ages_as_given(ages: Any) -> FloatArray:
    """The same with their noise, to label tables in which users look up their own numbers."""
    try:
        values = np.array(list(ages) if np.iterable(ages) and not isinstance(ages, str) else [ages])
    except ValueError:
        values = np.array([])
    usable = values.ndim == 1 and len(values) > 0 and values.dtype.kind in "iuf"
    if not usable or not (np.isfinite(values) & (denoised(widened(values)) >= 0)).all():
        raise ValueError(
            f"ages must be finite numbers, 0 or more, such as range(17, 41), not {ages!r}."
        )
    values = widened(values)
    ordered = np.sort(denoised(values))
    repeated = np.unique(ordered[:-1][np.diff(ordered) <= noise(ordered[:-1])])
    if len(repeated):
        raise ValueError(f"ages repeats {listed(repeated.tolist())}. Give each age once.")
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
        raise ValueError(
            f"{what} would need {8 * n_floats / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MEMORY_LIMIT / 2**30:g} GiB. {way_out}"
        )
