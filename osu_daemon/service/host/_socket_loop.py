"""The socket loop."""

import gc
import math
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from functools import partial
from time import perf_counter, sleep
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from osu_daemon._settings import Settings
from osu_daemon.pipeline._pipeline import compile_kernels
from osu_daemon.service._logging import log
from osu_daemon.service._run import Run
from osu_daemon.service._scheduler import Service
from osu_daemon.service.host._inlet import Inlet
from osu_daemon.service.host._security import server_keys
from osu_daemon.service.host._signals import StopSignal
from osu_daemon.service.host._systemd import notify
from osu_daemon.wire._codec import encode
from osu_daemon.wire._messages import Message
from osu_daemon.wire._sockets import MORE, Socket, bound_endpoint, open_socket, readable

# What a stalled subscriber may hold up.
_SUBSCRIBER_MESSAGES, _SUBSCRIBER_BYTES = 10_000, 256 * 2**20
_OUTPUT_OPTIONS = {
    zmq.XPUB_VERBOSE: 1,  # or a second subscriber to a topic goes unseen
    zmq.SNDHWM: _SUBSCRIBER_MESSAGES,
    zmq.MAXMSGSIZE: 4096,
    zmq.LINGER: 2000,
}
_CONTROL_OPTIONS = {zmq.MAXMSGSIZE: 2**20, zmq.SNDHWM: 20, zmq.RCVHWM: 20}
# Messages taken in between two spectra, so that a flood cannot stop all publication.
_BATCH = 16
_CHORE_SECONDS = 0.01
_WATCH_SECONDS = 0.25
_give_way: Callable[[], None] = getattr(os, "sched_yield", partial(sleep, 0))


def serve(settings: Settings, stop: StopSignal) -> None:
    """Run until `stop` is requested."""
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        keys = stack.enter_context(server_keys(context, settings))
        output = open_socket(context, zmq.XPUB, settings.output, True, _OUTPUT_OPTIONS, keys)
        stack.enter_context(output)
        control = open_socket(context, zmq.ROUTER, settings.control, True, _CONTROL_OPTIONS, keys)
        stack.enter_context(control)
        # perf_counter is monotonic, and unlike monotonic() it is fine-grained on Windows.
        service = stack.enter_context(closing(Service(settings, perf_counter)))
        metrics = None
        if settings.metrics_port is not None:
            from osu_daemon.service.host._metrics import Metrics

            metrics = Metrics(settings.metrics_host, settings.metrics_port)
            stack.callback(metrics.close)
        log.info("starting; the first start on a computer compiles for some seconds")
        compile_kernels(settings)
        # After compiling, which is what loads scipy's own BLAS.
        stack.enter_context(threadpool_limits(1))
        gc.freeze()  # a full collection over numba's objects would take many budgets
        inlet = stack.enter_context(closing(Inlet(context, settings, keys)))
        log.info(
            "ready",
            input=inlet.endpoint,
            output=bound_endpoint(output),
            control=bound_endpoint(control),
            metrics_port=metrics and metrics.port,
            data_dir=str(settings.data_dir) if settings.journal else None,
            components=settings.components,
            method=settings.method,
        )
        notify("READY=1")
        _Loop(settings, service, inlet, output, control, metrics.observe if metrics else None).run(
            stop
        )
    log.info("stopped")


class _Loop:
    def __init__(
        self,
        settings: Settings,
        service: Service,
        inlet: Inlet,
        output: Socket,
        control: Socket,
        observe: Callable[[Message, Run], None] | None,
    ) -> None:
        self._service = service
        self._inlet = inlet
        self._output = output
        self._control = control
        self._observe = observe
        self._topics = {kind: name.encode() for kind, name in settings.topics}
        self._chores_due = self._watch_due = 0.0
        self._was_idle = False

    def run(self, stop: StopSignal) -> None:
        while not stop.requested:
            seconds = self._service.idle_seconds()
            self._was_idle = seconds > 0
            if seconds:
                self._wait(min(seconds, _WATCH_SECONDS), stop)
            self._take_in(_BATCH)
            self._publish(self._service.step())
            if perf_counter() >= self._chores_due:
                self._chores()
        notify("STOPPING=1")
        log.info("stopping")
        self._take_in(10_000)
        self._publish(self._service.stop())
        self._send_receipts()

    def _wait(self, seconds: float, stop: StopSignal) -> None:
        sources: list[Any] = [self._output, self._control, stop.fileno()]
        if self._service.has_room:
            sources.append(self._inlet.socket)
        ready = zmq.zmq_poll(
            [(source, zmq.POLLIN) for source in sources], math.ceil(1000 * seconds)
        )
        if any(source is not self._inlet.socket for source, _ in ready):
            self._chores_due = 0.0

    def _take_in(self, most: int) -> None:
        for _ in range(most):
            if not self._service.has_room or (frames := self._inlet.receive()) is None:
                return
            self._service.intake.receive(frames)

    def _chores(self) -> None:
        self._chores_due = perf_counter() + _CHORE_SECONDS
        events = [self._output.recv() for _ in range(_BATCH) if readable(self._output)]
        if any(event.startswith(b"\x01") for event in events):
            self._publish(self._service.greet())
        for _ in range(_BATCH):
            if not readable(self._control):
                break
            frames = self._control.recv_multipart()
            body = frames.index(b"") + 1 if b"" in frames[:3] else 1
            self._service.request(frames[body:], partial(self._reply, frames[:body]))
        self._send_receipts()
        if perf_counter() >= self._watch_due:
            self._watch_due = perf_counter() + _WATCH_SECONDS
            notify("WATCHDOG=1")
            self._watch_input()

    def _send_receipts(self) -> None:
        for notice in self._service.intake.receipts.due():
            self._inlet.tell(notice)

    def _reply(self, envelope: list[bytes], frames: list[bytes]) -> None:
        self._control.send_multipart(envelope + frames)

    def _watch_input(self) -> None:
        cause, intake = self._inlet.revive(), self._service.intake
        if cause == "frame":
            intake.reject(f"{self._inlet.endpoint} sent a frame over 64 MB")
        elif cause:
            problem = f"{self._inlet.endpoint} has a key that is not allowed, or is no publisher"
            intake.around.warnings.warn("refused", problem)

    def _bound_queues(self, largest: int) -> None:
        """ZeroMQ counts messages, so large pure spectra call for a shorter queue."""
        length = min(max(_SUBSCRIBER_BYTES // largest // 100 * 100, 100), _SUBSCRIBER_MESSAGES)
        if length != self._output.getsockopt(zmq.SNDHWM):
            self._output.setsockopt(zmq.SNDHWM, length)

    def _publish(self, messages: Iterable[Message]) -> None:
        for message in messages:
            payload = encode(message)
            if message.kind == "pure_spectra":
                self._bound_queues(len(payload))
            self._output.send(self._topics[message.kind], MORE)
            self._output.send(payload)
            if self._was_idle:
                # ZeroMQ's thread often wakes on this core, and would wait out the model update.
                _give_way()
            if self._observe:
                self._observe(message, self._service.roster.queue[0])
