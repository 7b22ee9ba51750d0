"""The control socket's commands. Long ones are generators, advanced between spectra."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
from pydantic import Field, ValidationError

from osu_daemon.files._recording import FileError
from osu_daemon.pipeline._references import load_references
from osu_daemon.service import _reports
from osu_daemon.service._intake import Intake
from osu_daemon.service._logging import log
from osu_daemon.service._records import JournalError
from osu_daemon.service._run import Run
from osu_daemon.service._solver import Solver
from osu_daemon.unmixing._options import Options, explain
from osu_daemon.unmixing._types import UnmixingError
from osu_daemon.wire._codec import WireError, decode, encode_fields
from osu_daemon.wire._messages import Count, History, Label, Message, SpectrumFit

Work = Generator[None, None, dict[str, Any]]

_MOST_RUNS = _LONGEST_PAGE = 10_000
_FILE_SETTINGS = ("known", "library", "dark")


class _Request(Message):
    run: Label | None = None
    start: Count = 0
    count: Count = 1000
    index: int = -1
    settings: dict[str, Any] = Field(default_factory=dict)


class Commands:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._recorder = intake.around.recorder
        self._opened: Run | None = None

    def answer(self, frames: Sequence[bytes]) -> Generator[None, None, list[bytes]]:
        quick = {b"status": self._status, b"finish": self._finish, b"solve": self._solve}
        slow = {b"runs": self._runs, b"history": self._history, b"spectrum": self._spectrum}
        try:
            if len(frames) != 2 or frames[0] not in {*quick, *slow}:
                names = b", ".join([*quick, *slow]).decode()
                raise WireError(f"expected two frames: one of {names}, then a msgpack map")
            request = decode(_Request, frames[1])
            if frames[0] in quick:
                return [b"ok", encode_fields(quick[frames[0]](request))]
            return [b"ok", encode_fields((yield from slow[frames[0]](request)))]
        except (WireError, JournalError, UnmixingError, FileError) as error:
            return [b"error", encode_fields({"error": str(error)})]
        except Exception as error:
            # No request is worth the measurement.
            log.exception("a command failed")
            return [b"error", encode_fields({"error": f"internal error: {error!r}"})]

    def _status(self, _: _Request) -> dict[str, Any]:
        return vars(_reports.status(self._intake.runs[0]))

    def _finish(self, _: _Request) -> dict[str, Any]:
        run = self._intake.runs[-1]
        if run.id is None or run.ended:
            raise WireError("no run is in progress")
        run.end()
        return {}

    def _solve(self, request: _Request) -> dict[str, Any]:
        run = self._intake.latest()
        earlier = (run.successor or run).setup
        try:
            kept = earlier.options.model_dump(include=set(Options.model_fields))
            options = Options.model_validate(kept | request.settings)
        except ValidationError as error:
            raise WireError(explain(error, Options.model_fields)) from None
        # Files that the request does not name may be gone, so their stored spectra serve.
        unchanged = [name for name in _FILE_SETTINGS if name not in request.settings]
        stored = {name: getattr(earlier.references, name) for name in unchanged}
        self._opened = None
        return {"revision": run.solve_again(options, load_references(options, **stored))}

    def _runs(self, _: _Request) -> Work:
        journal, summaries = self._recorder.journal, []
        for record in journal.runs(_MOST_RUNS):
            summaries.append(vars(_reports.summary(record, journal.options(record.number))))
            yield
        return {"runs": summaries}

    def _history(self, request: _Request) -> Work:
        if request.count > _LONGEST_PAGE:
            raise WireError(f"bad count: a page holds at most {_LONGEST_PAGE} spectra")
        run, solver = yield from self._solved(request.run)
        total = run.ledger.answered
        places = range(request.start, min(request.start + request.count, total))
        columns = np.full((7, len(places)), np.nan)
        values = np.empty((len(places), solver.setup.options.components))
        for row, place in enumerate(places):
            spectrum = run.storage.spool.get(place)
            result = solver.pipeline.solve(solver.pipeline.clean(spectrum.intensity))
            known = (spectrum.seq, spectrum.time, result.scale, result.residual)
            position = spectrum.position or []
            columns[: 4 + len(position), row] = [*known, *position]
            values[row] = result.concentrations
            yield
        page = History(
            run=run.id or "",
            run_number=run.number,
            revision=solver.setup.revision,
            start=request.start,
            total=total,
            seq=columns[0],
            time=columns[1],
            scale=columns[2],
            residual=columns[3],
            position=columns[4:].T,
            values=values,
        )
        return vars(page)

    def _spectrum(self, request: _Request) -> Work:
        run, solver = yield from self._solved(request.run)
        total, last = run.ledger.answered, run.last_answered
        if not -total <= request.index < total:
            raise WireError(f"there is no spectrum {request.index}: the run has {total}")
        place = request.index % total
        spectrum = last if last and last.place == place else run.storage.spool.get(place)
        signal = solver.pipeline.clean(spectrum.intensity)
        result = solver.pipeline.solve(signal)
        answer = SpectrumFit(
            run=run.id or "",
            run_number=run.number,
            index=place,
            seq=spectrum.seq,
            intensity=signal.values,
            fit=result.scale * result.concentrations @ solver.pipeline.model.pure_spectra,
            values=result.concentrations.tolist(),
            residual=result.residual,
            flags=list(result.flags),
        )
        return vars(answer)

    def _solved(self, name: str | None) -> Generator[None, None, tuple[Run, Solver]]:
        """The run with this name, from the journal if it is not the current one."""
        run = self._intake.runs[0]
        if run.id is None or name not in (None, run.id):
            record = self._recorder.journal.find(name)
            if record.number != run.number:
                if not (self._opened and self._opened.storage.stored == record):
                    self._opened = Run(self._intake.around, record)
                run = self._opened
                while run.solver and run.solver.place < record.counts.answered:
                    run.solver.take(run.storage.spool.get(run.solver.place))
                    yield
                if run.solver and record.state == "finished":
                    run.solver.finish()
        if not (run.solver and run.solver.pipeline.ready):
            raise WireError(f"run {run.id!r} has no pure spectra; its state is {run.state}")
        return run, run.solver
