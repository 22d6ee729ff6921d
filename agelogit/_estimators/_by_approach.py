"""The public estimators at one age: A, B and DR from entry, and LT from a common starting age."""

from abc import ABC
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from agelogit._approaches import (
    Approach,
    FittedA,
    FittedB,
    FittedDR,
    TruncationApproach,
    WeightedApproach,
    after_start,
    suggested_start_age,
)
from agelogit._data import Cohort, RiskSet, TimeOrigin, positions, refuse_rows
from agelogit._estimators._base import AgeSpecificLogistic
from agelogit._findings import Finding
from agelogit._regression import TIME_TERM
from agelogit._utils import check_age, check_choice, check_number, differs, message
from agelogit.censoring import CensoringForest


class RiskFromEntry(AgeSpecificLogistic, ABC):
    """What A, B and DR share: their arguments, and the model of censoring G."""

    # For pickles from before these were arguments.
    entry_column: str | int | None = None
    start_age: float | None = None

    def __init__(
        self,
        t0: float | None = None,
        *,
        censoring_model: Any = None,
        covariates: Sequence[str | int] | None = None,
        entry_column: str | int | None = None,
        start_age: float | None = None,
        risk_set: bool = True,
        variance: str = "sandwich",
        n_bootstrap: int = 500,
        weight_type: str = "sampling",
        max_weight: float | None = None,
        penalty: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.censoring_model = censoring_model
        self.covariates = covariates
        self.entry_column = entry_column
        self.start_age = start_age
        self.risk_set = risk_set
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.weight_type = weight_type
        self.max_weight = max_weight
        self.penalty = penalty
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _weighted(self, build: Any) -> WeightedApproach:
        check_choice("risk_set", self.risk_set, (True, False))
        risk_set: RiskSet = "entered" if self.risk_set else "all"
        if self.entry_column is not None:
            if not self.risk_set:
                raise ValueError(
                    "risk_set=False keeps those who enter after t0, who have no time at risk for "
                    "entry_column's term. Leave one of the two arguments out."
                )
            risk_set = "entered before"
        model, cap = self.censoring_model, self.max_weight
        return WeightedApproach(
            build,
            CensoringForest(random_state=self.random_state) if model is None else model,
            risk_set,
            None if cap is None else check_number("max_weight", cap, 1),
        )

    def _settings_findings(self) -> Iterator[Finding]:
        if not self.risk_set:
            yield Finding.of("late_entrants_kept")
        yield from super()._settings_findings()

    def _with_origin(self, cohort: Cohort) -> tuple[Cohort, TimeOrigin]:
        if self.start_age is not None:
            origin = replace(TimeOrigin.of(self.start_age), is_landmark=True)
            return after_start(cohort, origin), origin
        if self.entry_column is None:
            return cohort, TimeOrigin()
        labels, entry = cohort.features.labels, cohort.outcome.entry
        (position,) = positions([self.entry_column], labels, "entry_column")
        if TIME_TERM in labels:
            text = "<<entry_column|The entry age>> adds the term {term!r}. Rename that column."
            raise ValueError(message(text, term=TIME_TERM))
        if np.ptp(entry) == 0:
            text = (
                "<<entry_column|A term for the entry age>> needs entry ages that differ, but in "
                "{arg.y} all are {entry:g}. <<Pass entry= to make_outcome, or leave entry_column "
                "out|Leave that column out of {arg.formula}>>."
            )
            raise ValueError(message(text, entry=entry[0]))
        column = cohort.features.values[:, position]
        refuse_rows(
            cohort.for_all_rows(differs(column, entry) * 1.0) > 0,
            f"The entry_column {labels[position]!r} differs from the entry age in y",
            "It must be that very age: not rounded, and in a pipeline neither centred nor scaled.",
        )
        return cohort, TimeOrigin(entry_column=position)


_SHARED_ARGUMENTS = signature(RiskFromEntry).parameters
_SHARED_DOC = """
    The model is  logit p = intercept + coef' Z,  where p is the risk between entry and `t0` of a
    subject with the columns Z who has entered by then. Above, x is (1, Z), and D is 1 for a case
    by `t0`. W is the inverse probability of censoring weight (IPCW): 1 / G(min(U, t0)) for a
    subject who leaves at age U and whose status at `t0` is known, and 0 otherwise. G is the
    probability of being still uncensored. Each subject's term is multiplied by the sample weight.

    Parameters
    ----------
    t0 : float, optional
        The age. `AgeGrid` and `AgeSpline` set it themselves.
    censoring_model : survival estimator, optional
        The model of G, fitted on a copy and on every column of X. By default a
        `CensoringForest`. Other libraries' models see only X, so make the entry age a column
        or wrap them in `GapTime`.
    covariates : list of str or int, optional
        The columns in the logistic model. By default all; ``[]`` is the intercept alone.
    entry_column : str or int, optional
        The column of X that holds the entry age; keep it among `covariates` too. It adds the
        last term, `log_time_at_risk`, so that the risk falls to 0 as entry nears `t0`. A
        prediction is then 0 at the subject's entry, and NaN before it.
    start_age : float, optional
        A landmark: the risk then runs from this age, among those who are event-free and under
        observation at it, and `entry_column` adds no term. `AgeLandmarks` sets it itself.
    risk_set : bool, default=True
        False keeps those who enter after `t0`, as Im et al. do. That biases early ages.
    variance : {{"sandwich", "corrected", "jackknife", "bootstrap"}}, default="sandwich"
        The sandwich treats G as known. "corrected" adds its estimation, for `KaplanMeier` and
        Cox models. The bootstrap refits it, and works with any model. The jackknife is for few
        clusters or very unequal weights: it replaces each cluster's (or subject's) H^-1 u in the
        sandwich by (H - H_g)^-1 u, and uses t with one degree of freedom fewer than clusters.
    n_bootstrap : int, default=500
    weight_type : {{"sampling", "frequency"}}, default="sampling"
        Whether `sample_weight` holds survey or case-cohort weights, or counts of repeated rows.
    max_weight : float, optional
        A cap on the weights. It trades bias for variance; `diagnostics` counts those capped.
    penalty : float, default=0.0
        A ridge penalty: half of it times the squared slopes of the standardised columns is
        added to the mean loss. Standard errors are then approximate, and ignore its bias.
    max_iter : int, default=100
    tol : float, default=1e-8
        The bound on the mean gradient and on the relative Newton decrement.
    n_jobs : int, optional
        Workers for the forest and the bootstrap. Results do not depend on it.
    random_state : int, RandomState or None, default=0
        Seeds the default forest and the bootstrap.
    verbose : int, default=0
        Above 0, shows a progress bar.{parameters}

    Attributes
    ----------
    intercept_ : float
    coef_ : array of shape (p,)
    covariance_ : array of shape (p + 1, p + 1)
        The intercept comes first. NaN for a separated term.
    weights_ : array of shape (n,)
        The IPCW, which are 0 outside the risk set and for rows of sample weight 0.
    censoring_model_ : survival estimator
        The fitted copy. None if it failed, but nobody is censored before `t0`.{attributes}

    References
    ----------
    Zhou, Hu, Xiong and Yuan (2026). Age-Specific Logistic Regression with Complex Event Time
    Data. arXiv:2603.23767.

    Examples
    --------
    >>> from agelogit import {name}
    >>> from agelogit.censoring import GapTime, KaplanMeier
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 2000, random_state=0)  # synthetic
    >>> model = {name}(t0=30, censoring_model=GapTime(KaplanMeier()))
    >>> model.fit(cohort.X, cohort.y).summary().index.tolist()
    ['intercept', 'z1', 'z2']
    >>> model.predict_proba(cohort.X).shape
    (2000, 2)
    """


def _describe(cls: type, parameters: str = "", attributes: str = "") -> None:
    shared = _SHARED_DOC.format(name=cls.__name__, parameters=parameters, attributes=attributes)
    cls.__doc__ = f"{(cls.__doc__ or '').rstrip()}\n{shared}"


class AgeSpecificLogisticA(RiskFromEntry):
    """Approach A: IPCW logistic regression on those whose status at `t0` is known.

    It solves  sum W x (D - p) = 0  over the risk set.
    """

    def _approach(self) -> Approach:
        return self._weighted(FittedA)


class AgeSpecificLogisticB(RiskFromEntry):
    """Approach B: logistic regression on everyone at risk, with an IPCW response.

    It solves  sum x (D W - p) = 0  over the risk set.
    """

    def _approach(self) -> Approach:
        return self._weighted(FittedB)


class AgeSpecificLogisticDR(RiskFromEntry):
    """The doubly robust (augmented IPCW) approach, which also learns from the censored.

    It solves  sum h x (Y* - p) = 0  over the risk set, which extends approach B of Zhou et al.
    The pseudo-outcome Y* is D W plus an augmentation from a working model of the event, and its
    mean is the true risk if either that model or G is right. h is a precision weight.
    """

    _IS_DOUBLY_ROBUST = True

    def __init__(
        self,
        t0: float | None = None,
        *,
        censoring_model: Any = None,
        outcome_model: Any = None,
        efficient: bool = True,
        covariates: Sequence[str | int] | None = None,
        entry_column: str | int | None = None,
        start_age: float | None = None,
        risk_set: bool = True,
        variance: str = "sandwich",
        n_bootstrap: int = 500,
        weight_type: str = "sampling",
        max_weight: float | None = None,
        penalty: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        shared = {name: value for name, value in locals().items() if name in _SHARED_ARGUMENTS}
        super().__init__(**shared)
        self.outcome_model = outcome_model
        self.efficient = efficient

    def _approach(self) -> Approach:
        check_choice("efficient", self.efficient, (True, False))
        return self._weighted(partial(FittedDR, self.outcome_model, bool(self.efficient)))


_describe(
    AgeSpecificLogisticDR,
    parameters="""
    outcome_model : survival estimator, optional
        The working model, fitted on a copy. By default a piecewise-exponential hazard, smooth
        in age, on every column of X and the entry age; the standard errors allow for its
        estimation. They treat any other model as known, so prefer the bootstrap with one.
    efficient : bool, default=True
        True gives less weight (h) to subjects whose follow-up is poor. If the logistic model is
        wrong, that changes which approximation is estimated. False sets h = 1, and aims at the
        same one as A and B.""",
    attributes="""
    outcome_model_ : survival estimator or None
        The fitted copy of `outcome_model`, if one was given and needed.""",
)
_describe(AgeSpecificLogisticA)
_describe(AgeSpecificLogisticB)


class AgeSpecificLogisticLT(AgeSpecificLogistic):
    """The risk by `t0` of those who are event-free at `start_age`, for left-truncated cohorts.

    The model is  logit p = intercept + coef' Z,  where p is the risk between `start_age` and `t0`.
    Subjects may enter at any age (delayed entry) and need not be followed throughout: the hazard
    at each age is estimated from those at risk there. With x = (1, Z), it solves
    sum h x (Y* - p) = 0.  The pseudo-outcome Y* is a subject's risk under a working model of the
    hazard, with a one-step correction from their own follow-up, and h is a precision weight.
    This extends the model of Zhou et al., whose risks run from entry.

    Given X, neither entering nor being censored at an age may say anything about the hazard
    there. So X cannot hold the entry age or the birth year, and its columns are read as fixed
    traits. The estimate is unbiased if the working hazard model is right. If only the model of
    who is observed is right, the bias is of second order: small, but not zero.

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
    variance : {"sandwich", "jackknife", "bootstrap"}, default="sandwich"
        All allow for the estimation of the working hazard model. The jackknife is for few
        clusters or very unequal weights.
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

    References
    ----------
    Zhou, Hu, Xiong and Yuan (2026). Age-Specific Logistic Regression with Complex Event Time
    Data. arXiv:2603.23767.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("biobank", 4000, random_state=0)  # synthetic
    >>> model = AgeSpecificLogisticLT(t0=75, start_age=50).fit(cohort.X, cohort.y)
    >>> bool(abs(model.coef_ - cohort.true_coef(75)[1:]).max() < 0.3)
    True
    """

    _VARIANCES = ("sandwich", "jackknife", "bootstrap")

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
        origin = TimeOrigin.of(self.start_age)
        return after_start(cohort, origin), origin
