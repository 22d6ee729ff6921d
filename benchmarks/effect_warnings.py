"""How often the effects warn, on sound analyses and on others, and their coverage with clusters."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.pipeline import make_pipeline
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticDR, AgeSpecificLogisticLT, Formula, effects
from agelogit.censoring import KaplanMeier
from agelogit.datasets import make_cohort
from benchmarks._designs import DESIGNS, _cohort, _covariates, _event_ages
from benchmarks._runner import Options, Records, run_study
from benchmarks._studies import main

_N_COHORTS = 100
_CODES = [
    "exposure_outside_data",
    "exposure_missing_in_group",
    "exposure_not_entered",
    "no_standardised_risk",
    "separated_risk",
    "sampling_not_passed",
    "entry_not_passed",
    "rows_not_entered",
    "singular_joint_test",
    "incomplete_joint_test",
    "few_effective_clusters",
]


def _sites(rng: np.random.Generator, exposed: float, n_without: int = 0) -> Bunch:
    """2,000 subjects at 20 sites of log-normal sizes. At `n_without` of them nobody is exposed."""
    z, size = _covariates(rng, 2000, 2), rng.lognormal(0, 0.7, 20)
    site = rng.choice(20, 2000, p=size / size.sum())
    z[0] = (rng.random(2000) < exposed) & (site >= n_without)
    cohort = _cohort(z, [0.7, 0.5], _event_ages(rng, z, [0.7, 0.5]), rng.uniform(4, 20, 2000))
    cohort.X["site"] = pd.Categorical(site)
    return cohort


def _confounded(rng: np.random.Generator, highest_exposed: float = np.inf) -> Bunch:
    """1,000 subjects, among whom z2 makes the exposure likelier, up to a limit that bars it."""
    z = _covariates(rng, 1000, 2)
    z[0] = (rng.random(1000) < expit(z[1] - 1.5)) & (z[1] < highest_exposed)
    return _cohort(z, [0.7, 0.5], _event_ages(rng, z, [0.7, 0.5]), rng.uniform(4, 20, 1000))


def _biobank(rng: np.random.Generator) -> Bunch:
    cohort = make_cohort("biobank", 2000, random_state=rng)
    return Bunch(X=cohort.X, y=cohort.y, weight=None, cluster=None, start_age=50)


_SOUND = DESIGNS | {
    "biobank by LT": _biobank,
    "sites, 10% exposed": partial(_sites, exposed=0.1),
    "sites, 3% exposed": partial(_sites, exposed=0.03),
    "confounded": _confounded,
}
_WITHOUT_POSITIVITY: dict[str, Callable[[np.random.Generator], Bunch]] = {
    "three sites never expose": partial(_sites, exposed=0.3, n_without=3),
    "high z2 is never exposed": partial(_confounded, highest_exposed=0.7),
}


def warning_replicate(seed: int, design: str) -> Records:
    """None of these checks looks at G, so Kaplan-Meier stands in for the slower default."""
    cohort = (_SOUND | _WITHOUT_POSITIVITY)[design](np.random.default_rng(seed))
    if "start_age" in cohort:
        last = AgeGrid(AgeSpecificLogisticLT(start_age=cohort.start_age), [60, 65, 70])
    else:
        last = AgeSpecificLogisticDR(cohort.age, censoring_model=KaplanMeier())
    formula, given = Formula(" + ".join(cohort.X)), [cohort.weight, cohort.cluster]
    with warnings.catch_warnings(action="ignore"):
        model = make_pipeline(formula, last.fit(formula.fit_transform(cohort.X), cohort.y, *given))
    study, options = (model, cohort.X, cohort.y), {"sample_weight": given[0], "cluster": given[1]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for name, column in cohort.X[["z1", "z2"]].items():
            values = None if column.nunique() == 2 else column.quantile([0.25, 0.75]).tolist()
            effects.compare_risks(*study, name, values=values, **options)
        effects.joint_test(model, ["z1", "z2"])
    codes = {getattr(one.message, "code", None) for one in caught}
    return [{"design": design, "any": bool(caught), **{code: code in codes for code in _CODES}}]


def rates(options: Options) -> pd.DataFrame:
    """The share of cohorts with each warning, from a 0/1 exposure and from a continuous one."""
    count, n_jobs = (1, 1) if options.quick else (_N_COHORTS, options.n_jobs)
    records = pd.concat(
        run_study(name, warning_replicate, {"design": name}, count, n_jobs, cache=options.cache)
        for name in _SOUND | _WITHOUT_POSITIVITY
    )
    table = records.drop(columns="seed").groupby("design", sort=False).mean()
    table.insert(0, "sound", table.index.isin(_SOUND))
    return table.assign(cohorts=count).reset_index()


if __name__ == "__main__":
    main(__doc__, "effect_warnings", [rates])
