"""Serves the page and its downloads."""

import asyncio
import csv
import io
import logging
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.iostream import StreamClosedError
from tornado.netutil import bind_sockets
from tornado.web import HTTPError, OutputTransform, RequestHandler

from osu_daemon.files._write import spreadsheet_cell
from osu_daemon.viewer._feed import Feed
from osu_daemon.viewer._page import Page
from osu_daemon.wire._codec import WireError

_ROWS_PER_CHUNK = 2000


class _NoFraming(OutputTransform):
    """Another site must not show the page in a frame, and have its controls clicked."""

    def transform_first_chunk(self, status: int, headers: Any, chunk: bytes, _: bool) -> Any:
        headers["X-Frame-Options"] = "DENY"
        return status, headers, chunk


class _Download(RequestHandler):
    def initialize(self, feed: Feed, hosts: Sequence[str]) -> None:
        self._feed, self._hosts = feed, hosts

    async def get(self, name: str) -> None:
        if self.request.host.lower() not in self._hosts:
            raise HTTPError(403)
        header, table = _table(self._feed, name)
        self.set_header("Content-Type", "text/csv; charset=utf-8")
        self.set_header("Content-Disposition", f'attachment; filename="{name}.csv"')
        self.write("\ufeff" + _csv([header]))
        try:
            for chunk in _chunks(table):
                self.write(chunk)
                await self.flush()
        except StreamClosedError:
            pass


def _table(feed: Feed, name: str) -> tuple[list[str], np.ndarray]:
    with feed.lock:
        if (pure := feed.pure) is None:
            raise HTTPError(404, reason="There are no results yet")
        given = feed.status is None or feed.status.components_given
        shown = np.flatnonzero(np.array(pure.active) | given)
        names = [pure.names[k] for k in shown]
        if name == "pure_spectra":
            return [f"axis ({pure.axis_unit})", *names], np.c_[pure.axis, pure.spectra[shown].T]
        columns = [feed.results.column(key) for key in ("seq", "time", "position")]
        columns += [feed.results.column("values")[:, shown]]
        columns += [feed.results.column(key) for key in ("scale", "residual")]
        header = ["seq", "time", "x", "y", "z", *names, "scale", "residual"]
        return header, np.column_stack(columns)


def _chunks(table: np.ndarray) -> Iterator[str]:
    for start in range(0, len(table), _ROWS_PER_CHUNK):
        yield _csv(table[start : start + _ROWS_PER_CHUNK].tolist())


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    csv.writer(text := io.StringIO()).writerows(map(spreadsheet_cell, row) for row in rows)
    return text.getvalue()


async def serve(
    feed: Feed,
    address: tuple[str, int],
    origins: Sequence[str],
    read_only: bool,
    ready: Callable[[str], None],
    stopped: Callable[[], bool],
) -> None:
    """`origins` are the names, beside this computer's own, by which browsers may reach it."""
    for name in ("bokeh", "tornado.access"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        sockets = bind_sockets(address[1], address[0], socket.AF_INET)
    except OSError as error:
        raise WireError(
            f"cannot serve on {address[0]}:{address[1]} ({error.strerror}); pick another --port"
        ) from None
    port = sockets[0].getsockname()[1]
    host = "127.0.0.1" if address[0] == "0.0.0.0" else address[0]
    names = [name.lower() for name in (host, "localhost", "127.0.0.1", *origins)]
    hosts = [name if ":" in name else f"{name}:{port}" for name in names]

    def build(document: Any) -> None:
        Page(document, feed, read_only)

    download = (
        r"/download/(pure_spectra|concentrations)\.csv",
        _Download,
        {"feed": feed, "hosts": hosts},
    )
    application = BokehTornado(
        {"/": Application(FunctionHandler(build))},
        extra_websocket_origins=hosts,
        extra_patterns=[download],
        transforms=[_NoFraming],
    )
    http = HTTPServer(application)
    http.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    ready(f"http://{host}:{port}/")
    while not stopped():
        await asyncio.sleep(0.1)
    http.stop()
