"""Weights for scoring predictions, and the Brier score.

They come from a censoring model fitted on the scored rows, never from the scored estimator:
candidates in a search that used their own G would be rewarded for small weights.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from agelogit._approaches import (
    AgeWeights,
    CohortWeights,
    warn_about_positivity,
    warn_about_weights,
    wrong_mean_weight,
)
from agelogit._data import (
    Cohort,
    Features,
    check_same_index,
    outcome_columns,
    read_cohort,
    read_features,
)
from agelogit._utils import FloatArray, listed, listed_ages, one_blas_thread, warn
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError


def scoring_weights(
    X: Any, y: Any, ages: FloatArray, censoring_model: Any = None, sample_weight: Any = None
) -> tuple[Cohort, list[AgeWeights]]:
    """The rows with a positive weight (`cohort.kept` of the caller's), and their W at each age."""
    check_same_index(X=X, y=y, sample_weight=sample_weight)
    if censoring_model is None:
        censoring_model = KaplanMeier() if X is None else CensoringForest()
    # A pipeline's raw X may hold text, which these two only split or group on.
    inner = censoring_model.estimator if isinstance(censoring_model, GapTime) else censoring_model
    try:
        encode = isinstance(inner, CensoringForest | KaplanMeier)
        features = None if X is None else read_features(X, encode=encode)
    except ValueError as error:
        raise ValueError(
            "The censoring model for scoring sees X as it is passed, before any pipeline; the "
            f"default one takes text and missing values. {error}"
        ) from None
    cohort = read_cohort(features, y, sample_weight)
    if not isinstance(inner, KaplanMeier | KnownCensoring):  # these use only the columns they name
        cohort = _without_outcome_columns(cohort)
    with one_blas_thread():
        weighting = CohortWeights.fit(censoring_model, cohort, cohort.outcome.own_ages(ages))
    weights = [weighting.at(index).of_supported() for index in range(len(ages))]
    _check_weights(cohort, ages, weights)
    return cohort, weights


def _check_weights(cohort: Cohort, ages: FloatArray, weights: list[AgeWeights]) -> None:
    for one in weights:
        if not one.status.is_known.any():
            raise FitError(
                f"Nobody with a known status could be followed to age {one.status.age:g}, so "
                "nothing can be scored there. Choose an earlier age."
            )
    warn_about_positivity(
        ages,
        [one.n_unsupported for one in weights],
        "Only their early events could be seen, so they are left out: the scores describe the "
        "others. To score everyone, choose an earlier age.",
    )
    means = {one.status.age: wrong_mean_weight(cohort, one) for one in weights}
    warn_about_weights(
        {age: mean for age, mean in means.items() if mean},
        "the scores are",
        "Pass X with the columns that drive censoring, another censoring_model or an earlier age.",
    )


def _without_outcome_columns(cohort: Cohort) -> Cohort:
    """A pipeline is often given the whole data frame, and picks its columns itself."""
    repeats, values, names = outcome_columns(cohort), cohort.features.values, cohort.features.names
    if not repeats:
        return cohort
    warn(
        f"The columns {listed(cohort.features.labels[at] for at in repeats)} of X repeat the "
        "outcome, and are kept from the censoring model that weights the scores. Any other column "
        "measured after entry would flatter the scores too: pass only columns known at entry."
    )
    kept = names and tuple(name for at, name in enumerate(names) if at not in repeats)
    return replace(cohort, features=Features(np.delete(values, repeats, axis=1), kept or None))


def brier(weights: AgeWeights, sample_weight: FloatArray, risk: FloatArray) -> float:
    """The mean over the risk set of W (D - risk)^2."""
    losses = weights.values * (weights.status.is_case - risk) ** 2
    return float(sample_weight @ losses / (sample_weight @ weights.status.at_risk))


def mean_over_ages(
    measure: Callable[[AgeWeights, FloatArray, FloatArray], float],
    X: Any,
    y: Any,
    ages: FloatArray,
    risks: FloatArray,
    censoring_model: Any = None,
    sample_weight: Any = None,
) -> float:
    """The mean of a measure such as `brier`, for `risks` given as subjects by ages."""
    unfitted = np.isnan(risks).any(axis=0)
    if unfitted.any():
        warn(
            f"The score is NaN because age {listed_ages(ages[unfitted])} was not fitted. "
            "Leave those ages out, so that all candidates are scored on the same ones."
        )
        return np.nan
    cohort, weights = scoring_weights(X, y, ages, censoring_model, sample_weight)
    pairs = zip(weights, risks[cohort.kept].T, strict=True)
    return float(np.mean([measure(one, cohort.weight, risk) for one, risk in pairs]))
