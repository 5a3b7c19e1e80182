"""The simulator and a bare controller that misses frames, repeatably."""

from typing import NamedTuple

import numpy as np

import ftcore
from ftcore.base.baselines import across
from ftcore.realtime.devices.driver import Driver
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator

FIRST_FIT_FRAME, FRAMES_PER_FIT, FRAMES_PER_LOOK = 1300, 4545, 227


class Run(NamedTuple):
    residual_um: np.ndarray  # (frames, baselines) the true one
    fallen_back: np.ndarray  # (frames,)
    fits: list[bool]  # whether each scheduled fit was adopted


def missed(frames, share, burst_frames, seed):
    """Which frames are missed. Bursts have geometric lengths, with this mean."""
    rng = np.random.default_rng(seed)
    if burst_frames is None or not share:
        return rng.random(frames) < share
    means = [burst_frames * (1 - share) / share, burst_frames]
    lengths = rng.geometric(1 / np.array(means), (frames, 2)).ravel()
    return np.searchsorted(lengths.cumsum(), np.arange(frames), "right") % 2 == 1


def missing_frames(seconds, share, law="adaptive", burst_frames=None, **sim):
    """Miss this share, with their readings, singly or in bursts. Refit as a tracker does."""
    simulator = Simulator(SimSettings(lockstep=True, **sim))
    calibration = simulator.calibration
    sensors = simulator.sensor_source.telescopes if simulator.sensor_source else None
    controller = ftcore.Controller(calibration, ftcore.ControlSettings(law=law), sensors)
    readings = simulator._world.sky.accelerometers.readings
    controller.start()
    frames, telescopes = round(seconds / calibration.frame_period), calibration.telescopes
    paths_um, fallen_back, fits = np.empty((frames, telescopes)), np.zeros(frames, bool), []
    with Driver(simulator, telescopes, calibration.dark_adu.shape) as driver:
        for frame, lost in enumerate(missed(frames, share, burst_frames, sim.get("seed", 0))):
            driver.read(0)
            # After the volts and the delay lines.
            paths_um[frame] = driver.feedback[2 * telescopes : 3 * telescopes]
            electrons = (driver.pixels - calibration.dark_adu) / calibration.adu_per_electron
            driver.volts[:] = (
                controller.step(None) if lost else controller.step(electrons, readings)
            )
            driver.write()
            fallen_back[frame] = controller.telemetry["fallen_back"]
            if frame % FRAMES_PER_FIT == FIRST_FIT_FRAME:
                fits.append(controller.refit())
            elif fallen_back[frame] and frame % FRAMES_PER_LOOK == 0:
                controller.refit()
    return Run(across(paths_um), fallen_back, fits)
