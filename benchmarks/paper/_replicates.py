"""What each study records about one simulated cohort."""

import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np
from sklearn.utils import Bunch

from agelogit import compare_efficiency
from agelogit.datasets import make_cohort
from agelogit.exceptions import FitError
from benchmarks._runner import Records
from benchmarks.paper._fits import TERMS, censoring_model, fit_approaches


def coefficients(
    seed: int,
    scenario: str,
    n_samples: int,
    ages: Sequence[int],
    models: Sequence[str],
    approaches: Sequence[str],
) -> Records:
    """Estimates and sandwich errors beside the truth; NaN where a fit failed."""
    cohort = make_cohort(scenario, n_samples, random_state=seed)
    truth = np.concatenate([cohort.true_coef(age) for age in ages])
    records = []
    for name in models:
        grids = fit_approaches(cohort, ages, censoring_model(name, cohort, seed), approaches)
        for approach in approaches:
            estimates = np.full((len(truth), 2), np.nan)
            if approach in grids:
                estimates = grids[approach].summary()[["coef", "se"]].to_numpy()
            cell = {"scenario": scenario, "censoring": name, "approach": approach}
            rows = zip(product(ages, TERMS), truth, estimates, strict=True)
            records += [
                {**cell, "age": age, "term": term, "true": true, "coef": coef, "se": se}
                for (age, term), true, (coef, se) in rows
            ]
    return records


def variances(seed: int, scenario: str, n_samples: int, ages: Sequence[int]) -> Records:
    """The estimated variances of A and B under the true G; nothing if no age can be fitted."""
    cohort = make_cohort(scenario, n_samples, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # failures are counted instead
        try:
            table = compare_efficiency(cohort.X, cohort.y, ages, censoring_model=cohort.censoring)
        except FitError:
            return []
    return table.reset_index().assign(scenario=scenario).to_dict("records")


def survival_curves(
    seed: int,
    scenario: str,
    n_samples: int,
    ages: Sequence[int],
    models: Sequence[str],
    backward: bool,
) -> Records:
    """The average event-free probability of those at risk, with its average interval."""
    records = []
    for group in [[age] for age in ages] if backward else [ages]:
        t0 = group[0] if backward else None
        cohort = make_cohort(scenario, n_samples, t0=t0, random_state=seed)
        for name in models:
            found = _average_survival(cohort, group, name, seed)
            records += [{"scenario": scenario, "censoring": name, **record} for record in found]
    return records


def _average_survival(cohort: Bunch, ages: Sequence[int], name: str, seed: int) -> Records:
    grids = fit_approaches(cohort, ages, censoring_model(name, cohort, seed))
    truths = [1 - cohort.true_risk(age) for age in ages]
    records = []
    for approach in ("A", "B"):
        curves = np.full((len(ages), len(cohort.X), 3), np.nan)
        if approach in grids:
            risks = grids[approach].predict_interval(cohort.X)[["risk", "upper", "lower"]]
            curves = 1 - risks.to_numpy().reshape(curves.shape)
        for age, true, estimated in zip(ages, truths, curves, strict=True):
            at_risk = cohort.y["entry"] <= age
            survival, lower, upper = estimated[at_risk].T
            records.append(
                {
                    "approach": approach,
                    "age": age,
                    "true": true[at_risk].mean(),
                    "survival": survival.mean(),
                    "lower": lower.mean(),
                    "upper": upper.mean(),
                    "subject_error": np.abs(survival - true[at_risk]).mean(),
                }
            )
    return records
