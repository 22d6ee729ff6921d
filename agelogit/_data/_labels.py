"""`Labels`: what a reader calls the event, the unit of time, the columns and their levels."""

import difflib
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from agelogit._data._columns import in_decimal
from agelogit._utils import listed

_ABSENT: Any = object()
_NOT_TEXT = re.compile("[\ud800-\udfff]")  # what Python keeps of bytes that it could not decode


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The words for tables, figures and pages. Whatever has no label keeps its name.

    Every label is shown as plain text. One for a column or a level that does not exist is refused
    where the labels are used.

    Parameters
    ----------
    event, competing : str, optional
        The event and those that compete, as in "the risk of death".
    time_unit : str, optional
        The unit of the ages or times, in the plural.
    columns : dict, optional
        For a column of X, its name with any unit. Those of an array are "x0", "x1" and so on.
    levels : dict of dict, optional
        For a column, the names of its levels, in the order in which they are shown. That does not
        change the reference. A level may be given by its text, such as "1" or "true".
    per : dict, optional
        For a column of numbers, how many units an odds ratio is for. It does not touch a term
        that transforms the column, such as a logarithm or a spline.

    Examples
    --------
    >>> from agelogit.report import Labels
    >>> labels = Labels(
    ...     event="death",
    ...     time_unit="years",
    ...     columns={"age": "Age (years)", "nafld": "Fatty liver disease"},
    ...     levels={"nafld": {0: "No", 1: "Yes"}},
    ...     per={"age": 10},
    ... )
    >>> labels.levels["nafld"][1]
    'Yes'
    """

    event: str | None = None
    competing: str | None = None
    time_unit: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    per: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("event", "competing", "time_unit"):
            if (text := getattr(self, name)) is not None:
                _check_text(f"labels.{name}", text)
        ends = {"event": self.event, "competing": self.competing, "censored": "censored"}
        _refuse_repeats("labels", {end: text.casefold() for end, text in ends.items() if text})
        levels = _entries("labels.levels", self.levels, "{'sex': {0: 'Female', 1: 'Male'}}")
        steps = _entries("labels.per", self.per, "{'age': 10}")
        # Copies, so that a later change to the caller's dictionaries cannot skip the checks.
        vars(self).update(
            columns=_texts("labels.columns", self.columns, "{'age': 'Age (years)'}"),
            levels={
                name: _texts(f"labels.levels[{name!r}]", own, "{0: 'Female', 1: 'Male'}")
                for name, own in levels.items()
            },
            per={name: _step(name, step) for name, step in steps.items()},
        )


def _check_text(where: str, text: Any) -> None:
    if not isinstance(text, str) or not text.strip():
        raise ValueError(f"{where} must be some text, not {text!r}. Give one, or leave it out.")
    if _NOT_TEXT.search(text):
        raise ValueError(
            f"{where} is {text!r}, which has a character that cannot be shown. Type it again, or "
            "read it in its own encoding."
        )


def _entries(where: str, given: Any, example: str) -> dict[Any, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{where} must be a mapping such as {example}, not {given!r}.")
    return {key.item() if isinstance(key, np.generic) else key: given[key] for key in given}


def _texts(where: str, given: Any, example: str) -> dict[Any, str]:
    texts = _entries(where, given, example)
    for key, text in texts.items():
        _check_text(f"{where}[{key!r}]", text)
    _refuse_repeats(where, texts)
    return texts


def _step(name: str, step: Any) -> float:
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < float(step) < math.inf:
        raise ValueError(f"labels.per[{name!r}] must be a number above 0, not {step!r}.")
    return float(step)


def _refuse_repeats(where: str, texts: Mapping[Any, str]) -> None:
    first: dict[str, Any] = {}
    for key, text in texts.items():
        if (other := first.setdefault(text, key)) != key:
            raise ValueError(
                f"With {where}, both {other!r} and {key!r} would be called {text!r}, so a reader "
                "could not tell them apart. Give each a label of its own."
            )


def as_labels(labels: Any) -> Labels:
    """From the argument `labels`, which may also be a mapping of columns or None."""
    if labels is None or isinstance(labels, Mapping):
        return Labels(columns=labels or {})
    if not isinstance(labels, Labels):
        raise TypeError(
            "labels must be an agelogit.report.Labels, or a mapping from columns to their labels, "
            f"not {type(labels).__name__}."
        )
    return labels


def column_name(name: Any) -> str:
    """That of an array's column is made from its position."""
    return name if isinstance(name, str) else f"x{name}"


def level_text(level: Any) -> str:
    """A level without a label, with every digit and any stray space, so that no two look alike."""
    text = str(level).removesuffix(".0") if isinstance(level, float) else str(level)
    return text if text and text == text.strip() else f'"{text}"'


def matching_level(level: Any, among: Collection[Any], default: Any = None) -> Any:
    """The one of these that equals the level, or else is spelt like it: a key in TOML is text."""
    for one in among:
        if one == level:
            return one
    spelling = _spelling(level)
    return next((one for one in among if _spelling(one) == spelling), default)


def _spelling(level: Any) -> str:
    text = str(level).removesuffix(".0")
    return text.lower() if text.lower() in ("true", "false") else text


def levels_in(X: pd.DataFrame, labels: Labels) -> dict[str, list[Any] | None]:
    """For each column its values, where they have labels to check."""
    known: dict[str, list[Any] | None] = dict.fromkeys(map(column_name, X.columns))
    for name, column in X.items():
        if column_name(name) in labels.levels:
            known[column_name(name)] = pd.factorize(in_decimal(column), sort=True)[1].tolist()
    return known


def check_labels(labels: Any, X: pd.DataFrame) -> None:
    """Refuse a label for a column or a level that X does not have."""
    labels = as_labels(labels)
    matched_labels(labels, levels_in(X, labels))


def matched_labels(labels: Labels, known: Mapping[str, list[Any] | None]) -> Labels:
    """With the levels as `known` has them, which is None for a column whose values are unknown."""
    for part in ("columns", "levels", "per"):
        for name in getattr(labels, part):
            if name not in known:
                raise _unknown(f"labels.{part}", name, "columns", known)
    _refuse_repeats("labels.columns", {name: labels.columns.get(name, name) for name in known})
    levels = {name: _matched_levels(name, own, known[name]) for name, own in labels.levels.items()}
    return replace(labels, levels=levels)


def _matched_levels(name: str, texts: Mapping[Any, str], levels: list[Any] | None) -> Any:
    if levels is None:
        return texts
    where, matched = f"labels.levels[{name!r}]", {}
    for key, text in texts.items():
        if (level := matching_level(key, levels, _ABSENT)) is _ABSENT:
            raise _unknown(where, key, f"levels of {name!r}", levels)
        if level in matched:
            raise ValueError(f"{where} has the level {level!r} twice. Leave one out.")
        matched[level] = text
    alike = {level: level_text(level) for level in levels if level_text(level) in texts.values()}
    _refuse_repeats(where, alike | matched)
    return matched


def _unknown(where: str, name: Any, what: str, known: Iterable[Any]) -> ValueError:
    by_text = {str(one).casefold(): one for one in known}
    near = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    advice = f"Did you mean {by_text[near[0]]!r}?" if near else "Correct it, or leave it out."
    return ValueError(f"{where} has {name!r}, but the {what} are {listed(known, 30)}. {advice}")
