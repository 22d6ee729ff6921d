"""Score an `AgeLandmarks`: each start age's model, on the subjects who count from there."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from agelogit._estimators import (
    AgeLandmarks,
    PipelineParts,
    at_start_age,
    landmarks_in,
    one_warning_per_code,
)
from agelogit._findings import announce
from agelogit._utils import check_ages, listed
from agelogit.metrics._copies import read_copies


def has_start_ages(models: Iterable[Any], subject: Any, measured_at: Any) -> bool:
    found = [landmarks_in(model) is not None for model in models]
    if not all(found) and (any(found) or subject is not None or measured_at is not None):
        raise ValueError(
            "Either all the models are an AgeLandmarks, or none is and there is no subject or "
            "measured_at. To set one start age beside another model, pass it from models_."
        )
    return all(found)


@one_warning_per_code()
def by_start_age(
    table: Callable[..., pd.DataFrame],
    models: Mapping[Any, Any],
    X: Any,
    y: Any,
    *,
    ages: Any,
    subject: Any,
    measured_at: Any,
    sample_weight: Any,
    cluster: Any,
    **settings: Any,
) -> pd.DataFrame:
    """`table` is `compare`, or takes the same. Each start age has folds of its own, by subject."""
    cv, parts = settings["cv"], {name: landmarks_in(model) for name, model in models.items()}
    if len(read_copies(X, y)) > 1:
        raise ValueError("An AgeLandmarks is scored on one X, not on imputed copies. Pass each.")
    if not (cv is None or isinstance(cv, Integral) or hasattr(cv, "get_n_splits")):
        raise ValueError("Each start age has other rows, so cv must be a number or a splitter.")
    if cv is not None and any(parts[name] is not model for name, model in models.items()):
        raise ValueError("cv cannot repeat a search at each start age. Pass its best_estimator_.")
    landmarks = {name: one for name, one in parts.items() if one is not None}
    each = {name: _models(one, cv is None) for name, one in landmarks.items()}
    first, *others = landmarks.values()
    if any(set(check_ages(one.start_ages)) != set(check_ages(first.start_ages)) for one in others):
        raise ValueError("The models' start ages differ. Give them all the same start_ages.")
    rows = first._scored_rows(X, y, subject, measured_at, sample_weight, cluster)  # noqa: SLF001
    if rows.visits.subject is None and any(one._is_left_truncated for one in others):  # noqa: SLF001
        rows = replace(rows, takes_late_entrants=True)  # the others leave them out by themselves
    tables, unfitted = {}, _models(first, False)
    for start_age, template in unfitted.items():
        own_ages = np.array(PipelineParts.of(template).last.ages)
        wanted = None if ages is None else own_ages[np.isin(own_ages, check_ages(ages))]
        is_wanted = wanted is None or len(wanted) > 0
        if not (is_wanted and all(start_age in one for one in each.values())):
            continue
        chosen, _ = rows.at(start_age)
        if (failure := rows.too_few(start_age, template, chosen)) is not None:
            announce([replace(failure, code="start_age_not_scored")])
            continue
        own_X, own_y, weight, own_cluster = rows.take(chosen)
        given = {"X": own_X, "y": own_y, "sample_weight": weight, "cluster": own_cluster}
        with at_start_age(start_age, chosen):
            own = {name: one[start_age] for name, one in each.items()}
            tables[start_age] = table(own, ages=wanted, **given, **settings)
    if not tables:
        raise ValueError(
            f"None of the start ages {listed(unfitted)} can be scored: each lacks a fitted model, "
            "any of the ages, or enough cases in these rows. Pass more rows, or other ages."
        )
    return pd.concat(tables, names=["start_age"])


def _models(landmarks: AgeLandmarks, is_fitted: bool) -> Mapping[float, Any]:
    if not is_fitted:
        return landmarks._unfitted()  # noqa: SLF001
    check_is_fitted(landmarks)
    return landmarks.models_
