"""Notes on cells that were read as they stand, but may mean something else."""

import numpy as np

from agelogit._cli._tables._table import Column, Table
from agelogit._utils import FloatArray, listed

_CODES = [9, 77, 88, 97, 98, 99, 99.9, 777, 888, 997, 998, 999, 999.9]
_CODES += [7777, 8888, 9997, 9998, 9999, 99_999, 999_999, 9_999_999]
_BESIDE_NINE = [7, 8]  # "refused" and "does not know", but alone too often a count
_SMALLEST_GAP = 3
_FIRST_YEAR = 1800
_MONTHS_AMONG_AGES = 5  # so many fractions would rarely all be months by chance


def note_missing_codes(table: Table, column: Column, numbers: FloatArray) -> None:
    """`numbers` has one for each distinct cell. The report shows notes, so none has a range."""
    if not (codes := _far_codes(np.unique(numbers))):
        return
    name = column.name
    words = (f"{name}={code:.10g}" for code in codes)
    flag = " ".join(word if name.isidentifier() else f'"{word}"' for word in words)
    table.notes.append(
        f"{name!r} has {column.first(np.isin(numbers, codes))}, far from its other values. It was "
        f"used as it stands. If it means a missing value, give --missing {flag}."
    )


def _far_codes(values: FloatArray) -> list[float]:
    """Those as far from the other values as these are wide, or negative where no other is."""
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
    """1993.06 for June 1993, or 12.11 for twelve years and eleven months."""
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


def note_encoding(table: Table, name: str) -> None:
    """For a column whose text goes into the results, since the note quotes it."""
    labels = table.columns[name].labels() if table.guessed_encoding else []
    if foreign := [label for label in labels if not label.isascii()]:
        table.notes.append(
            f"The file is not in UTF-8. It was read as {table.guessed_encoding}, in which "
            f"{name!r} has {listed(foreign, 3)}. If that is garbled, give --encoding, such as "
            "gbk, big5, shift_jis, cp949, cp1251 or cp1250."
        )
