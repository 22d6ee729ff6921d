"""How often `pool`, the classifier and repeated rows warn, where they should and where not."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    ExtraTreesClassifier,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Bunch
from threadpoolctl import threadpool_limits

from agelogit import AgeSpecificClassifier, AgeSpecificLogisticA, pool
from agelogit._findings import collected
from agelogit._findings._catalogue._models import ENTRIES
from agelogit.censoring import KaplanMeier
from benchmarks._cohorts import same_censoring, try_fit
from benchmarks._designs import DESIGNS, _cohort, _covariates, _event_ages
from benchmarks._runner import Options, Records, run_study
from benchmarks._studies import main, run_cohorts

_N_COHORTS, _N_IMPUTATIONS, _MISSING = 25, 20, 0.1
_CODES = {*ENTRIES, "repeated_rows"}
_CLASSIFIERS = {
    "logistic": LogisticRegression(max_iter=500),
    "forest, leaves of 30": RandomForestClassifier(15, min_samples_leaf=30, random_state=0),
    "calibrated extra trees": CalibratedClassifierCV(
        ExtraTreesClassifier(10, random_state=0), cv=3
    ),
    "extra trees": ExtraTreesClassifier(30, random_state=0),
    "boosting": HistGradientBoostingClassifier(random_state=0),
}
_SOUND = list(_CLASSIFIERS)[:3]


def _codes(model: Any) -> str:
    return " ".join(sorted(_CODES.intersection(model.findings()["code"])))


def _imputed_copies(
    cohort: Bunch, rng: np.random.Generator, count: int = _N_IMPUTATIONS, share: float = _MISSING
) -> list[pd.DataFrame]:
    """A continuous column, missing at random, by regression on a resample with a drawn residual."""
    X, y = cohort.X, cohort.y
    name = next(name for name in X if X[name].nunique() > 2)
    others = np.column_stack([np.ones(len(X)), X.drop(columns=name), y["event"], np.log(y["time"])])
    values, missing = X[name].to_numpy(), rng.random(len(X)) < share
    copies = []
    for _ in range(count):
        rows = rng.choice(np.flatnonzero(~missing), np.sum(~missing))
        mean = others @ np.linalg.lstsq(others[rows], values[rows])[0]
        drawn = mean + rng.choice((values - mean)[rows], len(X))
        copies.append(X.assign(**{name: np.where(missing, drawn, values)}))
    return copies


def standing_replicate(seed: int, design: str) -> Records:
    rng = np.random.default_rng([1, seed])  # not the cohorts on which the checks were developed
    cohort = DESIGNS[design](rng)
    given = {"sample_weight": cohort.weight, "cluster": cohort.cluster}
    # To save time, all the fits share one default censoring model, from the complete cohort.
    shared = {
        "censoring_model": same_censoring(
            try_fit(AgeSpecificLogisticA(cohort.age), cohort.X, cohort.y, **given)
        )
    }
    models = {
        name: try_fit(
            AgeSpecificClassifier(_CLASSIFIERS[name], cohort.age, **shared),
            cohort.X,
            cohort.y,
            **given,
        )
        for name in _SOUND
    }
    fits = [
        try_fit(AgeSpecificLogisticA(cohort.age, **shared), copy, cohort.y, **given)
        for copy in _imputed_copies(cohort, rng)
    ]
    with collected():
        models["pool"] = None if None in fits else pool(fits)
    return [
        {"design": design, "analysis": name, "codes": _codes(model)}
        for name, model in models.items()
        if model is not None
    ]


def sound(options: Options) -> pd.DataFrame:
    """Sound analyses of the standing designs. `pool` has 20 copies, and 10% of a column missing."""
    count, n_jobs = (1, 1) if options.quick else (_N_COHORTS, options.n_jobs)
    records = pd.concat(
        run_study(name, standing_replicate, {"design": name}, count, n_jobs, cache=options.cache)
        for name in (["small"] if options.quick else DESIGNS)
    )
    records = pd.concat([records, records.assign(design="all")])
    groups = records.groupby(["design", "analysis"], sort=False)["codes"]
    return groups.agg(
        cohorts="size",
        warned=lambda codes: codes.ne("").mean(),
        codes=lambda codes: " ".join(sorted(set(" ".join(codes).split()))),
    ).reset_index()


def _heavily_censored(rng: np.random.Generator, n_samples: int) -> Bunch:
    """At age 5 the mean risk is 0.20, and so is G."""
    z, slopes = _covariates(rng, n_samples, 4), [0.7, 0.5]
    censor = rng.exponential(5 / np.log(5), n_samples)
    return _cohort(z, slopes, _event_ages(rng, z, slopes, -1.85), censor)


def pure_leaves_replicate(seed: int, n_samples: int) -> Records:
    rng = np.random.default_rng(seed)
    cohort, new, records = _heavily_censored(rng, n_samples), _heavily_censored(rng, 2000), []
    for name, classifier in _CLASSIFIERS.items():
        model = AgeSpecificClassifier(classifier, cohort.age, censoring_model=KaplanMeier())
        with threadpool_limits(1):
            risk = try_fit(model, cohort.X, cohort.y).predict(new.X).mean()
        records.append({"classifier": name, "mean_risk": risk, "warned": bool(_codes(model))})
    return records


def pure_leaves(options: Options) -> pd.DataFrame:
    """2,000 subjects, G = 0.2 and a true mean risk of 0.20: the mean risk of new subjects."""
    groups = run_cohorts(options, pure_leaves_replicate, 60, 2000).groupby("classifier", sort=False)
    return groups[["mean_risk", "warned"]].mean().assign(cohorts=groups.size()).reset_index()


def faulty_replicate(seed: int, n_samples: int) -> Records:
    rng = np.random.default_rng(seed)
    cohort, settings = _heavily_censored(rng, n_samples), {"censoring_model": KaplanMeier()}
    X, y, copies = cohort.X, cohort.y, _imputed_copies(cohort, rng, 3, 0.4)
    thrice = np.tile(np.arange(n_samples), 3)
    uneven = np.repeat(np.arange(n_samples), rng.integers(2, 5, n_samples))

    def fit(X: pd.DataFrame, y: Any) -> Any:
        return try_fit(AgeSpecificLogisticA(cohort.age, **settings), X, y)

    balanced = LogisticRegression(class_weight={0: 1, 1: 4})
    with collected():
        models = {
            ("every row three times", "repeated_rows"): fit(X.iloc[thrice], y[thrice]),
            ("every row 2 to 4 times", "repeated_rows"): fit(X.iloc[uneven], y[uneven]),
            ("three stacked copies", "repeated_rows"): fit(pd.concat(copies), y[thrice]),
            ("3 copies, 40% missing", "too_few_imputations"): pool(fit(one, y) for one in copies),
            ("one copy, twice", "identical_imputations"): pool([fit(X, y), fit(X, y)]),
            ("cases weighted by 4", "classifier_miscalibrated"): try_fit(
                AgeSpecificClassifier(balanced, cohort.age, **settings), X, y
            ),
        }
    return [
        {"fault": fault, "code": code, "warned": code in _codes(model).split()}
        for (fault, code), model in models.items()
    ]


def faulty(options: Options) -> pd.DataFrame:
    """1,000 subjects, analysed with the fault that each warning is for."""
    records = run_cohorts(options, faulty_replicate, 100, 1000)
    groups = records.groupby(["fault", "code"], sort=False)["warned"]
    return groups.agg(cohorts="size", warned="mean").reset_index()


if __name__ == "__main__":
    main(__doc__, "model_warnings", [sound, pure_leaves, faulty])
