"""What `osu watch` has sent, kept across restarts."""

import sqlite3
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from osu_daemon.files._recording import FileError, Floats

VERSION = 1

_SCHEMA = """
CREATE TABLE runs (name TEXT NOT NULL, axis BLOB NOT NULL, axis_unit TEXT NOT NULL);
CREATE TABLE parcels (
    file BLOB NOT NULL, start INTEGER NOT NULL, stop INTEGER NOT NULL, checksum INTEGER NOT NULL,
    signature TEXT NOT NULL, run TEXT NOT NULL, seq INTEGER NOT NULL, next_seq INTEGER NOT NULL,
    confirmed INTEGER NOT NULL DEFAULT 0);
"""


@dataclass(frozen=True)
class Parcel:
    """Rows `start` to `stop` of a file, whose usable spectra go out as `seq` up to `next_seq`.

    `checksum` covers all rows before `stop`. `signature` is the file's size and time, or empty if
    it has more to give.
    """

    file: bytes
    start: int
    stop: int
    checksum: int
    signature: str
    run: str
    seq: int
    next_seq: int


class WatchState:
    """A parcel is noted before it is sent, so after a crash it goes again with the same `seq`."""

    def __init__(self, path: Path) -> None:
        try:
            self._db = sqlite3.connect(path, isolation_level=None)
            ((version,),) = self._db.execute("PRAGMA user_version")
            if version > VERSION:
                raise FileError(f"{path}: a newer osu-daemon wrote it; upgrade to use it")
            if version == 0:
                self._db.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {VERSION}; COMMIT")
            rows = self._db.execute("SELECT * FROM parcels ORDER BY rowid").fetchall()
            runs = self._db.execute("SELECT * FROM runs ORDER BY rowid").fetchall()
        except sqlite3.Error as error:
            raise FileError(f"{path}: {error}; move it away to send the folder afresh") from None
        self._path = path
        parcels = [Parcel(*row[:-1]) for row in rows]
        self.unconfirmed = [
            parcel for parcel, row in zip(parcels, rows, strict=True) if not row[-1]
        ]
        self.latest = {parcel.file: parcel for parcel in parcels}
        self.last = parcels[-1] if parcels else None
        self.axes = {name: (np.frombuffer(axis, "<f8"), unit) for name, axis, unit in runs}

    def add_run(self, name: str, axis: Floats, unit: str) -> None:
        self._write("INSERT INTO runs VALUES (?, ?, ?)", name, axis.astype("<f8").tobytes(), unit)
        self.axes[name] = (axis, unit)

    def add(self, parcel: Parcel) -> None:
        self._write("INSERT INTO parcels VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0)", *astuple(parcel))
        self.unconfirmed.append(parcel)
        self.latest[parcel.file] = self.last = parcel

    def confirm(self) -> None:
        if self.unconfirmed:
            self._write("UPDATE parcels SET confirmed = 1 WHERE NOT confirmed")
            self.unconfirmed = []

    def close(self) -> None:
        self._db.close()

    def _write(self, statement: str, *values: object) -> None:
        try:
            self._db.execute(statement, values)
        except sqlite3.Error as error:
            raise FileError(f"{self._path}: {error}; free some space, and start again") from None
