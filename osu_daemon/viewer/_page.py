"""One browser's live page."""

from concurrent.futures import Future
from html import escape
from itertools import compress
from time import perf_counter
from typing import Any

from bokeh.document import Document
from bokeh.layouts import row
from bokeh.models import Button, RadioButtonGroup, Spinner

from osu_daemon.viewer import _style
from osu_daemon.viewer._board import Board
from osu_daemon.viewer._feed import Feed
from osu_daemon.viewer._health import health
from osu_daemon.viewer._spectra_plots import card
from osu_daemon.wire._messages import SpectrumFit

_TICK_MS = 250
# Large plots are redrawn less often, so that a browser is sent at most this many values/s.
_VALUES_PER_SECOND = 500_000
_DOWNLOADS = (
    'Download <a href="download/pure_spectra.csv">pure spectra</a>, '
    '<a href="download/concentrations.csv">concentrations</a>'
)


class Page:
    def __init__(self, document: Document, feed: Feed, read_only: bool) -> None:
        self._feed = feed
        self._shown: dict[str, Any] = {}
        self._due = {"model": 0.0, "sample": 0.0}
        self._chosen: int | None = None
        self._fetching: Future[SpectrumFit] | None = None
        self._solving: Future[int] | None = None
        self._header = _style.text(name="health", margin=(2, 4), styles={"line-height": "26px"})
        self._mode = RadioButtonGroup(
            labels=["shares", "× brightness"], active=0, margin=(8, 4, 2, 10)
        )
        self._latest = Button(label="Latest", disabled=True, margin=(8, 4, 2, 4))
        self._latest.on_click(lambda: self._choose(None, None, None))
        self._components = Spinner(low=1, high=32, step=1, width=64, margin=(4, 4, 2, 4), name="k")
        solve = Button(label="Solve again", button_type="primary", margin=(4, 4, 2, 4))
        solve.on_click(self._solve)
        self._remark = _style.text(name="remark", styles={"color": _style.MUTED})
        controls = row(_style.text("K", margin=(10, 0, 0, 10)), self._components, solve)
        parts = [row(self._mode, self._latest), *[controls] * (not read_only)]
        side = card(
            *parts, _style.text(_DOWNLOADS), self._remark, sizing_mode="stretch_height", width=290
        )
        self._board = Board(self._header, side, self._tapped)
        document.title = "osu-daemon"
        document.template = _style.TEMPLATE
        self._tick()
        document.add_root(self._board.layout)
        document.add_periodic_callback(self._tick, _TICK_MS)

    def _tick(self) -> None:
        feed, now = self._feed, perf_counter()
        with feed.lock:
            if self._changed("run", feed.run):
                self._choose(None, None, None)
                self._board.fit.clear()
            name = (
                f"<b style='font-size:16px'>{escape(feed.run[0] if feed.run else 'osu-daemon')}</b>"
            )
            strip = health(feed.status, now - feed.heard_at, now - feed.measured_at, feed.rate)
            self._header.text = f"{name} &nbsp; {strip}"
            if self._changed("components", feed.results.components):
                self._components.value = feed.results.components or None
            self._draw(now)
            self._show_spectrum()
            self._show_remark()

    def _draw(self, now: float) -> None:
        feed, pure, results = self._feed, self._feed.pure, self._feed.results
        if now >= self._due["model"] and self._changed("model", id(pure), pure):
            self._board.show_model(pure)
            self._due["model"] = now + (6 * pure.spectra.size if pure else 0) / _VALUES_PER_SECOND
        state = (results, results.changes, self._mode.active, pure and (pure.names, pure.active))
        if now >= self._due["sample"] and self._changed("sample", state):
            raster = feed.raster()
            self._board.show_sample(pure, results, raster, self._mode.active == 1)
            size = raster.rows.size if raster else results.length // 10
            self._due["sample"] = (
                now + size * ((sum(pure.active) if pure else 0) + 2) / _VALUES_PER_SECOND
            )

    def _show_spectrum(self) -> None:
        pure, chosen = self._feed.pure, self._chosen
        if self._fetching and not self._fetching.done():
            return
        fetched, self._fetching = self._fetching, None
        if fetched and fetched.exception():
            self._shown.pop("spectrum", None)
        elif fetched and pure and (found := fetched.result()).run_number == pure.run_number:
            title = f"Spectrum {found.seq}" + (", the latest" if found.index != chosen else "")
            shares = " : ".join(f"{value:.2f}" for value in compress(found.values, pure.active))
            remark = ", ".join([f"shares {shares}", f"residual {found.residual:.1%}", *found.flags])
            self._board.fit.show(title, remark, pure, found.intensity, found.fit)
        if pure and self._changed("spectrum", (chosen, id(pure)), pure):
            index = -1 if chosen is None else chosen
            self._fetching = self._feed.ask(lambda daemon: daemon.spectrum(index, pure.run))

    def _show_remark(self) -> None:
        status, solving = self._feed.status, self._solving
        remark = self._feed.trouble or ""
        if solving and solving.done() and (error := solving.exception()):
            remark = f"Cannot solve again: {error}"
        if status and status.solving is not None:
            remark = f"Solving again: {status.solving:.0%}"
        self._remark.text = escape(remark)

    def _changed(self, what: str, value: object, keep_alive: object = None) -> bool:
        changed = what not in self._shown or self._shown[what][0] != value
        self._shown[what] = (value, keep_alive)
        return changed

    def _tapped(self, event: Any) -> None:
        with self._feed.lock:
            results, sample = self._feed.results, self._board.sample
            row = sample.row_at(event.x, event.y, results) if sample else -1
            if row >= 0:
                self._choose(row * results.stride, event.x, event.y)

    def _choose(self, index: int | None, x: float | None, y: float | None) -> None:
        self._chosen, self._latest.disabled = index, index is None
        if self._board.sample:
            self._board.sample.mark(x, y)

    def _solve(self) -> None:
        if components := self._components.value:
            self._solving = self._feed.ask(lambda daemon: daemon.solve(components=int(components)))
