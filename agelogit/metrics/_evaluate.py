"""All the metrics of a fitted model, by age, with intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from agelogit._data import Cohort, check_same_index, read_cohort, warn_about_clusters
from agelogit._estimators import final_model, risks_by_age
from agelogit._regression import meat, normal_quantile
from agelogit._scoring import ScoredAge, risks_to_score, scored_ages
from agelogit._utils import FloatArray, check_choice
from agelogit.metrics._measures import MEASURES

_ROUNDING = 1e-12


def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    level: float = 0.95,
) -> pd.DataFrame:
    """The Brier score, AUC and average precision of a fitted model, by age, with intervals.

    Pass rows that the model was not fitted on; on its training rows the scores are optimistic.
    An LT model is scored from its starting age.

    Parameters
    ----------
    estimator : fitted model
        Any estimator of this package, or a pipeline or search around one.
    X : table of shape (n, p)
        As ``estimator.predict`` takes it.
    y : outcome
    ages : sequence of float, optional
        By default the model's own.
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` and `y`. By default `CensoringForest`.
    sample_weight : array of shape (n,), optional
    cluster : array of shape (n,), optional
        Labels of groups whose members are not independent.
    weight_type : {"sampling", "frequency"}, default="sampling"
        What `sample_weight` means for the errors, as in the estimators.
    level : float, default=0.95

    Returns
    -------
    DataFrame
        `estimate`, `se`, `lower` and `upper`, by age and metric (`brier_score`, `roc_auc`,
        `average_precision`). An age that was not fitted gives NaN. So do the error and
        interval of a score that no row can move, such as an AUC of 1.

    Notes
    -----
    The errors come from influence functions, and the intervals are symmetric on the log scale
    (Brier score) or the logit scale. They describe this fitted model on new rows, so they leave
    out how the model would change with other training data. They also take the censoring
    weights as known. That makes them somewhat wide if the censoring model is right, and makes
    no allowance for its bias if it is wrong.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.metrics import evaluate
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> scores = evaluate(model, test.X, test.y, censoring_model=test.censoring)
    >>> scores.loc[30].index.tolist()
    ['brier_score', 'roc_auc', 'average_precision']
    """
    critical = normal_quantile(level)
    check_choice("weight_type", weight_type, ("sampling", "frequency"))
    check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
    cohort = read_cohort(None, y, sample_weight, cluster, is_frequency=weight_type == "frequency")
    warn_about_clusters(cohort.cluster)
    wanted, risks = risks_by_age(estimator, X, ages)
    fitted = np.flatnonzero(~np.isnan(risks).all(axis=0))
    estimate, se = np.full((2, len(wanted), len(MEASURES)), np.nan)
    by_age: list[ScoredAge] = []
    if len(fitted):
        start_age = final_model(estimator)._fitted.origin.start_age
        _, by_age = scored_ages(X, y, wanted[fitted], censoring_model, sample_weight, start_age)
    for at, scored in zip(fitted, by_age, strict=True):
        risk = risks_to_score(scored, cohort, risks[:, at])
        measures = [measure(scored, cohort.weight, risk) for measure in MEASURES.values()]
        estimate[at] = [measure.value for measure in measures]
        se[at] = _errors(np.array([measure.influence for measure in measures]), cohort)
    se[se < _ROUNDING] = np.nan

    index = pd.MultiIndex.from_product([wanted, list(MEASURES)], names=["age", "metric"])
    table = pd.DataFrame({"estimate": estimate.ravel(), "se": se.ravel()}, index=index)
    value, margin = table["estimate"], critical * table["se"]
    # A weighted Brier score can pass 1, so only the other two have a logit.
    is_brier = index.get_level_values("metric") == "brier_score"
    for name, sign in (("lower", -1), ("upper", 1)):
        by_log = value * np.exp(sign * margin / value)
        by_logit = expit(logit(value) + sign * margin / (value * (1 - value)))
        table[name] = by_log.where(is_brier, by_logit)
    return table


def _errors(influence: FloatArray, cohort: Cohort) -> FloatArray:
    covariance = meat(
        lambda rows: influence[:, rows].copy(),
        len(influence),
        cohort.sample_weight,
        cluster=cohort.cluster,
        is_frequency=cohort.is_frequency,
    )
    return np.sqrt(np.diag(covariance))
