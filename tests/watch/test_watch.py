import os
import subprocess
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from osu_daemon.files._recording import Hints
from osu_daemon.files._text import UnreadableError
from osu_daemon.watch import _watcher
from osu_daemon.watch._record import WatchState
from osu_daemon.watch._watcher import Watcher
from tests.files.samples import lines
from tests.service.bench import AXIS, SPECTRA, export
from tests.support import command, daemon, run, until, until_finished


class Folder:
    """A watched folder, on a clock that only the test moves."""

    def __init__(self, root):
        self.path, self.root, self.now, self.warnings = root / "watched", root, 0, []
        self.path.mkdir()
        self.restart()

    def restart(self, **options):
        self.state = WatchState(self.root / "state.sqlite")
        options |= {"clock": lambda: self.now, "warn": self.warnings.append, "hints": Hints()}
        self.watcher = Watcher(self.path, self.state, **options)

    def write(self, name, text, mode="w"):
        with (self.path / name).open(mode) as file:
            file.write(text)
        os.utime(self.path / name, (self.now, self.now))

    def save(self, name, row, channels=64):
        self.write(name, lines(*np.c_[AXIS, SPECTRA[row]][:channels]))

    def sent(self, seconds=2.0):
        """The rows of SPECTRA that go out in this time."""
        rows = []
        for _ in range(round(4 * seconds)):
            for parcel, found in self.watcher.poll():
                for values in found.spectra[parcel.start : parcel.stop]:
                    (row,) = np.flatnonzero((SPECTRA[:, : len(values)] == values).all(axis=1))
                    rows.append(row)
            self.now += 0.25
        return rows


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_a_file_goes_once_it_has_settled_and_foreign_ones_never(folder):
    folder.save("s10.txt", 1)
    folder.save("s9.txt", 0)
    folder.write("notes.txt", "a fine sample")
    folder.save("s11.txt.tmp", 5)
    assert folder.sent(0.75) == []
    assert folder.sent() == [0, 1]
    assert folder.sent() == []
    assert ["notes.txt" in warning for warning in folder.warnings] == [True]


@pytest.mark.parametrize("pause", [0.5, 3])
def test_a_spectrum_that_is_written_slowly_is_sent_whole(folder, pause):
    folder.save("a.txt", 0)
    assert folder.sent() == [0]
    for channels in (10, 30, 50):
        folder.save("b.txt", 1, channels)
        assert folder.sent(pause) == []
    folder.save("b.txt", 1)
    assert folder.sent() == [1]


def test_a_first_file_caught_half_written_does_not_block_the_rest(folder):
    folder.save("a.txt", 0, channels=20)
    folder.sent()
    folder.save("a.txt", 0)
    folder.save("b.txt", 1)
    assert (folder.sent(), folder.state.last.next_seq) == ([0, 1], 2)


@pytest.mark.parametrize("pause", [0.25, 3])
@pytest.mark.parametrize("form", ["rows", "long"])
def test_a_growing_file_is_followed_wherever_the_writes_break(folder, form, pause):
    text = lines(AXIS, *SPECTRA[:12])
    if form == "long":
        text = lines(*([t, a, v] for t in range(12) for a, v in zip(AXIS, SPECTRA[t], strict=True)))
    ends = [index for index, char in enumerate(text) if char == "\n"]
    cuts = [0, *(ends[len(ends) * k // 8] - 3 for k in range(2, 8)), len(text)]
    rows = []
    for start, stop in pairwise(cuts):
        folder.write("series.txt", text[start:stop], "a")
        rows += folder.sent(pause)
    assert rows
    assert rows + folder.sent() == list(range(12))


def test_a_locked_file_is_tried_again(folder, monkeypatch):
    def locked(*_):
        raise UnreadableError("access denied")

    folder.save("a.txt", 0)
    with monkeypatch.context() as patch:
        patch.setattr(_watcher, "read_file", locked)
        assert folder.sent(5) == []
    assert (folder.sent(), len(folder.warnings)) == ([0], 1)


def test_a_file_saved_over_is_sent_but_one_merely_touched_is_not(folder):
    for row, expected in ((0, [0]), (0, []), (1, [1])):
        folder.save("current.txt", row)
        assert folder.sent() == expected


def test_after_a_restart_only_the_unconfirmed_go_again_with_their_own_seq(folder):
    for row in range(3):
        folder.state.confirm()
        folder.save(f"{row}.txt", row)
        folder.sent()
    folder.save("3.txt", 3)
    folder.restart()
    assert [(parcel.file, parcel.seq) for parcel, _ in folder.watcher.unconfirmed()] == [
        (b"2.txt", 2)
    ]
    assert (folder.sent(), folder.state.last.seq) == ([3], 3)
    folder.save("4.txt", 4, channels=40)
    assert folder.sent() == []
    folder.restart(new_run=True)
    assert (folder.sent(), folder.state.last.seq) == ([4], 0)


def test_a_killed_watcher_misses_nothing_and_repeats_nothing(folder, tmp_path):
    with daemon("-k", 3, "--data-dir", tmp_path / "data") as (process, output):
        flags = ("--endpoint", process.endpoints["input"], "--data-dir", tmp_path, "--settle", 0.05)
        for start in (0, 30):
            for row in range(start, start + 30):
                folder.save(f"scan{row}.txt", row)
            with subprocess.Popen(command("osu", "watch", folder.path, *flags)) as watcher:
                until(output, lambda status, least=start: status.received > least)
                watcher.kill()
        folder.save("scan60.txt", 60)
        run("osu", "watch", folder.path, *flags, "--once")
        assert until_finished(output)[-1].missing == 0
    assert_array_equal(export(tmp_path / "data")["spectra"], SPECTRA[:61])
