"""Calibrate and serve xaosim's bench from a settings file, as its owner would."""

import contextlib
import os
import subprocess
import sys

import numpy as np
import tomli_w

from ftcore.base.baselines import across
from tests.helpers.processes import Process, until
from tests.helpers.streams import xaosim_bench
from tests.helpers.support import command

PHOTONS = 2000  # in each image, some of which fall outside it
STREAMS = {"frames": ["hei_k1", "hei_k2"], "mirrors": [f"dm{n}disp04" for n in range(1, 5)]}
SHORT_STROKE = {"max_volts": 0.4, "delay_lines": "lines", "delay_line_range_um": 1000}


class Night:
    def __init__(self, folder):
        self.folder, self.file = folder, folder / "bench.toml"
        self.period_s = xaosim_bench.SKY_STEP_S * (1 if _may_have_priority() else 3)

    @contextlib.contextmanager
    def bench(self):
        """Leaving it is a kill -9."""
        (self.folder / "truth").write_bytes(b"")
        arguments = (xaosim_bench.__file__, self.folder, self.period_s, PHOTONS)
        with subprocess.Popen(
            [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL
        ) as process:
            try:
                until(lambda: process.poll() or (self.folder / "truth").stat().st_size, "xaosim")
                yield
            finally:
                process.kill()

    def write_settings(self, isio, **sections):
        streams = {"directory": str(self.folder), **STREAMS, **isio}
        settings = {"backend": "isio", "calibration": str(self.folder / "bench.fits")}
        self.file.write_text(tomli_w.dumps(settings | {"isio": streams} | sections))

    def calibrate(self, **isio):
        self.write_settings(isio, channels={"wavelengths_um": xaosim_bench.WAVELENGTHS_UM})
        result = command("calibrate", "--config", self.file, "--frames", 300)
        assert result.returncode == 0, result.stderr

    def serve(self):
        (self.folder / "sky").touch()
        return Process("serve", "--backend", "isio", "--config", self.file, "--port", 0)

    def residuals_um(self, frames=0):
        """(frames, baselines) of this bench's life. It waits for this many more frames first."""
        wanted = len(self._truth()) + frames
        until(lambda: len(self._truth()) >= wanted, "frames")
        return across(self._truth())

    def noise_floor_um(self):
        """On a baseline, for the best estimate of four equal beams' paths from one frame's photons.

        Each pair's fringe has a quarter of the N photons, so its phase is good to √(8/N).
        The six pairs halve that variance.
        """
        names = (self.folder / f"{name}.im.shm" for name in STREAMS["frames"])
        photons = sum(np.fromfile(name, float, 1024, offset=336).sum() for name in names)
        return np.mean(xaosim_bench.WAVELENGTHS_UM) / (2 * np.pi) * np.sqrt(4 / photons)

    def _truth(self):
        values = np.fromfile(self.folder / "truth")
        return values[: len(values) // 4 * 4].reshape(-1, 4)


def frames_to_lock(residuals_um):
    """Until every baseline is within a tenth of a fringe for good."""
    return 1 + np.flatnonzero(np.abs(residuals_um).max(axis=1) > 0.22).max()


def _may_have_priority():
    """Without it, neither xaosim nor ftcore keeps 200 Hz beside other tests."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    except PermissionError:
        return False
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return True
