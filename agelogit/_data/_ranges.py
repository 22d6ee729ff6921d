"""Where a column's values lie, in a form that can be published."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from agelogit._utils import FloatArray

_RANK = 5  # the most extreme rows before this one have no say
_FEWEST_STEPS = 20
_SAMPLE = 2000


@dataclass(frozen=True)
class Range:
    """From the fifth smallest value to the fifth largest, rounded outward."""

    low: float
    high: float
    is_binary: bool = False  # every value was 0 or 1


def range_of(values: FloatArray) -> Range | None:
    """None if there are too few rows to hide among."""
    sample = values[:: len(values) // _SAMPLE + 1]
    if all(((some == 0) | (some == 1)).all() for some in (sample, values)):
        return Range(0.0, 1.0, is_binary=True)
    if len(values) < 2 * _RANK:
        return None
    # The sample's limits lie inside the column's, so few rows are left to sort.
    ordered = np.sort(sample)
    inner_low, inner_high = ordered[_RANK - 1], ordered[-_RANK]
    below = np.append(values[values < inner_low], [inner_low] * _RANK)
    above = np.append(values[values > inner_high], [inner_high] * _RANK)
    low, high = float(np.sort(below)[_RANK - 1]), float(np.sort(above)[-_RANK])
    if not math.isfinite(span := high - low):
        return None
    step = _round_step((span or abs(high) or 1.0) / _FEWEST_STEPS)
    return Range(max(_rounded(low, step, ROUND_FLOOR)), min(_rounded(high, step, ROUND_CEILING)))


def _round_step(most: float) -> Decimal:
    """1, 2 or 5 times a power of ten."""
    unit = Decimal(1).scaleb(Decimal(most).adjusted())
    return unit * max(digit for digit in (1, 2, 5) if digit == 1 or digit * unit <= most)


def _rounded(value: float, step: Decimal, direction: str) -> list[float]:
    """To the step, and to one digit, which keeps a small positive limit from becoming 0."""
    exact = Decimal(repr(value))
    units = step, Decimal(1).scaleb(exact.adjusted())
    return [float((exact / unit).to_integral_value(direction) * unit) + 0.0 for unit in units]
