"""Tables of metrics with confidence intervals: of one model, or of several side by side."""

from contextlib import nullcontext, suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from agelogit._data import Cohort, read_cohort
from agelogit._estimators import (
    UNNAMED,
    ModelView,
    NamedRisks,
    as_table,
    check_models,
    is_model,
    naming,
    one_warning_per_code,
    views_of,
    warn_about_lost_weights,
)
from agelogit._findings import warn
from agelogit._scoring import (
    AT_THRESHOLD,
    METRICS,
    Metric,
    Score,
    ScoredAge,
    check_thresholds,
    measure_at_threshold,
    measure_auc_within,
    measure_net_benefit,
    read_scored_cohort,
)
from agelogit._utils import FloatArray, check_level, check_n_jobs, exact_age, listed
from agelogit.metrics._by_start_age import by_start_age, has_start_ages
from agelogit.metrics._copies import models_by_copy, read_copies
from agelogit.metrics._folds import (
    FoldedRows,
    fold_numbers,
    is_refitted,
    out_of_fold,
    read_folds,
    warn_about_few_cases,
)

_DIFFERENCES = ["difference", "difference_se", "difference_lower", "difference_upper"]
COLUMNS = ["estimate", "se", "lower", "upper"]
_DEFAULT = ("brier_score", "roc_auc", "average_precision")


def evaluate(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    cv: Any = None,
    metrics: Any = None,
    thresholds: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    subject: Any = None,
    measured_at: Any = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """The accuracy of a fitted model or of given risks, by age, with intervals.

    Pass rows that the model was not fitted on, or `cv`: on its training rows the scores are
    optimistic. An LT model is scored from its starting age.

    Parameters
    ----------
    estimator : fitted model, or array of shape (n,) or (n, k)
        Any estimator of this package, or a pipeline or search around one. Or risks from
        anywhere, such as ``cross_val_predict``, with a column for each of `ages`.
    X : table of shape (n, p), or a list of imputed copies of it
        As ``estimator.predict`` takes it. With an array of risks it may be None. Each copy is
        scored, and the scores are pooled by Rubin's rules. `estimator` may then be a list too,
        with a model or an array for each copy.
    y : outcome
    ages : sequence of float, optional
        By default the model's own.
    cv : int, splitter or list of (train, test) positions, optional
        Refit the model in each fold, as `compare` does. A subject has one fold in all the copies.
    metrics : str or list of str, optional
        By default "brier_score", "roc_auc" and "average_precision". The others are
        "scaled_brier_score", "calibration_slope", "calibration_intercept" (with the slope held
        at 1) and "observed_to_expected"; "all" gives the seven. With `thresholds` there are also
        "sensitivity", "specificity", "ppv" and "npv", the positive and negative predictive values.
    thresholds : sequence of float, optional
        Adds `net_benefit` at each of these risks, under names such as "net_benefit_0.1". A risk
        at or above one is a positive test, which gives names such as "sensitivity_0.1".
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` and `y`. By default `CensoringForest`, or `KaplanMeier`
        if `X` is None.
    sample_weight : array of shape (n,), optional
    cluster : array of shape (n,), optional
        Labels of groups whose members are not independent.
    weight_type : {"sampling", "frequency"}, default="sampling"
        What `sample_weight` means for the standard errors, as in the estimators.
    start_age : float, optional
        For an array of risks that run from this age.
    subject, measured_at : optional
        For an `AgeLandmarks` with a row for each visit, as in its `fit`. Each start age is scored
        on its own subjects, and the table gains the level `start_age`.
    level : float, default=0.95
    n_jobs, random_state
        For the folds, as in `compare`.

    Returns
    -------
    DataFrame
        `estimate`, `se`, `lower` and `upper`, by age and metric. An age that was not fitted
        gives NaN. So do the standard error and interval of a score that no row can move, such as
        an AUC of 1.

    Notes
    -----
    The standard errors come from influence functions. The confidence intervals are symmetric on the
    log scale (Brier score, one minus the scaled one, observed to expected), the logit scale (AUC,
    average precision) or the metric's own, and are Wilson's for the four proportions at a
    threshold. A competing event makes a control. The intervals describe this fitted model on new
    rows, so they leave out how the model would change with other training data. They also take the
    inverse probability of censoring weights (IPCW) as known. That makes them somewhat wide if the
    censoring model is right, and makes no allowance for its bias if it is wrong.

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
    if has_start_ages([estimator], subject, measured_at):
        arguments = {name: value for name, value in locals().items() if name != "estimator"}
        return by_start_age(
            lambda own, **rest: evaluate(own[UNNAMED], **rest), {UNNAMED: estimator}, **arguments
        )
    check_level(level)
    if cv is not None:
        table = compare(
            {"estimator": estimator},
            X,
            y,
            ages=ages,
            cv=cv,
            metrics=metrics,
            thresholds=thresholds,
            censoring_model=censoring_model,
            sample_weight=sample_weight,
            cluster=cluster,
            weight_type=weight_type,
            start_age=start_age,
            level=level,
            n_jobs=n_jobs,
            random_state=random_state,
        )
        return table.droplevel("model")[COLUMNS]
    chosen, copies, by_copy = _chosen_metrics(metrics, thresholds), read_copies(X, y), []
    cohort = read_scored_cohort(copies[0], y, sample_weight, cluster, weight_type)
    own_models = models_by_copy({UNNAMED: estimator}, len(copies), len(y))
    with one_warning_per_code() if len(copies) > 1 else nullcontext():
        for models, copy in zip(own_models, copies, strict=True):
            risks = NamedRisks.of(models, copy, y, ages, start_age)
            warn_about_lost_weights(views_of(models), cohort.outcome, sample_weight)
            # An array that is all NaN is a mistake, and is refused below.
            failed = np.isnan(risks.risks[UNNAMED]).all(axis=0) & is_model(models[UNNAMED])
            scores = {(age, name): Score() for age in risks.ages for name in chosen}
            if len(fitted := np.flatnonzero(~failed)):
                by_age = risks.at(fitted).scored(copy, y, cohort, censoring_model, sample_weight)
                for (scored, risk), (name, metric) in product(by_age, chosen.items()):
                    measure = metric(scored, cohort.weight, risk[UNNAMED])
                    scores[scored.age, name] = Score.of(measure, cohort)
            by_copy.append(scores)
    index = pd.MultiIndex.from_product([risks.ages, list(chosen)], names=["age", "metric"])
    pooled = _pooled(by_copy)
    return pd.DataFrame([pooled[key].row(level) for key in index], index, COLUMNS)


def _pooled(by_copy: list[dict[Any, Score]]) -> dict[Any, Score]:
    if any(one.keys() != by_copy[0].keys() for one in by_copy):
        raise ValueError("The imputed copies' models differ in their ages. Pass ages.")
    return {key: Score.pooled([one[key] for one in by_copy]) for key in by_copy[0]}


@one_warning_per_code()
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
    subject: Any = None,
    measured_at: Any = None,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Score several models on the same subjects, and test each against a reference.

    A fault that several models or folds share gives one warning, which names them.

    Parameters
    ----------
    models : dict
        Maps names to models, or to arrays of risks with a column for each age. Without `cv`
        the models must be fitted, on other rows than these.
    X : table of shape (n, p), or None if all are arrays
        As the models take it. The censoring model sees it too. A list of imputed copies is
        pooled, as in `evaluate`.
    y : outcome
    ages : sequence of float, optional
        By default the models' own, in the order of the first.
    cv : int, splitter or list of (train, test) positions, optional
        Refit copies of the models in each fold, and score the pooled out-of-fold risks. Each
        row must be held out once, with its whole cluster. A number gives random folds with
        about equal numbers of cases. Arrays and a ``FrozenEstimator`` are not refitted, and of a
        recalibrated model only the recalibration is. Every model's AUC takes only the pairs of a
        case and a control that share a fold.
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
    subject, measured_at : optional
        As in `evaluate`. All the models must then be an `AgeLandmarks`, with the same start ages.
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
    if has_start_ages(check_models(models).values(), subject, measured_at):
        return by_start_age(compare, **locals())
    names, chosen = list(check_models(models)), _chosen_metrics(metrics, thresholds)
    if reference is not None and reference not in names:
        raise ValueError(f"reference must be one of the names {listed(names)}, not {reference!r}.")
    against = names[0] if reference is None else reference
    check_level(level)
    check_n_jobs(n_jobs)
    copies, estimates, differences = read_copies(X, y), [], []
    cohort = read_scored_cohort(copies[0], y, sample_weight, cluster, weight_type)
    if cv is not None:
        everyone = read_cohort(None, y, None, cluster)
        weight = None if sample_weight is None else cohort.for_all_rows(cohort.weight)
        splits = read_folds(cv, everyone, random_state)  # the same for every copy
        if "roc_auc" in chosen:
            chosen["roc_auc"] = partial(measure_auc_within, fold=fold_numbers(splits)[cohort.kept])
    for own, copy in zip(models_by_copy(models, len(copies), len(y)), copies, strict=True):
        if cv is None:
            risks = NamedRisks.of(own, copy, y, ages, start_age)
        else:
            table = None if copy is None else as_table("X", copy)
            rows = FoldedRows(table, as_table("y", y), weight, everyone.cluster, splits)
            risks = out_of_fold(own, rows, ages, start_age, n_jobs)
            warn_about_few_cases(cohort, splits, risks)
        by_age = risks.scored(copy, y, cohort, censoring_model, sample_weight)
        scores, gaps = _side_by_side(by_age, chosen, cohort, against)
        estimates.append(scores)
        differences.append(gaps)
        _warn_about_own_rows(own, cohort, cv, sample_weight)
    scores, gaps = _pooled(estimates), _pooled(differences)
    cells = [
        [*scores[key].row(level), *gaps[key].row(level), gaps[key].p_value]
        for key in product(risks.ages, chosen, names)
    ]
    levels: list[Any] = [risks.ages, list(chosen), pd.Index(names, tupleize_cols=False)]
    # Rising codes keep the rows as given, and let .loc[age, metric] work without a warning.
    codes = np.indices([len(one) for one in levels]).reshape(len(levels), -1)
    index = pd.MultiIndex(levels, codes, names=["age", "metric", "model"])
    return pd.DataFrame(cells, index, [*COLUMNS, *_DIFFERENCES, "p_value"])


def _side_by_side(
    by_age: list[tuple[ScoredAge, dict[Any, FloatArray]]],
    chosen: dict[str, Metric],
    cohort: Cohort,
    against: Any,
) -> tuple[dict[Any, Score], dict[Any, Score]]:
    """By age, metric and model: the scores, and their differences from the reference's."""
    scores, gaps = {}, {}
    for (scored, by_name), (label, metric) in product(by_age, chosen.items()):
        own = {}
        for name, risk in by_name.items():
            with naming(name):
                own[name] = metric(scored, cohort.weight, risk)
        for name, one in own.items():
            scores[scored.age, label, name] = Score.of(one, cohort)
            gaps[scored.age, label, name] = Score.of(one.minus(own[against]), cohort)
    return scores, gaps


def _warn_about_own_rows(models: Any, cohort: Cohort, cv: Any, sample_weight: Any) -> None:
    views: dict[Any, ModelView] = {}
    for name, model in models.items():
        with suppress(NotFittedError):  # with `cv` it need not be
            views |= views_of({name: model})
    own = [name for name, view in views.items() if view.was_fitted_on(cohort.outcome)]
    # A recalibrated model keeps its slopes in every fold.
    anew = [name for name in own if is_refitted(models[name]) and not views[name].recalibration]
    if kept := [name for name in own if cv is None or name not in anew]:
        warn("scored_on_training_rows", models=kept)
    warn_about_lost_weights(views, cohort.outcome, sample_weight)


def _chosen_metrics(metrics: Any, thresholds: Any) -> dict[str, Metric]:
    names = _DEFAULT if metrics is None else metrics
    if isinstance(names, str) or not np.iterable(names):
        names = METRICS if names == "all" else [names]
    names = list(names)
    is_known = all(isinstance(name, str) and name in (*METRICS, *AT_THRESHOLD) for name in names)
    if not is_known or (not names and thresholds is None):
        raise ValueError(
            f'metrics must be "all" or list some of {listed([*METRICS, *AT_THRESHOLD])}, not '
            f"{metrics!r}. For the net benefit, pass thresholds."
        )
    chosen = {name: METRICS[name] for name in names if name in METRICS}
    by_threshold = [name for name in names if name in AT_THRESHOLD]
    if by_threshold and thresholds is None:
        raise ValueError(
            f"{listed(by_threshold)} needs the risk at which the test counts as positive. Pass "
            "thresholds, such as [0.1]."
        )
    for one in () if thresholds is None else check_thresholds(thresholds):
        cut = exact_age(one)
        for name in by_threshold:
            chosen[f"{name}_{cut}"] = partial(measure_at_threshold, threshold=one, name=name)
        chosen[f"net_benefit_{cut}"] = partial(measure_net_benefit, threshold=one)
    return chosen
