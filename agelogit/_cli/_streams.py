"""Standard output that never loses a byte in silence, and the error that ends a command."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any


class InputError(ValueError):
    """A mistake in a file or a flag, in the command line's terms."""


@contextmanager
def checked_streams() -> Iterator[None]:
    """Buffer both streams: unbuffered, as with PYTHONUNBUFFERED, Python ignores a short write."""
    with ExitStack() as stack:
        if sys.stderr is None:  # `print` would send the notes to standard output, into the results
            stack.enter_context(redirect_stderr(io.StringIO()))
        elif sys.stderr is sys.__stderr__:
            stack.enter_context(redirect_stderr(_checked(sys.stderr, "standard error", stack)))
        if sys.stdout is None or sys.stdout is sys.__stdout__:
            stack.enter_context(redirect_stdout(_checked(sys.stdout, "standard output", stack)))
        yield


def _checked(stream: Any, name: str, stack: ExitStack) -> io.TextIOWrapper:
    if stream is not None:
        stream.flush()
    text = io.TextIOWrapper(
        io.BufferedWriter(_Outlet(stream and getattr(stream.buffer, "raw", stream.buffer), name)),
        encoding=getattr(stream, "encoding", "utf-8"),
        errors="backslashreplace",  # a console may lack a level's letters
        line_buffering=True,
    )

    @stack.callback
    def close() -> None:
        with suppress(InputError, OSError):  # only a run that has failed leaves any unwritten
            text.close()

    return text


class _Outlet(io.RawIOBase):
    """A raw stream, or None if it is closed, whose errors name it."""

    def __init__(self, raw: Any, name: str) -> None:
        self._raw, self._name = raw, name

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._raw is not None and self._raw.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._raw is None else self._raw.fileno()

    def write(self, data: Any) -> int:
        try:
            if self._raw is None:
                raise OSError(errno.EBADF, "it is closed")
            if (count := self._raw.write(data)) is None:
                raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(
                f"Cannot write to {self._name} ({error.strerror}), so that output is incomplete."
            ) from error
        return count
