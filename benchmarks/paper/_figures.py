"""One figure for each question that the studies answer."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.paper._fits import TERMS
from benchmarks.paper._summaries import agrees

# Okabe and Ito's colours, which survive colour blindness.
_COLOURS = {"A": "#0072B2", "B": "#D55E00", "Im": "#009E73"}
_MODELS = {
    "forest": ("Forest", "#0072B2", "o"),
    "ecdf": ("Stratified ECDF", "#009E73", "s"),
    "cox": ("Cox", "#D55E00", "^"),
    "gap_cox": ("Gap-time Cox", "#CC79A7", "D"),
    "true": ("True G", "black", "x"),
}
_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 0}


def _panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 0.6 + 2.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def _add_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _select(table: pd.DataFrame, **values: Any) -> pd.DataFrame:
    """The rows with these values. `censoring="forest"` takes a forest of any node size."""
    keys = table.replace({"censoring": {r"^forest_.*": "forest"}}, regex=True)
    return table[(keys[list(values)] == pd.Series(values)).all(axis=1)]


def agreement(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(1, 3)
    close = agrees(table)
    for ax, name in zip(axes, ("smean", "ssd", "smese"), strict=True):
        for rows, style in (
            (table[close[name]], {"label": "agrees", "marker": ".", "color": _COLOURS["A"]}),
            (table[~close[name]], {"label": "differs", "marker": "x", "color": _COLOURS["B"]}),
        ):
            ax.plot(rows[f"paper_{name}"], rows[name], linestyle="", **style)
        ax.axline((1, 1), (2, 2), **_GUIDE)
        scale = "linear" if name == "smean" else "log"
        ax.set(title=name.upper(), xlabel="The paper", ylabel="Ours", xscale=scale, yscale=scale)
    return _add_legend(figure)


def risk_set(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(1, 3)
    for ax, term in zip(axes, TERMS, strict=True):
        for shift, (approach, colour) in zip((-0.12, 0, 0.12), _COLOURS.items(), strict=True):
            rows = _select(table, scenario="2", censoring="forest", term=term, approach=approach)
            label = "Im et al." if approach == "Im" else approach
            bias = rows["smean"] - rows["true"]
            ax.errorbar(rows["age"] + shift, bias, rows["ssd"], fmt="o", color=colour, label=label)
        ax.axhline(0, **_GUIDE)
        ax.set(title=term, xlabel="Age", xticks=rows["age"])
    axes[0].set_ylabel("Bias, plus and minus SSD")
    return _add_legend(figure)


def censoring_models(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(2, 3, sharex=True)
    for row, approach in zip(axes, "AB", strict=True):
        for name, (label, colour, marker) in _MODELS.items():
            rows = _select(table, scenario="1.1", term="z1", approach=approach, censoring=name)
            measures = {
                "Bias": (rows["smean"] - rows["true"], 0.0),
                "SMESE / SSD": (rows["smese"] / rows["ssd"], 1.0),
                "Coverage": (rows["coverage"], 0.95),
            }
            for ax, (title, (values, ideal)) in zip(row, measures.items(), strict=True):
                ax.plot(rows["age"], values, color=colour, marker=marker, label=label)
                ax.axhline(ideal, **_GUIDE)
                ax.set(title=f"{title}, approach {approach}", xticks=rows["age"])
        row[1].set_ylim(0.2, 1.4)  # a few fits near having no root would flatten the rest
    figure.supxlabel("Age", fontsize="medium")
    return _add_legend(figure)


def node_size(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(2, 3, sharex=True)
    size = pd.to_numeric(table["censoring"].str.removeprefix("forest_"), errors="coerce")
    table = table.assign(size=size).sort_values("size")
    for row, age in zip(axes, (35, 40), strict=True):
        for ax, term in zip(row, TERMS, strict=True):
            for approach in "AB":
                rows = _select(table, age=age, term=term, approach=approach)
                given, colour = rows["size"].notna(), _COLOURS[approach]
                ax.plot("size", "rsmse", "o-", data=rows[given], color=colour, label=approach)
                chosen = rows.loc[~given, "rsmse"].item()
                ax.axhline(chosen, color=colour, linestyle="--", label=f"{approach}, out of bag")
            ax.set(title=f"{term}, age {age}", xscale="log", ylim=(0, None))
            ax.set_xticks([15, 50, 200, 500, 3500], ["15", "50", "200", "500", "3,500"])
        row[0].set_ylabel("RSMSE")
    figure.supxlabel("Node size", fontsize="medium")
    return _add_legend(figure)


def efficiency(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(2, 3, sharex=True)
    for row, scenario in zip(axes, ("1.1", "1.2"), strict=True):
        for ax, term in zip(row, TERMS, strict=True):
            rows = _select(table, scenario=scenario, term=term)
            ax.plot("age", "difference", "o-", data=rows, color=_COLOURS["A"], label="median")
            band = rows["age"], rows["lower_quartile"], rows["upper_quartile"]
            ax.fill_between(*band, color=_COLOURS["A"], alpha=0.2, lw=0, label="quartiles")
            ax.axhline(0, **_GUIDE)
            ax.set(title=f"{term}, scenario {scenario}", xticks=[21, 25, 30, 35, 40])
        row[0].set_ylabel("Variance of A less that of B")
    figure.supxlabel("Age", fontsize="medium")
    return _add_legend(figure)


def curves(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(4, len(_MODELS), sharex=True, sharey="row")
    figure.set_figheight(8)
    for row, errors, scenario in zip(axes[::2], axes[1::2], ("2", "3"), strict=True):
        for ax, below, (name, (title, _, _)) in zip(row, errors, _MODELS.items(), strict=True):
            for approach in "AB":
                rows = _select(table, scenario=scenario, censoring=name, approach=approach)
                ages, colour = rows["age"], _COLOURS[approach]
                for panel, origin in ((ax, 0.0), (below, rows["true"])):
                    panel.plot(ages, rows["survival"] - origin, color=colour, label=approach)
                    band = rows["lower"] - origin, rows["upper"] - origin
                    panel.fill_between(ages, *band, color=colour, alpha=0.2, lw=0)
            ax.plot(ages, rows["true"], "k.", label="truth")
            ax.set_title(title)
            below.axhline(0, **_GUIDE)
        row[0].set_ylabel(f"Event-free, scenario {scenario}")
        errors[0].set_ylabel("Less the truth")
    figure.supxlabel("Age", fontsize="medium")
    return _add_legend(figure)


def generators(table: pd.DataFrame) -> Figure:
    figure, axes = _panels(1, 2, sharey=True)
    shifts = np.linspace(-1, 1, len(_MODELS))
    for ax, approach in zip(axes, "AB", strict=True):
        for shift, (name, (label, colour, marker)) in zip(shifts, _MODELS.items(), strict=True):
            rows = _select(table, approach=approach, censoring=name)
            points = rows["age"] + shift, rows["difference"], 2 * rows["mc_error"]
            ax.errorbar(*points, fmt=marker, markersize=4, color=colour, label=label)
        ax.axhline(0, **_GUIDE)
        ax.set(title=f"Approach {approach}", xlabel="Age")
    axes[0].set_ylabel("Backward less inversion")
    return _add_legend(figure)
