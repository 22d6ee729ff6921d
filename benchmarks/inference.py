"""The coverage of intervals and bands, and the size and power of tests, on synthetic cohorts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpline, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from benchmarks._cohorts import (
    APPROACHES,
    fit_approaches,
    logistic_cohort,
    right_censoring_model,
    try_fit,
)
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_AGES = list(range(21, 36, 2))
_N_BOOTSTRAP = 50
_SHARES = ["interval", "band", "rejects_constant"]


def _judge(fit: Any, cohort: Bunch, ages: Sequence[int], **labels: Any) -> Records:
    """By term: the share of the ages covered, whether the band covers all, and the test."""
    terms = ["intercept", "z1", "z2"]
    if fit is None or fit.summary()["se"].isna().any():
        return [{**labels, "term": term, **dict.fromkeys(_SHARES, np.nan)} for term in terms]
    truth = np.concatenate([cohort.true_coef(age) for age in ages])
    pointwise, band = (
        ((table["lower"] <= truth) & (truth <= table["upper"])).unstack()
        for table in (fit.summary(), fit.summary(simultaneous=True))
    )
    rejects = fit.test_effects()["p_constant"] < 0.05
    return [
        {
            **labels,
            "term": term,
            "interval": pointwise[term].mean(),
            "band": float(band[term].all()),
            "rejects_constant": float(rejects[term]),
        }
        for term in terms
    ]


def _shares(records: pd.DataFrame) -> pd.DataFrame:
    by = [column for column in records if column not in ["seed", *_SHARES]]
    groups = records.groupby(by, sort=False)
    table = groups[_SHARES].mean().assign(cohorts=groups.size())
    return table.assign(failed=table["cohorts"] - groups["band"].count()).reset_index()


def _across_ages(kind: type, estimator: object) -> AgeGrid | AgeSpline:
    """The default spline has a benchmark of its own, `smoothing`."""
    return AgeSpline(estimator, _AGES, df=4) if kind is AgeSpline else AgeGrid(estimator, _AGES)


def coverage_replicate(seed: int, n_samples: int, scenario: str) -> Records:
    cohort, records = make_cohort(scenario, n_samples, random_state=seed), []
    for name, approach in APPROACHES.items():
        for across, variance in (
            (AgeGrid, "sandwich"),
            (AgeGrid, "corrected"),
            (AgeSpline, "corrected"),
        ):
            estimator = approach(censoring_model=right_censoring_model(), variance=variance)
            fit = try_fit(_across_ages(across, estimator), cohort.X, cohort.y)
            labels = {"scenario": scenario, "approach": name, "model": across.__name__}
            records += _judge(fit, cohort, _AGES, **labels, variance=variance)
    return records


def coverage(options: Options) -> pd.DataFrame:
    """With the right censoring model. The effects of z1 and z2 are constant."""
    runs = [
        run_cohorts(options, coverage_replicate, 500, 7000, scenario=one) for one in ("1.1", "1.2")
    ]
    return _shares(pd.concat(runs))


def power_replicate(seed: int, n_samples: int) -> Records:
    records = []
    for drift in (0.02, 0.04):
        cohort = logistic_cohort(n_samples, seed, drift=drift)
        estimator = APPROACHES["B"](censoring_model=right_censoring_model(), variance="corrected")
        for across in (AgeGrid, AgeSpline):
            fit = try_fit(_across_ages(across, estimator), cohort.X, cohort.y)
            records += _judge(fit, cohort, _AGES, drift=drift, model=across.__name__)
    return [record for record in records if record["term"] == "z2"]


def power(options: Options) -> pd.DataFrame:
    """Approach B, where the log odds ratio of z2 grows by `drift` a year."""
    return _shares(run_cohorts(options, power_replicate, 500, 7000))


def cluster_replicate(seed: int, n_samples: int, n_bootstrap: int) -> Records:
    cohort, ages, records = logistic_cohort(n_samples, seed, family=4), [25, 30, 35], []
    cases = [(name, "corrected") for name in APPROACHES] + [("B", "sandwich"), ("B", "bootstrap")]
    for name, variance in cases:
        estimator = APPROACHES[name](
            censoring_model=right_censoring_model(), variance=variance, n_bootstrap=n_bootstrap
        )
        for cluster in (cohort.cluster, None):
            fit = try_fit(AgeGrid(estimator, ages), cohort.X, cohort.y, cluster=cluster)
            labels = {"approach": name, "variance": variance, "cluster": cluster is not None}
            records += _judge(fit, cohort, ages, **labels)
    return records


def clusters(options: Options) -> pd.DataFrame:
    """Families of four, with and without `cluster`."""
    n_bootstrap = 5 if options.quick else _N_BOOTSTRAP
    return _shares(run_cohorts(options, cluster_replicate, 500, 2000, n_bootstrap=n_bootstrap))


def forest_replicate(seed: int, n_samples: int) -> Records:
    cohort = make_cohort("1.1", n_samples, random_state=seed)
    grids = fit_approaches(cohort.X, cohort.y, _AGES)
    return [row for name in grids for row in _judge(grids[name], cohort, _AGES, approach=name)]


def forest(options: Options) -> pd.DataFrame:
    """The sandwich with the default forest, in scenario 1.1."""
    return _shares(run_cohorts(options, forest_replicate, 500, 7000))


def few_cases_replicate(seed: int, n_samples: int) -> Records:
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"exposed": rng.random(n_samples) < 0.03, "z": rng.normal(size=n_samples)})
    event = 40 * np.exp((rng.logistic(size=n_samples) - 0.5 * X["z"]) / 2)
    censor = rng.uniform(10, 40, n_samples)
    y = make_outcome(np.minimum(event, censor), event <= censor)
    grid = try_fit(AgeGrid(APPROACHES["A"](censoring_model=KaplanMeier()), range(2, 21)), X, y)
    return [dict(grid.test_effects().loc["exposed"] < 0.05)]


def few_cases(options: Options) -> pd.DataFrame:
    """How often `test_effects` rejects at ages 2 to 20, where 3% are exposed to no effect."""
    records = run_cohorts(options, few_cases_replicate, 1000, 3000)
    return records[["p_no_effect", "p_constant"]].mean().to_frame().T


def bootstrap_replicate(
    seed: int, n_samples: int, g: str, approaches: list[str], n_bootstrap: int
) -> Records:
    cohort, ages, records = make_cohort("1.1", n_samples, random_state=seed), [25, 30, 35], []
    model = None if g == "forest" else right_censoring_model()
    for name in approaches:
        estimator = APPROACHES[name](
            censoring_model=model, variance="bootstrap", n_bootstrap=n_bootstrap, random_state=seed
        )
        fit = try_fit(AgeGrid(estimator, ages), cohort.X, cohort.y)
        records += _judge(fit, cohort, ages, g=g, approach=name)
    return records


def bootstrap(options: Options) -> pd.DataFrame:
    """The bootstrap in scenario 1.1, on smaller cohorts and with few replicates, for time."""
    n_bootstrap = 3 if options.quick else _N_BOOTSTRAP
    runs = [
        run_cohorts(
            options,
            bootstrap_replicate,
            count,
            2000,
            g=g,
            approaches=names,
            n_bootstrap=n_bootstrap,
        )
        for g, count, names in (("right", 500, ["A", "B"]), ("forest", 200, ["A", "B", "DR"]))
    ]
    return _shares(pd.concat(runs))


if __name__ == "__main__":
    main(__doc__, "inference", [coverage, power, clusters, forest, few_cases, bootstrap])
