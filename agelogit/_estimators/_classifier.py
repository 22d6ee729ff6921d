"""Any scikit-learn classifier at each age, with approach A's weights."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import check_is_fitted, validate_data

from agelogit._approaches import (
    AgeWeights,
    CohortWeights,
    diagnose,
    fittable_ages,
    warn_about_entrants,
    warn_about_entry_column,
    warn_about_positivity,
    warn_about_weights,
    wrong_mean_weight,
)
from agelogit._data import Cohort, check_same_index, outcome_columns, read_cohort
from agelogit._estimators._base import Predictor, two_classes
from agelogit._estimators._weighted_fit import as_table, fit_copy, take_rows, taking_weights
from agelogit._fit import Sampling
from agelogit._regression import non_decreasing
from agelogit._scoring import Scope, censoring_features
from agelogit._utils import (
    FloatArray,
    ages_as_given,
    as_fitted,
    check_choice,
    check_memory,
    check_n_jobs,
    check_number,
    check_seed,
    denoised,
    job_map,
    listed,
    listed_ages,
    one_blas_thread,
    warn,
)
from agelogit.censoring import CensoringForest
from agelogit.exceptions import FitError

_SOLVER_FIELDS = ["converged", "n_iter", "failed_replicates"]
_MEAN_RISK_SLACK = 0.15  # about so much on the scale of the log-odds


class AgeSpecificClassifier(Predictor):
    """Fit any classifier at each age, with the censoring weights of approach A.

    At each age a copy learns "a case by this age" from those who have entered and whose status
    is known, each weighted by 1 / G. It gives risks from entry, and no coefficients or intervals.

    Parameters
    ----------
    classifier : scikit-learn classifier
        It must take `sample_weight` and have `predict_proba`, or be a pipeline or search around
        one that does. Transformers are fitted at each age, without weights. Give a search a
        `scoring` that judges probabilities, such as "neg_log_loss". Anything that rebalances
        the classes, such as `class_weight`, distorts the risks. It warns if their mean on the
        training rows is far from the share of cases.
    ages : float or sequence of float
        A number gives the shapes of a single estimator, and a sequence those of `AgeGrid`.
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` as it is passed. By default `CensoringForest`, which like
        `KaplanMeier` takes text and missing values.
    monotone : bool, default=False
        True makes each subject's predicted risk non-decreasing in age, by isotonic regression.
    max_weight : float, optional
        A cap on the censoring weights. It trades variance for bias.
    n_jobs : int, optional
        Workers for the forest and the ages.
    random_state : int, RandomState or None, default=0
        For the default censoring model. The classifier has its own.

    Attributes
    ----------
    ages_ : array of shape (k,)
    classifiers_ : list
        The fitted copy at each age.
    weights_ : array of shape (n,) or (n, k)
        The censoring weights: 0 for those who are censored or have not yet entered.
    censoring_model_ : survival estimator
        The fitted copy that all the ages share.

    Examples
    --------
    >>> from sklearn.ensemble import GradientBoostingClassifier
    >>> from agelogit import AgeSpecificClassifier
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 500, random_state=0)  # synthetic
    >>> boosted = GradientBoostingClassifier(n_estimators=20, max_depth=2, random_state=0)
    >>> model = AgeSpecificClassifier(boosted, [25, 30], censoring_model=cohort.censoring)
    >>> model.fit(cohort.X, cohort.y).predict(cohort.X).shape
    (500, 2)
    """

    def __init__(
        self,
        classifier: Any,
        ages: Any,
        *,
        censoring_model: Any = None,
        monotone: bool = False,
        max_weight: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.classifier = classifier
        self.ages = ages
        self.censoring_model = censoring_model
        self.monotone = monotone
        self.max_weight = max_weight
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classifiers_")

    @property
    def _scope(self) -> Scope:
        check_is_fitted(self)
        return self._fitted_scope

    def fit(self, X: Any, y: Any, sample_weight: Any = None, cluster: Any = None) -> Self:
        """Fit the censoring model once, then the classifier at each age.

        Parameters
        ----------
        X : table of shape (n, p)
            As the classifier takes it. The entry age usually belongs among the columns.
        y : outcome
        sample_weight : array of shape (n,), optional
            Multiplies the censoring weights.
        cluster : array of shape (n,), optional
            The groups for a search whose `cv` splits on groups, such as ``GroupKFold``.

        Returns
        -------
        self
        """
        labels = ages_as_given(self.ages)
        self._check_settings()
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        X, model = as_table("X", X), self.censoring_model
        if model is None:
            model = CensoringForest(random_state=self.random_state)
        features = censoring_features(X, model, "of AgeSpecificClassifier")
        cohort = read_cohort(features, y, sample_weight, cluster)
        ages = cohort.outcome.own_ages(denoised(labels))
        _check_cohort(cohort, ages)
        with one_blas_thread():
            weighting = CohortWeights.fit(
                model, cohort, ages, max_weight=self.max_weight, n_jobs=self.n_jobs
            )
        weights = [_usable(weighting.at(index), cohort) for index in range(len(ages))]
        _warn_about(cohort, ages, weights)
        shared = self.classifier, X, cohort
        fits = job_map(_fit_age, shared, weights, n_jobs=self.n_jobs, prefer="threads")
        if not all(hasattr(one, "predict_proba") for one in fits):  # some have it only once fitted
            raise _gives_no_risks(self.classifier)
        _warn_about_mean_risks(fits, X, cohort, weights)

        validate_data(self, X, skip_check_array=True)
        self.ages_, self.classifiers_, self._censoring = labels, fits, weighting.model
        self.censoring_model_ = None if weighting.model is None else weighting.model._exposed
        self._diagnostics = [diagnose(cohort, one) for one in weights]
        self._fitted_scope = Scope(
            denoised(labels),
            fitted=np.ones(len(ages), dtype=bool),
            unsupported=np.array([one.unsupported.any() for one in weights]),
            is_across_ages=np.iterable(self.ages),
            is_age=bool(cohort.outcome.entry.any()),
            checksum=cohort.outcome.checksum(),
            is_weighted=Sampling.of(cohort).is_weighted,
        )
        by_age = np.column_stack([cohort.for_all_rows(one.values) for one in weights])
        self.weights_ = by_age if self._scope.is_across_ages else by_age[:, 0]
        return self

    def _check_settings(self) -> None:
        check_choice("monotone", self.monotone, (True, False))
        check_n_jobs(self.n_jobs)
        check_seed(self.random_state)
        if self.max_weight is not None:
            check_number("max_weight", self.max_weight, 1)
        given = self.classifier
        is_instance = hasattr(given, "__sklearn_tags__") and not isinstance(given, type)
        if not (is_instance and is_classifier(given)):
            raise _gives_no_risks(given)
        taking_weights(clone(given))
        _warn_about_rebalancing(given)

    def predict(self, X: Any, ages: Any = None) -> FloatArray:
        """The risk from entry to each age, for those who have entered by then.

        Parameters
        ----------
        X : table of shape (n, p)
        ages : array of shape (k,), optional
            Any of `ages_`; by default all.

        Returns
        -------
        array of shape (n, k), or (n,) if the model's `ages` is a number
        """
        scope, X = self._scope, as_table("X", X)
        validate_data(self, X, skip_check_array=True, reset=False)
        wanted = self.ages_ if ages is None else as_fitted(ages_as_given(ages), self.ages_)
        if len(absent := wanted[~np.isin(wanted, self.ages_)]):
            raise ValueError(
                f"Age {listed(absent.tolist())} is not among the model's ages, "
                f"{listed(self.ages_.tolist())}. Add it to `ages`, and fit again."
            )
        risk = np.column_stack([one.predict_proba(X)[:, 1] for one in self.classifiers_])
        risk = risk.astype(float)
        if self.monotone:
            risk = non_decreasing({"risk": risk}, self.ages_, scope.fitted)["risk"]
        risk = risk[:, np.argmax(wanted[:, None] == self.ages_, axis=1)]
        return risk if scope.is_across_ages else risk[:, 0]

    def predict_proba(self, X: Any, ages: Any = None) -> FloatArray:
        """One minus the risk, and the risk, so that ``[:, 1]`` is `predict`.

        Parameters
        ----------
        X : table of shape (n, p)
        ages : array of shape (k,), optional

        Returns
        -------
        array of shape (n, 2, k), or (n, 2) if the model's `ages` is a number
        """
        return two_classes(self.predict(X, ages))

    def decision_function(self, X: Any, ages: Any = None) -> FloatArray:
        """The log-odds of `predict`, which are infinite for a risk of 0 or 1.

        Parameters
        ----------
        X : table of shape (n, p)
        ages : array of shape (k,), optional

        Returns
        -------
        array of the shape of `predict`
        """
        return logit(self.predict(X, ages))

    def diagnostics(self) -> pd.DataFrame | pd.Series:
        """Who was in the fit, and how far the weights can be trusted.

        Returns
        -------
        DataFrame by age, or Series if the model's `ages` is a number
            The fields of `AgeSpecificLogisticA.diagnostics`, without those of the solver.
        """
        scope = self._scope
        table = pd.DataFrame(map(asdict, self._diagnostics), pd.Index(self.ages_, name="age"))
        table = table.drop(columns=_SOLVER_FIELDS)
        return table if scope.is_across_ages else table.astype(object).iloc[0]


def _gives_no_risks(classifier: Any) -> TypeError:
    return TypeError(
        "classifier must be a scikit-learn classifier with predict_proba, such as "
        f"LogisticRegression(), or a pipeline or search around one, not {classifier!r}."
    )


def _warn_about_rebalancing(classifier: Any) -> None:
    """As a setting, or among the candidates of a search."""
    settings = list(classifier.get_params().items())
    for name, value in settings.copy():
        if name.endswith(("param_grid", "param_distributions")):
            for grid in [value] if isinstance(value, Mapping) else value:
                settings += [
                    (key, one) for key in grid if np.iterable(grid[key]) for one in grid[key]
                ]
    for name, value in settings:
        if name.split("__")[-1] == "class_weight" and value is not None:
            warn(
                f"The classifier has {name}={value!r}, which changes the share of cases that it "
                "sees. Its predictions may rank subjects, but are not risks. Leave it out."
            )
        elif name.split("__")[-1] == "probability" and value is True:
            warn(
                f"The classifier has {name}=True. An SVM fits those probabilities without the "
                "weights, so they are not risks. Use CalibratedClassifierCV(SVC()) instead."
            )


def _check_cohort(cohort: Cohort, ages: FloatArray) -> None:
    what = f"Fitting {len(ages):,} ages on {len(cohort):,} subjects"
    check_memory(5 * len(cohort) * len(ages), what, "Fit fewer ages at a time.")
    if repeats := outcome_columns(cohort):
        warn(
            f"The columns {listed(cohort.features.labels[at] for at in repeats)} of X repeat the "
            "outcome. The censoring model sees every column, whichever the classifier picks, so "
            "the risks can be badly biased. Pass only columns that were known at entry."
        )
    warn_about_entrants(cohort, ages)
    warn_about_entry_column(cohort, ages)


def _usable(weights: AgeWeights, cohort: Cohort) -> AgeWeights:
    status = weights.status
    if not (status.is_case.any() and status.is_control.any()):
        lacking = "control" if status.is_case.any() else "case"
        raise FitError(
            f"There is no {lacking} by age {status.age:g}. {fittable_ages(cohort.outcome)}"
        )
    return weights


def _warn_about(cohort: Cohort, ages: FloatArray, weights: list[AgeWeights]) -> None:
    warn_about_positivity(
        ages,
        [one.n_unsupported for one in weights],
        "Risks there rest on extrapolation and can be badly biased. Choose an earlier age.",
    )
    warn_about_weights(
        {one.status.age: mean for one in weights if (mean := wrong_mean_weight(cohort, one))},
        "the risks are",
        "Use another censoring model or an earlier age, or raise max_weight if it is set.",
    )


def _warn_about_mean_risks(
    fits: list[Any], X: Any, cohort: Cohort, weights: list[AgeWeights]
) -> None:
    """Whatever rebalances the classes or drops the weights shows on the training rows."""
    found = {}
    for fit, one in zip(fits, weights, strict=True):
        known = one.status.is_known
        weight, is_case = (one.values * cohort.weight)[known], one.status.is_case[known]
        weight = weight / weight.sum()
        risk = fit.predict_proba(take_rows(X, np.flatnonzero(cohort.kept)[known]))[:, 1]
        mean, share = float(weight @ risk), float(weight @ is_case)
        # Both must be passed: a slight gap does no harm, and a model of few cases is noisy.
        slack = _MEAN_RISK_SLACK * share * (1 - share)
        if abs(mean - share) > max(slack, 2 * np.linalg.norm(weight * (is_case - share))):
            found[one.status.age] = mean, share
    if found:
        mean, share = found[min(found)]
        warn(
            f"The classifier's predictions are not risks at age {listed_ages(found)}: on its own "
            f"training rows their mean is {mean:.3g} at {min(found):g}, for a weighted share of "
            f"cases of {share:.3g}. Do not rebalance the classes, or wrap the classifier in "
            "CalibratedClassifierCV."
        )


def _fit_age(shared: tuple[Any, Any, Cohort], weights: AgeWeights) -> Any:
    """Rows of weight 0 are taken out, since leaf sizes and folds would count them."""
    classifier, X, cohort = shared
    known = weights.status.is_known
    try:
        return fit_copy(
            classifier,
            take_rows(X, np.flatnonzero(cohort.kept)[known]),
            weights.status.is_case[known].astype(int),
            (weights.values * cohort.weight)[known],
            None if cohort.cluster is None else cohort.cluster[known],
        )
    except Exception as error:
        error.add_note(f"Raised by the classifier at age {weights.status.age:g}.")
        raise
