"""Build the outcome from the columns that the flags name."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from agelogit import make_outcome
from agelogit._cli._errors import InputError
from agelogit._cli._tables import Table, as_label, folded, read_dates_or_years, read_numbers
from agelogit._utils import BoolArray, FloatArray, listed


def read_outcome(table: Table, flags: Namespace) -> Any:
    """y. A note says what each label was taken to mean, since a wrong reading fits just as well."""
    given = {"time": flags.time, "entry": flags.entry, "birth_date": flags.birth_date}
    names = {argument: name for argument, name in given.items() if name is not None}
    if flags.birth_date is None:
        times = {name: read_numbers(table, name) for name in names.values()}
    else:
        times = read_dates_or_years(table, list(names.values()), flags.birth_date)
    labels = table.labels(flags.event)
    censored = _labels_meant(table, flags.event, flags.censored or ["0"])
    cause = flags.cause and _labels_meant(table, flags.event, flags.cause)
    y = make_outcome(
        **{argument: times[name] for argument, name in names.items()},
        event=_merged(labels, censored, cause or []),
        censored=None if flags.nobody_censored else censored[0],
        cause=cause,
    )
    competing = y["competing"] if "competing" in (y.dtype.names or ()) else np.zeros(len(y), bool)
    kinds = {"events": y["event"], "competing": competing, "censored": ~(y["event"] | competing)}
    counts = [_counted(kind, rows, labels) for kind, rows in kinds.items() if rows.any()]
    table.notes.append(f"Of {len(y):,} subjects, by {flags.event!r}: {'; '.join(counts)}.")
    return y


def read_entry_ages(table: Table, entry: str, birth_date: str) -> FloatArray:
    times = read_dates_or_years(table, [entry, birth_date], birth_date)
    nobody = np.zeros(len(table.rows), dtype=bool)
    try:
        return make_outcome(times[entry], nobody, birth_date=times[birth_date])["time"]
    except ValueError as error:
        raise ValueError(str(error).replace("time is", "entry is", 1)) from error


def _labels_meant(table: Table, name: str, given: list[str]) -> list[str]:
    """A flag may name a value label by its code."""
    by_code = {as_label(code): text for code, text in table.columns[name].value_labels.items()}
    texts = set(map(folded, by_code.values()))
    words = map(as_label, given)
    return [word if folded(word) in texts else by_code.get(word, word) for word in words]


def _merged(labels: Any, censored: list[str], causes: list[str]) -> Any:
    """Each label in one spelling, and those of the censored as one, which the library needs."""
    codes, distinct = pd.factorize(labels)
    keys = list(map(folded, distinct))
    for label in censored if len(censored) > 1 else ():
        if folded(label) in map(folded, causes):
            raise InputError(f"--cause and --censored both have {label!r}. Take it out of one.")
        if folded(label) not in keys:
            raise InputError(
                f"--censored {label!r} never occurs in --event, whose labels are "
                f"{listed(sorted(distinct))}. Correct it or leave it out."
            )
    spelling = dict(zip(keys, distinct, strict=True))
    spelling |= {folded(label): label for label in causes}
    spelling |= {folded(label): censored[0] for label in censored}
    return np.array([spelling[key] for key in keys], dtype=object)[codes]


def _counted(kind: str, rows: BoolArray, labels: Any) -> str:
    return f"{rows.sum():,} {kind} ({listed(sorted(pd.unique(labels[rows])))})"
