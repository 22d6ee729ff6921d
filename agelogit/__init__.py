"""Age-specific logistic regression for censored cohort data."""

import typing as _typing
from importlib import import_module as _import
from importlib.util import find_spec as _find_module

from agelogit import _old_names  # noqa: F401
from agelogit._version import __version__ as __version__

__all__ = [
    "AgeGrid",
    "AgeLandmarks",
    "AgeSpecificClassifier",
    "AgeSpecificLogisticA",
    "AgeSpecificLogisticB",
    "AgeSpecificLogisticDR",
    "AgeSpecificLogisticLT",
    "AgeSpline",
    "Formula",
    "censoring",
    "compare_efficiency",
    "cumulative_incidence",
    "datasets",
    "effects",
    "exceptions",
    "load_model",
    "make_outcome",
    "metrics",
    "plotting",
    "pool",
    "recalibrate",
    "report",
    "save_model",
]

# A name is imported when it is first used, so that `agelogit --help` waits for no library.
if _typing.TYPE_CHECKING:
    from agelogit import censoring, datasets, effects, exceptions, metrics, plotting, report
    from agelogit._crude import cumulative_incidence
    from agelogit._data import make_outcome
    from agelogit._estimators import (
        AgeGrid,
        AgeLandmarks,
        AgeSpecificClassifier,
        AgeSpecificLogisticA,
        AgeSpecificLogisticB,
        AgeSpecificLogisticDR,
        AgeSpecificLogisticLT,
        AgeSpline,
        compare_efficiency,
        recalibrate,
    )
    from agelogit._formula import Formula
    from agelogit._pooling import pool
    from agelogit._saving import load_model, save_model
else:
    # The folders of the imports above, each after those that it needs.
    _FOLDERS = ("_data", "_formula", "_crude", "_estimators", "_pooling", "_saving")

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if _find_module(f"{__name__}.{name}"):
            return _import(f"{__name__}.{name}")
        folders = (_import(f"{__name__}.{folder}") for folder in _FOLDERS)
        globals()[name] = next(vars(folder)[name] for folder in folders if name in vars(folder))
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
