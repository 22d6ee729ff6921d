"""Check that the fits to be pooled estimate the same thing from the same subjects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from agelogit._estimators import ModelView
from agelogit._findings import Finding
from agelogit._formula import Formula, comparable, learns
from agelogit._utils import listed

_COUNTS = ["subjects", "left_out", "at_risk", "cases", "controls", "censored"]
_SAME_MODEL = "Fit every copy with a clone of one model."
_SAME_SUBJECTS = "Fit every copy with the same y, in the same order, and impute only X."
_SAME_TERMS = "Use one formula, and check that every copy has the same columns and levels."


def check_alike(fits: Sequence[ModelView]) -> None:
    expected, checksums = _traits(fits[0]), set()
    for at, fit in enumerate(fits):
        if fit.estimates.pooling is not None:
            raise ValueError(f"models[{at}] is pooled already. Pool all the original fits at once.")
        for what, (found, remedy) in _traits(fit).items():
            if found != expected[what][0]:
                raise ValueError(
                    f"The fits have different {what}: models[{at}] has {listed(found, 40)}, but "
                    f"models[0] has {listed(expected[what][0], 40)}. {remedy}"
                )
        checksums |= {fit.estimates.checksum} - {None}
        if len(checksums) > 1:
            raise ValueError(
                f"The fits have different subjects: the y of models[{at}] is not that of the "
                f"models before it. {_SAME_SUBJECTS}"
            )
        if not _same(fits[0].transformers, fit.transformers):
            raise ValueError(
                f"The transformers of models[0] and models[{at}] learnt different spline knots, "
                "centres, scales, levels or column types, so their coefficients do not mean the "
                "same. Fit the transformer once, and give every pipeline that one: "
                "FrozenEstimator(Formula(...).fit(copies[0])), from sklearn.frozen."
            )


def _traits(fit: ModelView) -> dict[str, tuple[list[Any], str]]:
    """What must be the same in every fit, each with the remedy if it is not."""
    estimates, single, origin = fit.own_estimates, fit.estimator, fit.origin
    counts = estimates.diagnostics_table().filter(_COUNTS).to_dict("list")
    constant = np.ravel(fit.final.constant).tolist() if fit.is_spline else []
    recalibration = estimates.recalibration
    return {
        "classes": ([type(fit.final).__name__, type(single).__name__], _SAME_MODEL),
        "ages": (fit.ages.tolist(), _SAME_MODEL),
        "terms": (list(estimates.terms), _SAME_TERMS),
        "positions of the terms in X": (list(estimates.columns), _SAME_TERMS),
        "start_age and entry_column": ([origin.start_age, origin.entry_column], _SAME_MODEL),
        "risk_set and weight_type": (
            [origin.uses_ipcw and single.risk_set, single.weight_type],
            _SAME_MODEL,
        ),
        "spline knots in age (df, and the ages fitted)": (
            [fit.df, *fit.ages[fit.fitted].tolist()] if fit.is_spline else [],
            "Use one df, and only ages that every copy can fit.",
        ),
        "use of weights and clusters": (list(astuple(fit.sampling)), _SAME_SUBJECTS),
        "degrees of freedom (from `variance` and `cluster`)": (
            [estimates.coefficients.dof],
            "Fit every copy with the same variance, weights and clusters.",
        ),
        "recalibrations (with a slope, and the rows, events and time at risk)": (
            [] if recalibration is None else [recalibration.has_slope, *recalibration.totals],
            "Recalibrate one model on each imputed copy of the second cohort.",
        ),
        "constant terms": (constant, _SAME_MODEL),
        **{f"subjects ({name})": (row, _SAME_SUBJECTS) for name, row in counts.items()},
    }


def shared_steps(first: ModelView, second: ModelView) -> Iterator[Finding]:
    """A pipeline fits its steps in place, so a shared one has forgotten all but the last copy."""
    around = ([step for parts in fit.layers for step in parts.steps] for fit in (first, second))
    pairs = zip(*around, strict=False)
    shared = [name for (name, one), (_, other) in pairs if one is other and _learns(one)]
    if shared and first.estimator is not second.estimator:
        yield Finding.of("shared_transformer", steps=shared)


def _learns(step: Any) -> bool:
    if isinstance(step, Formula):
        return learns(step)
    if isinstance(step, FrozenEstimator):
        return False
    return not hasattr(step, "__sklearn_tags__") or get_tags(step).requires_fit


def _same(first: Any, second: Any) -> bool:
    """Whether two objects hold the same state, as pickling sees it. No X is at hand to try them."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Formula):
        return _same(*comparable(first, second))
    if isinstance(first, pd.DataFrame | pd.Series | pd.Index):
        return bool(first.equals(second))
    if isinstance(first, np.ndarray | np.generic | float):
        has_nan = np.asarray(first).dtype.kind == "f"
        return np.array_equal(first, second, equal_nan=has_nan)
    if isinstance(first, Mapping):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, FunctionType):  # a lambda is made anew with each pipeline
        cells = [[cell.cell_contents for cell in f.__closure__ or ()] for f in (first, second)]
        same_code = first.__code__ == second.__code__
        return same_code and _same(first.__defaults__, second.__defaults__) and _same(*cells)
    if isinstance(first, type | pd.CategoricalDtype) or first.__getstate__() is None:
        return bool(first == second) and repr(first) == repr(second)  # with the order of levels
    return _same(first.__getstate__(), second.__getstate__())
