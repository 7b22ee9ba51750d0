"""Decides what each incoming message is, and which run it belongs to."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from osu_daemon.journal._records import Ending, JournalError
from osu_daemon.service._roster import Roster
from osu_daemon.service._run import Run
from osu_daemon.unmixing._types import UnmixingError
from osu_daemon.wire._codec import WireError, build, decode, decode_fields
from osu_daemon.wire._messages import End, Spectrum
from osu_daemon.wire._publisher import new_run_id
from osu_daemon.wire._receipts import Receipt

# The longest spectrum and its axis take 1.2 MB as plain lists.
MAX_PAYLOAD_BYTES = 4 * 2**20
_REMEMBERED_RUNS = 100
_REMEMBERED_STRAYS = 10_000


class Intake:
    """Fills `runs`, oldest first. Only the last takes spectra; the others are being worked off.

    Only a usable spectrum can end a run in favour of another, so junk never costs a model.
    """

    def __init__(self, roster: Roster) -> None:
        self.around = around = roster.around
        self._topics = (around.settings.topics.frame(Spectrum), around.settings.topics.frame(End))
        self._reached: dict[str, int] = {}
        self._strays: deque[tuple[str | None, int | None, str]] = deque(maxlen=_REMEMBERED_STRAYS)
        self._owed: Receipt | None = None
        self._sent: set[Receipt] = set()
        self.runs = roster.queue
        with suppress(JournalError):
            for record in around.writer.journal.runs(_REMEMBERED_RUNS):
                self._remember(record.name, record.counts.next_seq)

    def receive(self, frames: Sequence[bytes]) -> None:
        received_at = self.around.clock()
        try:
            if len(frames) != 2:
                raise WireError(f"expected two frames, a topic and a payload, not {len(frames)}")
            topic, payload = frames
            if topic not in self._topics:
                self._other_topic(topic)
            elif len(payload) > MAX_PAYLOAD_BYTES:
                raise WireError(f"{len(payload)} bytes is over the limit of 4 MB for a message")
            elif topic == self._topics[0]:
                self._spectrum(decode_fields(payload), received_at)
            else:
                self._end(decode(End, payload))
        except (WireError, JournalError) as error:
            self.runs[-1].reject(str(error))

    def receipts(self) -> set[Receipt]:
        """The receipts to send now. They cover what is stored, or without storing, received."""
        receipts = {self._owed} if self._owed else set()
        for run in self.runs:
            if run.name is None or not run.wants_receipts:
                continue
            receipt = Receipt(run.name, 0, False)
            if not (self.around.writer.storing and run.store.active):
                receipt = Receipt(run.name, run.ledger.next_seq, run.ended)
            elif stored := run.store.stored:
                receipt = Receipt(run.name, stored.counts.next_seq, bool(stored.ending))
            receipts.add(receipt)
            run.wants_receipts = not receipt.ended
        due, self._sent, self._owed = receipts - self._sent, receipts, None
        return due

    def retired(self, run: Run) -> None:
        if run.name and run.wants_receipts and run.name != self.runs[-1].name:
            self._owed = Receipt(run.name, run.ledger.next_seq, True)

    def _other_topic(self, topic: bytes) -> None:
        """An instrument may publish other things too, so these are logged but not counted."""
        if not (topic.isascii() and topic.decode().isprintable()):
            raise WireError(f"the first frame should be an ASCII topic, not {topic[:12]!r}")
        cause = f"topic {topic[:40].decode()!r} is not {self._topics[0].decode()!r}"
        self.around.warnings.warn("ignored", cause)

    def _spectrum(self, fields: dict[Any, Any], received_at: float) -> None:
        try:
            spectrum = build(Spectrum, fields)
        except WireError as error:
            self._reject(str(error), _envelope(fields))
            return
        current = self.runs[-1]
        starts_run = self._starts_run(spectrum)
        if not starts_run and spectrum.receipts:
            current.wants_receipts = True
        reached = self._reached_by(spectrum, starts_run)
        if spectrum.seq is not None and spectrum.seq < reached:
            current.ledger.duplicates += 1
            if spectrum.resent:
                self._sent = set()
            else:
                current.complain(
                    "duplicate",
                    f"seq {spectrum.seq} is a duplicate or out of order, as its run is past "
                    f"{reached - 1}; give each new measurement its own run name",
                )
            return
        run = Run(self.around) if starts_run and current.name is not None else current
        try:
            run.check(spectrum)
        except UnmixingError as error:
            self._reject(str(error), spectrum)
            return
        if starts_run:
            run.ledger.next_seq = reached
            self._begin(run, spectrum.run, spectrum.receipts)
        run.accept(spectrum, received_at)

    def _starts_run(self, spectrum: Spectrum) -> bool:
        run = self.runs[-1]
        if run.name is None or run.ended or (spectrum.run and spectrum.run != run.name):
            return True
        # Counting from 0 again with another spectrum is a new measurement, if the run's name does
        # not say otherwise, or if the run is only a leftover from before a restart.
        doubtful = (run.resumed or not spectrum.run) and spectrum.seq == 0 and not spectrum.resent
        return doubtful and len(spectrum.intensity) > 0 and not run.began_with(spectrum.intensity)

    def _reached_by(self, spectrum: Spectrum, starts_run: bool) -> int:
        """The next `seq` of the spectrum's run. 0 for a new run, even with a used name."""
        current = self.runs[-1]
        if not starts_run:
            return current.ledger.next_seq
        if not spectrum.run or not (spectrum.seq or spectrum.resent):
            return 0
        if spectrum.run == current.name:
            return current.ledger.next_seq
        return self._reached.get(spectrum.run, 0)

    def _reject(self, cause: str, envelope: Spectrum | None) -> None:
        """Count a bad spectrum now, and again in its own run if that has yet to begin."""
        run = self.runs[-1]
        if envelope is None:
            run.reject(cause)
        elif run.name is None or not self._starts_run(envelope):
            run.reject(cause, run.ledger.number(envelope.seq))
        else:
            run.reject(cause)
            self._strays.append((envelope.run or None, envelope.seq, cause))

    def _end(self, end: End) -> None:
        run, self._sent = self.runs[-1], set()
        if end.run and end.run != run.name:
            if end.run in self._reached:
                if end.receipts and all(end.run != other.name for other in self.runs):
                    self._owed = Receipt(end.run, end.count or self._reached[end.run], True)
                return
            if run.name is not None and not run.ended:
                raise WireError(f"`end` names run {end.run!r}, but the run is {run.name!r}")
            run = run if run.name is None else Run(self.around)
            self._begin(run, end.run, end.receipts)
        if run.name is not None:
            run.wants_receipts |= bool(end.receipts)
            run.end(Ending.SENDER, end.count)

    def _begin(self, run: Run, run_id: str | None, receipts: bool | None) -> None:
        previous = self.runs[-1]
        if run is not previous:
            previous.end(Ending.SUPERSEDED)
            previous.wants_receipts &= previous.name != run_id
            self._remember(previous.name or "", previous.ledger.next_seq)
            self.runs.append(run)
        if self._owed and self._owed.run == run_id:
            self._owed = None
        run.wants_receipts, self._sent = bool(receipts), set()
        run.begin(run_id or new_run_id())
        for owner, seq, cause in self._strays:
            if owner == (run_id or None):
                run.reject(cause, run.ledger.number(seq))
        self._strays.clear()

    def _remember(self, run_id: str, next_seq: int) -> None:
        self._reached[run_id] = next_seq
        if len(self._reached) > _REMEMBERED_RUNS:
            del self._reached[next(iter(self._reached))]


def _envelope(fields: dict[Any, Any]) -> Spectrum | None:
    """The `run` and `seq` of a malformed spectrum, if those at least can be read."""
    with suppress(WireError):
        return build(
            Spectrum, {"run": fields.get("run"), "seq": fields.get("seq"), "intensity": []}
        )
    return None
