"""Folds in which each row is held out once, with its whole cluster."""

from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from agelogit._data import Cohort
from agelogit._utils import FloatArray, IntArray, check_count, check_seed, listed, warn

Split: TypeAlias = tuple[IntArray, IntArray]  # the rows to fit on, and those held out

_FEW_CASES = 5


def read_folds(cv: Any, everyone: Cohort, random_state: Any) -> list[Split]:
    """`everyone` has all the caller's rows, also those of weight 0."""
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
    except (TypeError, IndexError, ValueError) as error:
        raise ValueError(
            "cv must be a number of folds, a scikit-learn splitter (whose groups are `cluster`), "
            f"or pairs of the positions of training and test rows. This one failed: {error}"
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


def fold_numbers(splits: list[Split]) -> IntArray:
    """For each row, the fold that holds it out."""
    tests = [test for _, test in splits]
    return np.repeat(np.arange(len(tests)), list(map(len, tests)))[np.argsort(np.hstack(tests))]


def warn_about_few_cases(
    cohort: Cohort, splits: list[Split], ages: FloatArray, start_age: float | None
) -> None:
    outcome = cohort.outcome
    age = outcome.own_ages(ages).min()  # cases only grow in number with age
    is_case = outcome.event & (outcome.time <= age)
    if start_age is not None:
        is_case &= outcome.time > start_age
    rows = np.flatnonzero(cohort.kept)
    counts = np.array([cohort.heads(is_case & np.isin(rows, test)) for _, test in splits])
    if len(few := np.flatnonzero(counts < _FEW_CASES)):
        warn(
            f"Fold {listed((few + 1).tolist())} of {len(splits)} holds fewer than {_FEW_CASES} "
            f"cases by age {age:g} ({listed(counts[few].tolist())}, of {counts.sum()} in all). "
            "Every row is still scored, but with few cases the scores are unstable and their "
            "intervals too narrow. Choose a later age, or fewer folds."
        )
