"""Scorers for scikit-learn's searches and cross-validation."""

from dataclasses import dataclass
from typing import Any, Self

from sklearn.utils.metadata_routing import MetadataRequest

from agelogit._data import check_same_index, read_cohort
from agelogit._estimators import ModelView, PipelineParts, landmarks_in
from agelogit._scoring import METRICS, mean_score
from agelogit._utils import check_choice
from agelogit.censoring._internal import CensoringModel

# The measures of calibration are best at 0 or 1, so no search could maximise them.
_RANKED = ("brier_score", "roc_auc", "average_precision", "scaled_brier_score")


def _weight_request(owner: str, alias: bool | str | None = True) -> MetadataRequest:
    request = MetadataRequest(owner=owner)
    request.score.add_request(param="sample_weight", alias=alias)
    return request


@dataclass(repr=False)
class _Scorer:
    name: str
    censoring_model: Any
    weight_alias: bool | str | None = True

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        if (landmarks := landmarks_in(estimator)) is not None:
            return landmarks._mean_score(self, X, y, sample_weight, None, None)  # noqa: SLF001
        view, measure = ModelView.of(estimator), METRICS[self.name]
        where, rows = (view.ages, view.fitted, view.origin), (X, y, view.risks(X))
        mean = mean_score(
            lambda *one: measure(*one).value, *where, *rows, self.censoring_model, sample_weight
        )
        return -mean if self.name == "brier_score" else mean

    def __repr__(self) -> str:
        return f"scorer({self.name!r}, censoring_model={self.censoring_model!r})"

    def get_metadata_routing(self) -> MetadataRequest:
        return _weight_request(repr(self), self.weight_alias)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """With metadata routing on, whether to take `sample_weight`, or under which name."""
        self.weight_alias = sample_weight
        return self


def scorer(name: str, censoring_model: Any = None) -> _Scorer:
    """A metric as ``scoring=`` for searches and cross-validation. Higher is better.

    The censoring model is fitted on the scored rows, as they are before any pipeline
    transforms them, so every candidate is scored with the same weights. Across ages, the score
    is the mean over the ages.

    Parameters
    ----------
    name : {"brier_score", "roc_auc", "average_precision", "scaled_brier_score"}
        The Brier score is negated, so "neg_brier_score" means the same.
    censoring_model : survival estimator, optional
        By default `CensoringForest`. It and `KaplanMeier` take text and missing values.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``. With metadata routing on it asks for
        `sample_weight`, unless you call its ``set_score_request(sample_weight=False)``.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.metrics import scorer
    >>> cohort = make_cohort("1.2", 600, random_state=0)  # synthetic
    >>> model = AgeSpecificLogisticA(t0=30, censoring_model=cohort.censoring)
    >>> auc = scorer("roc_auc", cohort.censoring)
    >>> cross_val_score(model, cohort.X, cohort.y, scoring=auc, cv=2).shape
    (2,)
    """
    check_choice("name", name, (*_RANKED, "neg_brier_score"))
    return _Scorer(name.removeprefix("neg_"), censoring_model)


def censoring_score(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
    """How well a fitted estimator's censoring model predicts the censoring of these rows.

    Higher is better. Pass it as ``scoring=`` to tune the censoring model: the outcome's Brier
    score barely tells its settings apart. Where every censoring age is known, this is minus the
    Brier score of "still followed at t", averaged over 20 ages. Otherwise it is the
    log-likelihood of the censoring hazard between those ages, among those still at risk.

    Parameters
    ----------
    estimator : fitted model
        Any estimator of this package, or a pipeline or search around one. In a search that is
        itself the `censoring_model`, any survival estimator.
    X : table of shape (n, p)
        As ``estimator.predict`` takes it. Use rows that the model was not fitted on.
    y : outcome
    sample_weight : array of shape (n,), optional

    Returns
    -------
    float

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.censoring import KaplanMeier
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.metrics import censoring_score
    >>> train, test = (make_cohort("1.1", 500, random_state=seed) for seed in (0, 1))
    >>> marginal = AgeSpecificLogisticA(25, censoring_model=KaplanMeier()).fit(train.X, train.y)
    >>> true = AgeSpecificLogisticA(25, censoring_model=train.censoring).fit(train.X, train.y)
    >>> censoring_score(true, test.X, test.y) > censoring_score(marginal, test.X, test.y)
    True
    """
    check_same_index(X=X, y=y, sample_weight=sample_weight)
    parts = PipelineParts.of(estimator)
    if isinstance(parts.last, CensoringModel):
        return parts.last.score(parts.transform(X), y, sample_weight)
    view = ModelView.of(estimator)
    if view.censoring is None:
        raise ValueError(
            "The estimator holds no censoring model to score: it is an LT model, it was loaded "
            "from a file, or too few were censored to fit one. Fit A, B or DR on censored data."
        )
    return view.censoring._accuracy(
        view.origin.restricted(read_cohort(view.features(X), y, sample_weight))
    )


vars(censoring_score).update(
    get_metadata_routing=lambda: _weight_request("censoring_score"),
    _scores_censoring=True,  # tells a search of censoring models to hand over their G
)
# A private API of scikit-learn: with metadata routing off, a weighted search calls this on each
# of a dict of scorers, and fails on any that lacks it.
for _takes_weights in (_Scorer, censoring_score):
    setattr(_takes_weights, "_accept_sample_weight", lambda *_: True)  # noqa: B010
