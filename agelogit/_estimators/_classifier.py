"""Any scikit-learn classifier at each age, with approach A's weights."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.utils.validation import check_is_fitted, validate_data

from agelogit._approaches import (
    AgeWeights,
    CohortWeights,
    Diagnostics,
    check_cases_and_controls,
    diagnose,
    entry_findings,
    findings_from_diagnostics,
    weight_findings,
)
from agelogit._data import (
    Cohort,
    TimeOrigin,
    check_for_fit,
    check_is_table,
    check_same_index,
    read_cohort,
)
from agelogit._estimators._base import Predictor, recorded, two_classes
from agelogit._estimators._pipelines import (
    PipelineParts,
    as_table,
    fit_copy,
    group_splitters,
    sees_all_rows,
    take_rows,
    taking_weights,
)
from agelogit._findings import Finding, announce, findings_table
from agelogit._fit import Sampling
from agelogit._formula import with_plain_names
from agelogit._regression import non_decreasing
from agelogit._scoring import censoring_features
from agelogit._utils import (
    BoolArray,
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
    one_blas_thread,
)
from agelogit.censoring import CensoringForest

_SOLVER_FIELDS = ["converged", "n_iter", "failed_replicates"]
_MEAN_RISK_SLACK = 0.15  # a rule of thumb: about so much on the scale of the log-odds
_FEWEST_CENSORED = 30  # a rule of thumb for a mean and its standard error
_MOST_ROWS = 20_000  # for speed only


@dataclass(frozen=True)
class ClassifierRecord:
    """What a fitted classifier knows of its fit, under the names that `Estimates` has for it."""

    ages: FloatArray
    diagnostics: tuple[Diagnostics, ...]
    origin: TimeOrigin
    sampling: Sampling
    checksum: int
    findings: tuple[Finding, ...]
    is_across_ages: bool

    @property
    def fitted(self) -> BoolArray:
        return np.ones(len(self.ages), dtype=bool)


class Scope:
    """Pickles of the second release hold one in place of a `ClassifierRecord`."""


class AgeSpecificClassifier(Predictor):
    """Fit any classifier at each age, with the censoring weights of approach A.

    At each age a copy learns "a case by this age" from those who have entered and whose status
    is known. Each has the inverse probability of censoring weight (IPCW) 1 / G, where G is the
    chance of staying uncensored until the event or that age, whichever is first. It gives risks
    from entry, and no coefficients or confidence intervals.

    Parameters
    ----------
    classifier : scikit-learn classifier
        It must take `sample_weight` and have `predict_proba`, or be a pipeline or search around
        one that does. Transformers are fitted at each age, without weights. Give a search a
        `scoring` that judges probabilities, such as "neg_log_loss". Anything that rebalances
        the classes, such as `class_weight`, distorts the risks, and so do trees that are grown
        until their leaves are pure, since those ignore the weights. It warns if the mean risk of
        the training rows, or of the censored subjects, is far from the weighted share of cases.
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

    References
    ----------
    Zhou, Hu, Xiong and Yuan (2026), arXiv:2603.23767, for the weights.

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (old := state.pop("_fitted_scope", None)) is not None:
            ages, rows = state["ages_"], tuple(state.pop("_diagnostics"))
            found = tuple(findings_from_diagnostics(ages, rows, old.fitted, is_robust=False))
            cohort = TimeOrigin(is_age=old.is_age), Sampling(old.is_weighted), old.checksum
            state["_results"] = ClassifierRecord(ages, rows, *cohort, found, old.is_across_ages)
        super().__setstate__(state)

    @property
    def _labelled(self) -> ClassifierRecord:
        check_is_fitted(self)
        return self._results

    @property
    def _scored_at(self) -> tuple[FloatArray, BoolArray, TimeOrigin]:
        record = self._labelled
        return denoised(record.ages), record.fitted, record.origin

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
            The groups for a `cv` that needs them, such as ``GroupKFold`` in a search or in
            ``CalibratedClassifierCV``.

        Returns
        -------
        self
        """
        labels, model = ages_as_given(self.ages), self.censoring_model
        self._check_settings()
        _check_splitters(self.classifier, cluster)
        check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
        X = _as_rows(X)
        if model is None:
            model = CensoringForest(random_state=self.random_state)
        with recorded() as found:
            announce(_settings_findings(self.classifier))
            features = censoring_features(X, model, "of AgeSpecificClassifier")
            cohort = read_cohort(features, y, sample_weight, cluster)
            ages = cohort.outcome.own_ages(denoised(labels))
            weighting, weights = self._censoring_weights(model, cohort, ages)
            shared = with_plain_names(self.classifier, X), X, cohort
            fits = job_map(_fit_age, shared, weights, n_jobs=self.n_jobs, prefer="threads")
            if not all(hasattr(one, "predict_proba") for one in fits):  # a stack has it only now
                raise _gives_no_risks(self.classifier)
            announce(_calibration_findings(fits, X, cohort, weights))
        announce(found, outcome=cohort.outcome.checksum(), candidate=self)

        validate_data(self, X, skip_check_array=True)
        self.ages_, self.classifiers_, self._censoring = labels, fits, weighting.model
        self.censoring_model_ = None if weighting.model is None else weighting.model._exposed
        self._results = ClassifierRecord(
            labels,
            tuple(diagnose(cohort, one) for one in weights),
            TimeOrigin(is_age=bool(cohort.outcome.entry.any())),
            Sampling.of(cohort),
            cohort.outcome.checksum(),
            findings=(*cohort.outcome.findings, *found),
            is_across_ages=np.iterable(self.ages),
        )
        by_age = np.column_stack([cohort.for_all_rows(one.values) for one in weights])
        self.weights_ = by_age if self._results.is_across_ages else by_age[:, 0]
        return self

    def _censoring_weights(
        self, model: Any, cohort: Cohort, ages: FloatArray
    ) -> tuple[CohortWeights, list[AgeWeights]]:
        """The fit of G, and its weights at each age, with the checks of both."""
        what = f"Fitting {len(ages):,} ages on {len(cohort):,} subjects"
        check_memory(5 * len(cohort) * len(ages), what, "Fit fewer ages at a time.")
        check_for_fit(cohort)
        announce(entry_findings(cohort, ages))
        with one_blas_thread():
            weighting = CohortWeights.fit(
                model, cohort, ages, max_weight=self.max_weight, n_jobs=self.n_jobs
            )
        weights = [weighting.at(index) for index in range(len(ages))]
        for one in weights:
            check_cases_and_controls(cohort.outcome, one.status)
        announce(weight_findings(cohort, weights))
        return weighting, weights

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
        record, X = self._labelled, _as_rows(X)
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
            risk = non_decreasing({"risk": risk}, self.ages_, record.fitted)["risk"]
        risk = risk[:, np.argmax(wanted[:, None] == self.ages_, axis=1)]
        return risk if record.is_across_ages else risk[:, 0]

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
        record = self._labelled
        table = pd.DataFrame(map(asdict, record.diagnostics), pd.Index(self.ages_, name="age"))
        table = table.drop(columns=_SOLVER_FIELDS)
        return table if record.is_across_ages else table.astype(object).iloc[0]

    def findings(self) -> pd.DataFrame:
        """What the checks of the fit found: its warnings, and notes that raise none.

        Returns
        -------
        DataFrame
            As `AgeSpecificLogisticA.findings`.
        """
        return findings_table(self._labelled.findings)


def _as_rows(X: Any) -> Any:
    table = as_table("X", X)
    check_is_table(table)
    return table


def _gives_no_risks(classifier: Any) -> TypeError:
    return TypeError(
        "classifier must be a scikit-learn classifier with predict_proba, such as "
        f"LogisticRegression(), or a pipeline or search around one, not {classifier!r}."
    )


def _check_splitters(classifier: Any, cluster: Any) -> None:
    for name, cv in group_splitters(classifier).items():
        setting = f"The classifier's {name} is a {type(cv).__name__}, which needs groups"
        if cluster is None:
            raise ValueError(f"{setting}. Pass them to fit as cluster.")
        if not sees_all_rows(classifier, name):
            raise ValueError(
                f"{setting}, but it gets only some of the rows, and their clusters cannot reach "
                "it. Split on groups in the outermost search or calibration alone."
            )


def _settings_findings(classifier: Any) -> Iterator[Finding]:
    """Settings that distort the risks, also among the candidates of a search."""
    settings = list(classifier.get_params().items())
    for name, value in settings.copy():
        if name.endswith(("param_grid", "param_distributions")):
            for grid in [value] if isinstance(value, Mapping) else value:
                settings += [
                    (key, one) for key in grid if np.iterable(grid[key]) for one in grid[key]
                ]
    for name, value in settings:
        if name.split("__")[-1] == "class_weight" and value is not None:
            yield Finding.of("classes_rebalanced", setting=name, value=repr(value))
        elif name.split("__")[-1] == "probability" and value is True:
            yield Finding.of("svm_ignores_weights", setting=name)


def _calibration_findings(
    fits: list[Any], X: Any, cohort: Cohort, weights: list[AgeWeights]
) -> Iterator[Finding]:
    """Whatever rebalances the classes or drops the weights shows on the training rows.

    A classifier that has learnt those rows by heart passes there, whatever it does with the
    weights. That shows in the censored, on whom it was never trained.
    """
    found: dict[str, dict[float, dict[str, float]]] = defaultdict(dict)
    for fit, one in zip(fits, weights, strict=True):
        status, risk = one.status, np.zeros(len(cohort))
        rows = np.flatnonzero(cohort.kept)[status.at_risk]
        risk[status.at_risk] = fit.predict_proba(take_rows(X, rows))[:, 1]
        weight = one.values * cohort.weight
        (mean, _), (share, se) = _mean(risk, weight), _mean(status.is_case, weight)
        if _is_far(abs(mean - share), share, se) and not _is_calibrated(fit):
            found["classifier_miscalibrated"][status.age] = {"mean": mean, "share": share}
        elif np.count_nonzero(status.is_censored) >= _FEWEST_CENSORED:
            mean, mean_se = _mean(risk, cohort.weight * status.is_censored)
            alike = weight * _chance_of_censoring(cohort, one)
            share, se = _mean(status.is_case, alike)
            # Cases are seen more often than controls, so ignoring the weights only raises risks.
            # A model that is merely too smooth is as far off for the training rows that are alike.
            if _is_far(mean - max(share, _mean(risk, alike)[0]), share, np.hypot(se, mean_se)):
                found["classifier_ignores_weights"][status.age] = {"mean": mean, "share": share}
    for code, by_age in found.items():
        yield Finding.of(code, by_age, **by_age[min(by_age)])


def _is_calibrated(fit: Any) -> bool:
    """On held-out rows, which says nothing of its risks for those that it has learnt by heart."""
    last = PipelineParts.of(fit).last
    if hasattr(last, "best_estimator_"):
        return _is_calibrated(last.best_estimator_)
    return isinstance(last, CalibratedClassifierCV)


def _mean(values: np.ndarray, weight: FloatArray) -> tuple[float, float]:
    """A weighted mean, and its standard error."""
    weight = weight / weight.sum()
    mean = float(weight @ values)
    return mean, float(np.linalg.norm(weight * (values - mean)))


def _is_far(gap: float, share: float, se: float) -> bool:
    """Both must be passed: a slight gap does no harm, and a model of few cases is noisy."""
    return gap > max(_MEAN_RISK_SLACK * share * (1 - share), 2 * se)


def _chance_of_censoring(cohort: Cohort, weights: AgeWeights) -> FloatArray:
    """P(censored by the age | X), by least squares on X and G.

    Weighted by it, the subjects of known status resemble the censored in their covariates.
    """
    status, values = weights.status, cohort.features.values
    rows = np.flatnonzero(status.at_risk)
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    columns = np.column_stack([weights.survival[rows], values[rows]])
    centre, scale = columns.mean(axis=0), np.ptp(columns, axis=0)
    scale[scale == 0] = 1.0
    is_censored, weight = status.is_censored[rows], cohort.weight[rows]
    design = np.column_stack([np.ones(len(rows)), (columns - centre) / scale])
    root = np.sqrt(weight)
    coef = np.linalg.lstsq(design * root[:, None], is_censored * root)[0]
    slopes = coef[1:] / scale
    chance = coef[0] - centre @ slopes + weights.survival * slopes[0] + values @ slopes[1:]
    return np.clip(chance, 0.01, 1.0)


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
