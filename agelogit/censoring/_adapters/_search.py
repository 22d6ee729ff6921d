"""A search object around any survival estimator, with or without `set_params`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from inspect import Parameter, signature
from typing import Any, Self, TypeAlias

import numpy as np
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from agelogit._data import Features, read_features
from agelogit._findings import announce, collected, merged
from agelogit._utils import BoolArray, FloatArray, IntArray
from agelogit.censoring._adapters._foreign import (
    Adapter,
    ForeignModel,
    ForeignSample,
    comes_from,
    drawn,
    explained_fit,
    own_copy,
    weights_refused,
)
from agelogit.censoring._base import CensoringLoss, CensoringModel, Durations

Adapt: TypeAlias = Callable[[Any, str], CensoringModel]


def is_search(model: Any) -> bool:
    if isinstance(model, FrozenEstimator):  # it shows the attributes of what it holds
        return False
    return all(hasattr(model, name) for name in ("estimator", "cv", "refit", "fit"))


def innermost(model: Any) -> Any:
    """The survival estimator inside any pipelines and searches."""
    if isinstance(model, Pipeline):
        return innermost(model.steps[-1][1])
    return innermost(model.estimator) if is_search(model) else model


class SearchModel(Adapter):
    """Runs the search, then fits the winner through its own adapter."""

    def __init__(self, model: Any, adapt: Adapt) -> None:
        self.model = model
        self.adapt = adapt

    def _fit(self, durations: Durations) -> Self:
        durations = drawn(durations)
        self.fitted_ = own_copy(self.model)
        winner = own_copy(self.model.estimator)
        if durations.observed.any():  # else every candidate gives G = 1
            with collected():  # only what is found in the winner, below, bears on the results
                winner = self._search(durations)
        with self._naming_winner():
            self.best_ = self.adapt(winner, durations.role)._fit(durations)
        self.fitted_.best_estimator_ = self.best_._exposed
        return self

    @contextmanager
    def _naming_winner(self) -> Iterator[None]:
        with collected() as found:
            yield
        params = " ".join(str(getattr(self.fitted_, "best_params_", {})).split())
        source = {"source": f"the search's best candidate, {params}"}
        announce(replace(one, values=one.values | source) for one in merged(found))

    def _search(self, durations: Durations) -> Any:
        search, sample, role = self.fitted_, ForeignSample.of(durations), durations.role
        plain, refit, leaf = search.estimator, search.refit, innermost(search)
        adapter = self.adapt(leaf, role)
        foreign = adapter if isinstance(adapter, ForeignModel) else None
        if foreign and sample.weight is not None and not foreign.takes_weights:
            raise weights_refused(leaf, role)
        if not _can_be_searched(search, sample.weight is not None) or self._mixes_libraries(role):
            y = _outcome(sample.observed, sample, durations)
            search.estimator = _Candidate(plain, self.adapt, role, durations.ties_at_risk)
        elif foreign:
            y = foreign.target(sample)
        else:  # our models take the outcome, and learn from the rows without an event
            y = _outcome(~sample.observed, sample, durations)
        # The winner is refitted below, unless the search needs `refit` to name one.
        search.refit = False if refit is True else refit
        with explained_fit(self.model, durations):
            fit_on_copies(search, sample, y, durations.rows)
            search.estimator, search.refit = plain, refit
            if not hasattr(search, "best_params_"):
                raise ValueError("It has several scores, so set refit to the one that decides")
            if np.isnan(getattr(search, "best_score_", 0.0)):
                raise ValueError("Every candidate failed, or scored NaN, in at least one fold")
        return with_params(plain, search.best_params_)

    def _mixes_libraries(self, role: str) -> bool:
        """Whether the search swaps a pipeline's last step for models that read `y` differently."""
        pipeline = self.model.estimator
        if not isinstance(pipeline, Pipeline):
            return False
        name, last = pipeline.steps[-1]
        grids = getattr(self.model, "param_grid", getattr(self.model, "param_distributions", []))
        grids = [grids] if isinstance(grids, dict) else grids
        models = [last, *(model for grid in grids for model in grid.get(name, []))]
        adapters = [self.adapt(innermost(model), role) for model in models]
        return len({type(one) if isinstance(one, ForeignModel) else None for one in adapters}) > 1

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        with self._naming_winner():
            return self.best_._survival(features, entry, queries)


def fit_on_copies(model: Any, sample: ForeignSample, y: Any, rows: IntArray | None) -> None:
    """Fit in place. In a search, all copies of a subject stay on one side of each split."""
    table = sample.features.as_table()
    with config_context(enable_metadata_routing=False):  # so that weights need not be requested
        if not is_search(model):
            model.fit(table, y, **_weight_arguments(model, sample.weight))
            return
        cv, estimator = model.cv, model.estimator
        if hasattr(cv, "test_fold") or np.iterable(cv):  # they number the caller's rows
            own = sample.subject if rows is None else rows[sample.subject]
            model.cv = _among(check_cv(cv).split(), own)
        elif not np.all(np.diff(sample.subject) > 0):
            model.cv = _splits_by_subject(cv, sample)
        if sample.weight is not None and isinstance(estimator, Pipeline):
            model.estimator = WeightedPipeline.of(estimator)
        model.fit(table, y, **_weight_arguments(model, sample.weight))
        model.cv, model.estimator = cv, estimator


class WeightedPipeline(Pipeline):
    """Takes `sample_weight` under that name, the only one that a search also gives its scorer."""

    @classmethod
    def of(cls, pipeline: Pipeline) -> Self:
        return cls(**pipeline.get_params(deep=False))

    def weight_arguments(self, sample_weight: Any) -> dict[str, Any]:
        """The fit parameters that carry the weights: here, to every step that takes them."""
        return _weight_arguments(Pipeline(self.steps), sample_weight)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        if sample_weight is not None:
            params |= self.weight_arguments(sample_weight)
        with config_context(enable_metadata_routing=False):
            return super().fit(X, y, **params)


def _weight_arguments(model: Any, weight: FloatArray | None) -> dict[str, FloatArray]:
    """The weights, under the name of each part of the model that takes them."""
    if weight is None or not hasattr(model, "fit"):
        return {}
    if is_search(model):
        return _weight_arguments(model.estimator, weight)
    if has_fit_parameter(model, "sample_weight"):
        return {"sample_weight": weight}
    steps = model.steps if isinstance(model, Pipeline) else []
    return {
        f"{name}__{key}": weight for name, step in steps for key in _weight_arguments(step, weight)
    }


def _splits_by_subject(cv: Any, sample: ForeignSample) -> list[tuple[IntArray, ...]]:
    first = np.unique(sample.subject, return_index=True)[1]
    splits = check_cv(cv).split(sample.features.values[first], sample.observed[first])
    return _among(splits, sample.subject)


def _among(splits: Any, labels: IntArray) -> list[tuple[IntArray, ...]]:
    """Splits of labels, as splits of the rows that carry them."""
    return [tuple(np.flatnonzero(np.isin(labels, side)) for side in split) for split in splits]


def _outcome(event: BoolArray, sample: ForeignSample, durations: Durations) -> Any:
    """With the entry ages and the times as they were, for code that breaks ties by itself."""
    y = np.empty(len(sample.time), dtype=[("event", bool), ("time", float), ("entry", float)])
    y["event"] = event
    y["time"], y["entry"] = durations.time[sample.subject], durations.entry[sample.subject]
    return y


def _can_be_searched(search: Any, is_weighted: bool) -> bool:
    """Whether the search can fit and score the model as it is.

    lifelines' fitters and plain classes have no parameters or score in scikit-learn's sense,
    and scikit-survival's scores take no weights.
    """
    model, scoring = innermost(search), search.scoring
    if comes_from(model, "lifelines") or not hasattr(model, "__sklearn_tags__"):
        return False
    if scoring is not None:
        scorers = scoring.values() if isinstance(scoring, dict) else [scoring]
        return not any(hasattr(scorer, "_scores_censoring") for scorer in scorers)
    if not hasattr(model, "score"):
        return False
    return not is_weighted or "sample_weight" in signature(model.score).parameters


class _Candidate(CensoringModel):
    """Stands in for a model that a search cannot handle, and is scored by the loss of its G."""

    def __init__(self, model: Any, adapt: Adapt, role: str, ties_at_risk: bool) -> None:
        self.model = model
        self.adapt = adapt
        self.role = role
        self.ties_at_risk = ties_at_risk

    def __getattr__(self, name: str) -> Any:
        """A user's `scoring` function predicts with the model itself."""
        if not name.startswith("predict"):
            raise AttributeError(name)
        return getattr(self.fitted_._exposed, name)

    def set_params(self, **params: Any) -> Self:
        self.model = with_params(self.model, params)
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        with collected():  # a worker of the search would warn by itself
            return self._fit(self._durations(X, y, sample_weight))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        held_out = self._durations(X, y, sample_weight)
        loss = CensoringLoss(held_out.time, held_out.observed, held_out.weight)
        with collected():
            return -loss(*self._survival(held_out.features, held_out.entry, [loss.ages[None]]))

    def _fit(self, durations: Durations) -> Self:
        self.fitted_ = self.adapt(self.model, self.role)._fit(durations)
        return self

    def _survival(
        self, features: Features, entry: FloatArray, queries: Sequence[FloatArray]
    ) -> list[FloatArray]:
        return self.fitted_._survival(features, entry, queries)

    def _durations(self, X: Any, y: Any, sample_weight: Any) -> Durations:
        weight = np.ones(len(y)) if sample_weight is None else sample_weight
        rows = read_features(X), y["entry"], y["time"], y["event"], weight
        return Durations(*rows, ties_at_risk=self.ties_at_risk, role=self.role)


def with_params(model: Any, params: dict[str, Any]) -> Any:
    """A copy of the model. Names may be paths, as in `step__alpha`."""
    model = own_copy(model)
    own = {name: value for name, value in params.items() if "__" not in name}
    if own and hasattr(model, "set_params"):
        model.set_params(**{name: own_copy(value) for name, value in own.items()})
    elif own:
        model = _rebuilt(model, deepcopy(own))
    inner: dict[str, dict[str, Any]] = {}
    for path in params.keys() - own.keys():
        part, _, name = path.partition("__")
        inner.setdefault(part, {})[name] = params[path]
    for part, values in inner.items():
        if hasattr(model, "set_params"):
            model.set_params(**{part: with_params(model.get_params()[part], values)})
        else:
            model = _rebuilt(model, {part: with_params(getattr(model, part), values)})
    return model


def _rebuilt(model: Any, params: dict[str, Any]) -> Any:
    """By the constructor, which may derive other attributes from its arguments."""
    names = _argument_names(type(model))
    is_lifelines = comes_from(model, "lifelines")
    # lifelines' `fit` takes these, and a fitted CoxPHFitter does not hold them itself.
    terms = ("formula", "regressors") if is_lifelines else ()
    for name in params:
        if not (name in names or name in terms or hasattr(model, name)):
            raise ValueError(f"{type(model).__name__} has no parameter {name!r}")
    if not params.keys().isdisjoint(names):
        kept = {name: getattr(model, name) for name in terms if hasattr(model, name)}
        kept |= {name: value for name, value in vars(model).items() if not name.startswith("_")}
        model = type(model)(**_arguments(model, names, params))
        vars(model).update({name: kept[name] for name in kept.keys() - vars(model).keys()})
    for name in params.keys() - names:
        setattr(model, name, params[name])
    return model


def _arguments(model: Any, names: set[str], params: dict[str, Any]) -> dict[str, Any]:
    if comes_from(model, "lifelines"):
        names = names - {"label"}  # only a plot shows it
        # Either of these two sets the other, and they cannot be given together.
        if "n_baseline_knots" in params:
            names = names - {"knots"}
        elif params.get("knots", getattr(model, "knots", None)) is not None:
            names = names - {"n_baseline_knots"}
    for name in sorted(names - params.keys()):
        if not hasattr(model, name):
            raise ValueError(
                f"{type(model).__name__} does not keep its argument {name!r} as an attribute of "
                f"that name, so the candidates cannot be built. List {name!r} in the grid too"
            )
    return {name: params[name] if name in params else getattr(model, name) for name in names}


def _argument_names(cls: type) -> set[str]:
    """The constructor's, and those of the parents to which it passes `**kwargs`."""
    names: set[str] = set()
    for parent in cls.__mro__[:-1]:
        if "__init__" in vars(parent):
            _, *arguments = signature(vars(parent)["__init__"]).parameters.values()
            named = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
            names |= {argument.name for argument in arguments if argument.kind in named}
            if all(argument.kind != Parameter.VAR_KEYWORD for argument in arguments):
                break
    return names
