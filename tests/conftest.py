import contextlib
import functools
import gc
import os
import subprocess
import sys
import threading
from importlib import metadata

import pytest
from hypothesis import settings

from tests.helpers.support import measured_data
from tests.helpers.warm.starting import warm_server

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """For the workers and their subprocesses, which share few cores."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each would parse every source again.
    os.environ["PYTEST_ADDOPTS"] = "-p no:schemathesis"


@pytest.hookimpl(tryfirst=True)  # The workers must start afterwards, to hear of the server.
def pytest_sessionstart(session):
    """Compile once, rather than in every worker and subprocess at the same time."""
    if not hasattr(session.config, "workerinput"):
        the_rest = (
            "import gc; gc.disable()\n"
            "from tests.helpers.scenes.plant import Plant; Plant().run(1)\n"
            "from tests.helpers.ring.nodes import compile_ring; compile_ring()"
        )
        session.config.add_cleanup((until_the_end := contextlib.ExitStack()).close)
        with subprocess.Popen([sys.executable, "-c", the_rest], cwd=session.config.rootpath):
            until_the_end.enter_context(warm_server())


def pytest_collection_finish(session):
    """Spare every later collection of garbage the million objects that are imported by now."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _entry_points_are_read_once():
    """Or each tracker would read the files of every installed package again."""
    read = metadata.entry_points
    remembered = functools.cache(lambda path, **which: read(**which))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(metadata, "entry_points", lambda **which: remembered((*sys.path,), **which))
        yield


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
