"""Messages that keep their facts, so that the command and the report can word them anew.

A template is a format string with three additions:

- ``{arg.start_age}`` is an argument's name, which the command replaces by its flag;
- ``<<for Python|for the command>>`` is advice that differs between the two;
- ``[[, first in row {row:row}]]`` is left out where one of its fields is absent or None.

`_Formatter.format_field` lists the format specifications beyond Python's own.
"""

import importlib
import re
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from types import ModuleType
from typing import Any, Literal

import numpy as np

from agelogit._utils._typing import IntArray

_FEW_AGES = 3
_ALTERNATIVES = re.compile(r"<<(.*?)\|(.*?)>>", re.DOTALL)
_OPTIONAL = re.compile(r"\[\[(.*?)\]\]", re.DOTALL)


@dataclass(frozen=True)
class Voice:
    """Whom a message is for, and what they call things."""

    audience: Literal["python", "command", "reader"] = "python"
    arguments: Mapping[str, str] = field(default_factory=dict)  # others keep their names
    rows: Sequence[int] | IntArray = ()  # the number in the user's file of each row of X
    clock: str = "age"  # or "time"
    ages: Sequence[float] = ()  # all of the model's, so that neighbours can form a range
    time_unit: str | None = None


class Message(str):
    """The text for a programmer, with the template and the fields that it was made from."""

    template: str
    fields: dict[str, Any]


def message(template: str, /, **fields: Any) -> Message:
    """For an error that the command can meet. Users' text goes in `fields`, never in `template`."""
    text = Message(_Formatter(Voice()).fill(template, fields))
    text.template, text.fields = template, fields
    return text


def worded(text: object, voice: Voice) -> str:
    """A `Message`, or an exception that holds one, in this voice. Other text stays as it is."""
    if isinstance(text, BaseException) and len(text.args) == 1:
        text = text.args[0] if isinstance(text.args[0], Message) else text
    if isinstance(text, Message):
        return _Formatter(voice).fill(text.template, text.fields)
    return str(text)


def renumbered(template: str, fields: Mapping[str, Any], rows: IntArray) -> dict[str, Any]:
    """The fields of a message about some `rows` of X, with positions in the whole of X."""
    changed = dict(fields)
    for name, value in fields.items():
        if isinstance(value, Message):
            changed[name] = message(
                value.template, **renumbered(value.template, value.fields, rows)
            )
        elif value is not None and re.search(rf"\{{{name}(\[\d\])?:row\}}", template):
            changed[name] = rows[value].tolist()
    return changed


class _Arguments:
    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = names

    def __getattr__(self, name: str) -> str:
        return self._names.get(name, name)


class _Formatter(string.Formatter):
    def __init__(self, voice: Voice) -> None:
        self._voice = voice

    def fill(self, template: str, fields: Mapping[str, Any]) -> str:
        voice = self._voice
        known = {"arg": _Arguments(voice.arguments), "clock": voice.clock, **fields}

        def if_complete(part: re.Match[str]) -> str:
            names = (re.split(r"[.\[]", name)[0] for _, name, *_ in self.parse(part[1]) if name)
            return part[1] if all(known.get(name) is not None for name in names) else ""

        template = _ALTERNATIVES.sub(r"\2" if voice.audience == "command" else r"\1", template)
        return self.vformat(_OPTIONAL.sub(if_complete, template), (), known)

    def format_field(self, value: Any, format_spec: str) -> str:
        voice = self._voice
        match format_spec:
            case "arg":  # the field is an argument's name
                return voice.arguments.get(value, value)
            case "row":  # a position in X
                return str(voice.rows[value] if 0 <= value < len(voice.rows) else value)
            case "list":  # 'a', 'b'
                return listed(value)
            case "and":  # a and b
                return joined(map(str, value))
            case "ages":  # 21, 22
                return listed_ages(value)
            case "at" if voice.audience == "reader":  # ages 21 to 25 and 30
                return some_ages(value, voice.ages, voice.clock, voice.time_unit)
            case "at":  # age 21, 22
                return f"age {listed_ages(value)}"
            case "places":  # of a mapping from terms to ages
                at = {term: self.format_field(ages, "at") for term, ages in value.items()}
                if voice.audience == "reader":
                    return joined(f"{term} (at {ages})" for term, ages in at.items())
                return "; ".join(f"{term!r} at {ages}" for term, ages in at.items())
            case _ if format_spec.endswith("(s)"):  # "term(s)" gives 1 term, 2 terms
                return f"{value:,} {plural(format_spec[:-3], value)}"
        return worded(value, voice) if isinstance(value, Message) else format(value, format_spec)


def plural(word: str, count: int) -> str:
    return word if count == 1 else f"{word}s"


def capitalised(text: str) -> str:
    """Unlike `str.capitalize`, it leaves alone a word that has capitals, such as "eGFR"."""
    return text[0].upper() + text[1:] if text.partition(" ")[0].islower() else text


def listed(values: Iterable[object], limit: int = 12) -> str:
    """Join values for a message: ages without trailing zeros, text in quotes."""
    words = [f"{value:g}" if isinstance(value, float) else repr(value) for value in values]
    if len(words) > limit:
        return f"{', '.join(words[:limit])} and {len(words) - limit} more"
    return ", ".join(words)


def joined(words: Iterable[str], most: int = 8) -> str:
    """Such as "a, b and c"."""
    *first, last = words
    if len(first) >= most:
        first, last = first[: most - 1], f"{len(first) + 2 - most} more"
    return f"{', '.join(first)} and {last}" if first else last


def listed_ages(ages: Iterable[float]) -> str:
    """A few ages, and the range of the rest."""
    ordered = sorted(map(float, ages))
    if len(ordered) <= _FEW_AGES + 1:
        return listed(ordered)
    rest = ordered[_FEW_AGES:]
    return f"{listed(ordered[:_FEW_AGES])} and {len(rest)} more from {rest[0]:g} to {rest[-1]:g}"


def some_ages(
    chosen: Iterable[float], among: Iterable[float], clock: str, unit: str | None = None
) -> str:
    """Such as "ages 21 to 25 and 30": three or more neighbours make a range."""
    wanted, words = {f"{age:.10g}" for age in chosen}, []
    labels = dict.fromkeys(f"{age:.10g}" for age in sorted({*among, *map(float, wanted)}))
    for is_chosen, group in groupby(labels, wanted.__contains__):
        run = list(group) if is_chosen else []
        words += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return with_unit(joined(words, 12), clock, unit, len(wanted))


def with_unit(numbers: str, clock: str, unit: str | None, count: int = 1) -> str:
    """Such as "age 8", "8 years", or "time 8" where the unit is not known."""
    if unit is None or (clock == "age" and unit == "years"):
        return f"{plural(clock, count)} {numbers}"
    if numbers == "1" and unit in ("years", "months", "weeks", "days", "hours"):
        unit = unit[:-1]
    return f"{plural(clock, count)} {numbers} {unit}" if clock == "age" else f"{numbers} {unit}"


def exact_age(age: float) -> str:
    """All digits, so that an age copied from the message does work."""
    return np.format_float_positional(age, trim="-")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is not installed. Run `pip install {package}`, or "
            f'`pip install ".[{extra}]"` in a clone of agelogit to get agelogit[{extra}].'
        ) from error
