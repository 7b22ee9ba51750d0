"""The control socket's commands. Long ones are generators, advanced between spectra."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from pydantic import Field, ValidationError

from osu_daemon.files._recording import FileError
from osu_daemon.journal._listing import summary
from osu_daemon.journal._records import Ending, JournalError
from osu_daemon.pipeline._references import load_references
from osu_daemon.service import _announcements
from osu_daemon.service._history import WAITING, Historian, Work
from osu_daemon.service._logging import log
from osu_daemon.service._roster import Roster
from osu_daemon.service._scans import Scans
from osu_daemon.service._states import State
from osu_daemon.unmixing._options import Options, explain
from osu_daemon.unmixing._types import UnmixingError
from osu_daemon.wire._codec import WireError, decode, encode_fields
from osu_daemon.wire._messages import Count, Label, Message

T = TypeVar("T")
Fields = dict[str, Any]

_MOST_RUNS = _LONGEST_PAGE = 10_000
_FILE_SETTINGS = ("known", "library", "dark")


class _Request(Message):
    run: Label | Count | None = None
    start: Count = 0
    count: Count = 1000
    index: int = -1
    settings: dict[str, Any] = Field(default_factory=dict)


class Commands:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._writer = roster.around.writer
        self._historian = Historian(roster)
        self._scans = Scans(roster, self._historian).commands
        self._commands: dict[bytes, Callable[[_Request], Fields | Work[Fields]]] = {
            b"status": self._status,
            b"finish": self._finish,
            b"solve": self._solve,
            b"runs": self._runs,
            b"delete": self._delete,
            b"history": self._history,
            b"spectrum": self._spectrum,
        }

    def answer(self, frames: Sequence[bytes]) -> Work[list[bytes]]:
        try:
            if len(frames) == 2 and frames[0] in self._commands:
                answer = self._commands[frames[0]](decode(_Request, frames[1]))
            elif len(frames) == 2 and frames[0] in self._scans:
                answer = self._scans[frames[0]](frames[1])
            else:
                names = b", ".join([*self._commands, *self._scans]).decode()
                raise WireError(f"expected two frames: one of {names}, then a msgpack map")
            fields = answer if isinstance(answer, dict) else (yield from answer)
            return [b"ok", encode_fields(fields)]
        except (WireError, JournalError, UnmixingError, FileError) as error:
            return [b"error", encode_fields({"error": str(error)})]
        except Exception as error:
            # No request is worth the measurement.
            log.exception("a command failed")
            return [b"error", encode_fields({"error": f"internal error: {error!r}"})]

    def _status(self, request: _Request) -> Fields:
        roster = self._roster
        run = roster.queue[0] if request.run is None else roster.load(roster.record_of(request.run))
        return vars(_announcements.status(run))

    def _finish(self, _: _Request) -> Fields:
        for run in self._roster.queue:
            if run.state is not State.IDLE and not run.ended:
                run.end(Ending.OPERATOR)
                return {}
        raise WireError("no run is in progress")

    def _solve(self, request: _Request) -> Work[Fields]:
        roster = self._roster
        record = roster.record_of(request.run)
        run = roster.load(record)
        earlier = (run.successor or run).setup
        try:
            kept = earlier.options.model_dump(include=set(Options.model_fields))
            options = Options.model_validate(kept | request.settings)
        except ValidationError as error:
            raise WireError(explain(error, Options.model_fields)) from None
        # Files that the request does not name may be gone, so their stored spectra serve.
        unchanged = [name for name in _FILE_SETTINGS if name not in request.settings]
        stored = {name: getattr(earlier.references, name) for name in unchanged}
        reading = roster.around.workers.submit(load_references, options, **stored)
        references = yield from _outcome(reading)
        run = roster.load(record)  # unless it was deleted meanwhile
        revision = run.solve_again(options, references)
        if roster.queue[0].state is State.IDLE and run.number == roster.record_of(None).number:
            roster.enqueue(run)  # so that subscribers see it
        roster.set_aside(run)
        # Once the answer is given, the solve must survive a restart.
        while self._writer.storing and run.store.lacks_setup:
            yield WAITING
        return {"revision": revision}

    def _runs(self, _: _Request) -> Work[Fields]:
        journal, summaries = self._writer.journal, []
        for record in journal.runs(_MOST_RUNS):
            summaries.append(summary(journal, record))
            yield None
        return {"runs": summaries}

    def _delete(self, request: _Request) -> Work[Fields]:
        if request.run is None:
            raise WireError("name the run to delete")
        record = self._roster.record_of(request.run)
        if not record.over:
            raise WireError(f"run {record.name!r} is not finished; `osu finish` ends it")
        if not self._writer.enabled:
            raise WireError("this daemon keeps no journal")
        self._roster.forget(record.number)
        try:
            yield from _outcome(self._writer.delete(record.number))
        except JournalError:
            self._roster.unforget(record.number)
            raise
        log.info("run deleted", run=record.name, number=record.number)
        return {}

    def _history(self, request: _Request) -> Work[Fields]:
        if request.count > _LONGEST_PAGE:
            raise WireError(f"bad count: a page holds at most {_LONGEST_PAGE} spectra")
        return vars((yield from self._historian.page(request.run, request.start, request.count)))

    def _spectrum(self, request: _Request) -> Work[Fields]:
        return vars((yield from self._historian.fit(request.run, request.index)))


def _outcome(future: Future[T]) -> Work[T]:
    while not future.done():
        yield WAITING
    return future.result()
