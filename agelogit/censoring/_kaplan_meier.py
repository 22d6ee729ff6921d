"""The Kaplan-Meier curve of the censoring age, overall or within strata."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from agelogit._data import Features, positions
from agelogit._utils import FloatArray, IntArray, Rows
from agelogit.censoring._base import CensoringModel, Durations, Linearization, Loads, for_rows


class KaplanMeier(CensoringModel):
    """Kaplan-Meier for censoring, with late entry.

    G(t) is the product of 1 - d(s) / n(s) over the censoring ages s from the subject's entry to
    just before t, where d(s) are censored among the n(s) at risk. Where censoring ages are known
    for all, this is the stratified ECDF of Zhou, Hu, Xiong and Yuan (2026), arXiv:2603.23767.

    Parameters
    ----------
    strata : list of str or int, optional
        Names or positions of columns. Each combination of their values gets its own curve.
    bins : dict, optional
        Maps a further column to its cut points, each of which opens an interval, or to a
        number of quantile groups. A column in `bins` need not be listed in `strata`.

    Attributes
    ----------
    n_strata_ : int
        The number of curves.

    Notes
    -----
    Without strata this assumes that censoring depends on neither the covariates nor the entry
    age. On the age scale that is rarely true; see `GapTime` and `CensoringForest`.

    Examples
    --------
    >>> import numpy as np
    >>> from agelogit import AgeSpecificLogisticA, make_outcome
    >>> from agelogit.censoring import KaplanMeier
    >>> model = AgeSpecificLogisticA(t0=2.5, censoring_model=KaplanMeier(), covariates=[])
    >>> model.fit(np.zeros((4, 1)), make_outcome([1, 1, 2, 3], [1, 0, 1, 0])).weights_
    array([1. , 0. , 1.5, 1.5])
    """

    def __init__(
        self,
        strata: Sequence[str | int] | None = None,
        bins: Mapping[Any, int | Sequence[float]] | None = None,
    ) -> None:
        self.strata = strata
        self.bins = bins

    def _fit(self, durations: Durations) -> Self:
        features = durations.features
        if not isinstance(self.bins, Mapping | None):
            raise ValueError(f"bins must be a dict such as {{'age': 4}}, not {self.bins!r}.")
        bins = self.bins or {}
        binned = positions(list(bins), features.labels, "bins")
        self._cuts = {
            column: _cut_points(name, bins[name], features.values[:, column], durations.weight)
            for name, column in zip(bins, binned, strict=True)
        }
        strata = positions([] if self.strata is None else self.strata, features.labels, "strata")
        self._columns = sorted({*strata, *binned})
        self._curves = {key: _Curve(durations.take(rows)) for key, rows in self._groups(features)}
        self.n_strata_ = len(self._curves)
        return self

    def _groups(self, features: Features) -> list[tuple[tuple[float, ...], Rows]]:
        if not self._columns:
            return [((), slice(None))]
        keys = features.values[:, self._columns]
        for at, column in enumerate(self._columns):
            if column in self._cuts:
                keys[:, at] = np.searchsorted(self._cuts[column], keys[:, at], side="right")
        order = np.lexsort(keys.T)
        changes = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
        return [(tuple(keys[rows[0]].tolist()), rows) for rows in np.split(order, changes)]

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        results: list[FloatArray] = [np.empty((len(entry), query.shape[1])) for query in queries]
        for key, rows in self._groups(features):
            if key not in self._curves:
                names = [features.labels[column] for column in self._columns]
                raise ValueError(
                    f"KaplanMeier was fitted on no row of the stratum "
                    f"{dict(zip(names, key, strict=True))}. Use fewer strata or wider bins."
                )
            curve = self._curves[key]
            entered = np.searchsorted(curve.times, entry[rows])[:, None]
            for query, result in zip(queries, results, strict=True):
                result[rows] = curve.survival(entered, for_rows(query, rows))
        return results

    def _linearize(self, durations: Durations) -> Linearization:
        groups = self._groups(durations.features)
        strata = [(rows, _Hazard(durations.take(rows))) for _, rows in groups]

        def influence(loads: Loads, design: FloatArray) -> FloatArray:
            result = np.empty(design.shape)
            for rows, hazard in strata:
                own = [(for_rows(ages, rows), load[rows]) for ages, load in loads]
                result[:, rows] = hazard.influence(own, design[:, rows])
            return result

        return influence


def _cut_points(name: Any, bins: Any, values: FloatArray, weight: FloatArray) -> FloatArray:
    if isinstance(bins, Integral) and int(bins) >= 1:
        order = np.argsort(values)
        share = np.cumsum(weight[order]) / weight.sum()
        levels = np.arange(1, int(bins)) / int(bins)
        quantiles = values[order[np.searchsorted(share, levels - 1e-12)]]
        return np.unique(np.nextafter(quantiles, np.inf))  # a quantile closes its group
    cuts = np.asarray(bins)
    if (
        cuts.ndim != 1
        or cuts.dtype.kind not in "iuf"
        or not (np.diff(cuts, prepend=-np.inf) > 0).all()
    ):
        raise ValueError(
            f"bins for column {name!r} must be a number of groups (1 or more) or a list of "
            f"increasing cut points, not {bins!r}."
        )
    return cuts.astype(float)


class _Hazard:
    """The hazard of censoring at each censoring age of one stratum."""

    def __init__(self, durations: Durations) -> None:
        self.sets = durations.risk_sets(with_entry=True)
        self.staying = self.sets.staying_sum(durations.weight)
        leaving = self.sets.observed_sum(durations.weight)
        self.values = leaving / (leaving + self.staying)

    def influence(self, loads: Loads, design: FloatArray) -> FloatArray:
        """The sum over t of m(t) dM(t) for each row, where M is its censoring martingale."""
        sets, size, ends = self.sets, len(self.values), []
        for ages, load in loads:
            cells = np.flatnonzero(load != 0)
            rows = cells // load.shape[1]
            passed = np.searchsorted(sets.times, np.broadcast_to(ages, load.shape).ravel()[cells])
            ends.append((rows, np.maximum(passed, sets.entered[rows]), load.ravel()[cells]))
        total = sum(load.sum(axis=1) for _, load in loads)
        per_weight = np.divide(1.0, self.staying, out=np.zeros(size), where=~sets.is_emptied)
        result = np.empty(design.shape)
        carried, compensator = np.zeros(size + 1), np.zeros(size + 1)
        for column, out in zip(design, result, strict=True):
            change = np.bincount(sets.entered, column * total, size + 1)
            for rows, end, amount in ends:
                change -= np.bincount(end, column[rows] * amount, size + 1)
            carried[1:] = np.cumsum(change[:-1]) * per_weight
            np.cumsum(carried[1:] * self.values, out=compensator[1:])
            out[:] = sets.observed * carried[sets.left]
            out -= compensator[sets.left] - compensator[sets.entered]
        return result


class _Curve:
    """A product-limit curve that can start at any entry age, even after it has reached 0."""

    def __init__(self, durations: Durations) -> None:
        hazard = _Hazard(durations)
        self.times, is_emptied = hazard.sets.times, hazard.sets.is_emptied
        steps = np.log1p(-np.where(is_emptied, 0.0, hazard.values))
        self.log_survival = np.append(0.0, np.cumsum(steps))
        self.zeros = np.append(0, np.cumsum(is_emptied))

    def survival(self, entered: IntArray, ages: FloatArray) -> FloatArray:
        passed = np.searchsorted(self.times, ages)
        survival = np.exp(np.minimum(self.log_survival[passed] - self.log_survival[entered], 0.0))
        survival *= self.zeros[passed] <= self.zeros[entered]
        return survival
