"""A second process that solves anchors, so that they never hold the loop's interpreter.

It keeps nothing between two anchors. Without it the daemon solves them itself, to the same digits.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from osu_daemon.service.host._free_memory import Trimmer
from osu_daemon.service.host._priority import step_back

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class AnchorProcess:
    """Call it with work that can be pickled. It tells `complain` if the process is lost."""

    def __init__(self, complain: Callable[[str], object]) -> None:
        self._complain, self._lock = complain, threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        # Either keeps Ctrl+C from it.
        if sys.platform == "win32":
            apart = {
                "creationflags": subprocess.CREATE_NO_WINDOW
                | subprocess.BELOW_NORMAL_PRIORITY_CLASS
            }
        else:
            apart: dict[str, Any] = {"process_group": 0}
        same_code = {"PYTHONPATH": os.pathsep.join(sys.path)}
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | same_code | dict.fromkeys(_BLAS_THREADS, "1"),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                **apart,
            )
        except OSError as error:
            complain(str(error))

    def __call__(self, work: Callable[[], Any]) -> Any:
        with self._lock:
            outcomes = self._ask(work)
        # If it failed there, it fails here again, with its own traceback.
        return outcomes[0] if outcomes else work()

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            process.kill()
            with suppress(OSError), process:
                pass

    def _ask(self, work: Callable[[], Any]) -> list[Any]:
        if (process := self._process) is None:
            return []
        assert process.stdin
        assert process.stdout
        try:
            pickle.dump(work, process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            return list(pickle.load(process.stdout))
        except Exception:  # whatever broke off the exchange, the pipe is out of step
            if self._process:
                self.close()
                self._complain(f"it ended with status {process.returncode}")
            return []


def _work() -> None:
    """Ends when the daemon does, even a killed one, since that closes the pipe."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    requests, outcomes, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, to be limited too
    from threadpoolctl import threadpool_limits

    import osu_daemon.unmixing.anchored._past  # noqa: F401  # now, while the daemon loads it too

    threadpool_limits(1)
    step_back()
    trim = Trimmer()
    while True:
        work, done = pickle.load(requests), []
        with suppress(Exception):
            done.append(work())
        pickle.dump(done, outcomes, pickle.HIGHEST_PROTOCOL)
        outcomes.flush()
        del work, done
        trim()


if __name__ == "__main__":
    _work()
