"""The daemon between a bare instrument and a bare subscriber, beside a bare relay."""

import multiprocessing
import shutil
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import cycle
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

import msgpack
import numpy as np
import psutil
import zmq

from benchmarks import tables
from osu_daemon import Control, Publisher
from osu_daemon.unmixing._options import Options
from osu_daemon.unmixing._types import Floats
from osu_sim._process import OsuProcess
from osu_sim._replay import paced

T = TypeVar("T")

_ROUNDS, _TRIES, _MOST_STOLEN_PERCENT = 3, 3, 1.0
_PROCESSES = multiprocessing.get_context("spawn")
_TIMED = 6000
_LATENCY_HEADER = ["", "median ms", "p99 ms", "slowest ms", "% over 5 ms"]
_LATENCY_HEADER += ["waited for the first model", "the others' p99 ms", "their % over 5 ms"]
_OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
_OFFLINE += ["--disable-background-networking", "--disable-component-update"]

Middle = AbstractContextManager[dict[str, str]]


class Shape(NamedTuple):
    """What the instrument sends. With a `block`, that many spectra are in each message."""

    compounds: int = 5
    channels: int = 1024
    block: int = 0

    @property
    def warmup(self) -> int:
        """These spectra wait for the first model by design."""
        return Options(components=self.compounds).warmup_length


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
        OsuProcess("serve", "--data-dir", folder, *places, *arguments, **options) as one,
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


@contextmanager
def _watched(chromium: str) -> Iterator[dict[str, str]]:
    """With the page open in a browser on the same computer."""
    from playwright.sync_api import sync_playwright

    with _unmixed("-k", "5") as places, sync_playwright() as playwright:
        where = ("--endpoint", places["output"], "--control", places["control"])
        with OsuProcess("view", "--port", "0", "--no-browser", *where) as view:
            page = playwright.chromium.launch(executable_path=chromium, args=_OFFLINE).new_page()
            page.goto(view.endpoints["url"])
            page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
            yield places


def _instrument(endpoint: str, count: int, rate: float, shape: Shape, results: Any) -> None:
    spectra = made_up_spectra(min(count, 20_000), shape.compounds, shape.channels).astype("<f4")
    if shape.block:
        spectra = spectra.reshape(-1, shape.block, shape.channels)
    arrays = [{"dtype": "<f4", "shape": one.shape, "data": one.tobytes()} for one in spectra]
    topic = b"block_of_spectra" if shape.block else b"spectrum"
    with zmq.Context() as context, context.socket(zmq.XPUB) as outlet:
        outlet.setsockopt(zmq.XPUB_NODROP, 1)
        outlet.bind(endpoint)
        outlet.recv()
        sent = []
        for seq, array in zip(paced(range(0, count, shape.block or 1), rate), cycle(arrays)):
            payload = msgpack.packb({"seq": seq, "intensity": array})
            sent.append(time.perf_counter())
            outlet.send_multipart([topic, payload])
        results.put(sent)


def _pass_through(middle: Middle, count: int, rate: float, shape: Shape) -> tuple[Floats, Floats]:
    """When each message was sent, and when each answer came. Nothing may be degraded or lost."""
    with middle as places, zmq.Context() as context, context.socket(zmq.SUB) as inlet:
        inlet.setsockopt(zmq.RCVHWM, 0)
        inlet.setsockopt(zmq.RCVTIMEO, 30_000)
        inlet.connect(places["output"])
        inlet.subscribe(b"block_of_concentrations" if shape.block else b"concentrations")
        results = _PROCESSES.Queue()
        sender = _PROCESSES.Process(
            target=_instrument, args=(places["input"], count, rate, shape, results)
        )
        sender.start()
        arrived: list[float] = []
        while len(arrived) < count:
            payload = inlet.recv_multipart()[1]
            answers = len(msgpack.unpackb(payload)["seq"]) if shape.block else 1
            arrived += [time.perf_counter()] * answers
        sent = results.get()
        sender.join()
        if "control" in places:
            with Control(places["control"]) as control:
                status = control.status()
            assert (status.processed, status.degraded) == (count, 0), status
    return np.array(sent), np.array(arrived)


def _undisturbed(measure: Callable[[], T]) -> T:
    """A virtual machine's host takes its processors away now and then. Such a round is repeated."""
    tries: list[tuple[float, T]] = []
    while len(tries) < _TRIES and all(stolen > _MOST_STOLEN_PERCENT for stolen, _ in tries):
        psutil.cpu_times_percent()
        figures = measure()
        tries.append((getattr(psutil.cpu_times_percent(), "steal", 0.0), figures))
    stolen, figures = min(tries, key=lambda one: one[0])
    if stolen > _MOST_STOLEN_PERCENT:
        print(f"The host took {stolen}% of the processors' time, even in a round's quietest try.")
    return figures


def _latency(middle: Middle, shape: Shape, rate: float = 1000) -> list[float]:
    """The columns of `_LATENCY_HEADER`, after the warm-up."""
    sent, arrived = _pass_through(middle, shape.warmup + _TIMED, rate, shape)
    latencies = 1000 * (arrived - sent)[shape.warmup :]
    waited = sent[shape.warmup :] < arrived[shape.warmup - 1]
    whole = [*np.percentile(latencies, [50, 99, 100]), 100 * np.mean(latencies > 5)]
    others = latencies[~waited]
    return [*whole, waited.sum(), np.percentile(others, 99), 100 * np.mean(others > 5)]


def _rate(middle: Middle, shape: Shape) -> float:
    sent, arrived = _pass_through(middle, 60_000, 0, shape)
    return float(len(arrived) / (arrived[-1] - sent[0]))


def latency() -> None:
    cases: dict[str, Callable[[], list[float]]] = {
        "bare relay": lambda: _latency(_relayed(), Shape()),
        "daemon": lambda: _latency(_unmixed("-k", "5"), Shape()),
        "no K given": lambda: _latency(_unmixed(), Shape()),
    }
    _show_latencies("Instrument to subscriber at 1000/s, L = 1024, K = 5", cases)


def slowest() -> None:
    cases: dict[str, Callable[[], list[float]]] = {
        "K = 16, with 16 compounds": lambda: _latency(_unmixed("-k", "16"), Shape(compounds=16)),
        "L = 4096": lambda: _latency(_unmixed("-k", "5"), Shape(channels=4096)),
    }
    if chromium := shutil.which("chromium") or shutil.which("chromium-browser"):
        cases["the page open"] = lambda: _latency(_watched(chromium), Shape())
    _show_latencies("The same in harder cases", cases)


def _show_latencies(title: str, cases: dict[str, Callable[[], list[float]]]) -> None:
    rounds = [[_undisturbed(case) for case in cases.values()] for _ in range(_ROUNDS)]
    rows = [[name, *row] for name, row in zip(cases, np.median(rounds, axis=0), strict=True)]
    tables.show(title, _LATENCY_HEADER, rows)


def rate() -> None:
    flags = ("-k", "5", "--no-degrade")
    cases: dict[str, Callable[[], float]] = {
        "bare relay": lambda: _rate(_relayed(), Shape()),
        "a message for each spectrum": lambda: _rate(_unmixed(*flags), Shape()),
        "blocks of 100": lambda: _rate(_unmixed(*flags), Shape(block=100)),
    }
    rates = np.median(
        [[_undisturbed(case) for case in cases.values()] for _ in range(_ROUNDS)], axis=0
    )
    rows = [[name, f"{one:,.0f}", one / rates[0]] for name, one in zip(cases, rates, strict=True)]
    tables.show("Flat out at L = 1024, K = 5", ["", "spectra/s", "of the relay's"], rows)


def memory() -> None:
    """The instrument stays at most 2000 spectra ahead, as a real one would."""
    spectra, rows, times = made_up_spectra(20_000), [], []
    with (
        daemon("-k", "5", "--no-degrade") as process,
        Publisher(process.endpoints["input"]) as publisher,
        Control(process.endpoints["control"]) as control,
    ):
        watched = [one := psutil.Process(process.process.pid), *one.children()]
        for count, spectrum in zip(range(1, 1_000_001), cycle(spectra)):
            publisher.send(spectrum)
            while count % 1000 == 0 and control.status().processed < count - 1000:
                publisher.wait()
                time.sleep(0.01)
            if count % 2000 == 0:
                rows.append([one.memory_info().rss / 1e6, _megabytes(watched)])
            if count % 100_000 == 0:
                times.append(10 * sum(sum(each.cpu_times()[:2]) for each in watched))
    # Work under way moves a single reading by 3%, so each figure is the median of the last ten.
    early, late = np.median(rows[40:50], axis=0), np.median(rows[-10:], axis=0)
    names, most = ("the daemon", "with its anchors' process"), np.max(rows, axis=0)
    table = [
        [names[at], early[at], late[at], most[at], f"{late[at] / early[at] - 1:.1%}"]
        for at in range(2)
    ]
    header = ["", "at 100,000 spectra", "at 1,000,000", "most seen", "growth"]
    tables.show("Resident MB at L = 1024, K = 5", header, table)
    tables.show("CPU µs a spectrum, of both", ["early", "late"], [list(np.diff(times)[[0, -1]])])


def _megabytes(processes: list[psutil.Process]) -> float:
    """The libraries that they share are counted once."""
    first, *others = (process.memory_full_info() for process in processes)
    return float(first.rss + sum(other.uss for other in others)) / 1e6
