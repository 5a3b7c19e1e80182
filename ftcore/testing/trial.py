"""Run a backend for a moment, and keep all that it said, for the checks to judge."""

import time

import numpy as np

from ftcore.calibrating.bench import Array, Bench
from ftcore.calibrating.detector import Detector
from ftcore.errors import InputError
from ftcore.realtime.abi import Backend
from ftcore.realtime.devices.knowledge import Knowledge

UNWRITTEN = -1.234e300
_FRAMES = 60
_SHAKE_FRINGES = 0.1


def described(backend: Backend) -> Knowledge:
    known = Knowledge.of(backend)
    if known.shape is None or (known.spec is None and known.um_per_volt is None):
        raise InputError("it needs a calibration, or both a camera_spec and an actuator_spec")
    if not 0 <= backend.delay_line_range_um < np.inf:
        raise InputError("delay_line_range_um must be finite, and zero or more")
    if len(backend.shutters) not in (0, known.telescopes):
        raise InputError(f"it has {len(backend.shutters)} shutters for {known.telescopes} beams")
    for name, width in backend.extras.items():
        if not (isinstance(name, str) and name.isidentifier() and width >= 1):
            raise InputError(f"extras needs plain names and widths from 1, not {name!r}: {width}")
    return known


class Trial:
    """Some frames, each answered with a small command, and all that the backend said of them."""

    def __init__(self, backend: Backend, known: Knowledge, bench: Bench) -> None:
        self.backend, self.known, self.bench = backend, known, bench
        self.period_s: float = known.facts["frame_period"]
        self.random = np.random.default_rng(0)
        self.shake_volts = np.minimum(bench.step_volts / 2, bench.max_volts)
        if known.um_per_volt is not None:
            shake_um = _SHAKE_FRINGES * np.mean(known.facts["wavelengths"])
            self.shake_volts = np.minimum(self.shake_volts, shake_um / np.abs(known.um_per_volt))
        bench.move_to(np.zeros(known.telescopes))
        driver, rows = bench.driver, []
        self.commands_kept = True
        for _ in range(_FRAMES):
            driver.pixels.fill(UNWRITTEN)
            bench.await_frame()
            read_ns = time.clock_gettime_ns(time.CLOCK_MONOTONIC)
            seen = (driver.pixels, driver.stamp, driver.feedback, driver.volts, read_ns)
            rows.append([np.array(one) for one in seen])
            driver.volts[:] = self.shake_volts * self.random.uniform(-1, 1, known.telescopes)
            sent = np.r_[driver.volts, driver.delay_line_um]
            driver.write()
            self.commands_kept &= np.array_equal(sent, np.r_[driver.volts, driver.delay_line_um])
            driver.volts[:], driver.delay_line_um[:] = np.split(sent, 2)
        self.pixels, self.stamps, self.feedback, self.sent_volts, self.read_ns = map(
            np.array, zip(*rows, strict=True)
        )

    def readings(self, commands: Array) -> Array:
        """(frames, good pixels), with NaN for whatever is not finite."""
        pixels = self.bench.play(commands).pixels[:, ~Detector.of(self.known).bad_pixels]
        return np.where(np.isfinite(pixels), pixels, np.nan)
