"""Who is scored at an age, and how far each counts as a case and as a control.

That comes from models fitted on the scored rows, never from the scored estimator: candidates in
a search that used their own G would be rewarded for small weights.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agelogit._approaches import (
    AgeWeights,
    CohortWeights,
    Coverage,
    PseudoOutcomes,
    after_start,
    age_fixing_columns,
    check_after_start,
    warn_about_few,
    warn_about_positivity,
    warn_about_weights,
    wrong_mean_weight,
)
from agelogit._data import (
    Cohort,
    Features,
    check_length,
    check_same_index,
    outcome_columns,
    read_cohort,
    read_features,
    refuse_rows,
    warn_about_clusters,
)
from agelogit._scoring._risk_columns import with_indicators
from agelogit._utils import (
    BoolArray,
    FloatArray,
    check_age,
    check_choice,
    listed,
    one_blas_thread,
    warn,
)
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError


@dataclass(frozen=True)
class ScoredAge:
    """W D and W (1 - D); or from a starting age Y* and 1 - Y*, which can be negative."""

    age: float
    at_risk: BoolArray
    as_case: FloatArray
    as_control: FloatArray
    prefix: str = ""  # names the model in a warning, where there are several

    @property
    def as_either(self) -> FloatArray:
        """W, or from a starting age 1."""
        return self.as_case + self.as_control

    def only(self, rows: BoolArray) -> "ScoredAge":
        """With all the other rows out of the risk set."""
        parts = self.at_risk & rows, self.as_case * rows, self.as_control * rows
        return ScoredAge(self.age, *parts, self.prefix)


def read_scored_cohort(
    X: Any, y: Any, sample_weight: Any, cluster: Any, weight_type: str
) -> Cohort:
    """The rows of `scored_ages`, with what their standard errors need."""
    check_choice("weight_type", weight_type, ("sampling", "frequency"))
    check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
    cohort = read_cohort(None, y, sample_weight, cluster, is_frequency=weight_type == "frequency")
    warn_about_clusters(cohort.cluster)
    return cohort


def risks_to_score(scored: ScoredAge, cohort: Cohort, risk: FloatArray) -> FloatArray:
    """Of the cohort's rows, given the caller's. Those who are not at risk need none."""
    check_length("risk", len(risk), len(cohort.kept))
    refuse_rows(
        ~np.isfinite(risk) & (cohort.for_all_rows(scored.at_risk * 1.0) > 0),
        "risk is missing, infinite or not a number",
        f"Predict for everyone at risk at age {scored.age:g}, with a model that was fitted there.",
    )
    return np.where(scored.at_risk, risk[cohort.kept], 0.0)


def scored_ages(
    X: Any,
    y: Any,
    ages: FloatArray,
    censoring_model: Any = None,
    sample_weight: Any = None,
    start_age: float | None = None,
    sampled: Cohort | None = None,
) -> tuple[Cohort, list[ScoredAge]]:
    """The rows with a positive weight (`cohort.kept` of the caller's), and each age's part.

    `sampled`, from `read_scored_cohort`, tells the models of clusters and of the kind of weights.
    """
    check_same_index(X=X, y=y, sample_weight=sample_weight)

    def read(features: Features | None) -> Cohort:
        cohort = read_cohort(features, y, sample_weight)
        return cohort if sampled is None else replace(sampled, features=cohort.features)

    if start_age is None:
        if censoring_model is None:
            censoring_model = KaplanMeier() if X is None else CensoringForest()
        features = None if X is None else censoring_features(X, censoring_model, "for scoring")
        return _from_entry(read(features), ages, censoring_model)
    if censoring_model is not None:
        raise ValueError(
            "Scores from a starting age use working models of their own, and no censoring_model. "
            "Leave it out."
        )
    features = X if X is None or isinstance(X, Features) else read_features(X, encode=True)
    cohort = _without_outcome_columns(read(features))
    return cohort, _from_start_age(cohort, ages, check_age("start_age", start_age))


def _from_start_age(whole: Cohort, ages: FloatArray, start_age: float) -> list[ScoredAge]:
    check_after_start(ages, start_age)
    cohort, own = after_start(whole, start_age), whole.outcome.own_ages(ages)
    coverage = Coverage.of(cohort, start_age)
    coverage.check(own.max())
    warn_about_few(coverage, own)
    columns, what = age_fixing_columns(cohort, start_age, own.max())
    if columns:
        warn(
            f"The columns {listed(cohort.features.labels[at] for at in columns)} of X fix the "
            f"{what}, and are kept from the working models behind the scores. Risks that depend "
            "on them cannot be scored from a common starting age."
        )
    values = with_indicators(np.delete(cohort.features.values, columns, axis=1))
    with one_blas_thread():
        models = PseudoOutcomes(replace(cohort, features=Features(values)), start_age, own, None)
        responses = models.responses()
    at_risk = cohort.kept[whole.kept]
    as_case = np.zeros((len(ages), len(whole)))
    as_case[:, at_risk] = responses
    return [
        ScoredAge(age, at_risk, one, at_risk - one) for age, one in zip(ages, as_case, strict=True)
    ]


def censoring_features(X: Any, censoring_model: Any, whose: str) -> Features:
    """A pipeline's raw X may hold text, which two of our models only split or group on."""
    try:
        encode = isinstance(_inside_gap_time(censoring_model), CensoringForest | KaplanMeier)
        return read_features(X, encode=encode)
    except ValueError as error:
        raise ValueError(
            f"The censoring model {whose} sees X as it is passed, before any pipeline; the "
            f"default one takes text and missing values. {error}"
        ) from None


def _inside_gap_time(model: Any) -> Any:
    return model.estimator if isinstance(model, GapTime) else model


def _from_entry(
    cohort: Cohort, ages: FloatArray, censoring_model: Any
) -> tuple[Cohort, list[ScoredAge]]:
    inner = _inside_gap_time(censoring_model)
    if not isinstance(inner, KaplanMeier | KnownCensoring):  # these use only the columns they name
        cohort = _without_outcome_columns(cohort)
    with one_blas_thread():
        weighting = CohortWeights.fit(censoring_model, cohort, cohort.outcome.own_ages(ages))
    weights = [weighting.at(index).of_supported() for index in range(len(ages))]
    _check_weights(cohort, ages, weights)
    scored = []
    for age, one in zip(ages, weights, strict=True):
        as_case = one.values * one.status.is_case
        scored.append(ScoredAge(age, one.status.at_risk, as_case, one.values - as_case))
    return cohort, scored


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
