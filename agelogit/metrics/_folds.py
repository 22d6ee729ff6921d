"""Out-of-fold risks: each subject's comes from a fit that saw neither them nor their cluster."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from agelogit._data import Cohort, TimeOrigin, check_length
from agelogit._estimators import (
    ModelView,
    NamedRisks,
    PipelineParts,
    is_model,
    naming,
    refit,
    shared_ages,
    take_rows,
    views_of,
)
from agelogit._findings import Finding, announce, collected, warn
from agelogit._utils import (
    FloatArray,
    IntArray,
    check_ages,
    check_count,
    check_seed,
    job_map,
    listed,
)

Split: TypeAlias = tuple[IntArray, IntArray]  # the rows to fit on, and those held out

# Findings about the standard errors of a fit, which no score uses.
_UNUSED = (
    "few_effective_clusters",
    "few_effective_cases",
    "few_effective_cases_jackknife",
    "term_in_one_cluster",
)
_FEW_CASES = 5  # in a fold; a rule of thumb


def read_folds(cv: Any, everyone: Cohort, random_state: Any) -> list[Split]:
    """Folds that hold each row out once. `everyone` has all rows, also those of weight 0."""
    rows = np.arange(len(everyone))
    units = rows if everyone.cluster is None else everyone.cluster
    if isinstance(cv, Integral):
        n_folds = check_count("cv", cv, 2)
        fold = _stratified_folds(everyone, units, n_folds, check_seed(random_state))
        return [(rows[fold != at], rows[fold == at]) for at in range(n_folds)]
    if hasattr(cv, "get_n_splits"):
        cv = cv.split(rows[:, None], everyone.outcome.event, everyone.cluster)
    try:
        splits = [(rows[train], rows[test]) for train, test in cv]
    except (TypeError, IndexError, ValueError) as error:
        raise ValueError(
            "cv must be a number of folds, a scikit-learn splitter (whose groups are `cluster`), "
            f"or pairs of the positions of training and test rows. This one failed: {error}"
        ) from error
    _check_splits(splits, units)
    return splits


def _stratified_folds(
    cohort: Cohort, units: IntArray, n_folds: int, rng: np.random.RandomState
) -> IntArray:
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


def fold_numbers(splits: list[Split]) -> IntArray:
    """For each row, the fold that holds it out."""
    tests = [test for _, test in splits]
    return np.repeat(np.arange(len(tests)), list(map(len, tests)))[np.argsort(np.hstack(tests))]


def warn_about_few_cases(cohort: Cohort, splits: list[Split], risks: NamedRisks) -> None:
    age = cohort.outcome.own_ages(risks.ages).min()  # cases only grow in number with age
    is_case, fold = risks.origin.cases(cohort.outcome, age), fold_numbers(splits)[cohort.kept]
    counts = np.array([cohort.n_subjects(is_case & (fold == at)) for at in range(len(splits))])
    if len(few := np.flatnonzero(counts < _FEW_CASES)):
        whole = {"n_folds": len(splits), "total": counts.sum(), "fewest": _FEW_CASES}
        warn("few_cases_in_fold", [age], folds=few + 1, counts=counts[few], **whole)


@dataclass(frozen=True)
class FoldedRows:
    X: Any
    y: Any
    sample_weight: FloatArray | None
    cluster: IntArray | None
    splits: list[Split]

    def naming(self, name: Any, fold: int) -> AbstractContextManager[None]:
        return naming(name, f"fold {fold + 1} of {len(self.splits)}")


def out_of_fold(
    models: Mapping[Any, Any],
    rows: FoldedRows,
    ages: Any,
    start_age: float | None,
    n_jobs: int | None,
) -> NamedRisks:
    """Refit the models in each fold. Arrays and frozen models are taken as they are."""
    refitted = [name for name, model in models.items() if is_refitted(model)]
    if plain := [name for name in refitted if is_classifier(models[name])]:
        raise TypeError(
            f"Model {listed(plain)} is a plain classifier, which knows nothing of censoring. "
            "Pass AgeSpecificClassifier(classifier, ages)."
        )
    if refitted:
        if rows.X is None:
            raise ValueError("X is None, but the models are refitted on it in each fold. Pass X.")
        check_length("X", rows.X.shape[0], len(rows.y))
    tasks = [(name, fold) for name in refitted for fold in range(len(rows.splits))]
    results = job_map(_predict_fold, (models, rows, ages), tasks, n_jobs=n_jobs, prefer="threads")
    by_task = dict(zip(tasks, results, strict=True))

    fixed = views_of({name: model for name, model in models.items() if name not in refitted})
    fits: dict[Any, Any] = fixed | {name: by_task[name, 0] for name in refitted}
    own = {name: (fits[name].ages, fits[name].origin) for name in models if name in fits}
    ages, origin = shared_ages(own, ages, start_age)
    risks = {name: np.empty((len(rows.y), len(ages))) for name in refitted}
    for (name, fold), one in by_task.items():
        announce(one.findings)
        with rows.naming(name, fold):
            if set(one.ages) != set(ages) or one.origin.start_age != origin.start_age:
                raise ValueError("its ages differ from the first fold's. Do not search over ages.")
        in_order = one.risks[:, np.argmax(ages[:, None] == one.ages, axis=1)]
        risks[name][rows.splits[fold][1]] = in_order
    named = NamedRisks.of({**models, **risks}, rows.X, rows.y, ages, origin.start_age)
    return replace(named, origin=origin)  # arrays do not say whether it is a landmark


def is_refitted(model: Any) -> bool:
    return is_model(model) and not isinstance(PipelineParts.of(model).last, FrozenEstimator)


class _HeldOut(NamedTuple):
    """What a worker sends back of one fold's fit."""

    ages: FloatArray
    origin: TimeOrigin
    risks: FloatArray
    findings: list[Finding]


def _predict_fold(
    shared: tuple[Mapping[Any, Any], FoldedRows, Any], task: tuple[Any, int]
) -> _HeldOut:
    (models, rows, ages), (name, fold) = shared, task
    (train, test), parts = rows.splits[fold], (rows.X, rows.y, rows.sample_weight, rows.cluster)
    training = (None if one is None else take_rows(one, train) for one in parts)
    with collected() as found, rows.naming(name, fold):
        view = ModelView.of(refit(models[name], *training))
        risks = view.risks(take_rows(rows.X, test), ages)
    ages = view.ages if ages is None else check_ages(ages)
    if len(failed := ages[np.isin(ages, view.ages[~view.fitted]) & np.isnan(risks).all(axis=0)]):
        announce(found)
        with rows.naming(name, fold):
            raise ValueError(
                f"age {listed(failed.tolist())} could not be fitted on the other folds; the "
                "warning says why. Use more folds, so that each fit has more cases, or other ages."
            )
    return _HeldOut(ages, view.origin, risks, [one for one in found if one.code not in _UNUSED])
