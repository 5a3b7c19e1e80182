"""Stands in for a vendor's SDK: a camera at 500 Hz, two piezos, two shutters and a lamp."""

import time

import numpy as np

PERIOD_NS = 2_000_000
WAVELENGTHS_UM = np.array([[1.5], [1.6], [1.7]])
SHIFTS_RAD = np.array([0.3, 1.7, 3.4, 4.9])
UM_PER_VOLT = np.array([1.9, -2.3])  # The second piezo is mounted the other way round.
DARK_ADU, ADU_PER_ELECTRON, READ_NOISE_ADU = 400, 2.0, 6.0


class Timeout(Exception):
    pass


class DeviceError(Exception):
    pass


class Device:
    def __init__(self):
        self._random = np.random.default_rng(0)
        self._start_ns, self._count = None, 0
        self._volts, self._piezo_um = np.zeros(2), np.zeros(2)
        self._lamp, self._open = False, np.ones(2, bool)

    def connect(self):
        self._start_ns = time.monotonic_ns()

    def disconnect(self):
        self._start_ns = None

    def lamp_is_on(self):
        return self._lamp

    def set_lamp(self, on):
        self._lamp = on

    def shutter_is_open(self, beam):
        return self._open[beam]

    def set_shutter(self, beam, is_open):
        self._open[beam] = is_open

    def set_voltages(self, volts):
        if np.abs(volts).max() > 5:
            raise DeviceError("E17: over 5 V")
        self._volts = volts

    def wait_for_image(self, timeout_s):
        """Return the newest image, its count, and when it was ready."""
        if self._start_ns is None:
            raise DeviceError("E02: not connected")
        wait_ns = self._start_ns + (self._count + 1) * PERIOD_NS - time.monotonic_ns()
        if wait_ns > 0:
            time.sleep(min(wait_ns / 1e9, timeout_s))
        count = (time.monotonic_ns() - self._start_ns) // PERIOD_NS
        if count == self._count:
            raise Timeout
        # Each frame, the piezos cover 70 % of the way that is left.
        self._piezo_um += (1 - 0.3 ** (count - self._count)) * (
            UM_PER_VOLT * self._volts - self._piezo_um
        )
        self._count = count
        return self._image(), count, self._start_ns + count * PERIOD_NS

    def _image(self):
        sky_um = 0.0 if self._lamp else 0.8 * np.sin(0.03 * self._count)
        first, second = self._open * (1200.0 if self._lamp else 300.0)
        path_um = sky_um + self._piezo_um[0] - self._piezo_um[1]
        fringes = np.cos(2 * np.pi * path_um / WAVELENGTHS_UM + SHIFTS_RAD)
        electrons = self._random.poisson(first + second + 1.8 * np.sqrt(first * second) * fringes)
        adu = self._random.normal(DARK_ADU + ADU_PER_ELECTRON * electrons, READ_NOISE_ADU)
        return adu.round().clip(0, 16_383).astype(np.uint16)
