import json

import pytest
import zmq

from osu_daemon import Control, Publisher, Status, Subscriber, WireError
from osu_daemon._settings import Settings, SettingsError, load
from osu_daemon.wire._keys import read_key, write_pair
from tests.service.bench import SPECTRA
from tests.support import daemon, run, until, until_finished


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    run("osu", "keygen", folder / "daemon")
    write_pair(folder / "allowed" / "friend")
    write_pair(folder / "stranger")
    return folder


def keys(folder, name):
    if name is None:
        return {}
    return {"client_key": folder / f"{name}.key_secret", "server_key": folder / "daemon.key"}


@pytest.mark.parametrize("bind_input", [False, True])
def test_only_listed_keys_get_or_change_anything(folder, bind_input):
    friend = keys(folder, "allowed/friend")
    options = ["--secret-key", folder / "daemon.key_secret", "--allowed-keys", folder / "allowed"]
    with daemon("-k", 3, *options, *["--bind-input"] * bind_input, keys=friend) as (
        process,
        output,
    ):
        where = process.endpoints
        for name in ("stranger", None):
            intruder = Publisher(
                where["input"], bind=not bind_input, timeout=0.1, **keys(folder, name)
            )
            intruder.send(SPECTRA[0])
            with pytest.raises(TimeoutError):
                intruder.close()
        with Publisher(where["input"], bind=not bind_input, **friend) as publisher:
            for spectrum in SPECTRA[:40]:
                publisher.send(spectrum)
            until(output, lambda status: status.processed == 40)
            for name in ("stranger", None):
                with (
                    Subscriber(where["output"], **keys(folder, name)) as listener,
                    Control(where["control"], timeout=0.7, **keys(folder, name)) as control,
                ):
                    for attempt in (control.finish, lambda: listener.receive(0.5)):
                        with pytest.raises(TimeoutError):
                            attempt()
            flags = [f"--{key.replace('_', '-')}={path}" for key, path in friend.items()]
            answer = run("osu", "status", "--json", "--control", where["control"], *flags).stdout
            status = Status(**json.loads(answer))
            assert (status.state, status.run_number, status.received) == ("running", 1, 40)
        until_finished(output)


@pytest.mark.parametrize(
    "settings",
    [
        {"output": "tcp://0.0.0.0:5556"},
        {"control": "tcp://*:5557"},
        {"input": "tcp://eth0:5555", "bind_input": True},
    ],
)
def test_listening_beyond_loopback_without_keys_must_be_asked_for(settings):
    with pytest.raises(SettingsError, match="allow_insecure"):
        load(Settings, components=3, **settings)
    assert load(Settings, components=3, allow_insecure=True, **settings).allow_insecure


def test_the_publisher_has_the_same_rule():
    with pytest.raises(WireError, match="allow_insecure"):
        Publisher("tcp://0.0.0.0:*")


def test_a_secret_key_alone_would_admit_anyone_and_is_refused(folder):
    with pytest.raises(SettingsError, match="go together"):
        load(Settings, components=3, secret_key=folder / "daemon.key_secret")


def test_key_files_are_zeromq_certificates_and_are_never_replaced(folder, tmp_path):
    from zmq.auth import load_certificate

    path = folder / "daemon.key_secret"
    public, secret = load_certificate(path)
    assert zmq.curve_public(secret) == public == read_key(folder / "daemon.key", "public")
    assert "exists" in run("osu", "keygen", folder / "daemon", status=1).stderr
    (tmp_path / "copy").write_text(path.read_text(), "utf-16")
    assert read_key(tmp_path / "copy", "secret") == secret
    with pytest.raises(WireError, match="holds no secret key"):
        read_key(folder / "daemon.key", "secret")
