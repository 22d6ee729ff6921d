"""An exposure's unadjusted odds ratios: the same fit again, with the exposure's terms alone."""

from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.base import clone

from agelogit._approaches import AlreadyFitted
from agelogit._data import positions
from agelogit._estimators import ModelView
from agelogit._findings import collected
from agelogit.effects._variables import Comparison, Effect, Effects
from agelogit.exceptions import FitError


def unadjusted(
    effects: Effects, effect: Effect, arguments: tuple[Any, Any, Any, Any]
) -> tuple[ModelView, list[Comparison]] | None:
    """That model, and the effect's comparisons in its terms, among all subjects.

    None if the exposure has no terms of its own, or the fit fails. `arguments` are those of `fit`.
    """
    model, reads = effects.model, effects.covariates.reads
    own = [at for at, names in enumerate(reads) if names == (effect.name,)]
    if not own or not effect.comparisons or not can_be_refitted(model):
        return None
    # The time at risk means nothing without the entry age.
    entry = reads[-1] if model.origin.has_time_term else None
    kept = [at for at, names in enumerate(reads) if at in own or names == entry]
    try:
        with collected():  # those of the whole model are the ones to read
            refitted = ModelView.of(_refit(model, kept, *arguments))
    except FitError:
        return None
    levels = effects.covariates.levels(effect.name)
    members = {level.label: level.members for level in levels.shown} if levels else {}
    return refitted, [
        replace(
            one,
            stratum=effects.everyone,
            change=one.change[[0, *kept]],
            members=members.get(one.label),
            entries=one.entries if effect.name in effects.entry else None,
        )
        for one in effect.within(effect.strata[0])
    ]


def can_be_refitted(model: ModelView) -> bool:
    """Of a censoring or outcome model that the user chose, a file keeps only the name."""
    chosen = [getattr(model.estimator, name, None) for name in ("censoring_model", "outcome_model")]
    return model.weights is not None or all(one is None for one in chosen)


def _refit(model: ModelView, kept: list[int], X: Any, y: Any, weight: Any, cluster: Any) -> Any:
    """The censoring model still sees every column, as its assumption may need them."""
    estimates = model.estimates
    columns = [estimates.columns[at - 1] for at in kept if at <= len(estimates.columns)]
    estimator = clone(model.estimator).set_params(covariates=columns, t0=float(model.labels[0]))
    if model.origin.has_time_term:
        estimator.set_params(entry_column=model.origin.entry_column)
    if model.censoring is not None and estimator.variance != "bootstrap":  # replicates refit it
        estimator.set_params(censoring_model=AlreadyFitted(model.censoring))
    if model.is_across_ages:
        estimator = clone(model.final).set_params(estimator=estimator, ages=model.labels)
    if model.is_spline and (constant := model.final.constant) is not None:
        intercept, *slopes = model.own_terms
        named = list(constant) if pd.api.types.is_list_like(constant) else [constant]
        fixed = positions([one for one in named if one != intercept], slopes, "constant")
        still = [new for new, at in enumerate(kept) if at - 1 in fixed]
        estimator.set_params(constant=[intercept] * (intercept in named) + still)
    terms = model.transform(X)
    if not hasattr(terms, "columns") and (features := model.features(X)).names:
        index = X.index if isinstance(X, pd.DataFrame) else None
        terms = pd.DataFrame(features.values, index, list(features.names))
    return estimator.fit(terms, y, weight, cluster)
