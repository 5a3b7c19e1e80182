"""Simulated runs and their figures, for the tests and the benchmarks."""

import asyncio
import os
import re
import subprocess
import threading
from pathlib import Path

import numpy as np

import ftcore
from ftcore.testing import record, simulated_tracker
from tests.helpers.warm.starting import python_command

ROOT = Path(__file__).parents[2]
PERIOD_S = 1.1e-3
HALF_FRINGE_UM = 1.1
PUBLIC_PACKAGES = (
    "ftcore",
    "ftcore.blocking",
    "ftcore.compiled",
    "ftcore.realtime",
    "ftcore.events",
    "ftcore.air",
    "ftcore.files",
    "ftcore.nodes",
    "ftcore.cli",
    "ftcore.server",
    "ftcore.testing",
)


def measured_data():
    folder = os.environ.get("FTCORE_TEST_DATA")
    return Path(folder) if folder else None


def measured_sky(data):
    """The 2024 combiner and piezos, with measured vibration, τ0 = 4 ms and S/N 45."""
    return {
        "scenario": "quiet",
        "p2vm": data / "gravity/p2vm_2024-12-14.fits",
        "disturbance": data / "vibration/ut_2023-01-13T2359.csv",
    }


def measured_sensors(data, array="T2359", **more):
    """Settings for `sim.sensor_record`: 12 raw channels a telescope, in volts of 0.01 m/s²."""
    mirrors = [-0.707, -0.707, -2, 0, 0.5, 0.5, 0.5, 0.5, -1.414, -1.994, -1.808, -1.982]
    given = {"file": data / "vibration/accelerometers_2023-01-13.npz", "array": array}
    return given | {"period_s": 1e-3, "weights": [0.01 * weight for weight in mirrors]} | more


def measured_taps(data):
    """The seven sets of piezo taps by date, in µm per volt."""
    rows = np.loadtxt(data / "gravity/piezo_responses.csv", str, delimiter=",", skiprows=1)
    taps = rows[:, 3:].astype(float).reshape(-1, 4, 5) * 2.2 / (2 * np.pi)
    return {date[:10]: one.tolist() for date, one in zip(rows[::4, 0], taps, strict=True)}


def simulate(seconds, law="adaptive", *, freeze_at_s=None, control=None, events_to=None, **sim):
    """Close the loop on the simulator, and return every frame."""

    async def run():
        async with simulated_tracker(sim=sim, control={"law": law} | (control or {})) as tracker:
            events = tracker.events(10_000)
            await tracker.start()
            blocks = [await record(tracker, freeze_at_s or seconds)]
            if freeze_at_s:
                await tracker.set_mobility(False)
                blocks.append(await record(tracker, seconds - freeze_at_s))
            if events_to is not None:
                events_to.extend(events.drain())
            return ftcore.Telemetry.join(blocks)

    return asyncio.run(run())


async def leaked_by_cycles(count, folder):
    """The threads, tasks and descriptors left by trackers, live and in lockstep by turns."""

    def held():
        return np.array(
            [threading.active_count(), len(asyncio.all_tasks()), len(os.listdir("/dev/fd"))]
        )

    for number in range(-1, count):
        recording = {"directory": folder if number % 5 == 4 else None}
        sim = {"scenario": "quiet", "lockstep": number % 2 == 0}
        async with simulated_tracker("gra4mat", sim=sim, record=recording) as tracker:
            await tracker.start()
            await tracker.stop()
        if number < 0:
            before = held()
    return tuple((held() - before).tolist())


def between(frames, start_s, end_s=np.inf):
    return frames.select((frames.time_s >= start_s) & (frames.time_s < end_s))


def rms_nm(paths_um):
    return 1000 * float(np.sqrt(np.nanmean(np.square(paths_um))))


def true_nm(frames, start_s):
    """Unwrapped, over every baseline and every frame, locked or not."""
    return rms_nm(between(frames, start_s).true_residual_um)


def tracking(frames):
    return frames.state == list(ftcore.State).index("tracking")


def states(frames):
    return {list(ftcore.State)[index] for index in np.unique(frames.state)}


def jumps(frames):
    return int(frames.fringe_jump.any(axis=1).sum())


def wrong_fringe_ms(frames, start_s, span_s=0.5):
    """From `start_s` to the end of the last frame that is over half a fringe off."""
    after = between(frames, start_s, start_s + span_s)
    wrong = np.flatnonzero(np.abs(after.true_residual_um).max(axis=1) > HALF_FRINGE_UM)
    return 1000 * (wrong[-1] + 1) * frames.frame_period if len(wrong) else 0.0


def jump(at_s, telescopes, fringes=1, **more):
    return {"kind": "jump", "at_s": at_s, "telescopes": telescopes, "fringes": fringes, **more}


def dark(at_s, duration_s, telescopes=(), **more):
    event = {"kind": "flux_loss", "at_s": at_s, "duration_s": duration_s}
    return event | {"telescopes": telescopes, **more}


def resident_mb(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def python(*arguments, warm=False, **options):
    options = {"capture_output": True, "text": True, "timeout": 240} | options
    return subprocess.run([*python_command(warm), *map(str, arguments)], **options)


def command(*arguments, warm=True, **options):
    return python("-m", "ftcore", *arguments, warm=warm, **options)
