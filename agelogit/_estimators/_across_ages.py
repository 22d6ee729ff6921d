"""One fit over many ages, and its tables: `AgeGrid` and `AgeSpline`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.utils import Tags

from agelogit._data import check_columns, check_same_index, positions, read_features
from agelogit._estimators._base import (
    AgeSpecificLogistic,
    RiskModel,
    recorded,
    row_labels,
    two_classes,
)
from agelogit._estimators._pipelines import PipelineParts
from agelogit._findings import warn
from agelogit._fit import (
    AgeLayout,
    Estimates,
    FitOutput,
    ShrunkenAges,
    SplineAges,
    coefficient_table,
    fit_ages,
    model_terms,
)
from agelogit._regression import (
    Coefficients,
    ModelRows,
    effect_tests,
    loess_operator,
    log_interpolation,
    natural_spline,
    non_decreasing,
    simultaneous_band,
)
from agelogit._utils import (
    BoolArray,
    FloatArray,
    ages_as_given,
    as_fitted,
    check_choice,
    check_count,
    check_in_range,
    check_level,
    check_memory,
    check_n_jobs,
    check_number,
    message,
)


class AcrossAges(RiskModel, ABC):
    """A subclass says how the ages share coefficients, and at which ages it has any."""

    estimator: Any
    ages: Any
    monotone: bool
    on_error: str
    n_jobs: int | None
    verbose: int

    @abstractmethod
    def _layout(self, n_ages: int, terms: Sequence[str]) -> AgeLayout:
        """How the ages share coefficients, for a model with these terms."""

    @abstractmethod
    def _at(self, ages: FloatArray) -> Coefficients:
        """The coefficients at ages that the user asked for."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Self:
        """Fit any transformers and the censoring model once, then all the ages.

        Parameters
        ----------
        X : table of shape (n, p)
        y : outcome
        sample_weight : array of shape (n,), optional
            For the estimator; transformers are fitted without it.
        cluster : array of shape (n,), optional
            Labels of groups whose members are not independent.

        Returns
        -------
        self
        """
        parts = PipelineParts.of(self.estimator)
        if not isinstance(parts.last, AgeSpecificLogistic):
            raise TypeError(
                "estimator must be an AgeSpecificLogisticA, B, DR or LT, such as "
                f"AgeSpecificLogisticDR(), or a Pipeline that ends in one, not {parts.last!r}. "
                f"A search goes around {type(self).__name__}, not inside it."
            )
        ages, parts = ages_as_given(self.ages), parts.cloned()
        check_choice("monotone", self.monotone, (True, False))
        check_choice("on_error", self.on_error, ("warn", "raise"))
        check_n_jobs(self.n_jobs)
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        template = parts.last
        with recorded() as found:
            features = read_features(parts.fit_transform(X, y))
            check_columns(template, features, reset=True)
            features = replace(features, names=features.names or parts.output_names())
            data = template._read_cohort(features, y, sample_weight, cluster)
            own, labels = template._fit_settings(), [features.labels[at] for at in data.columns]
            settings = replace(
                own,
                layout=self._layout(len(ages), model_terms(labels, data.origin)),
                on_error=self.on_error,
                n_jobs=own.n_jobs if self.n_jobs is None else self.n_jobs,
                verbose=own.verbose or bool(self.verbose),
            )
            fit = fit_ages(settings, data, ages)
        found += template._settings_findings()  # noqa: SLF001
        return self._store(parts, self._announced(fit, data, found))

    def _with_findings(self, estimates: Estimates, parts: PipelineParts | None = None) -> Estimates:
        single = (parts or PipelineParts.of(self.estimators_[0])).last
        return single._with_findings(estimates, isinstance(self, AgeSpline))  # noqa: SLF001

    def _store(self, parts: PipelineParts, fit: FitOutput) -> Self:
        results = self._results = self._with_findings(fit.estimates, parts)
        self.ages_ = results.ages.copy()
        self.intercept_ = results.coefficients.values[:, 0].copy()
        self.coef_ = results.coefficients.values[:, 1:].copy()
        self.estimators_ = []
        for index, age in enumerate(results.ages.tolist()):
            single = copy.copy(parts.last)
            single.t0 = age
            own = {"weights_": fit.weights[index]} if fit.weights else {}
            self.estimators_.append(
                parts.around(single._store(results.at(index), **own, **fit.attributes))
            )
        self.__dict__.update(fit.attributes)
        results.describe_pooling(self.__dict__)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))
        return self

    def _model_rows(self, X: Any, ages: FloatArray) -> ModelRows:
        parts = PipelineParts.of(self.estimators_[0])
        X = parts.transform(X)
        n_rows = X.shape[0] if getattr(X, "shape", ()) else len(read_features(X))
        what = f"Predicting at {len(ages):,} ages for {n_rows:,} subjects"
        check_memory(4 * n_rows * len(ages), what, "Predict for fewer rows at a time.")
        return parts.last._model_rows(X, ages)

    def _chosen(self, ages: Any) -> tuple[FloatArray, Coefficients]:
        results = self._labelled
        if ages is None:
            return results.ages, results.coefficients
        ages = ages_as_given(ages)
        return ages, self._at(ages)

    def _intervals(self, X: Any, ages: Any, level: float | None) -> dict[str, FloatArray]:
        """The risk, and with a level its interval, each as subjects by ages."""
        wanted, coefficients = self._chosen(ages)
        known = wanted
        if self.monotone and ages is not None:
            # A subject's curve is made monotone as a whole, whichever of its ages are asked for.
            wanted = as_fitted(wanted, self.ages_)
            known = np.union1d(wanted, self.ages_[self._results.coefficients.fitted])
            coefficients = self._at(known)
        rows = self._model_rows(X, known)
        if level is None:
            table = {"risk": expit(coefficients.log_odds(rows))}
        else:
            table = coefficients.risk_intervals(rows, level)
        if self.monotone:
            table = non_decreasing(table, known, coefficients.fitted)
        if known is wanted:
            return table
        return {name: values[:, np.searchsorted(known, wanted)] for name, values in table.items()}

    def predict(self, X: Any, ages: Any = None) -> FloatArray:
        """The risk by each age: from entry, for those who have entered, or from `start_age`.

        Parameters
        ----------
        X : table of shape (n, p)
        ages : array of shape (k,), optional
            By default `ages_`. `AgeGrid` takes any of those, `AgeSpline` any age in their range.

        Returns
        -------
        array of shape (n, k)
        """
        return self._intervals(X, ages, None)["risk"]

    def predict_proba(self, X: Any, ages: Any = None) -> FloatArray:
        """One minus the risk, and the risk, so that ``[:, 1]`` is `predict`.

        Parameters
        ----------
        X : table of shape (n, p)
        ages : array of shape (k,), optional

        Returns
        -------
        array of shape (n, 2, k)
        """
        return two_classes(self.predict(X, ages))

    def decision_function(self, X: Any, ages: Any = None) -> FloatArray:
        """The log-odds of `predict`.

        Parameters
        ----------
        X : table of shape (n, p)
        ages : array of shape (k,), optional

        Returns
        -------
        array of shape (n, k)
        """
        if self.monotone:
            return logit(self.predict(X, ages))
        wanted, coefficients = self._chosen(ages)
        return coefficients.log_odds(self._model_rows(X, wanted))

    def predict_interval(self, X: Any, level: float = 0.95, ages: Any = None) -> pd.DataFrame:
        """The risks with their standard errors and pointwise confidence intervals.

        Parameters
        ----------
        X : table of shape (n, p)
        level : float, default=0.95
        ages : array of shape (k,), optional

        Returns
        -------
        DataFrame
            `risk`, `se`, `lower` and `upper`, by age and row of `X`.
        """
        check_level(level)
        table, wanted = self._intervals(X, ages, level), self._chosen(ages)[0]
        rows = row_labels(X, len(table["risk"])).to_flat_index()
        index = pd.MultiIndex.from_product([wanted, rows], names=["age", rows.name or "row"])
        return pd.DataFrame({name: values.T.ravel() for name, values in table.items()}, index=index)

    def summary(
        self, level: float = 0.95, *, ages: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Coefficients and odds ratios by age, with Wald confidence intervals.

        Parameters
        ----------
        level : float, default=0.95
        ages : array of shape (k,), optional
        simultaneous : bool, default=False
            True widens each term's intervals into a simultaneous confidence band over these ages,
            and adjusts `p_value` to match. Ages with under 10 cases are left out and have NaN
            limits, if two others remain.

        Returns
        -------
        DataFrame
            By age and term: `coef`, `se`, `lower`, `upper`, `z`, `p_value`, `odds_ratio`,
            `or_lower`, `or_upper`. Under the jackknife, `z` has a t distribution.
        """
        wanted, fit = self._chosen(ages)
        results, level = self._results, check_level(level)
        band = simultaneous_band(fit, level, results.in_band(wanted)) if simultaneous else None
        return coefficient_table(wanted, results.terms, fit.values, fit.se, level, fit.dof, band)

    def test_effects(self) -> pd.DataFrame:
        """Test each term for any effect, and for an effect that changes with age.

        Both tests take the largest z statistic over the ages at which the term has a standard
        error, and allow for their correlation. The second measures each age against the
        precision-weighted mean of all. Ages with under 10 cases are left out, if two others
        remain. Where a term rests on few cases, the tests use the cases expected, not those seen.

        An odds ratio for the event by an age grows with the risk even under a constant hazard
        ratio, so a small `p_constant` is no proof that age modifies the effect.

        Returns
        -------
        DataFrame
            By term: `p_no_effect`, for "0 at every age", and `p_constant`, for "the same at
            every age". The latter is NaN where the curve cannot vary.
        """
        results = self._labelled
        taken = results.in_band()
        fit = results.coefficients.take(taken)
        skewness = None if results.skewness is None else results.skewness[taken]
        tests = [effect_tests(fit, at, skewness) for at in range(len(results.terms))]
        index = pd.Index(results.terms, name="term")
        return pd.DataFrame(tests, index=index, columns=["p_no_effect", "p_constant"])

    def smooth(self, span: float = 0.5, ages: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """LOESS curves through the coefficients, as R's ``loess(surface = "direct")``.

        The standard errors come from the joint covariance across ages. They leave out the bias of
        smoothing. Ages that failed, or at which a term is separated, take no part.

        Parameters
        ----------
        span : float, default=0.5
            The share of the ages in each local quadratic.
        ages : array of shape (k,), optional
            Any ages in the fitted range. By default `ages_`.
        level : float, default=0.95

        Returns
        -------
        DataFrame
            In the form of `summary`.
        """
        results, span = self._labelled, check_number("span", span, 0, above=True)
        fit = results.coefficients
        labels = results.ages if ages is None else ages_as_given(ages)
        targets = labels if ages is None else check_in_range(labels, results.ages[fit.fitted])
        values, se = np.full((2, len(targets), len(results.terms)), np.nan)
        whole = _loess(results.ages[fit.fitted], targets, span)
        separated = np.asarray(fit.separated.any(axis=0))
        for term, used in enumerate(fit.usable.T):
            try:
                own = _loess(results.ages[used], targets, span) if separated[term] else whole
            except ValueError:  # too few ages are left of this term, as the warning says
                continue
            rows, operator = own
            covariance = fit.covariance[:, term, :, term][np.ix_(used, used)]
            values[rows, term] = operator @ fit.values[used, term]
            se[rows, term] = np.sqrt(np.sum((operator @ covariance) * operator, axis=1))
        if affected := list(compress(results.terms, separated)):
            warn("smooth_omits_ages", results.ages[fit.separated.any(axis=1)], terms=affected)
        return coefficient_table(labels, results.terms, values, se, level, fit.dof)

    def diagnostics(self) -> pd.DataFrame:
        """Who was in the fit, and how far the weights can be trusted.

        Returns
        -------
        DataFrame
            By age, with the fields of the estimator's own `diagnostics`.
        """
        return self._labelled.diagnostics_table()


def _loess(ages: FloatArray, targets: FloatArray, span: float) -> tuple[BoolArray, FloatArray]:
    """Which targets lie within the ages, and the operator for those."""
    inside = (targets >= ages.min()) & (targets <= ages.max())
    return inside, loess_operator(ages, targets[inside], span)


class AgeGrid(AcrossAges):
    """Fit an estimator at each of many ages, with one fit of the censoring model.

    The model is  logit p(t) = intercept(t) + coef(t)' Z,  with separate coefficients at each age
    t and their joint covariance. Each age gives the same result as the estimator at that age alone.

    Parameters
    ----------
    estimator : AgeSpecificLogisticA, B, DR or LT, or a Pipeline that ends in one
        Its `t0` is ignored. A pipeline's transformers are fitted once.
    ages : sequence of float
        Results keep this order.
    monotone : bool, default=False
        True makes each subject's predicted risk non-decreasing in age, by isotonic regression.
        Coefficients and standard errors stay as they are.
    on_error : {"warn", "raise"}, default="warn"
        An age that cannot be fitted gives NaN and one warning, or an error. If none can be
        fitted it is always an error.
    n_jobs : int, optional
        Workers for the forest, the ages and the bootstrap. By default the estimator's own.
    verbose : int, default=0
        Above 0, shows progress bars.

    Attributes
    ----------
    ages_ : array of shape (k,)
    estimators_ : list
        The fitted estimator, or pipeline, at each age.
    intercept_ : array of shape (k,)
    coef_ : array of shape (k, p)
    censoring_model_ : survival estimator
        The fitted copy that all the ages share.

    References
    ----------
    Zhou, Hu, Xiong and Yuan (2026). Age-Specific Logistic Regression with Complex Event Time
    Data. arXiv:2603.23767.

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticB
    >>> from agelogit.censoring import GapTime, KaplanMeier
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 2000, random_state=0)  # synthetic
    >>> estimator = AgeSpecificLogisticB(censoring_model=GapTime(KaplanMeier()))
    >>> grid = AgeGrid(estimator, ages=range(20, 36)).fit(cohort.X, cohort.y)
    >>> grid.predict(cohort.X).shape
    (2000, 16)
    >>> grid.summary().loc[30].index.tolist()
    ['intercept', 'z1', 'z2']
    """

    def __init__(
        self,
        estimator: Any,
        ages: Any,
        *,
        monotone: bool = False,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.ages = ages
        self.monotone = monotone
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _layout(self, n_ages: int, terms: Sequence[str]) -> AgeLayout:
        return AgeLayout()

    def _at(self, ages: FloatArray) -> Coefficients:
        results = self._results
        matches = as_fitted(ages, results.ages)[:, None] == results.ages
        if not matches.any(axis=1).all():
            text = (
                "Age {unknown:list} is not among the grid's ages, {ages:list}. <<Add it to `ages`, "
                "or use AgeSpline|Fit again with it in {arg.ages}>>."
            )
            unknown = ages[~matches.any(axis=1)].tolist()
            raise ValueError(message(text, unknown=unknown, ages=results.ages.tolist()))
        return results.coefficients.take(np.argmax(matches, axis=1))


class AgeSpline(AcrossAges):
    """Borrow strength across ages: fit each coefficient as a smooth curve in age, in one step.

    The model is  logit p(t) = intercept(t) + coef(t)' Z.  By default every age keeps its own
    intercept, and each slope is a constant plus polynomials in age. A prior shrinks those towards
    0, as far as the marginal likelihood of that term allows. The risks are then more precise than
    `AgeGrid`'s, and finite under separation. Confidence intervals allow for the shrinkage and hold
    on average over the ages. To test whether an effect changes with age, use `AgeGrid`, which is
    the estimator of Zhou et al.

    Results exist at any age within the fitted range.

    Parameters
    ----------
    estimator : AgeSpecificLogisticA, B, DR or LT, or a Pipeline that ends in one
    ages : sequence of float
        The ages whose equations are combined. Between them, the default's coefficients are linear
        in the logarithm of the age, or of the time since `start_age`.
    df : "auto" or int, default="auto"
        A number makes every coefficient, also the intercept, a natural cubic spline with that
        many parameters and no shrinkage: 1 is a constant, 2 a line, and the number of ages gives
        `AgeGrid`. The knots are at quantiles of the ages.
    constant : list of str or int, optional
        Terms that do not vary with age: names as in `summary`, or positions in `coef_`.
    monotone, on_error, n_jobs, verbose
        As in `AgeGrid`. An age that cannot be fitted takes no part in the curves.

    Attributes
    ----------
    effective_df_ : Series
        By term, how far its curve is from a constant: the number of parameters that it uses, where
        a constant has 1.
    ages_, estimators_, intercept_, coef_, censoring_model_
        As in `AgeGrid`.

    References
    ----------
    Zhou, Hu, Xiong and Yuan (2026). Age-Specific Logistic Regression with Complex Event Time
    Data. arXiv:2603.23767.

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticB, AgeSpline
    >>> from agelogit.censoring import GapTime, KaplanMeier
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 2000, random_state=0)  # synthetic
    >>> estimator = AgeSpecificLogisticB(censoring_model=GapTime(KaplanMeier()))
    >>> curves = AgeSpline(estimator, range(20, 36), constant=["z2"]).fit(cohort.X, cohort.y)
    >>> curves.predict(cohort.X, ages=[27.5, 32.25]).shape
    (2000, 2)
    """

    def __init__(
        self,
        estimator: Any,
        ages: Any,
        *,
        df: int | str = "auto",
        constant: Sequence[str | int] | None = None,
        monotone: bool = False,
        on_error: str = "warn",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.ages = ages
        self.df = df
        self.constant = constant
        self.monotone = monotone
        self.on_error = on_error
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _layout(self, n_ages: int, terms: Sequence[str]) -> AgeLayout:
        intercept, *slopes = terms
        named: Any = [] if self.constant is None else self.constant
        named = list(named) if np.iterable(named) and not isinstance(named, str) else [named]
        chosen = positions([term for term in named if term != intercept], slopes, "constant")
        constant = [0] * (intercept in named) + [at + 1 for at in chosen]
        if isinstance(self.df, str):
            if self.df != "auto":
                raise ValueError(f'df must be "auto" or a whole number, not {self.df!r}.')
            return ShrunkenAges(constant)
        df = check_count("df", self.df, 1)
        if df > n_ages:
            raise ValueError(
                f"df={df} is above the number of ages given, {n_ages}. Lower df, or give more ages."
            )
        return SplineAges(df, constant)

    def _store(self, parts: PipelineParts, fit: FitOutput) -> Self:
        # A copy, since set_params after the fit must not change the curves.
        self._df = self.df if isinstance(self.df, str) else int(self.df)
        return super()._store(parts, fit)

    @property
    def effective_df_(self) -> pd.Series:
        """By term, the parameters that its curve uses: 1 for a constant."""
        results = self._labelled
        df = results.effective_df
        if df is None:  # a spline of a fixed df, or a constant
            fit = results.coefficients.take(results.coefficients.fitted)
            df = np.where(np.ptp(fit.values, axis=0) > 1e-9 * np.abs(fit.values[0]), self._df, 1)
        return pd.Series(df, pd.Index(results.terms, name="term"), float, "effective_df", copy=True)

    def _at(self, ages: FloatArray) -> Coefficients:
        results = self._results
        fitted = results.coefficients.fitted
        known = results.ages[fitted]
        ages = check_in_range(ages, known)
        if isinstance(self._df, str):
            operator = log_interpolation(known, results.origin.start_age or 0.0, ages)
        else:
            basis = natural_spline(known, self._df, known)
            operator = natural_spline(known, self._df, ages) @ np.linalg.pinv(basis)
        return results.coefficients.take(fitted).combined(operator)
