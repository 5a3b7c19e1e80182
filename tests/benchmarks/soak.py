"""A night of eight simulated hours. It takes about 25 minutes on one core."""

import asyncio
import os
import tempfile

import numpy as np

import ftcore
from ftcore.telemetry.statistics import Statistics
from ftcore.testing import simulated_tracker
from tests.benchmarks.common import table
from tests.helpers.support import dark, jump, leaked_by_cycles, resident_mb

HOUR_S, STRIDE_S = 3600, 10
HOURS = [  # τ0 in ms, the star's K magnitude, and the mode. The last hour is like the first.
    (4, 5, "normal"),
    (2, 4.5, "fast"),
    (8, 10, "slow"),
    (1.5, 5, "normal"),
    (3, 8, "normal"),
    (6, 9, "slow"),
    (1, 7, "normal"),
    (4, 5, "normal"),
]
COUNTERS = ("frame", "missed_frames", "invalid_frames", "model_serial", "orders_serial")
SKY = {
    "scenario": "ut",
    "seed": 1,
    "accelerometers": [{"share": 0.8}],
    "events": [
        jump(20, [1], every_s=120),
        jump(50, [2, 3], -1, every_s=120),
        dark(80, 0.5, [4], every_s=120),
        dark(110, 3, every_s=600),
        {"kind": "saturated_frame", "at_s": 7, "every_s": 30},
    ],
}


class Nod:
    @ftcore.hookimpl
    async def ftcore_setpoint(self, status):
        return [0.5 * (status.time_s // 30 % 2), 0, 0, 0]


def covariance_health(tracker):
    kalman = tracker._session.engine._core.kalman
    covariance = kalman.covariance[:, : kalman.states]
    asymmetry = np.abs(covariance - covariance.T).max() / np.abs(covariance).max()
    return f"{asymmetry:.0e}", f"{np.linalg.eigvalsh(covariance).min():.1e}"


async def night(hour_s):
    settings = {"gra4mat": {"exposure_s": 10}, "hooks": {"poll_hz": 20, "timeout_s": 3600}}
    async with simulated_tracker("gra4mat", Nod(), sim=SKY, **settings) as tracker:
        atmosphere = tracker.backend._world.sky.atmosphere
        drive_at_4_ms, last = atmosphere.drive, np.zeros(len(COUNTERS), int)
        stream = tracker.telemetry(20_000)
        await tracker.start()
        for hour, (tau0_ms, magnitude, mode) in enumerate(HOURS, start=1):
            tracker.backend.set_star(magnitude=magnitude)
            await tracker.set_target(f"star {hour}", force=True)
            await tracker.set_mode(mode, force=True)
            atmosphere.drive = drive_at_4_ms * (tau0_ms / 4) ** (-5 / 6)
            everything, tracked, before = Statistics(6), Statistics(6), tracker.status
            sensed_rows = 0
            for _ in range(hour_s // STRIDE_S):
                await tracker.sleep(STRIDE_S)
                block = ftcore.Telemetry.join(stream.drain())
                everything.add(block)
                sensed_rows += block.sensors_in_use.sum()
                tracked.add(block.select(block.state == list(ftcore.State).index("tracking")))
                counts = np.vstack([last, np.transpose([block[name] for name in COUNTERS])])
                assert (np.diff(counts, axis=0) >= 0).all(), "a counter ran backwards"
                last = counts[-1]
            status = tracker.status
            assert not any(source.error for source in status.sources.values())
            yield (
                hour,
                tau0_ms,
                magnitude,
                mode,
                f"{np.sqrt(np.mean(tracked.true_residual_nm**2)):.1f}",
                f"{everything.tracking_rows / everything.rows:.2%}",
                status.fringe_jumps - before.fringe_jumps,
                status.model_fits - before.model_fits,
                f"{sensed_rows / everything.rows:.1%}",
                *covariance_health(tracker),
                f"{resident_mb(os.getpid()):.0f}",
            )


async def run(hour_s=HOUR_S):
    header = ["Hour", "τ0 (ms)", "K", "Mode", "True residual (nm)", "Tracking", "Jumps", "Fits"]
    rows = [print(*row, flush=True) or row async for row in night(hour_s)]
    header.append("Sensors in use")
    table([*header, "P's asymmetry", "P's least eigenvalue (µm²)", "Resident MB"], rows)


def main():
    with tempfile.TemporaryDirectory() as folder:
        leaks = asyncio.run(leaked_by_cycles(200, folder))
    print("200 starts and stops left {} threads, {} tasks and {} descriptors\n".format(*leaks))
    asyncio.run(run())
