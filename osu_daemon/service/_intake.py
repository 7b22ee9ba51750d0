"""Decides what each incoming message is, and which run it belongs to."""

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from osu_daemon._references import load_references
from osu_daemon.service._logging import Warnings
from osu_daemon.service._run import Run
from osu_daemon.service._settings import Settings
from osu_daemon.unmixing._types import UnmixingError
from osu_daemon.wire._codec import WireError, build, decode, decode_fields
from osu_daemon.wire._messages import End, Spectrum
from osu_daemon.wire._publisher import new_run_id

# The longest spectrum and its axis take 1.2 MB as plain lists.
MAX_PAYLOAD_BYTES = 4 * 2**20
_REMEMBERED_RUNS = 100
_REMEMBERED_STRAYS = 10_000


class Intake:
    """Fills `runs`, oldest first. Only the last takes spectra; the others are being worked off.

    Only a usable spectrum can end a run in favour of another, so junk never costs a model.
    """

    def __init__(self, settings: Settings, clock: Callable[[], float], warnings: Warnings) -> None:
        references = load_references(settings)
        for warning in references.warnings:
            warnings.warn("library", warning)
        self._new_run = partial(Run, settings, references, clock, warnings)
        self._clock = clock
        self._warnings = warnings
        self._topics = (settings.topics.frame(Spectrum), settings.topics.frame(End))
        self._earlier: dict[str, int] = {}
        self._strays: deque[tuple[str | None, int | None, str]] = deque(maxlen=_REMEMBERED_STRAYS)
        self.runs = deque([self._new_run()])

    def receive(self, frames: Sequence[bytes]) -> None:
        received_at = self._clock()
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
        except WireError as error:
            self.runs[-1].reject(str(error))

    def _other_topic(self, topic: bytes) -> None:
        """An instrument may publish other things too, so these are logged but not counted."""
        if not (topic.isascii() and topic.decode().isprintable()):
            raise WireError(f"the first frame should be an ASCII topic, not {topic[:12]!r}")
        self._warnings.warn(
            "ignored",
            f"topic {topic[:40].decode()!r} is not {self._topics[0].decode()!r}",
        )

    def _spectrum(self, fields: dict[Any, Any], received_at: float) -> None:
        try:
            spectrum = build(Spectrum, fields)
        except WireError as error:
            self._reject(str(error), _envelope(fields))
            return
        current = self.runs[-1]
        starts_run = self._starts_run(spectrum)
        if (reached := self._already_past(spectrum, starts_run)) is not None:
            current.duplicate(
                f"seq {spectrum.seq} is a duplicate or out of order, as its run is past "
                f"{reached - 1}; give each new measurement its own run name"
            )
            return
        run = self._new_run() if starts_run and current.id is not None else current
        try:
            run.check(spectrum)
        except UnmixingError as error:
            self._reject(str(error), spectrum)
            return
        if starts_run:
            self._begin(run, spectrum.run)
        run.accept(spectrum, received_at)

    def _starts_run(self, spectrum: Spectrum) -> bool:
        run = self.runs[-1]
        if run.id is None or run.ended:
            return True
        if spectrum.run:
            return spectrum.run != run.id
        # An instrument that names no runs and counts from 0 again has restarted.
        return (
            spectrum.seq == 0
            and run.first is not None
            and not np.array_equal(spectrum.intensity, run.first.intensity)
        )

    def _already_past(self, spectrum: Spectrum, starts_run: bool) -> int | None:
        """The next `seq` of the spectrum's run, if the spectrum comes too late for it."""
        current = self.runs[-1]
        if spectrum.seq is None or (starts_run and (spectrum.seq == 0 or not spectrum.run)):
            return None
        if not starts_run or spectrum.run == current.id:
            reached = current.sequence.next
        else:
            reached = self._earlier.get(spectrum.run or "", 0)
        return reached if spectrum.seq < reached else None

    def _reject(self, cause: str, envelope: Spectrum | None) -> None:
        """Count a bad spectrum now, and again in its own run if that has yet to begin."""
        run = self.runs[-1]
        if envelope is None:
            run.reject(cause)
        elif run.id is None or not self._starts_run(envelope):
            run.reject(cause, run.sequence.number(envelope.seq))
        else:
            run.reject(cause)
            self._strays.append((envelope.run or None, envelope.seq, cause))

    def _end(self, end: End) -> None:
        run = self.runs[-1]
        if end.run and end.run != run.id:
            if end.run in self._earlier:
                return
            if run.id is not None and not run.ended:
                raise WireError(f"`end` names run {end.run!r}, but the run is {run.id!r}")
            run = run if run.id is None else self._new_run()
            self._begin(run, end.run)
        if run.id is not None and not run.ended:
            run.end(end.count)

    def _begin(self, run: Run, run_id: str | None) -> None:
        previous = self.runs[-1]
        if run is not previous:
            previous.end()
            self._earlier[previous.id or ""] = previous.sequence.next
            if len(self._earlier) > _REMEMBERED_RUNS:
                del self._earlier[next(iter(self._earlier))]
            self.runs.append(run)
        run.begin(run_id or new_run_id())
        for owner, seq, cause in self._strays:
            if owner == (run_id or None):
                run.reject(cause, run.sequence.number(seq))
        self._strays.clear()


def _envelope(fields: dict[Any, Any]) -> Spectrum | None:
    """The `run` and `seq` of a malformed spectrum, if those at least can be read."""
    with suppress(WireError):
        return build(
            Spectrum, {"run": fields.get("run"), "seq": fields.get("seq"), "intensity": []}
        )
    return None
