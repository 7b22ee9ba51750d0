"""Follows the daemon, for all browsers at once."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from osu_daemon.viewer._raster import Mapper, Raster
from osu_daemon.viewer._results import Results
from osu_daemon.wire._codec import WireError
from osu_daemon.wire._control import Control
from osu_daemon.wire._messages import Concentrations, History, PureSpectra, Status
from osu_daemon.wire._subscriber import Subscriber

T = TypeVar("T")

_PAGE = 2000
# Earlier results are fetched again once a pure spectrum has changed by this share.
_STALE = 0.005
_BATCH = 200


class Feed:
    """Read its attributes under `lock`. `connect` makes a `Control` for the thread that asks."""

    def __init__(self, subscriber: Subscriber, connect: Callable[[], Control]) -> None:
        self.lock = threading.RLock()
        self.status: Status | None = None
        self.pure: PureSpectra | None = None
        self.results = Results(0)
        self.run: tuple[str, int] | None = None
        self.heard_at = self.measured_at = perf_counter()
        self.rate = 0.0
        self.trouble: str | None = None
        self._subscriber = subscriber
        self._mapper = Mapper()
        self._raster: tuple[Results, int, Raster | None] | None = None
        self._drawn_under: PureSpectra | None = None
        self._counted = (perf_counter(), 0)
        self._pending: list[Concentrations] = []
        self._stopping = threading.Event()
        self._asker, self._historian = connect(), connect()
        self._errands = ThreadPoolExecutor(1)
        self._threads = [
            threading.Thread(target=f, daemon=True) for f in (self._listen, self._sweep)
        ]
        for thread in self._threads:
            thread.start()

    def ask(self, question: Callable[[Control], T]) -> "Future[T]":
        return self._errands.submit(question, self._asker)

    def raster(self) -> Raster | None:
        results = self.results
        if self._raster is None or self._raster[:2] != (results, results.changes):
            self._raster = (
                results,
                results.changes,
                self._mapper.raster(results.column("position")),
            )
        return self._raster[2]

    def close(self) -> None:
        self._stopping.set()
        self._errands.shutdown(cancel_futures=True)
        for thread in self._threads:
            thread.join()
        for client in (self._subscriber, self._asker, self._historian):
            client.close()

    def _listen(self) -> None:
        while not self._stopping.is_set():
            message = None
            with suppress(TimeoutError, WireError):
                message = self._subscriber.receive(0.1)
                self.heard_at = perf_counter()
            if isinstance(message, Concentrations):
                self._pending.append(message)
                if len(self._pending) < _BATCH:
                    continue
            with self.lock:
                self._take_pending()
                if isinstance(message, Status):
                    self._take_status(message)
                elif isinstance(message, PureSpectra):
                    self._follow(message.run, message.run_number, len(message.spectra))
                    self.pure = message

    def _take_pending(self) -> None:
        pending, self._pending = self._pending, []
        name, components = self.run and self.run[0], self.results.components
        ours = [one for one in pending if one.run == name and len(one.values) == components]
        scalars = ("seq", "time", "values", "scale", "residual")
        self.results.put(
            np.array([one.index for one in ours]),
            position=[[*(one.position or []), np.nan, np.nan, np.nan][:3] for one in ours],
            **{column: [getattr(one, column) for one in ours] for column in scalars},
        )

    def _take_status(self, status: Status) -> None:
        now, (then, count) = perf_counter(), self._counted
        if self.status is None or status.received != self.status.received:
            self.measured_at = now
        if self.status is None or status.run_number != self.status.run_number:
            self.rate, self._counted = 0.0, (now, status.received)
        elif now - then > 0.9 and (status.received != count or now - then > 5):
            self.rate = max(status.received - count, 0) / (now - then)
            self._counted = (now, status.received)
        if status.run is not None:
            self._follow(status.run, status.run_number or 0, status.components)
        self.status = status

    def _follow(self, name: str, number: int, components: int) -> None:
        if (name, number) != self.run or components != self.results.components:
            self.run, self.results, self._mapper = (name, number), Results(components), Mapper()
            self.pure = self._drawn_under = None

    def _sweep(self) -> None:
        """Fetch what a late start missed, and what older pure spectra made."""
        rest = 0.2
        while not self._stopping.wait(rest):
            started = perf_counter()
            try:
                self._fetch()
            except WireError as error:
                self.trouble = f"Earlier spectra cannot be fetched: {error}"
            except TimeoutError:
                self.trouble = "The daemon's control socket does not answer."
            else:
                self.trouble = None
            rest = 2.0 if self.trouble else min(max(0.3, 3 * (perf_counter() - started)), 10.0)

    def _fetch(self) -> None:
        with self.lock:
            pure, results, status = self.pure, self.results, self.status
            if pure is None or status is None or perf_counter() - self.heard_at > 3:
                return
            total = status.processed if status.run_number == pure.run_number else 0
            stale = _differs(self._drawn_under, pure, 0 if status.state == "finished" else _STALE)
            start = 0 if stale else results.first_missing(total)
        stop = None
        while start is not None and (stop is None or start < stop) and not self._stopping.is_set():
            page = self._historian.history(start, _PAGE, pure.run)
            stop = stop or page.total
            with self.lock:
                if results is not self.results or not _belongs(page, pure):
                    return
                columns: dict[str, Any] = vars(page)
                results.put(page.start + np.arange(len(page.seq)), **columns)
                start = start + _PAGE if stale else results.first_missing(stop)
                if not len(page.seq):
                    break
        if stale:
            self._drawn_under = pure


def _belongs(page: History, pure: PureSpectra) -> bool:
    return (page.run_number, page.revision) == (pure.run_number, pure.revision)


def _differs(old: PureSpectra | None, new: PureSpectra, share: float) -> bool:
    if old is None or (old.revision, old.spectra.shape) != (new.revision, new.spectra.shape):
        return True
    change = np.linalg.norm(new.spectra - old.spectra, axis=1)
    return bool((change > share * np.linalg.norm(new.spectra, axis=1)).any())
