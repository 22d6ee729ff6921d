"""How often each finding fires: in a design that has its fault, and in sound analyses."""

from functools import partial

import numpy as np
import pandas as pd

from agelogit import AgeGrid, AgeSpecificLogisticDR
from benchmarks import _faulty_designs as designs
from benchmarks import jackknife
from benchmarks._cohorts import try_fit
from benchmarks._designs import DESIGNS
from benchmarks._runner import Options, Records, run_study
from benchmarks._studies import main

_N_COHORTS = 200
_STREAM = 1  # of random numbers; the thresholds were chosen on other cohorts
#: Each design with the code that should fire in it.
_FAULTY = {
    "omitted bend": (designs.omitted_bend, "mean_risk_off"),
    "rising marker": (designs.rising_marker, "column_follows_entry_age"),
    "cases at entry": (designs.cases_at_entry, "cases_at_entry"),
    "30 centres": (jackknife.centres, "few_effective_clusters"),
    "survey": (jackknife.survey, "few_effective_cases"),
    "repeated rows": (designs.repeated_rows, "repeated_rows"),
    "completed years": (designs.rounded, "rounded_times"),
    "visits": (designs.visits, "age_between_visits"),
    "visits after entry": (designs.visits_after_entry, "visits_after_entry"),
    "healthy volunteers": (designs.healthy_volunteers, "time_since_entry"),
    "healthy volunteers, entered 2 years later": (
        partial(designs.healthy_volunteers, delay=2),
        "time_since_entry",
    ),
    "birth cohorts": (designs.birth_cohorts, "time_since_entry"),
    "entry age left out": (partial(designs.entry_age_matters, is_term=False), "none"),
}
#: These come after the standing designs. The first four are remedies for faults above.
_SOUND = {
    "included bend": designs.included_bend,
    "detrended marker": designs.detrended_marker,
    "completed years + 0.5": partial(designs.rounded, rounding=lambda time: np.floor(time) + 0.5),
    "entry age kept": designs.entry_age_matters,
    "0.1% cases at entry": partial(designs.cases_at_entry, share=0.001),
    "plain, 10 ages": designs.plain,
    "biobank": designs.biobank,
    "biobank, competing deaths": partial(designs.biobank, competing=True),
    "biobank of 1,000": partial(designs.biobank, n=1000),
}


def replicate(seed: int, design: str) -> Records:
    draw = DESIGNS.get(design) or _SOUND.get(design) or _FAULTY[design][0]
    cohort = draw(np.random.default_rng([seed, _STREAM]))
    ages = [cohort.age] if "age" in cohort else range(1, 11)
    model = cohort.get("model", AgeGrid(AgeSpecificLogisticDR(), ages))
    sampling = {"sample_weight": cohort.get("weight"), "cluster": cohort.get("cluster")}
    fit, risks = try_fit(model, cohort.X, cohort.y, **sampling), {"risk": np.nan, "truth": np.nan}
    if fit is not None and np.isfinite(cohort.get("truth", np.nan)):
        risks = {"risk": fit.predict(cohort.rows).mean(), "truth": cohort.truth}
    codes = ["failed"] if fit is None else fit.findings()["code"].tolist()
    return [{"codes": codes, **risks}]


def _rates(options: Options, design: str) -> tuple[dict[str, object], pd.Series]:
    """The design's row, and the share of its cohorts in which each code fired."""
    count, n_jobs = (1, 1) if options.quick else (_N_COHORTS, options.n_jobs)
    fits = run_study("findings", replicate, {"design": design}, count, n_jobs, cache=options.cache)
    row = {"design": design, "cohorts": count, **fits[["risk", "truth"]].mean()}
    return row, fits["codes"].map(set).explode().value_counts() / count


def _listed(rates: pd.Series) -> str:
    return "; ".join(f"{code} {rate:.1%}" for code, rate in rates.items())


def faulty(options: Options) -> pd.DataFrame:
    """Designs with a fault: the mean risk and its truth, and how often the fault is found."""
    rows = []
    for design, (_, code) in _FAULTY.items():
        row, rates = _rates(options, design)
        others = _listed(rates.drop(code, errors="ignore"))
        rows.append({**row, "code": code, "fired": rates.get(code, 0.0), "others": others})
    return pd.DataFrame(rows)


def sound(options: Options) -> pd.DataFrame:
    """The standing designs by DR, and sound ones like the faulty: every finding that fired."""
    results = (_rates(options, design) for design in [*DESIGNS, *_SOUND])
    return pd.DataFrame({**row, "fired": _listed(rates)} for row, rates in results)


if __name__ == "__main__":
    main(__doc__, "findings", [faulty, sound])
