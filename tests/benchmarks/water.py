"""The water-vapour correction of the GRA4MAT-style plugin, on the `ut` sky."""

import asyncio
import itertools

import numpy as np

from ftcore.base.baselines import baseline_matrix
from ftcore.testing import record, simulated_tracker
from tests.benchmarks.common import SEEDS, in_parallel, table
from tests.helpers.support import rms_nm

BANDS_UM = (3.5, 4.7, 10.5)
SNRS, WATERS_MOL_PER_M2 = (45, 8, 2.5), (0, 0.1, 0.5, 1.5)
SETTLED_S, RUN_S = 2, 20


async def observe(sim, bands_um, **settings):
    """(bands, 2): the rms of the chromatic part, and of the whole science path about its mean."""
    given = {"sim": sim, "gra4mat": {"exposure_s": 1000} | settings, "hooks": {"timeout_s": 30}}
    async with simulated_tracker("gra4mat", **given) as tracker:
        await tracker.start()
        await tracker.sleep(SETTLED_S)
        frames = await record(tracker, RUN_S)
        assert tracker.status.sources["gra4mat"].error is None
        paths_um = [
            tracker.backend.science_path_um(frames, um) @ baseline_matrix(4).T for um in bands_um
        ]
    return [(rms_nm(um - frames.true_residual_um), rms_nm(um - um.mean(axis=0))) for um in paths_um]


def over_seeds(sim, bands_um, **settings):
    runs = [asyncio.run(observe(sim | {"seed": seed}, bands_um, **settings)) for seed in SEEDS]
    return np.sqrt(np.mean(np.square(runs), axis=0))


def off_and_on(sim, bands_um=BANDS_UM, **settings):
    """A cell for each band, of the chromatic part and then of the whole path."""
    off = over_seeds(sim, bands_um, correct_water=False)
    on = np.concatenate([over_seeds(sim, [um], wavelength_um=um, **settings) for um in bands_um])
    return [f"{a:.0f} → {b:.0f}" for a, b in zip(off.T.flat, on.T.flat, strict=True)]


def weather(snr, water):
    return snr, water, *off_and_on({"snr": snr, "water_mol_per_m2": water})


def otherwise(snr, scale, smoothing_s):
    sim = {"snr": snr, "water_mol_per_m2": 0.5, "water_ratio_scale": scale}
    cells = off_and_on(sim, [10.5], water_smoothing_s=smoothing_s)
    return snr, scale, smoothing_s or "unset", *cells


def main():
    columns = [f"{part}, {um} µm" for part in ("Chromatic", "Whole") for um in BANDS_UM]
    rows = in_parallel(weather, list(itertools.product(SNRS, WATERS_MOL_PER_M2)))
    table(["S/N", "mol/m²", *columns], rows)
    rows = in_parallel(otherwise, [(45, 0.8, None), (45, 1.2, None), (45, 1, 0.1), (2.5, 1, 0.1)])
    table(["S/N", "True R over the plugin's", "`water_smoothing_s`", "Chromatic", "Whole"], rows)
