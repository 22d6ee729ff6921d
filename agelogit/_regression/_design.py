"""The logistic model's columns, centred and scaled for the solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agelogit._utils import FloatArray, IntArray, Rows, exp_in_place, row_blocks

INTERCEPT, TIME_TERM = "intercept", "log_time_at_risk"
_BLOCK = 8192
_ROUNDING = 1e-13  # a column that varies by a smaller share of its size is constant


@dataclass(frozen=True)
class Design:
    """One matrix of terms by subjects that serves every age. Its first row is the intercept.

    With `entry`, its last term is the log of the time at risk, which `at` or `block` fills in.
    """

    matrix: FloatArray
    to_raw: FloatArray  # turns coefficients on this matrix into those of the caller's columns
    terms: tuple[str, ...]
    reach: FloatArray  # the largest absolute value in each row
    entry: FloatArray | None = None
    has_free_slopes: bool = True  # False in a recalibration, where no term can be separated

    @classmethod
    def of(
        cls, columns: Sequence[FloatArray], weight: FloatArray, labels: Sequence[str]
    ) -> "Design":
        matrix, to_raw = np.ones((len(columns) + 1, len(weight))), np.eye(len(columns) + 1)
        for term, column in enumerate(columns, start=1):
            matrix[term], centre, scale = standardised(column, weight)
            to_raw[0, term], to_raw[term, term] = -centre / scale, 1 / scale
        reach = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
        return cls(matrix, to_raw, term_names(labels), reach)

    def take(self, rows: IntArray) -> "Design":
        entry = None if self.entry is None else self.entry[rows]
        return replace(self, matrix=self.matrix.take(rows, axis=1), entry=entry)

    def with_time_term(self, entry: FloatArray, usual_time: float) -> "Design":
        """It is centred alike at every age, so that a spline over age is the same on any scale."""
        to_raw = np.eye(len(self.terms) + 1)
        to_raw[:-1, :-1], to_raw[0, -1] = self.to_raw, -np.log(usual_time)
        matrix = np.vstack([self.matrix, np.zeros(len(entry))])
        return Design(matrix, to_raw, (*self.terms, TIME_TERM), np.append(self.reach, 0.0), entry)

    def block(self, age: float, rows: Rows) -> FloatArray:
        """Some rows of the matrix at an age, not to be written to."""
        if self.entry is None:
            return self.matrix[:, rows]
        x, time = self.matrix[:, rows].copy(), age - self.entry[rows]
        x[-1] = np.log(time, out=np.zeros(len(time)), where=time > 0) + self.to_raw[0, -1] * (
            time > 0
        )
        return x

    def at(self, age: float) -> "Design":
        if self.entry is None:
            return self
        x = self.block(age, slice(None))
        reach = np.append(self.reach[:-1], np.abs(x[-1]).max())
        return replace(self, matrix=x, reach=reach, entry=None)

    def risk(self, coef: FloatArray) -> FloatArray:
        odds_against = exp_in_place(-coef @ self.matrix)
        odds_against += 1.0
        return np.reciprocal(odds_against, out=odds_against)

    def gram(self, weight: FloatArray) -> FloatArray:
        """The sum of weight x x'."""
        total = np.zeros((len(self.terms),) * 2)
        for rows in row_blocks(len(weight), _BLOCK):
            total += (self.matrix[:, rows] * weight[rows]) @ self.matrix[:, rows].T
        return total


def standardised(column: FloatArray, weight: FloatArray) -> tuple[FloatArray, float, float]:
    """The column with mean 0 and variance 1, its centre and its scale. A constant becomes 0."""
    spread = float(np.ptp(column))
    if spread <= _ROUNDING * abs(column[0]):
        return np.zeros(len(column)), float(column[0]), 1.0
    total = weight.sum()
    centre = float(np.einsum("n,n", column, weight) / total)
    unit = column - centre
    unit /= spread  # squares of these neither overflow nor vanish
    deviation = float(np.sqrt(np.einsum("n,n,n", unit, unit, weight) / total))
    unit /= deviation
    return unit, centre, spread * deviation


def term_names(labels: Sequence[str]) -> tuple[str, ...]:
    """The intercept first, kept apart from a column that has its name."""
    renamed = INTERCEPT
    while renamed in labels:
        renamed += " (column)"
    return (INTERCEPT, *(renamed if label == INTERCEPT else label for label in labels))
