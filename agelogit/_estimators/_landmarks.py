"""`AgeLandmarks`: the risk from a person's current age, by a model from each start age."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from agelogit._data import as_column, in_decimal
from agelogit._estimators._across_ages import AcrossAges
from agelogit._estimators._base import AgeSpecificLogistic, row_labels, two_classes
from agelogit._estimators._by_approach import AgeSpecificLogisticLT
from agelogit._estimators._landmark_rows import Landmark, LandmarkRows, at_start_age
from agelogit._estimators._named_risks import one_warning_per_code
from agelogit._estimators._pipelines import PipelineParts, as_table, take_rows
from agelogit._estimators._view import ModelView
from agelogit._findings import announce, findings_table, warn
from agelogit._utils import (
    FloatArray,
    IntArray,
    check_ages,
    check_level,
    check_n_jobs,
    check_number,
    denoised,
    job_map,
    matched,
    message,
    workers_for_ages,
)
from agelogit.exceptions import FitError


class AgeLandmarks(RegressorMixin, BaseEstimator):
    """The risk from a person's current age, by a model from each of several start ages.

    From the start age a, the model is  logit P(case by t | event-free at a, Z) = intercept(a, t) +
    coef(a, t)' Z,  where Z is what is known at a. A, B and DR fit it to those who are under
    observation at a. LT also uses those who enter later, and so takes no visits.

    Parameters
    ----------
    model : AgeGrid or AgeSpline
        With any pipeline. From each start age, a copy is fitted at its later ages.
    start_ages : sequence of float
        One that has under 5 cases or 5 others, or cannot be fitted, gives NaN and a warning.
    horizon : float, optional
        The longest time from a start age to an age. Start ages times their ages times terms may be
        20,000 at most.
    n_jobs : int, optional
        Workers for the start ages. Threads would slow a small cohort down, so they are used from
        15,000 rows; a joblib backend of processes is used at any size.
    verbose : int, default=0
        Above 0, shows a progress bar.

    Attributes
    ----------
    start_ages_ : array of shape (s,)
    ages_ : array of shape (k,)
        All the ages of `model`.
    models_ : dict
        The fitted model from each start age that could be fitted.

    References
    ----------
    van Houwelingen (2007). Dynamic prediction by landmarking in event history analysis.
    Scandinavian Journal of Statistics 34:70-85.

    Examples
    --------
    >>> import numpy as np
    >>> from agelogit import AgeGrid, AgeLandmarks, AgeSpecificLogisticB
    >>> from agelogit.datasets import make_cohort
    >>> cohort = make_cohort("1.2", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticB(censoring_model=cohort.censoring), [26, 29, 32])
    >>> model = AgeLandmarks(grid, [23, 27], horizon=6).fit(cohort.X, cohort.y)
    >>> np.isnan(model.predict(cohort.X[:2], current_age=[23, 27])).tolist()
    [[False, False, True], [True, False, False]]
    """

    # These have no other use, so with metadata routing on they need no request.
    __metadata_request__fit: ClassVar = {"subject": True, "measured_at": True, "cluster": True}
    __metadata_request__score: ClassVar = {"subject": True, "measured_at": True}
    _visit_columns: Mapping[str, Any] = {}
    _subjects: pd.Index | None = None  # a model from a file does not know who they were

    def __init__(
        self,
        model: Any,
        start_ages: Any,
        *,
        horizon: float | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.start_ages = start_ages
        self.horizon = horizon
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.regressor_tags.poor_score = True
        return tags

    @property
    def _across(self) -> AcrossAges:
        across = PipelineParts.of(self.model).last
        if isinstance(across, AcrossAges):
            if isinstance(PipelineParts.of(across.estimator).last, AgeSpecificLogistic):
                return across
            across = across.estimator
        raise TypeError(
            "model must be an AgeGrid or AgeSpline of AgeSpecificLogisticA, B, DR or LT, with any "
            f"pipeline, but holds {across!r}. A search goes around AgeLandmarks, not inside it."
        )

    def _ages_by_start_age(self) -> dict[float, list[float]]:
        """Those that follow it, within the horizon."""
        ages, by_start_age = check_ages(self._across.ages), {}
        horizon = np.inf
        if self.horizon is not None:
            horizon = check_number("horizon", self.horizon, 0, above=True)
        for start_age in check_ages(self.start_ages, "start_ages").tolist():
            times = denoised(np.maximum(ages - start_age, 0))
            if not len(own := ages[(times > 0) & (times <= denoised(np.array([horizon]))[0])]):
                text = (
                    "No age lies after the start age {start:g}[[ and within the horizon of "
                    "{horizon:g}]]. Drop it from {arg.start_ages}, or add to {arg.ages}."
                )
                raise ValueError(message(text, start=start_age, horizon=self.horizon))
            by_start_age[start_age] = own.tolist()
        return by_start_age

    def _unfitted(self) -> dict[float, Any]:
        """A copy of the model for each start age, with that age and its own ages."""
        models = {}
        for start_age, ages in self._ages_by_start_age().items():
            models[start_age] = clone(self.model)
            across = PipelineParts.of(models[start_age]).last
            across.ages = ages
            PipelineParts.of(across.estimator).last.start_age = start_age
        return models

    @property
    def _is_left_truncated(self) -> bool:
        return isinstance(PipelineParts.of(self._across.estimator).last, AgeSpecificLogisticLT)

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        subject: Any = None,
        measured_at: Any = None,
        sample_weight: Any = None,
        cluster: Any = None,
    ) -> Self:
        """Fit the model from each start age.

        Parameters
        ----------
        X : table of shape (n, p)
            A row for each subject, or for each visit. A start age uses each subject's last row
            that was measured at or before it.
        y : outcome
            With visits, each row repeats its subject's outcome.
        subject, measured_at : array of shape (n,) or the name of a column of X, optional
            Whose visit each row is, and at which age it was. Named columns are no covariates, and
            scores find them again in their own X, which a search needs.
        sample_weight, cluster : array of shape (n,), optional
            As in `AgeGrid.fit`. They are the same in all of a subject's rows.

        Returns
        -------
        self
        """
        check_n_jobs(self.n_jobs)
        models = self._unfitted()
        visits = {"subject": subject, "measured_at": measured_at}
        rows = LandmarkRows.of(X, y, visits, sample_weight, cluster, self._is_left_truncated)
        rows.check_size(models)
        progress = "Start ages" if self.verbose else None
        fits = job_map(
            Landmark.fit,
            rows,
            [*models.items()],
            n_jobs=workers_for_ages(self.n_jobs, len(rows.y)),
            prefer="threads",
            progress=progress,
        )
        if all(fit.model is None for fit in fits):
            announce(rows.visits.findings)
            text = "No start age could be fitted. {first}"
            raise FitError(message(text, first=fits[0].own_findings[-1].message))
        with one_warning_per_code():
            announce(one for fit in fits for one in fit.warnings)
        self._visit_columns = {key: name for key, name in visits.items() if isinstance(name, str)}
        self._subjects = rows.subjects
        return self._store(
            {age: replace(fit, warnings=()) for age, fit in zip(models, fits, strict=True)}
        )

    def _store(self, fits: Mapping[float, Landmark]) -> Self:
        self._fits = dict(fits)
        self.start_ages_, self.ages_ = np.array(list(fits)), check_ages(self._across.ages)
        self.models_ = {age: fit.model for age, fit in fits.items() if fit.model is not None}
        return self

    def _intervals(self, X: Any, current_age: Any, level: float | None) -> dict[str, FloatArray]:
        check_is_fitted(self)
        X = as_table("X", X)
        if isinstance(X, pd.DataFrame):
            X = X.drop(columns=list(self._visit_columns.values()), errors="ignore")
        current = self._current_ages(current_age, X.shape[0])
        names = ["risk"] if level is None else ["risk", "se", "lower", "upper"]
        table = {name: np.full((len(current), len(self.ages_)), np.nan) for name in names}
        for start_age, model in self.models_.items():
            if len(rows := np.flatnonzero(current == start_age)):
                view, own = ModelView.of(model), take_rows(X, rows)
                with at_start_age(start_age, rows):
                    found = (
                        {"risk": view.risks(own)}
                        if level is None
                        else view.intervals(own, level=level)
                    )
                cells = np.ix_(rows, np.flatnonzero(np.isin(self.ages_, view.ages)))
                for name in names:
                    table[name][cells] = found[name]
        return table

    def _current_ages(self, current_age: Any, n_rows: int) -> FloatArray:
        given = as_column("current_age", current_age if np.ndim(current_age) else [current_age])
        if np.ndim(current_age) and len(given) != n_rows:
            raise ValueError(
                f"current_age has {len(given)} values but X has {n_rows} rows. Give one for all, "
                "or one for each row."
            )
        ages = pd.to_numeric(in_decimal(given), errors="coerce").to_numpy(float, na_value=np.nan)
        ages = matched(ages, self.start_ages_)
        if (unknown := ~np.isin(ages, self.start_ages_)).any():
            text = (
                "{arg.current_age} is {age!r}[[ in row {row:row}]], which was not fitted. The "
                "start ages are {start_ages}. Give one of those."
            )
            fields = {
                "age": given[unknown].tolist()[0],
                "row": unknown.argmax() if len(ages) > 1 else None,
            }
            start_ages = ", ".join(f"{age:g}" for age in self.start_ages_)
            raise ValueError(message(text, start_ages=start_ages, **fields))
        return np.broadcast_to(ages, n_rows)

    def predict(self, X: Any, current_age: Any) -> FloatArray:
        """The risk by each age, for those who are event-free at their current age.

        Parameters
        ----------
        X : table of shape (n, p)
            With each person's latest measurements.
        current_age : float or array of shape (n,)
            One of `start_ages`, or one for each row.

        Returns
        -------
        array of shape (n, k)
            By `ages_`. It is NaN up to the current age, and beyond the horizon.
        """
        return self._intervals(X, current_age, None)["risk"]

    def predict_proba(self, X: Any, current_age: Any) -> FloatArray:
        """One minus the risk, and the risk, so that ``[:, 1]`` is `predict`.

        Parameters
        ----------
        X : table of shape (n, p)
        current_age : float or array of shape (n,)

        Returns
        -------
        array of shape (n, 2, k)
        """
        return two_classes(self.predict(X, current_age))

    @property
    def classes_(self) -> IntArray:
        """The labels of the columns of `predict_proba`: 0 for a non-case, and 1 for a case."""
        check_is_fitted(self)
        return np.array([0, 1])

    def predict_interval(self, X: Any, current_age: Any, level: float = 0.95) -> pd.DataFrame:
        """The risks with their standard errors and pointwise confidence intervals.

        Parameters
        ----------
        X : table of shape (n, p)
        current_age : float or array of shape (n,)
        level : float, default=0.95

        Returns
        -------
        DataFrame
            `risk`, `se`, `lower` and `upper`, by age and row of `X`.
        """
        table = self._intervals(X, current_age, check_level(level))
        rows = row_labels(X, len(table["risk"])).to_flat_index()
        index = pd.MultiIndex.from_product([self.ages_, rows], names=["age", rows.name or "row"])
        return pd.DataFrame({name: values.T.ravel() for name, values in table.items()}, index=index)

    def _by_start_age(self, table: Callable[[ModelView], pd.DataFrame]) -> pd.DataFrame:
        check_is_fitted(self)
        tables = {age: table(ModelView.of(model)) for age, model in self.models_.items()}
        return pd.concat(tables, names=["start_age"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients and odds ratios, with Wald confidence intervals.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            As `AgeGrid.summary`, by start age, age and term.
        """
        return self._by_start_age(lambda view: view.summary(level))

    def diagnostics(self) -> pd.DataFrame:
        """Who was in each fit, and how old their measurements were.

        Returns
        -------
        DataFrame
            As `AgeGrid.diagnostics`, by start age and age. With visits it also has
            `without_measurement`, the count of those left out for having none by the start age,
            and the `median_time_since_measurement` and `longest_time_since_measurement`.
        """
        table = self._by_start_age(lambda view: view.final.diagnostics())
        visits = pd.DataFrame([self._fits[age].visits for age, _ in table.index], table.index)
        return table.join(visits)

    def findings(self) -> pd.DataFrame:
        """What the checks of each fit found.

        Returns
        -------
        DataFrame
            As `AgeGrid.findings`, with the start age as its index.
        """
        check_is_fitted(self)
        tables = {age: findings_table(fit.findings) for age, fit in self._fits.items()}
        return pd.concat(tables, names=["start_age", None]).droplevel(1)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        subject: Any = None,
        measured_at: Any = None,
    ) -> float:
        """Minus the IPCW Brier score, averaged over ages and then over start ages.

        Parameters
        ----------
        X : table of shape (n, p)
        y : outcome
        sample_weight, subject, measured_at : optional
            As in `fit`. In a search, name the last two as columns, and split by `GroupKFold`.

        Returns
        -------
        float
        """

        def own_score(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
            view = ModelView.of(model)
            return view.final.score(view.final_input(X), y, sample_weight)

        return self._mean_score(own_score, X, y, sample_weight, subject, measured_at)

    def _scored_rows(
        self, X: Any, y: Any, subject: Any, measured_at: Any, sample_weight: Any, cluster: Any
    ) -> LandmarkRows:
        """Rows to judge the model on. Their visits are in any columns that the fit named."""
        visits = {"subject": subject, "measured_at": measured_at}
        if subject is None and measured_at is None and self._has_visits:
            if len(self._visit_columns) < len(visits):
                raise ValueError(
                    "The model was fitted on visits, so a score needs subject and measured_at too. "
                    "For a search, give them to fit as the names of columns of X."
                )
            visits = dict(self._visit_columns)
        rows = LandmarkRows.of(X, y, visits, sample_weight, cluster, self._is_left_truncated)
        announce(rows.visits.findings)
        return rows

    @property
    def _has_visits(self) -> bool:
        return any(fit.visits for fit in getattr(self, "_fits", {}).values())

    def _mean_score(
        self,
        score: Callable[..., float],
        X: Any,
        y: Any,
        weight: Any,
        subject: Any,
        measured_at: Any,
    ) -> float:
        """For a search. `score` takes one start age's model, X, y and weights."""
        check_is_fitted(self)
        rows, scores = self._scored_rows(X, y, subject, measured_at, weight, None), []
        if len(self.models_) < len(self.start_ages_):
            warn("score_at_unfitted_age", np.setdiff1d(self.start_ages_, list(self.models_)))
            return np.nan
        rows.warn_about_split_subjects(self._subjects)
        with one_warning_per_code():
            for start_age, model in self.models_.items():
                with at_start_age(start_age, chosen := rows.at(start_age)[0]):
                    scores.append(score(model, *rows.take(chosen)[:3]))
        return float(np.mean(scores))


def landmarks_in(model: Any) -> AgeLandmarks | None:
    """The model itself or the best of a search, if it is an `AgeLandmarks`."""
    model = getattr(model, "best_estimator_", model)
    return model if isinstance(model, AgeLandmarks) else None
