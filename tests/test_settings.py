import re

import pytest

from osu_daemon import FileError
from osu_daemon._settings import Connection, Settings, SettingsError, load
from tests.support import ROOT


@pytest.fixture
def toml(tmp_path):
    def toml(text, encoding="utf-8"):
        (tmp_path / "osu.toml").write_bytes(text.encode(encoding))
        return tmp_path / "osu.toml"

    return toml


def test_flags_beat_variables_which_beat_the_file(toml, monkeypatch):
    path = toml('components = 2\nrho = 2\nseed = 2\n[topics]\nend = "stop"\nstatus = "x"')
    monkeypatch.setenv("OSU_COMPONENTS", "3")
    monkeypatch.setenv("OSU_SEED", "3")
    monkeypatch.setenv("OSU_TOPICS__STATUS", "health")
    settings = load(Settings, path, components=4, closure=None)
    assert (settings.components, settings.seed, settings.rho) == (4, 3, 2)
    assert (settings.topics.end, settings.topics.status) == ("stop", "health")
    assert settings.latency_budget_ms == 5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_file_saved_by_notepad_is_read(toml, encoding):
    assert load(Settings, toml("# 5 µm steps\r\ncomponents = 4\r\n", encoding)).components == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('method = "paper"', "pass -k N"),
        (
            "componets = 3",
            "osu.toml: unknown setting 'componets'; the nearest valid one is 'components'",
        ),
        ('components = 3\n[topics]\nspectra = "s"', "nearest valid one is 'topics.spectrum'"),
        ('components = 3\n[topics]\nend = "spectrum"', "must differ"),
        ("components = 40", "osu.toml: components is 40, but should be less than or equal to 32"),
        ("components = 3\nrho = 0,5", "'rho = 0,5'"),
        (r'data_dir = "D:\raman\today"', r"in D:\raman\today. In double quotes"),
        (r'known = ["a.txt", "C:\bases\fresh.txt"]', "known holds a control character"),
        (r'dark = "C:\Users\dark.txt"', "a Windows path in single quotes"),
        ('library = "C:\\spectra\\"\n', "a Windows path in single quotes"),
        ('components = 3\ninput = "localhost:5555"', "write it like tcp://"),
        ('components = 3\ninput = "tcp://127.0.0.1:70000"', "not an endpoint"),
        ('components = 3\ninput = "tcp://127.0.0.1:5556"', "different ports"),
    ],
)
def test_a_fault_is_named(toml, text, cause):
    with pytest.raises(SettingsError, match=re.escape(cause)):
        load(Settings, toml(text))


@pytest.mark.parametrize("written", [r"'D:\raman\today'", r'"D:\\raman\\today"'])
def test_a_windows_path_that_is_written_rightly_is_read(toml, written):
    assert str(load(Connection, toml(f"data_dir = {written}")).data_dir) == r"D:\raman\today"


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileError, match=r"absent\.toml: no such file"):
        load(Settings, tmp_path / "absent.toml")


def test_a_misspelt_variable_is_an_error_but_a_foreign_one_is_not(monkeypatch):
    monkeypatch.setenv("OSU_TEST_DATA", "x")
    assert load(Connection).bind_input is False
    monkeypatch.setenv("OSU_COMPONENT", "3")
    with pytest.raises(SettingsError, match="nearest valid one is OSU_COMPONENTS"):
        load(Settings)


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_the_examples_load_with_and_without_their_commented_settings(path, toml):
    uncommented = re.sub(r"^# (\w+ = )", r"\1", path.read_text("utf-8"), flags=re.M)
    assert load(Settings, path).method == load(Settings, toml(uncommented)).method


@pytest.mark.parametrize("path", ["docs/settings.md", "config/osu.toml"])
def test_every_setting_is_documented(path):
    text = (ROOT / path).read_text("utf-8")
    assert [name for name in Settings.model_fields if not re.search(rf"\b{name}\b", text)] == []
