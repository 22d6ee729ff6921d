"""The public estimators of the risk from entry: one short class for each approach."""

from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Any

from agelogit._approaches import Approach, FittedA, FittedB, FittedDR
from agelogit._estimators._from_entry import RiskFromEntry
from agelogit._utils import check_choice

_SHARED_ARGUMENTS = signature(RiskFromEntry).parameters
_SHARED_DOC = """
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
        The column of X that holds the entry age; it need not be among `covariates`. It adds the
        last term, `log_time_at_risk`, so that the risk falls to 0 as entry nears `t0`. A
        prediction is then 0 at the subject's entry, and NaN before it.
    risk_set : bool, default=True
        False keeps those who enter after `t0`, as Im et al. do. That biases early ages.
    variance : {{"sandwich", "corrected", "bootstrap"}}, default="sandwich"
        The sandwich treats G as known. "corrected" adds its estimation, for `KaplanMeier` and
        Cox models. The bootstrap refits it, and works with any model.
    n_bootstrap : int, default=500
    weight_type : {{"sampling", "frequency"}}, default="sampling"
        Whether `sample_weight` holds survey or case-cohort weights, or counts of repeated rows.
    max_weight : float, optional
        A cap on the weights. It trades bias for variance; `diagnostics` counts those capped.
    penalty : float, default=0.0
        A ridge penalty: half of it times the squared slopes of the standardised columns is
        added to the mean loss. Errors are then approximate, and ignore its bias.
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
        W, which is 0 outside the risk set and for rows of sample weight 0.
    censoring_model_ : survival estimator
        The fitted copy. None if it failed, but nobody is censored before `t0`.{attributes}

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
    """Approach A: logistic regression on those whose status is known, weighted by 1 / G.

    It solves  sum W x (D - p) = 0  over the risk set, for the risk between entry and `t0`.
    """

    def _approach(self) -> Approach:
        return self._weighted(FittedA)


class AgeSpecificLogisticB(RiskFromEntry):
    """Approach B: logistic regression on everyone at risk, with the response weighted by 1 / G.

    It solves  sum x (D W - p) = 0  over the risk set, for the risk between entry and `t0`.
    """

    def _approach(self) -> Approach:
        return self._weighted(FittedB)


class AgeSpecificLogisticDR(RiskFromEntry):
    """The doubly robust approach, which also learns from the follow-up of the censored.

    It solves  sum h x (Y* - p) = 0  over the risk set, for the risk between entry and `t0`.
    Y* is D W plus an augmentation from a working model of the event, and its mean is the true
    risk if either that model or G is right.
    """

    def __init__(
        self,
        t0: float | None = None,
        *,
        censoring_model: Any = None,
        outcome_model: Any = None,
        efficient: bool = True,
        covariates: Sequence[str | int] | None = None,
        entry_column: str | int | None = None,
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
        in age, on every column of X and the entry age; the errors allow for its estimation.
        They treat any other model as known, so prefer the bootstrap with one.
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
