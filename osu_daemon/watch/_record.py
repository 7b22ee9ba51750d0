"""What `osu watch` has taken from a folder, kept across restarts."""

import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from osu_daemon.files._recording import FileError, Floats, Recording
from osu_daemon.files.folders._common_axis import Axis
from osu_daemon.files.folders._repeats import SKETCH_WIDTH

VERSION = 2

# Arrays are little-endian doubles. A parcel's spectra, positions and times go once the daemon has
# stored them, and its sketches stay.
_RUNS = "CREATE TABLE runs (name TEXT NOT NULL, axis BLOB NOT NULL, axis_unit TEXT NOT NULL);"
_FILES_AND_PARCELS = """
CREATE TABLE files (file BLOB PRIMARY KEY, signature TEXT NOT NULL);
CREATE TABLE parcels (
    file BLOB NOT NULL, run TEXT NOT NULL, seq INTEGER NOT NULL, count INTEGER NOT NULL,
    sketches BLOB, spectra BLOB, positions BLOB, times BLOB, PRIMARY KEY (run, seq));
"""
# Format 1 knew spectra only as rows of a file. Its parcels wait in `format_1` until those files
# have been read again.
_FROM_FORMAT_1 = f"""
ALTER TABLE parcels RENAME TO format_1;
{_FILES_AND_PARCELS}
INSERT OR REPLACE INTO files SELECT file, signature FROM format_1 ORDER BY rowid;
INSERT OR REPLACE INTO parcels (file, run, seq, count)
    SELECT file, run, seq, next_seq - seq FROM format_1 ORDER BY rowid;
"""


@dataclass(frozen=True)
class Parcel:
    """`count` spectra of a file, which go out as `seq` and the numbers after it."""

    file: PurePath
    run: str
    seq: int
    count: int


@dataclass(frozen=True)
class OldParcel:
    """As format 1 had it: rows `start` to `stop`, with a checksum of all rows before `stop`."""

    parcel: Parcel
    start: int
    stop: int
    checksum: int
    confirmed: bool


class WatchRecord:
    """Spectra are noted here before they are sent, and stay until the daemon has them.

    So after a crash they go again with the same `seq`, even if their file has been saved over.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.runs: dict[str, Axis] = {}
        self.counts: defaultdict[str, Counter[PurePath]] = defaultdict(Counter)
        self.last: Parcel | None = None
        self.unconfirmed: list[Parcel] = []
        with self._explaining("move it away to send the folder afresh"):
            self._db = sqlite3.connect(path)
            self._bring_up_to_date()
            for name, axis, unit in self._db.execute("SELECT * FROM runs"):
                self.runs[name] = Axis(_floats(axis), unit)
            self.signatures = {_path(f): s for f, s in self._db.execute("SELECT * FROM files")}
            query = "SELECT file, run, seq, count, length(spectra) FROM parcels ORDER BY rowid"
            for file, run, seq, count, held in self._db.execute(query):
                self._note(Parcel(_path(file), run, seq, count), bool(held))

    def sketches(self) -> Floats:
        with self._explaining("move it away to send the folder afresh"):
            rows = self._db.execute("SELECT sketches FROM parcels ORDER BY rowid")
            return _floats(b"".join(blob or b"" for (blob,) in rows)).reshape(-1, SKETCH_WIDTH)

    def spectra_of(self, parcel: Parcel) -> Recording:
        query = "SELECT spectra, positions, times FROM parcels WHERE run = ? AND seq = ?"
        with self._explaining("move it away to send the folder afresh"):
            ((spectra, positions, times),) = self._db.execute(query, (parcel.run, parcel.seq))
        axis = self.runs[parcel.run]
        return Recording(
            _floats(spectra).reshape(parcel.count, -1),
            axis.values,
            axis.unit,
            _floats(positions).reshape(parcel.count, -1) if positions else None,
            _floats(times) if times else None,
        )

    def add_run(self, name: str, axis: Axis) -> None:
        with self._writing():
            self._db.execute(
                "INSERT INTO runs VALUES (?, ?, ?)", (name, _blob(axis.values), axis.unit)
            )
        self.runs[name] = axis

    def add(self, file: PurePath, run: str, spectra: Recording, sketches: Floats) -> None:
        seq = self.last.seq + self.last.count if self.last and self.last.run == run else 0
        parcel = Parcel(file, run, seq, len(sketches))
        row = (_key(file), run, seq, parcel.count, _blob(sketches), *_payload(spectra))
        with self._writing():
            self._db.execute("INSERT INTO parcels VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
        self._note(parcel, held=True)

    def finish_file(self, file: PurePath, signature: str) -> None:
        """While its size and time stay those of the `signature`, it has no more to give."""
        with self._writing():
            self._db.execute("INSERT OR REPLACE INTO files VALUES (?, ?)", (_key(file), signature))
        self.signatures[file] = signature

    def confirm(self, count: int) -> None:
        """The daemon has the oldest `count` of the unconfirmed parcels."""
        emptied = "spectra = NULL, positions = NULL, times = NULL"
        keys = [(parcel.run, parcel.seq) for parcel in self.unconfirmed[:count]]
        with self._writing():
            self._db.executemany(f"UPDATE parcels SET {emptied} WHERE run = ? AND seq = ?", keys)
        del self.unconfirmed[:count]

    def old_parcels(self) -> list[OldParcel]:
        with self._explaining("move it away to send the folder afresh"):
            if not self._db.execute(
                "SELECT 1 FROM sqlite_master WHERE name = 'format_1'"
            ).fetchall():
                return []
            query = """SELECT file, run, seq, next_seq - seq, start, stop, checksum, confirmed
                FROM format_1 ORDER BY rowid"""
            rows = self._db.execute(query).fetchall()
        return [OldParcel(Parcel(_path(row[0]), *row[1:4]), *row[4:]) for row in rows]

    def complete_old_parcels(self, found: dict[Parcel, tuple[Floats, Recording | None]]) -> None:
        """Give them their sketches, and the unconfirmed ones their spectra."""
        filled = "sketches = ?, spectra = ?, positions = ?, times = ?"
        with self._writing():
            self._db.execute("BEGIN")
            for parcel, (sketches, spectra) in found.items():
                row = (_blob(sketches), *_payload(spectra), parcel.run, parcel.seq)
                self._db.execute(f"UPDATE parcels SET {filled} WHERE run = ? AND seq = ?", row)
            self._db.execute("DROP TABLE format_1")
        self.unconfirmed[:0] = [parcel for parcel, (_, spectra) in found.items() if spectra]

    def close(self) -> None:
        self._db.close()

    def _bring_up_to_date(self) -> None:
        ((version,),) = self._db.execute("PRAGMA user_version")
        if version > VERSION:
            raise FileError(f"{self._path}: a newer osu-daemon wrote it; upgrade to use it")
        if version < VERSION:
            # So that the file shrinks again when the daemon has taken a large map.
            self._db.executescript("PRAGMA auto_vacuum = FULL; VACUUM")
            steps = _FROM_FORMAT_1 if version else _RUNS + _FILES_AND_PARCELS
            self._db.executescript(f"BEGIN; {steps} PRAGMA user_version = {VERSION}; COMMIT")

    def _note(self, parcel: Parcel, held: bool) -> None:
        self.last = parcel
        self.counts[parcel.run][parcel.file] += parcel.count
        if held:
            self.unconfirmed.append(parcel)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._explaining("free some space, and start again"), self._db:
            yield

    @contextmanager
    def _explaining(self, advice: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise FileError(f"{self._path}: {error}; {advice}") from None


def _payload(spectra: Recording | None) -> list[bytes | None]:
    arrays = (spectra.spectra, spectra.positions, spectra.times) if spectra else (None,) * 3
    return [None if array is None else _blob(array) for array in arrays]


def _blob(array: Floats) -> bytes:
    return array.astype("<f8").tobytes()


def _floats(blob: Any) -> Floats:
    return np.frombuffer(blob, "<f8")


def _key(file: PurePath) -> bytes:
    return os.fsencode(file.as_posix())


def _path(key: bytes) -> PurePath:
    return PurePath(os.fsdecode(key))
