"""Everything at once: a daemon, a simulated instrument and a subscriber."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory

import numpy as np

from osu_daemon import Concentrations, PureSpectra, Status, Subscriber
from osu_daemon.cli._common import CommandError, note, progress_bar
from osu_daemon.unmixing import metrics
from osu_sim._daemon_process import DaemonProcess
from osu_sim._faults import FaultyPublisher
from osu_sim._replay import play, publisher_for
from osu_sim._scenes import Scene

_ANY_PORT = "tcp://127.0.0.1:*"


@dataclass
class _Seen:
    concentrations: dict[int, list[float]] = field(default_factory=dict)
    pure: PureSpectra | None = None


def run_demo(scene: Scene, rate: float) -> None:
    note("Starting the daemon. The first start on a computer compiles for some seconds.")
    publisher = publisher_for(scene.recording, _ANY_PORT, run="demo", timeout=10)
    arguments = ["-k", str(len(scene.reference)), "--input", publisher.endpoint]
    arguments += ["--output", _ANY_PORT, "--closure" if scene.closure else "--no-closure"]
    with (
        TemporaryDirectory(prefix="osu-demo-", ignore_cleanup_errors=True) as folder,
        DaemonProcess(*arguments, "--control", _ANY_PORT, "--data-dir", folder) as daemon,
        ThreadPoolExecutor(1) as pool,
    ):
        output = daemon.endpoints["output"]
        note(f"Follow it from another terminal with: osu tail --endpoint {output}")
        with Subscriber(output, timeout=30) as subscriber:
            subscriber.receive()
            stop = threading.Event()
            instrument = pool.submit(_measure, scene, publisher, rate, stop.is_set)
            try:
                seen, status = _follow(scene, subscriber)
            finally:
                stop.set()
            instrument.result()
    _report(scene, seen, status)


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
