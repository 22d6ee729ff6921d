"""A separate logistic regression at each of many ages."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from agelogit._estimators._across_ages import AcrossAges
from agelogit._fit import AgeLayout, SeparateAges
from agelogit._regression import Coefficients
from agelogit._utils import FloatArray, as_fitted, listed


class AgeGrid(AcrossAges):
    """Fit an estimator at each of many ages, with one fit of the censoring model.

    Each age gives the same result as the estimator fitted at that age alone.

    Parameters
    ----------
    estimator : AgeSpecificLogisticA, B, DR or LT, or a Pipeline that ends in one
        Its `t0` is ignored. A pipeline's transformers are fitted once.
    ages : sequence of float
        Results keep this order.
    monotone : bool, default=False
        True makes each subject's predicted risk non-decreasing in age, by isotonic regression.
        Coefficients and standard errors stay as they are.
    on_error : {"warn", "raise"}, default="warn"
        An age that cannot be fitted gives NaN and one warning, or an error. If none can be
        fitted it is always an error.
    n_jobs : int, optional
        Workers for the forest, the ages and the bootstrap. By default the estimator's own.
    verbose : int, default=0
        Above 0, shows progress bars.

    Attributes
    ----------
    ages_ : array of shape (k,)
    estimators_ : list
        The fitted estimator, or pipeline, at each age.
    intercept_ : array of shape (k,)
    coef_ : array of shape (k, p)
    censoring_model_ : survival estimator
        The fitted copy that all the ages share.

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticB
    >>> from agelogit.censoring import GapTime, KaplanMeier
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 2000, random_state=0)  # synthetic
    >>> estimator = AgeSpecificLogisticB(censoring_model=GapTime(KaplanMeier()))
    >>> grid = AgeGrid(estimator, ages=range(20, 36)).fit(cohort.X, cohort.y)
    >>> grid.predict(cohort.X).shape
    (2000, 16)
    >>> grid.summary().loc[30].index.tolist()
    ['intercept', 'z1', 'z2']
    """

    def __init__(
        self,
        estimator: Any,
        ages: Any,
        *,
        monotone: bool = False,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.ages = ages
        self.monotone = monotone
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _layout(self, n_ages: int, terms: Sequence[str]) -> AgeLayout:
        return SeparateAges()

    def _at(self, ages: FloatArray) -> Coefficients:
        results = self._results
        matches = as_fitted(ages, results.ages)[:, None] == results.ages
        if not matches.any(axis=1).all():
            raise ValueError(
                f"Age {listed(ages[~matches.any(axis=1)].tolist())} is not among the grid's ages, "
                f"{listed(results.ages.tolist())}. Add it to `ages`, or use AgeSpline."
            )
        return results.coefficients.take(np.argmax(matches, axis=1))
