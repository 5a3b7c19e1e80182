"""Run a backend for a moment, and keep all that it said, for the checks to judge."""

import time

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning.bench import Array, Bench
from ftcore.commissioning.detector import Detector
from ftcore.compiled import Floats1, Ints1
from ftcore.compiled.jit import quick_entry
from ftcore.realtime.abi import Backend
from ftcore.realtime.camera.checks import Camera, check_frame

UNWRITTEN = -1.234e300
_FRAMES = 60
_SHAKE_FRINGES = 0.1
_RATE_WINDOWS = 3.2  # The loop needs two in a row, and the first may be spoilt.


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


@quick_entry
def _check(camera: Camera, pixels: Floats1, stamp: Ints1, idle_ns: int, read_ns: int) -> None:
    check_frame(camera, pixels, stamp, idle_ns, read_ns)


def _now_ns() -> int:
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC)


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
        driver, rows = bench.driver, []
        facts = (self.period_s, Detector.of(known).bad_pixels, known.telescopes, backend.lockstep)
        _check(Camera(*facts), driver.pixels.ravel(), driver.stamp, 0, 0)  # Compile it first.
        self.camera = Camera(*facts)
        bench.move_to(np.zeros(known.telescopes))
        self.commands_kept = True
        for _ in range(_FRAMES):
            driver.pixels.fill(UNWRITTEN)
            self._take_frame()
            rows.append([np.array(one) for one in (driver.pixels, driver.feedback, driver.volts)])
            driver.volts[:] = self.shake_volts * self.random.uniform(-1, 1, known.telescopes)
            sent = np.r_[driver.volts, driver.delay_line_um]
            driver.write()
            self.commands_kept &= np.array_equal(sent, np.r_[driver.volts, driver.delay_line_um])
            driver.volts[:], driver.delay_line_um[:] = np.split(sent, 2)
        self.pixels, self.feedback, self.sent_volts = map(np.array, zip(*rows, strict=True))

    def wrong_period_s(self) -> float:
        """Take frames for as long as the loop needs to doubt their rate. Zero if it is right."""
        pace = self.camera.pace
        end_ns = _now_ns() + _RATE_WINDOWS * pace.window_ns
        while _now_ns() < end_ns and not pace.wrong_period_ns:
            self._take_frame()
            self.bench.driver.write()
        return pace.wrong_period_ns / 1e9

    def _take_frame(self) -> None:
        driver, idle_ns = self.bench.driver, _now_ns()
        self.bench.await_frame()
        _check(self.camera, driver.pixels.ravel(), driver.stamp, idle_ns, _now_ns())

    def readings(self, commands: Array) -> Array:
        """(frames, good pixels), with NaN for whatever is not finite."""
        pixels = self.bench.play(commands).pixels[:, ~Detector.of(self.known).bad_pixels]
        return np.where(np.isfinite(pixels), pixels, np.nan)
