import json
import os
import socket
import sys
import urllib.request

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from osu_daemon import Publisher
from tests.service.bench import AXIS, SPECTRA
from tests.support import daemon, free_endpoint, run, unmixed, until, until_finished


def test_a_run_is_watched_solved_again_exported_and_finished(tmp_path):
    with (
        daemon("-k", 2, "--data-dir", tmp_path, "--metrics-port", 0) as (process, subscriber),
        Publisher(process.endpoints["input"], run="tablet", axis=AXIS) as publisher,
    ):
        control = ("--control", process.endpoints["control"])
        for spectrum in SPECTRA:
            publisher.send(spectrum)
        until(subscriber, lambda status: status.processed == 200)
        assert "more components than K" in run("osu", "status", *control).stdout
        assert "3 components" in run("osu", "solve", "-k", 3, *control).stdout
        run("osu", "export", "--data-dir", tmp_path, "--out", tmp_path / "during.npz")
        run("osu", "finish", *control)
        until_finished(subscriber)
        assert "no run is in progress" in run("osu", "finish", *control, status=1).stderr
        (listed,) = json.loads(run("osu", "runs", "--json", *control).stdout)
        url = f"http://127.0.0.1:{process.endpoints['metrics_port']}/metrics"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = opener.open(url).read().decode()
    assert (listed["run"], listed["state"], listed["spectra"]) == ("tablet", "finished", 200)
    assert "tablet" in run("osu", "runs", "--data-dir", tmp_path).stdout
    for line in ("osu_spectra_processed_total 200.0", "osu_latency_seconds_count 170.0"):
        assert line in metrics
    during = np.load(tmp_path / "during.npz")
    assert_array_equal(during["pure_spectra"], unmixed(SPECTRA, 3).pure_spectra)
    assert_array_equal(during["spectra"], SPECTRA)
    assert_array_equal(during["axis"], AXIS)
    assert json.loads(str(during["settings"]))["components"] == 3


def test_status_fails_a_health_check_without_a_daemon_or_without_storing(tmp_path):
    assert "osu serve" in run("osu", "status", "--control", free_endpoint(), status=1).stderr
    (tmp_path / "file").touch()
    with daemon("-k", 3, "--data-dir", tmp_path / "file") as (process, _):
        done = run("osu", "status", "--control", process.endpoints["control"], status=1)
    assert "STORING HAS STOPPED" in done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")
def test_systemd_hears_of_readiness_life_and_stopping(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        with daemon("-k", 3, environment={"NOTIFY_SOCKET": str(tmp_path / "notify")}):
            assert [manager.recv(99), manager.recv(99)] == [b"READY=1", b"WATCHDOG=1"]
        while manager.recv(99) != b"STOPPING=1":
            pass


def test_help_and_status_do_not_import_numba():
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    with daemon("-k", 3) as (process, _):
        for arguments in (["--help"], ["status", "--control", process.endpoints["control"]]):
            imports = run("osu", *arguments, env=environment).stderr
            assert ("typer" in imports, "numba" in imports) == (True, False)
