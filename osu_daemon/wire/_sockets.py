"""Opening ZeroMQ sockets, with errors that say what to do."""

import errno
import re
from collections.abc import Mapping

import zmq
from pydantic import ValidationError

from osu_daemon.wire._codec import WireError
from osu_daemon.wire._messages import Topics

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

_TCP = re.compile(r"tcp://\S+:(\d{1,5}|\*)")


def open_socket(
    context: Context,
    kind: int,
    endpoint: str,
    *,
    bind: bool,
    options: Mapping[zmq.SocketOption, int],
) -> Socket:
    check_endpoint(endpoint)
    socket = context.socket(kind)
    # TCP keepalive, because ZMTP heartbeats can abort a backlogged subscriber's process.
    common = {zmq.LINGER: 0, zmq.TCP_KEEPALIVE: 1, zmq.TCP_KEEPALIVE_IDLE: 30}
    for option, value in {**common, **options}.items():
        socket.setsockopt(option, value)
    try:
        (socket.bind if bind else socket.connect)(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise WireError(_explain(error, endpoint, bind)) from None
    return socket


def check_endpoint(endpoint: str) -> str:
    # libzmq takes port 70000 without complaint, and uses another.
    tcp = _TCP.fullmatch(endpoint)
    if not (endpoint.startswith("ipc://") or (tcp and (tcp[1] == "*" or int(tcp[1]) < 65536))):
        raise WireError(f"{endpoint!r} is not an endpoint; write it like tcp://127.0.0.1:5555")
    return endpoint


def bound_endpoint(socket: Socket) -> str:
    """The endpoint in use, with the port filled in if it was `*`."""
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def topic_names(renamed: Mapping[str, str] | None) -> Topics:
    try:
        return Topics.model_validate(renamed or {})
    except ValidationError as error:
        raise WireError(
            f"bad topics: {error.errors()[0]['msg']}; the keys are {', '.join(Topics.model_fields)}"
        ) from None


def _explain(error: zmq.ZMQError, endpoint: str, bind: bool) -> str:
    if error.errno in (zmq.EADDRINUSE, errno.EADDRINUSE):
        return f"{endpoint} is already in use; stop the program that has it, or pick another port"
    if bind:
        return (
            f"cannot listen on {endpoint} ({zmq.strerror(error.errno or 0)}); use a free port "
            "and a numeric address of this computer, such as 127.0.0.1"
        )
    return f"cannot connect to {endpoint} ({zmq.strerror(error.errno or 0)}); check the address"
