"""Read event labels: which rows had the event, and which a competing one."""

import difflib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from agelogit._data._columns import in_pandas, refuse_rows
from agelogit._findings import warn
from agelogit._utils import BoolArray, FloatArray, listed, message

_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_MISSING = {"", ".", "?", "na", "n/a", "nan", "<na>", "null"}
_ALIKE = 0.75  # difflib's ratio for one wrong letter in four
_NEVER_CENSORED = (
    "{arg.censored}<<=| >>{censored:list} never occurs in {arg.event}, whose labels are "
    "{labels:list}. Name the one that means censored with {arg.censored}<<=, or pass censored=None|"
    ", or give --nobody-censored>> if nobody is."
)
SWAPPED = message(
    "<<Are the arguments swapped? The order is make_outcome(time, event).|"
    "Check that --time and --event name the right columns.>>"
)


def read_labels(column: pd.Series, censored: Any, cause: Any) -> tuple[BoolArray, BoolArray]:
    """Masks of the event of interest and of the competing events."""
    if not types.is_scalar(censored):
        raise ValueError(
            f"censored must be one label, not {censored!r}. Merge labels first, as in "
            "event.replace({'lost': 'alive'})."
        )
    censored_key, causes = _key(censored), [] if cause is None else _cause_keys(cause)
    rows = _rows_by_label("event", column, meant={censored_key, *causes})
    if cause is None:
        causes = [_only_event(list(rows), censored_key)]
    else:
        _check_causes(list(rows), censored_key, causes)
        _warn_of_typos(rows, [censored_key, *causes])
    nobody = np.zeros(len(column), dtype=bool)
    event = np.any([rows.get(key, nobody) for key in causes], axis=0)
    return event, ~(event | rows.get(censored_key, nobody))


def _cause_keys(cause: Any) -> list[Hashable]:
    cause = in_pandas("cause", cause)
    several = types.is_list_like(cause) and not isinstance(cause, Mapping | pd.DataFrame)
    labels = list(cause) if several else [cause]
    if not labels or not all(label is not None and types.is_scalar(label) for label in labels):
        raise ValueError(f"cause must be one label or a list of labels, not {cause!r}.")
    return [_key(label) for label in labels]


def read_flags(name: str, column: pd.Series) -> BoolArray:
    """A column of `y` that must be true or false, since no argument explains its labels."""
    rows = _rows_by_label(name, column, meant=set())
    if not set(rows) <= {0, 1}:
        raise ValueError(
            f"The {name!r} field of y must be true or false (1 or 0), but holds {listed(rows)}. "
            "Build y with make_outcome(time, event, censored=..., cause=...), which says what "
            "each label means."
        )
    return rows.get(1, np.zeros(len(column), dtype=bool))


def _key(label: Any) -> Hashable:
    """The same for every spelling of a label: True, 1, "1.0" and " Yes" are one label."""
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, str):
        label = label.strip().casefold()
        if label in _MISSING:
            return str(label)
    try:
        return float(_TRUTH.get(label, label))
    except (TypeError, ValueError):
        return None if label is None else str(label)


def _rows_by_label(name: str, column: pd.Series, meant: set[Hashable]) -> dict[Hashable, BoolArray]:
    if types.infer_dtype(column) in ("date", "datetime", "datetime64", "timedelta", "timedelta64"):
        raise _error("{argument:arg} holds dates or durations, not labels. {swapped}", name)
    codes, labels = pd.factorize(column)
    keys = [_key(label) for label in labels]
    fractions = [key for key in keys if isinstance(key, float) and not key.is_integer()]
    if fractions:
        text = "{argument:arg} holds {values}, which are not labels. {swapped}"
        raise _error(text, name, values=listed(fractions, 3))
    blank = [key in _MISSING and key not in meant for key in keys]
    refuse_rows(
        np.array([*blank, True])[codes],  # a missing value has the code -1
        "is missing",
        "Drop those rows, or mark them as censored at the last age when their status was known.",
        name,
    )
    rows: dict[Hashable, BoolArray] = {}
    for code, key in enumerate(keys):
        rows[key] = rows.get(key, False) | (codes == code)
    return dict(sorted(rows.items(), key=lambda item: (isinstance(item[0], str), item[0])))


def refuse_swapped(time: FloatArray, event: pd.Series) -> None:
    """Times of only 0 and 1 beside many different labels are the two arguments swapped."""
    if np.isin(time, (0, 1)).all() and types.is_numeric_dtype(event) and (event > 2).any():
        text = "{arg.time} holds only 0 and 1, while {arg.event} reaches {most:g}. {swapped}"
        raise _error(text, most=event.max())


def _error(template: str, argument: str = "event", /, **fields: Any) -> ValueError:
    return ValueError(message(template, **{"argument": argument, "swapped": SWAPPED, **fields}))


def _only_event(labels: list[Hashable], censored: Hashable) -> Hashable:
    events = [label for label in labels if label != censored]
    if not events:
        return object()  # matches no row
    if len(events) == 1 and (
        censored in labels or censored is None or {censored, *events} == {0, 1}
    ):
        return events[0]
    if labels == [1, 2] and censored == 0:
        raise _error(
            "{arg.event} is coded 1/2, which has two readings. If 1 means censored and 2 the "
            "event, as in R's survival package, <<pass censored=1|give --censored 1>>. If they are "
            "two kinds of event and nobody is censored, <<pass cause=1 or cause=2, with "
            "censored=None|give --cause 1 or --cause 2, with --nobody-censored>>."
        )
    hint = {"swapped": SWAPPED if len(labels) > 3 else None}
    if censored is not None and censored not in labels:
        raise _error(_NEVER_CENSORED + "[[ {swapped}]]", censored=[censored], labels=labels, **hint)
    raise _error(
        "{arg.event} has more than one label that is not the censored one: {events:list}. If they "
        "are different events, name the event of interest with {arg.cause}<<=|>>, and the rest "
        "compete. If one is misspelt, correct it.[[ {swapped}]]",
        events=events,
        **hint,
    )


def _check_causes(labels: list[Hashable], censored: Hashable, causes: list[Hashable]) -> None:
    given: dict[str, Any] = {"censored": [censored], "labels": labels}
    if censored in causes:
        raise _error(
            "{arg.cause} and {arg.censored} are both {censored:list}. Give each its own label from "
            "{labels:list}.",
            **given,
        )
    if absent := [cause for cause in causes if cause not in labels]:
        raise _error(
            "{arg.cause}<<=| >>{absent:list} never occurs in {arg.event}, whose labels are "
            "{labels:list}. Name those that are the event of interest.",
            absent=absent,
            **given,
        )
    competing = [label for label in labels if label not in causes]
    if censored is None or censored in labels or not competing:
        return
    if censored != 0 or any(isinstance(label, str) for label in labels):
        raise _error(_NEVER_CENSORED, **given)
    warn("no_censored_label", competing=competing, **given)


def _warn_of_typos(rows: dict[Hashable, BoolArray], meant: list[Hashable]) -> None:
    """With `cause`, every unknown label competes, so a misspelt one would pass unseen."""
    named = [label for label in meant if isinstance(label, str)]
    for label, mask in rows.items():
        if not isinstance(label, str) or label in named:
            continue
        for like in difflib.get_close_matches(label, named, n=1, cutoff=_ALIKE):
            numbered = re.sub(r"\d", "", label) == re.sub(r"\d", "", like)
            if not numbered and abs(len(label) - len(like)) <= 1:
                where = {"count": mask.sum(), "row": mask.argmax()}
                warn("label_may_be_misspelt", label=label, like=like, **where)
