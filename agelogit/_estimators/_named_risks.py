"""The risks of several models, fitted or given as arrays, ready to be scored side by side."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Cohort, check_same_index, in_pandas, refuse_rows
from agelogit._estimators._unwrap import final_predictor, risks_by_age
from agelogit._scoring import (
    Scope,
    ScoredAge,
    normal_scores,
    risks_to_score,
    scored_ages,
    with_risks,
)
from agelogit._utils import FloatArray, check_age, check_ages, denoised, listed

UNNAMED = object()  # the name of a model that stands alone


def is_model(candidate: Any) -> bool:
    """Anything else is taken for an array of risks."""
    return hasattr(type(candidate), "fit")


def _prefix(name: object) -> str:
    return "" if name is UNNAMED else f"Model {name!r}: "


@contextmanager
def naming(name: object, where: str = "") -> Iterator[None]:
    """Start the message of an error with the model that caused it."""
    try:
        yield
    except (ValueError, TypeError, KeyError) as error:
        if prefix := _prefix(name) + where:
            error.args = (f"{prefix}{error}",)
        raise


def check_models(models: Any) -> Mapping[Any, Any]:
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            "models must be a dict that maps at least one name to a model or an array of risks, "
            'such as {"logistic": model, "published": risks}.'
        )
    return models


def shared_scope(
    scopes: Mapping[Any, Scope], ages: Any, start_age: float | None
) -> tuple[FloatArray, float | None]:
    """The ages to score at, and the age from which all the risks run."""
    starts = {name: scope.start_age for name, scope in scopes.items()}
    wanted = set() if start_age is None else {check_age("start_age", start_age)}
    if len(origins := {*starts.values(), *wanted}) > 1:
        found = [
            f"{_prefix(name)}from {'entry' if start is None else f'age {start:g}'}."
            for name, start in starts.items()
        ] + [f"start_age is {start:g}." for start in wanted]
        raise ValueError(
            f"The risks do not run from the same age. {' '.join(found)} Score together only "
            "models with one origin, and give start_age only for arrays of risks."
        )
    own = [scope.ages for scope in scopes.values()]
    if ages is None and not own:
        raise ValueError("An array of risks does not say by which age they are. Pass ages.")
    if ages is None and any(set(one) != set(own[0]) for one in own):
        found = [f"{_prefix(name)}{listed(one.ages.tolist())}." for name, one in scopes.items()]
        raise ValueError(f"The models' ages differ. {' '.join(found)} Pass those to score as ages.")
    return own[0] if ages is None else check_ages(ages), next(iter(origins), None)


@dataclass(frozen=True)
class NamedRisks:
    """By name, the risks of the caller's rows as subjects by ages."""

    risks: dict[Any, FloatArray]
    ages: FloatArray
    start_age: float | None

    @classmethod
    def of(
        cls, models: Mapping[Any, Any], X: Any, y: Any, ages: Any, start_age: float | None
    ) -> "NamedRisks":
        scopes, is_default = scopes_of(models), ages is None
        ages, start_age = shared_scope(scopes, ages, start_age)
        risks = {}
        for name, model in models.items():
            with naming(name):
                if is_model(model):
                    if X is None:
                        raise ValueError("X is None, but a model needs it to predict. Pass X.")
                    # Asked by name for an age that failed, a spline would refuse or interpolate.
                    is_own = is_default and np.array_equal(ages, scopes[name].ages)
                    risks[name] = risks_by_age(model, X, None if is_own else ages)[1]
                else:
                    check_same_index(y=y, risk=model)
                    check_same_index(X=X, risk=model)
                    risks[name] = _read_risks(model, len(y), ages)
        return cls(risks, ages, start_age)

    def at(self, positions: Any) -> "NamedRisks":
        risks = {name: values[:, positions] for name, values in self.risks.items()}
        return NamedRisks(risks, self.ages[positions], self.start_age)

    def scored(
        self, X: Any, y: Any, cohort: Cohort, censoring_model: Any, sample_weight: Any
    ) -> list[dict[Any, tuple[ScoredAge, FloatArray]]]:
        """By age and name, who counts as what and their risks. All share one set of weights."""
        X = with_risks(X, self.risks.values(), self.ages, self.start_age)
        if self.start_age is not None and X is None:
            last = np.argmax(self.ages)
            X = np.column_stack([normal_scores(one[:, last]) for one in self.risks.values()])
        _, by_age = scored_ages(
            X, y, self.ages, censoring_model, sample_weight, self.start_age, cohort
        )
        found: list[dict[Any, tuple[ScoredAge, FloatArray]]] = [{} for _ in by_age]
        for name, risks in self.risks.items():
            with naming(name):
                for pairs, scored, risk in zip(found, by_age, risks.T, strict=True):
                    own = replace(scored, prefix=_prefix(name))
                    pairs[name] = own, risks_to_score(scored, cohort, risk)
        return found


def scopes_of(models: Mapping[Any, Any]) -> dict[Any, Scope]:
    """Of those that are models, and not arrays."""
    scopes = {}
    for name, model in models.items():
        if is_model(model):
            with naming(name):
                scopes[name] = final_predictor(model)._scope
    return scopes


def _read_risks(given: Any, n_rows: int, ages: FloatArray) -> FloatArray:
    given, shape = in_pandas("risk", given), (n_rows, len(ages))
    if np.shape(given) != shape and not (len(ages) == 1 and np.shape(given) == (n_rows,)):
        raise ValueError(
            f"The risks have shape {np.shape(given)}, but need {shape}: a row for each subject, "
            f"and a column for each of the ages {listed(ages.tolist())}. Pass such an array, or a "
            "fitted model."
        )
    table = _in_order_of(ages, given) if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    refuse_rows(
        ((values < 0) | (values > 1)).any(axis=1),
        "risk is outside [0, 1]",
        "Pass probabilities. A score in points can be ranked with metrics.roc_auc.",
    )
    return values


def _in_order_of(ages: FloatArray, table: pd.DataFrame) -> pd.DataFrame:
    """Numbers as column labels are ages, also as text, unless they are pandas' own 0, 1, 2."""
    labels = pd.to_numeric(pd.Series(list(map(str, table.columns))), errors="coerce")
    if labels.isna().any() or list(labels) == list(range(len(labels))):
        return table
    own = denoised(labels.to_numpy(float))
    if set(own) != set(ages):
        raise ValueError(
            f"The columns of the risks are labelled {listed(own.tolist())}, but the ages are "
            f"{listed(ages.tolist())}. Pass the columns for those ages, or an array."
        )
    return table.iloc[:, np.argmax(ages[:, None] == own, axis=1)]
