"""The estimator at one age. An approach adds only its equation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from agelogit._approaches import Approach, WeightedApproach
from agelogit._data import (
    Cohort,
    Features,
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
    FitSettings,
    PointSettings,
    SandwichVariance,
    SeparateAges,
    Variance,
    fit_ages,
)
from agelogit._utils import (
    FloatArray,
    check_age,
    check_choice,
    check_count,
    check_n_jobs,
    check_number,
    check_seed,
)
from agelogit.censoring import CensoringForest


class AgeSpecificLogistic(RiskModel, ABC):
    """logit P(T <= t0 | Z, T > V, V <= t0) = intercept + coef' Z: the risk from entry to t0."""

    def __init__(
        self,
        t0: float | None = None,
        *,
        censoring_model: Any = None,
        covariates: Sequence[str | int] | None = None,
        risk_set: bool = True,
        variance: str = "sandwich",
        n_bootstrap: int = 500,
        weight_type: str = "sampling",
        max_weight: float | None = None,
        penalty: float = 0.0,
        max_iter: int = 100,
        tol: float = 1e-8,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
    ) -> None:
        self.t0 = t0
        self.censoring_model = censoring_model
        self.covariates = covariates
        self.risk_set = risk_set
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.weight_type = weight_type
        self.max_weight = max_weight
        self.penalty = penalty
        self.max_iter = max_iter
        self.tol = tol
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _approach(self) -> Approach:
        """The approach's own settings, checked."""

    def _weighted(self, build: Any) -> WeightedApproach:
        check_choice("risk_set", self.risk_set, (True, False))
        model, cap = self.censoring_model, self.max_weight
        return WeightedApproach(
            build,
            CensoringForest(random_state=self.random_state) if model is None else model,
            bool(self.risk_set),
            None if cap is None else check_number("max_weight", cap, 1),
        )

    def _fit_settings(self) -> FitSettings:
        check_choice("variance", self.variance, ("sandwich", "corrected", "bootstrap"))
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
    ) -> tuple[Cohort, list[int]]:
        """The cohort, and which of its columns are in the logistic model."""
        check_choice("weight_type", self.weight_type, ("sampling", "frequency"))
        is_frequency = self.weight_type == "frequency"
        cohort = read_cohort(features, y, sample_weight, cluster, is_frequency=is_frequency)
        chosen = features.labels if self.covariates is None else self.covariates
        return cohort, positions(chosen, features.labels, "covariates")

    def fit(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Self:
        """Fit the censoring model, then the logistic model at `t0`.

        Parameters
        ----------
        X : table of shape (n, p)
            Numeric columns. The entry age usually belongs among them.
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
        ages, settings = np.array([check_age("t0", self.t0)]), self._fit_settings()
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        cohort, columns = self._read_cohort(read_features(X), y, sample_weight, cluster)
        fit = fit_ages(settings, cohort, columns, ages)
        check_columns(self, cohort.features, reset=True)
        return self._store(fit.estimates, weights_=fit.weights[0], **fit.attributes)

    def _store(self, results: Estimates, **attributes: Any) -> Self:
        self._results = results
        self.intercept_ = float(results.coefficients.values[0, 0])
        self.coef_ = results.coefficients.values[0, 1:].copy()
        self.covariance_ = results.coefficients.covariance_at(0)
        self.n_iter_ = results.diagnostics[0].n_iter
        self.__dict__.update(attributes)
        return self

    def _model_columns(self, X: Any) -> FloatArray:
        columns, features = list(self._fitted.columns), read_features(X)
        check_columns(self, features, reset=False)
        return features.values[:, columns]

    def decision_function(self, X: Any) -> FloatArray:
        """The log-odds of the event between entry and `t0`.

        Parameters
        ----------
        X : table of shape (n, p)

        Returns
        -------
        array of shape (n,)
        """
        return self._fitted.coefficients.log_odds(self._model_columns(X))[:, 0]

    def predict(self, X: Any) -> FloatArray:
        """The risk between entry and `t0`, for subjects who have entered by then.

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
        columns = self._model_columns(X)
        table = self._fitted.coefficients.risk_intervals(columns, level)
        values = {name: by_age[:, 0] for name, by_age in table.items()}
        return pd.DataFrame(values, index=row_labels(X, len(columns)))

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
            `failed_replicates` of the bootstrap.
        """
        return self._labelled.diagnostics_table().astype(object).iloc[0]
