"""The survival random forest that is the default censoring model."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from agelogit._data import Features
from agelogit._utils import (
    FloatArray,
    check_choice,
    check_count,
    check_n_jobs,
    check_seed,
    one_blas_thread,
)
from agelogit.censoring._base import CensoringModel, Durations
from agelogit.censoring._forest._calibrated import fit_calibrated
from agelogit.censoring._forest._paper_forest import fit_plain
from agelogit.censoring._forest._plan import ForestPlan, as_subjects

_PAPER_LEAF = 3  # the smallest leaf of the paper's forest


class CensoringForest(CensoringModel):
    """A survival random forest for the censoring age, on the covariates and the entry age.

    By default it is calibrated. Trees on subsamples learn how the hazard differs from the
    cohort's, by age or by time since entry, whichever fits better. Their leaf size is chosen out
    of bag, and a ridge regression on the columns then removes their bias towards the average.

    With a size it is the forest of Zhou, Hu, Xiong and Yuan (2026), arXiv:2603.23767: bootstrap
    samples, log-rank splits, and G = exp(-mean cumulative hazard), with tied censorings taken
    one at a time.

    Parameters
    ----------
    n_estimators : int, default=100
        The number of trees.
    min_samples_split : int, optional
        The smallest node to split, counting bootstrap repeats: the paper's node size. Given
        alone, it comes with leaves of 3.
    min_samples_leaf : int or "auto", optional
        The smallest leaf, counting bootstrap repeats. "auto" is the same as None.
    max_features : int, float, "sqrt" or "log2", optional
        How many features, or what share of them, each split tries. By default, all.
    calibrate : {"auto", True, False}, default="auto"
        "auto" calibrates unless a size is given. True and False force either forest; without a
        size, both choose one out of bag.
    n_jobs : int, optional
        Threads. None takes the `n_jobs` of the estimator or grid around the forest.
    random_state : int, RandomState or None, default=0

    Attributes
    ----------
    min_samples_leaf_ : int
        The leaf size used.
    oob_losses_ : dict
        The out-of-bag loss of each leaf size tried; empty if a size was given.

    Notes
    -----
    A calibrated tree learns from half of the n rows, or 30 sqrt(n) if that is fewer, and its sizes
    count those rows. One of the paper's draws at most 200,000. Sample weights
    enter the splits and the hazards, while sizes count rows, so both weight types give the same
    forest. Only a table of counts (frequency weights averaging above 4) is first expanded.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticB
    >>> from agelogit.censoring import CensoringForest
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 300, random_state=0)  # synthetic
    >>> forest = CensoringForest(n_estimators=10, min_samples_split=50)
    >>> model = AgeSpecificLogisticB(t0=30, censoring_model=forest).fit(cohort.X, cohort.y)
    >>> model.censoring_model_.min_samples_leaf_
    3
    """

    calibrate: bool | str = "auto"  # for pickles from before it was an argument
    _is_calibrated = False
    _forest: Any  # either kind, each with `survival`

    def __init__(
        self,
        n_estimators: int = 100,
        *,
        min_samples_split: int | None = None,
        min_samples_leaf: int | str | None = None,
        max_features: float | str | None = None,
        calibrate: bool | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_split = min_samples_split
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.calibrate = calibrate
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _fit(self, durations: Durations) -> Self:
        check_n_jobs(self.n_jobs)
        check_choice("calibrate", self.calibrate, ("auto", True, False))
        n_trees = check_count("n_estimators", self.n_estimators, 1)
        min_split = _size("min_samples_split", self.min_samples_split, 2)
        min_leaf = _size("min_samples_leaf", self.min_samples_leaf, 1)
        has_size = min_split is not None or min_leaf is not None
        self._is_calibrated = not has_size if self.calibrate == "auto" else bool(self.calibrate)
        self._uses_entry = _adds_information(durations.own_entry, durations.features.values)
        columns = self._columns(durations.features, durations.own_entry)
        plan = ForestPlan(
            check_seed(self.random_state).randint(2**31 - 1, size=n_trees).tolist(),
            min_split or 2,
            (min_leaf or _PAPER_LEAF) if has_size else None,
            self._n_tried(len(columns)),
            self.n_jobs,
        )
        fit = fit_calibrated if self._is_calibrated else fit_plain
        with one_blas_thread():
            fitted = fit(*as_subjects(columns, durations), plan)
        self._forest, self.min_samples_leaf_, self.oob_losses_ = fitted
        return self

    def _columns(self, features: Features, entry: FloatArray) -> FloatArray:
        return np.vstack([features.values.T, entry]) if self._uses_entry else features.values.T

    def _n_tried(self, n_features: int) -> int:
        wanted: Any = self.max_features
        if wanted is None:
            return n_features
        if isinstance(wanted, str) and wanted in ("sqrt", "log2"):
            return max(int(getattr(np, wanted)(max(n_features, 1))), 1)
        if isinstance(wanted, Integral):
            return check_count("max_features", wanted, 1)
        if isinstance(wanted, Real) and 0 < float(wanted) <= 1:
            return max(int(float(wanted) * n_features), 1)
        raise ValueError(
            f'max_features must be None, a count, a share in (0, 1], "sqrt" or "log2", '
            f"not {wanted!r}."
        )

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        return self._forest.survival(self._columns(features, entry), entry, queries, self.n_jobs)

    def _settled(self) -> dict[str, Any]:
        size, calibrate = self.min_samples_leaf_, self._is_calibrated
        return {"min_samples_leaf": size, "calibrate": calibrate, "n_jobs": 1}


def _size(name: str, value: Any, minimum: int) -> int | None:
    is_auto = value is None or (isinstance(value, str) and value == "auto")
    return None if is_auto else check_count(name, value, minimum)


def _adds_information(entry: FloatArray, values: FloatArray) -> bool:
    """Whether splits on the entry age could differ from splits on some column."""
    if np.ptp(entry) == 0:
        return False
    few = slice(None, None, -(-len(entry) // 1000))  # they rule most columns out cheaply
    return not any(
        _same_order(entry[few], column[few]) and _same_order(entry, column) for column in values.T
    )


def _same_order(first: FloatArray, second: FloatArray) -> bool:
    order = np.argsort(first)
    return np.array_equal(np.sign(np.diff(first[order])), np.sign(np.diff(second[order])))
