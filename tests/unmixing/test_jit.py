import importlib.util
import shutil
import sys

import numba
import pytest

SOURCE = """
from osu_daemon.unmixing._jit import kernel

@kernel
def doubled(value):
    return 2 * value
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """The kernel as a new process would have it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "sample.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        monkeypatch.setitem(sys.modules, "sample", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.doubled

    return load


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_is_written_afresh(load, tmp_path, files, kept):
    load()(1)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:kept])
    assert load()(2) == 4
    mended = load()
    assert (mended(3), sum(mended.stats.cache_hits.values())) == (6, 1)


def test_a_cache_that_cannot_be_written_is_done_without(load, tmp_path):
    doubled = load()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert doubled(2) == 4
