import os
import subprocess
import sys
import threading

import pytest
from hypothesis import settings

from tests.helpers.support import measured_data

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """For the workers and their subprocesses, which share few cores."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each would parse every source again.
    os.environ["PYTEST_ADDOPTS"] = "-p no:schemathesis"


def pytest_sessionstart(session):
    """Compile once, rather than in every worker and subprocess at the same time."""
    if not hasattr(session.config, "workerinput"):
        warm_ups = [
            "from tests.helpers.support import simulate; simulate(0.01)",
            "from tests.helpers.scenes.plant import Plant; Plant().run(1)\n"
            "from tests.helpers.ring.nodes import compile_ring; compile_ring()",
        ]
        root = session.config.rootpath
        for process in [subprocess.Popen([sys.executable, "-c", w], cwd=root) for w in warm_ups]:
            process.wait()


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith("FTCORE_") and name != "FTCORE_TEST_DATA":
            monkeypatch.delenv(name)
    monkeypatch.setenv("FTCORE_SERVER__PORT", "0")
    monkeypatch.setenv("FTCORE_RMN__PATH", str(tmp_path / "ring"))


@pytest.fixture(autouse=True)
def _no_thread_left_behind():
    yield
    assert not [thread.name for thread in threading.enumerate() if "ftcore" in thread.name]


@pytest.fixture
def data():
    if measured_data() is None:
        pytest.skip("FTCORE_TEST_DATA is not set, so there are no measured data")
    return measured_data()
