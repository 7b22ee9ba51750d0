"""The daemon without its sockets: frames in, messages out."""

import math
from collections.abc import Callable, Iterator

from osu_daemon.service._intake import Intake
from osu_daemon.service._logging import Warnings
from osu_daemon.service._settings import Settings
from osu_daemon.wire._messages import Message

_STATUS_SECONDS = 1.0
_QUEUE_BYTES = 256 * 2**20
_QUEUED_RUNS = 100


class Service:
    """Feed `intake.receive`, and publish what `step` yields, one message at a time."""

    def __init__(self, settings: Settings, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._warnings = Warnings(clock)
        self.intake = Intake(settings, clock, self._warnings)
        self._runs = self.intake.runs
        rate = settings.pure_spectra_rate
        self._pure_seconds = 1 / rate if rate else 0.0
        self._pure_due = self._status_due = -math.inf
        self._announced: str | None = None

    @property
    def has_room(self) -> bool:
        """When False, leave messages with ZeroMQ, which slows a `Publisher` down."""
        queued = sum(run.queued_bytes for run in self._runs)
        return queued < _QUEUE_BYTES and len(self._runs) < _QUEUED_RUNS

    @property
    def busy(self) -> bool:
        return self._runs[0].has_work or len(self._runs) > 1

    def idle_seconds(self) -> float:
        """How long `step` can wait, if nothing arrives."""
        if self.busy:
            return 0.0
        pure_due = self._pure_due if self._runs[0].model_changed else math.inf
        return max(0.0, min(self._status_due, pure_due) - self._clock())

    def step(self) -> Iterator[Message]:
        """Unmix at most one spectrum, and yield whatever is due."""
        if self._runs[0].over and len(self._runs) > 1:
            self._runs.popleft()
            self._announced = None
        run = self._runs[0]
        if run.state != self._announced:
            yield from self._status()
        if run.has_work:
            yield from run.step()
        changed_state = run.state != self._announced
        if run.model_changed and (changed_state or self._clock() >= self._pure_due):
            yield from self._pure_spectra()
        if changed_state or self._clock() >= self._status_due:
            yield from self._status()

    def greet(self) -> Iterator[Message]:
        """What a new subscriber is owed."""
        yield from self._pure_spectra()
        yield from self._status()

    def stop(self) -> Iterator[Message]:
        """Answer every accepted spectrum, and say goodbye."""
        if self._runs[-1].id is not None:
            self._runs[-1].end()
        while self.busy:
            yield from self.step()
        self._warnings.flush(everything=True)
        yield self._runs[0].status().model_copy(update={"state": "stopped"})

    def _pure_spectra(self) -> Iterator[Message]:
        run = self._runs[0]
        run.model_changed = False
        if message := run.pure_spectra():
            self._pure_due = self._clock() + self._pure_seconds
            yield message

    def _status(self) -> Iterator[Message]:
        self._warnings.flush()
        self._announced = self._runs[0].state
        self._status_due = self._clock() + _STATUS_SECONDS
        yield self._runs[0].status()
