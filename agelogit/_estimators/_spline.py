"""Coefficients as smooth functions of age, fitted in one step."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from agelogit._data import positions
from agelogit._estimators._across_ages import AcrossAges
from agelogit._estimators._pipelines import PipelineParts
from agelogit._fit import AgeLayout, FitOutput, SplineAges, too_few_ages
from agelogit._regression import Coefficients, natural_spline
from agelogit._utils import FloatArray, check_count, check_in_range


class AgeSpline(AcrossAges):
    """Fit each coefficient as a natural cubic spline in age, in one step.

    The estimating equation is summed over the ages, and the sandwich sums each subject's terms
    over them. Results exist at any age within the fitted range.

    Parameters
    ----------
    estimator : AgeSpecificLogisticA, B, DR or LT, or a Pipeline that ends in one
    ages : sequence of float
        The ages that the equation is summed over.
    df : int, default=4
        The parameters of each curve, with knots at quantiles of the ages: 1 is a constant, 2 a
        line, and the number of ages gives `AgeGrid`.
    constant : list of str or int, optional
        Terms that do not vary with age: names as in `summary`, or positions in `coef_`.
    monotone, on_error, n_jobs, verbose
        As in `AgeGrid`. An age that cannot be fitted takes no part in the curves.

    Attributes
    ----------
    ages_, estimators_, intercept_, coef_, censoring_model_
        As in `AgeGrid`.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticB, AgeSpline
    >>> from agelogit.censoring import GapTime, KaplanMeier
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 2000, random_state=0)  # synthetic
    >>> estimator = AgeSpecificLogisticB(censoring_model=GapTime(KaplanMeier()))
    >>> curves = AgeSpline(estimator, range(20, 36), constant=["z2"]).fit(cohort.X, cohort.y)
    >>> curves.predict(cohort.X, ages=[27.5, 32.25]).shape
    (2000, 2)
    """

    def __init__(
        self,
        estimator: Any,
        ages: Any,
        *,
        df: int = 4,
        constant: Sequence[str | int] | None = None,
        monotone: bool = False,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.ages = ages
        self.df = df
        self.constant = constant
        self.monotone = monotone
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _layout(self, n_ages: int, terms: Sequence[str]) -> AgeLayout:
        df = check_count("df", self.df, 1)
        if df > n_ages:
            raise ValueError(too_few_ages(df, n_ages, "given"))
        intercept, *slopes = terms
        named: Any = [] if self.constant is None else self.constant
        named = list(named) if np.iterable(named) and not isinstance(named, str) else [named]
        chosen = positions([term for term in named if term != intercept], slopes, "constant")
        return SplineAges(df, [0] * (intercept in named) + [at + 1 for at in chosen])

    def _store(self, parts: PipelineParts, fit: FitOutput) -> Self:
        self._df = int(self.df)  # set_params after the fit must not change the curves
        return super()._store(parts, fit)

    def _at(self, ages: FloatArray) -> Coefficients:
        results = self._results
        fitted = results.coefficients.fitted
        known = results.ages[fitted]
        wanted = natural_spline(known, self._df, check_in_range(ages, known))
        operator = wanted @ np.linalg.pinv(natural_spline(known, self._df, known))
        return results.coefficients.take(fitted).combined(operator)
