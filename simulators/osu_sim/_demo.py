"""Everything at once: a daemon, a simulated instrument and a subscriber."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from osu_daemon import Concentrations, PureSpectra, Status, Subscriber
from osu_daemon.cli._common import CommandError, note, progress_bar
from osu_daemon.cli._view import open_browser
from osu_daemon.files._write import write
from osu_daemon.unmixing import metrics
from osu_sim._faults import FaultyPublisher
from osu_sim._process import OsuProcess
from osu_sim._replay import play, publisher_for
from osu_sim._scenes import Scene

_ANY_PORT = "tcp://127.0.0.1:*"


@dataclass
class _Seen:
    concentrations: dict[int, list[float]] = field(default_factory=dict)
    pure: PureSpectra | None = None


def run_demo(scene: Scene, rate: float, headless: bool) -> None:
    note("Starting the daemon. The first start on a computer compiles for some seconds.")
    publisher = publisher_for(scene.recording, _ANY_PORT, run="demo", timeout=10)
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
        daemon = stack.enter_context(_daemon(scene, publisher.endpoint, Path(folder)))
        output, control = daemon.endpoints["output"], daemon.endpoints["control"]
        viewing = not headless and find_spec("bokeh") is not None
        if viewing:
            where = ("--endpoint", output, "--control", control, "--port", "0")
            url = stack.enter_context(OsuProcess("view", *where, "--no-browser")).endpoints["url"]
            print(f"The viewer is at {url}", flush=True)
            open_browser(url)
        elif not headless:
            note('To watch it in a browser, first run: pip install ".[view]"')
        subscriber = stack.enter_context(Subscriber(output, timeout=30))
        subscriber.receive()
        stop = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            instrument = pool.submit(_measure, scene, publisher, rate, stop.is_set)
            try:
                seen, status = _follow(scene, subscriber)
            finally:
                stop.set()
        instrument.result()
        _report(scene, seen, status)
        if viewing and sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
            with suppress(EOFError, KeyboardInterrupt):
                input("The viewer stays open. Press Enter to end.")


def _daemon(scene: Scene, instrument: str, folder: Path) -> OsuProcess:
    """With room for one more component than there is, and the truth as its library of names."""
    library = {"spectra": scene.reference, "names": scene.names, "axis": scene.recording.axis}
    write(folder / "library.npz", library, False)
    return OsuProcess(
        *(
            "serve",
            "-k",
            str(len(scene.names) + 1),
            "--closure" if scene.closure else "--no-closure",
        ),
        *("--input", instrument, "--output", _ANY_PORT, "--control", _ANY_PORT),
        *("--data-dir", str(folder), "--library", str(folder / "library.npz")),
    )


def _measure(
    scene: Scene, publisher: FaultyPublisher, rate: float, stopped: Callable[[], bool]
) -> None:
    with publisher:
        for _ in play(scene.recording, range(len(scene.scale)), publisher, rate):
            if stopped():
                raise TimeoutError("the demo was interrupted")


def _follow(scene: Scene, subscriber: Subscriber) -> tuple[_Seen, Status]:
    seen = _Seen()
    with progress_bar() as progress:
        task = progress.add_task("Warming up", total=len(scene.scale))
        while True:
            message = subscriber.receive()
            if isinstance(message, Concentrations):
                seen.concentrations[message.seq] = message.values
                progress.advance(task)
            elif isinstance(message, PureSpectra):
                seen.pure = message
                angle = metrics.asad(scene.reference, message.spectra)
                progress.update(task, description=f"Unmixing, {angle:5.2f} degrees from the truth")
            elif message.state in ("finished", "failed", "stopped"):
                return seen, message


def _report(scene: Scene, seen: _Seen, status: Status) -> None:
    if seen.pure is None or len(seen.concentrations) < len(scene.scale):
        raise CommandError(
            f"only {len(seen.concentrations)} of {len(scene.scale)} spectra were unmixed: "
            f"{status.last_error or status.state}"
        )
    pairing = metrics.pairing(scene.reference, seen.pure.spectra)
    angles = metrics.sad(scene.reference, seen.pure.spectra[pairing])
    live = np.array(list(seen.concentrations.values()))[:, pairing]
    print(f"Unmixed {status.processed} of {len(scene.scale)} spectra, {status.degraded} degraded.")
    print(f"Error of the pure spectra against the truth (aSAD): {angles.mean():.2f} degrees")
    for name, angle in zip(scene.names, angles, strict=True):
        print(f"  {name:<20}{angle:6.2f}")
    print(
        f"Error of the live concentrations (RMSE): {metrics.rmse(scene.concentrations, live):.3f}"
    )
    if status.latency_p50_ms is not None:
        print(
            f"Latency: median {status.latency_p50_ms:.2f} ms, p99 {status.latency_p99_ms:.2f} ms, "
            f"{status.over_budget} over the {status.budget_ms:g} ms budget"
        )
