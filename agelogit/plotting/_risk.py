"""Predicted risks with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agelogit._estimators import ages_of, is_across_ages, predictor_and_input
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
    final, transformed = predictor_and_input(model, X)
    ages = ages_of(final)
    risk, lower, upper = _risks(final, transformed, level)
    names = _names(X, labels, risk.shape[1])
    interval = f" ({canvas.percent(level)} CI)" if _has_intervals(final) else ""
    name, start_age = canvas.clock_name(final), final._scope.start_age
    since = "entry" if start_age is None else f"{name} {start_age:g}"
    if not is_across_ages(final):
        if crude is not None:
            raise ValueError("crude needs a fit across ages. Fit an AgeGrid, or leave it out.")
        ax = canvas.one_axes(ax, height=1.4 + 0.25 * min(len(names), _MOST_NAMED_ROWS))
        _draw_rows(ax, names, risk[0], lower[0], upper[0])
        ax.set_xlabel(f"Risk between {since} and {name} {ages[0]:g}{interval}")
        return ax

    ax, order = canvas.one_axes(ax), np.argsort(ages)
    curves = np.array([risk, lower, upper])[:, order].transpose(2, 0, 1)
    starts, is_crowded = _starts(final, transformed, len(names)), len(names) > _MOST_CURVES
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
    entries += canvas.mark_unsupported(ax, final)
    if entries:
        canvas.legend(ax, entries, fontsize="small")
    ax.set_ylabel(f"Risk since {since}" + ("" if is_crowded else interval))
    ax.set_ylim(bottom=0)
    canvas.label_ages(ax, name)
    return ax


def _has_intervals(final: Any) -> bool:
    return hasattr(final, "predict_interval")


def _risks(final: Any, X: Any, level: float) -> list[FloatArray]:
    """The risk and its limits, each as ages by subjects."""
    if not _has_intervals(final):
        risk = np.atleast_2d(final.predict(X).T)
        return [risk, *np.full((2, *risk.shape), np.nan)]
    table, n_ages = final.predict_interval(X, level=level), len(ages_of(final))
    return [table[name].to_numpy().reshape(n_ages, -1) for name in ("risk", "lower", "upper")]


def _starts(final: Any, X: Any, n_rows: int) -> FloatArray:
    """The age at which each row's risk is 0, or NaN if the model does not know it."""
    time = final._model_rows(X, np.zeros(1)).time_at_risk if _has_intervals(final) else None
    start_age = final._scope.start_age
    return np.full(n_rows, start_age, dtype=float) if time is None else -time[:, 0]


def _from_start(
    ages: FloatArray, curves: FloatArray, start: float
) -> tuple[FloatArray, FloatArray, slice]:
    """With a point at the start, if the next age is so near that a line to it invents nothing."""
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
