"""The instrument's end of the stream."""

import atexit
import logging
import math
import secrets
from collections import deque
from collections.abc import Mapping
from datetime import datetime
from time import perf_counter
from time import time as unix_time
from types import TracebackType
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from osu_daemon.wire._codec import WireError, build, encode_fields
from osu_daemon.wire._messages import DEFAULT_INPUT, End, Message, Spectrum
from osu_daemon.wire._sockets import bound_endpoint, open_socket, topic_names

_HELD_BYTES = 256 * 2**20
_SHORT_WAIT = 2.0
_AXIS_EVERY = 100

_log = logging.getLogger("osu_daemon")


def new_run_id() -> str:
    return f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


class Publisher:
    """Sends one run of spectra to the daemon.

    While no daemon listens, or it is busy, spectra are held here (up to 256 MB) and the
    measurement goes on. Closing, or the end of the script, delivers them and ends the run.

    Args:
        endpoint: Where the daemon's input connects.
        run: The run's name. By default a unique one, from the date and time.
        axis: The spectral axis [L].
        axis_unit: Its unit.
        bind: False to connect instead, to a daemon started with `bind_input`.
        timeout: Seconds without progress after which `wait`, `close` or a `send` with 256 MB held
            raise `TimeoutError`. None waits for ever.
        topics: The daemon's `topics` setting, if it has one.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_INPUT,
        *,
        run: str | None = None,
        axis: ArrayLike | None = None,
        axis_unit: str = "cm-1",
        bind: bool = True,
        timeout: float | None = 30.0,
        topics: Mapping[str, str] | None = None,
    ) -> None:
        self.run = run or new_run_id()
        described = _spectrum([], run=self.run, axis=_as_array(axis), axis_unit=axis_unit)
        self._axis = {} if axis is None else {"axis": described.axis, "axis_unit": axis_unit}
        self._topics = topic_names(topics)
        self._timeout = math.inf if timeout is None else timeout
        self._held: deque[Message] = deque()
        self._held_bytes = 0
        self._count = 0
        self._until_axis = 0
        self._subscriptions: set[bytes] = set()
        self._warned = False
        self._context = zmq.Context()
        options = {zmq.XPUB_VERBOSE: 1, zmq.XPUB_NODROP: 1, zmq.IMMEDIATE: 1}
        self._socket = open_socket(self._context, zmq.XPUB, endpoint, bind=bind, options=options)
        self.endpoint = bound_endpoint(self._socket) if bind else endpoint
        atexit.register(self.close)

    def send(
        self, intensity: ArrayLike, *, position: ArrayLike | None = None, time: float | None = None
    ) -> int:
        """Send a spectrum [L] and return its `seq`. `time` is in Unix seconds, by default now."""
        if self._socket.closed:
            raise WireError("this Publisher is closed; make a new one for the next run")
        spectrum = _spectrum(
            intensity,
            run=self.run,
            seq=self._count,
            time=unix_time() if time is None else float(time),
            position=_as_array(position),
        )
        self._held.append(spectrum)
        self._held_bytes += spectrum.intensity.nbytes
        self._count += 1
        if self._held_bytes > _HELD_BYTES:
            self.wait()
        elif not self._deliver(_SHORT_WAIT if self._count == 1 else 0.0):
            self._warn_if_alone()
        return self._count - 1

    def wait(self) -> None:
        """Block until a daemon listens and every held spectrum is on its way."""
        if not self._deliver(self._timeout):
            held = len(self._held)
            raise TimeoutError(
                f"no daemon took data from {self.endpoint} for {self._timeout:g} s"
                + (f", and {held} spectra are not delivered" if held else "")
                + f"; start `osu serve -k N --input {self.endpoint}`"
            )

    def close(self) -> None:
        """Deliver what is held, and end the run."""
        if self._socket.closed:
            return
        atexit.unregister(self.close)
        linger = 0.0
        try:
            if self._count:
                if self._held:
                    self.wait()
                self._held.append(End(run=self.run, count=self._count))
                if self._deliver(self._timeout if self._listening() else _SHORT_WAIT):
                    linger = self._timeout
                else:
                    _log.warning("The daemon left %s before the run ended.", self.endpoint)
        finally:
            started = perf_counter()
            self._socket.close(-1 if linger > 1e6 else round(1000 * linger))
            self._context.term()
        if linger and perf_counter() - started >= linger:
            raise TimeoutError(f"the daemon on {self.endpoint} did not take the last spectra")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if isinstance(error, KeyboardInterrupt | TimeoutError):
            self._timeout = min(self._timeout, _SHORT_WAIT)
        try:
            self.close()
        except TimeoutError as undelivered:
            if error is None:
                raise
            _log.warning("%s", undelivered)

    def _deliver(self, patience: float) -> bool:
        """Send what is held. False after `patience` seconds without progress."""
        deadline = perf_counter() + patience
        while True:
            listening = self._listening()
            if listening and not self._held:
                return True
            if listening and self._send_oldest():
                deadline = perf_counter() + patience
            elif perf_counter() >= deadline:
                return False
            else:
                # An XPUB socket always polls as writable, so a full one is tried again shortly.
                self._socket.poll(1 if listening else 100)

    def _listening(self) -> bool:
        while self._socket.getsockopt(zmq.EVENTS) == zmq.POLLIN | zmq.POLLOUT:
            event = self._socket.recv()
            prefix = event[1:]
            if not self._topics.frame(Spectrum).startswith(prefix):
                continue
            if event.startswith(b"\x01"):
                self._subscriptions.add(prefix)
                self._until_axis = 0
                self._warned = False
            else:
                self._subscriptions.discard(prefix)
        return bool(self._subscriptions)

    def _send_oldest(self) -> bool:
        message = self._held[0]
        fields = {key: value for key, value in message.__dict__.items() if value is not None}
        if isinstance(message, Spectrum) and self._until_axis == 0:
            fields |= self._axis
        frames = [self._topics.frame(type(message)), encode_fields(fields)]
        try:
            self._socket.send_multipart(frames, zmq.NOBLOCK)
        except zmq.Again:
            return False
        self._held.popleft()
        if isinstance(message, Spectrum):
            self._held_bytes -= message.intensity.nbytes
            self._until_axis = (self._until_axis - 1) % _AXIS_EVERY
        return True

    def _warn_if_alone(self) -> None:
        if not self._subscriptions and not self._warned:
            self._warned = True
            _log.warning(
                "No daemon listens to %s. Spectra are held until `osu serve` runs.", self.endpoint
            )


def _as_array(value: ArrayLike | None) -> Any:
    try:
        return None if value is None else np.asarray(value)
    except ValueError:
        raise WireError("expected a flat list or array of numbers") from None


def _spectrum(intensity: ArrayLike, **fields: Any) -> Spectrum:
    return build(Spectrum, {"intensity": _as_array(intensity), **fields})
