"""Run a command, and end a mistake with one message."""

import io
import os
import shlex
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from agelogit import __version__
from agelogit._cli._console import InputError
from agelogit._cli._demonstration import demonstrate
from agelogit._cli._fit import fit
from agelogit._cli._flags import parse_flags
from agelogit._cli._predict import predict

_MISTAKE, _INTERRUPTED, _READER_LEFT = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack a level's letters
            stream.reconfigure(errors="backslashreplace")
    try:
        with _ended_as_by_interrupt():
            _run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_READER_LEFT)
    except (InputError, ImportError, OSError) as error:
        _stop(f"error: {error}", _MISTAKE)
    except MemoryError:
        _stop("error: The memory ran out. Use fewer ages, terms or rows.", _MISTAKE)
    except KeyboardInterrupt:
        _stop("interrupted. No file was left half written.", _INTERRUPTED)


def _run(arguments: list[str]) -> None:
    flags = parse_flags(arguments)
    if flags.version:
        print(f"agelogit {__version__}")
    elif flags.command == "fit":
        command = shlex.join(["agelogit", *arguments])
        fit(flags, command.encode(errors="backslashreplace").decode())  # a path may not be text
    elif flags.command == "predict":
        predict(flags)
    else:
        demonstrate(flags.figure)


def _stop(message: str, status: int) -> NoReturn:
    print(f"agelogit: {message}", file=sys.stderr)
    sys.exit(status)


@contextmanager
def _ended_as_by_interrupt() -> Iterator[None]:
    """So that a scheduler's `kill` also leaves no half-written results."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
