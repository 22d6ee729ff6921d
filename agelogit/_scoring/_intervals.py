"""From a metric's influence function to its confidence interval, also over imputed copies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy.special import expit, logit

from agelogit._data import Cohort
from agelogit._regression import critical_value, meat, two_sided_p
from agelogit._utils import FloatArray

_ROUNDING = 1e-12  # a smaller standard error is a rounded 0

Scale: TypeAlias = Literal["plain", "log", "logit", "log of the rest"]


@dataclass(frozen=True)
class Measure:
    """A metric's value, and its derivative in each row's sample weight."""

    value: float
    influence: FloatArray  # with G held fixed
    scale: Scale = "plain"  # of its interval
    whole: FloatArray | None = None  # each row's part in the divisor, for Wilson's interval

    def minus(self, other: "Measure") -> "Measure":
        return Measure(self.value - other.value, self.influence - other.influence)


def covariance_of(influence: FloatArray, cohort: Cohort) -> FloatArray:
    """The covariance of estimates whose influences are the rows of `influence`."""
    return meat(lambda rows: influence[:, rows].copy(), len(influence), cohort)


@dataclass(frozen=True)
class Score:
    """A measure without its rows."""

    value: float = np.nan
    variance: float = np.nan
    scale: Scale = "plain"
    size: float | None = None  # of a proportion: Kish's effective number of subjects
    dof: float = np.inf

    @classmethod
    def of(cls, measure: Measure, cohort: Cohort) -> Self:
        variance, size = covariance_of(measure.influence[None], cohort).item(), None
        if (whole := measure.whole) is not None:
            weight = cohort.weight * whole
            size = weight.sum() ** 2 / (weight @ (whole if cohort.is_frequency else weight))
        return cls(measure.value, variance, measure.scale, size)

    @classmethod
    def pooled(cls, copies: Sequence[Self]) -> Self:
        """Rubin's rules: the mean variance W, and (1 + 1/m) B for that between the m values."""
        if (m := len(copies)) == 1:
            return copies[0]
        values = [one.value for one in copies]
        between = (1 + 1 / m) * float(np.var(values, ddof=1))
        total = float(np.mean([one.variance for one in copies])) + between
        dof = (m - 1) * (total / between) ** 2 if between > _ROUNDING**2 else np.inf
        return replace(copies[0], value=float(np.mean(values)), variance=total, dof=dof)

    @property
    def se(self) -> float:
        """NaN for a score that no row can move, whose standard error of 0 would claim certainty."""
        se = np.sqrt(self.variance)
        return np.nan if se < _ROUNDING else se

    @property
    def p_value(self) -> float:
        return float(two_sided_p(np.asarray(self.value / self.se), self.dof))

    def row(self, level: float) -> list[float]:
        """The estimate, its standard error, and its lower and upper confidence limits."""
        return [self.value, self.se, *self._limits(critical_value(level, self.dof))]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def _limits(self, critical: float) -> FloatArray:
        value, se = np.float64(self.value), self.se
        steps = np.array([-critical, critical]) * se
        # A proportion of Y* can lie outside [0, 1].
        if self.size is not None and (0 < value < 1 or np.isnan(se)):
            size = self.size if np.isnan(se) else value * (1 - value) / se**2
            return _wilson(value, size, critical)
        if self.scale == "logit":
            return expit(logit(value) + steps / (value * (1 - value)))
        if self.scale == "log" and value > 0:
            return value * np.exp(steps / value)
        if self.scale == "log of the rest" and value < 1:
            return 1 - (1 - value) * np.exp(-steps / (1 - value))
        return value + steps


def _wilson(p: float, size: float, critical: float) -> FloatArray:
    """Unlike Wald's interval, it exists for a proportion of 0 or 1."""
    pull = critical**2 / size
    half = np.sqrt(pull * p * (1 - p) + pull**2 / 4)
    return np.clip((p + pull / 2 + np.array([-half, half])) / (1 + pull), 0, 1)


def with_interval(measure: Measure, cohort: Cohort, level: float) -> list[float]:
    return Score.of(measure, cohort).row(level)
