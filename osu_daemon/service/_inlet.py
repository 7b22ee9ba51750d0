"""The input socket, kept alive."""

from time import perf_counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from osu_daemon.service._settings import Settings
from osu_daemon.wire._sockets import Context, bound_endpoint, open_socket

# A backstop against exhausting memory. The stated limit is far lower, and checked in Python.
MAX_FRAME_BYTES = 64 * 2**20
_RETRY_SECONDS = 0.5


class Inlet:
    """A SUB socket for every topic, so that a misspelt one can be reported.

    After a frame over the backstop, libzmq disconnects and never retries. The monitor shows this as
    a disconnection with no retry after it.
    """

    def __init__(self, context: Context, settings: Settings) -> None:
        self._context = context
        self._settings = settings
        self._lost_at: float | None = None
        self._open()

    def receive(self) -> list[bytes] | None:
        if not self.socket.getsockopt(zmq.EVENTS):
            return None
        return self.socket.recv_multipart()

    def revive(self) -> bool:
        """Rebuild the socket if libzmq has given up on it, and say whether it had."""
        if self._settings.bind_input:
            return False
        while self._monitor.getsockopt(zmq.EVENTS) == zmq.POLLIN | zmq.POLLOUT:
            lost = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_DISCONNECTED
            self._lost_at = perf_counter() if lost else None
        if self._lost_at is None or perf_counter() - self._lost_at < _RETRY_SECONDS:
            return False
        if self.socket.getsockopt(zmq.EVENTS):
            return False
        self.close()
        self._open()
        return True

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(0)
        self.socket.close()

    def _open(self) -> None:
        bind = self._settings.bind_input
        options = {zmq.MAXMSGSIZE: MAX_FRAME_BYTES}
        self.socket = open_socket(
            self._context, zmq.SUB, self._settings.input, bind=bind, options=options
        )
        events = 0 if bind else zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self._monitor = self.socket.get_monitor_socket(events)
        self.socket.subscribe(b"")
        self.endpoint = bound_endpoint(self.socket) if bind else self._settings.input
        self._lost_at = None
