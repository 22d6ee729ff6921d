"""Run a command, and end a mistake or an interruption with one message."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any, NoReturn

from agelogit import __version__
from agelogit._cli._flags import parse_flags
from agelogit._cli._streams import InputError, checked_streams

_MISTAKE, _INTERRUPTED, _READER_LEFT = 2, 130, 141
_INTERRUPTION = "interrupted. No file was left half written."


def main(arguments: Sequence[str] | None = None) -> None:
    with checked_streams():
        try:
            with _interruptible():
                _run(list(sys.argv[1:] if arguments is None else arguments))
                sys.stdout.flush()
        except BrokenPipeError:  # as with `| head`
            sys.exit(_READER_LEFT)
        except (InputError, ImportError, OSError) as error:
            _stop(f"error: {error}", _MISTAKE)
        except MemoryError:
            _stop("error: The memory ran out. Use fewer ages, terms or rows.", _MISTAKE)
        except KeyboardInterrupt:
            _stop(_INTERRUPTION, _INTERRUPTED)


def _run(arguments: list[str]) -> None:
    flags = parse_flags(arguments)
    if flags.version:
        print(f"agelogit {__version__}")
    elif flags.command is None:
        _imported("_demonstration").demonstrate(flags.figure)
    else:
        getattr(_imported(f"_{flags.command}"), flags.command)(flags)


def _imported(module: str) -> Any:
    """Only now are the libraries loaded. They garble or swallow a KeyboardInterrupt meanwhile."""

    def leave(*_: object) -> None:
        _say(_INTERRUPTION)
        os._exit(_INTERRUPTED)

    with _on_signals(leave):
        return import_module(f"agelogit._cli.{module}")


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C or a scheduler's `kill` ends as a KeyboardInterrupt, whatever a library made of it."""
    received = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    try:
        with _on_signals(interrupt):
            yield
    except Exception as error:
        if received:
            raise KeyboardInterrupt from error
        raise


@contextmanager
def _on_signals(handler: Callable[..., None]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    # A shell tells its background jobs to ignore Ctrl-C.
    heeded = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(number) not in (signal.SIG_IGN, None)
    ]
    before = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def _stop(message: str, status: int) -> NoReturn:
    _say(message)
    sys.exit(status)


def _say(message: str) -> None:
    with suppress(InputError, OSError):  # the exit status still tells
        print(f"agelogit: {message}", file=sys.stderr, flush=True)
