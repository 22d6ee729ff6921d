"""All the metrics of a fitted model, by age, with intervals."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit._estimators import UNNAMED, NamedRisks, is_model, scopes_of
from agelogit._regression import normal_quantile
from agelogit._scoring import read_scored_cohort, warn_about_lost_weights
from agelogit.metrics._table import COLUMNS, chosen_metrics, with_intervals


def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    metrics: Any = None,
    thresholds: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The accuracy of a fitted model or of given risks, by age, with intervals.

    Pass rows that the model was not fitted on; on its training rows the scores are optimistic.
    An LT model is scored from its starting age.

    Parameters
    ----------
    estimator : fitted model, or array of shape (n,) or (n, k)
        Any estimator of this package, or a pipeline or search around one. Or risks from
        anywhere, such as ``cross_val_predict``, with a column for each of `ages`.
    X : table of shape (n, p)
        As ``estimator.predict`` takes it. With an array of risks it may be None.
    y : outcome
    ages : sequence of float, optional
        By default the model's own.
    metrics : str or list of str, optional
        By default "brier_score", "roc_auc" and "average_precision". The others are
        "scaled_brier_score", "calibration_slope", "calibration_intercept" (with the slope held
        at 1) and "observed_to_expected"; "all" gives the seven.
    thresholds : sequence of float, optional
        Adds `net_benefit` at each of these risks, under names such as "net_benefit_0.1".
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` and `y`. By default `CensoringForest`, or `KaplanMeier`
        if `X` is None.
    sample_weight : array of shape (n,), optional
    cluster : array of shape (n,), optional
        Labels of groups whose members are not independent.
    weight_type : {"sampling", "frequency"}, default="sampling"
        What `sample_weight` means for the errors, as in the estimators.
    start_age : float, optional
        For an array of risks that run from this age.
    level : float, default=0.95

    Returns
    -------
    DataFrame
        `estimate`, `se`, `lower` and `upper`, by age and metric. An age that was not fitted
        gives NaN. So do the error and interval of a score that no row can move, such as an AUC
        of 1.

    Notes
    -----
    The errors come from influence functions. The intervals are symmetric on the log scale (Brier
    score, one minus the scaled one, observed to expected), the logit scale (AUC, average
    precision) or the metric's own. They describe this fitted model on new rows, so they leave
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
    critical, chosen = normal_quantile(level), chosen_metrics(metrics, thresholds)
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    risks = NamedRisks.of({UNNAMED: estimator}, X, y, ages, start_age)
    scopes = scopes_of({UNNAMED: estimator})
    warn_about_lost_weights(scopes, cohort.outcome, sample_weight, by_name=False)
    # An array that is all NaN is a mistake, and is refused below.
    failed = np.isnan(risks.risks[UNNAMED]).all(axis=0) & is_model(estimator)
    rows = np.full((len(risks.ages), len(chosen), len(COLUMNS)), np.nan)
    if len(fitted := np.flatnonzero(~failed)):
        by_age = risks.at(fitted).scored(X, y, cohort, censoring_model, sample_weight)
        for at, by_name in zip(fitted, by_age, strict=True):
            scored, risk = by_name[UNNAMED]
            measures = [metric(scored, cohort.weight, risk) for metric in chosen.values()]
            rows[at] = with_intervals(measures, cohort, critical)
    index = pd.MultiIndex.from_product([risks.ages, list(chosen)], names=["age", "metric"])
    return pd.DataFrame(rows.reshape(len(index), -1), index, COLUMNS)
