"""Take each model apart, and check that all estimate the same thing from the same subjects."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from agelogit._estimators import PipelineParts, innermost, is_across_ages, layers_of
from agelogit._formula import LEARNING, Formula, Recipe, Seen, recipe_of
from agelogit._utils import listed, warn

_COUNTS = ["subjects", "left_out", "at_risk", "cases", "controls", "censored"]
_LEARNING_CALL = re.compile(rf"\b({'|'.join(sorted(LEARNING))})\s*\(")
_SAME_SUBJECTS = "Fit every copy with the same y, in the same order, and impute only X."
_SAME_TERMS = "Use one formula, and check that every copy has the same columns and levels."


@dataclass(frozen=True)
class Fit:
    """One imputation's model, without any search or freezing around it."""

    around: list[tuple[str, Any]]  # the steps in front of `final`
    name: str  # of `final`, if it is a pipeline's last step
    final: Any
    by_age: list[PipelineParts]
    transformers: list[Any]  # around `final`, and inside it

    @classmethod
    def of(cls, model: Any) -> "Fit":
        layers = list(layers_of(model))
        pipelines = [parts.transformers for parts in layers if parts.transformers is not None]
        steps = [step for pipeline in pipelines for step in pipeline.steps]
        final = layers[-1].last
        name = next((parts.name for parts in reversed(layers) if parts.name), "")
        singles = final.estimators_ if is_across_ages(final) else [final]
        return cls(steps, name, final, list(map(PipelineParts.of, singles)), innermost(model)[0])

    def traits(self) -> dict[str, tuple[Any, str]]:
        """What must be the same in every fit, each with the remedy if it is not."""
        final, estimates, single = self.final, self.final._fitted, self.by_age[0].last
        alike, is_spline = "Fit every copy with a clone of one model.", hasattr(final, "_df")
        counts = estimates.diagnostics_table().filter(_COUNTS).to_dict("list")
        knots = (
            [final._df, *estimates.ages[estimates.coefficients.fitted].tolist()]
            if is_spline
            else []
        )
        return {
            "classes": ([type(final).__name__, type(single).__name__], alike),
            "ages": (estimates.ages.tolist(), alike),
            "terms": (list(estimates.terms), _SAME_TERMS),
            "positions of the terms in X": (list(estimates.columns), _SAME_TERMS),
            "start_age and entry_column": (
                [estimates.origin.start_age, estimates.origin.entry_column],
                alike,
            ),
            "risk_set and weight_type": (
                [getattr(single, "risk_set", None), single.weight_type],
                alike,
            ),
            "spline knots in age (df, and the ages fitted)": (
                knots,
                "Use one df, and only ages that every copy can fit.",
            ),
            "use of weights and clusters": (list(astuple(estimates.sampling)), _SAME_SUBJECTS),
            "constant terms": (np.ravel(getattr(final, "constant", [])).tolist(), alike),
            **{f"subjects ({name})": (row, _SAME_SUBJECTS) for name, row in counts.items()},
        }


def check_alike(fits: Sequence[Fit]) -> None:
    expected, checksums = fits[0].traits(), set()
    for at, fit in enumerate(fits):
        estimates = fit.final._fitted
        if estimates.pooling is not None:
            raise ValueError(f"models[{at}] is pooled already. Pool all the original fits at once.")
        for what, (found, remedy) in fit.traits().items():
            if found != expected[what][0]:
                raise ValueError(
                    f"The fits have different {what}: models[{at}] has {listed(found, 40)}, but "
                    f"models[0] has {listed(expected[what][0], 40)}. {remedy}"
                )
        checksums |= {estimates.checksum} - {None}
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
    _warn_about_shared_steps(fits[0], fits[1])


def _warn_about_shared_steps(first: Fit, second: Fit) -> None:
    """A pipeline fits its steps in place, so a shared one has forgotten all but the last copy."""
    pairs = zip(first.around, second.around, strict=False)
    shared = [name for (name, one), (_, other) in pairs if one is other and _learns(one)]
    if shared and first.final is not second.final:
        warn(
            f"The pipelines share one object as the step {listed(shared)}. If each of them fitted "
            "it anew, their coefficients rest on different knots or scales, and cannot be pooled. "
            "Fit it once and wrap it in FrozenEstimator, from sklearn.frozen."
        )


def _learns(step: Any) -> bool:
    if isinstance(step, Formula):
        return any(map(_LEARNING_CALL.search, step.get_feature_names_out()))
    if step is None or isinstance(step, str | FrozenEstimator):
        return False
    return not hasattr(step, "__sklearn_tags__") or get_tags(step).requires_fit


def _same(first: Any, second: Any) -> bool:
    """Whether two objects hold the same state, as pickling sees it. No X is at hand to try them."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, Seen):
        return True
    if isinstance(first, Formula) and Recipe in (type(first._fitted), type(second._fitted)):
        with warnings.catch_warnings(action="ignore"):  # they are about publishing
            return _same(recipe_of(first), recipe_of(second))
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
