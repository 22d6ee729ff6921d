"""Bias, error, coverage and warnings of A, B and DR with default arguments, design by design."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from agelogit.exceptions import FitError
from agelogit.metrics import brier_score
from benchmarks._cohorts import APPROACHES, error_summary, same_censoring
from benchmarks._designs import DESIGNS
from benchmarks._runner import Options, Records, run_study
from benchmarks._studies import main

_N_COHORTS = 300
_CODES = {
    "weights": {"mean_weight", "scores_mean_weight"},
    "near_no_root": {"fragile_solution"},
    "no_entry_column": {"entry_age_not_modelled"},
    "positivity": {"positivity", "scores_positivity"},
}


@contextmanager
def _noting(fired: dict[str, bool], prefix: str = "") -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    raised = {getattr(one.message, "code", None) for one in caught}
    for name, codes in _CODES.items():
        fired[prefix + name] = bool(codes & raised)


def design_replicate(seed: int, design: str) -> Records:
    cohort, model, records = DESIGNS[design](np.random.default_rng(seed)), None, []
    for name, approach in APPROACHES.items():
        fired: dict[str, bool] = {}
        error, se = np.full((2, len(cohort.slopes)), np.nan)
        try:
            with _noting(fired):
                fit = approach(cohort.age, censoring_model=model)
                fit.fit(cohort.X, cohort.y, cohort.weight, cohort.cluster)
            model = same_censoring(fit)
            error, se = fit.coef_ - cohort.slopes, fit.summary()["se"].to_numpy()[1:]
            with _noting(fired, "score_"):
                scored = {"X": cohort.X, "censoring_model": model, "sample_weight": cohort.weight}
                brier_score(cohort.y, fit.predict(cohort.X), cohort.age, **scored)
        except FitError:
            pass
        labels = {"design": design, "approach": name}
        records += [
            {**labels, "term": term, "error": one, "se": own, **fired}
            for term, one, own in zip(cohort.X, error, se, strict=True)
        ]
    return records


def _records(options: Options) -> pd.DataFrame:
    count, n_jobs = (1, 1) if options.quick else (_N_COHORTS, options.n_jobs)
    return pd.concat(
        run_study(name, design_replicate, {"design": name}, count, n_jobs, cache=options.cache)
        for name in DESIGNS
    )


def slopes(options: Options) -> pd.DataFrame:
    """Every slope of every design."""
    return error_summary(_records(options), ["design", "approach", "term"])


def worst(options: Options) -> pd.DataFrame:
    """By design and approach: the bias and error of the slope of z1, and the lowest coverage."""
    groups = slopes(options).groupby(["design", "approach"], sort=False)
    table = groups[["bias", "rmse", "failed"]].first()
    return table.assign(lowest_coverage=groups["coverage"].min()).reset_index()


def warned(options: Options) -> pd.DataFrame:
    """How often each warning fires, among fits that are sound and among the others.

    A fit is sound if every slope is within three errors of the truth, and no error is more than
    twice the median one of its term.
    """
    records = _records(options).dropna(subset=["se"])
    usual = records.groupby(["design", "approach", "term"])["se"].transform("median")
    records["sound"] = (records["error"].abs() <= 3 * records["se"]) & (records["se"] <= 2 * usual)
    kinds = [*_CODES, "score_weights", "score_positivity"]
    fits = records.groupby(["design", "approach", "seed"], sort=False)[["sound", *kinds]].all()
    groups = fits.groupby(["design", "sound"], sort=False)
    return groups.mean().assign(fits=groups.size()).reset_index()


if __name__ == "__main__":
    main(__doc__, "defaults", [slopes, worst, warned])
