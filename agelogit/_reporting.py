"""Tell the user what went wrong in a fit: one error, or one warning of each kind."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from agelogit._cohort import Cohort
from agelogit._leakage import outcome_columns
from agelogit._messages import listed, warn
from agelogit._results import Results
from agelogit._typing import FloatArray, IntArray
from agelogit._weights import warn_about_positivity
from agelogit.exceptions import FitError, SeparationWarning

_FEW_CLUSTERS = 30
_MANY_ENTRANTS, _SHARE_OF_ENTRANTS = 10, 0.05


def _causes(ages: FloatArray, failures: Mapping[int, str]) -> str:
    by_cause = defaultdict(list)
    for index, cause in sorted(failures.items()):
        by_cause[cause].append(float(ages[index]))
    return "\n".join(f"- Age {listed(where, 100)}: {cause}" for cause, where in by_cause.items())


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


def bootstrap_failure(n_failed: int, n_replicates: int, causes: Sequence[str]) -> str:
    return (
        f"{n_failed} of {n_replicates} bootstrap replicates failed, so the rest would misstate "
        'the errors. Use variance="sandwich", another age or fewer covariates. '
        f"The commonest cause: {Counter(causes).most_common(1)[0][0]}"
    )


def warn_about_clusters(cluster: IntArray | None) -> None:
    if cluster is not None and cluster.max() + 1 < _FEW_CLUSTERS:
        warn(
            f"There are only {cluster.max() + 1} clusters. With fewer than {_FEW_CLUSTERS}, "
            "cluster-robust errors tend to be too small. Treat the intervals as optimistic, or "
            "enter the clusters as covariates."
        )


def warn_about_cohort(cohort: Cohort, ages: FloatArray) -> None:
    """What is allowed, but is more often a mistake than meant."""
    warn_about_clusters(cohort.cluster)
    if repeats := outcome_columns(cohort):
        warn(
            f"The columns {listed(cohort.features.labels[at] for at in repeats)} of X repeat the "
            "outcome. The censoring model sees every column, whatever `covariates` says, so the "
            "results can be badly biased. Pass only columns that were known at entry."
        )
    entry = np.sort(cohort.outcome.entry)
    entered = np.searchsorted(entry, ages, side="right")
    just_entered = entered - np.searchsorted(entry, ages)
    crowded = (just_entered >= _MANY_ENTRANTS) & (just_entered > _SHARE_OF_ENTRANTS * entered)
    crowded &= ages > 0  # without entry ages, everyone enters at 0
    if crowded.any():
        warn(
            f"{listed(just_entered[crowded].tolist())} subjects enter exactly at age "
            f"{listed(ages[crowded].tolist())}. They count as at risk there with no time for an "
            "event, which lowers the risk. If ages are in completed years, add 0.5 to them."
        )


def warn_about_fit(results: Results, failures: Mapping[int, str], n_replicates: int) -> None:
    ages, fitted = results.ages, results.coefficients.fitted
    if failures:
        warn(f"{len(failures)} age(s) could not be fitted and give NaN.\n{_causes(ages, failures)}")
    warn_about_positivity(ages, [row.unsupported for row in results.diagnostics])
    separated = results.coefficients.separated
    if separated.any():
        places = "; ".join(
            f"{term!r} at age {listed(ages[flags].tolist())}"
            for term, flags in zip(results.terms, separated.T, strict=True)
            if flags.any()
        )
        warn(
            f"Separation: the coefficient runs off to infinity for {places}, because a group has "
            "no case or no control. Its error, interval and p-value are NaN; the rest is usable. "
            "Merge or drop the term, choose another age, or set a penalty.",
            SeparationWarning,
        )
    stalled = fitted & ~np.array([row.converged for row in results.diagnostics])
    if stalled.any():
        warn(
            f"The solver did not converge at age {listed(ages[stalled].tolist())}, so the results "
            "there are not to be trusted. Raise max_iter or tol, and look for extreme values in X.",
            ConvergenceWarning,
        )
    lost = np.array([row.failed_replicates for row in results.diagnostics]) * fitted
    if lost.any():
        warn(
            f"{listed(lost[lost > 0].tolist())} of {n_replicates} bootstrap replicates failed or "
            f"were separated at age {listed(ages[lost > 0].tolist())}. Errors there come from the "
            "rest, and may be too small."
        )
