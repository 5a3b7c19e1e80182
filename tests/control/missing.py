"""The simulator and a bare controller that misses frames, repeatably."""

import numpy as np

import ftcore
from ftcore.baselines import across
from ftcore.realtime.devices.driver import Driver
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator

FIRST_FIT_FRAME, FRAMES_PER_FIT = 1300, 4545


def missing_frames(seconds, share, law="adaptive", **sim):
    """Miss this share at random. Return every frame's true residual, and each fit's success."""
    simulator = Simulator(SimSettings(lockstep=True, **sim))
    calibration = simulator.calibration
    controller = ftcore.Controller(calibration, ftcore.ControlSettings(law=law))
    controller.start()
    draws = np.random.default_rng(sim.get("seed", 0)).random(
        round(seconds / calibration.frame_period)
    )
    paths_um, fits = np.empty((len(draws), 4)), []
    with Driver(simulator, 4, calibration.dark_adu.shape) as driver:
        for frame, missed in enumerate(draws < share):
            driver.read(0)
            paths_um[frame] = driver.feedback[8:12]  # After the volts and the delay lines.
            electrons = (driver.pixels - calibration.dark_adu) / calibration.adu_per_electron
            driver.volts[:] = controller.step(None if missed else electrons)
            driver.write()
            if frame % FRAMES_PER_FIT == FIRST_FIT_FRAME:
                fits.append(controller.refit())
    return across(paths_um), fits
