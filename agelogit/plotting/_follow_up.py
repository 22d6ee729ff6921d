"""Which ages a cohort's follow-up covers, and the censoring weights that make up for the rest."""

from typing import Any

import numpy as np

from agelogit._data import NumberAtRisk, Outcome, TimeOrigin, as_labels, read_cohort
from agelogit._estimators import CohortWording, ModelView, Wording
from agelogit._utils import FloatArray, capitalised, import_extra
from agelogit.plotting import _canvas as canvas

_MOST_STEPS = 2000
_MOST_BANDS = 60
_SHARES = (0.0, 0.1, 0.5)
_SHADES = {"the last": 0.25, "a tenth": 0.45, "half": 1.0}
_WEIGHT_LABEL = "Censoring weight, among those with a known status"


def plot_follow_up(y: Any, *, labels: Any = None, ax: Any = None) -> Any:
    """Plot how many are at risk at each age, and how far each entry age is followed.

    Use the first panel to choose a starting age and the ages to report. In the second, each
    bar runs from an entry age to the ages that half, a tenth and the last of its subjects
    reach, whatever ends their follow-up. An age that the lower bars do not reach is seen only
    through those who entered late. Without entry ages there is only the first panel.

    A large cohort is counted at 2,000 evenly spaced ages, and more than 60 distinct entry ages
    are put into 60 bands, whose bars start at their earliest entry.

    Parameters
    ----------
    y : outcome
        From `make_outcome`.
    labels : report.Labels, optional
        For the unit of time.
    ax : array of two Axes, optional
        One Axes if there are no entry ages.

    Returns
    -------
    array of Axes
        One per panel.

    Examples
    --------
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_follow_up
    >>> cohort = make_cohort("biobank", 500, random_state=0)  # synthetic
    >>> [panel.get_ylabel() for panel in plot_follow_up(cohort.y)]
    ['Subjects at risk', 'Age at entry']
    """
    outcome = read_cohort(None, y).outcome
    has_entry = bool(outcome.entry.any())
    words = CohortWording(as_labels(labels), TimeOrigin(is_age=has_entry))
    panels = _panels(ax, 2 if has_entry else 1)
    _draw_at_risk(panels[0], outcome)
    for panel in panels:
        canvas.label_ages(panel, words.axis)
    if has_entry:
        _draw_reach(panels[1], outcome)
        panels[1].set_xlim(panels[0].get_xlim())
        panels[1].set_ylabel(words.in_units("Age at entry"), parse_math=False)
    return panels


def _panels(ax: Any, count: int) -> Any:
    if ax is None:
        return canvas.new_figure(6.0, 1.4 + 2.4 * count).subplots(count, squeeze=False)[:, 0]
    panels = np.ravel(ax)
    if len(panels) != count or not all(hasattr(panel, "plot") for panel in panels):
        needed = (
            "two Matplotlib Axes, as y has" if count == 2 else "one Matplotlib Axes, as y has no"
        )
        raise ValueError(f"ax must be {needed} entry ages. Pass that many, or leave ax out.")
    return panels


def _draw_at_risk(ax: Any, outcome: Outcome) -> None:
    ages = np.union1d(outcome.entry, outcome.time)
    if len(ages) > _MOST_STEPS:
        ages = np.linspace(ages[0], ages[-1], _MOST_STEPS)
    # The count at an age holds for the stretch that ends there.
    counts = NumberAtRisk.of(TimeOrigin().at_risk_after(outcome), outcome.time).count(ages)
    ax.plot(ages, counts, drawstyle="steps-pre", color=canvas.COLOURS[0])
    ax.fill_between(ages, counts, step="pre", color=canvas.COLOURS[0], alpha=0.15, linewidth=0)
    ax.set(ylabel="Subjects at risk", ylim=(0, None))
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.yaxis.set_major_formatter("{x:,.0f}")


def _draw_reach(ax: Any, outcome: Outcome) -> None:
    lows, middles, height = _entry_bands(outcome.entry)
    band = np.searchsorted(lows, outcome.entry, side="right") - 1
    used = np.unique(band)
    first, reached = [], []
    for number in used:
        rows = band == number
        first.append(outcome.entry[rows].min())
        # Counted from the last exit down, so that at least the stated share does reach the age.
        reached.append(-np.quantile(-outcome.time[rows], _SHARES, method="inverted_cdf"))
    entries = []
    for (label, alpha), ends in zip(_SHADES.items(), np.transpose(reached), strict=True):
        bars = ax.barh(
            middles[used], ends - first, height, left=first, color=canvas.COLOURS[0], alpha=alpha
        )
        entries.append((bars, label))
    canvas.legend(ax, entries[::-1], title="Reached by", fontsize="small", title_fontsize="small")


def _entry_bands(entry: FloatArray) -> tuple[FloatArray, FloatArray, float]:
    """The lower end and the middle of each band of entry ages, and a height for the bars."""
    lows = middles = np.unique(entry)
    span = np.ptp(lows) or 1.0
    width = span / _MOST_BANDS
    if len(lows) > _MOST_BANDS:
        lows = lows[0] + width * np.arange(_MOST_BANDS)
        middles = lows + width / 2
    return lows, middles, float(max(np.diff(lows).min(initial=span), width))


def plot_weights(model: Any, *, labels: Any = None, ax: Any = None) -> Any:
    """Plot a fit's inverse probability of censoring weights (IPCW).

    It draws a histogram at one age, or their spread against age. A few weights far above the rest
    mean that a few subjects carry the fit. Weights of 0 (censored, or not yet entered) are left
    out, and each row counts once, whatever its sample weight.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    labels : report.Labels, optional
        For the unit of time.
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
    view = ModelView.of(model)
    if not view.origin.uses_ipcw:
        raise ValueError(
            "An LT model has no censoring weights. See largest_influence in its diagnostics(), "
            "and plot_follow_up for who is at risk."
        )
    if (by_age := view.weights) is None:
        raise ValueError(
            "A model loaded from a file holds no subject's weights. Plot the model that was "
            "fitted, or see diagnostics() for their mean and maximum."
        )
    weights = [one[one > 0] for one in by_age]
    if not any(map(len, weights)):
        raise ValueError(f"Age {view.ages[0]:g} was not fitted, so it has no weights.")
    ax, words = canvas.one_axes(ax), Wording.of(view, labels)
    if view.is_across_ages:
        _draw_spread(ax, view.ages, weights)
        canvas.label_ages(ax, words.axis)
    else:
        _draw_histogram(ax, capitalised(words.at(view.ages[0])), weights[0])
    return ax


def _draw_histogram(ax: Any, where: str, weights: FloatArray) -> None:
    bins = np.geomspace(weights.min() / 1.01, max(weights.max() * 1.01, 1.5), 31)
    # Counts on a log scale, or the few large weights that matter could not be seen.
    ax.hist(weights, bins=bins, color=canvas.COLOURS[0], edgecolor="white", linewidth=0.5, log=True)
    ax.set(xscale="log", xlabel=_WEIGHT_LABEL, ylabel="Subjects")
    ax.set_ylim(bottom=0.7)
    ax.set_title(
        f"{where}: largest weight {weights.max():.3g}", fontsize="medium", parse_math=False
    )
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
