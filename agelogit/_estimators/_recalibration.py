"""`recalibrate`: a model's risks, brought to the level of another cohort."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.exceptions import NotFittedError

from agelogit._data import Cohort, check_same_index, in_pandas
from agelogit._estimators._base import recorded
from agelogit._estimators._pipelines import fit_copy
from agelogit._estimators._view import ModelView
from agelogit._findings import Finding, announce, warn
from agelogit._fit import FitSettings, recalibrate_ages
from agelogit._utils import FloatArray, IntArray, check_choice

_INSIDE = 0.5  # a rule of thumb: the least share of subjects within a column's fitted range


def recalibrate(
    model: Any,
    X: Any,
    y: Any,
    *,
    slope: bool = False,
    sample_weight: Any = None,
    cluster: Any = None,
    censoring_model: Any = None,
    variance: str | None = None,
) -> Any:
    """Refit a model's intercept at each age to another cohort, or its intercept and a slope.

    With L the model's log-odds at an age, the new log-odds are  a + L,  or  a + b L  (logistic
    recalibration). a and b solve the equation of the model's own approach in this cohort. The
    confidence intervals allow for both cohorts, by the delta method; the two must not share
    subjects. An age that this cohort cannot support gives NaN and a warning.

    Parameters
    ----------
    model : fitted estimator, AgeGrid or AgeSpline
        Alone, in a pipeline or in a search; also pooled or loaded. It is not changed, and its
        transformers are not fitted again.
    X : table of shape (n, p)
    y : outcome
        On the model's time scale.
    slope : bool, default=False
        True also fits b at each age, which scales all the log odds ratios alike.
    sample_weight : array of shape (n,), optional
        Of the model's `weight_type`.
    cluster : array of shape (n,), optional
    censoring_model : survival estimator, optional
        For this cohort; by default the censoring forest. The model's own describes another
        cohort, and is never used. LT has none.
    variance : {"sandwich", "corrected", "jackknife", "bootstrap"}, optional
        For this cohort's part. By default the jackknife with `cluster`, and else the sandwich.

    Returns
    -------
    estimator or Pipeline
        Of the same form, without any search around it. The estimator has a and b in
        `recalibration_`. Its `diagnostics` describe this cohort, and its `findings` both.

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT, recalibrate
    >>> from agelogit.datasets import make_cohort
    >>> first = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> second = make_cohort("biobank", 1000, random_state=1)
    >>> model = AgeGrid(AgeSpecificLogisticLT(start_age=50), [65, 75]).fit(first.X, first.y)
    >>> local = recalibrate(model, second.X, second.y)
    >>> local.recalibration_["slope"].tolist()
    [1.0, 1.0]
    """
    view = ModelView.of(model)
    earlier = view.own_estimates
    check_choice("slope", slope, (True, False))
    if variance is None:
        variance = "sandwich" if cluster is None else "jackknife"
    settings = _settings(view, censoring_model, variance)
    check_same_index(X=X, y=y, sample_weight=sample_weight, cluster=cluster)
    with recorded() as found:
        cohort = view.cohort(X, y, sample_weight, cluster)
        warn_about_ranges(view, X, cohort)
        fit = recalibrate_ages(settings, cohort, earlier, has_slope=bool(slope))
    own = fit.estimates.with_findings(found).findings or ()
    announce(own, outcome=cohort.outcome.checksum())
    kept = [*cohort.outcome.findings, *own, *map(_of_earlier_cohort, earlier.findings or ())]
    fit = replace(fit, estimates=fit.estimates.with_findings(kept))
    # The new coefficients lie on no spline of fewer parameters, so the curves go through them.
    n_ages = int(fit.estimates.coefficients.fitted.sum())
    return view.holding(fit, df=n_ages if isinstance(view.df, int) else view.df)


def _settings(view: ModelView, censoring_model: Any, variance: str) -> FitSettings:
    """The model's approach, without what was chosen for its own cohort and its many terms."""
    if censoring_model is not None and not view.origin.uses_ipcw:
        raise ValueError("LT has working models of its own, and no censoring_model. Leave it out.")
    estimator = copy.copy(view.estimator)
    # With the efficiency weight, the mean of the new risks would not be this cohort's risk.
    changes = {"efficient": False, "penalty": 0.0, "outcome_model": None, "variance": variance}
    vars(estimator).update(changes, censoring_model=censoring_model)
    if view.final.n_jobs is not None:
        estimator.n_jobs = view.final.n_jobs
    return replace(estimator._fit_settings(), on_error="warn")


def warn_about_ranges(view: ModelView, X: Any, cohort: Cohort) -> None:
    """A column in another unit would go unnoticed, since the mean risk comes out right anyway."""
    ranges = dict(zip(view.feature_names, view.estimates.ranges or (), strict=False))
    table = pd.DataFrame(cohort.features.values, columns=view.feature_names, copy=False)
    if view.formula is not None:
        ranges, table = dict(view.ranges), in_pandas("X", X)[cohort.kept]
    inside = {
        name: pd.to_numeric(table[name]).dropna().between(seen.low, seen.high).mean()
        for name, seen in ranges.items()
        if seen is not None
    }
    if far := [name for name, share in inside.items() if share < _INSIDE]:
        warn("outside_fitted_range", columns=far)


def _of_earlier_cohort(finding: Finding) -> Finding:
    if finding.code == "recalibrated":
        return finding
    return replace(finding, values={"source": "the fit before recalibration", **finding.values})


def refit(model: Any, X: Any, y: Any, weight: FloatArray | None, cluster: IntArray | None) -> Any:
    """A copy fitted to these rows. Of a recalibrated model, only the recalibration is repeated.

    That equals a recalibration of the original model, since a and b are free either way.
    """
    record = None
    with suppress(NotFittedError, TypeError):  # it need not be fitted, or one of ours
        record = ModelView.of(model).recalibration
    if record is None:
        return fit_copy(model, X, y, weight, cluster)
    return recalibrate(model, X, y, slope=record.has_slope, sample_weight=weight, cluster=cluster)
