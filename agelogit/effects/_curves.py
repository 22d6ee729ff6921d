"""An estimate at each age with its covariance, and the tables that are made of such curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from agelogit._regression import normal_quantile, over_all_ages
from agelogit._utils import BoolArray, FloatArray, check_choice, check_level


@dataclass(frozen=True)
class Curve:
    """An estimate by age, on a scale on which its interval is symmetric and 0 is no effect."""

    estimate: FloatArray  # (ages,)
    covariance: FloatArray  # (ages, ages); finite
    has_se: BoolArray

    def wald(self, level: float, simultaneous: bool) -> dict[str, FloatArray]:
        se = np.where(self.has_se, np.maximum(self.covariance.diagonal(), 0.0) ** 0.5, np.nan)
        return wald(self.estimate, se, level, self.covariance if simultaneous else None)

    def area(self, ages: FloatArray, used: BoolArray) -> "Curve":
        """The area under the curve, by trapezoids between the used ages, up to each."""
        order = np.flatnonzero(used)[np.argsort(ages[used])]
        operator, has_se = np.zeros((len(ages),) * 2), np.zeros(len(ages), dtype=bool)
        for before, at in pairwise(order):
            operator[at] = operator[before]
            operator[at, [before, at]] += (ages[at] - ages[before]) / 2
        has_se[order] = np.logical_and.accumulate(self.has_se[order])
        area = np.where(used, operator @ np.where(used, self.estimate, 0.0), np.nan)
        return Curve(area, operator @ self.covariance @ operator.T, has_se)


def wald(
    estimate: FloatArray, se: FloatArray, level: float, covariance: FloatArray | None = None
) -> dict[str, FloatArray]:
    """Wald intervals, or a simultaneous confidence band if given the covariance across ages."""
    z = estimate / np.where(se > 0, se, np.nan)  # what cannot vary has no p-value
    critical, p_value = normal_quantile(level), 2 * ndtr(-np.abs(z))
    if covariance is not None:
        critical, p_value = over_all_ages(z, covariance, level)
    margin = np.where(se == 0, 0.0, critical * se)
    limits = {"lower": estimate - margin, "upper": estimate + margin}
    return {"estimate": estimate, "se": se, **limits, "p_value": p_value}


def check_intervals(level: Any, simultaneous: Any) -> None:
    check_level(level)
    check_choice("simultaneous", simultaneous, (True, False))


def by_age(
    ages: FloatArray, curves: Sequence[dict[str, FloatArray]], **labels: Sequence[Any]
) -> pd.DataFrame:
    """One curve for each combination of the labels, the last of which varies fastest."""
    columns = {name: np.column_stack([one[name] for one in curves]).ravel() for name in curves[0]}
    if not labels:
        return pd.DataFrame(columns, index=pd.Index(ages, name="age"))
    levels = [ages, *labels.values()]
    # Codes in order let .loc take part of a key without a warning about sorting.
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.DataFrame(columns, index=pd.MultiIndex(levels, codes, names=["age", *labels]))
