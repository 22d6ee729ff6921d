"""Inner loops compiled by Numba, free of the GIL. Numba is slow to import, so that comes late."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that only kernels call. It is cached as a part of them."""
    from numba import njit

    return njit(**_OPTIONS)(function)


class Kernel:
    """A function that is compiled at its first call, and cached on disk.

    A cache that is damaged or cannot be written costs a compilation, and never the fit.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._ready: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._ready is not None:
            try:
                return self._ready(*arguments)
            except Exception:  # other types of argument go to the cache again
                pass
        return self._first_call(arguments)

    def _first_call(self, arguments: tuple[Any, ...]) -> Any:
        from numba import njit
        from numba.core.event import install_listener

        with install_listener("numba:compile", _announcer()):
            for attempt in ("cached", "emptied cache", "no cache"):
                try:
                    compiled = njit(cache=attempt != "no cache", **_OPTIONS)(self._function)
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
    """Says once why a fit stalls."""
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
