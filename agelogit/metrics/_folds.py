"""Out-of-fold risks: each subject's comes from a fit that saw neither them nor their cluster."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from agelogit._data import Cohort, check_length, read_cohort
from agelogit._estimators import (
    NamedRisks,
    as_table,
    final_predictor,
    fit_copy,
    is_model,
    naming,
    risks_by_age,
    scopes_of,
    shared_scope,
    take_rows,
)
from agelogit._utils import FloatArray, IntArray, check_count, check_seed, job_map, listed, warn

Split: TypeAlias = tuple[IntArray, IntArray]  # the rows to fit on, and those held out

_FEW_CASES = 5


def read_folds(cv: Any, y: Any, cluster: Any, random_state: Any) -> list[Split]:
    everyone = read_cohort(None, y, None, cluster)
    rows = np.arange(len(everyone))
    units = rows if everyone.cluster is None else everyone.cluster
    if isinstance(cv, Integral):
        n_folds = check_count("cv", cv, 2)
        fold = _dealt(everyone, units, n_folds, check_seed(random_state))
        return [(rows[fold != at], rows[fold == at]) for at in range(n_folds)]
    if hasattr(cv, "get_n_splits"):
        cv = cv.split(rows[:, None], everyone.outcome.event, everyone.cluster)
    try:
        splits = [(rows[train], rows[test]) for train, test in cv]
    except (TypeError, IndexError) as error:
        raise ValueError(
            "cv must be a number of folds, a scikit-learn splitter, or pairs of the positions "
            f"of training and test rows ({error})."
        ) from error
    _check_splits(splits, units)
    return splits


def _dealt(cohort: Cohort, units: IntArray, n_folds: int, rng: np.random.RandomState) -> IntArray:
    """Each row's fold. Units are dealt in order of their first case, to balance every age."""
    outcome, n_units = cohort.outcome, units.max() + 1
    if n_folds > n_units:
        raise ValueError(
            f"cv is {n_folds}, but there are {n_units} subjects or clusters. Use fewer."
        )
    first_case = np.full(n_units, np.inf)
    np.minimum.at(first_case, units[outcome.event], outcome.time[outcome.event])
    order = np.lexsort([rng.random_sample(n_units), first_case])
    rounds = rng.random_sample((-(-n_units // n_folds), n_folds)).argsort(axis=1)
    return rounds.ravel()[np.argsort(order)][units]


def _check_splits(splits: list[Split], units: IntArray) -> None:
    times = np.zeros(len(units), dtype=int)
    for number, (train, test) in enumerate(splits, start=1):
        np.add.at(times, test, 1)
        if shared := len(np.intersect1d(units[train], units[test])):
            raise ValueError(
                f"Fold {number} has {shared} subject(s) or cluster(s) among both its training and "
                "its test rows, which flatters the scores. Pass a number as cv, or GroupKFold."
            )
    if (times != 1).any():
        raise ValueError(
            f"cv must hold each row out exactly once, but does not for {np.sum(times != 1)} "
            "row(s). Pass a number, KFold or GroupKFold; for one split, fit the models yourself "
            "and pass the test rows without cv."
        )


def out_of_fold(
    models: Mapping[Any, Any],
    X: Any,
    y: Any,
    splits: list[Split],
    *,
    ages: Any,
    start_age: float | None,
    sample_weight: Any,
    cluster: Any,
    n_jobs: int | None,
) -> NamedRisks:
    """Arrays and frozen models are taken as they are."""
    refitted = [
        name for name, one in models.items() if is_model(one) and type(one) is not FrozenEstimator
    ]
    if not refitted:
        return NamedRisks.of(models, X, y, ages, start_age)
    if plain := [name for name in refitted if is_classifier(models[name])]:
        raise TypeError(
            f"Model {listed(plain)} is a plain classifier, which knows nothing of censoring. "
            "Pass AgeSpecificClassifier(classifier, ages)."
        )
    if X is None:
        raise ValueError("X is None, but the models are refitted on it in each fold. Pass X.")
    cohort, groups = (
        read_cohort(None, y, sample_weight),
        read_cohort(None, y, None, cluster).cluster,
    )
    weight = None if sample_weight is None else cohort.for_all_rows(cohort.weight)
    X, y = as_table("X", X), as_table("y", y)
    check_length("X", X.shape[0], len(y))
    tasks = [(name, number) for name in refitted for number in range(len(splits))]
    shared = models, X, y, weight, groups, splits, ages
    results = job_map(_predict_fold, shared, tasks, n_jobs=n_jobs, prefer="threads")

    by_task = dict(zip(tasks, results, strict=True))
    fixed = scopes_of({name: one for name, one in models.items() if name not in refitted})
    scopes = fixed | {name: by_task[name, 0][0] for name in refitted}
    in_order = {name: scopes[name] for name in models if name in scopes}
    ages, start_age = shared_scope(in_order, ages, start_age)
    risks = {name: np.empty((len(y), len(ages))) for name in refitted}
    for (name, number), (scope, own_ages, values) in by_task.items():
        with naming(name, f"fold {number + 1} of {len(splits)}: "):
            if set(own_ages) != set(ages) or scope.start_age != start_age:
                raise ValueError("its ages differ from the first fold's. Do not search over ages.")
        risks[name][splits[number][1]] = values[:, np.argmax(ages[:, None] == own_ages, axis=1)]
    _warn_about_few_cases(cohort, splits, ages, start_age)
    return NamedRisks.of({**models, **risks}, X, y, ages, start_age)


def _predict_fold(shared: tuple[Any, ...], task: tuple[Any, int]) -> tuple[Any, ...]:
    models, X, y, weight, groups, splits, ages = shared
    name, number = task
    train, test = splits[number]
    weight, groups = (None if one is None else one[train] for one in (weight, groups))
    with naming(name, f"fold {number + 1} of {len(splits)}: "):
        fitted = fit_copy(models[name], take_rows(X, train), take_rows(y, train), weight, groups)
        scope = final_predictor(fitted)._scope
        own_ages, risks = risks_by_age(fitted, take_rows(X, test), ages)
        failed = own_ages[
            np.isin(own_ages, scope.ages[~scope.fitted]) & np.isnan(risks).all(axis=0)
        ]
        if len(failed):
            raise ValueError(
                f"age {listed(failed.tolist())} could not be fitted on the other folds; the "
                "warning says why. Use more folds, so that each fit has more cases, or other ages."
            )
    return scope, own_ages, risks


def _warn_about_few_cases(
    cohort: Cohort, splits: list[Split], ages: FloatArray, start_age: float | None
) -> None:
    outcome = cohort.outcome
    is_counted = outcome.event & (outcome.time > (-np.inf if start_age is None else start_age))
    age = outcome.own_ages(ages).min()  # cases only grow in number with age
    is_case = cohort.for_all_rows(1.0 * (is_counted & (outcome.time <= age)))
    counts = np.array([is_case[test].sum() for _, test in splits])
    if len(few := np.flatnonzero(counts < _FEW_CASES)):
        warn(
            f"Fold {listed((few + 1).tolist())} of {len(splits)} holds fewer than {_FEW_CASES} "
            f"cases by age {age:g} ({listed(counts[few].tolist())}, of {is_case.sum():g} in all). "
            "Every row is still scored, but with few cases the scores are unstable and their "
            "intervals too narrow. Choose a later age, or fewer folds."
        )
