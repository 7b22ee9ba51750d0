import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from structlog.testing import capture_logs

from osu_daemon import Concentrations, PureSpectra, Status
from osu_daemon.service import _service, _spool, _storage
from osu_daemon.service._export import stored_run
from osu_daemon.service._journal import Journal
from osu_daemon.service._records import JournalError
from osu_daemon.unmixing import metrics
from tests.service.bench import AXIS, SPECTRA, Bench, frames, spectrum
from tests.support import ROOT, unmixed


def export(folder, run=None):
    return stored_run(folder, run, lambda *_: None)[0]


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as db, db:
        return db.execute(statement).fetchall()


def commit(bench):
    bench.service._recorder.drain(run.storage for run in bench.service.intake.runs)
    bench.wait(3)


@pytest.mark.parametrize("stop_at", [1, 29, 30, 47, 120])
@pytest.mark.parametrize("settings", [{}, {"method": "paper"}, {"memory": 60, "baseline": True}])
def test_a_restart_goes_on_with_the_run_and_its_settings(tmp_path, stop_at, settings):
    first = Bench(data_dir=tmp_path, checkpoint_every=10, **settings).play(range(stop_at))
    first.stop()
    second = Bench(data_dir=tmp_path, components=5).play(range(stop_at, 200)).end()
    results = first.all(Concentrations) + second.all(Concentrations)
    assert [result.seq for result in results] == list(range(200))
    expected = unmixed(SPECTRA, 3, **settings).pure_spectra
    assert_array_equal(second.current(PureSpectra).spectra, expected)
    assert sql(tmp_path, "SELECT count(*) FROM results") == [(200,)]


def test_a_leftover_run_does_not_swallow_a_new_measurement_of_the_same_name(tmp_path):
    Bench(data_dir=tmp_path).play(range(50)).stop()
    bench = Bench(data_dir=tmp_path).feed(*(spectrum(100 + seq, seq=seq) for seq in range(40)))
    assert bench.end().counts() == {"processed": 40}
    assert [len(export(tmp_path, number)["seq"]) for number in "12"] == [50, 40]


def test_a_bare_instrument_s_gap_is_reported_with_its_range(tmp_path):
    Bench(data_dir=tmp_path).play(range(50)).stop()
    status = Bench(data_dir=tmp_path).play(range(80, 90)).current(Status)
    assert (status.missing, status.gaps) == (30, [[50, 79]])
    assert "from seq 50 to 79" in status.last_error


def test_spectra_sent_again_after_the_end_was_stored_start_no_run(tmp_path):
    Bench(data_dir=tmp_path).play(range(40)).end().stop()
    bench = Bench(data_dir=tmp_path).play(range(40), resent=True, receipts=True)
    bench.end(run="a", count=40, receipts=True)
    assert bench.service.intake.receipts() == {("a", 40, True)}
    assert sql(tmp_path, "SELECT count(*) FROM runs") == [(1,)]


def test_a_receipt_covers_only_what_is_stored(tmp_path):
    bench = Bench(data_dir=tmp_path)
    bench.work()
    bench.play(range(40), receipts=True)
    assert bench.service.intake.receipts() == {("a", 0, False)}
    commit(bench)
    assert bench.service.intake.receipts() == {("a", 40, False)}


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE snapshots SET data = zeroblob(length(data)) WHERE place > 0 AND array = -1",
        "UPDATE snapshots SET data = zeroblob(length(data)) WHERE place > 0 AND array = 3",
        "DELETE FROM snapshots WHERE place > 0 AND array >= 0",
        "UPDATE snapshots SET data = 'text' WHERE place > 0",
    ],
)
def test_a_damaged_checkpoint_is_reported_and_rebuilt(tmp_path, damage):
    Bench(data_dir=tmp_path, checkpoint_every=10).play(range(150)).stop()
    sql(tmp_path, damage)
    with capture_logs() as log:
        bench = Bench(data_dir=tmp_path).play(range(150, 200)).end()
    assert any("damaged checkpoint" in entry["event"] for entry in log)
    assert_array_equal(bench.current(PureSpectra).spectra, unmixed(SPECTRA, 3).pure_spectra)


def test_a_newer_journal_is_refused_untouched(tmp_path):
    sql(tmp_path, "PRAGMA user_version = 2")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for opener in (lambda: Bench(data_dir=tmp_path), lambda: export(tmp_path)):
        with pytest.raises(JournalError, match="has format 2"):
            opener()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_second_daemon_on_the_folder_is_refused(tmp_path):
    first = Bench(data_dir=tmp_path)
    with pytest.raises(JournalError, match="another daemon"):
        Bench(data_dir=tmp_path)
    first.stop()


@pytest.mark.parametrize("name", ["../x", "'); DROP TABLE runs; --", "C:\\nul", "é\n\0"])
def test_a_run_id_is_just_text(tmp_path, name):
    Bench(data_dir=tmp_path / "data").play(range(5), run=name).end().stop()
    assert export(tmp_path / "data", name)["run"] == name
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


@pytest.mark.parametrize("obstacle", ["data", "data/journal.sqlite"])
def test_unmixing_goes_on_where_nothing_can_be_stored(tmp_path, obstacle):
    (tmp_path / obstacle).parent.mkdir(exist_ok=True)
    (tmp_path / obstacle).write_text("in the way" * 200)
    with capture_logs() as log:
        bench = Bench(data_dir=tmp_path / "data").play(range(50)).end()
    status = bench.current(Status)
    assert (status.processed, status.storing) == (50, False)
    assert "STORING HAS STOPPED" in status.storage_error
    assert any(entry["log_level"] == "error" for entry in log)
    assert (tmp_path / obstacle).read_text() == "in the way" * 200


def test_a_full_disk_is_reported_and_nothing_is_lost_if_space_is_freed(tmp_path):
    bench = Bench(data_dir=tmp_path).play(range(10))
    commit(bench)
    db = bench.service._recorder._writer._db
    db.execute("PRAGMA max_page_count = 1")
    commit(bench.play(range(10, 150)))
    assert "disk is full" in bench.current(Status).storage_error
    assert bench.counts() == {"processed": 150}
    db.execute("PRAGMA max_page_count = 100000")
    commit(bench.play(range(150, 200)))
    assert bench.current(Status).storing
    assert_array_equal(export(tmp_path)["spectra"], SPECTRA)


def test_a_disk_that_stays_full_does_not_fill_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(_service, "RETRY_BYTES", 50_000)
    bench = Bench(data_dir=tmp_path)
    bench.service._recorder._writer._db.execute("PRAGMA max_page_count = 1")
    for start in (0, 200):
        commit(bench.play(range(start, start + 200)))
    assert bench.service.intake.runs[0].storage.spool.bytes == 0
    assert (bench.counts(), bench.current(Status).storing) == ({"processed": 400}, False)


def test_a_long_backlog_waits_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(_spool, "_RESIDENT_BYTES", 20_000)
    monkeypatch.setattr(_storage, "_BATCH_BYTES", 30_000)
    bench = Bench(data_dir=tmp_path, degrade=False)
    for index in range(200):
        bench.service.intake.receive(spectrum(index))
    (run,) = bench.service.intake.runs
    bench.service._recorder.drain([run.storage])
    run.tidy()
    assert run.storage.spool.bytes <= 20_000
    assert_array_equal(bench.end().current(PureSpectra).spectra, unmixed(SPECTRA, 3).pure_spectra)


def test_a_run_that_cannot_be_unmixed_is_stored_and_can_be_solved_again(tmp_path):
    bench = Bench(data_dir=tmp_path, crop=(5000, 6000)).play(range(100), axis=AXIS)
    commit(bench)
    assert (bench.current(Status).state, bench.counts()) == ("failed", {"rejected": 100})
    assert_array_equal(export(tmp_path)["spectra"], SPECTRA[:100])
    bench.ask("solve", settings={"crop": []})
    assert bench.play(range(100, 200)).end().counts() == {"processed": 200}
    assert_array_equal(bench.current(PureSpectra).spectra, unmixed(SPECTRA, 3).pure_spectra)


def test_known_spectra_are_stored_with_the_run(tmp_path):
    np.save(tmp_path / "water.npy", SPECTRA[0])
    Bench(data_dir=tmp_path, known=str(tmp_path / "water.npy")).play(range(40)).stop()
    (tmp_path / "water.npy").unlink()
    assert export(tmp_path)["names"][0] == "water"


def test_a_journal_of_format_1_opens_whole(tmp_path):
    """The fixture stays as it is for good. It holds a finished run of each method, and one cut off
    in the middle."""
    shutil.copy(ROOT / "tests/fixtures/journal-1.sqlite", tmp_path / "journal.sqlite")
    expected = np.load(ROOT / "tests/fixtures/journal-1.npz")
    with Journal(tmp_path) as journal:
        assert [run.name for run in journal.runs()] == ["anchored", "paper", "unfinished"]
    for name in ("anchored", "paper"):
        with capture_logs() as log:
            arrays = export(tmp_path, name)
        assert log == []
        for key in ("spectra", "pure_spectra", "concentrations", "positions", "times", "axis"):
            assert_allclose(arrays[key], expected[f"{name}_{key}"], atol=1e-9)
    bench = Bench(data_dir=tmp_path)
    for seq, values in enumerate(expected["anchored_spectra"][40:], 40):
        bench.feed(frames(run="unfinished", seq=seq, intensity=values))
    assert bench.end().counts() == {"processed": 60}
    assert metrics.asad(expected["anchored_pure_spectra"], bench.current(PureSpectra).spectra) < 1
