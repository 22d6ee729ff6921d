"""The crude cumulative incidence as a table, by age and group."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from agelogit._crude import _support as support
from agelogit._crude._aalen_johansen import AalenJohansen
from agelogit._crude._at_risk import at_risk_after
from agelogit._crude._groups import read_groups, rows_by_group
from agelogit._data import check_same_index, read_cohort
from agelogit._regression import normal_quantile
from agelogit._utils import FloatArray, IntArray, ages_as_given, check_age, denoised
from agelogit.exceptions import FitError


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
        Labels of independent groups, such as families, for cluster-robust errors.
    level : float, default=0.95

    Returns
    -------
    DataFrame
        Indexed by ``age``, or by ``group`` and ``age``. ``at_risk`` counts the rows at risk at
        that age and ``cases`` the cases up to it, both without weights. ``se`` is the
        infinitesimal-jackknife error of ``risk``. ``lower`` and ``upper`` are its limits, found
        on the logit scale; they are NaN where the risk is 0 or 1.

    Raises
    ------
    FitError
        If nobody is at risk for a stretch between the start and one of the ages. That includes
        ages past the last exit, unless nobody is censored.

    Warns
    -----
    UserWarning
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
        group, groups = read_groups(by, cohort.kept)
        names, index = groups.to_list(), pd.MultiIndex.from_product([groups.rename("group"), index])
    if start_age is not None:
        start_age = cohort.outcome.own_ages(np.array([check_age("start_age", start_age)])).item()

    outcome = replace(cohort.outcome, entry=at_risk_after(cohort.outcome, start_age))
    followed = outcome.time > outcome.entry
    if not followed.any():
        raise FitError(
            "Nobody has any time at risk: every exit is at the entry age, or no later than "
            f"start_age. The last is at age {outcome.time.max():g}. Check y and start_age."
        )
    start = outcome.entry[followed].min() if start_age is None else start_age
    support.check_ages_reached(outcome.take(followed), start, ages)

    curves = []
    for name, rows in zip(names, rows_by_group(group, cohort.cluster), strict=True):
        rows = rows[followed[rows]]
        codes = None if cohort.cluster is None else pd.factorize(cohort.cluster[rows])[0]
        curves.append((name, AalenJohansen(outcome.take(rows), cohort.weight[rows], codes)))
    support.warn_about_no_time_at_risk(cohort, outcome.entry)
    support.warn_about_unreached(curves, start, ages)
    support.warn_about_thin_starts(curves, start, ages)
    support.warn_about_few_clusters(curves)
    return pd.concat([_rows(curve, start, ages, quantile) for _, curve in curves]).set_axis(index)


def _rows(curve: AalenJohansen, start: float, ages: FloatArray, quantile: float) -> pd.DataFrame:
    outcome = curve.outcome
    known = ages <= support.reach(outcome, curve.risk_sets, start)
    risk, se = np.where(known, curve.risk(ages), np.nan), np.full(len(ages), np.nan)
    if not support.is_one_cluster(curve):
        se[known] = curve.standard_error(ages[known])
    inside = np.where((risk > 0) & (risk < 1), risk, np.nan)
    margin = quantile * se / (inside * (1 - inside))
    return pd.DataFrame(
        {
            "at_risk": curve.risk_sets.count(ages),
            "cases": np.searchsorted(np.sort(outcome.time[outcome.event]), ages, side="right"),
            "risk": risk,
            "se": se,
            "lower": expit(logit(inside) - margin),
            "upper": expit(logit(inside) + margin),
        }
    )
