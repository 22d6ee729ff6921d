"""Out-of-fold risks: each subject's comes from a fit that saw neither them nor their cluster."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator

from agelogit._data import check_length
from agelogit._estimators import (
    NamedRisks,
    PipelineParts,
    final_predictor,
    fit_copy,
    is_model,
    naming,
    risks_by_age,
    scopes_of,
    shared_scope,
    take_rows,
)
from agelogit._scoring import Scope
from agelogit._utils import FloatArray, IntArray, job_map, listed
from agelogit.metrics._folds import Split


@dataclass(frozen=True)
class FoldedRows:
    X: Any
    y: Any
    sample_weight: FloatArray | None
    cluster: IntArray | None
    splits: list[Split]

    def fit(self, model: Any, fold: int) -> Any:
        train = self.splits[fold][0]
        parts = self.X, self.y, self.sample_weight, self.cluster
        return fit_copy(model, *(None if one is None else take_rows(one, train) for one in parts))

    def naming(self, name: Any, fold: int) -> AbstractContextManager[None]:
        return naming(name, f"fold {fold + 1} of {len(self.splits)}: ")


def out_of_fold(
    models: Mapping[Any, Any],
    rows: FoldedRows,
    ages: Any,
    start_age: float | None,
    n_jobs: int | None,
) -> NamedRisks:
    """Arrays and frozen models are taken as they are."""
    refitted = [name for name, model in models.items() if is_refitted(model)]
    if plain := [name for name in refitted if is_classifier(models[name])]:
        raise TypeError(
            f"Model {listed(plain)} is a plain classifier, which knows nothing of censoring. "
            "Pass AgeSpecificClassifier(classifier, ages)."
        )
    if refitted:
        if rows.X is None:
            raise ValueError("X is None, but the models are refitted on it in each fold. Pass X.")
        check_length("X", rows.X.shape[0], len(rows.y))
    tasks = [(name, fold) for name in refitted for fold in range(len(rows.splits))]
    results = job_map(_predict_fold, (models, rows, ages), tasks, n_jobs=n_jobs, prefer="threads")
    by_task = dict(zip(tasks, results, strict=True))

    scopes: dict[Any, Scope] = {}
    for name, model in models.items():
        scopes |= {name: by_task[name, 0][0]} if name in refitted else scopes_of({name: model})
    ages, start_age = shared_scope(scopes, ages, start_age)
    risks = {name: np.empty((len(rows.y), len(ages))) for name in refitted}
    for (name, fold), (scope, own_ages, values) in by_task.items():
        with rows.naming(name, fold):
            if set(own_ages) != set(ages) or scope.start_age != start_age:
                raise ValueError("its ages differ from the first fold's. Do not search over ages.")
        risks[name][rows.splits[fold][1]] = values[:, np.argmax(ages[:, None] == own_ages, axis=1)]
    return NamedRisks.of({**models, **risks}, rows.X, rows.y, ages, start_age)


def is_refitted(model: Any) -> bool:
    return is_model(model) and not isinstance(PipelineParts.of(model).last, FrozenEstimator)


def _predict_fold(
    shared: tuple[Mapping[Any, Any], FoldedRows, Any], task: tuple[Any, int]
) -> tuple[Scope, FloatArray, FloatArray]:
    (models, rows, ages), (name, fold) = shared, task
    with rows.naming(name, fold):
        fitted = rows.fit(models[name], fold)
        scope = final_predictor(fitted)._scope
        own_ages, risks = risks_by_age(fitted, take_rows(rows.X, rows.splits[fold][1]), ages)
        is_failed = np.isin(own_ages, scope.ages[~scope.fitted]) & np.isnan(risks).all(axis=0)
        if is_failed.any():
            raise ValueError(
                f"age {listed(own_ages[is_failed].tolist())} could not be fitted on the other "
                "folds; the warning says why. Use more folds, so that each fit has more cases, or "
                "other ages."
            )
    return scope, own_ages, risks
