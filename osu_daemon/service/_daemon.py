"""The socket loop."""

import gc
import math
from collections.abc import Iterable
from contextlib import ExitStack, closing
from time import perf_counter

import zmq
from threadpoolctl import threadpool_limits

from osu_daemon._pipeline import compile_kernels
from osu_daemon.service._inlet import Inlet
from osu_daemon.service._logging import log
from osu_daemon.service._service import Service
from osu_daemon.service._settings import Settings
from osu_daemon.service._signals import StopSignal
from osu_daemon.wire._codec import encode
from osu_daemon.wire._messages import Message
from osu_daemon.wire._sockets import Socket, bound_endpoint, open_socket

_OUTPUT_OPTIONS = {
    zmq.XPUB_VERBOSE: 1,  # or a second subscriber to a topic goes unseen
    zmq.SNDHWM: 10_000,
    zmq.MAXMSGSIZE: 4096,
    zmq.LINGER: 2000,
}
# Messages taken in between two spectra, so that a flood cannot stop all publication.
_BATCH = 16
_WATCH_SECONDS = 0.25


def serve(settings: Settings, stop: StopSignal) -> None:
    """Run until `stop` is requested."""
    with ExitStack() as stack:
        log.info("starting; the first start on a computer compiles for some seconds")
        # perf_counter is monotonic, and unlike monotonic() it is fine-grained on Windows.
        service = Service(settings, perf_counter)
        context = stack.enter_context(zmq.Context())
        output = open_socket(context, zmq.XPUB, settings.output, bind=True, options=_OUTPUT_OPTIONS)
        stack.enter_context(output)
        compile_kernels(settings)
        # After compiling, which is what loads scipy's own BLAS.
        stack.enter_context(threadpool_limits(1))
        gc.freeze()  # a full collection over numba's objects would take many budgets
        inlet = stack.enter_context(closing(Inlet(context, settings)))
        log.info(
            "ready",
            input=inlet.endpoint,
            output=bound_endpoint(output),
            components=settings.components,
            method=settings.method,
        )
        _Loop(settings, service, inlet, output).run(stop)
    log.info("stopped")


class _Loop:
    def __init__(self, settings: Settings, service: Service, inlet: Inlet, output: Socket) -> None:
        self._inlet = inlet
        self._output = output
        self._topics = settings.topics
        self._service = service
        self._watch_due = 0.0

    def run(self, stop: StopSignal) -> None:
        while not stop.requested:
            if seconds := self._service.idle_seconds():
                waiting = (self._inlet.socket, self._output, stop.fileno())
                timeout_ms = math.ceil(1000 * min(seconds, _WATCH_SECONDS))
                zmq.zmq_poll([(source, zmq.POLLIN) for source in waiting], timeout_ms)
            self._take_in(_BATCH)
            self._publish(self._service.step())
            self._greet()
            self._watch()
        log.info("stopping; answering the spectra already received")
        self._take_in(10_000)
        self._publish(self._service.stop())

    def _take_in(self, most: int) -> None:
        for _ in range(most):
            if not self._service.has_room or (frames := self._inlet.receive()) is None:
                return
            self._service.intake.receive(frames)

    def _greet(self) -> None:
        joined = False
        for _ in range(_BATCH):
            if self._output.getsockopt(zmq.EVENTS) != zmq.POLLIN | zmq.POLLOUT:
                break
            joined |= self._output.recv().startswith(b"\x01")
        if joined:
            self._publish(self._service.greet())

    def _watch(self) -> None:
        if perf_counter() < self._watch_due:
            return
        self._watch_due = perf_counter() + _WATCH_SECONDS
        if self._inlet.revive():
            self._service.intake.runs[-1].reject(
                f"{self._inlet.endpoint} sent a frame over 64 MB, or is not a ZeroMQ publisher"
            )

    def _publish(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._output.send(self._topics.frame(type(message)), zmq.SNDMORE)
            self._output.send(encode(message))
