"""Figures of a model's accuracy: calibration, ROC curves and decision curves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from agelogit._data import Cohort, TimeOrigin
from agelogit._estimators import (
    UNNAMED,
    ModelView,
    NamedRisks,
    check_models,
    naming,
    shared_ages,
    views_of,
    warn_about_lost_weights,
)
from agelogit._regression import normal_quantile
from agelogit._scoring import (
    METRICS,
    ScoredAge,
    bin_intervals,
    calibration_bins,
    check_thresholds,
    measure_net_benefit,
    read_scored_cohort,
    roc_points,
    smooth_calibration,
    with_interval,
)
from agelogit._utils import FloatArray, check_choice, check_level, listed
from agelogit.plotting import _canvas as canvas

_MOST_BANDS = 2
_STRIP = 0.16  # the height of the histograms together, as a share of the axis of risks
_LAST_THRESHOLD = 0.9  # beyond it, a single false positive swings the curve
_DEFAULT_SERIES = 4


class Series(NamedTuple):
    """One model at one age. All the series of an age share their weights."""

    name: Any
    label: str
    when: str  # such as "by age 30"
    scored: ScoredAge
    risk: FloatArray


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
    check_level(level)
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    series = _read_series(model, X, y, cohort, ages, start_age, censoring_model, sample_weight)
    return draw_calibration(series, cohort, ax, n_bins, strategy, smooth, level)


def draw_calibration(
    series: list[Series],
    cohort: Cohort,
    ax: Any,
    n_bins: int = 5,
    strategy: str = "quantile",
    smooth: bool = True,
    level: float = 0.95,
) -> Any:
    points, curves = [], []
    for name, _, _, scored, risk in series:
        with naming(name):
            bins = calibration_bins(scored, cohort.weight, risk, n_bins, strategy)
            curves.append(smooth_calibration(scored, cohort, risk, level) if smooth else None)
        bounds = bin_intervals(scored, cohort, risk, n_bins, strategy, level)
        points.append(np.array([*bins[::-1], *bounds]))
    ax = canvas.one_axes(ax, 4.8, 5.2)
    entries = [
        (line, one.label)
        for line, one in zip(_draw_points(ax, points, curves), series, strict=True)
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
    _name_the_age(ax, series)
    canvas.legend(ax, entries, fontsize="small", loc="upper left")
    return ax


def _draw_points(ax: Any, points: list[FloatArray], curves: list[FloatArray | None]) -> list[Any]:
    """Draw rows of predicted, observed, lower and upper, and return the legend's handles."""
    handles = []
    for number, ((predicted, observed, *bounds), curve) in enumerate(
        zip(points, curves, strict=True)
    ):
        style = canvas.style(number) | ({} if curve is None else {"linestyle": "none"})
        handles.append(ax.plot(predicted, observed, **style)[0])
        ax.vlines(predicted, *bounds, color=style["color"], linewidth=1)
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
    for number, (*_, scored, risk) in enumerate(series):
        counts, edges = np.histogram(risk, 60, (0, top), weights=weight * scored.at_risk)
        base, colour = floor - (number + 1) * height, canvas.style(number)["color"]
        tops = base + 0.9 * height * counts / counts.max()
        ax.stairs(tops, edges, baseline=base, fill=True, color=colour, alpha=0.6, linewidth=0)


def plot_roc(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot sensitivity against one minus specificity, with the AUC and its interval.

    A competing event makes a control, as in `metrics.roc_auc`. From a starting age a subject
    can count negatively, so the curve may step back or leave the square a little.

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
    >>> from agelogit.plotting import plot_roc
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> plot_roc(model, test.X, test.y, censoring_model=test.censoring).get_xlabel()
    '1 - specificity'
    """
    check_level(level)
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    series = _read_series(model, X, y, cohort, ages, start_age, censoring_model, sample_weight)
    curves = []
    for one in series:
        auc = METRICS["roc_auc"](one.scored, cohort.weight, one.risk)
        if np.isnan(auc.value):
            raise ValueError(
                f"These rows hold no case or no control {one.when}. Choose another age."
            )
        lower, upper = with_interval(auc, cohort, level)[2:]
        label = f"{one.label}: AUC {auc.value:.3f}"
        label += "" if np.isnan(lower) else f" ({lower:.3f} to {upper:.3f})"
        curves.append((roc_points(one.scored, cohort.weight, one.risk), label))
    ax = canvas.one_axes(ax, 4.8, 4.8)
    entries = [
        (ax.plot(*points, **canvas.line_style(number))[0], label)
        for number, (points, label) in enumerate(curves)
    ]
    ax.plot([0, 1], [0, 1], **canvas.GUIDE)
    ax.set(xlabel="1 - specificity", ylabel="Sensitivity", aspect=1)
    ax.margins(0.02)
    _name_the_age(ax, series)
    canvas.legend(ax, entries, fontsize="small", loc="lower right")
    return ax


def plot_decision_curve(
    model: Any,
    X: Any,
    y: Any,
    *,
    ages: Any = None,
    thresholds: Any = None,
    censoring_model: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    weight_type: str = "sampling",
    start_age: float | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot `metrics.net_benefit` with pointwise intervals, beside treating all and nobody.

    A competing event makes a control: treating that subject gains nothing. The axis stops a
    little below 0, where a model is worse than treating nobody.

    Parameters
    ----------
    model : fitted model, array of risks, or a dict of them
        Any estimator of this package, or a pipeline or search around one. An array, such as
        out-of-fold risks, has a column for each age. The keys of a dict label the curves.
    X : table of shape (n, p)
        As ``model.predict`` takes it. Use rows that the model was not fitted on.
    y : outcome
    ages : float, optional
        The one age to draw. By default the models' last.
    thresholds : sequence of float, optional
        By default 50, up to the 99th percentile of the risks or 0.9.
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
    >>> from agelogit.plotting import plot_decision_curve
    >>> train, test = (make_cohort("1.2", 500, random_state=seed) for seed in (0, 1))  # synthetic
    >>> model = AgeSpecificLogisticA(30, censoring_model=train.censoring).fit(train.X, train.y)
    >>> plot_decision_curve(model, test.X, test.y, censoring_model=test.censoring).get_xlabel()
    'Risk at which to treat'
    """
    check_level(level)
    cuts = None if thresholds is None else np.sort(check_thresholds(thresholds))
    cohort = read_scored_cohort(X, y, sample_weight, cluster, weight_type)
    series = _read_series(model, X, y, cohort, ages, start_age, censoring_model, sample_weight, 1)
    if len({one.scored.age for one in series}) > 1:
        raise ValueError("A decision curve is for one age. Choose it, as in ages=35.")
    return draw_decision_curve(series, cohort, ax, cuts, level)


def draw_decision_curve(
    series: list[Series],
    cohort: Cohort,
    ax: Any,
    cuts: FloatArray | None = None,
    level: float = 0.95,
) -> Any:
    if cuts is None:
        highest = max(float(np.quantile(one.risk[one.scored.at_risk], 0.99)) for one in series)
        cuts = np.linspace(0, min(highest, _LAST_THRESHOLD), 50)
    ax, entries, top = canvas.one_axes(ax), [], 0.0
    for number, one in enumerate(series):
        benefits = (measure_net_benefit(one.scored, cohort.weight, one.risk, cut) for cut in cuts)
        value, se = np.transpose([with_interval(each, cohort, level)[:2] for each in benefits])
        style, margin = canvas.line_style(number), normal_quantile(level) * np.nan_to_num(se)
        entries.append((ax.plot(cuts, value, **style)[0], one.label))
        canvas.band(ax, cuts, value - margin, value + margin, style["color"])
        top = max(top, np.max(value + margin))
    scored, everyone = series[0].scored, np.ones(len(cohort))
    of_all = [measure_net_benefit(scored, cohort.weight, everyone, cut).value for cut in cuts]
    entries.append((ax.plot(cuts, of_all, color="0.3", linewidth=1)[0], "treat all"))
    entries.append((ax.axhline(0, linestyle="--", **canvas.GUIDE), "treat nobody"))
    if (top := max(top, *of_all)) > 0:
        ax.set_ylim(-0.15 * top, 1.05 * top)
    ax.set(xlabel="Risk at which to treat", ylabel=f"Net benefit ({canvas.percent(level)} CI)")
    _name_the_age(ax, series)
    canvas.legend(ax, entries, fontsize="small", loc="upper right")
    return ax


def _read_series(
    model: Any,
    X: Any,
    y: Any,
    cohort: Cohort,
    ages: Any,
    start_age: float | None,
    censoring_model: Any,
    sample_weight: Any,
    most_ages: int = _DEFAULT_SERIES,
) -> list[Series]:
    models = check_models(model) if isinstance(model, Mapping) else {UNNAMED: model}
    views = views_of(models)
    if ages is None and len(views) == len(models):  # an array has a column for each age
        shared_ages({name: (one.ages, one.origin) for name, one in views.items()}, None, start_age)
        ages = _some_ages(list(views.values()), max(most_ages // len(models), 1))
    risks = NamedRisks.of(models, X, y, ages, start_age)
    warn_about_lost_weights(views, cohort.outcome, sample_weight)
    for name in views:
        if len(unfitted := risks.ages[np.isnan(risks.risks[name]).all(axis=0)]):
            with naming(name):
                raise ValueError(f"Age {listed(unfitted.tolist())} was not fitted. Choose others.")
    is_age = [one.origin.is_age for one in views.values()] or cohort.outcome.entry
    series = []
    for scored, by_name in risks.scored(X, y, cohort, censoring_model, sample_weight):
        when = f"by {TimeOrigin(is_age=bool(np.any(is_age))).clock} {scored.age:g}"
        for name, risk in by_name.items():
            label = f"{name}, {when}" if len(risks.ages) > 1 else str(name)
            series.append(Series(name, when if name is UNNAMED else label, when, scored, risk))
    return series


def _some_ages(views: list[ModelView], count: int) -> FloatArray:
    """Some of the fitted ages, evenly spread, with the last."""
    fitted = np.unique(np.concatenate([one.ages[one.fitted] for one in views]))
    at = np.linspace(0, len(fitted) - 1, count).round().astype(int) if count > 1 else [-1]
    return np.unique(fitted[at]) if len(fitted) else views[0].ages


def _name_the_age(ax: Any, series: list[Series]) -> None:
    """Put the age in the title, if the legend does not."""
    if series[0].when not in series[0].label:
        ax.set_title(f"Event {series[0].when}", fontsize="medium")
