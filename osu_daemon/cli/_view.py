"""`osu view` and `osu report`."""

import os
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from osu_daemon.cli._common import (
    CommandError,
    Config,
    DataDir,
    Force,
    OutputEndpoint,
    RunOption,
)
from osu_daemon.cli._export import read_stored_run
from osu_daemon.cli._flags import CONTROL, INSECURE, with_flags


@with_flags(link=CONTROL | INSECURE)
def view(
    endpoint: OutputEndpoint = None,
    port: Annotated[int, Option(min=0, max=65_535, help="0 picks a free one.")] = 5006,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    origin: Annotated[
        list[str] | None, Option(help="Another name by which browsers may reach this computer.")
    ] = None,
    read_only: Annotated[bool, Option("--read-only", help="Hide the controls.")] = False,
    browser: Annotated[bool, Option(help="Open the page.")] = True,
    config: Config = None,
    *,
    link: dict[str, Any],
) -> None:
    """Serve a page that shows the sample while it is measured."""
    import asyncio

    from osu_daemon import Control, Subscriber
    from osu_daemon._settings import Connection, load
    from osu_daemon.files._extras import optional
    from osu_daemon.service._logging import configure, log
    from osu_daemon.service.host._signals import StopSignal
    from osu_daemon.wire._keys import is_loopback

    settings = load(Connection, config, output=endpoint, **link)
    if not (is_loopback(host) or settings.allow_insecure):
        raise CommandError(
            f"the page has no password; to serve it on {host}, pass --allow-insecure"
        )
    optional("bokeh", "view")
    from osu_daemon.viewer import _feed, _server

    def ready(url: str) -> None:
        log.info("ready", url=url)
        print(f"The viewer is at {url}", flush=True)
        if browser:
            open_browser(url)

    configure("info")
    if sys.platform != "win32":
        os.nice(5)  # the daemon comes first
    subscriber = Subscriber(settings.output, topics=settings.topics.model_dump(), **settings.keys)
    feed = _feed.Feed(subscriber, lambda: Control(settings.control, timeout=4, **settings.keys))
    with StopSignal() as stop, closing(feed):
        options = ((host, port), origin or [], read_only)
        asyncio.run(_server.serve(feed, *options, ready, lambda: stop.requested))


def open_browser(url: str) -> None:
    """Only on a desktop: elsewhere a text browser would take over the terminal."""
    import threading
    import webbrowser

    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()


@with_flags(link=CONTROL)
def report(
    out: Annotated[Path, Option(help="The .html file to write.")],
    result: Annotated[
        Path | None, Argument(help="A result of `osu unmix` or `osu export`. Else a stored run.")
    ] = None,
    run: RunOption = None,
    data_dir: DataDir = None,
    config: Config = None,
    force: Force = False,
    *,
    link: dict[str, Any],
) -> None:
    """Write a run's plots, settings and fit figures as one HTML file."""
    import osu_daemon
    from osu_daemon.files._extras import optional
    from osu_daemon.files._read import read_arrays
    from osu_daemon.files._text import naming
    from osu_daemon.files._write import check_target, replacing

    check_target(out, force, [".html", ".htm"])
    optional("bokeh", "view")
    from osu_daemon.viewer._report import report_html

    if result:
        title, arrays = result.name, read_arrays(result)
    else:
        stored = read_stored_run(config, data_dir, link, run, raw=False)
        arrays = {name: value for name, value in stored.items() if value is not None}
        title, arrays["software"] = arrays["run"], f"osu-daemon {osu_daemon.__version__}"
    try:
        html = report_html(title, arrays)
    except (LookupError, ValueError, TypeError) as error:
        raise CommandError(
            f"{title} is not a whole result of `osu unmix` or `osu export` ({error!r:.60})"
        ) from None
    with naming(out), replacing(out) as partial:
        partial.write_text(html, "utf-8")
    print(f"Wrote {out}")
