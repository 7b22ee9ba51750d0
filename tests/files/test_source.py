import pytest

from osu_daemon.files import _source


@pytest.mark.parametrize("at_once", [0, 1000], ids=["large", "small"])
def test_a_file_that_is_being_read_can_be_renamed_and_deleted(tmp_path, monkeypatch, at_once):
    """Only Windows could object."""
    monkeypatch.setattr(_source, "_MOST_AT_ONCE", at_once)
    (path := tmp_path / "größe 光.txt").write_bytes(b"1\r\n2\x1a3")
    with _source.opened(path) as stream:
        with path.open("r+b") as instrument:
            instrument.write(b"1")
        path.rename(tmp_path / "done.txt").unlink()
        assert stream.read() == b"1\r\n2\x1a3"
