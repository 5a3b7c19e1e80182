"""Observations with the plugin, shared by its tests and the benchmarks."""

import asyncio

import numpy as np

from ftcore.base.baselines import baseline_matrix
from ftcore.testing import record, simulated_tracker
from ftcore_gra4mat import Gra4mat, Gra4matSettings
from tests.helpers.support import dark, jump, states, tracking


def observe(seconds, sim, control=None, **settings):
    """Return the frames, each baseline's true science path, and the instrument."""
    instrument = Gra4mat(Gra4matSettings(**settings))

    async def run():
        # A hook's limit is on the wall clock, and a busy machine may stall for over a second.
        given = {"sim": sim, "control": control or {}, "hooks": {"timeout_s": 30}}
        async with simulated_tracker(instrument, **given) as tracker:
            await tracker.start()
            await tracker.sleep(2)
            frames = await record(tracker, seconds)
            assert tracker.status.sources["gra4mat"].error is None
            paths_um = tracker.backend.science_path_um(frames, instrument.settings.wavelength_um)
            return frames, paths_um @ baseline_matrix(4).T, instrument

    return asyncio.run(run())


def chromatic_nm(seconds, wavelength_um, correct_water, seed=0, **sim):
    """The rms science path, less the tracker's own residual, which is the same in every band."""
    sky = {"water_mol_per_m2": 0.5, "seed": seed} | sim
    frames, paths_um, _ = observe(
        seconds, sky, wavelength_um=wavelength_um, correct_water=correct_water, exposure_s=1000
    )
    return 1000 * np.sqrt(np.mean((paths_um - frames.true_residual_um) ** 2))


def contrast_kept(seconds, control, seed=0):
    """The worst baseline's and exposure's true contrast at 3.5 µm, with jumps over without."""

    def contrasts(events):
        sky = {"events": events, "seed": seed}
        frames, paths_um, instrument = observe(seconds, sky, control, exposure_s=10)
        fringes = np.exp(2j * np.pi * paths_um / 3.5)
        spans = [
            (frames.frame >= one.start_frame) & (frames.frame <= one.end_frame)
            for one in instrument.exposures
        ]
        return np.abs([fringes[span].mean(axis=0) for span in spans])

    return (contrasts([jump(3, [2], every_s=2)]) / contrasts([])).min()


def chopping(seconds, seed=0, law="adaptive"):
    """Return the states seen, and the ms from each return until it is locked on the same fringe."""
    sky = {"events": [dark(0.5, 0.5, every_s=1)], "seed": seed}
    frames, _, _ = observe(seconds, sky, {"law": law}, chop_hz=1, exposure_s=1000)
    wrong = ~tracking(frames) | (np.abs(frames.true_residual_um).max(axis=1) > 1.1)
    on_star = frames.time_s % 1 < 0.48
    returns = [
        frames.time_s[wrong & on_star & (frames.time_s // 1 == second)].max(initial=second) - second
        for second in range(3, int(seconds) + 2)
    ]
    return states(frames), 1000 * np.array(returns)
