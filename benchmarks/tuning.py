"""How well the default forest, and a search over its node size, do on synthetic cohorts."""

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.utils import Bunch

from agelogit import AgeGrid, AgeSpecificLogisticA, AgeSpecificLogisticB
from agelogit.censoring import CensoringForest, KaplanMeier
from agelogit.datasets import make_cohort
from agelogit.metrics import censoring_score
from benchmarks._cohorts import (
    error_summary,
    fitted_g,
    g_error,
    hide_censoring,
    same_censoring,
    slope_errors,
    try_fit,
)
from benchmarks._runner import Options, Records
from benchmarks._studies import main, run_cohorts

_NODE_SIZES = [15, 50, 100, 200, 500, 3500]
_LEAF_SIZES = [23, 46, 91, 183, 366, 732]


def _slopes(cohort: Bunch, y: np.ndarray, model: object, **labels: object) -> Records:
    records = []
    for name, approach in (("A", AgeSpecificLogisticA), ("B", AgeSpecificLogisticB)):
        grid = try_fit(AgeGrid(approach(censoring_model=model), [35]), cohort.X, y)
        records += slope_errors(grid, [35], -4.83, **labels, approach=name)
        model = same_censoring(grid) or model
    return records


def default_replicate(seed: int, n_samples: int) -> Records:
    cohort = make_cohort("1.1", n_samples, random_state=seed)
    return [
        record
        for ages, y in (("known", cohort.y), ("hidden", hide_censoring(cohort.y)))
        for g, model in (("default", None), ("marginal Kaplan-Meier", KaplanMeier()))
        for record in _slopes(cohort, y, model, censoring_ages=ages, g=g)
    ]


def default(options: Options) -> pd.DataFrame:
    """The slope of z1 at age 35 of scenario 1.1, by default and with a marginal curve."""
    records = run_cohorts(options, default_replicate, 200, 7000)
    return error_summary(records, ["censoring_ages", "g", "approach"])


def leaf_replicate(seed: int, n_samples: int) -> Records:
    cohort, records = make_cohort("1.1", n_samples, random_state=seed), []
    for ages, y in (("known", cohort.y), ("hidden", hide_censoring(cohort.y))):
        for size in ["auto", *_LEAF_SIZES]:
            forest = CensoringForest(min_samples_leaf=size).fit(cohort.X, y)
            error = g_error(fitted_g(forest, cohort, range(17, 41)), cohort, range(17, 41))
            labels = {"censoring_ages": ages, "leaf": str(size)}
            records.append({**labels, "rmse": error, "used": forest.min_samples_leaf_})
    return records


def leaves(options: Options) -> pd.DataFrame:
    """The error of G at ages 17 to 40: by default ("auto"), and by the paper's leaf size."""
    records = run_cohorts(options, leaf_replicate, 40, 7000)
    best = records.groupby(["seed", "censoring_ages"])["rmse"].transform("min")
    groups = records.assign(to_best=records["rmse"] / best).groupby(
        ["censoring_ages", "leaf"], sort=False
    )
    table = groups.agg(
        rmse=("rmse", "mean"), to_best=("to_best", "mean"), median_leaf=("used", "median")
    )
    return table.reset_index()


def search_replicate(seed: int, n_samples: int, n_trees: int) -> Records:
    cohort = make_cohort("1.1", n_samples, random_state=seed)
    search = GridSearchCV(
        AgeSpecificLogisticB(35, censoring_model=CensoringForest(n_trees)),
        {"censoring_model__min_samples_split": _NODE_SIZES},
        scoring=censoring_score,
        cv=5,
        refit=False,
    )
    chosen = _NODE_SIZES[try_fit(search, cohort.X, cohort.y).best_index_]
    records = []
    for size in _NODE_SIZES:
        forest = CensoringForest(n_trees, min_samples_split=size)
        records += _slopes(cohort, cohort.y, forest, node_size=str(size), chosen=size == chosen)
    return records + [{**record, "node_size": "searched"} for record in records if record["chosen"]]


def search(options: Options) -> pd.DataFrame:
    """The slope of z1 at age 35 by node size, and with the size that `censoring_score` picks."""
    records = run_cohorts(options, search_replicate, 100, 7000, n_trees=5 if options.quick else 100)
    by = ["approach", "node_size"]
    table = error_summary(records, by)
    table["share_chosen"] = records.groupby(by, sort=False)["chosen"].mean().to_numpy()
    return table.sort_values("approach", kind="stable")


if __name__ == "__main__":
    main(__doc__, "tuning", [default, leaves, search])
