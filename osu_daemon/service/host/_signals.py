"""A request to stop that a ZeroMQ poll can wait for, on Windows too."""

import signal
import socket
from typing import Self

_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK")


class StopSignal:
    """The first signal sets `requested` and makes `fileno` readable. A second one interrupts."""

    def __init__(self) -> None:
        self.requested = False

    def fileno(self) -> int:
        return self._reader.fileno()

    def __enter__(self) -> Self:
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        self._earlier_wakeup = signal.set_wakeup_fd(self._writer.fileno())
        numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
        self._earlier = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(self._earlier_wakeup)
        self._reader.close()
        self._writer.close()

    def _handle(self, *_: object) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True
