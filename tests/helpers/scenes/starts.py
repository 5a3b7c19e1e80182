"""Start far from the fringes, and see whether the tracker tells the truth on its way to them."""

import asyncio
from typing import NamedTuple

import numpy as np

import ftcore
from ftcore.testing import record, simulated_tracker
from tests.helpers.support import tracking

TWO_CHANNELS = {"wavelengths_um": (2.1, 2.3), "bandwidth_um": 0.12}
WRONG_FRINGES = 3


class Outcome(NamedTuple):
    lock_s: float  # infinite if it never tracked
    false_frames: int
    last_um: float  # the worst baseline's distance from white light, at the end


def unsaturated(snr, compact_share=1.0):
    """The settings for this S/N, with the detector's gain turned down as far as it needs."""
    gain = min(26.4, 10 * (45 * compact_share / snr) ** 2)
    return {"snr": snr, "compact_share": compact_share, "adu_per_electron": gain}


def false_frames(frames, fringe_um):
    """Rows that say `tracking`, or that a telescope is locked, too far from white light."""
    paths_um = frames.true_path_um - frames.target_um
    near = np.abs(paths_um[:, :, None] - paths_um[:, None, :]) <= WRONG_FRINGES * fringe_um
    in_company = (near & frames.locked[:, None, :]).sum(axis=2) > 1
    alone = (frames.locked & ~in_company).any(axis=1)
    first, second = np.triu_indices(paths_um.shape[1], 1)
    centred = frames.locked[:, first] & frames.locked[:, second] & frames.usable
    apart = (centred & np.isfinite(frames.group_delay_um) & ~near[:, first, second]).any(axis=1)
    idle = ~(frames.in_use[:, :, None] & frames.in_use[:, None, :])
    return int((alone | apart | (tracking(frames) & ~(near | idle).all(axis=(1, 2)))).sum())


def acquire(limit_s, control=None, stay_s=2.0, calibration=None, **sim):
    """Run until it has tracked for `stay_s`, or for `limit_s` without a lock."""

    async def run():
        settings = {"sim": sim, "control": control or {}, "calibration": calibration}
        async with simulated_tracker(**settings) as tracker:
            await tracker.start()
            blocks = []
            while tracker.status.time_s < limit_s and tracker.status.state != "tracking":
                blocks.append(await record(tracker, 0.25))
            blocks.append(await record(tracker, stay_s))
            return ftcore.Telemetry.join(blocks), tracker.calibration.central_wavelength

    frames, fringe_um = asyncio.run(run())
    return Outcome(
        float(frames.time_s[tracking(frames)].min(initial=np.inf)),
        false_frames(frames, fringe_um),
        float(np.abs(frames.true_residual_um[-50:].mean(axis=0)).max()),
    )
