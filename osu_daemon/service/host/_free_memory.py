"""Handing free memory back. glibc keeps it, and a fast run leaves tens of megabytes of holes."""

import ctypes
import sys
from time import perf_counter

# Memory that was handed back is slow on its next use, so it is not done more often than this.
_SECONDS = 1.0

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


class Trimmer:
    """Call it now and then, away from the loop."""

    def __init__(self) -> None:
        self._due = 0.0

    def __call__(self) -> None:
        if _trim and perf_counter() >= self._due:
            _trim(ctypes.c_size_t(0))
            self._due = perf_counter() + _SECONDS
