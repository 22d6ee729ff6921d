"""Note values that are used as they stand, but may mean something else: 999, -1 or 44 years."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from agelogit._cli._tables._table import Column, Table, as_label
from agelogit._findings import warn
from agelogit._utils import FloatArray

_CODES = [9, 77, 88, 97, 98, 99, 99.9, 777, 888, 997, 998, 999, 999.9]
_CODES += [7777, 8888, 9997, 9998, 9999, 99_999, 999_999, 9_999_999]
_BESIDE_NINE = [7, 8]  # "refused" and "does not know", but alone too often a count
_SMALLEST_GAP = 3  # a rule of thumb, so that 9 is noted beside 0 and 1, but not beside 7
_FIRST_YEAR = 1800
_MONTHS_AMONG_AGES = 5  # a rule of thumb: so many fractions would rarely all be months by chance
_NEGATIVE_CODES = 9  # surveys use up to so many, as -1 to -9
_ROWS_OF_A_CODE = 5  # a rule of thumb: fewer may be the tail of the true values
_LONG_SCALE = 5  # a rule of thumb: a scale that reaches so far above 0 would not stop at -1
_FEW_LEVELS = 10  # a rule of thumb: so few values, such as 5 mg and 10 mg, may be meant as levels
_WITH_UNIT = re.compile(r"([$€£¥]?) ?([-+\u2212]?\d[\d.,]*) ?((?:%|°|[^\W\d_])(?:\S| \D)*)?")


def in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def number_and_unit(cell: Any) -> tuple[str, str] | None:
    """("44", "year") for "44 years". None for a cell that is not a number with a unit."""
    match = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
    # Digits in the unit would be a second number, as in 5ft10 or 1.2e3. Squares are kg/m2.
    if match is None or not (unit := match[1] + (match[3] or "")) or re.search(r"\d", _plain(unit)):
        return None
    return match[2], unit.casefold().removesuffix("s") or unit


def _plain(unit: str) -> str:
    return re.sub(r"(?<=m)\^?[23]", "", unit)


def without_unit(column: Column) -> Column:
    """The numbers of a measurement that is written with its unit, which would make it a factor."""
    if len(column.cells) <= _FEW_LEVELS or not any(map(number_and_unit, column.cells[:100])):
        return column
    parts = list(map(number_and_unit, column.cells))
    unit, count = Counter(part[1] for part in parts if part).most_common(1)[0]
    if count <= max(_FEW_LEVELS, len(parts) / 2):
        return column
    has_unit = [part is not None and part[1] == unit for part in parts]
    as_levels = f"If its values are levels, write C({in_formula(column.name)}) in the formula."
    if unit == "%":  # Excel stores 21% as 0.21, and shows it as its CSV does
        raise column.error(
            has_unit,
            "which is a percentage, and may stand for its number or for a hundredth of that",
            f"Write the column as plain numbers, without the % sign. {as_levels}",
        )
    column.refuse(
        np.logical_not(has_unit),
        f"among numbers with one unit, such as {column.first(has_unit)}",
        "Write them all in one unit; if it stands for a missing value, name it with --missing. "
        + as_levels,
    )
    warn("numbers_with_unit", column=column.name, unit=unit, term=in_formula(column.name))
    return replace(column, cells=[part[0] for part in parts if part])


def note_missing_codes(column: Column, numbers: FloatArray) -> None:
    """Note likely codes for a missing value. `numbers` has one for each distinct cell."""
    values, at = np.unique(numbers, return_inverse=True)
    counts = np.bincount(at[column.codes])
    if codes := sorted({*_far_codes(values), *_negative_codes(values, counts)}):
        is_code = np.isin(numbers, codes)
        where = {"count": column.by_row(is_code).sum(), "row": column.first_row(is_code).number}
        flag = _missing_flag(column.name, [f"{code:.10g}" for code in codes])
        warn("missing_value_code", column=column.name, codes=codes, flag=flag, **where)


def note_negative_reference(column: Column) -> None:
    """The lowest code is the reference, and surveys give "refused" and the like a negative one."""
    codes = sorted(code for code in column.value_labels if isinstance(code, int | float))
    is_scale = codes == [-1, 1] or (0 in codes and _is_symmetric(np.array(codes)))
    if codes and codes[0] < 0 and not is_scale:
        flag = _missing_flag(column.name, [as_label(code) for code in codes if code < 0])
        level = {"level": column.value_labels[codes[0]], "number": codes[0]}
        warn("negative_code_as_reference", (), column=column.name, flag=flag, **level)


def _missing_flag(name: str, codes: list[str]) -> str:
    return " ".join(f"{name}={x}" if name.isidentifier() else f'"{name}={x}"' for x in codes)


def _is_symmetric(values: FloatArray) -> bool:
    """As are scores from -2 to 2, and the contrast of -1 and 1."""
    return np.array_equal(values, -values[::-1])


def _negative_codes(values: FloatArray, counts: Any) -> list[float]:
    """A few whole negative numbers that do not continue the scale of the other values."""
    negative, others = values[values < 0], values[values >= 0]
    if len(others) < 2 or len(negative) > _NEGATIVE_CODES or (negative % 1).any():
        return []
    common, step = negative[counts[values < 0] >= _ROWS_OF_A_CODE], np.diff(others).min()
    has_gap = not np.isin(common + step, values).all()
    is_lone = negative.tolist() == common.tolist() == [-1] and others[-1] >= _LONG_SCALE
    return negative.tolist() if (has_gap or is_lone) and not _is_symmetric(values) else []


def _far_codes(values: FloatArray) -> list[float]:
    """The usual codes that lie a whole range beyond the other values, or alone are negative."""
    is_code = np.isin(np.abs(values), _CODES + _BESIDE_NINE * (9 in np.abs(values)))
    if (~is_code).sum() < 2:
        return []
    low, high = values[~is_code][[0, -1]]
    far = []
    for code in sorted(values[is_code].tolist(), key=lambda code: abs(code - (low + high) / 2)):
        gap = max(low - code, code - high)
        if gap >= max(high - low, _SMALLEST_GAP) or code < 0 <= low:
            far.append(code)
        else:
            low, high = min(low, code), max(high, code)
    return sorted(far)


def note_months(table: Table, column: Column, numbers: FloatArray) -> None:
    """Note fractions that may be months: 1993.06 for June 1993, 12.11 for 12 years 11 months."""
    hundredths = np.round(numbers % 1 * 100, 6)
    seen = set(np.unique(hundredths).tolist()) - {0}
    is_padded = seen <= set(range(1, 13))
    is_unpadded = seen <= {*range(10, 100, 10), 11, 12} and not seen.isdisjoint({11, 12})
    is_enough = numbers.min() > _FIRST_YEAR or (
        len(seen) >= _MONTHS_AMONG_AGES and np.ptp(numbers) > 1
    )
    if seen and is_enough and (is_padded or is_unpadded):
        table.notes.append(
            f"In {column.name!r}, every fraction could be a month, as in 1993.06 for June 1993, "
            "but they were read as decimals. If they are months, write dates or decimal years."
        )
