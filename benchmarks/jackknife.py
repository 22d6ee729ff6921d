"""The sandwich and the jackknife with few clusters or very unequal weights, on synthetic cohorts.

There are 2,000 subjects, x is 0 or 1, z is standard normal, censoring is uniform from 4 to 20, and
logit P(T <= t) = -1.2 + 1.5 log(t / 5) + 0.7 x + 0.5 z, plus 0.3 times any trait of the centre.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr
from sklearn.utils import Bunch

from agelogit import AgeGrid, make_outcome
from agelogit.censoring import KaplanMeier
from agelogit.effects import standardized_risks
from benchmarks._cohorts import APPROACHES, try_fit
from benchmarks._designs import DESIGNS as STANDING
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_SLOPES = {"x": 0.7, "z": 0.5, "trait": 0.3}
_CODES = ["few_effective_clusters", "few_effective_cases", "term_in_one_cluster"]


def _cohort(rng: np.random.Generator, noise: np.ndarray, **columns: np.ndarray) -> Bunch:
    """`noise` is standard normal, and becomes the logistic noise of the event ages."""
    n = len(noise)
    X = pd.DataFrame({"x": rng.integers(2, size=n), "z": rng.normal(size=n), **columns})
    slopes = np.array([_SLOPES[name] for name in X])
    event = 5 * np.exp((logit(ndtr(noise)) + 1.2 - X.to_numpy() @ slopes) / 1.5)
    censor = rng.uniform(4, 20, n)
    y = make_outcome(np.minimum(event, censor), event <= censor)
    return Bunch(X=X, y=y, weight=None, cluster=None, slopes=slopes, ages=[2, 5, 8])


def centres(rng: np.random.Generator, n_samples: int = 2000, n_centres: int = 30) -> Bunch:
    """Centres of log-normal sizes, each with a trait, whose outcomes have a correlation of 0.05.

    That is the correlation of being a case by age 5. It takes one of 0.09 in the normal noise.
    """
    sizes = rng.lognormal(0, 0.7, n_centres)
    centre = rng.choice(n_centres, n_samples, p=sizes / sizes.sum())
    noise = 0.3 * rng.normal(size=n_centres)[centre] + 0.91**0.5 * rng.normal(size=n_samples)
    cohort = _cohort(rng, noise, trait=rng.normal(size=n_centres)[centre])
    cohort.cluster = centre
    return cohort


def survey(rng: np.random.Generator, n_samples: int = 2000, spread: float = 1.2) -> Bunch:
    """Log-normal sample weights. They matter most at age 1, which has the fewest cases."""
    cohort = _cohort(rng, rng.normal(size=n_samples))
    cohort.weight, cohort.ages = rng.lognormal(0, spread, n_samples), [1, 2, 5, 8]
    return cohort


DESIGNS: dict[str, Callable[..., Bunch]] = {
    "30 centres": centres,
    "8 centres": partial(centres, n_centres=8),
    "100 centres": partial(centres, n_centres=100),
    "survey": survey,
    "mild weights": partial(survey, spread=0.5),
}


def _fired(model: AgeGrid) -> dict[str, bool]:
    found = set(model.findings()["code"])
    return {code: code in found for code in _CODES}


def _covers_the_exposed_risk(grid: AgeGrid, cohort: Bunch) -> dict[str, bool]:
    """Whether the standardised risk under x = 1 is covered. The other columns are normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    log_odds = -0.5 + 1.5 * np.log(np.divide(cohort.ages, 5))[:, None]
    truth = expit(log_odds + np.linalg.norm(cohort.slopes[1:]) * nodes) @ weights / weights.sum()
    given = {"sample_weight": cohort.weight, "cluster": cohort.cluster}
    with warnings.catch_warnings(action="ignore"):
        table = standardized_risks(grid, cohort.X, cohort.y, "x", values=[1], **given)
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return {f"age_{age:g}": one for age, one in zip(cohort.ages, covered, strict=True)}


def coverage_replicate(seed: int, n_samples: int, design: str) -> Records:
    cohort, records = DESIGNS[design](np.random.default_rng(seed), n_samples), []
    truth = np.concatenate([[-1.2 + 1.5 * np.log(age / 5), *cohort.slopes] for age in cohort.ages])
    for name in ("A", "DR"):
        for variance in ("sandwich", "jackknife"):
            grid = AgeGrid(
                APPROACHES[name](censoring_model=KaplanMeier(), variance=variance), cohort.ages
            )
            try_fit(grid, cohort.X, cohort.y, sample_weight=cohort.weight, cluster=cohort.cluster)
            pointwise, band = (
                (table["lower"] <= truth) & (truth <= table["upper"])
                for table in (grid.summary(), grid.summary(simultaneous=True))
            )
            labels = {"design": design, "approach": name, "variance": variance}
            warned = any(_fired(grid).values())
            for term, covered in pointwise.unstack().T.iterrows():
                shares = {f"age_{age:g}": one for age, one in covered.items()}
                shares |= {"band": band[:, term].all(), "warned": warned}
                records.append({**labels, "term": term, **shares})
            shares = _covers_the_exposed_risk(grid, cohort) | {"band": np.nan, "warned": warned}
            records.append({**labels, "term": "standardised risk", **shares})
    return records


def coverage(options: Options) -> pd.DataFrame:
    """The coverage of 95% intervals and bands, and how often the fit warned of its variance.

    A missing interval counts as not covering.
    """
    counts = dict.fromkeys(DESIGNS, 500) | {"100 centres": 200, "mild weights": 200}
    runs = [
        run_cohorts(options, coverage_replicate, count, 2000, design=name)
        for name, count in counts.items()
    ]
    by = ["design", "approach", "variance", "term"]
    groups = pd.concat(runs).drop(columns="seed").groupby(by, sort=False)
    return groups.mean().assign(cohorts=groups.size()).reset_index()


def quiet_replicate(seed: int, n_samples: int) -> Records:
    records = []
    for name, design in STANDING.items():
        cohort = design(np.random.default_rng(seed))
        if cohort.weight is None and cohort.cluster is None:
            continue  # the checks look at nothing else
        grid = AgeGrid(APPROACHES["A"](censoring_model=KaplanMeier()), [cohort.age])
        try_fit(grid, cohort.X, cohort.y, sample_weight=cohort.weight, cluster=cohort.cluster)
        records.append({"design": name, **_fired(grid)})
    return records


def quiet(options: Options) -> pd.DataFrame:
    """How often these findings fire in the standing designs that have weights or clusters."""
    groups = run_cohorts(options, quiet_replicate, 500, 0).groupby("design", sort=False)
    return groups[_CODES].mean().assign(cohorts=groups.size()).reset_index()


if __name__ == "__main__":
    main(__doc__, "jackknife", [coverage, quiet])
