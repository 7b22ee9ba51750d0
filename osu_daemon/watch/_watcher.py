"""Finds the new spectra in a folder. It polls, because network shares send no events."""

import fnmatch
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from osu_daemon.files._file_names import natural_key
from osu_daemon.files._read import read_file
from osu_daemon.files._recording import FileError, Hints, Recording, usable_rows
from osu_daemon.files._resampling import same_axis
from osu_daemon.files._text import UnreadableError
from osu_daemon.watch._record import Parcel, WatchState
from osu_daemon.wire._publisher import new_run_id

_UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", "~")
_FEWEST_CHANNELS = 8
# A last line without its line end may be half written, until it has rested this many times longer.
_PATIENCE = 10


@dataclass
class _Sighting:
    signature: str
    since: float
    done: bool = False
    read_after: float = 0.0
    complaint: str = ""


class Watcher:
    """`poll` yields each parcel to send, after noting it in the state."""

    def __init__(
        self,
        folder: Path,
        state: WatchState,
        *,
        pattern: str = "*",
        hints: Hints,
        settle: float = 1.0,
        new_run: bool = False,
        clock: Callable[[], float],
        warn: Callable[[str], None],
    ) -> None:
        self._folder, self._state, self._pattern = folder, state, pattern.casefold()
        self._hints, self._settle, self._clock, self._warn = hints, settle, clock, warn
        self._run = None if new_run or not state.last else state.last.run
        self._seen: dict[str, _Sighting] = {}
        self._lost = False

    @property
    def idle(self) -> bool:
        """Whether every file has been sent or skipped."""
        return all(sighting.done for sighting in self._seen.values())

    def unconfirmed(self) -> Iterator[tuple[Parcel, Recording]]:
        """What may not have reached the daemon before the last exit."""
        for parcel in self._state.unconfirmed:
            try:
                found = read_file(self._folder / os.fsdecode(parcel.file), self._hints)
                if _checksum(found, parcel.stop) != parcel.checksum:
                    raise FileError(f"{os.fsdecode(parcel.file)} has changed")
            except FileError as error:
                self._warn(f"cannot send again what may have been lost: {error}")
            else:
                yield parcel, found

    def poll(self) -> Iterator[tuple[Parcel, Recording]]:
        self._look()
        waiting = [self._folder / name for name, seen in self._seen.items() if not seen.done]
        for path in sorted(waiting, key=natural_key):
            seen, started = self._seen[path.name], self._clock()
            if started < seen.read_after:
                continue
            try:
                found = self._read(path, seen, started - seen.since)
                parcel = found and self._parcel(path, seen, found)
            except FileError as error:
                settled = started - seen.since >= self._settle
                seen.done = settled and not isinstance(error, UnreadableError)
                if settled and str(error) != seen.complaint:
                    seen.complaint = str(error)
                    self._warn(f"{'skipped' if seen.done else 'will try again:'} {error}")
                continue
            finally:
                # A large file that keeps growing must not take all the time.
                seen.read_after = self._clock() + 3 * (self._clock() - started)
            if found and parcel:
                self._state.add(parcel)
                yield parcel, found

    def _look(self) -> None:
        try:
            with os.scandir(self._folder) as entries:
                names = [entry.name for entry in entries if self._wanted(entry)]
        except OSError as error:
            if not self._lost:
                self._warn(f"will try again: {self._folder}: {error.strerror}")
            self._lost = True
            return
        self._lost, earlier, self._seen = False, self._seen, {}
        for name in names:
            try:
                # Windows' directory listings lag behind a file that is still open.
                facts = (self._folder / name).stat()
            except OSError:
                continue
            signature, seen = f"{facts.st_size} {facts.st_mtime_ns}", earlier.get(name)
            if seen is None or seen.signature != signature:
                sent = self._state.latest.get(os.fsencode(name))
                done = sent is not None and sent.signature == signature
                seen = _Sighting(
                    signature, self._clock(), done, seen.read_after if seen else np.inf
                )
                seen.read_after = min(seen.read_after, self._clock() + self._settle)
            self._seen[name] = seen

    def _wanted(self, entry: os.DirEntry[str]) -> bool:
        name = entry.name.casefold()
        hidden = name.startswith((".", "~")) or name.endswith(_UNFINISHED)
        return not hidden and fnmatch.fnmatchcase(name, self._pattern) and entry.is_file()

    def _read(self, path: Path, seen: _Sighting, rested: float) -> Recording | None:
        """A settled file whole. Of one that may still grow, the spectra that are surely whole."""
        if rested < self._settle:
            found = read_file(path, replace(self._hints, growing=True))
            return found if found.appendable else None
        found = read_file(path, self._hints)
        if found.appendable and rested < _PATIENCE * self._settle:
            whole = read_file(path, replace(self._hints, growing=True))
            if len(whole.spectra) < len(found.spectra):
                return whole
        seen.done = True
        for warning in found.warnings:
            self._warn(f"{path}: {warning}")
        return found

    def _parcel(self, path: Path, seen: _Sighting, found: Recording) -> Parcel | None:
        file, state = os.fsencode(path.name), self._state
        if len(found.axis) < _FEWEST_CHANNELS:
            raise FileError(f"{path}: {len(found.axis)} channels are no spectrum")
        usable = usable_rows(found.spectra)
        # Blank rows at the end may only be waiting to be filled.
        stop = int(np.flatnonzero(usable).max(initial=-1)) + 1
        sent = state.latest.get(file)
        if sent and not seen.done and stop < sent.stop:
            return None
        start = sent.stop if sent and _checksum(found, sent.stop) == sent.checksum else 0
        if seen.done and not usable[start:].all():
            self._warn(
                f"{path}: skipped {(~usable[start:]).sum()} spectra that are blank or have gaps"
            )
        if stop <= start:
            return None
        if self._run and not same_axis(state.axes[self._run][0], found.axis):
            # If the run's only file now has another axis, it was caught half written.
            if not (sent and sent is state.last and sent.seq == 0):
                raise FileError(f"{path}: its axis is not the run's; use --new-run to send it")
            self._run = None
        if self._run is None:
            self._run = new_run_id()
            state.add_run(self._run, found.axis, found.axis_unit)
        seq = state.last.next_seq if state.last and state.last.run == self._run else 0
        about = (_checksum(found, stop), seen.signature * seen.done, self._run)
        return Parcel(file, start, stop, *about, seq, seq + int(usable[start:stop].sum()))


def _checksum(found: Recording, rows: int) -> int:
    return zlib.crc32(found.spectra[:rows].data)
