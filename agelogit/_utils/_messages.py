"""Wording shared by errors and warnings."""

import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def listed(values: Iterable[object], limit: int = 12) -> str:
    """Join values for a message: ages without trailing zeros, text in quotes."""
    words = [f"{value:g}" if isinstance(value, float) else repr(value) for value in values]
    if len(words) > limit:
        return f"{', '.join(words[:limit])} and {len(words) - limit} more"
    return ", ".join(words)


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
