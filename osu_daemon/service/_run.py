"""The life of one run, with all its changes of state. No sockets, and the clock is handed in.

idle -> warming_up -> running -> finished, or failed from any of them. A failed run still stores
its spectra. Solving again leads back to running.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from osu_daemon._settings import Settings
from osu_daemon.pipeline._references import References
from osu_daemon.service._budget import Budget, Latencies
from osu_daemon.service._ledger import Ledger
from osu_daemon.service._logging import Warnings, log
from osu_daemon.service._recorder import Recorder
from osu_daemon.service._records import Accepted, JournalError, RunRecord, Setup
from osu_daemon.service._solver import Answers, Solver
from osu_daemon.service._storage import Storage
from osu_daemon.unmixing._checks import checked
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Effort, Floats, Result, UnmixingError
from osu_daemon.wire._messages import Concentrations, Spectrum

_EFFORT_FLAGS = {Effort.REDUCED: "reduced_iterations", Effort.NONE: "update_skipped"}
# Lets an axis through that was sent once as float32 and once as float64.
_AXIS_TOLERANCE = 1e-6
_AXIS_PATIENCE = 200
_CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class Surroundings:
    """What all of a daemon's runs share."""

    settings: Settings
    references: References
    clock: Callable[[], float]
    warnings: Warnings
    recorder: Recorder


class Run:
    def __init__(self, around: Surroundings, stored: RunRecord | None = None) -> None:
        self.around = around
        self.id: str | None = None
        self.number = 0
        self.started = 0.0
        self.state = "idle"
        self.ended = self.model_changed = self.wants_receipts = False
        self.resumed = stored is not None
        self.setup = Setup(around.settings, around.references)
        self.ledger = Ledger(stored.counts.model_copy(deep=True) if stored else None)
        self.latencies = Latencies()
        self.solver: Solver | None = None
        self.successor: Solver | None = None
        self.last_answered: Accepted | None = None
        self._budget = Budget(around.settings.latency_budget_ms / 1000, around.settings.degrade)
        self._catch_up_to = self.ledger.accepted
        self._checkpoint_due = around.clock() + _CHECKPOINT_SECONDS
        self._first: Floats | None = None
        if stored:
            self.id, self.number, self.started = stored.name, stored.number, stored.started
            self.setup = around.recorder.journal.setup(stored.number)
            self.state, self.ended = stored.state, stored.ended
        self.storage = Storage(self._read, around.recorder.enabled, stored, self.record)
        if stored and stored.state != "failed":
            self.solver = Solver.restored(around.recorder.journal, self.number, self.setup)
            self.state = "running" if self.ledger.answered else "warming_up"
            self.storage.checkpointed_at = self.solver.place
            self.model_changed = True

    @property
    def over(self) -> bool:
        return self.ended and self.state in ("finished", "failed")

    @property
    def has_work(self) -> bool:
        if self.state in ("finished", "failed"):
            return False
        # A daemon that joined late may need the axis, which is only repeated now and then.
        setup = self.setup
        if not self.solver and setup.axis is None and not self.ended:
            waiting = setup.options.crop or setup.references.need_axis
            return self.ledger.accepted > (_AXIS_PATIENCE if waiting else 0)
        return self.ended or self.ledger.accepted > (self.solver.place if self.solver else 0)

    def record(self) -> tuple[RunRecord, Setup]:
        about = (self.number, self.id or "", self.started, self.state, self.ended)
        return RunRecord(*about, self.ledger.counts()), self.setup

    def begin(self, run_id: str) -> None:
        self.id, self.number, self.started = run_id, self.around.recorder.next_number(), time.time()
        self.state = "warming_up"
        log.info("run started", run=run_id)

    def began_with(self, intensity: Floats) -> bool:
        if self._first is None and self.ledger.accepted:
            self._first = self.storage.spool.get(0).intensity
        return self._first is None or np.array_equal(intensity, self._first)

    def check(self, spectrum: Spectrum) -> None:
        """Raise `UnmixingError` if the spectrum cannot be part of this run."""
        setup = self.setup
        checked(spectrum.intensity, setup.options.components, setup.channels)
        if spectrum.axis is not None:
            if len(spectrum.axis) != len(spectrum.intensity):
                raise UnmixingError(
                    f"the axis has {len(spectrum.axis)} values, "
                    f"but the intensity has {len(spectrum.intensity)}"
                )
            if setup.axis is not None and not _same_axis(setup.axis, spectrum.axis):
                raise UnmixingError("the axis changed; start a new run after recalibrating")
        if spectrum.axis_unit and setup.axis_unit not in (None, spectrum.axis_unit):
            raise UnmixingError(f"the axis unit changed to {spectrum.axis_unit!r}; start a new run")

    def accept(self, spectrum: Spectrum, received_at: float) -> None:
        """Queue a checked spectrum."""
        ledger, setup, values = self.ledger, self.setup, spectrum.intensity
        seq = ledger.number(spectrum.seq)
        if gap := ledger.skip_to(seq):
            self.complain("missing", gap)
        if setup.channels is None:
            self.setup, self._first = replace(setup, channels=len(values)), values
        if setup.axis is None and spectrum.axis is not None:
            self.setup = replace(self.setup, axis=spectrum.axis)
        if setup.axis_unit is None and spectrum.axis_unit:
            self.setup = replace(self.setup, axis_unit=spectrum.axis_unit)
        taken = time.time() if spectrum.time is None else spectrum.time
        accepted = Accepted(ledger.accepted, seq, values, taken, spectrum.position, received_at)
        self.storage.spool.append(accepted)
        ledger.accept(seq)
        self.resumed = False

    def reject(self, cause: str, seq: int | None = None) -> None:
        self.ledger.reject(seq)
        self.complain("rejected", cause, seq=seq)

    def complain(self, event: str, cause: str, **fields: object) -> None:
        self.ledger.last_error = cause
        self.around.warnings.warn(event, cause, run=self.id, **fields)

    def end(self, count: int | None = None) -> None:
        """Take no more spectra. Those queued are still unmixed."""
        self.ended = True
        if count is not None and (gap := self.ledger.skip_to(count)):
            self.complain("missing", gap)

    def step(self) -> Iterator[Concentrations]:
        """Do one piece of work. Publish each message before asking for the next."""
        try:
            solver = self.solver = self.solver or Solver(self.setup)
            if solver.place < self.ledger.accepted:
                yield from self._unmix(solver, self.storage.spool.get(solver.place))
            else:
                yield from self._finish(solver)
        except Exception as error:
            # Whatever went wrong in the model, the daemon must go on storing the measurement.
            expected = isinstance(error, UnmixingError | JournalError)
            self.state, self.solver = "failed", None
            self.ledger.last_error = str(error) if expected else f"internal error: {error!r}"
            log.error("run failed", run=self.id, cause=str(error), exc_info=not expected)

    def solve_again(self, options: Options, references: References) -> int:
        """Start a second solver from the first spectrum. It takes over once it has caught up."""
        revision = (self.successor or self).setup.revision + 1
        setup = replace(self.setup, options=options, references=references, revision=revision)
        successor = Solver(setup)
        self.storage.spool.get(0)
        self.successor = successor
        log.info("solving again", run=self.id, components=options.components)
        return revision

    def advance_successor(self) -> None:
        if (successor := self.successor) is None:
            return
        if successor.place < self.ledger.answered:
            try:
                successor.take(self.storage.spool.get(successor.place))
            except Exception as error:
                self.successor = None
                self.complain("solving again failed", str(error))
            return
        new = successor.setup
        self.setup = replace(new, axis=self.setup.axis, axis_unit=self.setup.axis_unit)
        self.solver, self.successor = successor, None
        self.state = "running" if successor.pipeline.ready else "warming_up"
        self.model_changed = True
        self._catch_up_to = self.ledger.accepted
        self.storage.forget_checkpoints()

    def tidy(self) -> None:
        """Free the memory of spectra that are done with."""
        needed = self.solver.place if self.solver else 0
        self.storage.trim(self.ledger.accepted if self.state == "failed" else needed)

    def _unmix(self, solver: Solver, spectrum: Accepted) -> Iterator[Concentrations]:
        clock, ledger = self.around.clock, self.ledger
        started, was_ready = clock(), solver.pipeline.ready
        answers = solver.measure(spectrum)
        effort = Effort.FULL
        if not was_ready or spectrum.place < self._catch_up_to:
            yield from self._answer_late(answers)
        else:
            now = clock()
            latency = now - spectrum.received_at
            effort = self._budget.choose(now, latency, queued=solver.place < ledger.accepted)
            self.latencies.add(latency)
            ledger.over_budget += int(latency > self._budget.seconds)
            flags = () if effort is Effort.FULL else (_EFFORT_FLAGS[effort],)
            if flags:
                ledger.degraded += 1
                self.around.warnings.warn(
                    "overloaded",
                    "model updates are cut to hold the latency budget; "
                    "slow the stream, raise --latency-budget-ms, or use --no-degrade",
                )
            yield self._answer(*answers[0], latency, flags)
        solver.pipeline.learn(effort)
        self._budget.spent(effort, clock() - started)
        if answers:
            self.state, self.model_changed, self.last_answered = "running", True, spectrum
        unsaved = solver.place - self.storage.checkpointed_at
        due = unsaved >= self.around.settings.checkpoint_every or started >= self._checkpoint_due
        if due and self.storage.offer(solver.checkpoint):
            self._checkpoint_due = started + _CHECKPOINT_SECONDS

    def _finish(self, solver: Solver) -> Iterator[Concentrations]:
        yield from self._answer_late(solver.finish())
        self.state, self.model_changed = "finished", True
        self.storage.offer(solver.checkpoint)
        counts = self.ledger.counts().model_dump(include={"answered", "rejected", "missing"})
        log.info("run finished", run=self.id, **counts)

    def _answer_late(self, answers: Answers) -> Iterator[Concentrations]:
        """These waited for the warm-up or a restart, which is not held against the budget."""
        for spectrum, result in answers:
            if spectrum.place >= self.ledger.answered:
                latency = self.around.clock() - spectrum.received_at
                flags = ("recovered",) if spectrum.place < self._catch_up_to else ()
                yield self._answer(spectrum, result, latency, flags)

    def _answer(
        self, spectrum: Accepted, result: Result, latency: float, flags: tuple[str, ...]
    ) -> Concentrations:
        self.ledger.answered += 1
        self.last_answered = spectrum
        for flag in result.flags:
            self.ledger.flags[flag] = self.ledger.flags.get(flag, 0) + 1
        message = Concentrations(
            run=self.id or "",
            seq=spectrum.seq,
            index=spectrum.place,
            values=result.concentrations.tolist(),
            errors=None if result.errors is None else result.errors.tolist(),
            scale=result.scale,
            residual=result.residual,
            latency_ms=1000 * latency,
            flags=[*result.flags, *flags],
            time=spectrum.time,
            position=spectrum.position,
        )
        self.storage.add_result(message)
        return message

    def _read(self, start: int, count: int) -> list[Accepted]:
        return self.around.recorder.read(self.number, start, count)


def _same_axis(old: Floats, new: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.abs(new - old).max() <= _AXIS_TOLERANCE * np.abs(old).max())
