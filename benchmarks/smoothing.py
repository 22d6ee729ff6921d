"""`AgeSpline(df="auto")` against the grid and a Cox model, on synthetic cohorts."""

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpline
from benchmarks._cohorts import same_censoring, try_fit
from benchmarks._delayed_entry_cox import cox_risks
from benchmarks._risk_designs import RISK_DESIGNS
from benchmarks._runner import Options, Records, run_study
from benchmarks._studies import main

_N_COHORTS = 300
_N_SCORED = 200  # subjects of each cohort whose confidence intervals are checked


def _cox(cohort: Bunch) -> np.ndarray:
    """It is run only where it needs no weights and no choice of a time scale."""
    if (start_age := getattr(cohort.estimator, "start_age", None)) is not None:
        return cox_risks(cohort.X.to_numpy(), cohort.y, start_age, cohort.ages)
    has_entry = "entry" in cohort.y.dtype.names and cohort.y["entry"].any()
    if has_entry or cohort.weight is not None:
        return np.full(cohort.risks.shape, np.nan)
    return cox_risks(cohort.X.to_numpy(), cohort.y, 0.0, cohort.ages)


def _inference(auto: AgeSpline, cohort: Bunch) -> dict[str, object]:
    """Whether confidence intervals cover, by age, and whether tests reject true nulls."""
    rows = np.linspace(0, len(cohort.X) - 1, _N_SCORED).astype(int)
    table, truth = auto.predict_interval(cohort.X.iloc[rows]), cohort.risks[rows].T.ravel()
    covers = ((table["lower"] <= truth) & (truth <= table["upper"])).astype(float)
    covers = covers.where(table["risk"].notna() & np.isfinite(truth)).groupby("age").mean()
    slopes = auto.summary().drop("intercept", level="term")
    error = slopes["coef"].to_numpy().reshape(cohort.slopes.shape) - cohort.slopes
    inside = (slopes["lower"] <= cohort.slopes.ravel()) & (cohort.slopes.ravel() <= slopes["upper"])
    rejects = auto.test_effects().iloc[1:] < 0.05
    return {
        "risk_covered": covers.to_numpy(),
        "slope_covered": np.where(np.isnan(error), np.nan, inside.to_numpy().reshape(error.shape)),
        "last_error": error[-1, 0],
        "no_effect": rejects["p_no_effect"][~cohort.slopes.any(axis=0)].mean(),
        "constant": rejects["p_constant"][np.ptp(cohort.slopes, axis=0) < 1e-9].mean(),
    }


def replicate(seed: int, design: str) -> Records:
    cohort = RISK_DESIGNS[design](np.random.default_rng(seed))
    arguments = {"sample_weight": cohort.weight, "cluster": cohort.cluster}
    auto = try_fit(AgeSpline(cohort.estimator, cohort.ages), cohort.X, cohort.y, **arguments)
    estimator = clone(cohort.estimator)
    if estimator.variance == "bootstrap":  # only the grid's risks are used
        estimator.set_params(variance="sandwich")
    if auto is not None and "censoring_model" in estimator.get_params():
        estimator.set_params(censoring_model=same_censoring(auto))
    grid = try_fit(AgeGrid(estimator, cohort.ages), cohort.X, cohort.y, **arguments)
    if auto is None or grid is None:
        return [{"auto_failed": auto is None}]
    risks = {"auto": auto.predict(cohort.X), "grid": grid.predict(cohort.X), "cox": _cox(cohort)}
    # The same subjects and ages for all, weighted as the population is.
    scored = np.isfinite(risks["auto"] + risks["grid"] + cohort.risks)
    weight = (scored * (1.0 if cohort.weight is None else cohort.weight[:, None]))[scored]
    record: dict[str, object] = {"auto_failed": False, "warned": _has_warned(auto)}
    for name, own in risks.items():
        record[name] = np.average((own - cohort.risks)[scored] ** 2, weights=weight)
        record[f"{name}_falls"] = np.mean((np.fmax.accumulate(own, axis=1) - own > 0.005).any(1))
    return [record if cohort.slopes is None else record | _inference(auto, cohort)]


def _has_warned(model: AgeSpline) -> bool:
    return bool((model.findings()["severity"] == "warning").any())


def _summary(design: str, records: pd.DataFrame) -> dict[str, object]:
    failed, records = records["auto_failed"].mean(), records.dropna(subset=["auto"])
    rmse = records[["auto", "grid", "cox"]].mean() ** 0.5
    row = {
        "design": design,
        "failed": failed,
        "rmse": rmse["auto"],
        "over_grid": rmse["auto"] / rmse["grid"],
        "over_cox": rmse["auto"] / rmse["cox"],
        "grid_over_cox": rmse["grid"] / rmse["cox"],
        **records[["auto_falls", "grid_falls", "warned"]].mean(),
    }
    if "risk_covered" not in records:
        return row
    risks, slopes = (
        np.nanmean(records[name].tolist(), axis=0) for name in ("risk_covered", "slope_covered")
    )
    ages = RISK_DESIGNS[design](np.random.default_rng(0)).ages
    return row | {
        "risk_coverage": risks.mean(),
        "worst_age": ages[risks.argmin()],
        "risk_coverage_there": risks.min(),
        "lowest_slope_coverage": slopes.mean(axis=0).min(),
        "lowest_slope_coverage_at_an_age": slopes.min(),
        "rejects_no_effect": records["no_effect"].mean(),
        "rejects_constant": records["constant"].mean(),
        "first_slope_rmse_at_last_age": (records["last_error"] ** 2).mean() ** 0.5,
    }


def risks(options: Options) -> pd.DataFrame:
    """The error of the risks, how often a curve falls by half a point, coverage and test sizes."""
    count, n_jobs = (1, 1) if options.quick else (_N_COHORTS, options.n_jobs)
    rows = []
    for name in list(RISK_DESIGNS)[: 3 if options.quick else None]:
        settings = {"design": name}
        records = run_study("smoothing", replicate, settings, count, n_jobs, cache=options.cache)
        rows.append(_summary(name, records))
    return pd.DataFrame(rows)


def _later_replicate(seed: int) -> Records:
    cohort = RISK_DESIGNS["proportional hazards, 600"](np.random.default_rng(seed))
    model = try_fit(AgeSpline(cohort.estimator, [*cohort.ages, 12, 14, 16]), cohort.X, cohort.y)
    risks = {"auto": model.predict(cohort.X)[:, : len(cohort.ages)], "cox": _cox(cohort)}
    return [{name: np.mean((own - cohort.risks) ** 2) for name, own in risks.items()}]


def later_ages(options: Options) -> pd.DataFrame:
    """Proportional hazards with 600 subjects: the risks by 1 to 10, if 12, 14 and 16 are fitted."""
    count, n_jobs = (1, 1) if options.quick else (_N_COHORTS, options.n_jobs)
    errors = run_study("later_ages", _later_replicate, {}, count, n_jobs, cache=options.cache)
    return pd.DataFrame({"over_cox": [(errors["auto"].mean() / errors["cox"].mean()) ** 0.5]})


def _reference_replicate(seed: int) -> Records:
    cohort = RISK_DESIGNS["sparse factor, B"](np.random.default_rng(seed))
    X, model = cohort.X, AgeSpline(cohort.estimator, cohort.ages)
    first = 1 - X.filter(like="level").sum(axis=1)
    table = try_fit(model, X, cohort.y).predict_interval(X)
    records = []
    for reference in ("level1", "level4"):
        recoded = X.assign(**{reference: first})
        risk = try_fit(clone(model), recoded, cohort.y).predict_interval(recoded)["risk"]
        move = (risk - table["risk"]).abs()
        moves = {"mean": move.mean(), "largest": move.max(), "in_se": (move / table["se"]).mean()}
        records.append({"reference": reference, **moves})
    return records


def reference_level(options: Options) -> pd.DataFrame:
    """How far risks move if a level of 25% or of 3% is the reference, and not that of 50%."""
    count, n_jobs = (1, 1) if options.quick else (100, options.n_jobs)
    moves = run_study("reference", _reference_replicate, {}, count, n_jobs, cache=options.cache)
    return moves.drop(columns="seed").groupby("reference", as_index=False).mean()


if __name__ == "__main__":
    main(__doc__, "smoothing", [risks, later_ages, reference_level])
