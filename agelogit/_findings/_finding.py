"""A finding, and its way from the check that makes it to a warning or a model's record."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from agelogit._findings._catalogue import CATALOGUE
from agelogit._findings._catalogue._entry import Entry
from agelogit._utils import Message, Voice, message, worded
from agelogit.exceptions import FitError

_COLLECTOR: ContextVar[list["Finding"] | None] = ContextVar("collector", default=None)
# A warning points at the first line outside these, which is the one that the user can change.
_LIBRARIES = ("agelogit", "sklearn", "joblib", "contextlib")


@dataclass(frozen=True)
class Finding:
    """What a check found, at which ages, and the figures that show it."""

    code: str
    ages: tuple[float, ...]
    values: dict[str, Any]  # numbers, text, and lists and mappings of them: what JSON can hold

    @classmethod
    def of(cls, code: str, /, ages: Iterable[float] = (), **values: Any) -> "Finding":
        return cls(code, tuple(sorted(map(float, ages))), _plain(values))

    @property
    def entry(self) -> Entry:
        return CATALOGUE[self.code]

    @property
    def message(self) -> Message:
        """For a programmer. `source` names the one of several fits in which it was found."""
        return message(f"[[In {{source}}: ]]{self.entry.message}", ages=self.ages, **self.values)

    def text(self, voice: Voice) -> str:
        if voice.audience != "reader":
            return worded(self.message, voice)
        template = self.entry.reader or self.entry.message
        return worded(message(template, ages=self.ages, **self.public().values), voice)

    def renamed(self, names: Mapping[str, str]) -> "Finding":
        """With other names for the terms and columns that it concerns."""
        values = dict(self.values)
        for key in values.keys() & {"term", "terms", "column", "columns", "places"}:
            match values[key]:
                case str(name):
                    values[key] = names.get(name, name)
                case list(some):
                    values[key] = [names.get(name, name) for name in some]
                case dict(ages):
                    values[key] = {names.get(name, name): at for name, at in ages.items()}
        return replace(self, values=values)

    def public(self) -> "Finding":
        """Without any one subject's own values, as a file or a page may hold it."""
        private = self.entry.private
        return replace(self, values={k: v for k, v in self.values.items() if k not in private})


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [_plain(one) for one in value]
    return value.item() if isinstance(value, np.generic) else value


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """What a model's `findings()` returns."""
    rows = [(one.code, one.entry.severity, one.ages, str(one.message)) for one in findings]
    return pd.DataFrame(rows, columns=["code", "severity", "ages", "message"])


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """One for each code: the first, with the ages of all."""
    by_code: dict[str, Finding] = {}
    for one in findings:
        first = by_code.get(one.code, one)
        by_code[one.code] = replace(first, ages=tuple(sorted({*first.ages, *one.ages})))
    return list(by_code.values())


def failure(code: str, /, ages: Iterable[float] = (), **values: Any) -> FitError:
    """The error for an age that cannot be fitted. A grid keeps its finding, and goes on."""
    finding = Finding.of(code, ages, **values)
    error = FitError(finding.message)
    vars(error)["finding"] = finding
    return error


def finding_of(raised: BaseException) -> Finding | None:
    """What lies behind one of our warnings, or behind an error made by `failure`."""
    return getattr(raised, "finding", None)


def warn(code: str, /, ages: Iterable[float] = (), **values: Any) -> None:
    announce([Finding.of(code, ages, **values)])


@contextmanager
def collected() -> Iterator[list[Finding]]:
    """Inside, this thread's findings go to the list and raise no warning."""
    found: list[Finding] = []
    token = _COLLECTOR.set(found)
    try:
        yield found
    finally:
        _COLLECTOR.reset(token)


def announce(
    findings: Iterable[Finding], *, outcome: int | None = None, candidate: object = None
) -> None:
    """Add the findings to the innermost `collected()` list. Outside any, raise their warnings.

    A fit gives the checksum of its `outcome`, and itself as the `candidate` to name in a search.
    """
    if (collector := _COLLECTOR.get()) is not None:
        collector.extend(findings)
        return
    frame, level, is_in_search = sys._getframe(), 1, False
    while frame.f_back is not None and _module(frame).partition(".")[0] in _LIBRARIES:
        is_in_search |= _module(frame).startswith("sklearn.model_selection")
        frame, level = frame.f_back, level + 1
    # `catch_warnings` swaps the list of filters, and a search does that for each of its fits.
    run = () if is_in_search else (outcome, id(warnings.filters), warnings.filters)
    for finding in findings:
        if finding.entry.severity == "note":
            continue
        if is_in_search and candidate is not None:
            source = f"the candidate {' '.join(repr(candidate).split())}"
            finding = replace(finding, values={**finding.values, "source": source})
        warning = finding.entry.category(str(finding.message))
        vars(warning).update(code=finding.code, finding=finding)
        if outcome is None or not _Repeats.include(warning, frame, run):
            warnings.warn(warning, stacklevel=level)


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


class _Repeats:
    """Python shows a warning once for each line and text, but ours differ in their figures.

    So while one line refits one outcome, as for imputed copies, or runs one search, each code is
    shown once. Any filter that the user has set for the warning overrules that.
    """

    place: tuple[Any, ...] = ()
    codes: frozenset[str] = frozenset()

    @classmethod
    def include(cls, warning: Any, frame: FrameType | None, place: tuple[Any, ...]) -> bool:
        for _, words, category, module, _ in warnings.filters:
            is_for_any_text = words is None and module is None  # unlike those that libraries set
            if isinstance(warning, category) and (is_for_any_text or category is not Warning):
                return False
        while frame is not None:
            # The code itself is held, or another statement typed at a prompt could reuse its id.
            place, frame = (*place, id(frame.f_code), frame.f_code, frame.f_lasti), frame.f_back
        shown = cls.codes if place == cls.place else frozenset()
        cls.place, cls.codes = place, shown | {warning.code}
        return warning.code in shown
