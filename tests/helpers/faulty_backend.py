"""The simulator behind Python callbacks that a test can make misbehave."""

import ctypes

import numpy as np

import ftcore
from ftcore.realtime import Backend, Port
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator

WORD = ctypes.c_int64
READ = ctypes.CFUNCTYPE(ctypes.c_int32, WORD, WORD, WORD, WORD, WORD)
WRITE = ctypes.CFUNCTYPE(ctypes.c_int32, WORD, WORD, WORD, WORD)


def doubles(address, count):
    return np.ctypeslib.as_array((ctypes.c_double * count).from_address(address))


class Faulty(Backend):
    """A plugin that offers itself as the backend "faulty"."""

    def __init__(self, lockstep=True, **sim):
        self.simulator = Simulator(SimSettings(**{"scenario": "quiet", "lockstep": lockstep} | sim))
        self.calibration, self.extras = self.simulator.calibration, self.simulator.extras
        self.lockstep = lockstep
        self.read_status = self.write_status = self.skip = 0
        self.spoil = self.restamp = None
        self.commands = []
        self.opened = self.closed = 0

    @ftcore.hookimpl
    def ftcore_backends(self):
        return [ftcore.Factory("faulty", lambda: self)]

    def tracker(self, *plugins, **settings):
        return ftcore.FringeTracker(ftcore.Settings(backend="faulty", **settings), [self, *plugins])

    def open(self):
        self.opened += 1
        camera, actuators = self.simulator.open()

        def read(context, pixels, stamp, *rest):
            if self.read_status:
                return self.read_status
            for _ in range(self.skip + 1):
                status = READ(camera.function)(camera.context, pixels, stamp, *rest)
            self.skip = 0
            if self.spoil:
                self.spoil(doubles(pixels, 144))
            if self.restamp:
                self.restamp(doubles(stamp, 2).view(np.int64))
            return status

        def write(context, frame, volts, delay_lines):
            self.commands.append(doubles(volts, 4).copy())
            WRITE(actuators.function)(actuators.context, frame, volts, delay_lines)
            return self.write_status

        self._callbacks = READ(read), WRITE(write)
        return tuple(Port(ctypes.cast(one, ctypes.c_void_p).value) for one in self._callbacks)

    def close(self):
        self.closed += 1

    def describe_error(self, code):
        return f"cable {-code} is loose"
