"""Live, with vibration sensors on a stream that another process writes. Run it alone."""

import asyncio
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

import ftcore
from ftcore.base.scheduling import RealtimeSettings, request_scheduling
from ftcore.compiled import Floats2, entry
from ftcore.realtime import now_ns, sleep_ns
from ftcore.testing import record
from ftcore_isio.streams.view import View, read_header, write_frame
from ftcore_sim import SensorRecord
from ftcore_sim.light.sensor_record import Record
from tests.benchmarks.common import SEEDS, data, table
from tests.benchmarks.live import FIFO
from tests.helpers.sensor_stream import new_stream
from tests.helpers.support import PERIOD_S, measured_sensors, tracking, true_nm

RUN_S, SETTLED_S = 14, 9
SAMPLES_A_FRAME, NOISE = 4, 0.1
TELESCOPES = np.repeat([1, 2, 3, 4], 12).tolist()
WAYS = {"no sensors": None, "the newest sample": False, "the frame's mean": True}


@entry
def play(view: View, readings: Floats2, first_ns: int, step_ns: int, end_ns: int) -> None:
    """Each row is written once its time has come, and never before."""
    while now_ns() < end_ns:
        read_header(view)
        row = (now_ns() - first_ns) // step_ns
        write_frame(view, readings[row % len(readings)])
        sleep_ns(max(first_ns + (row + 1) * step_ns - now_ns(), 0))


def accelerometers(folder, seed, pipe):
    """The record at four times the camera's rate, with noise and unknown gains and signs."""
    step_s, random = PERIOD_S / SAMPLES_A_FRAME, np.random.default_rng(seed)
    night = Record(SensorRecord(**measured_sensors(data())), 4, step_s)
    readings = np.tile(night.readings(), (3, 1, 1))  # so that no noise comes twice
    readings += NOISE * night.rms() * random.standard_normal(readings.shape)
    gains = random.choice([-1, 1], 48) * 100 ** random.uniform(-1, 1, 48)
    readings, step_ns = gains * readings.reshape(-1, 48), round(step_s * 1e9)
    with new_stream(folder, 48) as stream:
        play(view := stream.for_writing(), readings, 0, step_ns, 0)
        request_scheduling(RealtimeSettings(**FIFO))
        pipe.send("ready")
        # The first row is of half a step after the middle of the first frame.
        first_ns = pipe.recv() + round(PERIOD_S * 1e9) // 2 + step_ns // 2
        play(view, readings, first_ns, step_ns, first_ns + (RUN_S + 1) * 10**9)
        pipe.recv()


async def track(folder, seed, average, pipe):
    path_only = measured_sensors(data(), unsensed=list(range(1, 13)))
    settings = {
        "realtime": FIFO,
        "sim": {"scenario": "quiet", "seed": seed, "sensor_record": path_only},
    }
    if average is not None:
        stream = {"directory": folder, "stream": "accel", "telescopes": TELESCOPES}
        settings |= {
            "sensor_sources": ["isio_sensors"],
            "isio_sensors": stream | {"average": average},
        }
    async with ftcore.FringeTracker(ftcore.Settings(**settings)) as tracker:
        await tracker.start()
        pipe.send(tracker.backend._camera.start_ns)
        return await record(tracker, RUN_S), tracker.status.scheduling


def run(seed, average):
    """The writer runs in every case, so that the machine is equally busy."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        writer = spawn.Process(
            target=accelerometers, args=(Path(folder), seed, theirs), daemon=True
        )
        writer.start()
        theirs.close()
        ours.recv()
        result = asyncio.run(track(folder, seed, average, ours))
        ours.send("done")
        writer.join()
    return result


def main():
    runs = [[run(seed, average) for average in WAYS.values()] for seed in SEEDS]
    rows, without_nm = [], None
    for way, results in zip(WAYS, zip(*runs, strict=True), strict=True):
        blocks = [frames for frames, _ in results]
        nm = np.array([true_nm(frames, SETTLED_S) for frames in blocks])
        without_nm = nm if without_nm is None else without_nm
        every = ftcore.Telemetry.join(blocks)
        missed = sum(int(frames.missed_frames[-1]) for frames in blocks)
        settled = every.time_s >= SETTLED_S
        in_use = every.sensors_in_use[settled].mean() if "sensors_in_use" in every else 0
        rows.append(
            (
                way,
                ", ".join(f"{one:.0f}" for one in nm),
                f"{np.linalg.norm(nm) / np.linalg.norm(without_nm):.2f}",
                f"{in_use:.1%}",
                f"{missed} of {every.frames + missed}",
                f"{tracking(every).mean():.1%}",
                f"{np.median(every.step_ns) / 1000:.1f}",
            )
        )
    header = ["Sensors", "True residual (nm)", "Ratio", "In use", "Frames missed", "Tracking"]
    table([*header, "Step (µs)"], rows)
    print(f"scheduling: {runs[0][0][1]}")
