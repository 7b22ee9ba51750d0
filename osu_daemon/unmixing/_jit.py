"""The one way kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile with numba, and keep the machine code on disk where a folder can be written.

    numba notices edits to a kernel's own file only, so kernels that call each other share a file.
    Every numpy function that a kernel uses adds to a computer's first start, so plain loops and
    `np.empty` are preferred. Most kernels take microseconds, and keep the interpreter's lock:
    getting that back from another thread would take longer.
    """
    return cast(Callable[P, R], _cached(numba.njit(**_OPTIONS)(function)))


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """A part of kernels. It compiles sooner, but Python must never call it."""
    return cast(Callable[P, R], _cached(numba.njit(**_OPTIONS, no_cpython_wrapper=True)(function)))


def fills_cache(small: Any, *arguments: Any) -> bool:
    """Call a `small` kernel, and say whether it had to be compiled and is now kept on disk."""
    unused = isinstance(getattr(small, "_cache", None), _ForgivingCache) and not small.signatures
    small(*arguments)
    return unused and not small.stats.cache_hits


def _cached(compiled: Any) -> Any:
    # No folder can be written, or numba is switched off and this is the plain function.
    with suppress(RuntimeError, OSError, AttributeError):
        compiled.enable_caching()
        compiled._cache = _ForgivingCache(compiled._cache)
    return compiled


class _ForgivingCache:
    """numba's own raises on a file that a power cut damaged, and on a full disk.

    Here either costs only the time to compile.
    """

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:
            with suppress(Exception):
                self._cache.flush()  # so that it can be written afresh
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(*arguments)
