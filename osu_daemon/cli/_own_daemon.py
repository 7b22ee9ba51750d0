"""A daemon in a process of its own, which lives only as long as the command that started it."""

import multiprocessing
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from osu_daemon.cli._common import CommandError, expected_errors

if TYPE_CHECKING:
    from osu_daemon._settings import Settings

_POLL_SECONDS = 0.2


class OwnDaemon:
    def __init__(self, settings: "Settings") -> None:
        context = multiprocessing.get_context("spawn")
        self._settings = settings
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(settings, theirs))
        self._process.start()
        theirs.close()

    def wait_until_ready(self, stopped: Callable[[], bool]) -> None:
        from osu_daemon import Control

        settings = self._settings
        with Control(settings.control, timeout=_POLL_SECONDS, **settings.keys) as daemon:
            while not stopped():
                self.check()
                with suppress(TimeoutError):
                    daemon.status()
                    return

    def check(self) -> None:
        """Raises the cause if the daemon has ended."""
        if self._process.is_alive():
            return
        cause = f"the daemon ended with status {self._process.exitcode}; its runs are stored"
        with suppress(EOFError, OSError):
            cause = self._pipe.recv()
        raise CommandError(cause)

    def close(self) -> None:
        """It stores what it has first."""
        self._pipe.close()
        try:
            self._process.join()
        finally:
            self._process.kill()  # after a second Ctrl+C


def _serve(settings: "Settings", pipe: Any) -> None:
    """Stops when the pipe closes, which it does even if the command is killed."""
    from osu_daemon.service.host._log_stream import background_log
    from osu_daemon.service.host._signals import StopSignal

    def await_the_end() -> None:
        with suppress(OSError):
            while not pipe.poll(_POLL_SECONDS):
                pass
        stop.requested = True

    with StopSignal() as stop, background_log(None):
        # Ctrl+C reaches this process too, but the sender has to stop first.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Thread(target=await_the_end, daemon=True).start()
        from osu_daemon.service._logging import configure
        from osu_daemon.service.host import _daemon

        configure(settings.log_level if "log_level" in settings.model_fields_set else "warning")
        try:
            _daemon.serve(settings, stop)
        except expected_errors() as error:
            with suppress(OSError):
                pipe.send(str(error))
