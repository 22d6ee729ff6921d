"""What a fit leaves behind."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from agelogit._coefficients import Coefficients, coefficient_table, normal_quantile
from agelogit._diagnostics import Diagnostics
from agelogit._typing import FloatArray


@dataclass(frozen=True)
class Results:
    """All that prediction, intervals and tables need, at one age or many. No subject's data."""

    ages: FloatArray
    terms: tuple[str, ...]
    columns: tuple[int, ...]  # the positions in X of the terms after the intercept
    coefficients: Coefficients
    diagnostics: tuple[Diagnostics, ...]

    def at(self, index: int) -> "Results":
        one = slice(index, index + 1)
        return replace(
            self,
            ages=self.ages[one],
            coefficients=self.coefficients.take(one),
            diagnostics=self.diagnostics[one],
        )

    def summary(self, level: float) -> pd.DataFrame:
        fit = self.coefficients
        return coefficient_table(self.ages, self.terms, fit.values, fit.se, normal_quantile(level))

    def diagnostics_table(self) -> pd.DataFrame:
        rows = [asdict(diagnostics) for diagnostics in self.diagnostics]
        return pd.DataFrame(rows, index=pd.Index(self.ages, name="age"))


@dataclass(frozen=True)
class Fit:
    """The results, and the attributes that hold or rest on the subjects' own data."""

    results: Results
    weights: list[FloatArray]  # per age, for all of the caller's rows
    attributes: dict[str, Any]
