"""What one cell says, however it was typed."""

import math
import re
import unicodedata
from itertools import takewhile
from typing import Any

import numpy as np

from agelogit._utils import FloatArray

_BLANKS = re.compile("[\\s\x00-\x1f\x7f-\x9f\u200b\ufeff]+")
_WHOLE = re.compile(r"(-?\d+)[.,]00?")
_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:[GROUP ']\d{3})+)(?:[MARK]\d*)?|[MARK]\d+)(?:[eE][+-]?\d+)?"
)
_NUMBERS = {
    mark: (
        re.compile(_NUMBER.replace("MARK", mark).replace("GROUP", group), re.ASCII),
        str.maketrans(mark, ".", f"{group} '"),
    )
    for mark, group in (".,", ",.")
}
_TYPESET = str.maketrans("\u2212\u2013\u2019", "--'")  # a minus, a dash and an apostrophe
_FULL_WIDTH = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
MARKS = tuple(_NUMBERS)


def tidy(cell: Any) -> Any:
    """Text without stray spaces, with each accent stored in one way. Other cells as they are."""
    if not isinstance(cell, str):
        return cell
    if cell.isascii() and cell.isprintable() and "  " not in cell:
        return cell.strip()
    return _BLANKS.sub(" ", unicodedata.normalize("NFC", cell)).strip()


def all_tidy(cells: list[Any]) -> list[Any]:
    """A million cells are mostly numbers, in which one look finds nothing to tidy."""
    text = _joined(cells, "")
    is_tidy = text is not None and text.isascii() and text.isprintable() and " " not in text
    return cells if is_tidy else list(map(tidy, cells))


def _joined(cells: list[Any], between: str) -> str | None:
    try:
        return between.join(cells)
    except TypeError:  # not all are text
        return None


def as_label(cell: Any) -> str:
    """The same text for 1, 1.0, "1" and "1.0"."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = tidy(str(cell))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def folded(cell: Any) -> str:
    """The same text for spellings that differ in case, in width or by a full stop."""
    return unicodedata.normalize("NFKC", as_label(cell)).casefold().rstrip(".")


def as_number(cell: Any, mark: str) -> float:
    """With this decimal mark. NaN if the cell is no finite number."""
    if isinstance(cell, str):
        pattern, plain = _NUMBERS[mark]
        text = cell if cell.isascii() else cell.translate(_TYPESET | _FULL_WIDTH)
        number = float(text.translate(plain)) if pattern.fullmatch(text) else math.nan
    else:
        number = float(cell) if type(cell) in (int, float) else math.nan
    return number if math.isfinite(number) else math.nan


def all_numbers(cells: list[Any], mark: str) -> FloatArray | None:
    """`as_number` of each tidy cell, or None if one is no number."""
    text = _joined(cells, "\n")
    if text is not None and not re.search(f"[^0-9{mark}eE+\n-]", text):
        # Of these characters, `float` takes just what `as_number` does, and far faster.
        try:
            numbers = np.array(list(map(float, text.replace(mark, ".").split("\n"))))
        except ValueError:
            return None
    else:
        each = (as_number(cell, mark) for cell in cells)
        numbers = np.array(list(takewhile(math.isfinite, each)))
    return numbers if len(numbers) == len(cells) and np.isfinite(numbers).all() else None


def as_flag(cell: Any) -> bool | None:
    """None if the cell is neither true nor false."""
    return {"true": True, "false": False}.get(str(cell).casefold())
