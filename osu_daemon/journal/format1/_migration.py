"""From format 1 to the present one.

The new journal is built beside the old one, which is only read, and then takes its name in one
step. So whenever this is killed or fails, the old journal is whole.
"""

import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import structlog

from osu_daemon.journal._packing import pieces_of
from osu_daemon.journal._records import Accepted, Changes, JournalError, RunRecord
from osu_daemon.journal._schema import connect, explained
from osu_daemon.journal._writing import JournalWriter
from osu_daemon.journal.format1._tables import Format1Journal

_BATCH_BYTES = 32 * 2**20
_BATCH_ANSWERS = 10_000


def migrate(path: Path) -> None:
    """For whoever holds the folder's lock."""
    structlog.get_logger().warning("bringing the journal up to date; this is done once")
    draft = path.with_name(f"{path.name}.new")
    with explained(path):
        try:
            _remove(draft)
            with (
                Format1Journal(connect(path, write=False), path) as old,
                closing(JournalWriter(draft)) as new,
            ):
                for record in old.runs():
                    _copy(old, new, record)
            for database in (draft, path):
                _fold_in_log(database)
            draft.replace(path)
            _flush_folder(path.parent)
        finally:
            _remove(draft)


def _copy(old: Format1Journal, new: JournalWriter, record: RunRecord) -> None:
    new.write([Changes(record, [old.setup(record.number, record.revision)])])
    place = 0
    batch: list[Accepted] = []
    while place < record.counts.accepted:
        batch += old.spectra(record.number, place)
        place = batch[-1].place + 1
        if place >= record.counts.accepted or len(batch) * batch[0].intensity.nbytes > _BATCH_BYTES:
            new.write([Changes(record, spectra=batch)])
            batch = []
    for start in range(0, record.counts.answered, _BATCH_ANSWERS):
        answers = old.live_answers(record.number, range(start, start + _BATCH_ANSWERS))
        new.write([Changes(record, answers=answers)])
    if result := old.result(record):
        new.write([Changes(record, result=list(pieces_of(result)))])


def _fold_in_log(database: Path) -> None:
    """Make the file stand alone. A log goes by its name, and must not meet the other file."""
    with closing(sqlite3.connect(database, isolation_level=None)) as db:
        db.execute("PRAGMA fullfsync = ON")
        if db.execute("PRAGMA journal_mode = DELETE").fetchall() != [("delete",)]:
            raise JournalError(f"{database} is open in another program")


def _flush_folder(folder: Path) -> None:
    """Or a power cut could bring the old journal back, after receipts for the new one."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove(database: Path) -> None:
    for ending in ("-wal", "-shm", "-journal", ""):
        database.with_name(database.name + ending).unlink(missing_ok=True)
