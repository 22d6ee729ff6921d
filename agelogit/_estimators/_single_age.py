"""The estimator at one age. An approach adds only its equation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import expit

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
from agelogit._estimators._base import RiskModel, row_labels, two_classes
from agelogit._fit import (
    BootstrapVariance,
    Estimates,
    FitInput,
    FitSettings,
    PointSettings,
    SandwichVariance,
    SeparateAges,
    Variance,
    fit_ages,
)
from agelogit._regression import ModelRows
from agelogit._utils import (
    FloatArray,
    check_age,
    check_choice,
    check_count,
    check_n_jobs,
    check_number,
    check_seed,
)


class AgeSpecificLogistic(RiskModel, ABC):
    """logit P(case by t0 | Z) = intercept + coef' Z. A subclass has the arguments."""

    _VARIANCES: ClassVar[tuple[str, ...]] = ("sandwich", "corrected", "bootstrap")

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
        points = PointSettings(
            self._approach(),
            SeparateAges(),
            penalty=check_number("penalty", self.penalty, 0),
            max_iter=check_count("max_iter", self.max_iter, 1),
            tol=check_number("tol", self.tol, 0, above=True),
        )
        n_replicates = check_count("n_bootstrap", self.n_bootstrap, 2)
        variances: dict[str, Variance] = {
            "sandwich": SandwichVariance(corrected=False),
            "corrected": SandwichVariance(corrected=True),
            "bootstrap": BootstrapVariance(n_replicates, self.random_state),
        }
        return FitSettings(
            points, variances[self.variance], n_jobs=self.n_jobs, verbose=bool(self.verbose)
        )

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
        data = self._read_cohort(read_features(X), y, sample_weight, cluster)
        fit = fit_ages(self._fit_settings(), data, ages)
        check_columns(self, data.cohort.features, reset=True)
        return self._store(fit.estimates, weights_=fit.weights[0], **fit.attributes)

    def _store(self, results: Estimates, **attributes: Any) -> Self:
        self._results = results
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
        return self._fitted.coefficients.log_odds(self._model_rows(X))[:, 0]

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
        table = self._fitted.coefficients.risk_intervals(self._model_rows(X), level)
        values = {name: by_age[:, 0] for name, by_age in table.items()}
        return pd.DataFrame(values, index=row_labels(X, len(values["risk"])))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients and odds ratios with Wald intervals.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            By term, `intercept` first: `coef`, `se`, `lower`, `upper`, `z`, `p_value`,
            `odds_ratio`, `or_lower`, `or_upper`.
        """
        return self._fitted.summary(level).droplevel("age")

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
