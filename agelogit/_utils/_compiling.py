"""Inner loops compiled by Numba, free of the GIL. Numba is imported by the first call."""

import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, FunctionType
from typing import Any, TypeVar

import numpy as np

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

    def __init__(self, function: Any) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._ready: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if (ready := self._ready) is not None:
            try:
                return ready(*arguments)
            except OSError:  # only the cache, for new types of argument, touches the disk
                pass
            except Exception:
                # It ran, and may have added in place, unless compiling is what failed.
                if ready is self._function or _types(arguments) in ready.signatures:
                    raise
        with _LOCK:
            self._ready = ready = self._compiled(_types(arguments))
        return ready(*arguments)

    def _compiled(self, types: tuple[Any, ...]) -> Any:
        """From the cache, or else after emptying it, or else without one."""
        from numba import njit
        from numba.core.event import install_listener
        from numba.extending import register_jitable

        while _NEW_PARTS:
            register_jitable(forceinline=True, **_OPTIONS)(_NEW_PARTS.pop())
        # Numba watches only the kernel's own file, but names its cache after the function.
        function = self._function
        digest = hashlib.sha256(" ".join(_contents(function)).encode()).hexdigest()
        function.__qualname__ = f"{function.__name__}_{digest[:12]}"
        with install_listener("numba:compile", _announcer()):
            for attempt in ("cached", "emptied cache", "no cache"):
                try:
                    options = {"cache": attempt != "no cache", "nogil": True, **_OPTIONS}
                    compiled = njit(**options)(function)
                    if compiled is not function:  # as it is with NUMBA_DISABLE_JIT
                        if attempt == "emptied cache":
                            compiled.recompile()
                        compiled.compile(types)
                    return compiled
                except Exception:
                    if attempt == "no cache":
                        raise


def _types(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    from numba import typeof

    return tuple(map(typeof, arguments))


def _contents(value: Any, names: dict[str, Any] | None = None) -> Iterator[str]:
    """All that is compiled into a kernel: its code, and the parts and constants that it names."""
    if isinstance(value, FunctionType):
        yield repr((value.__defaults__, sorted(_OPTIONS["fastmath"]), _OPTIONS["error_model"]))
        yield from _contents(value.__code__, value.__globals__)
    elif isinstance(value, CodeType) and names is not None:
        yield f"{value.co_code.hex()} {value.co_names}"
        for one in (*value.co_consts, *map(names.get, value.co_names)):
            if getattr(one, "__code__", None) is not value:
                yield from _contents(one, names)
    elif isinstance(value, int | float | str | tuple | np.generic | np.ndarray):
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value)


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
