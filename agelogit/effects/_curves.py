"""An estimate at each age with its covariance, and the tables that are made of such curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from agelogit._regression import critical_value, over_all_ages, two_sided_p
from agelogit._utils import BoolArray, FloatArray, check_choice, check_level


@dataclass(frozen=True)
class Intervals:
    """How estimates by age and their covariance become confidence intervals and p-values."""

    level: float
    dof: float  # of the t distribution; infinite unless the variance is the jackknife
    band: BoolArray | None  # the ages of a simultaneous band; None for pointwise intervals

    def wald(
        self, estimate: FloatArray, se: FloatArray, covariance: FloatArray | None = None
    ) -> dict[str, FloatArray]:
        """Pointwise, or the band if there is one and the covariance across ages is given."""
        z = estimate / np.where(se > 0, se, np.nan)  # what cannot vary has no p-value
        critical: Any = critical_value(self.level, self.dof)
        p_value = two_sided_p(z, self.dof)
        if self.band is not None and covariance is not None:
            z = np.where(self.band, z, np.nan)
            critical, p_value = over_all_ages(z, covariance, self.level, dof=self.dof)
            critical = np.where(self.band, critical, np.nan)
        margin = np.where(se == 0, 0.0, critical * se)
        limits = {"lower": estimate - margin, "upper": estimate + margin}
        return {"estimate": estimate, "se": se, **limits, "p_value": p_value}


@dataclass(frozen=True)
class Curve:
    """An estimate by age, on a scale on which its interval is symmetric and 0 is no effect."""

    estimate: FloatArray  # (ages,)
    covariance: FloatArray  # (ages, ages); finite
    has_se: BoolArray

    def wald(self, intervals: Intervals) -> dict[str, FloatArray]:
        se = np.where(self.has_se, np.maximum(self.covariance.diagonal(), 0.0) ** 0.5, np.nan)
        return intervals.wald(self.estimate, se, self.covariance)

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
