"""Letting the loop go first."""

import os
import sys
from contextlib import suppress

# Enough for the loop to get a processor first, but a busy browser cannot starve the other work.
_NICENESS = 5


def step_back() -> None:
    """Lower the calling thread's priority. It does nothing but on Linux.

    There, a thread that wakes would otherwise take the loop's processor for milliseconds.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.nice(_NICENESS)
