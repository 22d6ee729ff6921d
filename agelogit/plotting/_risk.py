"""Predicted risks with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agelogit._estimators import ages_of, is_across_ages, model_and_input
from agelogit.plotting import _canvas as canvas

_MOST_CURVES = 7  # one per colour
_MOST_NAMED_ROWS = 30


def plot_risk(
    model: Any,
    X: Any,
    *,
    labels: Sequence[object] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot each subject's predicted risk with its interval: against age, or at one age.

    The risk is that of the event between entry and the age. A curve means nothing at ages
    before its subject's entry. More than seven curves are drawn thin, without intervals.

    Parameters
    ----------
    model : fitted model
        Any estimator of this package, or a pipeline or search around one.
    X : table of shape (n, p)
        The subjects, as `model.predict` takes them.
    labels : list of length n, optional
        Their names. By default the index of `X`, or the row numbers.
    level : float, default=0.95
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
    final, transformed = model_and_input(model, X)
    ages = ages_of(final)
    table = final.predict_interval(transformed, level=level)
    risk, lower, upper = (
        table[column].to_numpy().reshape(len(ages), -1) for column in ("risk", "lower", "upper")
    )
    names = _names(X, labels, risk.shape[1])
    interval = f"{canvas.percent(level)} CI"
    if not is_across_ages(final):
        ax = canvas.one_axes(ax, height=1.4 + 0.25 * min(len(names), _MOST_NAMED_ROWS))
        _draw_rows(ax, names, risk[0], lower[0], upper[0])
        ax.set_xlabel(f"Risk between entry and age {ages[0]:g} ({interval})")
        return ax

    ax = canvas.one_axes(ax)
    order = np.argsort(ages)
    ages, risk, lower, upper = ages[order], risk[order], lower[order], upper[order]
    if len(names) > _MOST_CURVES:
        ax.plot(ages, risk, color=canvas.COLOURS[0], linewidth=0.6, alpha=0.4)
        ax.set_ylabel("Risk since entry")
    else:
        entries = []
        for row, name in enumerate(names):
            style = canvas.style(row)
            canvas.band(ax, ages, lower[:, row], upper[:, row], style["color"])
            entries.append((ax.plot(ages, risk[:, row], **style)[0], name))
        canvas.legend(ax, entries, fontsize="small")
        ax.set_ylabel(f"Risk since entry ({interval})")
    ax.set_ylim(bottom=0)
    canvas.label_ages(ax)
    return ax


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
