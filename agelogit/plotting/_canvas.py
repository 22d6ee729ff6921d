"""What every figure shares: axes, styles, bands, and text that is shown as it is."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from agelogit._utils import BoolArray, FloatArray, capitalised, import_extra

# Okabe and Ito's colours without the yellow. Lengths 7, 4 and 5 repeat together only after 140.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")
_MARKERS = ("o", "s", "^", "D", "v")
GUIDE = {"color": "0.55", "linewidth": 0.8, "zorder": 1}


def style(series: int) -> dict[str, Any]:
    """Colour, line and marker all differ, so that series stay apart in grey print too."""
    return {
        "color": COLOURS[series % len(COLOURS)],
        "linestyle": LINES[series % len(LINES)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "markersize": 3.5,
    }


def line_style(series: int) -> dict[str, Any]:
    """For a curve with too many points to mark."""
    return {name: style(series)[name] for name in ("color", "linestyle")}


def new_figure(width: float, height: float) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def one_axes(ax: Any, width: float = 6.0, height: float = 4.0) -> Any:
    if ax is None:
        return new_figure(width, height).add_subplot()
    if not hasattr(ax, "plot"):
        raise ValueError(f"ax must be one Matplotlib Axes here, not a {type(ax).__name__}.")
    return ax


def new_panels(count: int) -> Any:
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    figure = new_figure(max(3.3 * columns, 6.0), 2.6 * rows + 0.9)
    return np.array([figure.add_subplot(rows, columns, at + 1) for at in range(count)])


def wrapped(text: object, width: int = 32) -> str:
    return textwrap.fill(str(text), width)


def legend(owner: Any, entries: Sequence[tuple[Any, object]], **options: Any) -> None:
    """Matplotlib would hide a label that starts with _ and typeset one with two $ as maths."""
    handles = [handle for handle, _ in entries]
    box = owner.legend(handles, ["label"] * len(handles), frameon=False, handlelength=3, **options)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=wrapped(label, 48), parse_math=False)


def label_rows(ax: Any, labels: Sequence[object]) -> None:
    """Name the rows of a forest plot, from the top down."""
    ax.set_yticks(range(len(labels)), [wrapped(label) for label in labels], parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def shade_ages(ax: Any, ages: FloatArray, unsupported: BoolArray) -> list[tuple[Any, str]]:
    """Shade the ages that follow-up barely reaches, and return the legend's entry if any."""
    order = np.argsort(ages)
    ages, entries = ages[order], []
    edges = np.concatenate([ages[:1], (ages[:-1] + ages[1:]) / 2, ages[-1:]])
    weak = np.pad(unsupported[order], 1)
    for start, stop in np.flatnonzero(np.diff(weak)).reshape(-1, 2):
        shade = ax.axvspan(edges[start], edges[stop], color="0.9", linewidth=1, zorder=0)
        entries = [(shade, "too little follow-up")]
    return entries


def label_ages(ax: Any, name: str = "age") -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.set_xlabel(capitalised(name), parse_math=False)


def plain_log_ticks(axis: Any) -> None:
    """Ratios read better as 0.5, 1, 2 than as powers of ten. Call it after drawing."""
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high < 12 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 3, 5, 7)))
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def band(ax: Any, ages: FloatArray, lower: FloatArray, upper: FloatArray, colour: str) -> None:
    """Shade between the limits. An age with no neighbour to join gets a bar."""
    ax.fill_between(ages, lower, upper, color=colour, alpha=0.15, linewidth=0)
    shown = np.pad(np.isfinite(lower), 1)
    alone = shown[1:-1] & ~shown[:-2] & ~shown[2:]
    if alone.any():
        ax.vlines(ages[alone], lower[alone], upper[alone], color=colour, linewidth=1.2)


def crosses(ax: Any, x: FloatArray, y: FloatArray, colour: str, transform: Any) -> Any:
    """Mark where there is no estimate."""
    return ax.plot(x, y, "x", color=colour, markersize=5, transform=transform)[0]


def percent(level: float) -> str:
    return f"{100 * level:g}%"
