"""Writes runs to the journal from a second thread, so that the disk never delays a spectrum."""

import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

from filelock import FileLock, Timeout

from osu_daemon.service._journal import Journal, NewerJournalError, check_version
from osu_daemon.service._logging import log
from osu_daemon.service._records import Accepted, Changes, JournalError

_COMMIT_SECONDS = 0.05
_RETRY_SECONDS = 2.0
_REMIND_SECONDS = 60.0


class FolderInUseError(JournalError):
    """Another daemon has this folder."""


class Recorded(Protocol):
    def changes(self) -> Changes | None: ...
    def committed(self, changes: Changes) -> None: ...


class Recorder:
    """With no `folder`, it stores nothing. While storing fails, `error` says why."""

    def __init__(self, folder: Path | None, clock: Callable[[], float]) -> None:
        self.error: str | None = None
        self._folder = folder
        self._clock = clock
        self._epoch = time.time() - clock()
        self._lock: FileLock | None = None
        self._writer: Journal | None = None
        self._reader: Journal | None = None
        self._thread = ThreadPoolExecutor(1, "journal")
        self._writing: tuple[Future[None], list[tuple[Recorded, Changes]]] | None = None
        self._due = self._remind_at = -math.inf
        # Until the journal can be read, numbers that cannot clash with its own.
        self._last_number = 1000 * int(time.time()) if folder else 0
        if folder:
            check_version(folder)
            try:
                self._open(folder)
                self._last_number = max((run.number for run in self.journal.runs(1)), default=0)
            except (FolderInUseError, NewerJournalError):
                self.close()
                raise
            except JournalError as error:
                self._failed(error)

    @property
    def enabled(self) -> bool:
        return self._folder is not None

    @property
    def storing(self) -> bool:
        return self.enabled and self.error is None

    @property
    def journal(self) -> Journal:
        """For reading, in the daemon's own thread."""
        if self._folder is None:
            raise JournalError("this daemon keeps no journal")
        self._reader = self._reader or Journal(self._folder, epoch=self._epoch)
        return self._reader

    def next_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def read(self, run: int, start: int, count: int) -> list[Accepted]:
        return self.journal.spectra(run, start, count)

    def tick(self, runs: Iterable[Recorded]) -> bool:
        """Keep the journal up with these runs. Says whether anything can have changed."""
        if self._clock() < self._due or (self._writing and not self._writing[0].done()):
            return False
        self._collect()
        if self._clock() >= self._due:
            self._submit(runs)
        return True

    def drain(self, runs: Iterable[Recorded]) -> None:
        """Block until these runs are stored, or storing has failed."""
        runs = list(runs)
        self._collect()
        while self._submit(runs):
            self._collect()
            if self.error:
                return

    def close(self) -> None:
        self._thread.shutdown()
        for journal in (self._reader, self._writer):
            if journal:
                journal.close()
        if self._lock:
            self._lock.release()

    def _submit(self, runs: Iterable[Recorded]) -> bool:
        self._due = self._clock() + _COMMIT_SECONDS
        batch = [(run, changes) for run in runs if self.enabled and (changes := run.changes())]
        if batch:
            future = self._thread.submit(self._write, [changes for _, changes in batch])
            self._writing = (future, batch)
        return bool(batch)

    def _collect(self) -> None:
        if self._writing is None:
            return
        (future, batch), self._writing = self._writing, None
        try:
            future.result()
        except JournalError as error:
            self._failed(error)
            return
        for run, changes in batch:
            run.committed(changes)
        if self.error and batch:
            self.error, self._remind_at = None, -math.inf
            log.warning("storing works again")

    def _failed(self, error: JournalError) -> None:
        self.error = (
            f"STORING HAS STOPPED, though unmixing goes on: {error}. "
            "Free disk space, or make the folder writable"
        )
        self._due = self._clock() + _RETRY_SECONDS
        if self._clock() >= self._remind_at:
            self._remind_at = self._clock() + _REMIND_SECONDS
            log.error("storing has stopped", cause=self.error)

    def _write(self, batch: list[Changes]) -> None:
        assert self._folder
        (self._writer or self._open(self._folder)).write(batch)

    def _open(self, folder: Path) -> Journal:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if self._lock is None:
                lock = FileLock(folder / "daemon.lock", thread_local=False)
                lock.acquire(timeout=0)
                self._lock = lock
        except Timeout:
            raise FolderInUseError(
                f"another daemon is using {folder}; stop it, or give this one its own --data-dir"
            ) from None
        except OSError as error:
            raise JournalError(f"{folder}: {error.strerror}") from None
        self._writer = Journal(folder, write=True, epoch=self._epoch)
        return self._writer
