"""Numbers and lists as a journal prints them, and the table that a page shows."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

NO_VALUE, DOUBT = "\N{EN DASH}", "\N{DAGGER}"
_MOST_DECIMALS = 8
_HUGE = 1e5


@dataclass(frozen=True)
class Row:
    """Without cells, it is the heading of the indented rows that follow."""

    label: str
    cells: Sequence[str] = ()
    is_indented: bool = False


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Row]
    footnotes: Sequence[str] = field(default_factory=list)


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
    return f"{count:,.0f} ({shown}%)" if total else "0"


def ratio(estimate: float, lower: float, upper: float) -> str:
    """Two decimals, or as many as show each number, and keep the limits apart."""
    decimals = max(2, _decimals_to_show((upper - lower) / 2))

    def one(value: float) -> str:
        if value >= _HUGE or value < 1 / _HUGE:
            return f"{value:.1e}"
        return f"{value:.{max(decimals if value < 100 else 0, _decimals_to_show(value))}f}"

    return f"{one(estimate)} ({one(lower)} to {one(upper)})"


def percentage(estimate: float, lower: float, upper: float) -> str:
    """Of a risk or a difference. The heading has the sign %."""
    if math.isnan(estimate):
        return NO_VALUE
    values = 100 * np.array([estimate, lower, upper])
    # Separation leaves a trace of risk, where the solver stopped.
    size = abs(values[0].round(3)) if math.isnan(lower) else np.ptp(values) / 2
    decimals = max(1, _decimals_to_show(size))
    point, low, high = (f"{value:z.{min(decimals, 4)}f}" for value in values)
    return f"{point} (no interval)" if math.isnan(lower) else f"{point} ({low} to {high})"


def as_p(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"


def decimals_for(spread: Any) -> int:
    """Enough for two digits of the spread."""
    return max(0, _decimals_to_show(spread / 10))


def _decimals_to_show(value: float) -> int:
    """Those that reach its first digit."""
    if not 0 < value < math.inf:
        return 0
    return min(-math.floor(math.log10(value)), _MOST_DECIMALS)


def only_if(condition: Any, words: str) -> str:
    return words if condition else ""


def plural(word: str, count: int) -> str:
    return word if count == 1 else f"{word}s"


def by_age(age: float, clock: str, doubtful: Collection[float]) -> str:
    return f"By {clock} {number(age)}{only_if(age in doubtful, DOUBT)}"


def joined(words: Iterable[str], most: int = 8) -> str:
    *first, last = words
    if len(first) >= most:
        first, last = first[: most - 1], f"{len(first) + 2 - most} more"
    return f"{', '.join(first)} and {last}" if first else last


def some_ages(chosen: Iterable[float], among: Iterable[float], clock: str) -> str:
    """Such as "ages 21 to 25 and 30": three or more neighbours make a range."""
    wanted, words = set(chosen), []
    for is_chosen, group in groupby(sorted(among), wanted.__contains__):
        run = [number(age) for age in group if is_chosen]
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return f"{plural(clock, len(wanted))} {joined(words, 12)}"
