"""Identifiers that stand in for back-quoted names.

formulaic's own are the same for `CD4+` and `CD4-`, or random, and it files what a term has learnt
under them. These spell out the name's bytes, so each name has one of its own, always the same.
"""

import keyword
import re

import pandas as pd

_TEXT_OR_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`""")
_STAND_IN = re.compile(r"_quoted_((?:[0-9a-f]{2})+)_")


def hide_quoted(code: str, *, but_identifiers: bool = False) -> str:
    """Put stand-ins for the names. `but_identifiers` lets `age` and age stay one factor."""

    def hide(match: re.Match[str]) -> str:
        name = match[1]
        if name is None or (but_identifiers and _is_identifier(name)):
            return match[0]
        return f" {_stand_in(name)} "

    return _TEXT_OR_QUOTED.sub(hide, code)


def show_quoted(text: str) -> str:
    return _STAND_IN.sub(lambda match: f"`{column_named(match[0])}`", text)


def column_named(identifier: str) -> str:
    """The name that an identifier stands for, which may be itself."""
    match = _STAND_IN.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def with_stand_ins(table: pd.DataFrame) -> pd.DataFrame:
    """Each column under both of its names."""
    stand_ins = {_stand_in(name): column for name, column in table.items()}
    return pd.DataFrame(dict(table.items()) | stand_ins, copy=False)


def _stand_in(name: str) -> str:
    return f"_quoted_{name.encode().hex()}_"


def _is_identifier(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)
