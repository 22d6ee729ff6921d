"""The interface of a censoring model, which gives G for rows at ages, and the loss of its G."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from agelogit._data import (
    Cohort,
    Features,
    RiskSets,
    check_columns,
    check_same_index,
    read_cohort,
    read_features,
)
from agelogit._utils import BoolArray, FloatArray, IntArray, Rows
from agelogit.exceptions import FitError

#: Pairs of ages, shaped like a query, and loads, shaped (n, m).
Loads: TypeAlias = Sequence[tuple[FloatArray, FloatArray]]

#: Takes loads and a design (d, n), and returns (d, n). Its column j is the derivative, in row
#: j's weight, of the sum over i and q of design[:, i] * load[i, q] * -log G_i(age[i, q]).
Linearization: TypeAlias = Callable[[Loads, FloatArray], FloatArray]
_N_AGES = 20
# The hazard in a narrow bin is far noisier than G itself, which would favour too smooth a model.
_N_HAZARD_BINS = 6
# A share of the marginal hazard keeps one censoring in an empty bin from costing infinity.
_MARGINAL_SHARE = 0.01


def for_rows(query: FloatArray, rows: Rows) -> FloatArray:
    """The part of a query that concerns these rows. Ages that all rows share stay as they are."""
    return query if len(query) == 1 else query[rows]


class ModelFailure(FitError):
    """Another library's estimator raised while it was being fitted."""


@dataclass(frozen=True)
class Durations:
    """What a model of the time to something learns from: censoring, or the event itself."""

    features: Features
    entry: FloatArray
    time: FloatArray
    observed: BoolArray  # the thing modelled happened at `time`
    sample_weight: FloatArray  # positive
    repeats: IntArray | None = None  # each row stands this many times, on top of its weight
    is_frequency: bool = False
    ties_at_risk: bool = False  # whether a row that leaves unobserved at t is at risk at t
    role: str = "censoring model"  # for messages
    rows: IntArray | None = None  # which of the caller's rows these are, if that is known
    cluster: IntArray | None = None
    # After a landmark, `entry` is that age and this is each row's own. Queries for G pass this.
    first_entry: FloatArray | None = None

    @classmethod
    def of_censoring(cls, cohort: Cohort) -> "Durations":
        outcome, first_entry = cohort.outcome, cohort.outcome.first_entry
        if outcome.censor_time is None:
            return cls._of(cohort, outcome.time, outcome.censored, first_entry=first_entry)
        everyone = np.ones(len(cohort), dtype=bool)
        return cls._of(cohort, outcome.censor_time, everyone, first_entry=first_entry)

    @classmethod
    def of_event(cls, cohort: Cohort) -> "Durations":
        outcome = cohort.outcome
        return cls._of(cohort, outcome.time, outcome.event, ties_at_risk=True, role="outcome model")

    @classmethod
    def _of(cls, cohort: Cohort, time: FloatArray, observed: BoolArray, **rest: Any) -> "Durations":
        return cls(
            cohort.features,
            cohort.outcome.entry,
            time,
            observed,
            cohort.sample_weight,
            cohort.repeats,
            cohort.is_frequency,
            rows=np.flatnonzero(cohort.kept),
            cluster=cohort.cluster,
            **rest,
        )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def weight(self) -> FloatArray:
        return self.sample_weight if self.repeats is None else self.sample_weight * self.repeats

    @property
    def own_entry(self) -> FloatArray:
        return self.entry if self.first_entry is None else self.first_entry

    @property
    def landmark(self) -> float | None:
        """An age that every row is known to have been followed beyond, so that G is 1 up to it."""
        return None if self.first_entry is None else float(self.entry[0])

    def take(self, rows: Rows) -> "Durations":
        return Durations(
            self.features.take(rows),
            self.entry[rows],
            self.time[rows],
            self.observed[rows],
            self.sample_weight[rows],
            None if self.repeats is None else self.repeats[rows],
            self.is_frequency,
            self.ties_at_risk,
            self.role,
            None if self.rows is None else self.rows[rows],
            None if self.cluster is None else self.cluster[rows],
            None if self.first_entry is None else self.first_entry[rows],
        )

    def risk_sets(self, *, with_entry: bool = False) -> RiskSets:
        """At each distinct observed time. Without the entry ages, all are at risk from time 0."""
        entry, ties = self.entry if with_entry else None, self.ties_at_risk
        return RiskSets.of(
            self.time, self.observed, entry, leavers_at_risk=ties, entrants_at_risk=True
        )


class CensoringModel(BaseEstimator, ABC):
    """A model of G(t) = P(C >= t | Z, V), the value just before t of a survival curve.

    The internal interface has underscores only to keep it from users. Other modules may use
    these members and no others, which Ruff checks: `_fit` and `_survival`, which a subclass
    must write, and `_linearize`, `_settled`, `_accuracy`, `_exposed` and `_is_estimated`, and
    the forest's `_is_calibrated`.
    """

    _is_estimated: ClassVar[bool] = True

    @abstractmethod
    def _fit(self, durations: Durations) -> Self:
        """Learn from checked data."""

    @abstractmethod
    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        """G for n rows: a new (n, m) array per query.

        A query holds ages, either (1, m) for all rows alike or (n, m) row by row, in any
        order and of any size. Queries come together so that they can share work.
        """

    def _linearize(self, durations: Durations) -> Linearization:
        """How G moves with the weights of the rows that the model was fitted on."""
        raise ValueError(
            'variance="corrected" needs KaplanMeier or a plain or ridge Cox model, alone or in '
            f"GapTime, but the censoring model is {type(self._exposed).__name__}. "
            'Use variance="bootstrap", which works with any censoring model.'
        )

    @property
    def _exposed(self) -> Any:
        """What users see as `censoring_model_`: an adapter gives the estimator that it wraps."""
        return self

    def _settled(self) -> dict[str, Any]:
        """Parameters that this fit chose, and that bootstrap replicates keep."""
        return {}

    def _accuracy(self, cohort: Cohort) -> float:
        """Minus the loss of G on these rows."""
        durations = Durations.of_censoring(cohort)
        loss = CensoringLoss(durations.time, durations.observed, durations.weight)
        (survival,) = self._survival(durations.features, durations.own_entry, [loss.ages[None]])
        return -loss(survival)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model on its own, as a search object does. The estimators do this for you.

        Parameters
        ----------
        X : table of shape (n, p)
        y : outcome
            From `make_outcome`: it describes the event, not the censoring.
        sample_weight : array of shape (n,), optional

        Returns
        -------
        self
        """
        check_same_index(X=X, y=y, sample_weight=sample_weight)
        cohort = read_cohort(read_features(X), y, sample_weight)
        self._fit(Durations.of_censoring(cohort))
        check_columns(self, cohort.features, reset=True)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of G on these rows, as in `metrics.censoring_score`. Higher is better.

        Parameters
        ----------
        X : table of shape (n, p)
        y : outcome
        sample_weight : array of shape (n,), optional

        Returns
        -------
        float
        """
        check_is_fitted(self)
        check_same_index(X=X, y=y, sample_weight=sample_weight)
        cohort = read_cohort(read_features(X), y, sample_weight)
        if hasattr(self, "n_features_in_"):
            check_columns(self, cohort.features, reset=False)
        return self._accuracy(cohort)


class CensoringLoss:
    """A loss that needs G only at `ages`, which depend on the scored rows and on no model.

    Where every censoring age is seen, it is the Brier score of I(C >= t), averaged over the
    ages. Where events hide some, it is the negative log-likelihood of the censoring hazard in
    the bins between the ages, among those still at risk.
    """

    def __init__(self, time: FloatArray, observed: BoolArray, weight: FloatArray) -> None:
        self._time, self._observed, self._weight = time, observed, weight
        seen = observed if observed.any() else ~observed
        n_ages = _N_AGES if observed.all() else _N_HAZARD_BINS
        levels = np.arange(1, n_ages + 1) / (n_ages + 1)
        self.ages: FloatArray = np.unique(
            np.quantile(time[seen], levels, weights=weight[seen], method="inverted_cdf")
        )

    def __call__(self, survival: FloatArray) -> float:
        """The mean loss of G, given as (n, len(ages))."""
        if self._observed.all():
            losses = np.mean(((self._time[:, None] >= self.ages) - survival) ** 2, axis=1)
        else:
            losses = self._hazard_losses(survival)
        return float(np.average(losses, weights=self._weight))

    def _hazard_losses(self, survival: FloatArray) -> FloatArray:
        time, observed = self._time[:, None], self._observed[:, None]
        starts = np.append(min(time.min(), self.ages[0]), self.ages[:-1])
        censored = observed & (time >= starts) & (time < self.ages)
        width = self.ages - starts
        part = np.divide(time - starts, width, out=np.zeros(survival.shape), where=width > 0)
        stayed = np.clip(part, 0.0, 1.0) * ~censored
        share = self._weight / self._weight.sum()
        marginal = (share @ censored + 1e-6) / (share @ (censored + stayed) + 2e-6)
        at_start = np.column_stack([np.ones(len(survival)), survival[:, :-1]])
        staying = np.divide(survival, at_start, out=np.zeros(survival.shape), where=at_start > 0)
        hazard = (1 - _MARGINAL_SHARE) * (1 - np.minimum(staying, 1)) + _MARGINAL_SHARE * marginal
        return -np.sum(censored * np.log(hazard) + stayed * np.log1p(-hazard), axis=1)
