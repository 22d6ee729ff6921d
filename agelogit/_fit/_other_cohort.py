"""Signs that another cohort's outcome is not the one that a model predicts."""

from collections.abc import Iterator

import numpy as np

from agelogit._approaches import TruncationDiagnostics
from agelogit._data import Cohort
from agelogit._findings import Finding
from agelogit._fit._estimates import Estimates

# Rules of thumb. Days, weeks, months and years differ by a factor of 4 or more.
_FAR_SOONER, _FAR_LATER, _FAR_MORE = 3, 4, 3


def findings_of_other_cohort(model: Estimates, cohort: Cohort) -> Iterator[Finding]:
    outcome = cohort.outcome
    for code, before, now in (
        ("entry_in_one_cohort", model.had_entry_ages, outcome.own_entry.any()),
        ("competing_in_one_cohort", model.has_competing, outcome.competing.any()),
    ):
        if before is not None and before != now:
            yield Finding.of(code, cohort="second" if now else "first")
    if (unit := _other_unit(model, cohort)) is not None:
        ages = {"first": model.ages.min(), "last": model.ages.max()}
        median = float(f"{np.median(outcome.time):.2g}")
        yield Finding.of("times_in_other_unit", unit=unit, median=median, **ages)


def _other_unit(model: Estimates, cohort: Cohort) -> str | None:
    """A cohort may really be followed for far longer or shorter, so its events must agree too."""
    last = float(model.ages.max())
    median, late = np.quantile(cohort.outcome.time, [0.5, 0.9])
    if median > _FAR_LATER * last:
        observed, expected = _cases(model, cohort, last)
        return "shorter" if _FAR_MORE * (observed + 1) < expected else None
    if _FAR_SOONER * late < last:
        observed, expected = _cases(model, cohort, late)
        return "longer" if observed > _FAR_MORE * (expected + 1) else None
    return None


def _cases(model: Estimates, cohort: Cohort, age: float) -> tuple[int, float]:
    """By this age, and roughly how many the model's own cohort had among as many subjects."""
    shares = [
        row.cases / max(row.subjects if isinstance(row, TruncationDiagnostics) else row.at_risk, 1)
        for row in model.diagnostics
    ]
    order = np.argsort(model.ages)
    share = np.interp(age, [0, *model.ages[order]], [0, *np.take(shares, order)])
    outcome = cohort.outcome
    return cohort.n_subjects(outcome.event & (outcome.time <= age)), cohort.n_subjects() * share
