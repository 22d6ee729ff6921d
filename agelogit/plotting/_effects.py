"""Standardised risks beside their differences."""

from typing import Any

import numpy as np
import pandas as pd

from agelogit.plotting import _canvas as canvas


def plot_effects(risks: pd.DataFrame, comparison: pd.DataFrame, *, ax: Any = None) -> Any:
    """Plot the standardised risk under each exposure, and the differences from the reference.

    Ages that follow-up barely reaches are grey.

    Parameters
    ----------
    risks : DataFrame
        From `effects.standardized_risks`.
    comparison : DataFrame
        From `effects.compare_risks`, for the same model and exposure.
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
    since = "entry" if about["start_age"] is None else f"{about['clock']} {about['start_age']:g}"
    panels = [
        (risks, "risk", values, f"Standardised risk since {since}", ""),
        (differences, "estimate", compared, "Risk difference", f" against {_text(reference)}"),
    ]
    for panel, (table, column, shown, title, against) in zip(axes, panels, strict=True):
        entries = []
        for value in shown:
            curve = table[table.index.get_level_values("value") == value].droplevel("value")
            curve, style = curve.sort_index(), canvas.style(values.index(value))
            ages, limits = curve.index.to_numpy(), curve[["lower", "upper"]].to_numpy().T
            canvas.band(panel, ages, limits[0], limits[1], style["color"])
            (line,) = panel.plot(ages, curve[column].to_numpy(), **style)
            entries.append((line, f"{exposure} = {_text(value)}{against}"))
        entries += canvas.shade_ages(panel, ages, np.isin(ages, about["unsupported_ages"]))
        canvas.legend(panel, entries, fontsize="small")
        kind = "band" if table.attrs["simultaneous"] else "CI"
        panel.set_ylabel(f"{title} ({canvas.percent(table.attrs['level'])} {kind})")
        canvas.label_ages(panel, about["clock"])
    axes[0].set_ylim(bottom=0)
    return axes


def _check(table: Any, argument: str, index: list[str], function: str) -> None:
    if not isinstance(table, pd.DataFrame) or table.index.names != index or not table.attrs:
        raise ValueError(f"{argument} must be a table from effects.{function}, as it is returned.")


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
