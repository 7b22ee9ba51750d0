"""The life of one run, with all its changes of state. No sockets, and the clock is handed in.

idle -> warming_up -> running -> finished
             \\-> finished, or failed if the warm-up cannot be solved
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from osu_daemon._pipeline import Pipeline, too_short
from osu_daemon._references import References
from osu_daemon.service._budget import Budget, Latencies
from osu_daemon.service._logging import Warnings, log
from osu_daemon.service._sequence import Sequence
from osu_daemon.service._settings import Settings
from osu_daemon.unmixing._checks import checked
from osu_daemon.unmixing._types import Effort, Floats, Result, UnmixingError
from osu_daemon.wire._messages import Concentrations, PureSpectra, Spectrum, Status

_EFFORT_FLAGS = {Effort.REDUCED: "reduced_iterations", Effort.NONE: "update_skipped"}
# Lets an axis through that was sent once as float32 and once as float64.
_AXIS_TOLERANCE = 1e-6
_AXIS_PATIENCE = 200


@dataclass(frozen=True)
class Accepted:
    seq: int
    intensity: Floats
    time: float
    position: list[float] | None
    received_at: float


class Run:
    def __init__(
        self,
        settings: Settings,
        references: References,
        clock: Callable[[], float],
        warnings: Warnings,
    ) -> None:
        self.id: str | None = None
        self.state = "idle"
        self.ended = False
        self.sequence = Sequence()
        self.first: Accepted | None = None
        self.model_changed = False
        self._settings = settings
        self._clock = clock
        self._warnings = warnings
        self._references = references
        self._pipeline: Pipeline | None = None
        self._flags: Counter[str] = Counter()
        self._budget = Budget(settings.latency_budget_ms / 1000, settings.degrade)
        self._latencies = Latencies()
        self._queue: deque[Accepted] = deque()
        self._unanswered: deque[Accepted] = deque()
        self._axis: Floats | None = None
        self._axis_unit: str | None = None
        self._answered_seq = 0
        self._processed = self._rejected = self._duplicates = 0
        self._over_budget = self._degraded = 0
        self._last_error: str | None = None

    @property
    def over(self) -> bool:
        return self.state in ("finished", "failed")

    @property
    def has_work(self) -> bool:
        if self.ended:
            return not self.over
        # A daemon that joined late may need the axis, which is only repeated now and then.
        needs_axis = self._settings.crop or self._references.need_axis
        waiting = needs_axis and self._pipeline is None and self._axis is None
        return len(self._queue) > (_AXIS_PATIENCE if waiting else 0)

    @property
    def queued_bytes(self) -> int:
        return len(self._queue) * (self.first.intensity.nbytes + 500) if self.first else 0

    def begin(self, run_id: str) -> None:
        self.id = run_id
        self.state = "warming_up"
        log.info("run started", run=run_id)

    def check(self, spectrum: Spectrum) -> None:
        """Raise `UnmixingError` if the spectrum cannot be part of this run."""
        channels = len(self.first.intensity) if self.first else None
        checked(spectrum.intensity, self._settings.components, channels)
        if spectrum.axis is not None:
            if len(spectrum.axis) != len(spectrum.intensity):
                raise UnmixingError(
                    f"the axis has {len(spectrum.axis)} values, "
                    f"but the intensity has {len(spectrum.intensity)}"
                )
            if self._axis is not None and not _same_axis(self._axis, spectrum.axis):
                raise UnmixingError("the axis changed; start a new run after recalibrating")
        if spectrum.axis_unit and self._axis_unit not in (None, spectrum.axis_unit):
            raise UnmixingError(f"the axis unit changed to {spectrum.axis_unit!r}; start a new run")

    def accept(self, spectrum: Spectrum, received_at: float) -> None:
        """Queue a checked spectrum."""
        seq = self.sequence.number(spectrum.seq)
        self._report_gap(self.sequence.accept(seq), seq)
        if self._axis is None:
            self._axis = spectrum.axis
        self._axis_unit = self._axis_unit or spectrum.axis_unit or None
        taken = time.time() if spectrum.time is None else spectrum.time
        self._queue.append(Accepted(seq, spectrum.intensity, taken, spectrum.position, received_at))
        self.first = self.first or self._queue[0]

    def reject(self, cause: str, seq: int | None = None) -> None:
        self._rejected += 1
        if seq is not None:
            self.sequence.reject(seq)
        self._complain("rejected", cause, seq=seq)

    def duplicate(self, cause: str) -> None:
        self._duplicates += 1
        self._complain("duplicate", cause)

    def end(self, count: int | None = None) -> None:
        """Take no more spectra. Those queued are still unmixed."""
        self.ended = True
        if count is not None:
            self._report_gap(self.sequence.skip_to(count), count)

    def step(self) -> Iterator[Concentrations]:
        """Do one piece of work. Publish each message before asking for the next."""
        try:
            yield from self._unmix(self._queue.popleft()) if self._queue else self._finish()
        except UnmixingError as error:
            self.ended = True
            self.state = "failed"
            self._rejected += len(self._unanswered) + len(self._queue)
            self._unanswered.clear()
            self._queue.clear()
            self._last_error = str(error)
            log.error("run failed", run=self.id, cause=str(error))

    def pure_spectra(self) -> PureSpectra | None:
        pipeline = self._pipeline
        if self.id is None or pipeline is None or not pipeline.ready:
            return None
        spectra = pipeline.model.pure_spectra
        names, similarities = pipeline.names()
        return PureSpectra(
            run=self.id,
            seq=self._answered_seq,
            spectra=spectra,
            axis=pipeline.kept if self._axis is None else self._axis[pipeline.kept],
            axis_unit="channel" if self._axis is None else self._axis_unit or "",
            names=names,
            similarities=similarities,
            active=(spectra.max(axis=1) > 0).tolist(),
            std=pipeline.model.std,
        )

    def status(self) -> Status:
        backlog = len(self._queue) + len(self._unanswered)
        p50, p95, p99, longest = self._latencies.percentiles_ms(50, 95, 99, 100)
        return Status(
            run=self.id,
            state=self.state,
            received=self._processed + self._rejected + self._duplicates + backlog,
            processed=self._processed,
            rejected=self._rejected,
            missing=self.sequence.missing,
            duplicates=self._duplicates,
            backlog=backlog,
            over_budget=self._over_budget,
            degraded=self._degraded,
            spikes=self._flags["spike"],
            saturated=self._flags["saturated"],
            novel=self._flags["novel"],
            settled=bool(self._pipeline and self._pipeline.settled),
            too_few_components=bool(self._pipeline and self._pipeline.too_few_components),
            budget_ms=self._settings.latency_budget_ms,
            latency_p50_ms=p50,
            latency_p95_ms=p95,
            latency_p99_ms=p99,
            latency_max_ms=longest,
            last_error=self._last_error,
        )

    def _unmix(self, spectrum: Accepted) -> Iterator[Concentrations]:
        started = self._clock()
        self._unanswered.append(spectrum)
        if self._pipeline is None:
            channels = len(spectrum.intensity)
            self._pipeline = Pipeline(self._settings, channels, self._axis, self._references)
        results = self._pipeline.measure(spectrum.intensity)
        if self.state == "warming_up":
            if results:
                self.state = "running"
            yield from self._answer_warmup(results)
            return
        now = self._clock()
        latency = now - spectrum.received_at
        effort = self._budget.choose(now, latency, queued=bool(self._queue))
        self._latencies.add(latency)
        flags = []
        if latency > self._budget.seconds:
            self._over_budget += 1
        if effort is not Effort.FULL:
            self._degraded += 1
            flags.append(_EFFORT_FLAGS[effort])
            self._warnings.warn(
                "overloaded",
                "model updates are cut to hold the latency budget; "
                "slow the stream, raise --latency-budget-ms, or use --no-degrade",
            )
        yield self._answer(results[0], now, *flags)
        self._pipeline.learn(effort)
        self.model_changed = True
        self._budget.spent(effort, self._clock() - started)

    def _finish(self) -> Iterator[Concentrations]:
        if self._pipeline is None:
            raise too_short(0, self._settings.components)
        yield from self._answer_warmup(self._pipeline.finish())
        self.state = "finished"
        self.model_changed = True
        counts = {"processed", "rejected", "missing", "duplicates", "degraded", "over_budget"}
        log.info("run finished", run=self.id, **self.status().model_dump(include=counts))

    def _answer_warmup(self, results: list[Result]) -> Iterator[Concentrations]:
        """These waited for the instrument, so their latency is not held against the budget."""
        for result in results:
            self.model_changed = True
            yield self._answer(result, self._clock())

    def _answer(self, result: Result, now: float, *flags: str) -> Concentrations:
        spectrum = self._unanswered.popleft()
        self._processed += 1
        self._flags.update(result.flags)
        self._answered_seq = spectrum.seq
        return Concentrations(
            run=self.id or "",
            seq=spectrum.seq,
            values=result.concentrations.tolist(),
            errors=None if result.errors is None else result.errors.tolist(),
            scale=result.scale,
            residual=result.residual,
            latency_ms=1000 * (now - spectrum.received_at),
            flags=[*result.flags, *flags],
            time=spectrum.time,
            position=spectrum.position,
        )

    def _report_gap(self, lost: int, before: int) -> None:
        if lost:
            self._complain("missing", f"{lost} spectra before seq {before} never arrived")

    def _complain(self, event: str, cause: str, **fields: object) -> None:
        self._last_error = cause
        self._warnings.warn(event, cause, run=self.id, **fields)


def _same_axis(old: Floats, new: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.abs(new - old).max() <= _AXIS_TOLERANCE * np.abs(old).max())
