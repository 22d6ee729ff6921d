"""The risks of several models, fitted or given as arrays, ready to be scored side by side."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Cohort, Outcome, TimeOrigin, check_same_index, in_pandas, refuse_rows
from agelogit._estimators._view import ModelView
from agelogit._findings import Finding, announce, collected, merged, warn
from agelogit._fit import findings_of_other_cohort
from agelogit._scoring import ScoredAge, risks_to_score, scored_ages, with_risks
from agelogit._utils import FloatArray, Message, check_ages, denoised, listed, message

UNNAMED = object()  # the name of a model that stands alone


def is_model(candidate: Any) -> bool:
    """Anything else is taken for an array of risks."""
    return hasattr(type(candidate), "fit")


def _prefix(name: object) -> str:
    return "" if name is UNNAMED else f"Model {name!r}: "


def naming(name: object, fold: str = "") -> AbstractContextManager[None]:
    """Say in the errors and findings raised inside which model, and which fold, they are about."""
    if name is UNNAMED:
        return nullcontext()
    before = message("Model {name!r}[[: {fold}]]", name=name, fold=fold or None)
    return from_source(f"model {name!r}{fold and f', {fold}'}", before)


@contextmanager
def from_source(source: str, before_errors: Message, *, is_outer: bool = False) -> Iterator[None]:
    """Name one of several fits in the findings and errors raised inside.

    An outer source follows any that a finding has already. Another takes its place.
    """
    try:
        with collected() as found:
            yield
    except (ValueError, TypeError, KeyError) as error:
        cause = next((one for one in error.args if isinstance(one, Message)), str(error))
        error.args = (message("{before}: {cause}", before=before_errors, cause=cause),)
        raise
    finally:
        for one in found:
            inner = f"{one.values['source']} in " if is_outer and "source" in one.values else ""
            announce([replace(one, values=one.values | {"source": inner + source})])


@contextmanager
def one_warning_per_code() -> Iterator[None]:
    """Several models, folds and ages often share a fault. The first one speaks for the rest."""
    try:
        with collected() as found:
            yield
    finally:
        codes = dict.fromkeys(one.code for one in found)
        announce([_first_of([one for one in found if one.code == code]) for code in codes])


def _first_of(found: list[Finding]) -> Finding:
    """With all the ages at which its own figures hold, and the sources of the others."""
    (first,) = merged(one for one in found if one.values == found[0].values)
    sources = list(dict.fromkeys(one.values["source"] for one in found if "source" in one.values))
    if "source" in first.values and len(sources) > 1:
        others = "; ".join(sources[1:4]) + f"; and {len(sources) - 4} more" * (len(sources) > 4)
        return replace(first, values=first.values | {"source": f"{sources[0]} (also {others})"})
    return first


def check_models(models: Any) -> Mapping[Any, Any]:
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            "models must be a dict that maps at least one name to a model or an array of risks, "
            'such as {"logistic": model, "published": risks}.'
        )
    return models


def shared_ages(
    own: Mapping[Any, tuple[FloatArray, TimeOrigin]], ages: Any, start_age: float | None
) -> tuple[FloatArray, TimeOrigin]:
    """The ages to score at and the origin of all the risks, given each model's own."""
    origins = [(_prefix(name), TimeOrigin(one.start_age)) for name, (_, one) in own.items()]
    if start_age is not None:
        origins.append(("start_age: ", TimeOrigin.of(start_age)))
    if len({origin for _, origin in origins}) > 1:
        found = " ".join(f"{who}from {origin.since}." for who, origin in origins)
        raise ValueError(
            f"The risks do not run from the same age. {found} Score together only models with one "
            "origin, and give start_age only for arrays of risks."
        )
    # Those under observation at a landmark can also judge an LT model, but not the other way round.
    is_landmark = any(one.is_landmark for _, one in own.values())
    origin = replace(origins[0][1], is_landmark=is_landmark) if origins else TimeOrigin()
    if ages is not None:
        return check_ages(ages), origin
    if not own:
        raise ValueError("An array of risks does not say by which age they are. Pass ages.")
    if len({frozenset(one) for one, _ in own.values()}) > 1:
        found = " ".join(f"{_prefix(name)}{listed(own[name][0].tolist())}." for name in own)
        raise ValueError(f"The models' ages differ. {found} Pass those to score as ages.")
    return next(iter(own.values()))[0], origin


@dataclass(frozen=True)
class NamedRisks:
    """By name, the risks of the caller's rows as subjects by ages."""

    risks: dict[Any, FloatArray]
    ages: FloatArray
    origin: TimeOrigin
    views: Mapping[Any, ModelView]  # of the models among them

    @classmethod
    def of(
        cls, models: Mapping[Any, Any], X: Any, y: Any, ages: Any, start_age: float | None
    ) -> "NamedRisks":
        views, is_default = views_of(models), ages is None
        own = {name: (view.ages, view.origin) for name, view in views.items()}
        ages, origin = shared_ages(own, ages, start_age)
        risks = {}
        for name, model in models.items():
            with naming(name):
                if is_model(model):
                    if X is None:
                        raise ValueError("X is None, but a model needs it to predict. Pass X.")
                    # Asked by name for an age that failed, a spline would refuse or interpolate.
                    is_own = is_default and np.array_equal(ages, views[name].ages)
                    risks[name] = views[name].risks(X, None if is_own else ages)
                else:
                    check_same_index(y=y, risk=model)
                    check_same_index(X=X, risk=model)
                    risks[name] = _read_risks(model, len(y), ages)
        return cls(risks, ages, origin, views)

    def at(self, positions: Any) -> "NamedRisks":
        risks = {name: values[:, positions] for name, values in self.risks.items()}
        return NamedRisks(risks, self.ages[positions], self.origin, self.views)

    def scored(
        self, X: Any, y: Any, cohort: Cohort, censoring_model: Any, sample_weight: Any
    ) -> list[tuple[ScoredAge, dict[Any, FloatArray]]]:
        """For each age, the weights that all the models share, and by name the cohort's risks."""
        ages, origin = self.ages, self.origin
        for name, view in self.views.items():
            if view.has_coefficients:
                with naming(name):
                    announce(findings_of_other_cohort(view.estimates, cohort))
        X = with_risks(X, list(self.risks.values()), ages, origin)
        _, by_age = scored_ages(X, y, ages, origin, censoring_model, sample_weight, cohort)
        found: list[tuple[ScoredAge, dict[Any, FloatArray]]] = [(one, {}) for one in by_age]
        for name, risks in self.risks.items():
            with naming(name):
                if name in self.views and self.views[name].was_recalibrated_on(cohort.outcome):
                    warn("scored_on_recalibration_rows")
                for (scored, by_name), risk in zip(found, risks.T, strict=True):
                    by_name[name] = risks_to_score(scored, cohort, risk)
        return found


def views_of(models: Mapping[Any, Any]) -> dict[Any, ModelView]:
    """By name, for those that are models and not arrays."""
    views = {}
    for name, model in models.items():
        if is_model(model):
            with naming(name):
                views[name] = ModelView.of(model)
    return views


def warn_about_lost_weights(views: Mapping[Any, ModelView], outcome: Outcome, given: Any) -> None:
    """Only on the fit's own subjects: others may be a whole cohort, which needs no weights."""
    weighted = {name: one for name, one in views.items() if one.sampling.is_weighted}
    names = [
        name
        for name, one in weighted.items()
        if (one.was_recalibrated_on if one.recalibration else one.was_fitted_on)(outcome)
    ]
    if given is None and names:
        warn("scored_without_weights", models=None if names == [UNNAMED] else names)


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
