"""Metrics of given risks at one age, whichever model made them."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import (
    TimeOrigin,
    as_column,
    check_length,
    check_same_index,
    in_pandas,
    read_cohort,
    refuse_rows,
)
from agelogit._scoring import (
    METRICS,
    ScoredAge,
    calibration_bins,
    check_thresholds,
    measure_net_benefit,
    risks_to_score,
    scored_ages,
    with_risks,
)
from agelogit._utils import FloatArray, check_age


def brier_score(
    y: Any,
    risk: Any,
    t0: float,
    *,
    X: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    start_age: float | None = None,
) -> float:
    """The mean squared error of predicted risks. Lower is better.

    It is the mean over the risk set of W (D - risk)^2, where D marks the cases by `t0` and W
    is the inverse probability of censoring weight (IPCW).

    Parameters
    ----------
    y : outcome
    risk : array of shape (n,)
        Predicted probabilities of the event by `t0`.
    t0 : float
        The age. Those who enter later take no part, and a competing event makes a control.
    X : table of shape (n, p), optional
        Columns for the censoring model.
    censoring_model : survival estimator, optional
        A copy is fitted on these rows. By default `CensoringForest` if `X` is given, and
        otherwise `KaplanMeier`, which is biased if censoring depends on the risk or on entry.
    sample_weight : array of shape (n,), optional
    start_age : float, optional
        Score risks that run from this age, as LT's do. Its working models, on `risk` and any
        `X`, then stand in for the censoring model.

    Returns
    -------
    float

    Examples
    --------
    >>> from agelogit import make_outcome
    >>> from agelogit.metrics import brier_score
    >>> y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0])
    >>> brier_score(y, [0.5, 0.5, 0.5, 0.5], 2.5)
    0.25
    """
    scored = _read(y, risk, t0, X, censoring_model, sample_weight, start_age, is_probability=True)
    return METRICS["brier_score"](*scored).value


def roc_auc(
    y: Any,
    risk: Any,
    t0: float,
    *,
    X: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    start_age: float | None = None,
) -> float:
    """The chance that a case has a higher risk than a control, with a tie counted as half.

    This is the cumulative/dynamic AUC at `t0`, with inverse probability of censoring weights.

    Parameters
    ----------
    y : outcome
    risk : array of shape (n,)
        Predicted risks, or any score that is higher for those more at risk.
    t0 : float
        The age. Those who enter later take no part, and a competing event makes a control.
    X : table of shape (n, p), optional
        Columns for the censoring model.
    censoring_model : survival estimator, optional
        A copy is fitted on these rows. By default `CensoringForest` if `X` is given, and
        otherwise `KaplanMeier`, which is biased if censoring depends on the risk or on entry.
    sample_weight : array of shape (n,), optional
    start_age : float, optional
        Score risks that run from this age, as LT's do. Its working models, on `risk` and any
        `X`, then stand in for the censoring model.

    Returns
    -------
    float
        NaN, with a warning, if there is no case or no control.

    Examples
    --------
    >>> from agelogit import make_outcome
    >>> from agelogit.metrics import roc_auc
    >>> y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0])
    >>> roc_auc(y, [0.9, 0.5, 0.2, 0.4], 2.5)
    0.4
    """
    scored = _read(y, risk, t0, X, censoring_model, sample_weight, start_age)
    return METRICS["roc_auc"](*scored).value


def average_precision(
    y: Any,
    risk: Any,
    t0: float,
    *,
    X: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    start_age: float | None = None,
) -> float:
    """The mean, over cases, of the share of cases among those with at least that risk.

    This is the area under the precision-recall steps, with inverse probability of censoring
    weights. A useless score gives about the share of cases.

    Parameters
    ----------
    y : outcome
    risk : array of shape (n,)
        Predicted risks, or any score that is higher for those more at risk.
    t0 : float
        The age. Those who enter later take no part, and a competing event makes a control.
    X : table of shape (n, p), optional
        Columns for the censoring model.
    censoring_model : survival estimator, optional
        A copy is fitted on these rows. By default `CensoringForest` if `X` is given, and
        otherwise `KaplanMeier`, which is biased if censoring depends on the risk or on entry.
    sample_weight : array of shape (n,), optional
    start_age : float, optional
        Score risks that run from this age, as LT's do. Its working models, on `risk` and any
        `X`, then stand in for the censoring model.

    Returns
    -------
    float
        NaN, with a warning, if there is no case.

    Examples
    --------
    >>> from agelogit import make_outcome
    >>> from agelogit.metrics import average_precision
    >>> y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0])
    >>> round(average_precision(y, [0.9, 0.5, 0.2, 0.4], 2.5), 3)
    0.775
    """
    scored = _read(y, risk, t0, X, censoring_model, sample_weight, start_age)
    return METRICS["average_precision"](*scored).value


def calibration_curve(
    y: Any,
    risk: Any,
    t0: float,
    *,
    X: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    start_age: float | None = None,
    n_bins: int = 5,
    strategy: str = "uniform",
) -> tuple[FloatArray, FloatArray]:
    """Observed against predicted risk, in bins of the predicted risk.

    Parameters
    ----------
    y : outcome
    risk : array of shape (n,)
        Predicted probabilities of the event by `t0`.
    t0 : float
        The age. Those who enter later take no part, and a competing event makes a control.
    X : table of shape (n, p), optional
        Columns for the censoring model.
    censoring_model : survival estimator, optional
        A copy is fitted on these rows. By default `CensoringForest` if `X` is given, and
        otherwise `KaplanMeier`, which is biased if censoring depends on the risk or on entry.
    sample_weight : array of shape (n,), optional
    start_age : float, optional
        Score risks that run from this age, as LT's do. Its working models, on `risk` and any
        `X`, then stand in for the censoring model.
    n_bins : int, default=5
    strategy : {"uniform", "quantile"}, default="uniform"
        Bins of equal width on [0, 1], or with equal shares of the risk set. Equal risks stay
        in one bin.

    Returns
    -------
    observed : array
        The censoring-weighted share of cases in each bin. Empty bins are left out, and a bin
        in which everyone is censored gives NaN with a warning.
    predicted : array
        The mean predicted risk in each bin.

    Examples
    --------
    >>> from agelogit import make_outcome
    >>> from agelogit.metrics import calibration_curve
    >>> y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0])
    >>> calibration_curve(y, [0.6, 0.6, 0.6, 0.6], 2.5)
    (array([0.625]), array([0.6]))
    """
    scored = _read(y, risk, t0, X, censoring_model, sample_weight, start_age, is_probability=True)
    return calibration_bins(*scored, n_bins, strategy)


def net_benefit(
    y: Any,
    risk: Any,
    t0: float,
    thresholds: Any,
    *,
    X: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    start_age: float | None = None,
) -> FloatArray:
    """The net benefit of treating those whose risk is at or above each threshold.

    At a threshold t it is TP - FP t / (1 - t), where TP and FP are the censoring-weighted shares
    of the risk set who are treated and are cases, or controls. Treating nobody gives 0, and a
    risk of 1 for everyone gives the net benefit of treating all. For intervals and differences,
    pass `thresholds` to `evaluate` or `compare`.

    Parameters
    ----------
    y : outcome
    risk : array of shape (n,)
        Predicted probabilities of the event by `t0`.
    t0 : float
        The age. Those who enter later take no part, and a competing event makes a control.
    thresholds : sequence of float
        Risks at which one would treat, from 0 up to but not including 1. A risk that equals one
        but for rounding, as 0.15 does ``0.05 + 0.1``, is treated.
    X : table of shape (n, p), optional
        Columns for the censoring model.
    censoring_model : survival estimator, optional
        A copy is fitted on these rows. By default `CensoringForest` if `X` is given, and
        otherwise `KaplanMeier`, which is biased if censoring depends on the risk or on entry.
    sample_weight : array of shape (n,), optional
    start_age : float, optional
        Score risks that run from this age, as LT's do. Its working models, on `risk` and any
        `X`, then stand in for the censoring model.

    Returns
    -------
    array with one value for each threshold

    Examples
    --------
    >>> from agelogit import make_outcome
    >>> from agelogit.metrics import net_benefit
    >>> y = make_outcome([1, 1, 2, 3], [1, 0, 1, 0])
    >>> net_benefit(y, [0.9, 0.5, 0.2, 0.4], 2.5, [0.2, 0.5])
    array([0.53125, 0.25   ])
    """
    cuts = check_thresholds(thresholds)
    scored = _read(y, risk, t0, X, censoring_model, sample_weight, start_age, is_probability=True)
    return np.array([measure_net_benefit(*scored, one).value for one in cuts])


def _read(
    y: Any,
    risk: Any,
    t0: float,
    X: Any,
    censoring_model: Any,
    sample_weight: Any,
    start_age: float | None,
    *,
    is_probability: bool = False,
) -> tuple[ScoredAge, FloatArray, FloatArray]:
    """Who counts as what, and their sample weights and risks."""
    ages = np.array([check_age("t0", t0)])
    check_same_index(y=y, risk=risk, X=X, sample_weight=sample_weight)
    values, origin = _read_risk(risk, is_probability), TimeOrigin.of(start_age)
    if not origin.is_from_entry:
        check_length("risk", len(values), len(read_cohort(None, y)))
    X = with_risks(X, [values[:, None]], ages, origin)
    cohort, (scored,) = scored_ages(X, y, ages, origin, censoring_model, sample_weight)
    return scored, cohort.weight, risks_to_score(scored, cohort, values)


def _read_risk(risk: Any, is_probability: bool) -> FloatArray:
    risk = in_pandas("risk", risk)
    if np.ndim(risk) != 1:
        raise ValueError(
            f"risk must hold one value per subject, but has shape {np.shape(risk)}. Pass "
            "model.predict(X), or for a model across ages its column for t0."
        )
    numbers = pd.to_numeric(as_column("risk", risk), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if is_probability:
        refuse_rows(
            (values < 0) | (values > 1),
            "risk is outside [0, 1]",
            "Pass probabilities, such as model.predict(X), not log-odds, scores or percentages.",
        )
    return values
