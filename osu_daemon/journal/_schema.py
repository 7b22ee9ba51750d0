"""The tables of format 2, and the connection to them. docs/journal.md describes the format."""

import enum
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from osu_daemon.journal._records import JournalError

VERSION = 2
FILE_NAME = "journal.sqlite"

TABLES = """
CREATE TABLE runs (
    number INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, started REAL NOT NULL,
    state TEXT NOT NULL, counts TEXT NOT NULL, ending TEXT, measurement TEXT,
    revision INTEGER NOT NULL, pending INTEGER);
CREATE INDEX runs_by_name ON runs (name);
CREATE INDEX runs_by_measurement ON runs (measurement);
CREATE TABLE setups (
    run INTEGER NOT NULL, revision INTEGER NOT NULL, settings TEXT NOT NULL, digest TEXT NOT NULL,
    software TEXT NOT NULL, channels INTEGER, axis BLOB, axis_unit TEXT, UNIQUE (run, revision));
CREATE TABLE reference_sets (digest TEXT NOT NULL UNIQUE, data BLOB NOT NULL);
CREATE TABLE blocks (
    run INTEGER NOT NULL, series TEXT NOT NULL, first INTEGER NOT NULL, count INTEGER NOT NULL,
    data BLOB NOT NULL, UNIQUE (run, series, first));
CREATE TABLE bundles (
    run INTEGER NOT NULL, bundle TEXT NOT NULL, key TEXT NOT NULL, first INTEGER NOT NULL,
    data BLOB NOT NULL, UNIQUE (run, bundle, key, first));
"""

CHECKPOINT = "checkpoint"
RESULT, EXTRA = "result ", "extra "


class Series(enum.StrEnum):
    """What is stored for each spectrum, in blocks of consecutive ones."""

    INTENSITIES = enum.auto()
    LABELS = enum.auto()
    ANSWERS = enum.auto()


class NewerJournalError(JournalError):
    """A later release wrote this journal."""


def check_version(path: Path) -> None:
    """Look at the file's header alone, so that a newer journal's folder is not touched at all.

    Call it before any connection is open: closing the file drops this process's locks on it.
    """
    try:
        with path.open("rb") as file:
            header = file.read(64)
    except OSError:
        return
    if header.startswith(b"SQLite format 3\0"):
        _refuse_newer(int.from_bytes(header[60:]), path)


def version_of(db: sqlite3.Connection, path: Path) -> int:
    """0 for a new, empty file."""
    ((version,),) = db.execute("PRAGMA user_version").fetchall()
    _refuse_newer(version, path)
    if version == 0 and db.execute("SELECT name FROM sqlite_master").fetchall():
        raise JournalError(f"{path} is not a journal")
    return int(version)


def connect(path: Path, write: bool) -> sqlite3.Connection:
    def opened(query: str) -> sqlite3.Connection:
        # A UNC path's server must not be taken for the URI's authority.
        uri = path.resolve().as_uri().replace("file://", "file:////", 1).replace("/////", "///", 1)
        return sqlite3.connect(
            f"{uri}?{query}", uri=True, isolation_level=None, check_same_thread=False
        )

    if write:
        return opened("mode=rwc")
    try:
        with closing(opened("mode=ro")) as trial:
            trial.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        # On read-only or full media SQLite cannot make its index of the log. With nothing in the
        # log, it needs none.
        log = path.with_name(f"{path.name}-wal")
        if not (log.exists() and log.stat().st_size):
            return opened("immutable=1")
    return opened("mode=ro")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever a bad disk or a damaged file causes into a `JournalError`."""
    try:
        yield
    except JournalError:
        raise
    except (sqlite3.Error, OSError) as error:
        raise JournalError(f"{path}: {error}") from None
    except (ValueError, TypeError, LookupError) as error:
        raise JournalError(f"{path} is damaged ({error!s:.80})") from None


def _refuse_newer(version: int, path: Path) -> None:
    if version > VERSION:
        raise NewerJournalError(
            f"{path} has format {version}, and this release knows {VERSION}; "
            "upgrade osu-daemon, or use another --data-dir"
        )
