"""The daemon between a bare instrument and a bare subscriber, beside a bare relay."""

import multiprocessing
import socket
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import cycle
from tempfile import TemporaryDirectory
from typing import Any

import msgpack
import numpy as np
import psutil
import zmq

from benchmarks import tables
from osu_daemon import Control, Publisher
from osu_daemon.unmixing._types import Floats
from osu_sim._process import OsuProcess
from osu_sim._replay import paced

_ROUNDS = 3
_PROCESSES = multiprocessing.get_context("spawn")


def made_up_spectra(count: int, components: int = 5, channels: int = 1024) -> Floats:
    """Random mixtures of random bands, in whole counts with shot noise."""
    rng = np.random.default_rng(0)
    distances = (np.linspace(0, 1, channels) - rng.random((components, 6, 1))) / 0.008
    pure = 20 + (rng.uniform(200, 2000, (components, 6, 1)) / (1 + distances**2)).sum(axis=1)
    return np.asarray(rng.poisson(rng.dirichlet(np.ones(components), count) @ pure), dtype=float)


def _free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


@contextmanager
def daemon(*arguments: str, **options: Any) -> Iterator[OsuProcess]:
    places = [
        word for name in ("input", "output", "control") for word in (f"--{name}", _free_endpoint())
    ]
    with (
        TemporaryDirectory() as folder,
        OsuProcess("serve", "-k", "5", "--data-dir", folder, *places, *arguments, **options) as one,
    ):
        yield one


def _relay(source: str, sink: str) -> None:
    context = zmq.Context()
    inlet, outlet = context.socket(zmq.SUB), context.socket(zmq.XPUB)
    outlet.setsockopt(zmq.SNDHWM, 0)
    outlet.bind(sink)
    outlet.recv()
    inlet.connect(source)
    inlet.subscribe(b"")
    while True:
        outlet.send_multipart([b"concentrations", inlet.recv_multipart()[1]])


@contextmanager
def _relayed() -> Iterator[dict[str, str]]:
    places = {"input": _free_endpoint(), "output": _free_endpoint()}
    process = _PROCESSES.Process(target=_relay, args=tuple(places.values()))
    process.start()
    try:
        yield places
    finally:
        process.terminate()


@contextmanager
def _unmixed(*arguments: str) -> Iterator[dict[str, str]]:
    with daemon(*arguments) as process:
        yield process.endpoints


def _instrument(endpoint: str, count: int, rate: float, results: Any) -> None:
    arrays = [
        {"dtype": "<f4", "shape": [1024], "data": spectrum.astype("<f4").tobytes()}
        for spectrum in made_up_spectra(min(count, 20_000))
    ]
    with zmq.Context() as context, context.socket(zmq.XPUB) as outlet:
        outlet.setsockopt(zmq.XPUB_NODROP, 1)
        outlet.bind(endpoint)
        outlet.recv()
        sent = []
        for seq, array in zip(paced(range(count), rate), cycle(arrays)):
            payload = msgpack.packb({"seq": seq, "intensity": array})
            sent.append(time.perf_counter())
            outlet.send_multipart([b"spectrum", payload])
        results.put(sent)


def _pass_through(middle: AbstractContextManager[dict[str, str]], count: int, rate: float) -> Any:
    """When each spectrum was sent and when its answer came, and the daemon's last status."""
    with middle as places, zmq.Context() as context, context.socket(zmq.SUB) as inlet:
        inlet.setsockopt(zmq.RCVHWM, 0)
        inlet.setsockopt(zmq.RCVTIMEO, 30_000)
        inlet.connect(places["output"])
        inlet.subscribe(b"concentrations")
        results = _PROCESSES.Queue()
        sender = _PROCESSES.Process(
            target=_instrument, args=(places["input"], count, rate, results)
        )
        sender.start()
        arrived = []
        for _ in range(count):
            inlet.recv_multipart()
            arrived.append(time.perf_counter())
        sent, status = results.get(), None
        sender.join()
        if "control" in places:
            with Control(places["control"]) as control:
                status = control.status()
    return np.array(sent), np.array(arrived), status


def against_relay() -> None:
    figures: dict[str, list[list[float]]] = {"bare relay": [], "daemon, journal on": []}
    for _ in range(_ROUNDS):
        middles = [(_relayed(), _relayed()), (_unmixed(), _unmixed("--no-degrade"))]
        for rounds, (for_latency, for_rate) in zip(figures.values(), middles, strict=True):
            sent, arrived, status = _pass_through(for_latency, 15_000, 1000)
            assert not (status and status.degraded)
            # The warm-up waits for its model by design.
            latencies = 1000 * (arrived - sent)[30:]
            sent, arrived, _ = _pass_through(for_rate, 60_000, 0)
            rate = len(sent) / (arrived[-1] - sent[0])
            rounds.append([*np.percentile(latencies, [50, 99]), 100 * np.mean(latencies > 5), rate])
    relay, ours = (np.median(rounds, axis=0) for rounds in figures.values())
    rows = [
        [name, *one[:3], f"{one[3]:,.0f}"] for name, one in zip(figures, (relay, ours), strict=True)
    ]
    rows.append(["ratio", ours[0] / relay[0], ours[1] / relay[1], "", ours[3] / relay[3]])
    header = ["", "median ms at 1000/s", "p99 ms", "% over 5 ms", "spectra/s flat out"]
    tables.show("Instrument to subscriber at L = 1024, K = 5", header, rows)


def memory() -> None:
    """The instrument stays at most 2000 spectra ahead, as a real one would."""
    spectra, rows, times = made_up_spectra(20_000), [], []
    with (
        daemon("--no-degrade") as process,
        Publisher(process.endpoints["input"]) as publisher,
        Control(process.endpoints["control"]) as control,
    ):
        for count, spectrum in zip(range(1, 1_000_001), cycle(spectra)):
            publisher.send(spectrum)
            while count % 1000 == 0 and control.status().processed < count - 1000:
                publisher.wait()
                time.sleep(0.01)
            if count % 100_000 == 0:
                watched = psutil.Process(process.process.pid)
                rows.append(watched.memory_info().rss / 1e6)
                times.append(10 * sum(watched.cpu_times()[:2]))
    header = [
        "at 100,000 spectra",
        "at 1,000,000",
        "most seen",
        "growth",
        "CPU µs a spectrum, early",
        "late",
    ]
    row = [rows[0], rows[-1], max(rows), f"{rows[-1] / rows[0] - 1:.1%}", *np.diff(times)[[0, -1]]]
    tables.show("The daemon's resident MB at L = 1024, K = 5", header, [row])
