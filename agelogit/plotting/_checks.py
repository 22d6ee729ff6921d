"""Figures that check a fit: its calibration and its weights."""

from typing import Any

import numpy as np

from agelogit._estimators import PipelineParts, ages_of, final_model, is_across_ages, risks_by_age
from agelogit._scoring import calibration_bins, risks_to_score, scored_ages
from agelogit._utils import FloatArray, listed
from agelogit.plotting import _canvas as canvas

_DEFAULT_AGES = 4
_WEIGHT_LABEL = "Censoring weight, among those with a known status"


def plot_calibration(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    n_bins: int = 5,
    strategy: str = "quantile",
    censoring_model: Any = None,
    sample_weight: Any = None,
    ax: Any = None,
) -> Any:
    """Plot observed against predicted risk, as `metrics.calibration_curve` gives them.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    X : table of shape (n, p)
        As ``model.predict`` takes it. Use rows that the model was not fitted on.
    y : outcome
    ages : sequence of float, optional
        One curve each. By default up to four of the fitted ages, evenly spread.
    n_bins : int, default=5
    strategy : {"quantile", "uniform"}, default="quantile"
        Bins with equal shares of the risk set, or of equal width on [0, 1].
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` and `y`. By default `CensoringForest`.
    sample_weight : array of shape (n,), optional
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_calibration
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> plot_calibration(model, test.X, test.y, censoring_model=test.censoring).get_xlabel()
    'Predicted risk'
    """
    if ages is None:
        fitted = np.sort(ages_of(final_model(model), only_fitted=True))
        ages = np.unique(fitted[np.linspace(0, len(fitted) - 1, _DEFAULT_AGES).round().astype(int)])
    ages, risks = risks_by_age(model, X, ages)
    unfitted = np.isnan(risks).all(axis=0)
    if unfitted.any():
        raise ValueError(f"Age {listed(ages[unfitted].tolist())} was not fitted. Choose others.")
    start_age = final_model(model)._fitted.origin.start_age
    cohort, by_age = scored_ages(X, y, ages, censoring_model, sample_weight, start_age)
    curves = [
        calibration_bins(one, cohort.weight, risks_to_score(one, cohort, risk), n_bins, strategy)
        for one, risk in zip(by_age, risks.T, strict=True)
    ]
    ax, name = canvas.one_axes(ax, 4.8, 4.6), canvas.clock_name(final_model(model))
    entries = [
        (ax.plot(predicted, observed, **canvas.style(number))[0], f"by {name} {age:g}")
        for number, (age, (observed, predicted)) in enumerate(zip(ages, curves, strict=True))
    ]
    top = 1.08 * np.nanmax(np.hstack(curves))
    entries.append((ax.plot([0, top], [0, top], **canvas.GUIDE)[0], "perfect calibration"))
    limits = (-0.02 * top, top)
    ax.set(xlabel="Predicted risk", ylabel="Observed risk", xlim=limits, ylim=limits, aspect=1)
    canvas.legend(ax, entries, fontsize="small")
    return ax


def plot_weights(model: Any, *, ax: Any = None) -> Any:
    """Plot the censoring weights of a fit: a histogram at one age, or their spread against age.

    A few weights far above the rest mean that a few subjects carry the fit. Weights of 0
    (censored, or not yet entered) are left out, and each row counts once, whatever its
    sample weight.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_weights
    >>> cohort = make_cohort("1.2", 500, random_state=0)  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=cohort.censoring).fit(cohort.X, cohort.y)
    >>> plot_weights(model).get_ylabel()
    'Subjects'
    """
    final = final_model(model)
    if final._fitted.origin.start_age is not None:
        raise ValueError(
            "An LT model has no censoring weights. See largest_influence in its diagnostics(), "
            "and plot_follow_up for who is at risk."
        )
    singles = [PipelineParts.of(one).last for one in getattr(final, "estimators_", [final])]
    if not hasattr(singles[0], "weights_"):
        raise ValueError(
            "A model loaded from a file holds no subject's weights. Plot the model that was "
            "fitted, or see diagnostics() for their mean and maximum."
        )
    weights = [single.weights_[single.weights_ > 0] for single in singles]
    if not any(map(len, weights)):
        raise ValueError(f"Age {ages_of(final)[0]:g} was not fitted, so it has no weights.")
    ax, name = canvas.one_axes(ax), canvas.clock_name(final)
    if is_across_ages(final):
        _draw_spread(ax, ages_of(final), weights)
        canvas.label_ages(ax, name)
    else:
        _draw_histogram(ax, f"{name.capitalize()} {ages_of(final)[0]:g}", weights[0])
    return ax


def _draw_histogram(ax: Any, where: str, weights: FloatArray) -> None:
    bins = np.geomspace(weights.min() / 1.01, max(weights.max() * 1.01, 1.5), 31)
    # Counts on a log scale, or the few large weights that matter could not be seen.
    ax.hist(weights, bins=bins, color=canvas.COLOURS[0], edgecolor="white", linewidth=0.5, log=True)
    ax.set(xscale="log", xlabel=_WEIGHT_LABEL, ylabel="Subjects")
    ax.set_ylim(bottom=0.7)
    ax.set_title(f"{where}: largest weight {weights.max():.3g}", fontsize="medium")
    canvas.plain_log_ticks(ax.xaxis)
    canvas.plain_log_ticks(ax.yaxis)


def _draw_spread(ax: Any, ages: FloatArray, weights: list[FloatArray]) -> None:
    levels = {"largest": 100, "99th percentile": 99, "90th percentile": 90, "median": 50}
    order, entries = np.argsort(ages), []
    for number, (label, level) in enumerate(levels.items()):
        values = [np.percentile(weights[at], level) if len(weights[at]) else np.nan for at in order]
        entries.append((ax.plot(ages[order], values, **canvas.style(number))[0], label))
    ax.set(yscale="log", ylabel=_WEIGHT_LABEL.replace(", ", ",\n"))
    canvas.plain_log_ticks(ax.yaxis)
    canvas.legend(ax, entries, fontsize="small")
