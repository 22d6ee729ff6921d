"""What both pages are made of: numbers as a journal prints them, tables, and the HTML file."""

import math
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agelogit._estimators import CohortWording, ModelView
from agelogit._utils import FloatArray, import_extra, joined, with_unit, write_whole
from agelogit._version import __version__

NO_VALUE, DOUBT = "\N{EN DASH}", "\N{DAGGER}"
_MOST_DECIMALS = 8
_AGES_NAMED = 6  # what a sentence has room for
_ROUND_STEPS = (0.1, 0.5, 1, 2, 5, 10, 20, 50, 100, 500, 1000, 3, 4, 12, 365)
_HUGE = 1e5  # a ratio beyond this, or its inverse, is written with an exponent


class Cell(str):
    """A value with its interval, or a remark, in brackets. A page may set the two apart."""

    value: str
    bracket: str
    is_reference: bool


def cell(value: str, bracket: str, *, is_reference: bool = False) -> Cell:
    text = Cell(f"{value} ({bracket})")
    text.value, text.bracket, text.is_reference = value, bracket, is_reference
    return text


def reference(value: int, remark: str = "reference") -> Cell:
    return cell(str(value), remark, is_reference=True)


@dataclass(frozen=True)
class Row:
    """A row of a table. One without cells is the heading of the indented rows that follow."""

    label: str
    cells: Sequence[str] = ()
    is_indented: bool = False


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Row]
    footnotes: Sequence[str] = field(default_factory=list)
    spanner: tuple[str, int] | None = None  # a heading above the last so many columns


def number(value: float) -> str:
    """An age or a setting, with its digits but without rounding noise."""
    return f"{value:.10g}"


def between(low: float, high: float) -> str:
    """A range without its lower end. One end may be infinite."""
    above, up_to = f"over {number(low)}", f"up to {number(high)}"
    return up_to if low == -math.inf else above if high == math.inf else f"{above}, {up_to}"


def label(value: object) -> str:
    return number(value) if isinstance(value, float) else str(value)


def share(count: float, total: float) -> str:
    percent = 100 * count / total if total else math.nan
    shown = "<0.1" if 0 < percent < 0.05 else f"{percent:.1f}"
    return cell(f"{count:,.0f}", f"{shown}%") if total else "0"


def with_limits(value: float, lower: float, upper: float, *, decimals: int) -> str:
    return cell(f"{value:z.{decimals}f}", f"{lower:z.{decimals}f} to {upper:z.{decimals}f}")


def ratio(estimate: float, lower: float, upper: float) -> str:
    """A ratio and its confidence interval, with two decimals or more if the limits need them."""
    decimals = max(2, _decimals_to_show((upper - lower) / 2))

    def one(value: float) -> str:
        if value >= _HUGE or value < 1 / _HUGE:
            return f"{value:.1e}"
        return f"{value:.{max(decimals if value < 100 else 0, _decimals_to_show(value))}f}"

    return cell(one(estimate), f"{one(lower)} to {one(upper)}")


def percentage(estimate: float, lower: float, upper: float, *, unit: str = "") -> str:
    """A risk or a risk difference and its confidence interval, in per cent."""
    if math.isnan(estimate):
        return NO_VALUE
    values = 100 * np.array([estimate, lower, upper])
    # Separation leaves a trace of risk, where the solver stopped.
    size = abs(values[0].round(3)) if math.isnan(lower) else np.ptp(values) / 2
    decimals = max(1, _decimals_to_show(size))
    point, low, high = (f"{value:z.{min(decimals, 4)}f}" for value in values)
    return cell(point + unit, "no interval" if math.isnan(lower) else f"{low} to {high}")


def as_p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def decimals_for(spread: Any) -> int:
    """The number of decimals that shows two significant digits of the spread."""
    return max(0, _decimals_to_show(spread / 10))


def _decimals_to_show(value: float) -> int:
    """The number of decimals up to the first significant digit."""
    if not 0 < value < math.inf:
        return 0
    return min(-math.floor(math.log10(value)), _MOST_DECIMALS)


def only_if(condition: Any, words: str) -> str:
    return words if condition else ""


def by_age(age: float, words: CohortWording, doubtful: Collection[float] = ()) -> str:
    return f"By {words.at(age)}{only_if(age in doubtful, DOUBT)}"


def every_age(ages: Iterable[float], words: CohortWording) -> str:
    """Such as "ages 20, 25 and 30", or of many "16 ages from 20 to 35"."""
    shown, unit = list(map(number, ages)), words.labels.time_unit
    if len(shown) <= _AGES_NAMED:
        return with_unit(joined(shown), words.clock, unit, len(shown))
    return f"{len(shown)} {words.clock}s from {shown[0]} to {shown[-1]} {unit or ''}".rstrip()


def fitted_ages(model: ModelView) -> FloatArray:
    return np.sort(model.labels[model.fitted])


def few_round_ages(ages: FloatArray, most: int) -> FloatArray:
    """Of these rising ages, round ones if possible, or else evenly spread ones."""
    if len(ages) <= most:
        return ages
    for step in _ROUND_STEPS:
        round_ages = ages[np.isclose(ages / step, np.rint(ages / step), rtol=0, atol=1e-6)]
        if 3 <= len(round_ages) <= most and np.ptp(round_ages) >= 0.6 * np.ptp(ages):
            return round_ages
    return ages[np.linspace(0, len(ages) - 1, most).round().astype(int)]


def write_page(template: str, path: str | os.PathLike[str], **values: Any) -> None:
    write_whole(path, filled_page(template, **values))


def filled_page(template: str, **values: Any) -> bytes:
    """Fill a file of `_templates/`, escaping every value. In a script, use the filter `tojson`."""
    jinja = import_extra("jinja2", "report")
    environment = jinja.Environment(
        loader=jinja.PackageLoader("agelogit.report", "_templates"),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template(template).render(values, version=__version__)
    return bytes(page.encode(errors="backslashreplace"))  # a file's name need not be UTF-8


def about_doubt(is_marked: bool) -> list[str]:
    """The footnote for the dagger, if it marks a doubtful age."""
    return [f"{DOUBT} Not to be taken at face value: see Checks and warnings."] * is_marked
