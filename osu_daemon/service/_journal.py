"""The SQLite journal. docs/journal.md describes the format."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ValidationError

from osu_daemon import _version
from osu_daemon.service import _snapshots
from osu_daemon.service._ledger import Counts
from osu_daemon.service._records import Accepted, Changes, JournalError, RunRecord, Setup
from osu_daemon.unmixing._options import Options

VERSION = 1
FILE_NAME = "journal.sqlite"

_SCHEMA = """
CREATE TABLE runs (
    number INTEGER PRIMARY KEY, name TEXT NOT NULL, started REAL NOT NULL, state TEXT NOT NULL,
    ended INTEGER NOT NULL, counts TEXT NOT NULL);
CREATE TABLE setups (
    run INTEGER PRIMARY KEY, revision INTEGER NOT NULL, settings TEXT NOT NULL,
    software TEXT NOT NULL, channels INTEGER, axis BLOB, axis_unit TEXT);
CREATE TABLE spectra (
    run INTEGER NOT NULL, place INTEGER NOT NULL, seq INTEGER NOT NULL, time REAL NOT NULL,
    received REAL NOT NULL, x REAL, y REAL, z REAL, dtype TEXT NOT NULL, intensity BLOB NOT NULL,
    UNIQUE (run, place));
CREATE TABLE results (
    run INTEGER NOT NULL, place INTEGER NOT NULL, concentrations BLOB NOT NULL, scale REAL,
    residual REAL, latency_ms REAL, flags TEXT NOT NULL, PRIMARY KEY (run, place)) WITHOUT ROWID;
CREATE TABLE snapshots (
    run INTEGER NOT NULL, place INTEGER NOT NULL, array INTEGER NOT NULL, offset INTEGER NOT NULL,
    data BLOB NOT NULL, UNIQUE (run, place, array, offset));
"""
# A run's reference spectra are its snapshot at this place. The others are checkpoints.
_REFERENCES = -1
_ROWS_PER_STATEMENT = 100


class Journal:
    """One connection, for one thread. Every method raises `JournalError` on failure.

    `epoch` is the Unix time at which the daemon's clock read zero.
    """

    def __init__(self, folder: Path, *, write: bool = False, epoch: float = 0.0) -> None:
        self._epoch = epoch
        self.path = folder / FILE_NAME
        with self._explained():
            if not write and not self.path.exists():
                raise JournalError(f"{folder} holds no journal; is it the daemon's --data-dir?")
            self._db = _connect(self.path, write)
            try:
                self._prepare(write)
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        """Hold one view of the journal, however the daemon writes meanwhile."""
        self._rows("BEGIN")
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def runs(self, most: int = -1) -> list[RunRecord]:
        """The last runs, oldest first."""
        rows = self._rows("SELECT * FROM runs ORDER BY number DESC LIMIT ?", most)
        with self._explained():
            return [
                RunRecord(
                    number, name, started, state, bool(ended), Counts.model_validate_json(text)
                )
                for number, name, started, state, ended, text in reversed(rows)
            ]

    def find(self, run: str | None) -> RunRecord:
        """The latest run with this name, or else with this number. For None, the latest of all."""
        runs = self.runs()[::-1]
        found = [record for record in runs if run in (None, record.name)]
        found += [record for record in runs if str(record.number) == run]
        if not found:
            named = "" if run is None else f" named {run!r}"
            raise JournalError(f"{self.path} holds no run{named}; see `osu runs`")
        return found[0]

    def options(self, run: int) -> Options:
        with self._explained():
            ((text,),) = self._rows("SELECT settings FROM setups WHERE run = ?", run)
            return Options.model_validate_json(text)

    def setup(self, run: int) -> Setup:
        query = "SELECT revision, channels, axis, axis_unit FROM setups WHERE run = ?"
        with self._explained():
            ((revision, channels, axis, unit),) = self._rows(query, run)
            values = None if axis is None else np.frombuffer(axis, "<f8")
        references = self.snapshot(run, _REFERENCES)
        return Setup(self.options(run), references, revision, channels, values, unit)

    def spectra(self, run: int, start: int, count: int) -> list[Accepted]:
        query = (
            "SELECT place, seq, time, received, x, y, z, dtype, intensity FROM spectra "
            "WHERE run = ? AND place >= ? AND place < ? ORDER BY place"
        )
        with self._explained():
            return [
                Accepted(
                    place,
                    seq,
                    np.frombuffer(data, {"<f4": "<f4"}.get(dtype, "<f8")).astype(np.float64),
                    time,
                    None if x is None else [x, y] if z is None else [x, y, z],
                    received - self._epoch,
                )
                for place, seq, time, received, x, y, z, dtype, data in self._rows(
                    query, run, start, start + count
                )
            ]

    def flags(self, run: int) -> dict[int, list[str]]:
        """The flags that spectra were published with, by place."""
        rows = self._rows("SELECT place, flags FROM results WHERE run = ? AND flags != ''", run)
        return {place: flags.split() for place, flags in rows}

    def checkpoint_places(self, run: int) -> list[int]:
        """Newest first."""
        query = "SELECT DISTINCT place FROM snapshots WHERE run = ? AND place >= 0 ORDER BY 1 DESC"
        return [place for (place,) in self._rows(query, run)]

    def snapshot(self, run: int, place: int, options: Options | None = None) -> Any:
        query = "SELECT array, offset, data FROM snapshots WHERE run = ? AND place = ?"
        return _snapshots.unpack(self._rows(query, run, place), options)

    def write(self, batch: Sequence[Changes]) -> None:
        """One transaction, on the disk when this returns."""
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            for changes in batch:
                self._write(changes)

    def _write(self, changes: Changes) -> None:
        record, run = changes.record, changes.record.number
        counts = record.counts.model_dump_json()
        self._insert(
            "runs", [(run, record.name, record.started, record.state, record.ended, counts)]
        )
        if setup := changes.setup:
            stale = "run = ? AND run IN (SELECT run FROM setups WHERE revision != ?)"
            self._db.execute(f"DELETE FROM snapshots WHERE {stale}", (run, setup.revision))
            settings = setup.options.unmixing_json()
            axis = None if setup.axis is None else setup.axis.astype("<f8").tobytes()
            about = (
                setup.revision,
                settings,
                _version.VERSION,
                setup.channels,
                axis,
                setup.axis_unit,
            )
            self._insert("setups", [(run, *about)])
            self._write_snapshot(run, _REFERENCES, _snapshots.capture(setup.references))
        if changes.spectra:
            self._insert("spectra", _spectrum_rows(run, changes.spectra, self._epoch))
        values = [np.array(result.values, "<f8").tobytes() for result in changes.results]
        self._insert(
            "results",
            [
                (run, r.index, data, r.scale, r.residual, r.latency_ms, " ".join(r.flags))
                for r, data in zip(changes.results, values, strict=True)
            ],
        )
        if checkpoint := changes.checkpoint:
            # The one before stays as a spare, until the run is over.
            spare = 0 if record.state == "finished" else 1
            for place in self.checkpoint_places(run)[spare:]:
                self._db.execute("DELETE FROM snapshots WHERE run = ? AND place = ?", (run, place))
            self._write_snapshot(run, checkpoint.place, checkpoint.state)

    def _write_snapshot(self, run: int, place: int, captured: Any) -> None:
        self._db.execute("DELETE FROM snapshots WHERE run = ? AND place = ?", (run, place))
        for part in _snapshots.pack(captured):
            self._insert("snapshots", [(run, place, *part)])

    def _insert(self, table: str, rows: Sequence[Sequence[Any]]) -> None:
        """Many rows to a statement, since each one has to win the interpreter back."""
        for start in range(0, len(rows), _ROWS_PER_STATEMENT):
            some = rows[start : start + _ROWS_PER_STATEMENT]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            values = [value for row in some for value in row]
            self._db.execute(f"INSERT OR REPLACE INTO {table} VALUES {marks}", values)

    def _prepare(self, write: bool) -> None:
        ((version,),) = self._rows("PRAGMA user_version")
        _refuse_newer(version, self.path)
        if version == 0 and (not write or self._rows("SELECT name FROM sqlite_master")):
            raise JournalError(f"{self.path} is not a journal, or is still empty")
        if write:
            self._rows("PRAGMA page_size = 16384")
            self._rows("PRAGMA journal_mode = WAL")
            self._rows("PRAGMA synchronous = FULL")
            self._rows("PRAGMA journal_size_limit = 67108864")
        if version == 0:
            self._db.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {VERSION}; COMMIT")

    def _rows(self, query: str, *parameters: Any) -> list[Any]:
        with self._explained():
            return self._db.execute(query, parameters).fetchall()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except JournalError:
            raise
        except (sqlite3.Error, OSError) as error:
            raise JournalError(f"{self.path}: {error}") from None
        except (ValidationError, ValueError, TypeError):
            raise JournalError(f"{self.path} is damaged") from None


class NewerJournalError(JournalError):
    """A later release wrote this journal."""


def check_version(folder: Path) -> None:
    """Look at the file's header alone, so that a newer journal's folder is not touched at all.

    Call it before any connection is open: closing the file drops this process's locks on it.
    """
    try:
        with (folder / FILE_NAME).open("rb") as file:
            header = file.read(64)
    except OSError:
        return
    if header.startswith(b"SQLite format 3\0"):
        _refuse_newer(int.from_bytes(header[60:]), folder / FILE_NAME)


def _refuse_newer(version: int, path: Path) -> None:
    if version > VERSION:
        raise NewerJournalError(
            f"{path} has format {version}, and this release knows {VERSION}; "
            "upgrade osu-daemon, or use another --data-dir"
        )


def _connect(path: Path, write: bool) -> sqlite3.Connection:
    def connect(query: str) -> sqlite3.Connection:
        # A UNC path's server must not be taken for the URI's authority.
        uri = path.resolve().as_uri().replace("file://", "file:////", 1).replace("/////", "///", 1)
        return sqlite3.connect(
            f"{uri}?{query}", uri=True, isolation_level=None, check_same_thread=False
        )

    if write:
        return connect("mode=rwc")
    try:
        with closing(connect("mode=ro")) as trial:
            trial.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        # On read-only media SQLite cannot make its index of the log, and with no log needs none.
        if not path.with_name(f"{path.name}-wal").exists():
            return connect("immutable=1")
    return connect("mode=ro")


def _spectrum_rows(run: int, spectra: Sequence[Accepted], epoch: float) -> list[tuple[Any, ...]]:
    rows = []
    for start in range(0, len(spectra), _ROWS_PER_STATEMENT):
        some = spectra[start : start + _ROWS_PER_STATEMENT]
        values = np.array([spectrum.intensity for spectrum in some])
        with np.errstate(over="ignore"):
            single = values.astype("<f4")
        stored = single if np.array_equal(single, values) else values.astype("<f8", copy=False)
        for spectrum, row in zip(some, stored, strict=True):
            x, y, z, *_ = [*(spectrum.position or []), None, None, None]
            about = (run, spectrum.place, spectrum.seq, spectrum.time, spectrum.received_at + epoch)
            rows.append((*about, x, y, z, stored.dtype.str, row.data))
    return rows
