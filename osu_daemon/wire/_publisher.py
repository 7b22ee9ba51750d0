"""The instrument's end of the stream."""

import atexit
import logging
import math
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from time import perf_counter
from time import time as unix_time
from types import TracebackType
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike

from osu_daemon.wire._codec import WireError, build, encode_fields
from osu_daemon.wire._keys import KeyFile, check_exposure, client_options
from osu_daemon.wire._messages import DEFAULT_INPUT, End, Spectrum
from osu_daemon.wire._outbox import Letter, Outbox
from osu_daemon.wire._receipts import parse_receipt
from osu_daemon.wire._sockets import (
    POLL_MS,
    bound_endpoint,
    check_endpoint,
    open_socket,
    readable,
    topic_names,
)

_SHORT_WAIT = 2.0
_AXIS_EVERY = 100
_LETTER_BYTES = 500
# With XPUB_MANUAL a new subscriber gets nothing until it has been noticed here. Otherwise a new
# spectrum could overtake those that must be sent again, and make duplicates of them.
_OPTIONS = {zmq.XPUB_MANUAL: 1, zmq.XPUB_NODROP: 1, zmq.IMMEDIATE: 1}

_FIRST_FRAME = int(zmq.SNDMORE | zmq.NOBLOCK)

_log = logging.getLogger("osu_daemon")


def new_run_id() -> str:
    return f"{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}"


class Publisher:
    """Sends one run of spectra to the daemon.

    Spectra are held here (up to 256 MB) until the daemon has stored them, so the measurement goes
    on while the daemon is absent, busy or restarting. Closing, or the end of the script, delivers
    the rest and ends the run.

    Args:
        endpoint: Where the daemon's input connects.
        run: The run's name. By default a unique one, from the date and time.
        axis: The spectral axis [L].
        axis_unit: Its unit.
        bind: False to connect instead, to a daemon started with `bind_input`.
        timeout: Seconds without progress after which `wait`, `close` or a `send` with 256 MB held
            raise `TimeoutError`. None waits for ever.
        topics: The daemon's `topics` setting, if it has one.
        client_key: This instrument's .key_secret file, if the daemon has keys.
        server_key: The daemon's .key file.
        allow_insecure: Allow listening beyond this computer without keys.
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
        client_key: KeyFile | None = None,
        server_key: KeyFile | None = None,
        allow_insecure: bool = False,
    ) -> None:
        self.run = run or new_run_id()
        described = _spectrum([], run=self.run, axis=_as_array(axis), axis_unit=axis_unit)
        numbered = axis is None or axis_unit == "channel"
        self._axis = {} if numbered else {"axis": described.axis, "axis_unit": axis_unit}
        self._topics = topic_names(topics)
        self._topic = self._topics.frame(Spectrum)
        self._timeout = math.inf if timeout is None else timeout
        self._outbox = Outbox()
        self._count = self._until_axis = self._listeners = 0
        self._warned = False
        self._progress_at = 0.0
        keys = client_options(client_key, server_key)
        if bind and not keys and not allow_insecure:
            check_exposure(check_endpoint(endpoint))
        self._context = zmq.Context()
        self._socket = open_socket(self._context, zmq.XPUB, endpoint, bind, _OPTIONS, keys)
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
        fields = {key: value for key, value in spectrum.__dict__.items() if value is not None}
        self._post(
            Letter(self._topic, fields, self._count, spectrum.intensity.nbytes + _LETTER_BYTES)
        )
        self._count += 1
        if self._outbox.full:
            self._insist(lambda: not self._outbox.full)
        elif not self._deliver(self._all_sent, _SHORT_WAIT if self._count == 1 else 0.0):
            self._warn_if_alone()
        return self._count - 1

    def wait(self) -> None:
        """Block until a daemon listens and every held spectrum is on its way."""
        self._insist(self._all_sent)

    def close(self) -> None:
        """Deliver what is held, end the run, and wait until the daemon has stored it."""
        if self._socket.closed:
            return
        atexit.unregister(self.close)
        linger = 0.0
        try:
            if self._count:
                self._end_run()
                linger = 0.0 if self._outbox.gets_receipts else self._timeout
        finally:
            self._socket.close(-1 if linger > 1e6 else round(1000 * linger))
            self._context.term()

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

    def _post(self, letter: Letter) -> None:
        self._outbox.add(letter)

    def _end_run(self) -> None:
        outbox = self._outbox
        self._listen()
        if outbox.run_ended and not outbox.spectra_at_risk():  # by the daemon or its operator
            return
        fields = {"run": self.run, "count": self._count}
        outbox.add(Letter(self._topics.frame(End), fields, None, _LETTER_BYTES))
        self._insist(
            lambda: not outbox.spectra_at_risk() if outbox.gets_receipts else not outbox.unsent
        )
        # A listener that sends no receipt by now is no daemon, and will never send one.
        if self._deliver(lambda: outbox.gets_receipts, _SHORT_WAIT / 2):
            self._insist(lambda: not outbox.spectra_at_risk())
            if not self._deliver(lambda: not (outbox.unsent or outbox.unconfirmed), self._timeout):
                _log.warning("The daemon stored every spectrum, but left before the run ended.")

    def _all_sent(self) -> bool:
        return bool(self._listeners) and not self._outbox.unsent

    def _insist(self, done: Callable[[], bool]) -> None:
        if not self._deliver(done, self._timeout):
            held = self._outbox.spectra_at_risk()
            raise TimeoutError(
                f"no daemon took data from {self.endpoint} for {self._timeout:g} s"
                + (f", and {held} spectra are not delivered" if held else "")
                + f"; start `osu serve -k N --input {self.endpoint}`, and check any keys"
            )

    def _deliver(self, done: Callable[[], bool], patience: float) -> bool:
        """Send until `done`. False after `patience` seconds without progress."""
        self._progress_at = perf_counter()
        while True:
            self._listen()
            while self._listeners and self._outbox.unsent and self._send_oldest():
                self._progress_at = perf_counter()
            if done():
                return True
            left_ms = 1000 * (self._progress_at + patience - perf_counter())
            if left_ms <= 0:
                return False
            # An XPUB socket always polls as writable, so a full one is tried again shortly.
            blocked = self._listeners and self._outbox.unsent
            self._socket.poll(1 if blocked else math.ceil(min(left_ms, POLL_MS)))

    def _listen(self) -> None:
        while readable(self._socket):
            event = self._socket.recv()
            joins, topic = event.startswith(b"\x01"), event[1:]
            if receipt := parse_receipt(topic):
                if joins and receipt.run == self.run and self._outbox.confirm(receipt):
                    self._progress_at = perf_counter()
                continue
            with suppress(zmq.ZMQError):  # the subscriber may be gone already
                self._socket.setsockopt(zmq.SUBSCRIBE if joins else zmq.UNSUBSCRIBE, topic)
            if not self._topic.startswith(topic):
                continue
            self._listeners = max(self._listeners + (1 if joins else -1), 0)
            if joins:
                self._outbox.rewind()
                self._until_axis = 0
                self._warned = False

    def _send_oldest(self) -> bool:
        letter = self._outbox.unsent[0]
        fields = {**letter.fields, "receipts": True}
        if letter.sent:
            fields["resent"] = True
        if letter.seq is not None and self._until_axis == 0:
            fields |= self._axis
        payload = encode_fields(fields)
        try:
            self._socket.send(letter.topic, _FIRST_FRAME)
        except zmq.Again:
            return False
        self._socket.send(payload)
        self._outbox.mark_sent()
        self._until_axis = (self._until_axis - 1) % _AXIS_EVERY
        return True

    def _warn_if_alone(self) -> None:
        if not self._listeners and not self._warned:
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
