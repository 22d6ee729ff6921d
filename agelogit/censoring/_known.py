"""A censoring distribution that is known, as in a simulation."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from agelogit._data import Features
from agelogit._utils import FloatArray, noise
from agelogit.censoring._base import CensoringModel, Durations


class KnownCensoring(CensoringModel):
    """The true G, given as a function.

    Parameters
    ----------
    survival : callable
        ``survival(t, X, entry)`` returns P(C >= t) row by row. `t` and `entry` have shape
        (n,), and `t` is never below `entry`. `X` has n rows, and is a data frame if the fit was
        given named columns. The function may be called on parts of the cohort, so each result
        must depend on its own row alone.

    Examples
    --------
    >>> import numpy as np
    >>> from agelogit import AgeSpecificLogisticA, make_outcome
    >>> from agelogit.censoring import KnownCensoring
    >>> halving = KnownCensoring(lambda t, X, entry: 0.5 ** (t - entry))
    >>> model = AgeSpecificLogisticA(t0=2, censoring_model=halving, covariates=[])
    >>> model.fit(np.zeros((3, 1)), make_outcome([1, 1.5, 3], [1, 0, 0])).weights_
    array([2., 0., 4.])
    """

    _is_estimated = False
    _landmark: float | None = None

    def __init__(self, survival: Callable[[FloatArray, Any, FloatArray], Any]) -> None:
        self.survival = survival

    def _fit(self, durations: Durations) -> Self:
        if not callable(self.survival):
            raise TypeError(
                f"KnownCensoring needs a function survival(t, X, entry), not {self.survival!r}."
            )
        self._landmark = durations.landmark
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        if self._landmark is None:
            return self._from_entry(features, entry, queries)
        after = np.full((1, 1), self._landmark) + noise(np.array(self._landmark))
        *results, stayed = self._from_entry(
            features, entry, [*(np.maximum(query, after) for query in queries), after]
        )
        return [
            np.divide(one, stayed, out=np.zeros(one.shape), where=stayed > 0) for one in results
        ]

    def _from_entry(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        table, results = features.as_table(), []
        for query in queries:
            # Nobody is censored before entry, so the function need not handle earlier ages.
            columns = np.maximum(query.T, entry, order="C")
            for ages in columns:
                # Fresh copies, or a function that writes to them would spoil its next call.
                result = self.survival(ages.copy(), table.copy(), entry.copy())
                ages[:] = _checked(result, ages)
            results.append(columns.T)
        return results


def _checked(result: Any, ages: FloatArray) -> FloatArray:
    survival = np.asarray(result, dtype=float)
    if survival.shape != ages.shape:
        raise ValueError(
            f"KnownCensoring's function returned shape {survival.shape} for {len(ages)} rows. "
            "It must return one probability per row."
        )
    bad = ~((survival >= 0) & (survival <= 1))
    if bad.any():
        raise ValueError(
            f"KnownCensoring's function returned {bad.sum()} value(s) that are NaN or outside "
            f"[0, 1], first {survival[bad][0]:g} at age {ages[bad][0]:g}. It must return "
            "P(C >= t), which is 1 before censoring can begin."
        )
    return survival
