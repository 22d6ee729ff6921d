"""Who is scored at an age, and how far each counts as a case and as a control.

From entry, that is by inverse probability of censoring weights (IPCW); from a starting age, by LT's
pseudo-outcomes Y*. Both come from models fitted on the scored rows, never from the scored
estimator: candidates in a search that used their own G would be rewarded for small weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from agelogit._approaches import (
    CohortWeights,
    Coverage,
    PseudoOutcomes,
    after_start,
    age_fixing_columns,
    check_after_start,
    weight_findings,
)
from agelogit._data import (
    Cohort,
    Features,
    TimeOrigin,
    check_length,
    check_same_index,
    outcome_columns,
    read_cohort,
    read_features,
    refuse_rows,
    warn_about_clusters,
    warn_about_repeated_rows,
)
from agelogit._findings import announce, warn
from agelogit._utils import BoolArray, FloatArray, check_choice, one_blas_thread
from agelogit.censoring import CensoringForest, GapTime, KaplanMeier, KnownCensoring
from agelogit.exceptions import FitError

_MOST_LEVELS = 10  # a rule of thumb, for a column of numbers that may be a factor's codes
_MOST_ROWS = 20_000
# Rules of thumb, as shares of the risks' variance. A smaller one may be noise between folds.
_WORTH_A_COLUMN, _WORTH_A_WARNING = 0.02, 0.1


@dataclass(frozen=True)
class ScoredAge:
    """W D and W (1 - D); or from a starting age Y* and 1 - Y*, which can be negative."""

    age: float
    at_risk: BoolArray
    as_case: FloatArray
    as_control: FloatArray

    @property
    def as_either(self) -> FloatArray:
        """W, or from a starting age 1."""
        return self.as_case + self.as_control

    def only(self, rows: BoolArray) -> "ScoredAge":
        """With all the other rows out of the risk set."""
        return ScoredAge(self.age, self.at_risk & rows, self.as_case * rows, self.as_control * rows)

    def spread(self, rows: BoolArray) -> "ScoredAge":
        """As these rows of a larger cohort, whose others are out of the risk set."""
        at = np.cumsum(rows) - 1
        repeated = ScoredAge(self.age, self.at_risk[at], self.as_case[at], self.as_control[at])
        return repeated.only(rows)


def read_scored_cohort(
    X: Any, y: Any, sample_weight: Any, cluster: Any, weight_type: str
) -> Cohort:
    """The rows of `scored_ages`, with what their standard errors need."""
    check_choice("weight_type", weight_type, ("sampling", "frequency"))
    check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
    cohort = read_cohort(None, y, sample_weight, cluster, is_frequency=weight_type == "frequency")
    warn_about_clusters(cohort.cluster)
    warn_about_repeated_rows(cohort)
    return cohort


def risks_to_score(scored: ScoredAge, cohort: Cohort, risk: FloatArray) -> FloatArray:
    """The risks of the cohort's rows, given the caller's. Those who are not at risk need none."""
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
    origin: TimeOrigin,
    censoring_model: Any,
    sample_weight: Any,
    sampled: Cohort | None = None,
) -> tuple[Cohort, list[ScoredAge]]:
    """The rows with a positive weight (`cohort.kept` of the caller's), and each age's part.

    `sampled`, from `read_scored_cohort`, tells the models of clusters and of the kind of weights.
    """
    check_same_index(X=X, y=y, sample_weight=sample_weight)

    def read(features: Features | None) -> Cohort:
        cohort = read_cohort(features, y, sample_weight)
        return cohort if sampled is None else replace(sampled, features=cohort.features)

    if origin.uses_ipcw:
        if censoring_model is None:
            censoring_model = KaplanMeier() if X is None else CensoringForest()
        features = None if X is None else censoring_features(X, censoring_model, "for scoring")
        cohort = read(features)
        if origin.is_from_entry:
            return _from_entry(cohort, ages, censoring_model)
        check_after_start(ages, origin.start)
        part, by_age = _from_entry(after_start(cohort, origin), ages, censoring_model)
        return cohort, [one.spread(part.kept[cohort.kept]) for one in by_age]
    if censoring_model is not None:
        raise ValueError(
            "Scores from a starting age use working models of their own, and no censoring_model. "
            "Leave it out."
        )
    features = X if X is None or isinstance(X, Features) else read_features(X, encode=True)
    cohort = _without_outcome_columns(read(features))
    return cohort, _from_start_age(cohort, ages, origin.start)


def is_followed_to(cohort: Cohort, origin: TimeOrigin, age: float) -> bool:
    """From a starting age, someone must be at risk all the way."""
    if origin.is_from_entry:
        return bool(np.any((cohort.outcome.entry <= age) & (cohort.outcome.time >= age)))
    analysed = cohort.take(origin.analysed(cohort.outcome))
    return len(analysed) > 0 and Coverage(analysed, origin.start).fewest(age)[0] > 0


def mean_score(
    measure: Callable[[ScoredAge, FloatArray, FloatArray], float],
    ages: FloatArray,
    fitted: BoolArray,
    origin: TimeOrigin,
    X: Any,
    y: Any,
    risks: FloatArray,
    censoring_model: Any = None,
    sample_weight: Any = None,
) -> float:
    """For a search: the mean over a model's ages of a measure such as `brier`."""
    if not fitted.all():
        warn("score_at_unfitted_age", ages[~fitted])
        return np.nan
    cohort, by_age = scored_ages(X, y, ages, origin, censoring_model, sample_weight)
    if not origin.uses_ipcw:  # candidates must share one Y*, so cannot add their own risks
        last = risks[:, np.argmax(ages)]
        if _unexplained(read_features(X, encode=True), last) > _WORTH_A_WARNING:
            warn("risks_beyond_working_models")
    pairs = zip(by_age, risks.T, strict=True)
    return float(
        np.mean([measure(one, cohort.weight, risks_to_score(one, cohort, r)) for one, r in pairs])
    )


def _from_start_age(whole: Cohort, ages: FloatArray, start_age: float) -> list[ScoredAge]:
    check_after_start(ages, start_age)
    cohort, own = after_start(whole, TimeOrigin(start_age)), whole.outcome.own_ages(ages)
    coverage = Coverage(cohort, start_age)
    coverage.check(own.max())
    announce(coverage.findings(own))
    columns, what = age_fixing_columns(cohort, start_age, own.max())
    if columns:
        labels = [cohort.features.labels[at] for at in columns]
        warn("scored_with_age_column", columns=labels, fixed=what)
    values = _with_indicators(np.delete(cohort.features.values, columns, axis=1))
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
    scored = []
    for age, one in zip(ages, weights, strict=True):
        if not one.status.is_known.any():
            raise FitError(
                f"Nobody with a known status could be followed to age {age:g}, so nothing can be "
                "scored there. Choose an earlier age."
            )
        as_case = one.values * one.status.is_case
        scored.append(ScoredAge(age, one.status.at_risk, as_case, one.values - as_case))
    announce(weight_findings(cohort, weights, for_scores=True))
    return cohort, scored


def _without_outcome_columns(cohort: Cohort) -> Cohort:
    """A pipeline is often given the whole data frame, and picks its columns itself."""
    repeats, values, names = outcome_columns(cohort), cohort.features.values, cohort.features.names
    if not repeats:
        return cohort
    warn("scored_with_outcome_column", columns=[cohort.features.labels[at] for at in repeats])
    kept = names and tuple(name for at, name in enumerate(names) if at not in repeats)
    return replace(cohort, features=Features(np.delete(values, repeats, axis=1), kept or None))


def _normal_scores(risk: FloatArray) -> FloatArray:
    """The normal quantiles of the risks' ranks, which suit a log-linear working hazard."""
    return ndtri(pd.Series(risk).rank(na_option="top").to_numpy() / (len(risk) + 1))


def _with_indicators(values: FloatArray) -> FloatArray:
    """A column of few values may hold the codes of a factor, so each gets an effect of its own."""
    columns = [np.empty((len(values), 0))]
    for column in values.T:
        levels = np.unique(column)
        is_factor = 2 < len(levels) <= _MOST_LEVELS
        columns.append(column[:, None] == levels[1:] if is_factor else column[:, None])
    return np.hstack(columns, dtype=float)


def with_risks(X: Any, risks: Sequence[FloatArray], ages: FloatArray, origin: TimeOrigin) -> Any:
    """X for `scored_ages`, with a column for each array of risks (subjects by ages) that it lacks.

    Late entrants are survivors, the more selected the higher their risk. So Y* is right given the
    risk only if the working models see it, and they see only X's columns and their squares.
    """
    if origin.uses_ipcw:
        return X
    if X is None:
        return np.column_stack([_normal_scores(one[:, np.argmax(ages)]) for one in risks])
    features = read_features(X, encode=True)
    for number, by_age in enumerate(risks, start=1):
        check_length("X", len(features), len(by_age))
        risk = by_age[:, np.argmax(ages)]
        if _unexplained(features, risk) > _WORTH_A_COLUMN:
            values = np.column_stack([features.values, _normal_scores(risk)])
            features = Features(values, (*features.labels, f"(risks {number})"))
    return features


def _unexplained(features: Features, risk: FloatArray) -> float:
    """The share of the risks' variance that the working models' terms miss, on the best scale."""
    rows = np.flatnonzero(np.isfinite(risk))
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    risk, scores = risk[rows], _normal_scores(risk)[rows]
    if not len(rows) or not np.ptp(risk):
        return 0.0
    linear = _with_indicators(features.values[rows])
    linear -= linear.mean(axis=0)
    linear /= np.where(linear.any(axis=0), np.abs(linear).max(axis=0), 1.0)
    terms = np.column_stack([np.ones(len(rows)), linear, linear**2])
    is_inside = risk.min() > 0 and risk.max() < 1
    targets = np.column_stack([scores, logit(risk) if is_inside else risk])
    with one_blas_thread():
        left = targets - terms @ np.linalg.lstsq(terms, targets)[0]
    return float(np.min(left.var(axis=0) / targets.var(axis=0)))
