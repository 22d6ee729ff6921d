"""The public estimator of the risk from a common starting age."""

from collections.abc import Sequence
from typing import Any

from agelogit._approaches import Approach, TruncationApproach, after_start, suggested_start_age
from agelogit._data import Cohort, TimeOrigin
from agelogit._estimators._single_age import AgeSpecificLogistic
from agelogit._utils import check_age, check_choice


class AgeSpecificLogisticLT(AgeSpecificLogistic):
    """Of those free of the event at `start_age`, who has it by `t0`? For left-truncated cohorts.

    Subjects may enter at any age and need not be followed from `start_age` to `t0`: each age's
    hazard is seen through whoever is at risk there. It solves  sum h x (Y* - p) = 0,  where Y*
    is each subject's risk under a working model of the hazard, corrected by their own follow-up.

    Given X, neither entering nor being censored at an age may say anything about the hazard
    there. So X cannot hold the entry age or the birth year, and its columns are read as fixed
    traits. The estimate is unbiased if the working hazard model is right. If only the model of
    who is observed is right, the error is of second order: small, but not zero.

    Parameters
    ----------
    t0 : float, optional
        The age. `AgeGrid` and `AgeSpline` set it themselves.
    start_age : float
        The common starting age. Without it, the error suggests one.
    efficient : bool, default=True
        True gives less weight (h) to subjects of a kind that is seldom observed. If the logistic
        model is wrong, that changes which approximation is estimated.
    covariates : list of str or int, optional
        The columns in the logistic model; by default all. The working models see every column.
    variance : {"sandwich", "bootstrap"}, default="sandwich"
        The sandwich allows for the estimation of the working hazard model.
    n_bootstrap, weight_type, penalty, max_iter, tol, n_jobs, random_state, verbose
        As in `AgeSpecificLogisticA`.

    Attributes
    ----------
    intercept_, coef_, covariance_
        As in `AgeSpecificLogisticA`.
    weights_ : array of shape (n,)
        h, which is 0 for the rows that are left out.

    Notes
    -----
    `diagnostics()` gives the counts `subjects`, `left_out` (no time at risk after `start_age`),
    `at_risk` (at `t0`), `fewest_at_risk` (at any age up to it), `cases` and `unsupported` (the
    group of the `PositivityWarning`); `largest_influence`, the most that one subject moves a
    coefficient, in standard errors; `p_time_since_entry`, the test that the hazard does not depend
    on the time since entry; `converged`, `n_iter` and `failed_replicates`.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("biobank", 4000, random_state=0)  # synthetic
    >>> model = AgeSpecificLogisticLT(t0=75, start_age=50).fit(cohort.X, cohort.y)
    >>> bool(abs(model.coef_ - cohort.true_coef(75)[1:]).max() < 0.3)
    True
    """

    _VARIANCES = ("sandwich", "bootstrap")

    def __init__(
        self,
        t0: float | None = None,
        *,
        start_age: float | None = None,
        efficient: bool = True,
        covariates: Sequence[str | int] | None = None,
        variance: str = "sandwich",
        n_bootstrap: int = 500,
        weight_type: str = "sampling",
        penalty: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.start_age = start_age
        self.efficient = efficient
        self.covariates = covariates
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.weight_type = weight_type
        self.penalty = penalty
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _approach(self) -> Approach:
        check_choice("efficient", self.efficient, (True, False))
        return TruncationApproach(check_age("start_age", self.start_age), bool(self.efficient))

    def _with_origin(self, cohort: Cohort) -> tuple[Cohort, TimeOrigin]:
        if self.start_age is None:
            raise ValueError(
                f"start_age is None. Say where the risks start. {suggested_start_age(cohort)}"
            )
        start_age = check_age("start_age", self.start_age)
        return after_start(cohort, start_age), TimeOrigin(start_age=start_age)
