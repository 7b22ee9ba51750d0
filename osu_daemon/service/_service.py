"""The daemon without its sockets: frames in, messages out."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence

from osu_daemon._settings import Settings
from osu_daemon.pipeline._references import load_references
from osu_daemon.service import _reports
from osu_daemon.service._commands import Commands
from osu_daemon.service._intake import Intake
from osu_daemon.service._logging import Warnings, log
from osu_daemon.service._recorder import Recorder
from osu_daemon.service._run import Surroundings
from osu_daemon.service._storage import RETRY_BYTES
from osu_daemon.wire._codec import encode_fields
from osu_daemon.wire._messages import Message

_STATUS_SECONDS = 1.0
_QUEUE_BYTES = 256 * 2**20
_QUEUED_RUNS = 100
_QUEUED_REQUESTS = 100
# Commands and solving again use idle time in slices, and get one this often in any case.
_SLICE_SECONDS, _STARVED_SECONDS = 2e-4, 0.005
_SLICE_STEPS = 50
_JOURNAL_SECONDS = 0.025

Reply = Callable[[list[bytes]], None]


class Service:
    """Feed `intake.receive` and `request`, and publish what `step` yields, one at a time."""

    def __init__(self, settings: Settings, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._warnings = Warnings(clock)
        references = load_references(settings)
        for warning in references.warnings:
            log.warning("library", cause=warning)
        self._recorder = Recorder(settings.data_dir if settings.journal else None, clock)
        around = Surroundings(settings, references, clock, self._warnings, self._recorder)
        self.intake = Intake(around)
        self._runs = self.intake.runs
        self._commands = Commands(self.intake)
        self._requests: deque[tuple[Generator[None, None, list[bytes]], Reply]] = deque()
        rate = settings.pure_spectra_rate
        self._pure_seconds = 1 / rate if rate else 0.0
        self._pure_due = self._status_due = self._slice_due = self._active_until = -math.inf
        self._announced: tuple[object, ...] = ()

    @property
    def has_room(self) -> bool:
        """When False, leave messages with ZeroMQ, which slows a `Publisher` down."""
        runs = self._runs
        queued = runs[0].storage.spool.bytes if len(runs) == 1 else self._queued_bytes()
        return queued < _QUEUE_BYTES and len(runs) < _QUEUED_RUNS

    @property
    def busy(self) -> bool:
        run = self._runs[0]
        return run.has_work or len(self._runs) > 1 or bool(self._requests or run.successor)

    def idle_seconds(self) -> float:
        """How long `step` can wait, if nothing arrives."""
        if self.busy:
            return 0.0
        now = self._clock()
        pure_due = self._pure_due if self._runs[0].model_changed else math.inf
        journal_due = now + _JOURNAL_SECONDS if now < self._active_until else math.inf
        return max(0.0, min(self._status_due, pure_due, journal_due) - now)

    def request(self, frames: Sequence[bytes], reply: Reply) -> None:
        if len(self._requests) >= _QUEUED_REQUESTS:
            reply([b"error", encode_fields({"error": "too many requests are waiting"})])
        else:
            self._requests.appendleft((self._commands.answer(frames), reply))

    def step(self) -> Iterator[Message]:
        """Unmix at most one spectrum, and yield whatever is due."""
        if self._runs[0].over and len(self._runs) > 1:
            self._recorder.drain([self._runs[0].storage])
            self.intake.retire()
        run = self._runs[0]
        if self._announced[:1] != (run,):
            yield from self._status()
        live = run.has_work
        if live:
            yield from run.step()
            if run.over:  # so that whoever hears "finished" can export it
                self._recorder.drain([run.storage])
        if (self._requests or run.successor) and (not live or self._clock() >= self._slice_due):
            self._work_in_background()
            live = True
        now = self._clock()
        if live and self._recorder.enabled:
            self._active_until = now + 1.0
        if self._recorder.tick(run.storage for run in self._runs):
            self._tidy()
        changed = self._news() != self._announced
        if run.model_changed and (changed or now >= self._pure_due):
            yield from self._pure_spectra()
        if changed or now >= self._status_due:
            yield from self._status()

    def greet(self) -> Iterator[Message]:
        """What a new subscriber is owed."""
        yield from self._pure_spectra()
        yield from self._status()

    def stop(self) -> Iterator[Message]:
        """Leave the run in the journal for the next start. Or if that cannot be, finish it."""
        self._recorder.drain(run.storage for run in self._runs)
        if not (self._recorder.storing and self._runs[-1].storage.active):
            if self._runs[-1].id is not None:
                self._runs[-1].end()
            while self._runs[0].has_work or len(self._runs) > 1:
                yield from self.step()
        elif (run := self._runs[0]).solver and not run.over:
            run.storage.offer(run.solver.checkpoint)
            self._recorder.drain([run.storage])
        self._warnings.flush(everything=True)
        yield _reports.status(self._runs[0]).model_copy(update={"state": "stopped"})

    def close(self) -> None:
        self._recorder.close()

    def _queued_bytes(self) -> int:
        return sum(run.storage.spool.bytes for run in self._runs)

    def _tidy(self) -> None:
        for run in self._runs:
            storage = run.storage
            if (
                self._recorder.error
                and storage.active
                and storage.spool.unstored_bytes > RETRY_BYTES
            ):
                storage.abandon()
                log.error("the rest of this run will not be stored", run=run.id)
            run.tidy()

    def _work_in_background(self) -> None:
        until = self._clock() + _SLICE_SECONDS
        for _ in range(_SLICE_STEPS):
            self._runs[0].advance_successor()
            if self._requests:
                work, reply = self._requests[0]
                try:
                    next(work)
                    self._requests.rotate(-1)
                except StopIteration as done:
                    self._requests.popleft()
                    reply(done.value)
            if self._clock() >= until:
                break
        self._slice_due = self._clock() + _STARVED_SECONDS

    def _news(self) -> tuple[object, ...]:
        run = self._runs[0]
        return (run, run.state, run.setup.revision, run.successor, self._recorder.error)

    def _pure_spectra(self) -> Iterator[Message]:
        run = self._runs[0]
        run.model_changed = False
        if message := _reports.pure_spectra(run):
            self._pure_due = self._clock() + self._pure_seconds
            yield message

    def _status(self) -> Iterator[Message]:
        self._warnings.flush()
        self._announced = self._news()
        self._status_due = self._clock() + _STATUS_SECONDS
        yield _reports.status(self._runs[0])
