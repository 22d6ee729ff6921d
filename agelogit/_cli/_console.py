"""What the user sees beside the results: errors, notes and progress, all on standard error."""

import sys
import textwrap
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from agelogit._utils import Message, message

_QUIET_SECONDS, _SECONDS_IN_A_LOG = 2.0, 60.0
WIDTH = 100
_WRAPPER = textwrap.TextWrapper(
    WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
)


class InputError(ValueError):
    """A mistake in a file or a flag, in the command line's terms."""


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


def print_notes(notes: Iterable[str]) -> None:
    sys.stdout.flush()
    for note in dict.fromkeys(notes):
        print(_WRAPPER.fill(f"Note: {note}"), file=sys.stderr)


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
