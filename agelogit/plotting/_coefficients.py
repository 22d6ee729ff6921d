"""Coefficients against age, or as a forest plot at one age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import Labels
from agelogit._estimators import ModelView, Wording
from agelogit._utils import FloatArray, listed
from agelogit.plotting import _canvas as canvas

_COLUMNS = ["lower", "coef", "upper"]


@dataclass(frozen=True)
class _Fit:
    """Tables by age and term, with the columns coef, lower and upper on the plotted scale."""

    label: str
    words: Wording
    estimates: pd.DataFrame
    smooths: dict[float, pd.DataFrame]

    @property
    def terms(self) -> list[str]:
        return list(self.estimates.index.unique(1))

    @property
    def titles(self) -> dict[str, str]:
        """Without labels, the terms keep the names that `summary` gives them."""
        is_labelled = self.words.labels != Labels()
        terms = self.words.model.terms
        return {term.name: self.words.term(term) if is_labelled else term.name for term in terms}


def plot_coefficients(
    model: Any,
    *,
    terms: str | Sequence[str] | None = None,
    span: float | Sequence[float] | None = None,
    simultaneous: bool = False,
    level: float = 0.95,
    odds_ratio: bool = False,
    labels: Any = None,
    ax: Any = None,
) -> Any:
    """Plot coefficients and their intervals: against age, or as a forest plot at one age.

    An estimate without an interval (an age that failed, or a separated term) is left out,
    and a cross at the edge of the plot marks its place. Ages with little follow-up are grey.

    Parameters
    ----------
    model : fitted model, or a dict or list of them
        Any estimator of this package, or a pipeline or search around one. Several are
        overlaid, and the keys of a dict label them.
    terms : str or list of str, optional
        Names as in ``summary()``. By default all but the intercept.
    span : float or list of float, optional
        Draw the LOESS curve of ``smooth(span)`` through the estimates, for each span. The
        shading stays that of the estimates.
    simultaneous : bool, default=False
        Shade simultaneous confidence bands over the ages, and not pointwise intervals.
        They leave out ages with too few cases, as `test_effects` does.
    level : float, default=0.95
    odds_ratio : bool, default=False
        Show odds ratios on a logarithmic axis, and not coefficients.
    labels : report.Labels or dict, optional
        For the terms and the axis, with the estimates for the units of `per`. By default a loaded
        model's own.
    ax : Axes or array of Axes, optional
        Across ages, one per term, or a single one for all terms together.

    Returns
    -------
    Axes or array of Axes
        `ax` if it was given. Otherwise an array with one per term across ages, and a single
        Axes for a forest plot.

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_coefficients
    >>> cohort = make_cohort(n_samples=500, random_state=0)
    >>> model = AgeSpecificLogisticA(censoring_model=cohort.censoring)
    >>> grid = AgeGrid(model, ages=[25, 28, 31]).fit(cohort.X, cohort.y)
    >>> [panel.get_title() for panel in plot_coefficients(grid)]
    ['z1', 'z2']
    """
    models = _labelled(model)
    spans = [] if span is None else list(np.ravel(span))
    across_ages = any(view.is_across_ages for _, view in models)
    if not across_ages and (spans or simultaneous):
        raise ValueError(
            "span and simultaneous need a fit across ages. Fit an AgeGrid, or leave them out."
        )
    fits = [
        _read(label, Wording.of(view, labels), spans, simultaneous, level, odds_ratio)
        for label, view in models
    ]
    chosen = _chosen_terms(terms, fits)
    titles = {term: title for fit in fits for term, title in fit.titles.items()}
    if any(not fit.titles.items() <= titles.items() for fit in fits):
        raise ValueError(
            "The models have different labels of their own, so their estimates may be for "
            "different units. Give one set with labels=."
        )
    quantity = "Odds ratio" if odds_ratio else "Coefficient"
    interval = f"{canvas.percent(level)} {'simultaneous band' if simultaneous else 'CI'}"
    axis_label = f"{quantity} ({interval})"
    if across_ages:
        return _plot_by_age(fits, chosen, titles, axis_label, odds_ratio, ax)
    return _plot_forest(fits, chosen, titles, axis_label, odds_ratio, ax)


def _labelled(model: Any) -> list[tuple[str, ModelView]]:
    if not isinstance(model, Mapping | list | tuple):
        return [("", ModelView.of(model))]
    if len(model) == 0:
        raise ValueError("There is no model to plot. Pass a fitted model, or a dict of them.")
    if isinstance(model, Mapping):
        return [(str(label), ModelView.of(fit)) for label, fit in model.items()]
    labelled = []
    for number, view in enumerate(map(ModelView.of, model), start=1):
        age = "" if view.is_across_ages else f" at {view.ages[0]:g}"
        labelled.append((f"{number}: {type(view.final).__name__}{age}", view))
    return labelled


def _read(
    label: str,
    words: Wording,
    spans: list[float],
    simultaneous: bool,
    level: float,
    odds_ratio: bool,
) -> _Fit:
    view = words.model

    def plotted(summary: pd.DataFrame) -> pd.DataFrame:
        scales = {term.name: words.scale(term) for term in view.terms}
        table = summary[_COLUMNS].mul([scales[name] for _, name in summary.index], axis=0)
        with np.errstate(over="ignore"):
            table = np.exp(table) if odds_ratio else table
        usable = np.isfinite(table) & (table > 0 if odds_ratio else True)
        return table.where(usable.all(axis=1), axis=0)

    table = plotted(view.summary(level))  # it refuses a model without coefficients
    if not view.is_across_ages:
        return _Fit(label, words, table, {})
    if simultaneous:  # an age that the band leaves out still has its estimate
        table = plotted(view.final.summary(level, simultaneous=simultaneous)).assign(
            coef=table["coef"]
        )
    ages = view.ages[view.fitted]
    fine = np.unique(np.linspace(ages.min(), ages.max(), 101))
    smooths = {span: plotted(view.final.smooth(span, ages=fine)) for span in spans}
    return _Fit(label, words, table, smooths)


def _chosen_terms(terms: str | Sequence[str] | None, fits: list[_Fit]) -> list[str]:
    known = list(dict.fromkeys(term for fit in fits for term in fit.terms))
    if terms is None:
        return [term for term in known if term != "intercept"] or known
    chosen = [terms] if isinstance(terms, str) else list(terms)
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"terms is {chosen!r}, but must list some of {listed(known, 40)}.")
    return chosen


def _curve(table: pd.DataFrame, term: str) -> tuple[FloatArray, ...]:
    """Ages in rising order, lower limits, estimates and upper limits."""
    rows = table.xs(term, level=1).sort_index()
    return rows.index.to_numpy(float), *rows.to_numpy(float).T


def _plot_by_age(
    fits: list[_Fit],
    terms: list[str],
    titles: dict[str, str],
    axis_label: str,
    odds_ratio: bool,
    ax: Any,
) -> Any:
    axes = canvas.new_panels(len(terms)) if ax is None else ax
    panels = list(np.ravel(axes))
    together = len(panels) == 1 and len(terms) > 1
    if not together and len(panels) < len(terms):
        raise ValueError(
            f"ax holds {len(panels)} Axes for {len(terms)} terms. Pass one per term, or choose "
            "fewer with terms=."
        )
    entries: dict[object, tuple[Any, str]] = {}
    for position, term in enumerate(terms):
        panel = panels[0 if together else position]
        for number, fit in enumerate(fits):
            if term in fit.terms:
                series = position * len(fits) + number if together else number
                label = _joined(titles[term] if together else "", fit.label)
                alone = len(fits) == 1 and not together
                entries |= _draw_curves(panel, fit, term, series, label, alone)
        if not together:
            panel.set_title(canvas.wrapped(titles[term]), parse_math=False, fontsize="medium")
    for panel in panels[: len(terms)]:
        panel.axhline(1 if odds_ratio else 0, **canvas.GUIDE)
        panel.set_ylabel(axis_label.replace(" (", "\n(") if "band" in axis_label else axis_label)
        canvas.label_ages(panel, fits[0].words.axis)
        if odds_ratio:
            panel.set_yscale("log")
            canvas.plain_log_ticks(panel.yaxis)
    shown = [entry for entry in entries.values() if entry[1]]
    if shown and ax is None:
        columns = min(len(shown), 3 if len(terms) < 3 else 4)
        canvas.legend(panels[0].figure, shown, loc="outside lower center", ncols=columns)
    elif shown:
        canvas.legend(panels[0], shown, fontsize="small")
    return axes


def _draw_curves(
    panel: Any, fit: _Fit, term: str, series: int, label: str, alone: bool
) -> dict[object, tuple[Any, str]]:
    """Draw one term of one fit, and return its legend entries."""
    style = canvas.style(series)
    ages, lower, estimate, upper = _curve(fit.estimates, term)
    canvas.band(panel, ages, lower, upper, style["color"])
    points = {**style, "linestyle": "none"} if fit.smooths or len(ages) == 1 else style
    entries: dict[object, tuple[Any, str]] = {
        series: (panel.plot(ages, estimate, **points)[0], label)
    }
    for number, (span, table) in enumerate(fit.smooths.items()):
        fine, _, smooth, _ = _curve(table, term)
        line = canvas.LINES[(number if len(fit.smooths) > 1 else series) % len(canvas.LINES)]
        colour = canvas.style(number if alone else series)["color"]
        (handle,) = panel.plot(fine, smooth, color=colour, linestyle=line)
        entries[series, span] = (handle, _joined(label, f"LOESS, span {span:g}"))
    for entry in canvas.shade_ages(panel, fit.words.model.ages, fit.words.model.unsupported):
        entries["unsupported"] = entry
    absent = ages[np.isnan(estimate)]
    if len(absent):
        edge = np.full(len(absent), 0.03 + 0.04 * (series % 5))
        handle = canvas.crosses(panel, absent, edge, style["color"], panel.get_xaxis_transform())
        entries["absent"] = (handle, "no estimate")
    return entries


def _plot_forest(
    fits: list[_Fit],
    terms: list[str],
    titles: dict[str, str],
    axis_label: str,
    odds_ratio: bool,
    ax: Any,
) -> Any:
    ax = canvas.one_axes(ax, height=1.6 + len(terms) * (0.25 + 0.12 * len(fits)))
    entries, absent = [], []
    for number, fit in enumerate(fits):
        style = {**canvas.style(number), "linestyle": "none", "markersize": 5}
        rows = np.arange(len(terms)) + 0.6 * ((number + 0.5) / len(fits) - 0.5)
        lower, estimate, upper = fit.estimates.droplevel(0).reindex(terms).to_numpy().T
        ax.hlines(rows, lower, upper, color=style["color"])
        entries.append((ax.plot(estimate, rows, **style)[0], fit.label))
        failed = rows[np.isnan(estimate) & np.isin(terms, fit.terms)]
        if len(failed):
            edge = np.full(len(failed), 0.02)
            handle = canvas.crosses(ax, edge, failed, style["color"], ax.get_yaxis_transform())
            absent = [(handle, "no estimate")]
    ax.axvline(1 if odds_ratio else 0, **canvas.GUIDE)
    ax.set_xlabel(axis_label)
    canvas.label_rows(ax, [titles[term] for term in terms])
    ages = {age for fit in fits for age in fit.estimates.index.unique(0)}
    if len(ages) == 1:
        title = f"{fits[0].words.ends['event']} by {fits[0].words.at(ages.pop())}"
        ax.set_title(title, fontsize="medium", parse_math=False)
    if odds_ratio:
        ax.set_xscale("log")
        canvas.plain_log_ticks(ax.xaxis)
    shown = [entry for entry in entries if entry[1]] + absent
    if shown:
        canvas.legend(ax, shown, fontsize="small")
    return ax


def _joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)
