"""Arrays that measure only some pairs, beside two-telescope trackers under the very same sky."""

import tempfile
from pathlib import Path

import numpy as np

from ftcore_sim import SimSettings
from ftcore_sim.bench.instrument import build_calibration
from tests.helpers.support import between, dark, simulate

CHAIN = {"telescopes": 6, "pairs": "chain"}
STAR = {"telescopes": 10, "pairs": "star"}


def measured(frames):
    return np.isfinite(frames.snr).any(axis=0)


def each_nm(frames, start_s, end_s=np.inf):
    """The true residual of every baseline, locked or not."""
    return 1000 * np.sqrt(np.mean(between(frames, start_s, end_s).true_residual_um ** 2, axis=0))


def beside_two_telescopes(seconds, settled_s, law, **sim):
    """(2, measured baselines) nm: in the array, and alone with the same paths, piezos and S/N."""
    frames = simulate(seconds, law, **sim)
    calibration, chosen = build_calibration(SimSettings(**sim)), measured(frames)
    snr, alone_nm = np.nanmean(between(frames, settled_s).snr[:, chosen], axis=0), []
    with tempfile.TemporaryDirectory() as folder:
        for baseline, its_snr in zip(np.flatnonzero(chosen), snr, strict=True):
            pair = list(calibration.baselines[baseline])
            np.save(path := Path(folder, "paths.npy"), frames.true_disturbance_um[:, pair])
            two = sim | {
                "telescopes": 2,
                "pairs": "all",
                "snr": SimSettings(**sim).snr * its_snr / snr.mean(),
                "atmosphere": False,
                "disturbance": path,
                "disturbance_unit": "um",
                "disturbance_period_s": frames.frame_period,
                "actuator_response": calibration.actuator_response[pair].tolist(),
            }
            alone_nm.append(each_nm(simulate(seconds, law, **two), settled_s)[0])
    return np.array([each_nm(frames, settled_s)[chosen], alone_nm])


def cut_chain(law, dark_s, lit_s=3.0, after_s=3.0, freeze=False, **sim):
    """Telescope 3 of six goes dark. Return the frames before, meanwhile and afterwards."""
    frames = simulate(
        lit_s + dark_s + after_s,
        law,
        freeze_at_s=lit_s / 2 if freeze else None,
        events=[dark(lit_s, dark_s, [3])],
        **CHAIN | sim,
    )
    back_s = lit_s + dark_s
    return between(frames, 0, lit_s), between(frames, lit_s + 0.1, back_s), between(frames, back_s)
