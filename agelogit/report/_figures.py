"""The report's figures, as SVG. Each is small, so that the page can arrange them for any width."""

import base64
import io
import re
import textwrap
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from agelogit._utils import FloatArray, import_extra
from agelogit.plotting._internal import canvas
from agelogit.report._cohort import FEWEST_SHOWN, Study, round_ages
from agelogit.report._page import between, decimals_for, fitted_ages, only_if
from agelogit.report._participants import Flow
from agelogit.report._risks import ExposureRisks
from agelogit.report._variables import Line, VariableTable

MOST_PANELS, _MOST_CURVES = 24, 10
_MOST_STRATA = 3  # more bands in one panel hide each other
_DOTS_PER_INCH = 300  # what journals ask for
_LONGEST_NAME = 80
_SHORT_NAME = 22  # two fit beside each other in a legend
_BLUES = ("#0b4f82", "#3f8fc5", "#a9cfe8")
_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, in any script
    "svg.hashsalt": "agelogit",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "0.45",
}
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Picture(NamedTuple):
    source: str
    description: str
    figure: Any = None  # Matplotlib's


@contextmanager
def _own_style() -> Iterator[None]:
    """Whatever the caller's Matplotlib style is."""
    style = import_extra("matplotlib.style", "report")
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        yield


def _picture(description: str, size: tuple[float, float], draw: Callable[[Any], Any]) -> Picture:
    """Draw one figure as SVG, leaving pyplot alone."""
    with _own_style():
        figure = import_extra("matplotlib.figure", "report").Figure(size, layout="constrained")
        draw(figure.add_subplot())
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None}, bbox_inches="tight")
    encoded = base64.b64encode(_NOT_XML.sub("", svg.getvalue()).encode()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", description, figure)


def pictures(figures: Iterable[tuple[str, tuple[float, float], Any]]) -> list[Picture]:
    """For other modules: from each figure's description, size, and function that draws on axes."""
    return [_picture(*one) for one in figures]


def figure_files(pictures: Iterable[Picture]) -> dict[str, bytes]:
    """Each as SVG and PNG, under a name from its description that any file system takes."""
    files: dict[str, bytes] = {}
    for picture in pictures:
        plain = unicodedata.normalize("NFKD", picture.description).encode("ascii", "ignore")
        stem = "_".join(re.findall("[a-z0-9]+", plain.decode().lower()))[:_LONGEST_NAME].strip("_")
        names = (stem if at == 1 else f"{stem}_{at}" for at in count(1))
        name, png = next(name for name in names if f"{name}.svg" not in files), io.BytesIO()
        with _own_style():
            picture.figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight")
        files[f"{name}.svg"] = base64.b64decode(picture.source.partition(",")[2])
        files[f"{name}.png"] = png.getvalue()
    return files


def flow_picture(flow: Flow) -> Picture | None:
    """The participant flow, as boxes from the top down, with those who leave it to the right."""
    if len(flow.stages) < 2:
        return None
    boxes: list[tuple[float, float, list[str], str]] = []
    arrows, depth = [], 0.0  # in lines of text from the top
    for stage in flow.stages:
        lines = [part for line in stage.lines for part in textwrap.wrap(line, 38)]
        if boxes:
            left = [part for line in stage.left_out for part in textwrap.wrap(line, 40)]
            gap = len(left) + 2.4 if left else 1.8
            arrows.append(((0.22, depth), (0.22, depth + gap)))
            if left:
                boxes.append((0.53, depth + 0.7, left, "white"))
                arrows.append(((0.22, depth + gap / 2), (0.53, depth + gap / 2)))
            depth += gap
        boxes.append((0.0, depth, lines, "#e8f1f8"))
        depth += len(lines) + 1

    def draw(ax: Any) -> None:
        patches = import_extra("matplotlib.patches", "report")
        for x, top, lines, colour in boxes:
            edge = {"edgecolor": _BLUES[0], "facecolor": colour, "linewidth": 0.8}
            ax.add_patch(patches.Rectangle((x, top), 0.47, len(lines) + 1, clip_on=False, **edge))
            for at, line in enumerate(lines):
                ax.text(x + 0.015, top + at + 1, line, va="center")
        tip = {"arrowstyle": "-|>", "color": _BLUES[0], "shrinkA": 0, "shrinkB": 0, "lw": 0.8}
        for start, end in arrows:
            ax.annotate("", end, start, arrowprops=tip)
        ax.set(xlim=(0, 1), ylim=(depth, 0))
        ax.set_axis_off()

    return _picture("Participant flow", (6.0, 0.19 * depth), draw)


def follow_up_picture(study: Study) -> Picture | None:
    """The number at risk at round ages. `plot_follow_up` would show every entry and exit."""
    outcome, ages = study.cohort.outcome, round_ages(study, 50)
    if len(ages) < 2:
        return None
    entry = outcome.own_entry
    tertiles = study.quantiles(entry, [1 / 3, 2 / 3])
    cuts = np.unique(tertiles.round(max(decimals_for(np.ptp(tertiles)) - 1, 0)))
    sizes = np.bincount(np.searchsorted(cuts, entry), study.subjects_per_row, len(cuts) + 1)
    counts, names = [], []
    for low, high in pairwise([-np.inf, *(cuts if sizes.min() >= FEWEST_SHOWN else []), np.inf]):
        counted = study.subjects_per_row * ((entry > low) & (entry <= high))
        # Those who have started by each age and not yet left.
        started, left = (
            np.bincount(np.searchsorted(ages, own), counted, len(ages) + 1)
            for own in (study.start, outcome.time)
        )
        counts.append(np.cumsum(started - left)[:-1])
        names.append(between(low, high))

    def draw(ax: Any) -> None:
        areas = ax.stackplot(ages, counts, colors=_BLUES if len(counts) > 1 else _BLUES[1:])
        if len(counts) > 1:
            place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": len(names)}
            ax.legend(
                areas, names, title=study.words.in_units("Age at entry"), frameon=False, **place
            )
        ax.set(xlabel=study.words.axis, ylabel="Subjects at risk", xlim=ages[[0, -1]])
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.locator_params(axis="y", integer=True)

    return _picture(f"Subjects at risk by {study.clock}", (5.4, 2.9), draw)


class Panel(NamedTuple):
    """One comparison, such as a level against the reference, in one or more strata."""

    variable: str
    comparison: str
    lines: list[Line]

    @property
    def title(self) -> str:
        return f"{self.variable}, {self.comparison}"


def panels_of(table: VariableTable) -> list[Panel]:
    """The adjusted odds ratios. Those of a curve's values are in its dose-response figure."""
    panels = []
    for block in table.blocks:
        lines = [one for one in block.lines if one.estimates is not None and not one.is_unadjusted]
        if block.kind == "curve":  # a logarithm also has the odds ratio of a doubling
            steps = {one.label for one in block.effect.comparisons if one.value is None}
            lines = [one for one in lines if one.label in steps]
        against = next((f" against {one.label}" for one in lines if one.is_reference), "")
        for label in dict.fromkeys(one.label for one in lines if not one.is_reference):
            strata = [one for one in lines if one.label == label]
            for at in range(0, len(strata), _MOST_STRATA):
                panels.append(Panel(block.label, label + against, strata[at : at + _MOST_STRATA]))
    return panels


def limits_of(line: Line) -> Any:
    """Ages in rising order by (odds ratio, lower, upper), with NaN where there is no interval."""
    assert line.estimates is not None
    values = line.estimates.sort_index().to_numpy()
    return np.where((np.isfinite(values) & (values > 0)).all(axis=1, keepdims=True), values, np.nan)


def odds_ratio_pictures(table: VariableTable) -> list[Picture]:
    """A curve over the ages for each comparison, or at one age a forest plot."""
    panels, words, ages = panels_of(table)[:MOST_PANELS], table.words, np.sort(table.ages)
    if len(ages) == 1:
        return [_forest(panels, words.at(ages[0]))] if panels else []

    def draw(panel: Panel, ax: Any) -> None:
        entries = []
        for series, line in enumerate(panel.lines):
            (ratio, lower, upper), style = limits_of(line).T, canvas.style(series)
            canvas.band(ax, ages, lower, upper, style["color"])
            entries.append((ax.plot(ages, ratio, **style)[0], line.stratum))
            absent = ages[np.isnan(ratio)]
            edge = np.full(len(absent), 0.03 + 0.05 * series)
            canvas.crosses(ax, absent, edge, style["color"], ax.get_xaxis_transform())
        canvas.shade_ages(ax, words.model.labels, words.model.unsupported)
        ax.axhline(1, **canvas.GUIDE)
        ax.set(yscale="log", ylabel="Odds ratio (95% CI)")
        title = f"{canvas.wrapped(panel.variable, 36)}\n{canvas.wrapped(panel.comparison, 36)}"
        ax.set_title(title, fontsize="medium")
        canvas.plain_log_ticks(ax.yaxis)
        canvas.label_ages(ax, words.axis)
        if panel.lines[0].stratum:
            canvas.legend(ax, entries, fontsize="small")

    return [
        _picture(f"Odds ratio of {one.title}, by {words.clock}", (3.3, 2.6), partial(draw, one))
        for one in panels
    ]


def _forest(panels: list[Panel], when: str) -> Picture:
    lines = [(panel.title, line) for panel in panels for line in panel.lines]
    names = [title + only_if(line.stratum, f" ({line.stratum})") for title, line in lines]
    ratio, lower, upper = np.vstack([limits_of(line) for _, line in lines]).T

    def draw(ax: Any) -> None:
        rows, colour = np.arange(len(lines), dtype=float), canvas.COLOURS[0]
        ax.hlines(rows, lower, upper, color=colour)
        ax.plot(ratio, rows, "o", color=colour, markersize=5)
        absent = rows[np.isnan(ratio)]
        canvas.crosses(ax, np.full(len(absent), 0.02), absent, colour, ax.get_yaxis_transform())
        ax.axvline(1, **canvas.GUIDE)
        ax.set(xscale="log", xlabel=f"Odds ratio by {when} (95% CI)")
        canvas.label_rows(ax, names)
        canvas.plain_log_ticks(ax.xaxis)

    n_lines = max(canvas.wrapped(name).count("\n") + 1 for name in names)
    return _picture("Odds ratios", (6.0, 0.9 + (0.17 + 0.14 * n_lines) * len(names)), draw)


def dose_response_pictures(table: VariableTable, ages: FloatArray) -> list[Picture]:
    curves = table.dose_responses(ages)[:MOST_PANELS]
    return [_picture(description, (3.9, 3.0), draw) for description, draw in curves]


def risk_pictures(study: Study, risks: ExposureRisks) -> list[Picture]:
    """The crude curves, then the standardised ones, on the same axes."""
    model, words, ages = study.model, study.words, fitted_ages(study.model)
    if len(ages) < 2 or len(risks.values) > _MOST_CURVES:
        return []
    standardised = [risks.curve(at) for at in range(len(risks.values))]
    highest = max(np.nan_to_num(one[["risk", "upper"]]).max() for one in standardised + risks.crude)

    def draw(title: str, curves: list[Any], names: list[str], ax: Any) -> None:
        entries, every = [], np.sort(model.labels)
        for series, at in enumerate(risks.order):
            risk, lower, upper = curves[at].reindex(every)[["risk", "lower", "upper"]].to_numpy().T
            style = canvas.style(series)
            canvas.band(ax, every, lower, upper, style["color"])
            entries.append((ax.plot(every, risk, **style)[0], names[at]))
        entries += canvas.shade_ages(ax, model.labels, model.unsupported)
        heading = {"title": canvas.wrapped(risks.name), "title_fontsize": "small"}
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}  # or it may hide a curve
        n_columns = 2 if max(len(name) for _, name in entries) <= _SHORT_NAME else 1
        canvas.legend(ax, entries, fontsize="small", ncols=n_columns, **heading, **below)
        canvas.label_ages(ax, words.axis)
        of_event = only_if(words.labels.event, f" of {words.event}")
        ax.set(title=title, ylabel=canvas.wrapped(f"Risk{of_event} (95% CI)", 40))
        ax.set_ylim(0, min(1.05 * highest, 1.0) or 1.0)
        ax.yaxis.set_major_formatter(lambda risk, _: f"{100 * risk:g}%")

    size = 3.9, 3.3 + 0.15 * len(risks.values)
    panels = [
        ("Crude", risks.crude, risks.group_names),
        ("Standardised", standardised, risks.value_names),
    ]
    return [
        _picture(f"{panel[0]} risk by {risks.name}", size, partial(draw, *panel))
        for panel in panels
    ]
