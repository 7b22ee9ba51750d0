import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.service.bench import export
from tests.support import command, daemon, free_endpoint, run, until, until_finished
from tests.watch.folder import SPECTRA


def flags(endpoint, data):
    return "--endpoint", endpoint, "--data-dir", data, "--settle", 0.05


def test_a_killed_watcher_misses_nothing_and_repeats_nothing(folder, tmp_path):
    with daemon("-k", 3, "--data-dir", tmp_path / "data") as (process, output):
        watch = ("osu", "watch", folder.path, *flags(process.endpoints["input"], tmp_path))
        for start in (0, 30):
            for row in range(start, start + 30):
                folder.save(f"scan{row}.txt", row)
            with subprocess.Popen(command(*watch)) as watcher:
                until(output, lambda status, least=start: status.received > least)
                watcher.kill()
        folder.save("scan60.txt", 60)
        run(*watch, "--once")
        assert until_finished(output)[-1].missing == 0
        assert "no new spectra" in run(*watch, "--once", status=1).stderr
    assert_array_equal(export(tmp_path / "data")["spectra"], SPECTRA[:61])


def test_what_is_saved_over_while_no_daemon_runs_survives_a_kill(folder, tmp_path):
    watch = command("osu", "watch", folder.path, *flags(free_endpoint(), tmp_path))
    with subprocess.Popen(watch, stdout=subprocess.PIPE, text=True) as watcher:
        for row in range(4):
            folder.now += 1
            folder.save("last.txt", row)
            assert watcher.stdout.readline() == "last.txt: sent 1\n"
        watcher.kill()
    with daemon("-k", 3, "--data-dir", tmp_path / "data") as (process, output):
        run("osu", "watch", folder.path, *flags(process.endpoints["input"], tmp_path), "--once")
        until_finished(output)
    assert_array_equal(export(tmp_path / "data")["spectra"], SPECTRA[:4])


@pytest.mark.skipif(sys.platform == "win32", reason="there, terminate() is a kill")
def test_stopping_it_while_no_daemon_runs_is_no_error(folder, tmp_path):
    folder.save("a.txt", 0)
    watch = command("osu", "watch", folder.path, *flags(free_endpoint(), tmp_path))
    with subprocess.Popen(watch, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as one:
        one.stdout.readline()
        one.terminate()
        assert "not stored 1 spectra yet" in one.stderr.read()
    assert one.returncode == 0
    assert not list(tmp_path.rglob("*.npz"))


def test_once_fails_when_nothing_can_be_read(folder, tmp_path):
    folder.write("notes.txt", "a fine sample")
    np.save(folder.path / "blank.npy", np.zeros(64))
    done = run("osu", "watch", folder.path, *flags(free_endpoint(), tmp_path), "--once", status=1)
    assert "nothing was sent" in done.stderr.splitlines()[-1]
