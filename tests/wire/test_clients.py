import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

from osu_daemon import Concentrations, Publisher, Subscriber, WireError
from tests.support import ANY_PORT, free_endpoint


def listener(context, endpoint):
    socket = context.socket(zmq.SUB)
    socket.connect(endpoint)
    socket.subscribe(b"")
    return socket


def take(socket):
    topic, payload = socket.recv_multipart()
    return {"topic": topic.decode(), **msgpack.unpackb(payload)}


def take_run(socket):
    messages = [take(socket)]
    while messages[-1]["topic"] != "end":
        messages.append(take(socket))
    return messages


def values(array):
    return np.frombuffer(array["data"], array["dtype"]).reshape(array["shape"]).tolist()


def test_numpy_values_travel_as_the_protocol_says(context):
    with Publisher(ANY_PORT, run="r", axis=np.float32([3, 2, 1])) as publisher:
        socket = listener(context, publisher.endpoint)
        publisher.send(np.uint16([4, 5, 6]), position=(np.int64(1), 2), time=np.float32(8))
    sent, end = take_run(socket)
    assert (values(sent.pop("intensity")), values(sent.pop("axis"))) == ([4, 5, 6], [3, 2, 1])
    expected = {"run": "r", "seq": 0, "axis_unit": "cm-1", "time": 8, "position": [1, 2]}
    assert sent == {"topic": "spectrum", "v": 1, "receipts": True, **expected}
    assert end == {"topic": "end", "v": 1, "run": "r", "count": 1, "receipts": True}


@pytest.mark.parametrize("ending", ["", "publisher.close()", "raise SystemExit", "1 / 0"])
def test_a_script_loses_nothing_at_start_up_or_exit(context, ending):
    endpoint = free_endpoint()
    script = (
        "from osu_daemon import Publisher\n"
        f"publisher = Publisher({endpoint!r})\n"
        f"for i in range(5000): publisher.send([i] * 500)\n{ending}"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL):
        messages = take_run(listener(context, endpoint))
    assert [message["seq"] for message in messages[:-1]] == list(range(5000))


def test_spectra_are_held_until_a_daemon_comes(context, caplog):
    buffer = np.zeros(2)
    with Publisher(ANY_PORT) as publisher:
        for index in range(50):
            buffer[:] = index
            publisher.send(buffer)
        socket = listener(context, publisher.endpoint)
    assert [values(message["intensity"])[0] for message in take_run(socket)[:-1]] == list(range(50))
    assert caplog.text.count("No daemon listens") == 1


def test_a_stalled_daemon_neither_blocks_the_instrument_nor_loses_spectra(context):
    with ThreadPoolExecutor() as pool, Publisher(ANY_PORT) as publisher:
        socket = listener(context, publisher.endpoint)
        for _ in range(6000):
            publisher.send(np.ones(1000))
        taken = pool.submit(take_run, socket)
    assert len(taken.result()) == 6001


def test_the_axis_is_repeated_and_sent_to_each_new_subscriber(context):
    with Publisher(ANY_PORT, axis=[1, 2]) as publisher:
        first = listener(context, publisher.endpoint)
        for _ in range(150):
            publisher.send([1, 1])
        assert [seq for seq in range(150) if "axis" in take(first)] == [0, 100]
        second = listener(context, publisher.endpoint)
        while not second.poll(20):
            publisher.send([1, 1])
        publisher.send([1, 1])
    assert any("axis" in message for message in take_run(second)[:2])


def test_undelivered_spectra_are_an_error():
    publisher = Publisher(ANY_PORT, timeout=0.01)
    publisher.send([1, 2])
    with pytest.raises(TimeoutError, match=r"1 spectra are not delivered.*osu serve"):
        publisher.close()
    with pytest.raises(WireError, match="closed"):
        publisher.send([1, 2])


@pytest.mark.parametrize("bad", ["text", [[1, 2], [3, 4]], [[1], [2, 3]], None, 5, [1j]])
def test_what_is_no_spectrum_is_refused_in_the_script(bad):
    with Publisher(ANY_PORT) as publisher, pytest.raises(WireError):
        publisher.send(bad)


def test_a_taken_port_is_explained():
    with Publisher(ANY_PORT) as first, pytest.raises(WireError, match="already in use"):
        Publisher(first.endpoint)


def test_the_subscriber_compares_topics_exactly_and_ignores_unknown_keys(context):
    fields = {"run": "r", "seq": 1, "values": [1.0], "scale": 1.0, "residual": 0.0}
    fields |= {"latency_ms": 0.1, "flags": [], "time": 2.0}
    output = context.socket(zmq.XPUB)
    output.bind(ANY_PORT)
    with Subscriber(output.last_endpoint.decode(), only=[Concentrations]) as subscriber:
        output.recv()
        output.send_multipart([b"concentrations2", b"junk"])
        output.send_multipart([b"concentrations", msgpack.packb(fields | {"later": 1})])
        assert next(subscriber) == Concentrations(**fields)
        with pytest.raises(TimeoutError, match="osu serve"):
            subscriber.receive(0)


@pytest.mark.parametrize(
    "code", ["from osu_daemon import Publisher, Subscriber", "import osu_daemon.cli._app"]
)
def test_clients_load_neither_scipy_nor_numba(code):
    check = f"import sys; {code}; sys.exit('scipy' in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
