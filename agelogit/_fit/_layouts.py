"""How the ages share their coefficients: not at all, or through a spline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from agelogit._regression import Design, natural_spline
from agelogit._utils import FloatArray
from agelogit.exceptions import FitError


class AgeLayout(Protocol):
    """How the ages share their coefficients."""

    def groups(self, n_ages: int) -> list[list[int]]:
        """The ages that are solved together."""

    def maps(self, ages: FloatArray, design: Design) -> FloatArray:
        """From a group's parameters to the coefficients at each age: (ages, terms, parameters)."""


class SeparateAges:
    """Every age has coefficients of its own."""

    def groups(self, n_ages: int) -> list[list[int]]:
        return [[index] for index in range(n_ages)]

    def maps(self, ages: FloatArray, design: Design) -> FloatArray:
        return np.eye(len(design.terms))[None]


@dataclass(frozen=True)
class SplineAges:
    """All ages are solved together, and each term is a spline in age or a constant."""

    df: int
    constant: Sequence[int]

    def groups(self, n_ages: int) -> list[list[int]]:
        return [list(range(n_ages))]

    def maps(self, ages: FloatArray, design: Design) -> FloatArray:
        if self.df > len(ages):
            raise FitError(too_few_ages(self.df, len(ages), "that can be fitted"))
        n_terms, curve = len(design.terms), natural_spline(ages, self.df, ages)
        parts = []
        for term in range(n_terms):
            basis = np.ones((len(ages), 1)) if term in self.constant else curve
            direction = np.eye(n_terms)[term]
            if term and 0 in self.constant:
                # It is the intercept of the caller's columns that must stay, not the centred one.
                direction[0] = -design.to_raw[0, term]
            parts.append(direction[:, None] * basis[:, None])
        return np.concatenate(parts, axis=2)


def too_few_ages(df: int, n_ages: int, which: str) -> str:
    return f"df={df} is above the number of ages {which}, {n_ages}. Lower df, or give more ages."
