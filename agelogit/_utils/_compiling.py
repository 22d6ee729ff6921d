"""Inner loops compiled by Numba, free of the GIL. Numba is imported by the first call."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

# Sums may be regrouped, so that they run in vector units. The grouping is fixed when compiled.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_NEW_PARTS: list[Callable[..., Any]] = []
_LOCK = threading.RLock()

Part = TypeVar("Part", bound=Callable[..., Any])


def kernel_part(function: Part) -> Part:
    """For a function that only kernels call. It is compiled and cached as a part of them."""
    _NEW_PARTS.append(function)
    return function


class Kernel:
    """A function that is compiled at its first call, and cached on disk.

    A cache that is damaged or cannot be written costs a compilation, and never the fit.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._ready: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._ready is not None:
            with suppress(Exception):  # new types of argument go to the cache again
                return self._ready(*arguments)
        with _LOCK:
            return self._first_call(arguments)

    def _first_call(self, arguments: tuple[Any, ...]) -> Any:
        from numba import njit
        from numba.core.event import install_listener
        from numba.extending import register_jitable

        while _NEW_PARTS:
            register_jitable(forceinline=True, **_OPTIONS)(_NEW_PARTS.pop())
        with install_listener("numba:compile", _announcer()):
            for attempt in ("cached", "emptied cache", "no cache"):
                try:
                    options = {"cache": attempt != "no cache", "nogil": True, **_OPTIONS}
                    compiled = njit(**options)(self._function)
                    if attempt == "emptied cache":
                        compiled.recompile()
                    result = compiled(*arguments)
                except Exception:
                    if attempt == "no cache":
                        raise
                else:
                    self._ready = compiled
                    return result


@cache
def _announcer() -> Any:
    """Says once why a fit stalls. Numba's events are not public, so pyproject.toml bounds it."""
    from numba.core.event import Listener

    class Announcer(Listener):
        has_spoken = False

        def on_start(self, event: Any) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                print("agelogit is compiling its inner loops, for a few seconds.", file=sys.stderr)

        def on_end(self, event: Any) -> None:
            pass

    return Announcer()
