"""What the figures of validation draw: one series for each model and age, with shared weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from agelogit._data import Cohort
from agelogit._estimators import UNNAMED, NamedRisks, check_models, naming, scopes_of, shared_scope
from agelogit._scoring import Scope, ScoredAge, warn_about_lost_weights
from agelogit._utils import FloatArray, listed

_DEFAULT_SERIES = 4


class Series(NamedTuple):
    label: str
    when: str  # such as "by age 30"
    scored: ScoredAge
    risk: FloatArray


def read_series(
    model: Any,
    X: Any,
    y: Any,
    cohort: Cohort,
    *,
    ages: Any,
    start_age: float | None,
    censoring_model: Any,
    sample_weight: Any,
    most_ages: int = _DEFAULT_SERIES,
) -> list[Series]:
    models = check_models(model) if isinstance(model, Mapping) else {UNNAMED: model}
    scopes = scopes_of(models)
    if ages is None:
        ages = shared_scope(scopes, None, start_age)[0]
        if len(scopes) == len(models):  # an array would have a column for each age
            ages = _some_ages(scopes, max(most_ages // len(models), 1))
    risks = NamedRisks.of(models, X, y, ages, start_age)
    warn_about_lost_weights(scopes, cohort.outcome, sample_weight, by_name=UNNAMED not in models)
    for name in scopes:
        if (unfitted := np.isnan(risks.risks[name]).all(axis=0)).any():
            with naming(name):
                raise ValueError(
                    f"Age {listed(risks.ages[unfitted].tolist())} was not fitted. Choose others."
                )
    is_age = any(one.is_age for one in scopes.values()) if scopes else cohort.outcome.entry.any()
    series = []
    for by_name in risks.scored(X, y, cohort, censoring_model, sample_weight):
        for name, (scored, risk) in by_name.items():
            when = f"by {'age' if is_age else 'time'} {scored.age:g}"
            label = f"{name}, {when}" if len(risks.ages) > 1 else str(name)
            series.append(Series(when if name is UNNAMED else label, when, scored, risk))
    return series


def _some_ages(scopes: Mapping[Any, Scope], count: int) -> FloatArray:
    """Evenly spread over the fitted ones, and with the last."""
    fitted = np.unique(np.concatenate([one.ages[one.fitted] for one in scopes.values()]))
    at = np.linspace(0, len(fitted) - 1, count).round().astype(int) if count > 1 else [-1]
    return np.unique(fitted[at]) if len(fitted) else next(iter(scopes.values())).ages


def name_the_age(ax: Any, series: list[Series]) -> None:
    """In the title, if the legend does not."""
    if series[0].when not in series[0].label:
        ax.set_title(f"Event {series[0].when}", fontsize="medium")
