import os
from pathlib import Path

import pytest
import zmq
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("OSU_TEST_DATA")
    if not folder:
        pytest.skip("set OSU_TEST_DATA to the folder of measured data")
    return Path(folder)


@pytest.fixture(autouse=True)
def _no_user_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "user-data"))
    for name in os.environ:
        if name.startswith("OSU_") and name != "OSU_TEST_DATA":
            monkeypatch.delenv(name)


@pytest.fixture
def context():
    context = zmq.Context()
    context.setsockopt(zmq.RCVTIMEO, 30_000)
    yield context
    context.destroy(linger=0)
