"""What the user sees beside the results: errors, notes and progress, all on standard error."""

import os
import sys
import textwrap
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import filterfalse, zip_longest
from typing import Any

import numpy as np

from agelogit._cli._streams import InputError
from agelogit._findings import Finding
from agelogit._utils import Message, Voice, message, worded
from agelogit.report._internal import Table, caught_findings

_QUIET_SECONDS, _SECONDS_IN_A_LOG = 2.0, 60.0
WIDTH = 100
_GAP, _LABEL_WIDTH = 2, 30  # a label is wrapped to no less, to make room for another age
_WARNING = "Warning:"
_PLAIN_MARKS = str.maketrans("\N{DOUBLE DAGGER}\N{EN DASH}", "*-")
_ARGUMENTS = "time event entry cause censored birth_date start_age cluster ages variance formula"
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _ARGUMENTS.split()}
_FLAGS |= {"sample_weight": "--weights", "exposure": "--exposure", "X": "the file", "y": "the file"}
_FLAGS |= {"start_ages": "--landmarks", "horizon": "--horizon", "current_age": "--current-age"}
_FLAGS |= {"subject": "--id", "measured_at": "--measured-at"}
_WRAPPER = textwrap.TextWrapper(
    WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
)


class Caution(str):
    """A sentence of the command's own that is a warning, not a note."""


@dataclass(frozen=True)
class FileRow:
    """A row of the user's file as a field of a note, so that `predict` can name its subject."""

    number: int

    def __str__(self) -> str:
        return f"row {self.number}"


def with_rows_named(note: str, name_of: Callable[[int], str]) -> str:
    """The note with a description in the place of each `FileRow` among its fields."""

    def named(value: object) -> object:
        if isinstance(value, FileRow):
            return name_of(value.number)
        return with_rows_named(value, name_of) if isinstance(value, Message) else value

    if not isinstance(note, Message):
        return note
    return message(note.template, **{key: named(value) for key, value in note.fields.items()})


def command_voice(rows: Any = (), **flags: str) -> Voice:
    """Flags for the library's arguments, and the file's `rows` for positions in X."""
    return Voice("command", _FLAGS | flags, rows)


@contextmanager
def library_call(voice: Voice, findings: list[Finding]) -> Iterator[None]:
    """Word the library's errors in this voice, and add its warnings to `findings`."""
    for_programmers = warnings.catch_warnings(action="ignore", category=FutureWarning)
    with for_programmers, caught_findings() as found:
        try:
            yield
        except ValueError as error:
            raise InputError(worded(error, voice)) from error
    findings.extend(one for one in found if one not in findings)  # lazily, so each comes once


def print_notes(notes: Iterable[Finding | str], voice: Voice) -> None:
    """The notes, and then the warnings: last, set apart, and on a terminal in colour."""
    sys.stdout.flush()
    is_warning = {
        one if isinstance(one, str) else one.text(voice): (
            isinstance(one, Caution) if isinstance(one, str) else one.entry.severity == "warning"
        )
        for one in notes
    }
    for note in filterfalse(is_warning.get, is_warning):
        print(_WRAPPER.fill(f"Note: {note}"), file=sys.stderr)
    for warning in filter(is_warning.get, is_warning):
        lines = _WRAPPER.fill(f"{_WARNING} {warning}")
        print(f"\n{_highlighted(_WARNING)}{lines.removeprefix(_WARNING)}", file=sys.stderr)
    if any(is_warning.values()):
        print(file=sys.stderr)


def _highlighted(text: str) -> str:
    # Windows' old console, which has no TERM, would print the codes.
    has_colour = sys.stderr.isatty() and os.environ.get("TERM", "dumb") != "dumb"
    return f"\x1b[1;31m{text}\x1b[0m" if has_colour and not os.environ.get("NO_COLOR") else text


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def as_lines(rows: list[list[str]], n_ages: int) -> tuple[list[str], int]:
    """A table within `WIDTH`, and how many ages it shows.

    A row has its label, a cell for each age, and then any others. The ages that it has room for
    are evenly spread, and a long label takes several lines.
    """
    columns = list(zip_longest(*rows, fillvalue=""))
    widths = [max(map(len, column)) + _GAP for column in columns]
    for n_shown in range(n_ages, min(n_ages, 2) - 1, -1):
        ages = np.linspace(1, n_ages, n_shown).round().astype(int)
        shown = [*ages, *range(1 + n_ages, len(columns))]
        room = WIDTH - sum(widths[at] for at in shown)
        if room >= min(widths[0] - _GAP, _LABEL_WIDTH):
            break
    room, lines = min(widths[0] - _GAP, max(room, _LABEL_WIDTH)), []
    for label, *cells in zip(columns[0], *(columns[at] for at in shown), strict=True):
        indent = " " * (len(label) - len(label.lstrip(" ")) + 1)
        *above, last = textwrap.wrap(label, room, subsequent_indent=indent) or [""]
        aligned = (cell.rjust(widths[at]) for cell, at in zip(cells, shown, strict=True))
        lines += [*above, "".join([last.ljust(room), *aligned]).rstrip()]
    return lines, n_shown


def as_text(table: Table, n_ages: int) -> str:
    """One of the pages' tables, with as many of its first `n_ages` columns as a line can hold."""
    rows = [["  " * row.is_indented + row.label, *row.cells] for row in table.rows]
    lines, _ = as_lines([list(table.header), *rows], n_ages)
    notes = [paragraph(" ".join(table.footnotes)), ""] if table.footnotes else []
    return "\n".join([table.caption, "", *lines, "", *notes]).translate(_PLAIN_MARKS)


@contextmanager
def progress(step: str) -> Iterator[None]:
    """Names a step that takes a while, with its time so far."""
    start, done, is_terminal = time.monotonic(), threading.Event(), sys.stderr.isatty()

    def tick() -> None:
        if done.wait(_QUIET_SECONDS):
            return
        while True:
            line = f"{step}... {time.monotonic() - start:.0f} s"
            print(line, end="\r" if is_terminal else "\n", file=sys.stderr, flush=True)
            if done.wait(1 if is_terminal else _SECONDS_IN_A_LOG):
                break
        if is_terminal:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
