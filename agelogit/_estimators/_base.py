"""The scikit-learn protocol around `Estimates`, and the estimator at one age."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from agelogit._approaches import Approach
from agelogit._data import (
    Cohort,
    Features,
    TimeOrigin,
    check_columns,
    check_same_index,
    positions,
    read_cohort,
    read_features,
)
from agelogit._findings import Finding, announce, collected, findings_table
from agelogit._fit import (
    BootstrapVariance,
    Estimates,
    FitInput,
    FitOutput,
    FitSettings,
    JackknifeVariance,
    SandwichVariance,
    Variance,
    findings_of_older_model,
    fit_ages,
)
from agelogit._regression import ModelRows
from agelogit._scoring import brier, mean_score
from agelogit._utils import (
    BoolArray,
    FloatArray,
    IntArray,
    check_age,
    check_choice,
    check_count,
    check_n_jobs,
    check_number,
    check_seed,
    denoised,
)


class Predictor(RegressorMixin, BaseEstimator, ABC):
    """A regressor to scikit-learn: a classifier's searches would try to stratify on `y`.

    `ModelView` reads its record of the fit as `_labelled`, and its G as `_censoring`.
    """

    # Clusters have no other use, so with metadata routing on they need no request.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"cluster": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # `score` is at most 0, and no R^2
        return tags

    @property
    @abstractmethod
    def _scored_at(self) -> tuple[FloatArray, BoolArray, TimeOrigin]:
        """The ages without rounding noise, which of them were fitted, and the time origin."""

    @property
    def classes_(self) -> IntArray:
        """The labels of the columns of `predict_proba`: 0 for a non-case, and 1 for a case."""
        check_is_fitted(self)
        return np.array([0, 1])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the IPCW Brier score, averaged over ages. Higher is better.

        The weights come from the default censoring model, or for LT from its working models,
        fitted on these rows. So all the candidates of a search are scored alike.

        Parameters
        ----------
        X : table of shape (n, p)
        y : outcome
        sample_weight : array of shape (n,), optional

        Returns
        -------
        float
        """
        risks = self.predict(X)
        by_age = risks.reshape(len(risks), -1)
        return -mean_score(brier, *self._scored_at, X, y, by_age, sample_weight=sample_weight)


class RiskModel(Predictor):
    """A predictor with coefficients.

    Other folders read a fitted model through `ModelView`. The members that it, saving and pooling
    use have underscores only to keep them from users:

    - every model: `_labelled`, its `Estimates`; `_store`, which makes it a fitted model;
      `_model_rows`; and `_censoring`, its G, which a model loaded from a file lacks;
    - a model at one age: `_fit_settings` and `_read_cohort`;
    - a model across ages: `_layout`, and for a spline `_df`.
    """

    _results: Estimates

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_results" in state:
            self._results = self._with_findings(self._results)

    @abstractmethod
    def _with_findings(self, estimates: Estimates) -> Estimates:
        """Earlier releases stored no findings, so derive theirs from the diagnostics."""

    def _announced(self, fit: FitOutput, data: FitInput, found: list[Finding]) -> FitOutput:
        """Raise the warnings of a fit, and keep its findings with those that y came with."""
        own = fit.estimates.with_findings(found).findings or ()
        announce(own, outcome=fit.estimates.checksum, candidate=self)
        estimates = fit.estimates.with_findings([*data.cohort.outcome.findings, *own])
        return replace(fit, estimates=estimates)

    def findings(self) -> pd.DataFrame:
        """What the checks of the fit found: its warnings, and notes that raise none.

        A saved model keeps them. One that an earlier release stored gives what its
        `diagnostics` show. :doc:`findings` explains each code.

        Returns
        -------
        DataFrame
            A row for each finding: its `code`, its `severity` ("warning" or "note"), the `ages`
            that it concerns (none if it concerns all), and the `message`.
        """
        return findings_table(self._labelled.findings or ())

    @property
    def recalibration_(self) -> pd.DataFrame:
        """For a model from `recalibrate`: the `intercept` and `slope` on the earlier log-odds."""
        if (record := self._labelled.recalibration) is None:
            raise AttributeError("Only a model from recalibrate has recalibration_.")
        columns = {"intercept": record.intercept, "slope": record.slope}
        return pd.DataFrame(columns, index=pd.Index(self._results.ages, name="age"), copy=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_results")

    @property
    def _fitted(self) -> Estimates:
        """With ages that can be compared with a cohort's. `_results` has them as given."""
        return replace(self._labelled, ages=denoised(self._results.ages))

    @property
    def _labelled(self) -> Estimates:
        """For tables, in which users look up the numbers that they gave."""
        check_is_fitted(self)
        return self._results

    @property
    def _scored_at(self) -> tuple[FloatArray, BoolArray, TimeOrigin]:
        results = self._fitted
        return results.ages, results.coefficients.fitted, results.origin


class AgeSpecificLogistic(RiskModel, ABC):
    """logit P(case by t0 | Z) = intercept + coef' Z. A subclass has the arguments."""

    _VARIANCES: ClassVar[tuple[str, ...]] = ("sandwich", "corrected", "jackknife", "bootstrap")
    _IS_DOUBLY_ROBUST: ClassVar[bool] = False

    t0: float | None
    covariates: Sequence[str | int] | None
    variance: str
    n_bootstrap: int
    weight_type: str
    penalty: float
    max_iter: int
    tol: float
    n_jobs: int | None
    random_state: Any
    verbose: int

    @abstractmethod
    def _approach(self) -> Approach:
        """The approach's own settings, checked."""

    @abstractmethod
    def _with_origin(self, cohort: Cohort) -> tuple[Cohort, TimeOrigin]:
        """The rows that take part, and from when their risks run."""

    def _fit_settings(self) -> FitSettings:
        check_choice("variance", self.variance, self._VARIANCES)
        check_n_jobs(self.n_jobs)
        check_seed(self.random_state)
        n_replicates = check_count("n_bootstrap", self.n_bootstrap, 2)
        variances: dict[str, Variance] = {
            "sandwich": SandwichVariance(corrected=False),
            "corrected": SandwichVariance(corrected=True),
            "jackknife": JackknifeVariance(),
            "bootstrap": BootstrapVariance(n_replicates, self.random_state),
        }
        return FitSettings(
            self._approach(),
            variances[self.variance],
            penalty=check_number("penalty", self.penalty, 0),
            max_iter=check_count("max_iter", self.max_iter, 1),
            tol=check_number("tol", self.tol, 0, above=True),
            n_jobs=self.n_jobs,
            verbose=bool(self.verbose),
        )

    def _settings_findings(self) -> Iterator[Finding]:
        """The settings that a reader of the results must know of."""
        if self.penalty > 0:
            yield Finding.of("penalised", penalty=self.penalty)

    def _with_findings(self, estimates: Estimates, shares_cases: bool = False) -> Estimates:
        if estimates.findings is not None:
            return estimates
        shown = findings_of_older_model(
            estimates, is_robust=self._IS_DOUBLY_ROBUST, shares_cases=shares_cases
        )
        return estimates.with_findings([*shown, *self._settings_findings()])

    def _read_cohort(
        self, features: Features, y: Any, sample_weight: Any, cluster: Any
    ) -> FitInput:
        check_choice("weight_type", self.weight_type, ("sampling", "frequency"))
        is_frequency = self.weight_type == "frequency"
        cohort = read_cohort(features, y, sample_weight, cluster, is_frequency=is_frequency)
        chosen = features.labels if self.covariates is None else self.covariates
        columns = positions(chosen, features.labels, "covariates")
        has_entry = bool(cohort.outcome.entry.any())
        cohort, origin = self._with_origin(cohort)
        return FitInput(cohort, columns, replace(origin, is_age=has_entry))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Self:
        """Fit the censoring or working models, then the logistic model at `t0`.

        Parameters
        ----------
        X : table of shape (n, p)
            Numeric columns. The entry age usually belongs among them, but never for LT.
        y : outcome
            From `make_outcome`, a scikit-survival array, or a data frame with those fields.
        sample_weight : array of shape (n,), optional
            See `weight_type`.
        cluster : array of shape (n,), optional
            Labels of groups, such as families, whose members are not independent.

        Returns
        -------
        self
        """
        if self.t0 is None:
            raise ValueError("t0 is None. Give the age, as in t0=35, or use AgeGrid for several.")
        ages = np.array([check_age("t0", self.t0)])
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        with recorded() as found:
            data = self._read_cohort(read_features(X), y, sample_weight, cluster)
            fit = fit_ages(self._fit_settings(), data, ages)
        fit = self._announced(fit, data, [*found, *self._settings_findings()])
        check_columns(self, data.cohort.features, reset=True)
        return self._store(fit.estimates, weights_=fit.weights[0], **fit.attributes)

    def _store(self, results: Estimates, **attributes: Any) -> Self:
        self._results = self._with_findings(results)
        self.intercept_ = float(results.coefficients.values[0, 0])
        self.coef_ = results.coefficients.values[0, 1:].copy()
        self.covariance_ = results.coefficients.covariance_at(0)
        self.n_iter_ = results.diagnostics[0].n_iter
        self.__dict__.update(attributes)
        results.describe_pooling(self.__dict__)
        return self

    def _model_rows(self, X: Any, ages: FloatArray | None = None) -> ModelRows:
        """At its own age, or for a model across ages at those."""
        estimates, features = self._fitted, read_features(X)
        check_columns(self, features, reset=False)
        return estimates.rows(features.values, estimates.ages if ages is None else ages)

    def decision_function(self, X: Any) -> FloatArray:
        """The log-odds of `predict`.

        Parameters
        ----------
        X : table of shape (n, p)

        Returns
        -------
        array of shape (n,)
        """
        return self._labelled.coefficients.log_odds(self._model_rows(X))[:, 0]

    def predict(self, X: Any) -> FloatArray:
        """The risk by `t0`: from entry, for those who have entered by then, or from `start_age`.

        Parameters
        ----------
        X : table of shape (n, p)

        Returns
        -------
        array of shape (n,)
        """
        return expit(self.decision_function(X))

    def predict_proba(self, X: Any) -> FloatArray:
        """One minus the risk, and the risk.

        Parameters
        ----------
        X : table of shape (n, p)

        Returns
        -------
        array of shape (n, 2)
        """
        return two_classes(self.predict(X))

    def predict_interval(self, X: Any, level: float = 0.95) -> pd.DataFrame:
        """The risk with its standard error and confidence interval.

        Parameters
        ----------
        X : table of shape (n, p)
        level : float, default=0.95

        Returns
        -------
        DataFrame
            `risk`, `se`, `lower` and `upper` for each row of `X`.
        """
        table = self._labelled.coefficients.risk_intervals(self._model_rows(X), level)
        values = {name: by_age[:, 0] for name, by_age in table.items()}
        return pd.DataFrame(values, index=row_labels(X, len(values["risk"])))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients and odds ratios with Wald confidence intervals.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            By term, `intercept` first: `coef`, `se`, `lower`, `upper`, `z`, `p_value`,
            `odds_ratio`, `or_lower`, `or_upper`. Under the jackknife, `z` has a t distribution.
        """
        return self._labelled.summary(level).droplevel("age")

    def diagnostics(self) -> pd.Series:
        """Who was in the fit, and how far the weights can be trusted.

        Returns
        -------
        Series
            The counts `at_risk`, `cases`, `controls` and `censored`; `smallest_g`, the least
            G(t0) in the risk set; `mean_weight`, near 1 if G is right; `largest_weight`;
            `effective_n`, Kish's effective sample size; the counts `capped` (by `max_weight`)
            and `unsupported` (those of the `PositivityWarning`); `converged`; `n_iter`; and
            `failed_replicates` of the bootstrap. `AgeSpecificLogisticLT` lists its own.
        """
        return self._labelled.diagnostics_table().astype(object).iloc[0]


@contextmanager
def recorded() -> Iterator[list[Finding]]:
    """Collect the findings of a fit. If it fails they are announced, since they may say why."""
    try:
        with collected() as found:
            yield found
    except Exception:
        announce(found)
        raise


def row_labels(X: Any, n_rows: int) -> pd.Index:
    """The caller's index if there is one, else positions."""
    return X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows)


def two_classes(risk: np.ndarray) -> np.ndarray:
    return np.stack([1 - risk, risk], axis=1)
