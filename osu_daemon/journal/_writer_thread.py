"""Writes runs to the journal from a second thread, so that the disk never delays a spectrum."""

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from pathlib import Path

import structlog
from filelock import BaseFileLock

from osu_daemon.journal._folder import FolderInUseError, lock, open_reader, open_writer
from osu_daemon.journal._reading import Journal
from osu_daemon.journal._records import Changes, JournalError
from osu_daemon.journal._run_store import RunStore
from osu_daemon.journal._schema import FILE_NAME, NewerJournalError, check_version
from osu_daemon.journal._writing import JournalWriter

_COMMIT_SECONDS = 0.05
_RETRY_SECONDS = 2.0
_REMIND_SECONDS = 60.0

Stores = Callable[[], Iterable[RunStore]]

log = structlog.get_logger()


class WriterThread:
    """With no `folder`, it stores nothing. While storing fails, `error` says why.

    Its methods are for the daemon's own thread. The writing is done by `thread`.
    """

    def __init__(self, folder: Path | None, clock: Callable[[], float], thread: Executor) -> None:
        self.error: str | None = None
        self.folder = folder
        self._clock = clock
        self._epoch = time.time() - clock()
        self._lock: BaseFileLock | None = None
        self._writer: JournalWriter | None = None
        self._reader: Journal | None = None
        self._thread = thread
        self._writing: tuple[Future[None], list[tuple[RunStore, Changes]]] | None = None
        self._due = self._remind_at = -math.inf
        # Until the journal can be read, numbers that cannot clash with its own.
        self._last_number = 1000 * int(time.time()) if folder else 0
        if folder:
            check_version(folder / FILE_NAME)
            try:
                self._opened()
                self._last_number = self.journal.last_number()
            except (FolderInUseError, NewerJournalError):
                self.close()
                raise
            except JournalError as error:
                self._failed(error)

    @property
    def enabled(self) -> bool:
        return self.folder is not None

    @property
    def storing(self) -> bool:
        return self.enabled and self.error is None

    @property
    def writing(self) -> bool:
        return self._writing is not None

    @property
    def journal(self) -> Journal:
        """For reading."""
        self._reader = self._reader or self.new_reader()
        return self._reader

    def new_reader(self) -> Journal:
        """A connection for another thread, which closes it."""
        if self.folder is None:
            raise JournalError("this daemon keeps no journal")
        if self._writer is None:  # a reader would stand in the way of a migration
            raise JournalError(self.error)
        return open_reader(self.folder, self._epoch)

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def hurry(self) -> None:
        """Somebody waits for the next commit."""
        if self.error is None:
            self._due = -math.inf

    def tick(self, runs: Stores) -> bool:
        """Keep the journal up with these runs. Says whether anything can have changed."""
        collected = self._writing is not None
        if self._writing and not self._writing[0].done():
            return False
        self._collect()
        if self._clock() < self._due:
            return collected
        self._submit(runs)
        return True

    def drain(self, runs: Stores) -> None:
        """Block until these runs are stored, or storing has failed."""
        self._collect()
        while self._submit(runs):
            self._collect()
            if self.error:
                return

    def delete(self, run: int) -> Future[None]:
        return self._thread.submit(lambda: self._opened().delete(run))

    def close(self) -> None:
        self._thread.shutdown()
        for connection in (self._reader, self._writer):
            if connection:
                connection.close()
        if self._lock:
            self._lock.release()

    def _submit(self, runs: Stores) -> bool:
        self._due = self._clock() + _COMMIT_SECONDS
        batch = []
        for run in runs():
            if changes := run.changes():
                batch.append((run, changes))
                # A later run may go on with the same measurement, and must not overtake it.
                if changes.partial:
                    break
        if batch:
            future = self._thread.submit(lambda: self._opened().write([c for _, c in batch]))
            self._writing = (future, batch)
        return bool(batch)

    def _collect(self) -> None:
        if self._writing is None:
            return
        (future, batch), self._writing = self._writing, None
        if error := future.exception():
            self._failed(error)
            return
        for run, changes in batch:
            run.committed(changes)
        if self.error:
            self.error, self._remind_at = None, -math.inf
            log.warning("storing works again")

    def _failed(self, error: BaseException) -> None:
        cause = error if isinstance(error, JournalError) else repr(error)
        self.error = (
            f"STORING HAS STOPPED, though unmixing goes on: {cause}. "
            "Free disk space, or make the folder writable"
        )
        self._due = self._clock() + _RETRY_SECONDS
        if self._clock() >= self._remind_at:
            self._remind_at = self._clock() + _REMIND_SECONDS
            log.error("storing has stopped", cause=self.error)

    def _opened(self) -> JournalWriter:
        assert self.folder
        self._lock = self._lock or lock(self.folder)
        self._writer = self._writer or open_writer(self.folder, self._epoch)
        return self._writer
