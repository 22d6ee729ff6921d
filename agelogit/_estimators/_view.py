"""One read-only view of a fitted model, wherever it lies in pipelines and searches."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from agelogit._data import (
    Cohort,
    Features,
    Outcome,
    Range,
    TimeOrigin,
    check_columns,
    read_features,
)
from agelogit._estimators._across_ages import AcrossAges, AgeSpline
from agelogit._estimators._base import Predictor, RiskModel
from agelogit._estimators._by_approach import (
    AgeSpecificLogisticA,
    AgeSpecificLogisticB,
    AgeSpecificLogisticDR,
    AgeSpecificLogisticLT,
)
from agelogit._estimators._classifier import AgeSpecificClassifier
from agelogit._estimators._pipelines import PipelineParts, output_names
from agelogit._findings import Finding
from agelogit._fit import (
    Estimates,
    FitOutput,
    Recalibration,
    Sampling,
    ValidationSummary,
    model_terms,
)
from agelogit._formula import Formula, Term, ranges_of, terms_of
from agelogit._regression import Coefficients, ModelRows
from agelogit._utils import (
    BoolArray,
    FloatArray,
    ages_as_given,
    as_fitted,
    check_ages,
    denoised,
    message,
)

_APPROACHES = {
    AgeSpecificLogisticA: "A",
    AgeSpecificLogisticB: "B",
    AgeSpecificLogisticDR: "DR",
    AgeSpecificLogisticLT: "LT",
    AgeSpecificClassifier: "A",
}


@dataclass(frozen=True, eq=False)
class ModelView:
    """All that effects, metrics, plots, saving and pages know of a fitted model.

    The model is an estimator, grid, spline or classifier: alone, frozen, in pipelines or in a
    search, and fitted, pooled or loaded. Every `X` is the caller's, before any transformer.
    """

    model: Any  # as the caller gave it
    layers: tuple[PipelineParts, ...]  # from the outside in; the last ends in a model of ours

    @classmethod
    def of(cls, model: Any) -> "ModelView":
        return model if isinstance(model, ModelView) else cls(model, tuple(_layers(model)))

    # The parts

    @cached_property
    def final(self) -> Any:
        """The grid, spline, classifier or estimator at one age, with the terms of `estimates`."""
        final = self.layers[-1].last
        if not self.has_coefficients or self.estimates is self._record:
            return final
        renamed = copy.copy(final)
        vars(renamed)["_results"] = self.estimates
        return renamed

    @cached_property
    def by_age(self) -> list[PipelineParts]:
        """The estimator at each age, with any transformers that lie inside a grid or spline."""
        final = self.layers[-1].last
        singles = final.estimators_ if isinstance(final, AcrossAges) else [final]
        return list(map(PipelineParts.of, singles))

    @property
    def estimator(self) -> Any:
        """The fitted estimator at the first age, which holds the settings, or the classifier."""
        return self.by_age[0].last

    @cached_property
    def transformers(self) -> list[Any]:
        """Around a grid and inside it, in the order in which they act, without any freezing."""
        steps = [step for parts in (*self.layers, self.by_age[0]) for _, step in parts.steps]
        return [step.estimator if isinstance(step, FrozenEstimator) else step for step in steps]

    @property
    def formula(self) -> Formula | None:
        """The formula that reads the caller's columns. Other transformers may follow it."""
        return next((step for step in self.transformers[:1] if isinstance(step, Formula)), None)

    @property
    def is_formula_alone(self) -> bool:
        """Whether the formula's output is what the estimator gets."""
        return self.formula is not None and len(self.transformers) == 1

    # What kind of model it is

    @property
    def approach(self) -> str:
        """A, B, DR or LT, also for a user's subclass. The classifier has the weights of A."""
        return next(name for kind, name in _APPROACHES.items() if isinstance(self.estimator, kind))

    @property
    def has_coefficients(self) -> bool:
        """False for the classifier, which has no `estimates`, `terms` or `rows`."""
        return isinstance(self.layers[-1].last, RiskModel)

    @property
    def is_across_ages(self) -> bool:
        """Whether its predictions have an axis of ages."""
        if self.has_coefficients:
            return isinstance(self.layers[-1].last, AcrossAges)
        return self._record.is_across_ages

    @property
    def is_spline(self) -> bool:
        return isinstance(self.layers[-1].last, AgeSpline)

    @property
    def df(self) -> int | str | None:
        """The degrees of freedom in age with which a spline was fitted, or "auto"."""
        return self.final._df if self.is_spline else None

    @property
    def is_monotone(self) -> bool:
        return self.is_across_ages and bool(self.final.monotone)

    @property
    def is_searched(self) -> bool:
        return any(not isinstance(one.last, FrozenEstimator) for one in self.layers[:-1])

    @property
    def is_frequency(self) -> bool:
        """Whether a sample weight counts subjects."""
        return self.has_coefficients and self.estimator.weight_type == "frequency"

    # What it was fitted on

    @property
    def _record(self) -> Any:
        """The model's own `Estimates`, or a classifier's record with the same names."""
        return self.layers[-1].last._labelled

    @property
    def labels(self) -> FloatArray:
        """The ages as the user gave them, for the index of a table."""
        return self._record.ages

    @property
    def ages(self) -> FloatArray:
        """The ages without rounding noise, to compare with a cohort's."""
        return denoised(self.labels)

    @property
    def fitted(self) -> BoolArray:
        """For each age, whether it has a solution."""
        return (self.estimates.coefficients if self.has_coefficients else self._record).fitted

    @property
    def unsupported(self) -> BoolArray:
        """For each age, whether follow-up barely reaches it."""
        return np.array([row.unsupported > 0 for row in self._record.diagnostics])

    @property
    def origin(self) -> TimeOrigin:
        return self._record.origin

    @property
    def sampling(self) -> Sampling:
        return self._record.sampling

    def was_fitted_on(self, outcome: Outcome) -> bool:
        """Always False for a model from a file, which holds nothing of its subjects."""
        return self._record.checksum == self.origin.own_outcome(outcome).checksum()

    @property
    def recalibration(self) -> Recalibration | None:
        return self.own_estimates.recalibration if self.has_coefficients else None

    def was_recalibrated_on(self, outcome: Outcome) -> bool:
        """Also for a model from a file, and for the rows in another order."""
        if (record := self.recalibration) is None:
            return False
        totals = self.origin.own_outcome(outcome).totals()
        return bool(np.allclose(record.totals, totals, rtol=1e-9))

    @property
    def ranges(self) -> Mapping[str, Range | None]:
        """By the caller's column, where most of the cohort lay. Empty where that is not known."""
        if self.formula is not None:
            return ranges_of(self.formula)
        if self.transformers or not self.has_coefficients:
            return {}
        return dict(zip(self.feature_names, self.estimates.ranges or (), strict=False))

    # What the fit gave

    @property
    def own_estimates(self) -> Estimates:
        """As the model holds them: its terms are x0, x1 and so on if it was given an array."""
        if not self.has_coefficients:
            raise TypeError(
                f"This needs coefficients and their covariance, which {type(self.final).__name__} "
                "does not have. Fit AgeSpecificLogisticA, B, DR or LT, alone or in an AgeGrid or "
                "AgeSpline."
            )
        return self._record

    @cached_property
    def estimates(self) -> Estimates:
        """With the ages as given, and the terms named as the transformers name their output."""
        own, names = self.own_estimates, self._output_names
        if names is None or own.terms == model_terms([names[at] for at in own.columns], own.origin):
            return own
        return own.renamed(names)

    @property
    def findings(self) -> tuple[Finding, ...]:
        return (self.estimates if self.has_coefficients else self._record).findings or ()

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """One for each of `estimates.terms`: as a formula states it, or else a plain column."""
        formulas = [step for step in self.transformers if isinstance(step, Formula)]
        stated = {term.name: term for formula in formulas for term in terms_of(formula)}
        columns = [stated.get(name) or Term.plain(name) for name in self.feature_names]
        (intercept, *names), entry = self.estimates.terms, self.origin.entry_column
        terms = [Term(intercept, "intercept", (), intercept)]
        for at, name in zip(self.estimates.columns, names, strict=False):
            terms.append(replace(columns[at], name=name))
        if entry is not None:
            terms.append(Term(names[-1], "time", columns[entry].variables, names[-1]))
        return tuple(terms)

    @property
    def own_terms(self) -> tuple[str, ...]:
        return self.own_estimates.terms

    @cached_property
    def _output_names(self) -> tuple[str, ...] | None:
        """Of columns that reach the estimator as a plain array, if the transformers can say."""
        if not self.transformers or hasattr(self.estimator, "feature_names_in_"):
            return None
        names = output_names(self.transformers)
        return names if len(set(names or ())) == self.estimator.n_features_in_ else None

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Of all the columns that the estimator gets, whether or not they are terms."""
        estimator = self.estimator
        unnamed = [f"x{at}" for at in range(getattr(estimator, "n_features_in_", 0))]
        return self._output_names or tuple(getattr(estimator, "feature_names_in_", unnamed))

    @property
    def censoring(self) -> Any:
        """The fitted G. None for LT, for a pooled or loaded model, and if nobody was censored."""
        return getattr(self.final, "_censoring", None)

    @property
    def weights(self) -> list[FloatArray] | None:
        """For each age, the weights of the caller's rows. None for a model from a file."""
        if not hasattr(self.estimator, "weights_"):
            return None
        return [one for parts in self.by_age for one in np.atleast_2d(parts.last.weights_.T)]

    def summary(self, level: float = 0.95, ages: Any = None) -> pd.DataFrame:
        """By age and term, also for a model at one age."""
        estimates = self.estimates
        if self.is_across_ages:
            return self.final.summary(level, ages=ages)
        self._refuse_other_ages(ages)
        return estimates.summary(level)

    def holding(self, fit: FitOutput, df: int | str | None) -> Any:
        """A model of this form with other results, and without any search around it.

        It shares nothing that a new fit would change. `df` is for a spline.
        """
        final = clone(self.estimator)
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(self.estimator, name):
                setattr(final, name, copy.copy(getattr(self.estimator, name)))
        if self.is_across_ages:
            inside = self.by_age[0]
            inside = replace(inside, transformers=copy.deepcopy(inside.transformers), last=final)
            final = clone(self.final).set_params(**({"df": df} if self.is_spline else {}))
            final._store(inside, fit)
        else:
            own = {"weights_": fit.weights[0]} if fit.weights else {}
            final._store(fit.estimates, **own, **fit.attributes)
        if not (names := [parts.name for parts in self.layers if parts.name]):
            return final
        outer = [one.transformers for one in self.layers if one.transformers]
        around = [step for transformers in outer for step in transformers.steps]
        steps = [*copy.deepcopy(around), (names[-1], final)]
        if len(dict(steps)) < len(steps):  # pipelines on both sides of a search may share names
            steps = [(f"{name}-{at}", step) for at, (name, step) in enumerate(steps)]
        return Pipeline(steps)

    def coefficients(self, ages: Any = None) -> tuple[FloatArray, Coefficients]:
        """The ages, by default the model's own, and the coefficients there."""
        estimates = self.estimates
        if self.is_across_ages:
            return self.final._chosen(ages)  # noqa: SLF001
        self._refuse_other_ages(ages)
        return estimates.ages, estimates.coefficients

    def with_validations(self, validations: Iterable[ValidationSummary]) -> Any:
        """A copy of the model that keeps these. A new fit of either leaves the other alone."""
        inner = copy.copy(self.layers[-1].last)
        vars(inner)["_results"] = replace(self.own_estimates, validations=tuple(validations))
        for depth, parts in enumerate(reversed(self.layers)):
            if depth:
                outer = copy.copy(parts.last)
                name = "estimator" if isinstance(outer, FrozenEstimator) else "best_estimator_"
                vars(outer)[name], inner = inner, outer
            inner = replace(parts, transformers=copy.deepcopy(parts.transformers)).around(inner)
        return inner

    # Subjects

    def final_input(self, X: Any) -> Any:
        """X as `final` takes it: after the transformers around it, but not those inside."""
        for parts in self.layers:
            X = parts.transform(X)
        return X

    def transform(self, X: Any) -> Any:
        """X as `estimator` takes it."""
        return self.by_age[0].transform(self.final_input(X))

    def features(self, X: Any) -> Features:
        """The same, checked, and named as the censoring model saw it in the fit."""
        features = read_features(self.transform(X))
        check_columns(self.estimator, features, reset=False)
        return replace(features, names=features.names or self.by_age[0].output_names())

    def cohort(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Cohort:
        """The rows that take part in a fit of this model, with columns named `feature_names`."""
        features = replace(self.features(X), names=self.feature_names)
        settings = copy.copy(self.estimator)
        settings.covariates = list(self.estimates.columns)
        if self.origin.has_time_term:
            settings.entry_column = self.origin.entry_column
        return settings._read_cohort(features, y, sample_weight, cluster).cohort

    def rows(self, X: Any, ages: FloatArray) -> ModelRows:
        """The values of the terms, for predictions at these ages."""
        self.own_estimates  # noqa: B018 (it refuses a classifier)
        return self.final._model_rows(self.final_input(X), ages)

    def risks(self, X: Any, ages: Any = None) -> FloatArray:
        """Subjects by ages, which are by default the model's own."""
        X = self.final_input(X)
        if self.is_across_ages:
            return self.final.predict(X, ages=None if ages is None else check_ages(ages))
        self._refuse_other_ages(ages)
        return self.final.predict(X)[:, None]

    def intervals(self, X: Any, ages: Any = None, level: float = 0.95) -> dict[str, FloatArray]:
        """`risk`, `se`, `lower` and `upper`, as subjects by ages. A classifier has only risks."""
        if not self.has_coefficients:
            risk = self.risks(X, ages)
            return {"risk": risk} | {name: risk * np.nan for name in ("se", "lower", "upper")}
        if self.is_across_ages:
            table = self.final.predict_interval(self.final_input(X), level, ages=ages)
        else:
            self._refuse_other_ages(ages)
            table = self.final.predict_interval(self.final_input(X), level)
        n_ages = len(self.labels if ages is None else ages_as_given(ages))
        return {str(name): one.to_numpy().reshape(n_ages, -1).T for name, one in table.items()}

    def _refuse_other_ages(self, ages: Any) -> None:
        wanted, own = self.labels if ages is None else ages_as_given(ages), self.labels
        if not np.array_equal(as_fitted(wanted, own), own):
            raise ValueError(
                message(
                    "{arg.ages} is {wanted:list}, but the model was fitted at age {age:g} alone. "
                    "Leave {arg.ages} out<<, or fit an AgeGrid|>>.",
                    wanted=wanted.tolist(),
                    age=own[0],
                )
            )


def _layers(model: Any) -> Iterator[PipelineParts]:
    parts = PipelineParts.of(model)
    yield parts
    if isinstance(parts.last, Predictor):
        check_is_fitted(parts.last)
    elif isinstance(parts.last, FrozenEstimator):
        yield from _layers(parts.last.estimator)
    elif hasattr(parts.last, "best_estimator_"):
        yield from _layers(parts.last.best_estimator_)
    elif hasattr(parts.last, "refit"):
        raise NotFittedError(
            f"This {type(parts.last).__name__} has no best_estimator_. Fit it, with refit on."
        )
    elif hasattr(parts.last, "start_ages"):
        raise TypeError(
            "This takes the model from one start age, not a whole AgeLandmarks. Pass one of its "
            "models_, and put any pipeline inside it, not around it."
        )
    else:
        raise TypeError(
            "Expected a fitted AgeSpecificLogisticA, B, DR or LT, AgeGrid, AgeSpline or "
            "AgeSpecificClassifier, or a pipeline or search around one, not "
            f"{type(parts.last).__name__}."
        )
