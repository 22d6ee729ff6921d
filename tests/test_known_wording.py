"""The report and the command know messages by their words, so those words must still be said."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

from agelogit._cli import _wording
from agelogit.report import _messages

FROM_FORMULAIC = ("\\x1b", " formulaic says")
PATTERNS = [*_wording._WORDS, *_messages._SUBJECTS.values(), *_messages._REWORDED]


@cache
def texts():
    """Every string of the package but docstrings and the patterns, with 1 for each field."""
    own, found = {Path(_wording.__file__), Path(_messages.__file__)}, []
    for path in set(Path(_wording.__file__).parents[1].rglob("*.py")) - own:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                parts = (one.value if isinstance(one, ast.Constant) else "1" for one in node.values)
                found.append("".join(parts))
            elif isinstance(node, ast.Constant) and node not in docstrings:
                found.append(str(node.value))
    return found


@pytest.mark.parametrize("pattern", [one for one in PATTERNS if not one.startswith(FROM_FORMULAIC)])
def test_some_message_still_has_these_words(pattern):
    assert any(map(re.compile(pattern).search, texts()))
