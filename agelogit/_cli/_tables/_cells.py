"""What one cell says, however it was typed."""

import math
import re
import unicodedata
from typing import Any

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


def as_flag(cell: Any) -> bool | None:
    """None if the cell is neither true nor false."""
    return {"true": True, "false": False}.get(str(cell).casefold())
