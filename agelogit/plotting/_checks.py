"""Figures that check a fit: its calibration and its weights."""

from typing import Any

import numpy as np

from agelogit._estimators import PipelineParts, ages_of, final_predictor, is_across_ages
from agelogit._regression import normal_quantile
from agelogit._scoring import (
    bin_intervals,
    calibration_bins,
    read_scored_cohort,
    smooth_calibration,
)
from agelogit._utils import FloatArray, check_choice
from agelogit.plotting import _canvas as canvas
from agelogit.plotting._series import Series, name_the_age, read_series

_MOST_BANDS = 2
_STRIP = 0.16  # the height of the histograms together, as a share of the axis of risks
_WEIGHT_LABEL = "Censoring weight, among those with a known status"


def plot_calibration(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    n_bins: int = 5,
    strategy: str = "quantile",
    smooth: bool = True,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot observed against predicted risk: in bins, as a smooth curve, and the risks' spread.

    The points are those of `metrics.calibration_curve`, with intervals that take the censoring
    weights as known. Below them is a histogram of the risks; the axis leaves out at most the
    highest 1%.

    Parameters
    ----------
    model : fitted model, array of risks, or a dict of them
        Any estimator of this package, or a pipeline or search around one. An array, such as
        out-of-fold risks, has a column for each age. The keys of a dict label the curves.
    X : table of shape (n, p)
        As ``model.predict`` takes it. Use rows that the model was not fitted on.
    y : outcome
    ages : sequence of float, optional
        One curve each. By default some of the fitted ages, evenly spread, for up to four curves.
    n_bins : int, default=5
    strategy : {"quantile", "uniform"}, default="quantile"
        Bins with equal shares of the risk set, or of equal width on [0, 1].
    smooth : bool, default=True
        Draw a weighted logistic regression on a natural spline of the predicted log-odds, over
        the middle 98% of the risks that are neither 0 nor 1. One or two curves get a pointwise
        band. Without it, or with fewer than ten distinct risks, the points are joined.
    censoring_model : survival estimator, optional
        A copy is fitted once, on `X` and `y`. By default `CensoringForest`.
    sample_weight, cluster, weight_type, start_age, level
        As in `metrics.evaluate`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from agelogit import AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_calibration
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> plot_calibration(model, test.X, test.y, censoring_model=test.censoring).get_xlabel()
    'Predicted risk'
    """
    check_choice("smooth", smooth, (True, False))
    critical = normal_quantile(level)
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    shared = {"censoring_model": censoring_model, "sample_weight": sample_weight}
    series = read_series(model, X, y, cohort, ages=ages, start_age=start_age, **shared)
    points, curves = [], []
    for _, _, scored, risk in series:
        bins = calibration_bins(scored, cohort.weight, risk, n_bins, strategy)
        limits = bin_intervals(scored, cohort, risk, n_bins, strategy, critical)
        points.append(np.array([*bins[::-1], *limits]))
        curves.append(smooth_calibration(scored, cohort, risk, critical) if smooth else None)
    ax = canvas.one_axes(ax, 4.8, 5.2)
    entries = [
        (line, one.label) for line, one in zip(_draw(ax, points, curves), series, strict=True)
    ]
    highest = [np.quantile(one.risk[one.scored.at_risk], 0.99) for one in series]
    highest += [curve[1].max() for curve in curves if curve is not None]
    top = 1.05 * max(np.nanmax(np.hstack(points)), *highest)
    entries.append((ax.plot([0, top], [0, top], **canvas.GUIDE)[0], "perfect calibration"))
    floor = min(np.nanmin(np.hstack(points)), 0) - 0.02 * top  # a mean of Y* can be negative
    _draw_risks(ax, series, cohort.weight, floor, top)
    ax.set(xlabel="Predicted risk", ylabel="Observed risk", aspect=1)
    ax.set(xlim=(-0.02 * top, top), ylim=(floor - _STRIP * top, top))
    ax.set_yticks([tick for tick in ax.get_xticks() if 0 <= tick <= top])
    name_the_age(ax, series)
    canvas.legend(ax, entries, fontsize="small", loc="upper left")
    return ax


def _draw(ax: Any, points: list[FloatArray], curves: list[FloatArray | None]) -> list[Any]:
    """Each has rows of predicted, observed, lower and upper. Returns the legend's handles."""
    handles = []
    for number, ((predicted, observed, *limits), curve) in enumerate(
        zip(points, curves, strict=True)
    ):
        style = canvas.style(number) | ({} if curve is None else {"linestyle": "none"})
        handles.append(ax.plot(predicted, observed, **style)[0])
        ax.vlines(predicted, *limits, color=style["color"], linewidth=1)
    for number, curve in enumerate(curves):
        if curve is not None:
            style = canvas.line_style(number)
            handles[number] = handles[number], ax.plot(*curve[:2], linewidth=1.2, **style)[0]
            if len(curves) <= _MOST_BANDS:
                canvas.band(ax, curve[0], curve[2], curve[3], style["color"])
    return handles


def _draw_risks(
    ax: Any, series: list[Series], weight: FloatArray, floor: float, top: float
) -> None:
    height = _STRIP * top / len(series)
    for number, (_, _, scored, risk) in enumerate(series):
        counts, edges = np.histogram(risk, 60, (0, top), weights=weight * scored.at_risk)
        base, colour = floor - (number + 1) * height, canvas.style(number)["color"]
        tops = base + 0.9 * height * counts / counts.max()
        ax.stairs(tops, edges, baseline=base, fill=True, color=colour, alpha=0.6, linewidth=0)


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
    final = final_predictor(model)
    if final._scope.start_age is not None:
        raise ValueError(
            "An LT model has no censoring weights. See largest_influence in its diagnostics(), "
            "and plot_follow_up for who is at risk."
        )
    weights = [one[one > 0] for one in _weights_by_age(final)]
    if not any(map(len, weights)):
        raise ValueError(f"Age {ages_of(final)[0]:g} was not fitted, so it has no weights.")
    ax, name = canvas.one_axes(ax), canvas.clock_name(final)
    if is_across_ages(final):
        _draw_spread(ax, ages_of(final), weights)
        canvas.label_ages(ax, name)
    else:
        _draw_histogram(ax, f"{name.capitalize()} {ages_of(final)[0]:g}", weights[0])
    return ax


def _weights_by_age(final: Any) -> list[FloatArray]:
    singles = [PipelineParts.of(one).last for one in getattr(final, "estimators_", [final])]
    if not hasattr(singles[0], "weights_"):
        raise ValueError(
            "A model loaded from a file holds no subject's weights. Plot the model that was "
            "fitted, or see diagnostics() for their mean and maximum."
        )
    return [one for single in singles for one in np.atleast_2d(single.weights_.T)]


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
