"""Compare A, B and DR, and the three ways to get coefficient curves, on synthetic cohorts."""

from dataclasses import replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import logit

from agelogit import AgeGrid, AgeSpecificLogisticDR, AgeSpline
from agelogit._approaches._doubly_robust import FittedDR
from agelogit._approaches._working_hazard import Exposure
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from benchmarks._cohorts import (
    APPROACHES,
    crossing_cohort,
    error_summary,
    fit_approaches,
    hide_censoring,
    same_censoring,
    slope_errors,
    try_fit,
)
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts
from benchmarks.paper._cox import QuickCox

_AGES = [35, 40]
_CURVE_AGES = list(range(17, 41))


def wrong_g_replicate(seed: int, n_samples: int, hidden: bool) -> Records:
    cohort = make_cohort("1.1", n_samples, random_state=seed)
    y, truth = hide_censoring(cohort.y) if hidden else cohort.y, cohort.true_coef(40)[1]
    labels = {"censoring_ages": "hidden" if hidden else "known"}
    return [
        record
        for name, grid in fit_approaches(cohort.X, y, _AGES, QuickCox()).items()
        for record in slope_errors(grid, _AGES, truth, **labels, approach=name)
    ]


def wrong_g(options: Options) -> pd.DataFrame:
    """The slope of z1 in scenario 1.1, with the wrong G of a standard Cox model."""
    runs = [run_cohorts(options, wrong_g_replicate, 500, 7000, hidden=one) for one in (False, True)]
    return error_summary(pd.concat(runs), ["censoring_ages", "approach", "age"])


@cache
def _average_log_odds() -> tuple[float, float]:
    """At age 40 in scenario 1.1: of everyone's mean risk, and the difference that z2 makes."""
    large = make_cohort("1.1", 2_000_000, random_state=2**31)
    risk, exposed = large.true_risk(40), large.X["z2"].to_numpy() == 1
    return logit(risk.mean()), logit(risk[exposed].mean()) - logit(risk[~exposed].mean())


def robustness_replicate(seed: int, n_samples: int) -> Records:
    cohort = make_cohort("1.1", n_samples, random_state=seed)
    overall, by_z2 = _average_log_odds()
    useless = {"censoring_model": cohort.censoring, "outcome_model": KaplanMeier()}
    cases: dict[str, tuple[dict[str, Any], str, float]] = {
        "covariates=[]": ({"covariates": []}, "intercept", overall),
        'covariates=["z2"]': ({"covariates": ["z2"]}, "z2", by_z2),
        "efficient=False": ({"efficient": False}, "z1", -4.83),
        "true G, working model without covariates": (useless, "z1", -4.83),
    }
    records, forest = [], None
    for name, (arguments, term, truth) in cases.items():
        estimator = AgeSpecificLogisticDR(40, **{"censoring_model": forest, **arguments})
        fit = try_fit(estimator, cohort.X, cohort.y)
        forest = forest or same_censoring(fit)
        coef, se = (np.nan, np.nan) if fit is None else fit.summary().loc[term, ["coef", "se"]]
        records.append(
            {"case": name, "term": term, "truth": truth, "error": coef - truth, "se": se}
        )
    return records


def robustness(options: Options) -> pd.DataFrame:
    """DR at age 40 of scenario 1.1, with columns left out or a useless working model."""
    records = run_cohorts(options, robustness_replicate, 500, 7000)
    return error_summary(records, ["case", "term", "truth"])


def ablation_replicate(seed: int, n_samples: int) -> Records:
    cohort, whole = make_cohort("1.1", n_samples, random_state=seed), Exposure.of

    def without_squares(*arguments: Any) -> Exposure:
        return replace(whole(*arguments), curved=np.empty(0, int), square_scale=np.empty((2, 0)))

    records, forest = [], None
    for case, exposure in (("plain sandwich", whole), ("and no squares", without_squares)):
        with (
            patch.object(FittedDR, "through_working_model", return_value=None),
            patch.object(Exposure, "of", exposure),
        ):
            estimator = AgeSpecificLogisticDR(40, censoring_model=forest, covariates=[])
            fit = try_fit(estimator, cohort.X, cohort.y)
        forest = same_censoring(fit)
        coef, se = (np.nan, np.nan) if fit is None else fit.summary().iloc[0, :2]
        records.append({"case": case, "error": coef - _average_log_odds()[0], "se": se})
    return records


def ablation(options: Options) -> pd.DataFrame:
    """`covariates=[]` without the working model's term in the errors, then without its squares."""
    return error_summary(run_cohorts(options, ablation_replicate, 500, 7000), ["case"])


def risk_replicate(seed: int, n_samples: int, scenario: str) -> Records:
    ages = [25, 30, 35, 40]
    if scenario == "crossing":
        cohort = crossing_cohort(n_samples, seed)
    else:
        cohort = make_cohort(scenario, n_samples, random_state=seed)
    grids = fit_approaches(cohort.X, cohort.y, ages)
    plain = AgeSpecificLogisticDR(censoring_model=same_censoring(grids["A"]), efficient=False)
    grids["DR, h = 1"] = try_fit(AgeGrid(plain, ages), cohort.X, cohort.y)
    truth = np.column_stack([cohort.true_risk(age) for age in ages])
    records = []
    for name, grid in grids.items():
        errors = truth * np.nan if grid is None else grid.predict(cohort.X) - truth
        for age, error in zip(ages, errors.T, strict=True):
            labels = {"scenario": scenario, "age": age, "approach": name}
            records.append({**labels, "bias": error.mean(), "square": np.mean(error**2)})
    return records


def risks(options: Options) -> pd.DataFrame:
    """The error of the subjects' predicted risks where no logistic model is true."""
    records = pd.concat(
        run_cohorts(options, risk_replicate, 500, 7000, scenario=scenario)
        for scenario in ("2", "3", "crossing")
    )
    table = records.groupby(["scenario", "age", "approach"], sort=False).agg(
        bias=("bias", "mean"),
        rmse=("square", lambda squares: np.sqrt(squares.mean())),
        cohorts=("bias", "size"),
        failed=("bias", lambda values: values.isna().sum()),
    )
    return table.reset_index()


def curve_replicate(seed: int, n_samples: int) -> Records:
    cohort = make_cohort("1.1", n_samples, random_state=seed)
    truth = np.array([cohort.true_coef(age) for age in _CURVE_AGES])
    grids, records = fit_approaches(cohort.X, cohort.y, _CURVE_AGES), []
    for name, grid in grids.items():
        estimator = APPROACHES[name](censoring_model=same_censoring(grid))
        spline = try_fit(AgeSpline(estimator, _CURVE_AGES, df=4), cohort.X, cohort.y)
        tables = {
            "pointwise": grid and grid.summary(),
            "LOESS": grid and grid.smooth(0.5),
            "spline": spline and spline.summary(),
        }
        for method, table in tables.items():
            coef, se = np.full((2, *truth.shape), np.nan)
            if table is not None:
                coef, se = (
                    table[column].to_numpy().reshape(truth.shape) for column in ("coef", "se")
                )
            for term, error, margin in zip(
                ("intercept", "z1", "z2"), (coef - truth).T, se.T, strict=True
            ):
                ise = np.trapezoid(error**2, _CURVE_AGES)
                covered = (
                    np.mean(np.abs(error) <= 1.959964 * margin) if np.isfinite(ise) else np.nan
                )
                labels = {"approach": name, "term": term, "method": method}
                records.append({**labels, "ise": ise, "coverage": covered})
    return records


def curves(options: Options) -> pd.DataFrame:
    """Integrated squared error and mean pointwise coverage over ages 17 to 40 of scenario 1.1."""
    records = run_cohorts(options, curve_replicate, 500, 7000)
    table = records.groupby(["approach", "term", "method"]).agg(
        ise=("ise", "mean"),
        coverage=("coverage", "mean"),
        cohorts=("ise", "size"),
        failed=("ise", lambda values: values.isna().sum()),
    )
    return table.reset_index()


if __name__ == "__main__":
    main(__doc__, "estimators", [wrong_g, robustness, ablation, curves, risks])
