"""Wording shared by errors and warnings."""

import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_FEW_AGES = 3


def listed(values: Iterable[object], limit: int = 12) -> str:
    """Join values for a message: ages without trailing zeros, text in quotes."""
    words = [f"{value:g}" if isinstance(value, float) else repr(value) for value in values]
    if len(words) > limit:
        return f"{', '.join(words[:limit])} and {len(words) - limit} more"
    return ", ".join(words)


def listed_ages(ages: Iterable[float]) -> str:
    """A few ages, and the range of the rest."""
    ordered = sorted(map(float, ages))
    if len(ordered) <= _FEW_AGES + 1:
        return listed(ordered)
    rest = ordered[_FEW_AGES:]
    return f"{listed(ordered[:_FEW_AGES])} and {len(rest)} more from {rest[0]:g} to {rest[-1]:g}"


def counts_by_age(counts: Iterable[int], ages: Iterable[float], what: str) -> str:
    """Such as "7 `what` age 30 (and 9 at 31)", for the ages whose count is above 0."""
    (age, count), *later = sorted((a, int(n)) for a, n in zip(ages, counts, strict=True) if n)
    others = ", ".join(f"{n} at {a:g}" for a, n in later)
    if len(later) >= _FEW_AGES:
        most = max(n for _, n in later)
        others = f"up to {most} at {len(later)} more ages from {later[0][0]:g} to {later[-1][0]:g}"
    return f"{count} {what} age {age:g}{others and f' (and {others})'}"


def exact_age(age: float) -> str:
    """All digits, so that an age copied from the message does work."""
    return np.format_float_positional(age, trim="-")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package, which is the one the user can change."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is not installed. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone of agelogit to get agelogit[{extra}].'
        ) from error
