"""Several models on the same subjects with the same weights, and their paired differences."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.exceptions import NotFittedError

from agelogit._data import Cohort, read_cohort
from agelogit._estimators import NamedRisks, as_table, check_models, scopes_of
from agelogit._regression import normal_quantile
from agelogit._scoring import (
    Measure,
    Scope,
    measure_auc_within,
    read_scored_cohort,
    warn_about_lost_weights,
)
from agelogit._utils import check_n_jobs, listed, warn
from agelogit.metrics._folds import fold_numbers, read_folds, warn_about_few_cases
from agelogit.metrics._out_of_fold import FoldedRows, is_refitted, out_of_fold
from agelogit.metrics._table import COLUMNS, chosen_metrics, with_intervals

_DIFFERENCES = ["difference", "difference_se", "difference_lower", "difference_upper"]


def compare(
    models: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    cv: Any = None,
    reference: Any = None,
    metrics: Any = None,
    thresholds: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Score several models on the same subjects, and test each against a reference.

    Parameters
    ----------
    models : dict
        Maps names to models, or to arrays of risks with a column for each age. Without `cv`
        the models must be fitted, on other rows than these.
    X : table of shape (n, p), or None if all are arrays
        As the models take it. The censoring model sees it too.
    y : outcome
    ages : sequence of float, optional
        By default the models' own, in the order of the first.
    cv : int, splitter or list of (train, test) positions, optional
        Refit copies of the models in each fold, and score the pooled out-of-fold risks. Each
        row must be held out once, with its whole cluster. A number gives random folds with
        about equal numbers of cases. Arrays and a ``FrozenEstimator`` are not refitted. Every
        model's AUC takes only the pairs of a case and a control that share a fold.
    reference : optional
        The name of the model that is subtracted from the others. By default the first.
    metrics : str or list of str, optional
        As in `evaluate`.
    thresholds : sequence of float, optional
        Adds the net benefit at each, as in `evaluate`.
    censoring_model : survival estimator, optional
        A copy is fitted once, on all rows, and weights every score. By default
        `CensoringForest`, or `KaplanMeier` if `X` is None.
    sample_weight : array of shape (n,), optional
        For the scores, and with `cv` for the fits too.
    cluster : array of shape (n,), optional
        Labels of groups whose members are not independent.
    weight_type : {"sampling", "frequency"}, default="sampling"
    start_age : float, optional
        For arrays of risks that run from this age. LT models bring their own.
    level : float, default=0.95
    n_jobs : int, optional
        Workers for the folds.
    random_state : int, RandomState or None, default=0
        For the folds, if `cv` is a number.

    Returns
    -------
    DataFrame
        By age, metric and model: `estimate`, `se`, `lower` and `upper`; and for the model minus
        the reference `difference`, `difference_se`, `difference_lower`, `difference_upper` and
        the two-sided `p_value`. The reference's own difference is 0, with NaN for the rest.

    Notes
    -----
    The intervals cover the sampling of the scored subjects, with the risks and the censoring
    weights taken as fixed. With `cv` they thus describe the fits of these folds. They leave out
    how those would change with other training data or other folds, and that the folds share
    training rows, so they are too narrow for a claim about the methods. P-values are not
    adjusted for the number of ages, metrics or models.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.metrics import compare
    >>> cohort = make_cohort("1.2", 1000, random_state=0)  # synthetic
    >>> models = {
    ...     "z1": AgeSpecificLogisticA(30, covariates=["z1"], censoring_model=cohort.censoring),
    ...     "both": AgeSpecificLogisticA(30, censoring_model=cohort.censoring),
    ... }
    >>> table = compare(models, cohort.X, cohort.y, cv=5, censoring_model=cohort.censoring)
    >>> bool(table.loc[(30, "roc_auc", "both"), "difference"] > 0)
    True
    """
    names, chosen = list(check_models(models)), chosen_metrics(metrics, thresholds)
    if reference is not None and reference not in names:
        raise ValueError(f"reference must be one of the names {listed(names)}, not {reference!r}.")
    critical, against = normal_quantile(level), 0 if reference is None else names.index(reference)
    check_n_jobs(n_jobs)
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    if cv is None:
        risks = NamedRisks.of(models, X, y, ages, start_age)
    else:
        everyone = read_cohort(None, y, None, cluster)
        rows = FoldedRows(
            None if X is None else as_table("X", X),
            as_table("y", y),
            None if sample_weight is None else cohort.for_all_rows(cohort.weight),
            everyone.cluster,
            read_folds(cv, everyone, random_state),
        )
        risks = out_of_fold(models, rows, ages, start_age, n_jobs)
        warn_about_few_cases(cohort, rows.splits, risks.ages, risks.start_age)
        if "roc_auc" in chosen:
            fold = fold_numbers(rows.splits)[cohort.kept]
            chosen["roc_auc"] = partial(measure_auc_within, fold=fold)
    blocks = []
    for by_name in risks.scored(X, y, cohort, censoring_model, sample_weight):
        for metric in chosen.values():
            own = [metric(scored, cohort.weight, risk) for scored, risk in by_name.values()]
            base = own[against]
            gaps = [Measure(one.value - base.value, one.influence - base.influence) for one in own]
            blocks.append(
                np.hstack([with_intervals(part, cohort, critical) for part in (own, gaps)])
            )
    _warn_about_own_rows(models, cohort, cv, sample_weight)
    levels: list[Any] = [risks.ages, list(chosen), pd.Index(names, tupleize_cols=False)]
    # Rising codes keep the rows as given, and let .loc[age, metric] work without a warning.
    codes = np.indices([len(one) for one in levels]).reshape(len(levels), -1)
    index = pd.MultiIndex(levels, codes, names=["age", "metric", "model"])
    table = pd.DataFrame(np.vstack(blocks), index, [*COLUMNS, *_DIFFERENCES])
    return table.assign(p_value=2 * ndtr(-np.abs(table["difference"] / table["difference_se"])))


def _warn_about_own_rows(models: Any, cohort: Cohort, cv: Any, sample_weight: Any) -> None:
    scopes: dict[Any, Scope] = {}
    for name, model in models.items():
        with suppress(NotFittedError):  # with `cv` it need not be
            scopes |= scopes_of({name: model})
    own = {name: scope for name, scope in scopes.items() if scope.was_fitted_on(cohort.outcome)}
    if kept := [name for name in own if cv is None or not is_refitted(models[name])]:
        warn(
            f"Model {listed(kept)} was fitted on these very subjects, which flatters it, and a "
            "flexible model the most. Pass other subjects, or cv=5 to refit it in each fold."
        )
    warn_about_lost_weights(scopes, cohort.outcome, sample_weight, by_name=True)
