"""Mirrors of ±2.4 µm in front of slow delay lines, judged against the simulator's truth."""

import asyncio
from typing import NamedTuple

import numpy as np

import ftcore
from ftcore.testing import record, simulated_tracker
from ftcore_sim.presets import PRESETS
from tests.helpers.scenes.starts import false_frames
from tests.helpers.support import HALF_FRINGE_UM, rms_nm, tracking

HEIMDALLR = {"scenario": "heimdallr"}
# A fifth of the cost of the images, with the same channels, mirrors and delay lines.
FEW_PIXELS = HEIMDALLR | {"combiner": "abcd", "adu_per_electron": 8}
LAGGING = {"delay_line_latency_s": 0.1, "delay_lines_report": False}
# Small apertures average less of the piston away, so it is faster.
SMALL_TELESCOPES = {name: PRESETS["at"][name] for name in ("aperture_m", "vibration")}
_SMOOTHING_FRAMES = 20


class Visit(NamedTuple):
    lock_s: float  # infinite if it never tracked
    locked_share: float  # from then on: it says `tracking`, and is on the white-light fringe
    wrong_frames: int  # that say `tracking` on a neighbouring fringe
    false_frames: int  # that claim a lock three fringes or more away
    residual_nm: float  # true, over the last half of the stay


def on_white_light(frames):
    """Averaged a little, so that vibration is not taken for another fringe."""
    window = np.ones(_SMOOTHING_FRAMES) / _SMOOTHING_FRAMES
    paths_um = [np.convolve(one, window, "same") for one in frames.true_residual_um.T]
    return np.abs(paths_um).max(axis=0) < HALF_FRINGE_UM


def arrive(limit_s, stay_s, control=None, **sim):
    """Every frame until it has tracked for `stay_s`, or for `limit_s` without a lock."""

    async def run():
        async with simulated_tracker(sim=sim, control=control or {}) as tracker:
            await tracker.start()
            blocks = [await record(tracker, 0.25)]
            while tracker.status.time_s < limit_s and not tracking(blocks[-1]).any():
                blocks.append(await record(tracker, 0.25))
            if tracking(blocks[-1]).any():
                blocks.append(await record(tracker, stay_s))
            return ftcore.Telemetry.join(blocks)

    return asyncio.run(run())


def judge(frames):
    says, is_there = tracking(frames), on_white_light(frames)
    false = false_frames(frames, 2 * HALF_FRINGE_UM)
    if not says.any():
        return Visit(np.inf, 0.0, 0, false, np.nan)
    first = says.argmax()
    return Visit(
        float(frames.time_s[first]),
        float((says & is_there)[first:].mean()),
        int((says & ~is_there).sum()),
        false,
        rms_nm(frames.true_residual_um[(first + len(says)) // 2 :]),
    )
