"""The report's figures, as SVG. Each is small, so that the page can arrange them for any width."""

import base64
import io
import re
import textwrap
import warnings
from collections.abc import Callable
from functools import partial
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np

from agelogit._utils import import_extra
from agelogit.plotting import plot_coefficients, plot_effects
from agelogit.report._cautions import stands_alone
from agelogit.report._cohort import FEWEST_SHOWN, Study, round_ages
from agelogit.report._page import between, decimals_for, fitted_ages, label
from agelogit.report._risks import ExposureRisks

_MOST_PANELS, _MOST_CURVES = 24, 10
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


def _picture(description: str, size: tuple[float, float], draw: Callable[[Any], Any]) -> Picture:
    """Draw one figure as SVG, leaving pyplot alone and ignoring the caller's Matplotlib style."""
    style, figures = (import_extra(f"matplotlib.{name}", "report") for name in ("style", "figure"))
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        figure, svg = figures.Figure(size, layout="constrained"), io.StringIO()
        draw(figure.add_subplot())
        figure.savefig(svg, format="svg", metadata={"Date": None}, bbox_inches="tight")
    encoded = base64.b64encode(_NOT_XML.sub("", svg.getvalue()).encode()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", description)


def follow_up_picture(study: Study) -> Picture | None:
    """The number at risk at round ages. `plot_follow_up` would show every entry and exit."""
    outcome, ages = study.cohort.outcome, round_ages(study, 50)
    if len(ages) < 2:
        return None
    tertiles = study.quantiles(outcome.entry, [1 / 3, 2 / 3])
    cuts = np.unique(tertiles.round(max(decimals_for(np.ptp(tertiles)) - 1, 0)))
    sizes = np.bincount(np.searchsorted(cuts, outcome.entry), study.subjects_per_row, len(cuts) + 1)
    counts, names = [], []
    for low, high in pairwise([-np.inf, *(cuts if sizes.min() >= FEWEST_SHOWN else []), np.inf]):
        counted = study.subjects_per_row * ((outcome.entry > low) & (outcome.entry <= high))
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
            ax.legend(areas, names, title="Age at entry", frameon=False, **place)
        ax.set(xlabel=study.clock.capitalize(), ylabel="Subjects at risk", xlim=ages[[0, -1]])
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.locator_params(axis="y", integer=True)

    return _picture(f"The number of subjects at risk, by {study.clock}", (5.4, 2.9), draw)


def drawn_terms(study: Study) -> list[str]:
    return list(compress(study.model.estimates.terms, stands_alone(study.model)))[:_MOST_PANELS]


def odds_ratio_pictures(study: Study) -> list[Picture]:
    """A curve for each term, or at one age a forest plot."""
    terms, model = drawn_terms(study), study.model

    def draw(chosen: list[str], ax: Any) -> None:
        plot_coefficients(model.final, terms=chosen, odds_ratio=True, ax=ax)
        if model.is_across_ages:
            ax.set_xlabel(study.clock.capitalize())
            if ax.get_legend():  # it would cover the curve, so the caption explains the marks
                ax.get_legend().remove()
        else:
            ax.set_title("")

    if model.is_across_ages:
        what = f"by {study.clock}"
        return [
            _picture(f"Odds ratio of {t} {what}", (3.3, 2.4), partial(draw, [t])) for t in terms
        ]
    size = 6.0, 0.9 + 0.32 * len(terms)
    return [_picture("The odds ratios", size, partial(draw, terms))] if terms else []


def risk_pictures(study: Study, risks: ExposureRisks) -> list[Picture]:
    """The crude curves, then the standardised ones, on the same axes."""
    ages = fitted_ages(study.model)
    if len(ages) < 2 or len(risks.values) > _MOST_CURVES:
        return []
    standardised = [risks.curve(at) for at in range(len(risks.values))]
    highest = max(np.nan_to_num(one[["risk", "upper"]]).max() for one in standardised + risks.crude)

    def draw(title: str, curves: list[Any], names: list[str], ax: Any) -> None:
        # Both go through `plot_effects`, so that each group has one style and the same shading.
        table = risks.standardised.copy()
        for at, curve in enumerate(curves):
            columns = [table.columns.get_loc(name) for name in ("risk", "lower", "upper")]
            own = curve.reindex(table.index.unique("age"))[["risk", "lower", "upper"]]
            table.iloc[at :: len(curves), columns] = own.to_numpy()
        spare = ax.figure.add_subplot()
        plot_effects(table, risks.comparison, ax=[ax, spare])
        spare.remove()
        box = ax.get_legend()
        for text, name in zip(box.get_texts(), names, strict=False):
            text.set_text(textwrap.fill(name, 32))
        box.set_title(textwrap.fill(risks.name, 32), {"size": "small"})
        box.set_alignment("left")
        ax.set(title=title, xlabel=study.clock.capitalize(), ylabel="Risk (95% CI)")
        ax.set_ylim(0, min(1.05 * highest, 1.0) or 1.0)
        ax.yaxis.set_major_formatter(lambda risk, _: f"{100 * risk:g}%")

    values = [label(value) for value in risks.values]
    panels = [("Crude", risks.crude, list(risks.groups)), ("Standardised", standardised, values)]
    return [
        _picture(f"{panel[0]} risk by {risks.name}", (3.9, 3.2), partial(draw, *panel))
        for panel in panels
    ]
