"""Calibrate simulators that hide what they are, for the tests and the benchmarks."""

import asyncio

import numpy as np

import ftcore
from ftcore.calibration.knowledge import Knowledge
from ftcore.commissioning.plan import chosen_steps
from ftcore.commissioning.procedure import Procedure
from ftcore.testing import record, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.support import rms_nm

SLEW_UM = ftcore.ControlSettings().command_slew_um
FRAME_FAULTS = ("nan_frame", "infinite_frame", "saturated_frame", "blank_frame")


def hidden(**sim):
    return Simulator(SimSettings(**{"hidden": True, "lockstep": True} | sim))


def calibrate(backend, earlier=None, slew_um=SLEW_UM, **options):
    known = Knowledge.of(backend)
    known = known.with_file(earlier, options.get("mode")) if earlier else known
    return Procedure(backend, known, slew_um, **options).run()


def tap_error(measured, true):
    """The worst error of any tap, or of their sum, as a share of that actuator's gain."""
    length = max(np.shape(taps)[1] for taps in (measured, true))
    measured, true = (np.pad(t, ((0, 0), (0, length - np.shape(t)[1]))) for t in (measured, true))
    errors = np.c_[measured - true, (measured - true).sum(axis=1)]
    return float(np.abs(errors / true.sum(axis=1, keepdims=True)).max())


def track(seconds, calibration, law="adaptive", **sim):
    """Every frame of a simulator that offers nothing, run from a calibration file."""

    async def run():
        settings = {"sim": sim | {"hidden": True}, "control": {"law": law}}
        async with simulated_tracker(calibration=calibration, **settings) as tracker:
            await tracker.start()
            return await record(tracker, seconds)

    return asyncio.run(run())


def calibrate_modes(path, modes, frames=1000, **sim):
    """Calibrate `normal` from nothing, and then add these modes, each on a bench just opened."""
    for mode in (None, *modes):
        steps, earlier = chosen_steps([], mode), mode and path
        result = calibrate(hidden(**sim), earlier, steps=steps, frames=frames, mode=mode)
        result.filing.calibration.save(path, overwrite=True)


def residuals_nm(modes, seconds, settled_s, calibration=None, **sim):
    """The true residual in each mode in turn, of one run. With a file, the simulator is hidden."""

    async def run():
        found, settings = [], {"sim": sim | {"hidden": calibration is not None}}
        async with simulated_tracker(calibration=calibration, **settings) as tracker:
            await tracker.start()
            await tracker.wait_for_lock(5)
            for mode in modes:
                await tracker.set_mode(mode)
                await tracker.sleep(settled_s)
                found.append(rms_nm((await record(tracker, seconds - settled_s)).true_residual_um))
        return found

    return asyncio.run(run())


def one_in_300(kinds, start_s=0.0):
    """Scripted events that spoil every 300th frame, in each of these ways in turn."""
    gap_s = 300 * 1.1e-3
    return [
        {"kind": kind, "at_s": start_s + turn * gap_s, "every_s": len(kinds) * gap_s}
        for turn, kind in enumerate(kinds)
    ]
