import importlib
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import ftcore
from ftcore.realtime import INCLUDE_DIR
from ftcore.testing import check_backend, record
from tests.helpers.scenes.new_bench import calibrate, tap_error
from tests.helpers.support import ROOT, rms_nm, tracking


def example(name, monkeypatch):
    """The module that the package's entry point names."""
    folder = ROOT / "examples" / f"ftcore_{name}"
    points = tomllib.loads((folder / "pyproject.toml").read_text())["project"]["entry-points"]
    monkeypatch.setattr(sys, "path", [str(folder), *sys.path])
    return importlib.import_module(points["ftcore"][name])


class SimulatedTime:
    now_ns = 1

    def monotonic_ns(self):
        return self.now_ns

    def sleep(self, seconds):
        self.now_ns += round(seconds * 1e9)


@pytest.fixture
def library(tmp_path):
    flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-I", INCLUDE_DIR]
    source = ROOT / "examples/ftcore_c_bench/bench.c"
    subprocess.run(["cc", *flags, source, "-o", tmp_path / "libbench.so", "-lm"], check=True)
    return tmp_path / "libbench.so"


async def test_the_c_example_compiles_conforms_and_tracks(library, monkeypatch):
    plugin = example("c_bench", monkeypatch)
    assert "newest" in check_backend(plugin.CBench(plugin.CBenchSettings(library=library)))

    settings = ftcore.Settings(backend="c_bench", c_bench={"library": library})
    async with ftcore.FringeTracker(settings, [plugin]) as tracker:
        await tracker.start()
        await tracker.wait_for_lock(10)
        frames = await record(tracker, 0.3)
        assert tracker.backend.describe_error(-7) == "the amplifier tripped on over-voltage"
    assert np.nanmedian(np.abs(frames.residual_um)) < 0.05  # Its sky is 0.35 µm rms.


def test_the_python_example_conforms(monkeypatch):
    assert "newest" in check_backend(example("sdk_bench", monkeypatch).SdkBench())


async def test_the_python_example_goes_from_no_calibration_to_tracking(tmp_path, monkeypatch):
    plugin = example("sdk_bench", monkeypatch)
    monkeypatch.setattr(plugin.sdk, "time", SimulatedTime())
    monkeypatch.setattr(plugin.SdkBench, "lockstep", True)
    found = calibrate(plugin.SdkBench(), frames=400).calibration
    true_taps = np.outer(plugin.sdk.UM_PER_VOLT, 0.7 * 0.3 ** np.arange(12))
    assert tap_error(found.actuator_response, true_taps) < 0.02
    assert found.adu_per_electron == pytest.approx(plugin.sdk.ADU_PER_ELECTRON, rel=0.05)

    found.save(path := tmp_path / "bench.fits")
    settings = ftcore.Settings(backend="sdk_bench", calibration=path)
    async with ftcore.FringeTracker(settings, [plugin]) as tracker:
        await tracker.start()
        await tracker.sleep(1)
        frames = await record(tracker, 1)
    assert tracking(frames).all()
    assert rms_nm(frames.residual_um) < 50  # Its sky is 570 nm rms.
