"""Tell the user what went wrong in a fit: one error, or one warning of each kind."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from agelogit._data import Cohort, outcome_columns, warn_about_clusters
from agelogit._fit._estimates import Estimates
from agelogit._regression import TIME_TERM
from agelogit._utils import FloatArray, listed, listed_ages, warn
from agelogit.exceptions import FitError, SeparationWarning

_FEW_CAUSES = 3
_JUST_BEFORE = 0.25  # of the mean time at risk


def _causes(ages: FloatArray, failures: Mapping[int, str]) -> str:
    by_cause = defaultdict(list)
    for index, cause in sorted(failures.items()):
        by_cause[cause].append(float(ages[index]))
    lines = [f"- Age {listed_ages(where)}: {cause}" for cause, where in by_cause.items()]
    if len(lines) > _FEW_CAUSES + 1:
        rest = [age for where in list(by_cause.values())[_FEW_CAUSES:] for age in where]
        lines[_FEW_CAUSES:] = [f"- Age {listed_ages(rest)}: fit one alone to see its cause."]
    return "\n".join(lines)


def raise_failures(ages: FloatArray, failures: Mapping[int, str], on_error: str) -> None:
    if len(failures) == len(ages) == 1:
        raise FitError(failures[0])
    if len(failures) == len(ages):
        raise FitError(f"No age could be fitted.\n{_causes(ages, failures)}")
    if failures and on_error == "raise":
        raise FitError(
            f'Some ages could not be fitted; on_error="warn" gives NaN for them.\n'
            f"{_causes(ages, failures)}"
        )


def warn_about_cohort(cohort: Cohort) -> None:
    """What is allowed, but is more often a mistake than meant."""
    warn_about_clusters(cohort.cluster)
    if repeats := outcome_columns(cohort):
        warn(
            f"The columns {listed(cohort.features.labels[at] for at in repeats)} of X repeat the "
            "outcome. The censoring model sees every column, whatever `covariates` says, so the "
            "estimates can be badly biased. Pass only columns that were known at entry."
        )


def warn_about_time_term(estimates: Estimates, cohort: Cohort) -> None:
    """Only where some enter just before the age: among early entrants its sign does not matter."""
    if estimates.origin.entry_column is None:
        return
    slopes, entry = estimates.coefficients.values[:, -1], cohort.outcome.entry
    times = ((age, age - entry[entry < age]) for age in estimates.ages[slopes <= 0])
    if ages := [age for age, time in times if time.min() < _JUST_BEFORE * time.mean()]:
        warn(
            f"At age {listed_ages(ages)} the risk does not fall to 0 as the time at risk does: the "
            f"coefficient of {TIME_TERM!r} is not positive. Risks for an entry just before "
            "then are too high, and must not be quoted. Use a later age, or leave the entry age "
            "out of `covariates`."
        )


def warn_about_fit(estimates: Estimates, failures: Mapping[int, str]) -> None:
    ages, fitted = estimates.ages, estimates.coefficients.fitted
    if failures:
        warn(f"{len(failures)} age(s) could not be fitted and give NaN.\n{_causes(ages, failures)}")
    separated = estimates.coefficients.separated
    if separated.any():
        places = "; ".join(
            f"{term!r} at age {listed_ages(ages[flags])}"
            for term, flags in zip(estimates.terms, separated.T, strict=True)
            if flags.any()
        )
        warn(
            f"Separation: the coefficient runs off to infinity for {places}, because a group has "
            "no case or no control. Its error, interval and p-value are NaN; the rest is usable. "
            "Merge or drop the term, choose another age, or set a penalty.",
            SeparationWarning,
        )
    stalled = fitted & ~np.array([row.converged for row in estimates.diagnostics])
    if stalled.any():
        warn(
            f"The solver did not converge at age {listed_ages(ages[stalled])}, so the results "
            "there are not to be trusted. Raise max_iter or tol, and look for extreme values in X.",
            ConvergenceWarning,
        )
