"""Risks against age: each subject's, and the standardised risks beside their differences."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data import TimeOrigin, as_labels
from agelogit._estimators import CohortWording, ModelView, Wording
from agelogit._utils import FloatArray
from agelogit.plotting import _canvas as canvas

_MOST_CURVES = 7  # one per colour
_MOST_NAMED_ROWS = 30


def plot_risk(
    model: Any,
    X: Any,
    *,
    labels: Sequence[object] | None = None,
    level: float = 0.95,
    crude: pd.DataFrame | None = None,
    ax: Any = None,
) -> Any:
    """Plot each subject's predicted risk with its interval: against age, or at one age.

    The risk runs from entry, or from LT's starting age. With `entry_column` a curve starts at
    its subject's entry; without, it means nothing before then. Ages that follow-up barely
    reaches are grey. More than seven curves are drawn thin, without intervals. An
    `AgeSpecificClassifier` has none.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    X : table of shape (n, p)
        The subjects, as `model.predict` takes them.
    labels : list of length n, optional
        Their names. By default the index of `X`, or the row numbers.
    level : float, default=0.95
    crude : DataFrame, optional
        A table from `cumulative_incidence`, whose curves are drawn behind the model's.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticA
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.plotting import plot_risk
    >>> cohort = make_cohort(n_samples=500, random_state=0)
    >>> model = AgeSpecificLogisticA(censoring_model=cohort.censoring)
    >>> grid = AgeGrid(model, ages=[25, 28, 31]).fit(cohort.X, cohort.y)
    >>> plot_risk(grid, cohort.X[:2], labels=["Ann", "Bea"]).get_xlabel()
    'Age'
    """
    view = ModelView.of(model)
    ages, words = view.ages, Wording.of(view)
    intervals = view.intervals(X, level=level)
    risk, lower, upper = (intervals[column].T for column in ("risk", "lower", "upper"))
    names = _names(X, labels, risk.shape[1])
    interval = f" ({canvas.percent(level)} CI)" if view.has_coefficients else ""
    if not view.is_across_ages:
        if crude is not None:
            raise ValueError("crude needs a fit across ages. Fit an AgeGrid, or leave it out.")
        ax = canvas.one_axes(ax, height=1.4 + 0.25 * min(len(names), _MOST_NAMED_ROWS))
        _draw_rows(ax, names, risk[0], lower[0], upper[0])
        between = f"between {words.since} and {words.at(ages[0])}"
        ax.set_xlabel(f"{_risk(words)} {between}{interval}", parse_math=False)
        return ax

    ax, order = canvas.one_axes(ax), np.argsort(ages)
    curves = np.array([risk, lower, upper])[:, order].transpose(2, 0, 1)
    starts, is_crowded = _starts(view, X, len(names)), len(names) > _MOST_CURVES
    entries = []
    for row, label in enumerate(names):
        at, (estimate, low, high), marked = _from_start(ages[order], curves[row], starts[row])
        if is_crowded:
            ax.plot(at, estimate, color=canvas.COLOURS[0], linewidth=0.6, alpha=0.4)
            continue
        style = canvas.style(row)
        canvas.band(ax, at, low, high, style["color"])
        entries.append((ax.plot(at, estimate, markevery=marked, **style)[0], label))
    entries += [] if crude is None else _draw_crude(ax, crude)
    entries += canvas.shade_ages(ax, ages, view.unsupported)
    if entries:
        canvas.legend(ax, entries, fontsize="small")
    interval = "" if is_crowded else interval
    ax.set_ylabel(f"{_risk(words)} since {words.since}{interval}", parse_math=False)
    ax.set_ylim(bottom=0)
    canvas.label_ages(ax, words.axis)
    return ax


def _risk(words: CohortWording, kind: str = "Risk") -> str:
    return f"{kind} of {words.event}" if words.labels.event else kind


def _starts(view: ModelView, X: Any, n_rows: int) -> FloatArray:
    """The age at which each row's risk is 0, or NaN if the model does not know it."""
    time = view.rows(X, np.zeros(1)).time_at_risk if view.origin.has_time_term else None
    return np.full(n_rows, view.origin.start_age, dtype=float) if time is None else -time[:, 0]


def _from_start(
    ages: FloatArray, curves: FloatArray, start: float
) -> tuple[FloatArray, FloatArray, slice]:
    """Add a risk of 0 at the start, if that is no further from the next age than ages are apart."""
    later = ages > start
    if not later.any() or ages[later][0] - start > np.diff(ages).max(initial=0):
        return ages, curves, slice(None)
    return np.append(start, ages[later]), np.pad(curves[:, later], ((0, 0), (1, 0))), slice(1, None)


def _draw_crude(ax: Any, crude: Any) -> list[tuple[Any, str]]:
    if not isinstance(crude, pd.DataFrame) or "risk" not in crude or crude.index.names[-1] != "age":
        raise ValueError("crude must be a table from cumulative_incidence, as it is returned.")
    risks, entries = crude["risk"], []
    is_grouped = crude.index.nlevels > 1
    groups = risks.groupby(level=0, sort=False, observed=True) if is_grouped else [("", risks)]
    for number, (group, curve) in enumerate(groups):
        curve = (curve.droplevel(0) if is_grouped else curve).sort_index()
        line = canvas.LINES[number % len(canvas.LINES)]
        (handle,) = ax.plot(curve.index, curve, color="0.45", linestyle=line, linewidth=1, zorder=1)
        entries.append((handle, f"crude, {group}" if is_grouped else "crude"))
    return entries


def _names(X: Any, labels: Sequence[object] | None, n_rows: int) -> list[object]:
    if labels is None:
        index = X.index if isinstance(X, pd.DataFrame) else range(n_rows)
        return [name if isinstance(name, str) else f"row {name}" for name in index]
    names = [labels] if isinstance(labels, str) else list(labels)
    if len(names) != n_rows:
        raise ValueError(f"labels has {len(names)} names but X has {n_rows} rows. Give one each.")
    return list(names)


def _draw_rows(ax: Any, names: list[object], risk: Any, lower: Any, upper: Any) -> None:
    rows = np.arange(len(names))
    crowded = len(names) > _MOST_NAMED_ROWS
    order = np.argsort(risk) if crowded else rows
    colour = canvas.COLOURS[0]
    ax.hlines(rows, lower[order], upper[order], color=colour, alpha=0.25 if crowded else 1)
    ax.plot(risk[order], rows, "o", color=colour, markersize=2 if crowded else 5)
    ax.set_xlim(left=0)
    if crowded:
        ax.set_ylabel("Subjects in order of risk")
    else:
        canvas.label_rows(ax, names)


def plot_effects(
    risks: pd.DataFrame, comparison: pd.DataFrame, *, labels: Any = None, ax: Any = None
) -> Any:
    """Plot the standardised risk under each exposure, and the differences from the reference.

    Ages that follow-up barely reaches are grey.

    Parameters
    ----------
    risks : DataFrame
        From `effects.standardized_risks`.
    comparison : DataFrame
        From `effects.compare_risks`, for the same model and exposure.
    labels : report.Labels or dict, optional
        For the event, the axis, and the exposure with its levels.
    ax : two Axes, optional

    Returns
    -------
    array of two Axes

    Examples
    --------
    >>> from agelogit import AgeGrid, AgeSpecificLogisticLT
    >>> from agelogit.datasets import make_cohort
    >>> from agelogit.effects import compare_risks, standardized_risks
    >>> from agelogit.plotting import plot_effects
    >>> cohort = make_cohort("biobank", 2000, random_state=0)  # synthetic
    >>> grid = AgeGrid(AgeSpecificLogisticLT(start_age=50), [60, 70]).fit(cohort.X, cohort.y)
    >>> study = grid, cohort.X, cohort.y, "z1"
    >>> plot_effects(standardized_risks(*study), compare_risks(*study))[1].get_ylabel()
    'Risk difference (95% CI)'
    """
    _check(risks, "risks", ["age", "value"], "standardized_risks")
    _check(comparison, "comparison", ["age", "value", "measure"], "compare_risks")
    about, reference = risks.attrs, comparison.attrs["reference"]
    values, exposure = risks.index.unique("value").tolist(), about["exposure"]
    differences = comparison.xs("difference", level="measure")
    compared = differences.index.unique("value").tolist()
    if comparison.attrs["exposure"] != exposure or not set(compared) <= set(values):
        raise ValueError("risks and comparison differ in their exposure or values. Use the same.")
    axes = canvas.new_figure(9.0, 3.8).subplots(1, 2) if ax is None else np.ravel(ax)
    if len(axes) != 2:
        raise ValueError(f"ax must hold two Axes, but holds {len(axes)}.")
    axes[1].axhline(0, **canvas.GUIDE)
    origin = TimeOrigin(about["start_age"], is_age=about["clock"] == "age")
    words = CohortWording(as_labels(labels), origin)

    def named(value: Any) -> str:
        return words.level(exposure, value) if exposure in words.labels.levels else _text(value)

    values, compared = words.ordered(exposure, values), words.ordered(exposure, compared)
    panels = [
        (risks, "risk", values, f"{_risk(words, 'Standardised risk')} since {words.since}", ""),
        (differences, "estimate", compared, "Risk difference", f" against {named(reference)}"),
    ]
    for panel, (table, column, shown, title, against) in zip(axes, panels, strict=True):
        entries = []
        for value in shown:
            curve = table[table.index.get_level_values("value") == value].droplevel("value")
            curve, style = curve.sort_index(), canvas.style(values.index(value))
            ages, limits = curve.index.to_numpy(), curve[["lower", "upper"]].to_numpy().T
            canvas.band(panel, ages, limits[0], limits[1], style["color"])
            (line,) = panel.plot(ages, curve[column].to_numpy(), **style)
            entries.append((line, f"{words.column(exposure)} = {named(value)}{against}"))
        entries += canvas.shade_ages(panel, ages, np.isin(ages, about["unsupported_ages"]))
        canvas.legend(panel, entries, fontsize="small")
        kind = "band" if table.attrs["simultaneous"] else "CI"
        quantity = f"{title} ({canvas.percent(table.attrs['level'])} {kind})"
        panel.set_ylabel(canvas.wrapped(quantity, 50), parse_math=False)
        canvas.label_ages(panel, words.axis)
    axes[0].set_ylim(bottom=0)
    return axes


def _check(table: Any, argument: str, index: list[str], function: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.index.names != index or not table.attrs:
        raise ValueError(f"{argument} must be a table from effects.{function}, as it is returned.")


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
