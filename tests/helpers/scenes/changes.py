"""What a change of settings, mode or background costs, for the tests and the benchmarks."""

import asyncio
from typing import NamedTuple

import numpy as np

import ftcore
from ftcore.calibration import arguments_of
from ftcore.testing import record, simulated_tracker
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.scenes.starts import false_frames
from tests.helpers.support import jumps, rms_nm, tracking


class Cost(NamedTuple):
    unlocked_frames: int
    missed_frames: int
    jumps: int
    just_after_nm: float  # the true residual over the first half second


def change_settings(before, after, settle_s=3.0, **sim):
    async def run():
        async with simulated_tracker(sim=sim, control=before) as tracker:
            await tracker.start()
            await tracker.set_setpoint([3, 0, -1, 0, 0, 0][: tracker.calibration.telescopes])
            await tracker.wait_for_lock(30)
            await tracker.sleep(settle_s)
            await tracker.set_mobility(False)  # Or a change of fringe would count as a residual.
            blocks = tracker.telemetry()
            await tracker.configure(after)
            await tracker.sleep(1)
            return ftcore.Telemetry.join(blocks.drain())

    frames = asyncio.run(run())
    first, _ = np.array_split(frames.true_residual_um, 2)
    missed = int((np.diff(frames.frame) - 1).sum())
    return Cost(int((~tracking(frames)).sum()), missed, jumps(frames), rms_nm(first))


def change_mode(before, after, **sim):
    """Return the seconds to the next lock, and the frames that claimed a false one."""

    async def run():
        async with simulated_tracker(sim=sim | {"mode": before}) as tracker:
            await tracker.start()
            await tracker.wait_for_lock(60)
            await tracker.sleep(1)
            start_s, blocks = tracker.status.time_s, tracker.telemetry(100_000)
            await tracker.set_mode(after)
            await tracker.sleep(2.5)
            frames = ftcore.Telemetry.join(blocks.drain())
            locked_s = frames.time_s[tracking(frames) & (frames.setup == 1)].min(initial=np.inf)
            return locked_s - start_s, false_frames(frames, tracker.calibration.central_wavelength)

    return asyncio.run(run())


def with_background(way, folder, seconds=20.0, **sim):
    """Return the frames, once the background is "taken", "ignored", or in a "perfect" dark."""

    async def run(**settings):
        async with simulated_tracker(sim=sim, **settings) as tracker:
            flux_e_per_s = tracker.backend.flux_e_per_s
            tracker.backend.set_star(flux_e_per_s=0)
            if way == "taken":
                await tracker.take_background(2.0)
            await tracker.sleep(2.5 - tracker.status.time_s)  # The same sky, whichever the way.
            tracker.backend.set_star(flux_e_per_s=flux_e_per_s)
            await tracker.start()
            return await record(tracker, seconds)

    return asyncio.run(run(calibration=_perfect_dark(folder, sim) if way == "perfect" else None))


def _perfect_dark(folder, sim):
    simulator = Simulator(SimSettings(**sim))
    calibration, world = simulator.calibration, simulator._world
    flux = world.star.background_per_s * world.exposure_s
    sky_e = np.einsum("cot,ct->co", calibration.v2pm[:, :, : calibration.telescopes], flux)
    dark_adu = calibration.dark_adu + sky_e * calibration.adu_per_electron
    # A dark frame of the sky would show its noise too.
    noise_e = np.sqrt(calibration.read_noise**2 + calibration.excess_noise * sky_e.mean())
    facts = arguments_of(calibration) | {"dark_adu": dark_adu, "read_noise": noise_e}
    ftcore.Calibration(**facts).save(path := folder / "perfect.fits", overwrite=True)
    return path
