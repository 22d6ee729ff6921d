"""The crude cumulative incidence by age and group, at the ages that the data support."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from agelogit._data import (
    Cohort,
    NumberAtRisk,
    Outcome,
    RiskSets,
    TimeOrigin,
    as_column,
    check_length,
    check_same_index,
    read_cohort,
    refuse_rows,
    warn_about_clusters,
)
from agelogit._findings import warn
from agelogit._regression import meat, normal_quantile
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    ages_as_given,
    denoised,
    exact_age,
    listed_ages,
    message,
)
from agelogit.exceptions import FitError

# Rules of thumb: a risk set is small below 10, and worth a warning if a later one is 5 times it.
_TOO_FEW, _GROWTH = 10, 5

_LOST_IN_ROUNDING = 1e-11  # a share of the sum from which a risk set's weight is subtracted


def cumulative_incidence(
    y: Any,
    ages: Any,
    *,
    by: Any = None,
    start_age: float | None = None,
    sample_weight: Any = None,
    cluster: Any = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The crude risk by each age: the Aalen-Johansen curve, with delayed entry.

    The risk by age a is the sum over event ages t <= a of S(t-) d(t) / n(t), with d cases among n
    at risk, and S the Kaplan-Meier chance of being free of any event.

    Without competing events it is 1 - Kaplan-Meier. As in R's ``survfit``, a subject is at risk
    after their entry and `start_age`, up to and including their exit. With neither, an event at
    time 0 counts. Within a group, entering or being censored at an age must say nothing about
    the hazard there.

    Parameters
    ----------
    y : outcome
        From `make_outcome`.
    ages : float or sequence of float
        All after the start of the curve.
    by : array of shape (n,), optional
        Each subject's group. The labels that occur are sorted; categoricals keep their order.
    start_age : float, optional
        The risks are for those alive and free of the event at this age, so whoever leaves by
        then plays no part. By default the cohort's first entry age, for every group alike. Few
        are at risk there, so with entry ages a later start is usually better.
    sample_weight : array of shape (n,), optional
        Sampling weights. A row of weight 0 is a dropped row.
    cluster : array of shape (n,), optional
        Labels of independent groups, such as families, for cluster-robust standard errors.
    level : float, default=0.95

    Returns
    -------
    DataFrame
        Indexed by ``age``, or by ``group`` and ``age``. ``at_risk`` counts the rows at risk at
        that age and ``cases`` the cases up to it, both without weights. ``se`` is the
        infinitesimal-jackknife standard error of ``risk``. ``lower`` and ``upper`` are its
        confidence limits, found on the logit scale; they are NaN where the risk is 0 or 1.

    Raises
    ------
    FitError
        If nobody is at risk for a stretch between the start and one of the ages. That includes
        ages past the last exit, unless nobody is censored.

    Warns
    -----
    AgelogitWarning
        If one group has such a stretch, after which its risks are NaN; if an event occurs among
        the first few to enter; if rows end at their entry age; or if a group has few clusters.

    Examples
    --------
    >>> from agelogit import cumulative_incidence, make_outcome
    >>> y = make_outcome([62, 64, 65, 70], [1, 0, 1, 0], entry=[55, 58, 60, 63])
    >>> cumulative_incidence(y, [62, 65], start_age=60).round(2)  # doctest: +NORMALIZE_WHITESPACE
          at_risk  cases  risk    se  lower  upper
    age
    62.0        3      1  0.33  0.27   0.04   0.85
    65.0        2      2  0.67  0.24   0.20   0.94
    """
    labels, quantile = ages_as_given(ages), normal_quantile(level)
    check_same_index(y=y, by=by, sample_weight=sample_weight, cluster=cluster)
    cohort = read_cohort(None, y, sample_weight, cluster)
    ages, index = cohort.outcome.own_ages(denoised(labels)), pd.Index(labels, name="age")
    group: IntArray = np.zeros(len(cohort), dtype=np.intp)
    names = [None]
    if by is not None:
        group, groups = _read_groups(by, cohort.kept)
        names, index = groups.to_list(), pd.MultiIndex.from_product([groups.rename("group"), index])
    origin = TimeOrigin.of(start_age)
    if not origin.is_from_entry:
        origin = TimeOrigin(cohort.outcome.own_ages(np.array([origin.start])).item())

    outcome = replace(cohort.outcome, entry=origin.at_risk_after(cohort.outcome))
    followed = outcome.time > outcome.entry
    if not followed.any():
        raise FitError(
            "Nobody has any time at risk: every exit is at the entry age, or no later than "
            f"start_age. The last is at age {outcome.time.max():g}. Check y and start_age."
        )
    start = outcome.entry[followed].min() if origin.is_from_entry else origin.start
    _check_ages_reached(outcome.take(followed), start, ages)

    curves = []
    for name, rows in zip(names, _rows_by_group(group, cohort.cluster), strict=True):
        rows = rows[followed[rows]]
        codes = None if cohort.cluster is None else pd.factorize(cohort.cluster[rows])[0]
        curves.append((name, AalenJohansen(outcome.take(rows), cohort.weight[rows], codes)))
    _warn_about_no_time_at_risk(cohort, outcome.entry)
    _warn_about_unreached(curves, start, ages)
    _warn_about_thin_starts(curves, start, ages)
    _warn_about_few_clusters(curves)
    return pd.concat([_rows(curve, start, ages, quantile) for _, curve in curves]).set_axis(index)


class AalenJohansen:
    """The curve of rows that all have time at risk, on (`outcome.entry`, `outcome.time`].

    Step j is the j-th age with an event of any cause. Step 0 stands for the start.
    """

    def __init__(self, outcome: Outcome, weight: FloatArray, cluster: IntArray | None) -> None:
        self.outcome, self.weight, self.cluster = outcome, weight, cluster
        self.at_risk = NumberAtRisk.of(outcome.entry, outcome.time)
        self.steps = RiskSets.of(outcome.time, ~outcome.censored, outcome.entry)
        cases, competing = (
            np.append(0.0, self.steps.observed_sum(weight * cause))
            for cause in (outcome.event, outcome.competing)
        )
        survivors = self._survivors()
        at_risk = survivors + cases + competing
        self._case_hazard, self._hazard = cases / at_risk, (cases + competing) / at_risk
        free = np.cumprod(survivors / at_risk)
        self._per_case = np.append(1.0, free[:-1]) / at_risk
        # Where nobody survives, no change of the weights would let anyone.
        self._per_survivor = np.divide(1, survivors, np.zeros_like(free), where=survivors > 0)
        risk = np.cumsum(self._per_case * cases)
        # The three shares sum to 1 but for rounding. Dividing makes a risk of 1 exact.
        self._risk = risk / (risk + np.cumsum(self._per_case * competing) + free)

    def risk(self, ages: FloatArray) -> FloatArray:
        return self._risk[self._step(ages)]

    def standard_error(self, ages: FloatArray) -> FloatArray:
        # One age at a time, because their covariances would cost the square of their number.
        return np.sqrt([self._variance(step) for step in self._step(ages)])

    def _step(self, ages: FloatArray) -> IntArray:
        return np.searchsorted(self.steps.times, ages, side="right")

    def _survivors(self) -> FloatArray:
        """The weight of those at risk at each step who have no event at it."""
        steps, survivors = self.steps, self.steps.staying_sum(self.weight)
        with_later_entrants = replace(steps, entered=0 * steps.entered).staying_sum(self.weight)
        lost = ~steps.is_emptied & (survivors <= _LOST_IN_ROUNDING * with_later_entrants)
        if lost.any():
            template = (
                "The sample weights of those at risk at age {age:g} are so small beside the others "
                "that rounding loses them. Check {arg.sample_weight}."
            )
            raise ValueError(message(template, age=steps.times[lost][0]))
        return np.append(1.0, survivors)

    def _variance(self, last: int) -> float:
        """That of the risk at step `last`, from its derivative by each subject's weight."""
        if self._risk[last] in (0, 1):
            return 0.0
        counts = np.arange(len(self._risk)) <= last
        # A case adds to the risk, and any event takes from the risk that is still to come.
        gain = counts * self._per_case
        loss = counts * self._per_survivor * (self._risk[last] - self._risk)
        expected = np.cumsum(gain * self._case_hazard - loss * self._hazard)

        def influence(rows: slice | IntArray) -> FloatArray:
            end, is_case = self.steps.left[rows], self.outcome.event[rows]
            observed = gain[end] * is_case - loss[end] * (is_case | self.outcome.competing[rows])
            return (observed - expected[end] + expected[self.steps.entered[rows]])[None]

        return meat(influence, 1, _Units(self.weight, self.cluster)).item()


class _Units(NamedTuple):
    sample_weight: FloatArray
    cluster: IntArray | None
    is_frequency: bool = False


Curves = list[tuple[Any, AalenJohansen]]  # each with its group's label, or None


def _rows(curve: AalenJohansen, start: float, ages: FloatArray, quantile: float) -> pd.DataFrame:
    outcome = curve.outcome
    known = ages <= reach(outcome, curve.at_risk, start)
    risk, se = np.where(known, curve.risk(ages), np.nan), np.full(len(ages), np.nan)
    if not _is_one_cluster(curve):
        se[known] = curve.standard_error(ages[known])
    inside = np.where((risk > 0) & (risk < 1), risk, np.nan)
    margin = quantile * se / (inside * (1 - inside))
    return pd.DataFrame(
        {
            "at_risk": curve.at_risk.count(ages),
            "cases": np.searchsorted(np.sort(outcome.time[outcome.event]), ages, side="right"),
            "risk": risk,
            "se": se,
            "lower": expit(logit(inside) - margin),
            "upper": expit(logit(inside) + margin),
        }
    )


def _read_groups(by: Any, kept: BoolArray) -> tuple[IntArray, pd.Index]:
    """The kept rows' codes, and the labels that occur: sorted, or in their categories' order."""
    labels = as_column("by", by)
    check_length("by", len(labels), len(kept))
    refuse_rows(
        labels.isna().to_numpy(),
        "by is missing",
        "Give those rows a label of their own, such as 'unknown', or drop them.",
    )
    categories: Any = getattr(getattr(by, "dtype", None), "categories", None)
    if hasattr(categories, "to_list"):  # pandas' categoricals and polars' Enum
        ordered = getattr(by.dtype, "ordered", True)
        labels = labels.astype(pd.CategoricalDtype(categories.to_list(), ordered))
    return pd.factorize(labels[kept], sort=True)


def _rows_by_group(group: IntArray, cluster: IntArray | None) -> list[IntArray]:
    """Each group's rows, in order of cluster, so that no age's variance has to sort them."""
    order = np.lexsort((group,) if cluster is None else (cluster, group))
    return np.split(order, np.cumsum(np.bincount(group))[:-1])


def reach(outcome: Outcome, at_risk: NumberAtRisk, start: float) -> float:
    """The last age with a known risk. If all are followed to an event, there is no last one."""
    empty_from, empty_to = at_risk.first_gap(start)
    complete = len(outcome) > 0 and empty_to == np.inf and not outcome.censored.any()
    return np.inf if complete else empty_from


def _check_ages_reached(outcome: Outcome, start: float, ages: FloatArray) -> None:
    if (ages <= start).any():
        raise ValueError(
            f"The curve starts at age {exact_age(start)}, which is start_age or else the first "
            f"entry, so it has no risk by age {listed_ages(ages[ages <= start])}. Ask for later "
            "ages."
        )
    at_risk = NumberAtRisk.of(outcome.entry, outcome.time)
    unknown = ages[ages > reach(outcome, at_risk, start)]
    if len(unknown):
        empty_from, empty_to = at_risk.first_gap(start)
        remedies = [f"ages up to {exact_age(empty_from)}"] if empty_from > start else []
        if empty_to < np.inf:
            later = exact_age(at_risk.filled_from(empty_to, _TOO_FEW))
            remedies.append(f"a later start, such as start_age={later}")
        raise FitError(
            f"Nobody is at risk {_stretch(empty_from, empty_to)}, so the data do not give the risk "
            f"by age {listed_ages(unknown)}. Use {', or '.join(remedies)}."
        )


def _warn_about_no_time_at_risk(cohort: Cohort, entry: FloatArray) -> None:
    """Those who left before the starting age are left out by request, and these are not."""
    outcome = cohort.outcome
    lost = (outcome.time == outcome.entry) & (outcome.time == entry)
    if lost.any():
        row, n_cases = np.flatnonzero(cohort.kept)[lost.argmax()], outcome.event[lost].sum()
        warn("crude_no_follow_up", count=lost.sum(), row=row, n_cases=n_cases)


def _warn_about_unreached(curves: Curves, start: float, ages: FloatArray) -> None:
    short = [
        (label, curve.at_risk, count)
        for label, curve in curves
        if (count := np.sum(ages > reach(curve.outcome, curve.at_risk, start)))
    ]
    if not short:
        return
    labels, at_risk, counts = zip(*short, strict=True)
    gaps = [one.first_gap(start) for one in at_risk]
    starts = [
        one.filled_from(to, _TOO_FEW)
        for one, (_, to) in zip(at_risk, gaps, strict=True)
        if to < np.inf
    ]
    where: dict[str, Any] = {
        "n_groups": len(labels),
        "groups": labels,
        "stretch": _stretch(*gaps[0]),
    }
    warn("crude_gap", count=sum(counts), start=exact_age(max(starts)) if starts else None, **where)


def _warn_about_thin_starts(curves: Curves, start: float, ages: FloatArray) -> None:
    """An event among the few who enter first moves the whole curve, however many follow."""
    found: list[dict[str, Any]] = []
    starts = []
    for label, curve in curves:
        sets, times, entries = curve.at_risk, curve.steps.times, np.sort(curve.outcome.entry)
        counts, shown = sets.count(times), ages[ages <= reach(curve.outcome, sets, start)]
        # The largest risk set that begins with each entry or a later one; 0 after the last.
        sizes = np.append(sets.count(np.nextafter(entries, np.inf)), 0)
        later = np.maximum.accumulate(sizes[::-1])[::-1][entries.searchsorted(times)]
        thin = (counts < _TOO_FEW) & (later >= _GROWTH * counts)
        thin |= curve.steps.is_emptied & (later > 0)
        steps = np.flatnonzero(thin & (times <= shown.max(initial=-np.inf)))
        if len(steps):
            worst = steps[counts[steps].argmin()]
            found.append({"count": counts[worst], "group": label, "age": times[worst]})
            starts.append(sets.filled_from(times[steps[-1]], _TOO_FEW))
    if found:
        n_more = len(found) - 1 or None
        warn("crude_few_at_risk", n_more=n_more, start=exact_age(max(starts)), **found[0])


def _is_one_cluster(curve: AalenJohansen) -> bool:
    """The influences of a whole group sum to 0, so its standard error would seem to be 0."""
    return curve.cluster is not None and len(curve.cluster) > 0 and not curve.cluster.any()


def _warn_about_few_clusters(curves: Curves) -> None:
    if alone := [label for label, curve in curves if _is_one_cluster(curve)]:
        warn("crude_one_cluster", n_groups=len(alone), groups=None if alone == [None] else alone)
    several = [one.cluster for _, one in curves if one.cluster is not None and one.cluster.any()]
    warn_about_clusters(min(several, key=np.max, default=None))


def _stretch(empty_from: float, empty_to: float) -> str:
    if empty_to == np.inf:
        return f"after age {exact_age(empty_from)}"
    return f"between ages {exact_age(empty_from)} and {exact_age(empty_to)}"
