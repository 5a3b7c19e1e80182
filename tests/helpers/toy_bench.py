"""Two beams in plain Python, with limits of its own and a log, for a test to bend."""

import dataclasses

import numpy as np

import ftcore
from ftcore.realtime import ActuatorSpec, CameraMode, CameraSpec, Frame, PythonBackend, Switch

WAVELENGTHS_UM = np.array([2.0, 2.2, 2.4])
SHIFTS = np.arange(4) * np.pi / 2
ABCD = np.c_[np.ones((4, 2)), 2 * np.cos(SHIFTS), -2 * np.sin(SHIFTS)]
TAPS = np.array([[0.5, 1.5], [1.5, 0.5]])
CAMERA = CameraSpec(2, WAVELENGTHS_UM, 4, 1e-3, saturation_adu=60_000)
ACTUATORS = ActuatorSpec(2, max_volts=4.0, max_step_volts=0.5)
# Seconds a frame, ADU of dark, ADU an electron, and taps. Two have one period.
MODES = {
    "low": (1e-3, 100, 1, TAPS),
    "high": (1e-3, 300, 4, TAPS),
    "slow": (2e-3, 150, 2, np.array([[1.25, 0.75], [1.75, 0.25]])),
}


def true_mode(name, **more):
    period_s, dark_adu, gain, taps = MODES[name]
    known = {"dark_adu": dark_adu, "adu_per_electron": gain, "actuator_response": taps}
    return CameraMode(**{"frame_period": period_s} | known | more)


def true_calibration(taps=TAPS, **more):
    known = {"frame_period": 1e-3, "read_noise": 2, "excess_noise": 1, "dark_adu": 100}
    return ftcore.Calibration(WAVELENGTHS_UM, [ABCD] * 3, taps, **known | more)


class Toy(PythonBackend):
    lockstep = True
    camera_spec, actuator_spec = CAMERA, ACTUATORS

    def __init__(self, calibrated=False, taps=TAPS):
        if calibrated:
            self.calibration = true_calibration()
        self.taps, self.sky_um, self.number = np.array(taps), 0.3, 0
        self.random = np.random.default_rng(0)
        self.volts, self.recent = np.zeros(2), np.zeros_like(self.taps)
        self.commands, self.connected, self.closed = [np.zeros(2)], 0, 0
        self.switches = {"lamp": False, 0: True, 1: False}
        self.lamp, *self.shutters = map(self._switch, self.switches)

    def _switch(self, name):
        return Switch(lambda: self.switches[name], lambda on: self.switches.update({name: on}))

    def connect(self):
        self.connected += 1

    def close(self):
        self.closed += 1

    def read(self, timeout_s):
        return Frame(self.expose(), self.number)

    def write(self, volts, delay_line_um):
        self.volts = volts
        self.commands.append(volts)

    def expose(self):
        self.number += 1
        self.recent[:, 1:], self.recent[:, 0] = self.recent[:, :-1], self.volts
        first_um, second_um = (self.taps * self.recent).sum(axis=1)
        path_um = first_um - second_um + self.sky_um * (not self.switches["lamp"])
        first, second = 500.0 * self.switches[0], 500.0 * self.switches[1]
        phase = 2 * np.pi * path_um / WAVELENGTHS_UM[:, None] + SHIFTS
        light = first + second + 2 * (first * second) ** 0.5 * np.cos(phase)
        return 100 + light + np.sqrt(light + 4) * self.random.standard_normal(light.shape)


class ToyWithModes(Toy):
    """It tells only their periods. `strength` scales the actuators' gains."""

    def __init__(self, mode="low", strength=1.0, **options):
        super().__init__(**options)
        self.modes = {name: CameraMode(period_s) for name, (period_s, *_) in MODES.items()}
        self.camera_spec = dataclasses.replace(CAMERA, frame_period=MODES[mode][0])
        self.mode, self.strength, self.entered = mode, strength, []
        ToyWithModes.set_mode(self, mode)

    def set_mode(self, name):
        self.entered.append(name)
        _, self.dark_adu, self.gain, taps = MODES[name]
        self.taps = self.strength * taps

    def expose(self):
        return self.dark_adu + self.gain * (super().expose() - 100)


class Offer:
    """A plugin that offers these backends, under their keywords."""

    def __init__(self, **backends):
        self.backends = backends

    @ftcore.hookimpl
    def ftcore_backends(self):
        return [ftcore.Factory(name, lambda one=one: one) for name, one in self.backends.items()]

    def tracker(self, **settings):
        names = dict(zip(("backend", "actuators"), self.backends, strict=False))
        return ftcore.FringeTracker(ftcore.Settings(**names | settings), [self])


def fails(message):
    def fail(*arguments):
        raise OSError(message)

    return fail
